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
