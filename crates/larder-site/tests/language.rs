//! What the parser refuses, and what draws a warning.
#![cfg(test)]

use larder_site::parse::rules_in;
use larder_site::{Deployment, Preset, ServedSite, warnings};

#[test]
fn mistake_is_refused_with_its_line_and_a_remedy() {
    for (line, phrase) in [
        ("bypas = true", "did you mean 'bypass'"),
        ("path = '/a'", "write if.path"),
        ("if.pth = '/a'", "did you mean 'path'"),
        ("if = '/a'", "write if.NAME = VALUE"),
        ("if.path = []", "matches nothing"),
        ("if.path = '^/a'", "use path-regex"),
        ("if.path-regex = '(?=a)'", "look-around"),
        ("if.path-regex = '(a{999}){999}'", "size limit"),
        ("if.cookie = 'a*b'", "NAME=VALUE"),
        ("if.client = 'office'", "10.0.0.0/8"),
        ("if.status = '40x'", "such as 404"),
        ("if.content-type = 'html'", "text/html"),
        ("bypass = false", "name that rule in skip"),
        ("skip = 'later'", "name an earlier rule"),
        ("skip = 'wordpres/a'", "did you mean 'wordpress'"),
        ("default-ttl = 30", "with its unit"),
        ("stale_if_error = 1.5", "one value"),
        ("set-request-headers.Content-Length = '1'", "larder needs Content-Length"),
        ("remove-response-headers = 'Content-*'", "larder needs Content-"),
        ("remove-request-headers = 'host'", "needs a Host"),
        ("set-response-headers.X = \"a\\r\\nb\"", "one line"),
        ("set-response-headers.X = '${clent}'", "did you mean 'client'"),
        ("set-request-headers.X = '${cache}'", "only in response headers"),
        ("redirect = '/${1}'", "needs an if.path-regex"),
        ("redirect = 'https://${header.X}/'", "may choose the host"),
        ("redirect = 'example.com'", "begin it with"),
        ("redirect-status = 301", "needs a redirect"),
        ("rewrite-path = '/a${query}'", "kept anyway"),
        ("rewrite-host = 'http://a'", "write a host"),
        ("reply = 'ok'", "write reply = {"),
        ("reply = { status = 204, body = 'a' }", "has no body"),
        ("purge.soft = true", "say what to purge"),
    ] {
        let text = format!("[rules.a]\ngrace = '1s'\n{line}\n");
        let Err(error) = rules_in(&text) else { panic!("{line} is taken") };
        assert!(error.text.contains(phrase), "{line}: {}", error.text);
        assert_eq!(text[..error.span.start].matches('\n').count(), 2, "{line}");
    }
    for (text, phrase) in [
        ("[[rules]]\nbypass = true", "[rules.my-rule]"),
        ("[rules]\nbypass = true", "[rules.my-rule]"),
        ("[rules.a]\nif.path = '/'", "no action"),
        ("[rules.a]\nif.status = 404\nkeep-cookies = []", "before there is a reply"),
        ("[rules.a]\ndeny = true\nredirect = '/'", "only one of"),
        ("[rules.a]\ndefault-ttl = '1s'\ndefault_ttl = '2s'", "given twice"),
    ] {
        let Err(error) = rules_in(text) else { panic!("{text} is taken") };
        assert!(error.text.contains(phrase), "{text}: {}", error.text);
    }
}

fn warnings_of(text: &str) -> Vec<String> {
    let site = ServedSite { host: Some("*.site.test".parse().unwrap()), prefix: "/app".into() };
    warnings(&rules_in(text).unwrap(), &Deployment { sites: vec![site], ..Deployment::default() })
}

#[test]
fn rule_that_can_never_apply_gets_a_warning() {
    for (rules, phrase) in [
        ("if.path = '/app/a/*'\nunless.path = '/app/**'\nbypass = true", "rule out every request"),
        ("if.client = '10.1.0.0/16'\nunless.client = '10.0.0.0/8'\ndeny = true", "rule out"),
        ("if.host = 'other.test'\nbypass = true", "no route serves its host"),
        ("if.path = '/other/**'\nbypass = true", "no route serves its path"),
        ("if.path = '/app/a%20b'\nbypass = true", "escapes decoded"),
        ("if.scheme = 'https'\nbypass = true", "--tls-cert"),
        ("if.method = 'POST'\ndefault-ttl = '1m'", "method bypass"),
        ("purge.tags = 'a'", "--purge-from"),
        ("skip = 'wordpress/tracking-parameters'", "no route has that preset"),
        (
            "if.cookie = 'a=1'\ngrace = '1m'\n[rules.b]\nif.cookie = 'a*'\nbypass = true",
            "b has all of its requests bypass",
        ),
        (
            "if.path = '/app/x'\nredirect = '/'\n[rules.b]\nif.path = '/app/**'\ndeny = true",
            "b denies",
        ),
        (
            "if.path = '*.css'\ndefault-ttl = '1d'\n[rules.b]\ndefault-ttl = '1m'",
            "the later rule b",
        ),
        ("if.query = 'x'\nbypass = true\n[rules.b]\nskip = 'a'", "b skips it"),
    ] {
        let warnings = warnings_of(&format!("[rules.a]\n{rules}"));
        let [warning] = &warnings[..] else { panic!("{rules}: {warnings:?}") };
        assert!(
            warning.starts_with("the rule a can never apply") && warning.contains(phrase),
            "{warning}"
        );
    }
    let keyed = warnings_of("[rules.a]\nset-request-headers.X-Visitor = '${client}'");
    assert!(keyed[0].contains("unkeyed-headers = [\"X-Visitor\"]"));
}

#[test]
fn rule_that_can_apply_gets_none() {
    for rules in [
        "if.path = '/app/**'\nunless.path = '/app/a'\nbypass = true",
        "if.host = 'other.test'\nredirect = 'http://a.site.test/'",
        "if.host = 'a.site.test'\nif.path = '*.css'\nbypass = true",
        "default-ttl = '1m'\n[rules.b]\nif.path = '*.css'\ndefault-ttl = '1d'",
        "if.query = 'x'\ngrace = '1m'\ndefault-ttl = '1d'\n[rules.b]\ndefault-ttl = '1m'",
        "bypass = true\n[rules.b]\nif.query = 'x'\nskip = 'a'\ngrace = '1m'",
        "bypass = true\n[rules.b]\nset-request-headers.X-Real-IP = '${client}'",
    ] {
        assert_eq!(warnings_of(&format!("[rules.a]\n{rules}")), [""; 0], "{rules}");
    }
}

#[test]
fn every_preset_parses_draws_no_warning_and_explains_each_rule() {
    for preset in Preset::all() {
        let rules = rules_in(preset.text()).unwrap_or_else(|error| panic!("{preset}: {error:?}"));
        assert!(!rules.is_empty() && rules.len() == preset.rules().len(), "{preset}");
        let deployment =
            Deployment { takes_purges: true, may_see_https: true, ..Deployment::default() };
        assert_eq!(warnings(&rules, &deployment), [""; 0], "{preset}");
        let lines: Vec<_> = preset.text().lines().collect();
        for pair in lines.windows(2).filter(|pair| pair[1].starts_with("[rules.")) {
            assert!(pair[0].starts_with('#'), "{preset}: {} has no comment", pair[1]);
        }
    }
}
