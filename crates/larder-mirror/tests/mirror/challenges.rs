//! Container registries' challenges and tokens.

use std::time::Duration;

use larder_http::{Field, Headers};
use larder_mirror::bearer::{self, Token};

use crate::url;

fn token_url(path: &str, challenge: &str) -> Option<String> {
    let mut headers = Headers::default();
    challenge.lines().for_each(|line| headers.add(Field::WwwAuthenticate, line));
    let found = bearer::token_url(&url(&format!("https://r.example{path}")), &headers)?;
    Some(found.as_str().replace("%3A", ":").replace("%2F", "/").replace("%2C", ","))
}

#[test]
fn a_challenge_is_read_however_it_is_spelt() {
    let wanted = "https://t.example/t?service=r&scope=repository:a/b:pull";
    for challenge in [
        r#"Bearer realm="https://t.example/t",service="r",scope="repository:a/b:pull""#,
        r#"bearer  Service = r , error="a, b", REALM="https://t.example/t""#,
        r#"Basic realm="r", Bearer realm="https://t.example/t", service="r""#,
        "Basic realm=\"r\"\nBearer realm=\"https://t.example/t\",service=\"r\"",
    ] {
        assert_eq!(
            token_url("/v2/a/b/manifests/1", challenge).as_deref(),
            Some(wanted),
            "{challenge}"
        );
    }
}

#[test]
fn the_stated_scopes_are_asked_for_and_none_for_a_login() {
    let challenge = r#"Bearer realm="https://t.example/t?a=1""#;
    assert_eq!(token_url("/v2/", challenge).unwrap(), "https://t.example/t?a=1");
    let found = token_url("/v2/a/tags/list", &format!(r#"{challenge},scope="x:pull,push y""#));
    assert_eq!(found.unwrap(), "https://t.example/t?a=1&scope=x:pull,push&scope=y");
}

#[test]
fn a_challenge_without_a_web_address_is_left_to_the_client() {
    for challenge in
        ["", "Bearer", "Basic realm=\"https://t.example\"", "Bearer realm=\"file:///t\""]
    {
        assert_eq!(token_url("/v2/", challenge), None, "{challenge}");
    }
}

#[test]
fn a_token_is_used_for_less_than_its_life() {
    let read = |text: &str| bearer::read_token(text.as_bytes());
    let good = |seconds| {
        Some(Token { authorization: "Bearer t".into(), ttl: Duration::from_secs(seconds) })
    };
    assert_eq!(read(r#"{"token":"t"}"#), good(45));
    assert_eq!(read(r#"{"token":"","access_token":"t","expires_in":400}"#), good(300));
    assert_eq!(read(r#"{"token":"t","expires_in":18446744073709551615}"#), good(2700));
    assert_eq!([read("{}"), read("[]"), read("<html>")], [None, None, None]);
}
