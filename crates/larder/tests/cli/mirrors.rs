//! The mirrors' flags, and the commands that take a mirror's URLs.

use larder_scenarios::*;

use crate::running::{Serving, larder, refuses, text};

/// Of `hello`.
const SHA256: &str = "2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9824";

fn ask(proxy: &Serving, arguments: &str) -> String {
    text(&mut larder(&format!("{arguments} --admin {}", proxy.admin().address)))
}

#[test]
fn a_wrong_flag_says_what_to_write() {
    for (flags, phrase) in [
        ("--mirror http://a.example/?a=b", "write [NAME:]KIND=URL"),
        ("--mirror pip=http://a.example", "'pip' is no kind of mirror; write apt, pypi"),
        ("--mirror apt=a.example", "http:// or https://"),
        ("--mirror apt=http://a.example/?x", "has no query"),
        ("--mirror npm=http://ann:pw@a.example", "each client sends its own"),
        ("--mirror a/b:apt=http://a.example", "a name has letters"),
        ("--mirror v2:oci=http://a.example", "cannot be v2"),
        ("--mirror apt=http://a.example --mirror apt=http://b.example", "--mirror other:apt=URL"),
        ("--mirror apt=http://a.example --proxy-auth a:b", "is for a forward proxy"),
        ("--mirror-host a.example", "write KIND=HOST"),
        ("--mirror-host deb=a.example", "no kind of mirror"),
        ("--mirror-host apt=http://a.example/debian", "--mirror-host"),
        ("--mirror-recheck soon", "--mirror-recheck"),
        ("--mirror-recheck 0s", "longer than zero"),
    ] {
        refuses(&format!("serve --listen 127.0.0.1:0 {flags}"), 2, &[phrase]);
    }
}

#[test]
fn each_mirror_is_shown_with_the_line_for_its_client() {
    let upstream = DeadPort::refusing();
    let labels = ["apt", "pypi", "npm", "cargo", "oci", "shop:oci"];
    let flags = labels.map(|label| format!("--mirror {label}={} ", upstream.url(""))).concat();
    let (alone, forward) =
        (Serving::with(&flags), Serving::with("--mirror-host apt=*.deb.example"));
    let greeting = alone.greeting.replace(&alone.address.to_string(), "HERE") + &forward.greeting;
    for line in [
        "as a package mirror",
        "deb http://HERE/apt SUITE main",
        "export PIP_INDEX_URL=http://HERE/pypi/simple/ PIP_TRUSTED_HOST=HERE",
        "export NPM_CONFIG_REGISTRY=http://HERE/npm/",
        "sparse+http://HERE/cargo/",
        "docker://HERE/IMAGE:TAG",
        "docker://HERE/shop/IMAGE:TAG",
        "*.deb.example, as apt",
    ] {
        assert!(greeting.contains(line), "no {line:?} in {greeting}");
    }
}

#[test]
fn the_upstream_is_asked_again_once_the_time_to_recheck_has_passed() {
    let origin = Origin::in_turn([reply(200, "", "secret"), reply(401, "", "")]);
    let proxy = Serving::with(&format!("--mirror apt={} --mirror-recheck 1ms", origin.url("")));
    proxy.get("/apt/a_1_all.deb", "Authorization: Basic a").is(200, "secret");
    eventually(|| proxy.get("/apt/a_1_all.deb", "Authorization: Basic a").status() == 401);
}

#[test]
fn a_wrong_digest_causes_a_warning() {
    let origin = Origin::always(reply(200, "", "wrong"));
    let mut proxy = Serving::with(&format!("--mirror oci={}", origin.url("")));
    drop(proxy.start("GET", &format!("/v2/a/blobs/sha256:{SHA256}"), "").try_head());
    assert!(proxy.says("its digest is").contains(&format!("not {SHA256}")));
}

#[test]
fn explain_and_purge_take_the_urls_that_clients_ask_for() {
    let files = Origin::always(reply(200, "", "hello"));
    let (page, config) =
        (format!("<a href={}>", files.url("/a-1.whl")), format!(r#"{{"dl":"{}"}}"#, files.url("")));
    let origin = Origin::with(move |asked, _| match asked.target() {
        "/simple/a/" => reply(200, "", &page),
        "/config.json" => reply(200, "", &config),
        _ => reply(200, "", "hello"),
    });
    let flags = ["apt", "pypi", "npm", "cargo", "oci"]
        .map(|kind| format!("--mirror {kind}={} ", origin.url("")));
    let proxy = Serving::with(&flags.concat());
    let page = proxy.get("/pypi/simple/a/", "").text();
    let link = page.split('"').nth(1).unwrap().trim_start_matches("http://site.test");
    for (path, rule) in [
        ("/apt/a_1_all.deb", "apt package"),
        (link, "pypi package"),
        ("/a/-/a-1.0.0.tgz", "npm package"),
        ("/pypi/simple/a/", "pypi index"),
        (&format!("/cargo/_dl/a/1.0.0/{SHA256}"), "cargo package"),
        (&format!("/v2/a/blobs/sha256:{SHA256}?ns=x"), "oci digest"),
    ] {
        assert_eq!(proxy.get(path, "").status(), 200);
        let said = ask(&proxy, &format!("explain {}{path}", proxy.url()));
        assert!(said.contains(&format!("The rule that applies is: {rule}.")), "{said}");
        assert_eq!(said.contains("kept for good"), rule != "pypi index", "{said}");
        assert_eq!(ask(&proxy, &format!("purge {}{path}", proxy.url())), "purged 1 object\n");
        assert!(proxy.get(path, "").cache_status().starts_with("fwd=uri-miss"), "{path}");
    }
    assert_eq!(ask(&proxy, "purge --prefix /v2/a/"), "purged 1 object\n");
}
