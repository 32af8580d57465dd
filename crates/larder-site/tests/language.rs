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

/// The file's refusal, or else its warnings, for a deployment that serves any host.
fn check(text: &str) -> Result<Vec<String>, String> {
    let rules = rules_in(&format!("[rules.a]\n{text}")).map_err(|error| error.text)?;
    Ok(warnings(&rules, &Deployment { may_see_https: true, ..Deployment::default() }))
}

const ACTION: &str = "set-response-headers.Other = 'a'";

#[test]
fn syntax_of_another_program_is_refused_with_what_to_write() {
    for (line, phrase) in [
        ("if.path = '/admin/.*'", "Write /**"),
        ("unless.path = ['/a', '*.(jpg|png)']", "*.{jpg,png}"),
        (r"if.path = '.*\.php?$'", "use path-regex"),
        ("if.path = '/[0-9]{4}/a'", "use path-regex"),
        ("if.path-regex = '[?&]preview=true'", "if.query"),
        (r"if.path-regex = '^/admin|\?preview'", "if.query"),
        (r"if.path-regex = '(\?|&)(a|b)='", "if.query"),
        (r"if.path-regex = '\?.*$'", "if.query"),
        ("if.path-regex = '~* ^/a'", "(?i)"),
        ("if.path-regex = '^https://a/'", "path alone"),
        ("if.cookie = 'wordpress_.*'", "list of names"),
        ("if.cookie = 'sess|login'", "list of names"),
        ("if.cookie = 'SESS[a-z0-9]'", "list of names"),
        ("if.cookie = 'a!=1'", "write unless"),
        ("if.query = '?preview'", "list of names"),
        ("if.header = 'User-Agent=*Bot*'", "'User-Agent~REGEX'"),
        ("if.header = 'User-Agent=~Bot'", "'User-Agent~REGEX'"),
        ("if.header.User-Agent = 'Bot'", "header = \"NAME=VALUE\""),
        ("if.method = 'PUT|POST'", "a list"),
        ("if.host = '^a.test$'", "a list"),
        ("if.content-type = 'text/(html|css)'", "a list"),
        ("strip-query = ['utm_.*']", "list of names"),
        ("strip_cookies = '^_ga'", "list of names"),
        ("remove-response-headers = 'X-.*'", "list of names"),
        ("redirect = 'https://$host$request_uri'", "write ${hostname}"),
        ("redirect = '$scheme://a.test/'", "write ${scheme}"),
        ("redirect = 'https://a.test%{REQUEST_URI}'", "write ${path}"),
        ("redirect = 'https://${hostname}${url}'", "write ${path}${query}"),
        ("redirect = 'https://a.test${path}?${query}'", "its own ?"),
        ("rewrite-path = '/p/$1'", "write ${1}"),
        (r"rewrite-path = '/p/\2'", "write ${2}"),
        ("rewrite-host = '$http_x_site'", "write ${header.x-site}"),
        ("purge.url = 'req.url'", "write ${path}${query}"),
        ("set-request-headers.X-Real-IP = '$remote_addr'", "write ${client}"),
        ("add-request-headers.X-Real-IP = ['client.ip']", "write ${client}"),
        ("set-response-headers.X = '$1'", "write ${1}"),
        ("set-response-headers.X = '''\na;\nb'''", "with a backslash"),
        ("error-page = 'e.html'", "error-page = { file = "),
        ("if.status = 404\nttl = '1m'", "use default-ttl"),
    ] {
        let refusal = check(&format!("{line}\n{ACTION}")).expect_err(line);
        assert!(refusal.contains(phrase), "{line}: {refusal}");
    }
}

