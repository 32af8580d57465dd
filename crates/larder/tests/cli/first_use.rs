//! What the command line says of a newcomer's mistakes, and what `explain` says of a site.

use larder_scenarios::*;

use crate::config::file;
use crate::running::{Serving, larder, refuses, text};

#[track_caller]
fn has(words: &str, phrases: &[&str]) {
    phrases.iter().for_each(|phrase| assert!(words.contains(phrase), "no {phrase:?} in {words}"));
}

#[test]
fn mistake_in_the_file_is_named_by_its_cause() {
    const RULE: &str = "[rules.a]\nbypass = true\n";
    for (contents, phrase) in [
        (format!("{RULE}preset = 'wordpress'"), ":3:1: 'preset' is no key of this table"),
        (format!("{RULE}keep-host = true"), "belongs above the first [rules.NAME]"),
        ("[[rule]]\nttl = '1m'\ntls-listen = '1'".into(), "belongs above the first [[rule]]"),
        ("[rule.a]\nbypass = true".into(), "[rules.NAME], with an s"),
        (format!("{RULE}if.path-regex = \"\\.php$\""), "use single quotes"),
        (format!("{RULE}if.path = '/a'\nif.path = '/b'"), "'path' is given twice; for several"),
        (format!("{RULE}{RULE}"), "a table named 'a' already"),
        ("memory\u{a0}= '1G'".into(), "special space, U+00A0"),
        ("memory =\u{a0}'1G'".into(), "special space, U+00A0"),
        ("memory = “1G”".into(), "curly quotes"),
        (format!("```toml\n{RULE}```"), "code fence"),
    ] {
        let (_folder, config) = file(contents);
        let said = refuses(&format!("serve {config} --check"), 2, &[phrase]);
        assert!(!said.contains("did you mean"), "{said}");
    }
    refuses(
        "serve --origin http://127.0.0.1:9 --preset wordpress --preset django --check",
        2,
        &["one preset"],
    );
    refuses("reload", 2, &["SIGHUP"]);
}

#[test]
fn first_match_rule_may_have_what_a_site_rule_may_not() {
    let (_folder, config) =
        file("[[rule]]\npath = '/admin/.*'\nignore-query = 'utm_.*'\nstrip-cookies = 'a|b'");
    assert!(larder(&format!("serve {config} --check")).output().unwrap().status.success());
}

#[test]
fn lifetime_that_the_preset_bypasses_draws_a_warning_unless_a_route_lacks_the_preset() {
    let said = |route: &str| {
        let (_folder, config) = file(format!(
            "origin = 'http://127.0.0.1:9'\npreset = 'wordpress'\n{route}\n\
             [rules.a]\nif.path = '/wp-json/x'\ndefault-ttl = '1h'"
        ));
        String::from_utf8(larder(&format!("serve {config} --check")).output().unwrap().stderr)
            .unwrap()
    };
    has(&said(""), &["can never apply: wordpress/api"]);
    assert_eq!(
        said("[[route]]\nhost = 'b.test'\norigin = 'http://127.0.0.1:9'\npreset = 'none'"),
        ""
    );
}

const SITE: &str = "
    purge-from = '127.0.0.1'
    [[rule]]
    name = 'cart'
    path = '/cart'
    bypass = true
    [rules.everyone]
    key-cookies = 'currency'
    default-ttl = '5m'
    max-ttl = '10m'
    [rules.users]
    if.cookie = 'session'
    bypass = true
    [rules.closed]
    if.path = '/old/secret'
    deny = true
    [rules.moved]
    if.path = '/old/**'
    redirect = '/new'
    [rules.missing]
    if.status = 404
    default-ttl = '1m'
";

#[test]
fn explain_names_the_rule_that_decides_and_lists_rules_on_the_reply_apart() {
    let (_folder, config) = file(SITE);
    for (request, phrase) in [
        (
            "/",
            "These rules match: everyone.\nThese apply only if the reply meets their conditions: missing.",
        ),
        ("/ -b currency=eur -b a=1", "the cookie currency. This request has currency=eur."),
        ("/ -b session=1", "It bypasses the cache. The rule users says so."),
        ("/cart", "The rule cart says so."),
        ("/old/secret", "The rule closed denies it with a 403."),
        ("/old/a", "The rule moved answers it with a 302 to /new."),
        ("/ -X PURGE", "It purges this URL"),
        ("/ -X PURGE --client 192.0.2.1", "refuses it with a 403"),
        ("/ -X BAN", "refuses it with a 400"),
    ] {
        let command =
            format!("explain {config} --origin http://127.0.0.1:9 http://site.test{request}");
        has(&text(&mut larder(&command)), &[phrase]);
    }
    let (_folder, config) =
        file(format!("{SITE}[[route]]\nhost = 'a.test'\norigin = 'http://127.0.0.1:9'"));
    has(&text(&mut larder(&format!("explain {config} b.test"))), &["no route serves"]);
}

#[test]
fn explain_gives_the_true_source_of_a_lifetime_and_the_scheme_that_is_stored() {
    let origin = Origin::with(|asked, _| match asked.target() {
        "/long" => reply(200, "Cache-Control: max-age=3600", ""),
        "/short" => reply(200, "Cache-Control: max-age=3600, s-maxage=60", ""),
        "/missing" => reply(404, "", ""),
        _ => reply(200, "Last-Modified: Sat, 01 Jan 2000 00:00:00 GMT", ""),
    });
    let (_folder, config) = file(SITE);
    let proxy = Serving::with(&format!("{config} --origin {}", origin.url("")));
    let admin = proxy.admin().address;
    let explain = |url: &str| text(&mut larder(&format!("explain --admin {admin} {url}")));
    for (path, source) in [
        ("/", "by `default-ttl`."),
        ("/missing", "by `default-ttl`."),
        ("/long", "by `max-ttl`, which shortens `Cache-Control: max-age=3600`."),
        ("/short", "by `Cache-Control: max-age=3600, s-maxage=60`."),
    ] {
        proxy.get(path, "");
        has(&explain(&format!("site.test{path}")), &[source]);
    }
    proxy.get("/", "Cookie: session=1");
    let words = explain("https://site.test/");
    has(
        &words,
        &[
            "http://site.test/ is stored.",
            "Nothing is stored under https://site.test/.",
            "--cookie",
        ],
    );
    assert!(!words.contains("To store it"), "{words}");
}

#[test]
fn purge_that_removes_nothing_gives_a_hint_if_its_argument_looks_mistaken() {
    let origin = Origin::always(reply(200, FRESH, ""));
    let proxy = Serving::with(&format!("--origin {}", origin.url("")));
    let admin = proxy.admin().address;
    let purge = |what: &str, printed: &str| {
        let output = larder(&format!("purge --admin {admin} {what}")).output().unwrap();
        assert!(output.status.success() && output.stdout == printed.as_bytes(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    };
    for (what, phrase) in [
        ("http://site.test/*", "use --prefix"),
        ("--prefix prod", "as in /prod"),
        ("/img/*.png", "--pattern takes"),
        ("--pattern /img/*.png", "no glob"),
        ("--tag post-*", "no wildcard"),
    ] {
        has(&purge(what, "purged 0 objects\n"), &["hint: ", phrase]);
    }
    for what in ["site.test/a /b", "--prefix /c", "--tag d", "--pattern ^/e/.*"] {
        assert_eq!(purge(what, "purged 0 objects\n"), "");
    }
    proxy.get("/a*", "");
    assert_eq!(purge("/a*", "purged 1 object\n"), "");
    refuses(&format!("purge --admin {admin} --pattern *.css"), 2, &[r"'\.css$'"]);
}
