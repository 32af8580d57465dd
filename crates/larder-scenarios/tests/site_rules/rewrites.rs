use larder_proxy::Purge;

use crate::*;

#[test]
fn rewritten_url_is_the_key_and_what_a_purge_finds() {
    let origin = echo(FRESH, "X-Forwarded-Host");
    let larder = ruled(
        &origin,
        r"[rules.blog]
        if.path-regex = '^/blog/([^/]+)$'
        rewrite-path = '/index.php?p=${1}'
        [rules.www]
        if.host = 'www.site.test'
        rewrite-host = 'site.test'
        [rules.tracking]
        strip-query = 'utm'",
    );
    let page = larder.get("/blog/%C3%A9&x=1?a=b&utm", "Host: www.site.test");
    page.is(200, "/index.php?p=%C3%A9%26x%3D1&a=b site.test");
    larder.get("/index.php?p=%C3%A9%26x%3D1&a=b", "").hit();
    let typed = "http://www.site.test/blog/%C3%A9&x=1?utm&a=b".parse().unwrap();
    let purge = |located: larder_proxy::Located| larder.proxy.purge(&Purge::Url(located.url));
    assert_eq!(larder.proxy.locate(&typed).into_iter().map(purge).sum::<u64>(), 1);
}

#[test]
fn rewrite_leads_around_no_guard_and_into_no_loop() {
    let origin = echo(FRESH, "");
    let larder = ruled(
        &origin,
        "[rules.old]\nif.path-regex = '^/old/(.*)'\nrewrite-path = '/${1}'\n\
         [rules.admin]\nif.path = '/admin'\ndeny = true\n\
         [rules.cart]\nif.path = '/cart'\nbypass = true\n\
         [rules.home]\nif.path = '/home'\nredirect = '/old/home'",
    );
    larder.get("/old/admin", "").fails(403, "a rule denies");
    larder.get("/old/cart", "").is(200, "/cart").cache("fwd=bypass; detail=rule");
    larder.get("/old/home", "").is(200, "/home");
    larder.get("/old/old/a", "").is(200, "/old/a");
    larder.get("/old/..%2Fx", "").fails(400, ".. segment");
}

#[test]
fn rewritten_host_chooses_the_route() {
    let origin = echo("", "Host");
    let larder = Larder::with(|setup| {
        let route = setup.route(&[origin.url("")]);
        route.host = Some("site.test".parse().unwrap());
        route.keep_host = true;
        setup.rules("[rules.a]\nif.host = 'alias.test'\nrewrite-host = 'site.test'");
    });
    larder.get("/", "Host: alias.test").is(200, "/ site.test");
    larder.get("/", "Host: other.test").fails(404, "no route");
}

#[test]
fn route_strips_its_prefix_and_puts_it_back_in_redirects() {
    let origin = Origin::with(|asked, _| match asked.target().split_once("/go?") {
        Some((_, to)) => reply(302, &format!("Location: {to}"), ""),
        None => reply(200, FRESH, asked.target()),
    });
    let larder = Larder::with(|setup| {
        let route = setup.route(&[origin.url("")]);
        route.prefix = "/app/".into();
        route.strip_prefix = true;
    });
    larder.get("/app/a?b", "X-Forwarded-Prefix: /forged").is(200, "/a?b");
    origin.last().has("X-Forwarded-Prefix", "/app");
    larder.get("/app?b", "").is(200, "/?b");
    larder.get("/app/../x", "").fails(400, ".. segment");
    for (link, public) in [
        ("/login", "/app/login"),
        ("/app/login", "/app/login"),
        (&origin.url("/apple"), "http://site.test/app/apple"),
        ("//other.test/a", "//other.test/a"),
        ("next", "next"),
    ] {
        larder.get(&format!("/app/go?{link}"), "").has("Location", public);
    }
}

#[test]
fn prefix_purge_and_a_writes_location_follow_rewrites() {
    let origin = Origin::with(|asked, _| match asked.target() {
        "/comment" => reply(303, "Location: /blog/1?utm", ""),
        _ => reply(200, FRESH, ""),
    });
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.settings.access.purge_from = vec!["127.0.0.1/32".parse().unwrap()];
        setup.rules(
            "[rules.blog]\nif.path-regex = '^/blog/(\\d+)$'\nrewrite-path = '/posts/${1}'\nstrip-query = 'utm'",
        );
    });
    larder.get("/blog/1", "");
    larder.start("PURGE", "/shop/*", "").finish().is(200, "purged 0\n");
    larder.start("PURGE", "/blog/*", "").finish().is(200, "purged 1\n");
    larder.get("/blog/1", "");
    larder.send("POST", "/comment", "", "text");
    larder.get("/blog/1", "").cache("fwd=uri-miss; stored");
}

#[test]
fn purge_finds_a_page_whatever_its_port_and_the_case_of_its_escapes() {
    let origin = echo(FRESH, "");
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.settings.access.purge_from = vec!["127.0.0.1/32".parse().unwrap()];
        setup.rules("[rules.a]\nif.header = 'X-Regex'\npurge.url-pattern = '^${path}'");
    });
    let host = format!("Host: site.test:{}", larder.address.port());
    for (target, headers) in [("/%d0%b0/x", &*host), ("/.*", &host), ("/%d0%b0/.+", "X-Regex: 1")] {
        larder.get("/%D0%B0/x", "");
        larder.start("PURGE", target, headers).finish().is(200, "purged 1\n");
    }
}

#[test]
fn followed_redirect_leads_around_no_guard() {
    let elsewhere = Origin::with(|asked, _| match asked.target().split_once('?') {
        Some((_, to)) => reply(302, &format!("Location: {to}"), ""),
        None => reply(200, "", "download"),
    });
    let origin = Origin::with(|asked, _| match asked.target().split_once('?') {
        Some((_, to)) => reply(302, &format!("Location: {to}"), ""),
        None => reply(200, "", "secret"),
    });
    let larder = ruled(
        &origin,
        "[rules.go]\nif.path = '/go'\nfollow-redirects = true\n[rules.admin]\nif.path = '/admin'\ndeny = true",
    );
    larder.get("/go?/admin", "").is(302, "").has("Location", "/admin");
    larder.get(&format!("/go?{}", elsewhere.url("/file")), "").is(200, "download");
    let back = format!("/go?{}", elsewhere.url(&format!("/?{}", origin.url("/admin"))));
    larder.get(&back, "").fails(502, "back to the site");
}

#[test]
fn purge_finds_the_page_of_every_client_and_a_missing_route_gets_the_rules() {
    let origin = echo(FRESH, "");
    let larder = Larder::with(|setup| {
        setup.route(&[origin.url("")]).host = Some("site.test".parse().unwrap());
        setup.settings.access.purge_from = vec!["127.0.0.1/32".parse().unwrap()];
        setup.rules(
            "[rules.phone]\nif.header = 'X-Phone'\nrewrite-path = '/m${path}'\n\
             [rules.missing]\nif.status = 404\nerror-page.body = 'lost'",
        );
    });
    larder.get("/a", "").is(200, "/a");
    larder.get("/a", "X-Phone: 1").is(200, "/m/a");
    larder.start("PURGE", "/a", "").finish().is(200, "purged 2\n");
    larder.get("/", "Host: other.test").is(404, "lost").cache("detail=no-route");
}
