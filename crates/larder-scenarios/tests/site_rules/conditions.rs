use crate::*;

/// Whether a rule with these conditions matches each request, which is a method, a target and headers.
#[track_caller]
fn check(conditions: &str, matching: &[&str], others: &[&str]) {
    let origin = Origin::always(reply(200, "", ""));
    let larder = ruled(&origin, &format!("[rules.a]\n{conditions}\ndeny = true"));
    for (requests, status) in [(matching, 403), (others, 200)] {
        for request in requests {
            let (line, headers) = request.split_once('\n').unwrap_or((request, ""));
            let (method, target) = line.split_once(' ').unwrap_or(("GET", line));
            let head = larder.start(method, target, headers).bare_head();
            assert_eq!(head.status(), status, "{conditions} on {request}");
        }
    }
}

#[test]
fn host_path_method_and_scheme() {
    let under = ["/\nHost: a.Site.test:81", "/\nHost: a.site.test."];
    check("if.host = '*.site.test'", &under, &["/", "/\nHost: asite.test"]);
    check("if.path = ['/a/*', '*.iso']", &["/a/b?c", "/x/y.iso"], &["/a/b/c", "/x?y.iso"]);
    check(r"if.path-regex = '(?i)^/é/\d+$'", &["/%C3%A9/12?x"], &["/%C3%A9/12x", "/%C3%A9/1%0Ax"]);
    check("if.method = ['get', 'PUT']", &["GET /", "HEAD /", "PUT /"], &["DELETE /"]);
    check("if.scheme = 'http'", &["/", "/\nX-Forwarded-Proto: https"], &[]);
    check("if.scheme = 'https'", &[], &["/"]);
    check("if.fragment = true", &[], &["/"]);
}

#[test]
fn query_header_and_cookie_by_name_value_or_expression() {
    check("if.query = 'pre*'", &["/?a=1&preview", "/?%70re=1"], &["/?a=preview", "/preview"]);
    check("if.query = 'q=a b'", &["/?q=a+b", "/?q=x&q=a%20b"], &["/?q=a+bc"]);
    check("if.header = 'X-A~^b+$'", &["/\nx-a: c\nX-A: bb", "/\nX_A: b"], &["/\nX-A: abb"]);
    let cookies = ["/\nCookie: a=1;wiki_session=2", "/\nCookie: a=1\nCookie: Token = x"];
    let others = ["/\nCookie: a=wiki_session", "/\nCookie: token=y"];
    check("if.cookie = ['*_session', 'token=x']", &cookies, &others);
}

#[test]
fn every_if_must_hold_and_no_unless() {
    let conditions =
        "if.path = '/a/**'\nif.query = 'x'\nunless.cookie = 'ok'\nunless.method = 'PUT'";
    check(conditions, &["/a/b?x"], &["/a/b", "/b?x", "/a/b?x\nCookie: ok=1", "PUT /a/b?x"]);
}

#[test]
fn no_spelling_of_a_path_gets_around_a_guard() {
    let spellings = [
        "/%61dmin/x",
        "//admin/x",
        "/./admin/x",
        "/a/../admin/x",
        "/a/%2e%2E/admin/x",
        "/a/..%2fadmin/x",
        "/admin%2Fx",
        "/admin;a=b/x",
        "/a/..;/admin/x",
        "/admin\\x",
        "/admin/../x",
    ];
    check("if.path = '/admin/**'", &spellings, &["/administrator/x", "/a/admin/x"]);
    let escapes = ["/public/../x", "/public/..%2Fx", "/x/../public/a"];
    check("unless.path = '/public/**'", &escapes, &["/public/a;b", "/public/a%2Fb"]);
}

#[test]
fn client_is_the_peer_unless_a_trusted_proxy_says_otherwise() {
    check("if.client = '127.0.0.0/8'", &["/", "/\nX-Forwarded-For: 192.0.2.1"], &[]);
    let origin = Origin::always(reply(200, "", ""));
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.rules("[rules.who]\nreply.body = '${client}'");
        setup.settings.trusted_proxies = vec!["127.0.0.0/8".parse().unwrap()];
    });
    for (headers, client) in [
        ("", "127.0.0.1"),
        ("X-Forwarded-For: 10.0.0.1, 192.0.2.1:80, 127.0.0.2", "192.0.2.1"),
        ("X-Forwarded-For: 10.0.0.1, unknown", "0.0.0.0"),
        ("Forwarded: for=10.0.0.1, proto=http;for=\"[2001:db8::1]\"", "2001:db8::1"),
    ] {
        larder.get("/", headers).is(200, client);
    }
}

#[test]
fn rules_apply_in_a_forward_proxy() {
    let origin = echo("", "Cookie");
    let larder = Larder::with(|setup| {
        setup.rules("[rules.a]\nkeep-cookies = []\nstrip-query = 'x'\ndefault-ttl = '1m'");
    });
    larder.get(&origin.url("/?x=1"), "Cookie: a=1").is(200, "/");
    larder.get(&origin.url("/"), "Cookie: a=2").hit();
}