#[test]
fn what_may_be_meant_gets_a_warning() {
    for (line, phrase) in [
        ("if.path = '/admin.*'", "[.]*"),
        ("if.path = '/.*'", "Write /**"),
        ("if.path-regex = '/img/*.png'", "for a glob"),
        (r"if.path-regex = '^/a(/|\?)'", "no query"),
        ("if.cookie = 'sess.*'", "write 'sess*'"),
        ("if.cookie = 'lang=de|fr'", "'lang~REGEX'"),
        ("if.header = 'X-Debug=*'", "For any value write 'X-Debug'"),
        ("rewrite-path = '/$name'", "%24"),
        ("rewrite-path = '/a/${path}'", "its own /"),
        ("set-request-headers.X = '$geoip_country_code'", "${NAME}"),
        ("reply.body = 'You are $remote_addr'", "write ${client}"),
        ("bypass = true\ncompress = true", "above the first [rules.NAME]"),
    ] {
        let warnings = check(&format!("{line}\n{ACTION}")).expect(line);
        assert!(matches!(&warnings[..], [it] if it.contains(phrase)), "{line}: {warnings:?}");
    }
}

#[test]
fn fair_dots_stars_and_dollars_pass_in_silence() {
    for line in [
        "if.path = ['**/.*', '**/.env.*', '*.min.*', '/a/[.]*', '/wiki/C++_(book)', '/$metadata', '/v[0-9]*']",
        r"if.path-regex = ['\.css(\?.*)?$', '\.php(\?|$)', '^/a[^?]*$', '^/a[^\?]*$', '^/colou?r']",
        "if.cookie = ['.AspNetCore.*', 'a~^(b|c).*$', 'data-z=1']",
        "if.query = ['$filter', 'a[]', 'filter[name]=b']",
        "if.header = ['Accept=*/*', 'Accept=image/*', 'If-None-Match=*']",
        "if.content-type = 'application/ld+json'",
        "redirect = 'https://client.ip.test/web/${url}'",
        "set-request-headers.X-Key = 'pa$sword'",
        "reply.body = 'It costs $1. <script>$el = $(a)</script>'",
        "compress = true\nbypass = true",
    ] {
        assert_eq!(check(&format!("{line}\n{ACTION}")), Ok(Vec::new()), "{line}");
    }
}

#[test]
fn redirect_that_loops_gets_a_warning() {
    for rules in [
        "redirect = 'https://${hostname}${path}${query}'",
        "redirect = '/maintenance'\nunless.client = '10.0.0.0/8'",
        "if.path = '/docs/**'\nredirect = '/docs/en${path}'",
        "if.path-regex = '^/a/(.*)$'\nredirect = '/a/b/${1}'",
        "if.host = '*.a.test'\nredirect = 'https://www.a.test${path}'",
        "if.path = '/a'\nredirect = '/b'\n[rules.b]\nif.path = '/b'\nredirect = '/a'",
    ] {
        let warnings = check(rules).unwrap();
        assert!(warnings.iter().any(|it| it.contains("a redirects in a loop")), "{rules}");
    }
    for rules in [
        "if.scheme = 'http'\nredirect = 'https://${hostname}${path}${query}'",
        "unless.header = 'X-Forwarded-Proto=https'\nredirect = 'https://${hostname}${path}'",
        "redirect = '/maintenance'\nunless.path = '/maintenance'",
        "redirect = '/down'\n[rules.b]\nif.path = '/down'\nreply.status = 503",
        "redirect = 'https://elsewhere.test${path}'",
        "if.host = 'www.a.test'\nredirect = 'https://a.test${path}'",
        "if.query = 'old'\nredirect = '${path}'",
    ] {
        assert_eq!(check(rules), Ok(Vec::new()), "{rules}");
    }
}

#[test]
fn lifetime_under_the_bypass_of_a_preset_that_every_route_has_gets_a_warning() {
    let preset = "wordpress".parse().unwrap();
    let count = |rule: &str, common_preset| {
        let deployment = Deployment { presets: vec![preset], common_preset, ..Default::default() };
        warnings(&rules_in(&format!("[rules.a]\n{rule}")).unwrap(), &deployment).len()
    };
    for path in ["/wp-json/x", "/wp-json/shop/**"] {
        let rule = format!("if.path = '{path}'\ndefault-ttl = '1h'");
        assert_eq!(count(&rule, Some(preset)), 1, "{path}");
        assert_eq!(count(&rule, None), 0, "{path}");
        assert_eq!(count(&format!("{rule}\nskip = 'wordpress/api'"), Some(preset)), 0, "{path}");
    }
    assert_eq!(count("if.path = '/wp-json*/**'\ndefault-ttl = '1h'", Some(preset)), 0);
}
