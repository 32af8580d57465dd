//! `[[rule]]` tables, from the file to the cache and to `explain`.

use larder_scenarios::*;

use crate::config::file;
use crate::running::{Serving, larder, refuses, text};

#[test]
fn every_key_reaches_the_cache_and_explain_names_the_rule() {
    let origin = Origin::with(|request, _| match request.target() {
        "/latest.iso" => reply(302, "Location: /1.iso", ""),
        _ => reply(200, "Cache-Control: no-store\nVary: User-Agent", "body"),
    });
    let (_folder, config) = file(
        r#"
        [[rule]]
        name = "disc images"
        host = ["127.0.0.1", "*.example.com"]
        path = "*.iso"
        ttl = "forever"
        follow_redirects = true
        ignore-query = ["utm_*"]
        vary = []
        no-slice = true
        recheck = "1h"
        [[rule]]
        path = ["/live/**"]
        bypass = true
        [[rule]]
        ttl = 0
        verify-digest = true
        "#,
    );
    let proxy = Serving::with(&config);
    let get = |path: &str, headers| proxy.get(&origin.url(path), headers);
    get("/latest.iso", "User-Agent: a").is(200, "body");
    get("/latest.iso?utm_source=b", "User-Agent: b").hit();
    get("/private.iso", "Cookie: a=b");
    get("/private.iso", "Cookie: a=b").hit();
    get("/live/feed", "").cache("fwd=bypass; detail=rule");
    get("/page", "").cache("fwd=uri-miss; stored");
    assert!(!get(&format!("/{}", "0".repeat(64)), "").is_whole);

    let ask = |command: &str, path| {
        text(&mut larder(&format!(
            "{command} --admin {} {}",
            proxy.admin().address,
            origin.url(path)
        )))
    };
    for (path, phrases) in [
        ("/latest.iso?utm_medium=c", ["kept for good", "applies is: disc images."]),
        ("/private.iso", ["took credentials", "disc images"]),
        ("/live/feed", ["A rule says to bypass", "number 2"]),
        ("/page", ["stands in", "number 3"]),
    ] {
        let said = ask("explain", path);
        assert!(phrases.iter().all(|phrase| said.contains(phrase)), "{said}");
    }
    ask("purge", "/latest.iso?utm_medium=c");
    get("/latest.iso", "").cache("fwd=uri-miss; stored");
}

#[test]
fn mistake_in_a_rule_is_named_with_its_place() {
    for (lines, phrase) in [
        ("[rule]\nttl = 0", "[[rule]]"),
        ("ttl = 0", "larder.toml:1:1: 'ttl' belongs below a line that reads [[rule]]"),
        ("host = \"a.test\"", "reads [[route]] or [[rule]]"),
        ("[[rule]]\nttl = 30d", "larder.toml:2:7: text needs quotes"),
        ("[[rule]]\nlifetime = 0", "larder.toml:2:1: unknown key 'lifetime'"),
        ("[[rule]]\nttl = \"always\"", "or forever"),
        ("[[rule]]\npath = \"files/*\"", "begin it with /"),
        ("[[rule]]\npath = \"/{a,b\"", "unclosed"),
        ("[[rule]]\npath = \"/a?b=c\"", "ignore-query"),
        ("[[rule]]\npath = []", "empty list"),
        ("[[rule]]\nhost = \"http://example.com\"", "host name alone"),
        ("[[rule]]\nignore-query = \"a, b\"", "list of names"),
        ("[[rule]]\nvary = \"*\"", "request headers"),
        ("[[rule]]\nbypass = true\nttl = \"1h\"", "no ttl"),
        ("[[rule]]\nttl = 0\n[[rule]]\npath = \"/a\"", "larder.toml:3:1: only the first rule"),
    ] {
        let (_folder, config) = file(lines);
        refuses(&format!("serve --check {config}"), 2, &[phrase]);
    }
}

#[test]
fn examples_in_the_manual_are_valid() {
    let page = include_str!("../../../../docs/rules.md");
    let examples: Vec<_> = page.split("```toml").skip(1).collect();
    assert!(examples.len() >= 10);
    for example in examples {
        let (_folder, config) = file(example.split("```").next().unwrap());
        assert!(text(&mut larder(&format!("serve --check {config}"))).contains("valid"));
    }
}
