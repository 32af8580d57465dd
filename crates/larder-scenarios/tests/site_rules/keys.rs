use crate::*;

const STORED: &str = "fwd=uri-miss; stored";
const OTHER_VARIANT: &str = "fwd=vary-miss; stored";

#[test]
fn query_is_stripped_kept_and_sorted_before_the_origin_sees_it() {
    let origin = echo(FRESH, "");
    let larder = ruled(
        &origin,
        "[rules.all]\nstrip-query = 'utm_*'\nsort-query = true\n\
         [rules.list]\nif.path = '/list'\nkeep-query = 'page'",
    );
    larder.get("/?b=2&%75tm_x=1&a[2]=1&b=1&a[1]=1", "").is(200, "/?a[2]=1&a[1]=1&b=2&b=1");
    larder.get("/?a[2]=1&b=2&&a[1]=1&b=1", "").hit();
    larder.get("/list?x=1&page=2", "").is(200, "/list?page=2");
    larder.get("/list?x=1", "").is(200, "/list");
    larder.get("/list?", "").hit();
}

#[test]
fn write_keeps_its_cookies_and_query_and_invalidates_the_stored_page() {
    let origin = echo(FRESH, "Cookie");
    let larder =
        ruled(&origin, "[rules.a]\nkeep-cookies = []\nstrip-query = 'x'\nsort-query = true");
    larder.get("/?a&b", "").cache(STORED);
    larder.send("POST", "/?b&x&a", "Cookie: csrf=1", "form").is(200, "/?b&x&a csrf=1");
    larder.get("/?a&b", "").cache(STORED);
    larder.get("/", "Cookie: s=1\nConnection: upgrade\nUpgrade: websocket").is(200, "/ s=1");
}

#[test]
fn keyed_cookie_has_a_reply_for_each_value_and_is_no_credential() {
    let origin = echo("", "Cookie");
    let larder =
        ruled(&origin, "[rules.a]\nkeep-cookies = []\nkey-cookies = 'money'\ndefault-ttl = '1m'");
    larder.get("/", "Cookie: money=eur; _ga=1").is(200, "/ money=eur").has("Vary", "Cookie");
    origin.last().lacks("Larder-Key");
    larder.get("/", "Cookie: money=usd").is(200, "/ money=usd").cache(OTHER_VARIANT);
    larder.get("/", "").is(200, "/").cache(OTHER_VARIANT);
    larder.get("/", "Cookie: money=eur; money=usd").cache(OTHER_VARIANT);
    larder.get("/", "Cookie: _ga=2; money=eur").is(200, "/ money=eur").hit().has("Vary", "Cookie");
}

#[test]
fn cookie_that_is_neither_keyed_nor_stripped_prevents_sharing() {
    let origin = echo("", "Cookie");
    let larder = ruled(
        &origin,
        "[rules.a]\nkey-cookies = 'money'\nunkeyed-cookies = 'csrf'\ndefault-ttl = '1m'",
    );
    larder.get("/", "Cookie: money=eur; user=a").cache("fwd=uri-miss; detail=cookie");
    larder.get("/", "Cookie: money=eur; csrf=1").cache(STORED);
    larder.get("/", "Cookie: money=eur; csrf=2").hit();
    larder.get("/", "Cookie: money=eur; user=b").is(200, "/ money=eur; user=b");
}

#[test]
fn keyed_header_outlasts_a_304_and_a_client_cannot_forge_the_key() {
    let origin = Origin::with(|asked, _| match asked.header("If-None-Match") {
        Some(_) => head(304, "ETag: \"1\""),
        None => reply(
            200,
            "Cache-Control: max-age=60\nETag: \"1\"",
            asked.header("X-Land").unwrap_or_default(),
        ),
    });
    let larder = ruled(&origin, "[rules.a]\nif.path = '/a'\nkey-headers = 'X-Land'");
    larder.get("/a", "X-Land: de").is(200, "de").has("Vary", "X-Land");
    larder.get("/a", "X_Land: de").cache(OTHER_VARIANT);
    larder.skip(61);
    larder.get("/a", "X-Land: de").cache("fwd=stale; fwd-status=304; stored").has("Vary", "X-Land");
    larder.get("/a", "X-Land: fr").is(200, "fr");
    larder.get("/b", "Larder-Key: 1").cache(STORED);
    larder.get("/b", "Larder-Key: 2").hit();
}

#[test]
fn reply_that_was_stored_before_a_header_was_keyed_is_not_used() {
    let origin = echo(FRESH, "X-Land");
    let larder = ruled(&origin, "");
    larder.get("/", "X-Land: de").is(200, "/ de");
    reload(&larder, &origin, "[rules.a]\nkey-headers = 'X-Other'");
    larder.get("/", "X-Land: fr").is(200, "/ fr");
    reload(&larder, &origin, "[rules.a]\nkey-headers = 'X-Land'");
    larder.get("/", "").is(200, "/");
}

