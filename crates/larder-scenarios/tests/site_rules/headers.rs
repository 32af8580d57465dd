use crate::*;

#[test]
fn request_headers_are_set_added_and_removed() {
    let origin = echo("", "");
    let larder = ruled(
        &origin,
        r#"[rules.a]
        remove-request-headers = ["X-Debug-*", "Forwarded"]
        add-request-headers = { X-List = ["b", "c"], X-Real-IP = "${client}" }
        [rules.a.set-request-headers]
        Host = "bucket.${hostname}"
        X-Forwarded-Proto = "https"
        X-Forwarded-For = "192.0.2.9"
        X-All = "${method} ${scheme} ${host} ${path} ${query} ${url} ${cookie.c} ${header.X-List} $${x}"
        X-Absent = "${header.None}"
        "#,
    );
    let own = "Host: site.test:81\nX_Debug_A: 1\nX-List: a\nX-Real-IP: 1.1.1.1\nX_All: 1\nX-Absent: 1\nCookie: c=d";
    larder.get("/p?q", own);
    let asked = origin.last();
    asked.has("X-List", "a, b, c").has("X-Real-IP", "127.0.0.1").has("Host", "bucket.site.test");
    asked.has("X-Forwarded-Proto", "https").has("X-Forwarded-For", "192.0.2.9");
    asked.has("X-All", "GET http site.test:81 /p ?q http://site.test:81/p?q d a ${x}");
    asked.has("X-Forwarded-Host", "site.test:81");
    ["X_Debug_A", "X_All", "X-Absent", "Forwarded"].iter().for_each(|name| _ = asked.lacks(name));
}

#[test]
fn response_headers_are_edited_for_each_client_and_never_stored() {
    let origin = echo("Cache-Control: max-age=60\nX-Powered-By: a\nLink: <a>", "");
    let larder = ruled(
        &origin,
        "[rules.a]\nkeep-cookies = []\nremove-response-headers = 'x-powered-*'\nadd-response-headers.Link = '<b>'\n\
         set-response-headers.X-Cache = '${cache} ${status} ${cookie.who}'",
    );
    larder.get("/", "Cookie: who=a").has("X-Cache", "miss 200 a").lacks("X-Powered-By");
    let hit = larder.get("/", "Cookie: who=b");
    hit.has("X-Cache", "hit 200 b").has("Link", "<a>, <b>").has("Age", "0").lacks("X-Powered-By");
    reload(&larder, &origin, "");
    larder.get("/", "").hit().has("X-Powered-By", "a").lacks("X-Cache");
}

#[test]
fn text_from_a_request_cannot_start_a_header() {
    let origin = echo("", "");
    let larder = ruled(
        &origin,
        "[rules.a]\nif.path-regex = '^/(.*)'\nset-request-headers.X-A = '${1}'\nset-response-headers.X-A = '${1}'",
    );
    larder.get("/a%0D%0AX-B:%20c", "").has("X-A", "a  X-B: c").lacks("X-B");
    origin.last().has("X-A", "a  X-B: c").lacks("X-B");
}

#[test]
fn reply_conditions_see_the_reply_as_it_came() {
    let origin = Origin::with(|asked, _| match asked.target() {
        "/page" => reply(
            200,
            "Cache-Control: max-age=9\nContent-Type: Text/HTML; charset=x\nETag: \"1\"\nX-A: 1",
            "page",
        ),
        "/gone" => reply(410, "Content-Type: text/html", ""),
        _ => reply(200, "Content-Type: image/png", ""),
    });
    let larder = ruled(
        &origin,
        "[rules.a]\nremove-response-headers = 'X-A'\n\
         [rules.b]\nif.response-header = 'X-A=1'\nadd-response-headers.X = 'marked'\n\
         [rules.c]\nif.content-type = 'text/*'\nunless.status = '4xx'\nadd-response-headers.X = 'text'\n\
         [rules.d]\nif.status = 200\nif.content-type = 'text/html'\nbrowser-cache-control = 'no-cache'",
    );
    larder.get("/page", "").has("X", "marked, text").has("Cache-Control", "no-cache");
    larder.get("/page", "Range: bytes=0-0").is(206, "p").has("Cache-Control", "no-cache");
    // The origin's own lifetime must not replace the one that the browser got with the page.
    larder.get("/page", "If-None-Match: \"1\"").is(304, "").lacks("Cache-Control");
    larder.get("/gone", "").lacks("X");
    larder.get("/image", "").lacks("X");
}

#[test]
fn browsers_get_their_own_lifetime_but_not_for_a_personal_reply() {
    let origin = Origin::with(|asked, _| match asked.target() {
        "/private" => reply(200, "Cache-Control: private", ""),
        "/login" => reply(200, "Set-Cookie: a=1", ""),
        "/error" => reply(503, "", ""),
        "/plain" => reply(200, "", ""),
        _ => reply(200, "Cache-Control: s-maxage=60\nExpires: 0", ""),
    });
    let larder = ruled(
        &origin,
        "[rules.a]\nbrowser-cache-control = 'public, max-age=5'\n[rules.b]\nif.cookie = 'user'\nbypass = true",
    );
    larder.get("/", "").has("Cache-Control", "public, max-age=5");
    larder.skip(30);
    larder
        .get("/", "")
        .hit()
        .has("Cache-Control", "public, max-age=5")
        .lacks("Age")
        .lacks("Expires");
    larder.get("/", "Cookie: user=1").has("Cache-Control", "s-maxage=60");
    larder.get("/private", "").has("Cache-Control", "private");
    for (path, headers) in
        [("/login", ""), ("/error", ""), ("/plain", "Cookie: a=1"), ("/plain", "X-Api-Key: 1")]
    {
        larder.get(path, headers).lacks("Cache-Control");
    }
}

#[test]
fn ignored_response_headers_do_not_count_for_the_cache() {
    let origin = echo("Set-Cookie: a=1\nCache-Control: no-store", "");
    let larder = ruled(
        &origin,
        "[rules.a]\nignore-response-headers = ['Set-Cookie', 'Cache-Control']\ndefault-ttl = '1m'",
    );
    larder.get("/", "").lacks("Set-Cookie");
    larder.get("/", "").hit();
}

#[test]
fn larders_own_headers_can_be_hidden_from_some_clients() {
    let origin = echo("Cache-Control: max-age=60\nVia: 1.1 inner", "");
    let larder = ruled(
        &origin,
        "[rules.a]\nunless.header = 'X-Debug'\nremove-response-headers = ['Via', 'cache-status']",
    );
    larder.get("/", "").lacks("Via").lacks("Cache-Status");
    larder.get("/", "").lacks("Via").lacks("Cache-Status");
    assert!(larder.get("/", "X-Debug: 1").hit().header("Via").unwrap().starts_with("1.1 inner, "));
}

#[test]
fn ignored_headers_of_a_304_are_judged_by_the_stored_reply() {
    let origin = Origin::with(|asked, _| {
        let kind = if asked.target() == "/image" { "image/png" } else { "text/html" };
        match asked.header("If-None-Match") {
            Some(_) => head(304, "Set-Cookie: a=1"),
            None => reply(200, &format!("{FRESH}\nETag: \"1\"\nContent-Type: {kind}"), ""),
        }
    });
    let larder = ruled(
        &origin,
        "[rules.a]\nif.content-type = 'image/*'\nignore-response-headers = 'Set-Cookie'",
    );
    ["/image", "/page"].iter().for_each(|path| _ = larder.get(path, ""));
    larder.skip(61);
    larder.get("/image", "").lacks("Set-Cookie");
    larder.get("/page", "").has("Set-Cookie", "a=1");
}
