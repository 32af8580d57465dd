//! Site rules, presets and the flags for sites: from the command line and the file to the cache and to `explain`.

use larder_scenarios::*;
use serde_json::{Value, json};

use crate::config::file;
use crate::running::{Serving, larder, refuses, text};

const RULES: &str = r#"
    [rules.everyone]
    keep-cookies = []
    key-cookies = "lang"
    strip-query = "utm_*"
    default-ttl = "5m"
    set-request-headers.X-Origin-Secret = "hunter2"
    [rules.users]
    if.cookie = "session"
    bypass = true
    [rules.office]
    if.path = "/admin"
    unless.client = "192.0.2.0/24"
    deny = true
"#;

fn lifetime(reply: &Message) -> Option<u32> {
    let ttl = reply.header("Cache-Status")?.split_once("hit; ttl=")?.1.parse::<u32>().ok()?;
    Some(ttl.div_ceil(60))
}

#[test]
fn flags_for_sites_can_be_set_for_each_route_and_rule() {
    let origin = Origin::with(|asked, _| reply(200, "", asked.target()));
    let url = origin.url("");
    let (_folder, config) = file(format!(
        "[[route]]\nprefix = '/route'\norigin = '{url}'\ndefault-ttl = '2m'\nstrip-prefix = true\npreset = 'none'\n\
         [[rule]]\npath = '/rule/first'\ndefault-ttl = '3m'\n\
         [[rule]]\npath = '/rule/**'\ndefault-ttl = '4m'\ngrace = '1m'\nstale-if-error = '1m'\ncompress = true\nesi = true\n\
         [[rule]]\npath = '/rule/cart'\nbypass = true\n\
         [rules.top]\nif.query = 'top'\ndefault-ttl = '5m'"
    ));
    let proxy =
        Serving::with(&format!("{config} --origin {url} --preset wordpress --default-ttl 1m"));
    for (target, minutes) in
        [("/", 1), ("/route/a", 2), ("/rule/first", 3), ("/rule/b", 4), ("/rule/b?top", 5)]
    {
        proxy.get(target, "");
        assert_eq!(lifetime(&proxy.get(target, "")), Some(minutes), "{target}");
    }
    origin.last().has("Host", "site.test");
    proxy.get("/rule/cart", "").cache("fwd=bypass; detail=rule");
    proxy.get("/route/a?utm_source=b", "").is(200, "/a?utm_source=b");
}

#[test]
fn grace_and_stale_if_error_are_flags() {
    let origin = Origin::with(|_, count| match count {
        0 => reply(200, "Cache-Control: s-maxage=60\nAge: 61", "old"),
        _ => reply(503, "", "down"),
    });
    let proxy =
        Serving::with(&format!("--origin {} --grace 1m --stale-if-error 1m", origin.url("")));
    proxy.get("/", "");
    proxy.get("/", "").is(200, "old").cache("hit; detail=revalidating");
    proxy.get("/", "Cache-Control: max-age=0").is(200, "old");
}

#[test]
fn explain_tries_a_request_on_a_file_with_no_larder_running() {
    let (_folder, config) = file(format!("origin = 'http://127.0.0.1:9'\n{RULES}"));
    let explain = |flags: &str| -> Value {
        let report = text(&mut larder(&format!("explain {config} --json {flags}")));
        report.parse::<Value>().unwrap()["request"].take()
    };
    let visitor = explain("http://site.test/a?utm_x=1&p=2 --cookie _ga=1 -b lang=de -H Accept:a/b");
    assert_eq!(visitor["rules"], json!(["everyone"]));
    let key = json!({ "url": "http://site.test/a?p=2", "headers": ["X-Origin-Secret"], "cookies": ["lang"] });
    assert_eq!(visitor["key"], key);
    for line in
        ["GET /a?p=2 HTTP/1.1", "Cookie: lang=de", "Accept: a/b", "X-Origin-Secret: REDACTED"]
    {
        assert!(visitor["origin_request"].as_array().unwrap().contains(&line.into()), "{visitor}");
    }
    assert_eq!(explain("http://site.test/ --cookie session=1")["reason"], "rule");
    assert_eq!(explain("http://site.test/ --method post")["reason"], "method");
    assert_eq!(explain("http://site.test/admin")["status"], 403);
    assert_eq!(explain("http://site.test/admin --client 192.0.2.1")["action"], "cache");
    refuses(&format!("explain {config} http://site.test/ -H nonsense"), 2, &["'Name: value'"]);
    let words = text(&mut larder("explain --preset wordpress http://site.test/?utm_source=a"));
    assert!(
        words.contains("wordpress/tracking-parameters")
            && words.contains("key is http://site.test/."),
        "{words}"
    );
}