#[test]
fn header_that_a_rule_sets_is_in_the_key_and_no_other_client_can_send_it_for_all() {
    let origin = echo(FRESH, "X-Beta");
    let larder = ruled(
        &origin,
        "[rules.a]\nif.cookie = 'beta'\nkeep-cookies = []\nset-request-headers.X-Beta = '1'",
    );
    larder.get("/", "Cookie: beta=1").is(200, "/ 1");
    larder.get("/", "X-Beta: mine").is(200, "/ mine");
    larder.get("/", "").is(200, "/");
    larder.get("/", "Cookie: beta=2").is(200, "/ 1").hit();
}

#[test]
fn header_that_only_some_clients_may_send_is_in_the_key() {
    let origin = echo(FRESH, "X-Debug");
    let larder =
        ruled(&origin, "[rules.a]\nunless.header = 'X-Office'\nremove-request-headers = 'X-Debug'");
    larder.get("/", "X-Office: 1\nX-Debug: all").is(200, "/ all");
    larder.get("/", "X-Debug: all").is(200, "/");
}

#[test]
fn origins_own_password_is_no_credential_and_the_clients_address_is_not_in_the_key() {
    let origin = echo("", "X-Real-IP");
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.settings.trusted_proxies = vec!["127.0.0.1/32".parse().unwrap()];
        setup.rules(
            "[rules.a]\ndefault-ttl = '1m'\nunkeyed-headers = 'X-Visitor'\n\
             set-request-headers = { X-Real-IP = '${client}', X-Visitor = '${client}', Authorization = 'Basic YTpi' }",
        );
    });
    larder.get("/", "X-Forwarded-For: 192.0.2.1").is(200, "/ 192.0.2.1").cache(STORED);
    larder.get("/", "X-Forwarded-For: 192.0.2.2\nAuthorization: Basic eDp5").hit();
}

#[test]
fn waiter_with_another_keyed_value_gets_its_own_reply() {
    let origin = Origin::scripted();
    let larder = ruled(&origin, "[rules.a]\nkey-headers = 'X-Land'");
    let mut first = larder.start("GET", "/", "X-Land: de");
    let call = origin.call();
    let mut waiters = ["de", "fr"].map(|land| larder.start("GET", "/", &format!("X-Land: {land}")));
    larder.settle();
    call.answer(reply(200, FRESH, "de"));
    origin.call().answer(reply(200, FRESH, "fr"));
    first.finish().is(200, "de");
    waiters[0].finish().is(200, "de");
    waiters[1].finish().is(200, "fr");
}

#[test]
fn keyed_replies_stay_apart_on_disk() {
    let origin = echo(FRESH, "X-Land");
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.rules("[rules.a]\nkey-headers = 'X-Land'");
        setup.disk(0, Drive::new(), 64 << 20);
    });
    for expected in ["stored", "hit"] {
        for land in ["de", "fr"] {
            let reply = larder.get("/", &format!("X-Land: {land}"));
            assert!(reply.is(200, format!("/ {land}")).cache_status().ends_with(expected));
        }
    }
}

#[test]
fn caches_downstream_are_told_what_chose_the_reply() {
    let origin = echo("Cache-Control: s-maxage=60", "");
    for (rule, vary, cache_control) in [
        ("set-request-headers.X-User = '${cookie.uid}'", Some("Cookie"), "max-age=9"),
        ("if.header = 'X-Phone'\nrewrite-path = '/phone'", Some("X-Phone"), "max-age=9"),
        ("unless.cookie = 'a'\nset-request-headers.X-Guest = '1'", Some("Cookie"), "max-age=9"),
        ("if.client = '10.0.0.0/8'\nset-request-headers.X-Office = '1'", None, "s-maxage=60"),
        ("set-request-headers.X-Real-IP = '${client}'", None, "max-age=9"),
    ] {
        let rules = format!("[rules.all]\nbrowser-cache-control = 'max-age=9'\n[rules.a]\n{rule}");
        let page = ruled(&origin, &rules).get("/", "");
        assert_eq!(
            page.has("Cache-Control", cache_control).header("Vary").as_deref(),
            vary,
            "{rule}"
        );
    }
}

#[test]
fn header_that_a_skip_lets_through_is_in_the_key() {
    let origin = echo(FRESH, "X-Debug");
    let larder = ruled(
        &origin,
        "[rules.hide]\nremove-request-headers = 'X-Debug'\n[rules.staff]\nif.cookie = 'staff'\nskip = 'hide'",
    );
    larder.get("/", "Cookie: staff=1\nX-Debug: all").is(200, "/ all");
    larder.get("/", "X-Debug: all").is(200, "/");
}
