//! Compression and ESI under site rules.

use larder_scenarios::*;

use crate::rig::*;

fn ruled(origin: &Origin, rules: &str) -> Larder {
    Larder::reverse_with(origin, |setup| setup.rules(rules))
}

#[test]
fn rules_choose_what_is_compressed() {
    let page = prose(5000);
    let origin =
        Origin::always(reply(200, "Content-Type: text/html\nCache-Control: private", &page));
    let rules = "[rules.masked]\nif.path = '/masked'\ncompress = true\ncompress-personal = true";
    let larder = ruled(&origin, rules);
    larder.get("/masked", GZIP).decodes("gzip", &page);
    larder.get("/other", GZIP).is(200, &page);
}

#[test]
fn each_value_of_a_keyed_cookie_has_its_own_compressed_page() {
    let page = |cookie: &str| format!("{cookie} {}", prose(5000));
    let origin = Origin::with(move |asked, _| {
        let headers = format!("{TEXT}\nVary: Accept-Encoding");
        reply(200, &headers, page(&asked.header("Cookie").unwrap_or_default()))
    });
    let rules = "[rules.all]\ncompress = true\n[rules.shop]\nif.cookie = 'currency'\nkey-cookies = ['currency']";
    let larder = ruled(&origin, rules);
    for _ in 0..2 {
        larder.get("/", "").is(200, page(""));
        for cookie in ["currency=eur", "currency=usd"] {
            larder.get("/", &format!("{GZIP}\nCookie: {cookie}")).decodes("gzip", page(cookie));
        }
        larder.get("/", GZIP).decodes("gzip", page(""));
    }
    assert_eq!(origin.fetches(), 3);
}

#[test]
fn an_error_page_replaces_a_compressed_error() {
    let origin = Origin::always(reply(500, TEXT, prose(5000)));
    let larder = ruled(&origin, "[rules.all]\ncompress = true\nerror-page = { body = 'sorry' }");
    for _ in 0..2 {
        larder.get("/", GZIP).is(500, "sorry").lacks("Content-Encoding");
    }
}

#[test]
fn a_fragment_gets_the_cookie_that_its_template_was_denied() {
    let text = prose(1000);
    let template = format!("{text}{}{}", include("/basket"), include("/fixed"));
    let origin = Origin::with(move |asked, _| match asked.target() {
        "/" => reply(200, TEMPLATE, asked.header("Cookie").unwrap_or_default() + &template),
        _ => reply(200, "Cache-Control: private", asked.header("Cookie").unwrap_or_default()),
    });
    let larder = ruled(
        &origin,
        r#"
        [rules.all]
        esi = true
        compress = true
        keep-cookies = []
        browser-cache-control = "public, max-age=600"
        set-response-headers.X-Frame-Options = "DENY"

        [rules.basket]
        if.path = "/basket"
        keep-cookies = ["session"]

        [rules.internal]
        if.path = "/basket"
        unless.fragment = true
        deny = true

        [rules.fixed]
        if.path = "/fixed"
        reply = { body = "!" }
        "#,
    );
    for user in ["ann", "bob"] {
        let page = larder.get("/", &format!("{GZIP}\nCookie: _ga=1; session={user}"));
        page.is(200, format!("{text}session={user}!"));
        page.has("Cache-Control", "private, no-cache").has("X-Frame-Options", "DENY");
    }
    larder.get("/", GZIP).decodes("gzip", format!("{text}!")).hit();
    assert_eq!(larder.get("/basket", "").status(), 403);
}

#[test]
fn esi_always_takes_html_alone_for_templates() {
    let template = include("/a");
    let origin = Origin::with(|asked, _| match asked.target() {
        "/" => reply(200, TEXT, include("/a")),
        "/text" => reply(200, FRESH, include("/a")),
        _ => reply(200, TEXT, "a"),
    });
    let larder = ruled(&origin, "[rules.all]\nesi = 'always'");
    for _ in 0..2 {
        larder.get("/", "").is(200, "a").lacks("Surrogate-Control");
        larder.get("/text", "").is(200, &template);
    }
}