#[test]
fn explain_asks_a_running_larder_about_a_request_and_its_stored_reply() {
    let origin = Origin::always(reply(200, "", "page"));
    let (_folder, config) = file(RULES);
    let proxy = Serving::with(&format!("{config} --origin {}", origin.url("")));
    proxy.get("/?utm_a=1", "");
    let admin = proxy.admin().address;
    let words = text(&mut larder(&format!(
        "explain --admin {admin} http://site.test/?utm_b=2 -b session=1"
    )));
    for phrase in [
        "http://site.test/ is stored",
        "match: everyone, users.",
        "bypasses the cache",
        "Cookie: session=1",
    ] {
        assert!(words.contains(phrase), "{words}");
    }
    assert!(!words.contains("hunter2"), "{words}");
}

#[test]
fn printed_preset_is_a_configuration_file() {
    let names = text(&mut larder("preset"));
    assert_eq!(names.lines().count(), 8);
    for name in names.lines() {
        let (_folder, config) = file(text(&mut larder(&format!("preset {name}"))));
        let check =
            format!("serve {config} --origin http://127.0.0.1:9 --purge-from 127.0.0.1 --check");
        let checked = larder(&check).output().unwrap();
        assert!(checked.status.success() && checked.stderr.is_empty(), "{name}: {checked:?}");
    }
    refuses("preset wordpres", 2, &["did you mean 'wordpress'"]);
    refuses("serve --preset django", 2, &["add --origin"]);
}

#[test]
fn page_comes_from_a_file_beside_the_configuration() {
    let (folder, config) =
        file("origin = 'http://127.0.0.1:9'\n[rules.a]\nreply.file = 'page.html'");
    refuses(&format!("serve {config}"), 2, &[":3:14: ", "cannot read", "page.html"]);
    std::fs::write(folder.path().join("page.html"), "<p>${path}").unwrap();
    let page = Serving::with(&config).get("/<b>", "");
    page.is(200, "<p>/&#60;b&#62;").has("Content-Type", "text/html; charset=utf-8");
}

#[test]
fn misplaced_key_is_refused_and_a_useless_rule_draws_a_warning() {
    for (contents, phrase) in [
        ("[[rule]]\nset-response-headers.X = 'a'", "is a key of site rules"),
        ("keep-cookies = []", "[rules.NAME]"),
        ("[[route]]\norigin = 'http://a'\nstrip-prefix = true", "needs a prefix"),
    ] {
        let (_folder, config) = file(contents);
        refuses(&format!("serve {config}"), 2, &[phrase]);
    }
    let (_folder, config) = file(
        "[[rule]]\npath = '/a/**'\nttl = '1m'\n[[rule]]\npath = '/a/cart'\nbypass = true\n\
         [rules.odd]\nif.path = '/a//b'\nbypass = true",
    );
    let checked = larder(&format!("serve {config} --check")).output().unwrap();
    let said = String::from_utf8(checked.stderr).unwrap();
    assert!(checked.status.success(), "{said}");
    for name in ["odd", "number 2"] {
        assert!(said.contains(&format!("warning: the rule {name} can never apply")), "{said}");
    }
}
