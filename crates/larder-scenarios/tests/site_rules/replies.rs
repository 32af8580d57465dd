use crate::*;

#[test]
fn redirect_fixed_reply_and_denial_need_no_origin() {
    let origin = Origin::scripted();
    let larder = ruled(
        &origin,
        "[rules.https]\nif.scheme = 'http'\nredirect = 'https://${hostname}${path}${query}'\nredirect-status = 308\n\
         [rules.deny]\nif.path = '/secret'\ndeny = true\n\
         [rules.health]\nif.path = ['/health', '/secret']\nreply = { status = 202, body = 'ok' }\n\
         [rules.header]\nset-response-headers.X = '${cache}'",
    );
    let moved = larder.get("/a%20b?c=d", "Host: site.test:8080");
    moved.is(308, "").has("Location", "https://site.test/a%20b?c=d").has("X", "local");
    larder
        .get("/health", "")
        .is(202, "ok")
        .cache("detail=rule-reply")
        .has("Cache-Control", "no-store");
    larder.start("HEAD", "/health", "").bare_head().has("Content-Length", "2");
    larder.send("POST", "/health", "", "form").is(202, "ok");
    larder.get("/secret", "").fails(403, "a rule denies").cache("detail=denied");
    assert_eq!(origin.connections(), 0);
}

#[test]
fn request_cannot_choose_where_a_redirect_leads() {
    let origin = Origin::scripted();
    for (redirect, target, location) in [
        ("${1}", "/old//evil.test", "/evil.test"),
        ("/${1}", "/old/%5Cevil.test", "/%5Cevil.test"),
        ("${path}/", "//old", "/old/"),
        ("https://new.test${1}", "/old.evil.test", "https://new.test/.evil.test"),
        ("https://new.test${1}", "/old@evil.test/", "https://new.test/@evil.test/"),
        ("https://new.test${1}", "/old/a%0D%0A%C3%A9%2F", "https://new.test/a%0D%0A%C3%A9%2F"),
        ("https://new.test${header.X}", "/old", "https://new.test/.evil.test%2F%3F"),
        (
            "/login?next=${url}",
            "/old?a=b&c",
            "/login?next=http%3A%2F%2Fsite.test%2Fold%3Fa%3Db%26c",
        ),
        ("/new?p=${1}${query}", "/old&admin=1?a=b", "/new?p=%26admin%3D1&a=b"),
    ] {
        let larder = ruled(
            &origin,
            &format!("[rules.a]\nif.path-regex = '^/old(.*)'\nredirect = '{redirect}'"),
        );
        larder.get(target, "X: .evil.test/?").is(302, "").has("Location", location);
    }
}

#[test]
fn text_from_a_request_stays_text_in_a_page() {
    let origin = Origin::scripted();
    for (content_type, body) in [
        ("text/html", "&#60;b&#62;&#34;&#39;&#38;"),
        ("application/json", r"\u003cb\u003e\u0022\u0027\u0026"),
        ("text/plain", "<b>\"'&"),
    ] {
        let rules = format!(
            "[rules.a]\nreply = {{ content-type = '{content_type}', body = '${{header.X}}' }}"
        );
        let page = ruled(&origin, &rules).get("/", "X: <b>\"'&");
        page.is(200, body)
            .has("Content-Type", content_type)
            .has("X-Content-Type-Options", "nosniff");
    }
}

#[test]
fn error_page_replaces_the_origins_errors_and_larders_but_not_a_stale_reply() {
    let mut origin = Origin::with(|asked, _| match asked.target() {
        "/broken" => reply(500, "Content-Encoding: gzip\nETag: \"1\"\nRetry-After: 5", "trace"),
        "/missing" => reply(404, FRESH, "missing"),
        "/refused" => reply(400, "", "refused"),
        _ => reply(200, FRESH, "page"),
    });
    let larder = ruled(
        &origin,
        "[rules.sorry]\nerror-page = { content-type = 'text/html', body = '${status} at ${path}' }\n\
         [rules.missing]\nif.status = 404\nerror-page = { status = 410, body = 'gone' }",
    );
    let broken = larder.get("/broken", "");
    broken
        .is(500, "500 at /broken")
        .has("Retry-After", "5")
        .lacks("Content-Encoding")
        .lacks("ETag");
    larder.get("/missing", "").is(410, "gone");
    larder.get("/missing", "").is(410, "gone").hit().has("Cache-Control", "no-store");
    larder.get("/refused", "").is(400, "refused");
    larder.get("/", "").is(200, "page");
    origin.stop();
    larder.skip(61);
    larder.get("/", "").is(200, "page");
    larder.get("/<i>", "").is(502, "502 at /&#60;i&#62;").has("Content-Type", "text/html");
}

#[test]
fn mirror_obeys_denials_and_response_headers_and_keeps_its_own_caching() {
    let origin = Origin::always(reply(200, "", "Package: a"));
    let larder = Larder::with(|setup| {
        let mirror: larder_mirror::Mirror = format!("apt={}", origin.url("/")).parse().unwrap();
        setup.settings.rules.mirrors.push(mirror.into());
        setup.rules("[rules.a]\nif.path = '/apt/pool/b*'\ndeny = true\n[rules.b]\nbypass = true\nset-response-headers.X = 'y'");
    });
    larder.get("/apt/pool/b.deb", "").fails(403, "a rule denies");
    larder.get("/apt/pool/a.deb", "").has("X", "y");
    larder.get("/apt/pool/a.deb", "").hit().has("X", "y");
}

#[test]
fn no_rule_makes_an_assembled_page_shareable() {
    let origin = Origin::with(|asked, _| match asked.target() {
        "/" => reply(
            200,
            "Cache-Control: max-age=60\nContent-Type: text/html",
            "<esi:include src='/me'/>",
        ),
        _ => reply(200, "Cache-Control: private", asked.header("Cookie").unwrap_or_default()),
    });
    let larder = ruled(
        &origin,
        "[rules.page]\nif.path = '/'\nesi = 'always'\nkeep-cookies = []\n\
         set-response-headers = { Cache-Control = 'public, max-age=9', CDN-Cache-Control = 'max-age=9' }",
    );
    for user in ["user=a", "user=b"] {
        let page = larder.get("/", &format!("Cookie: {user}"));
        page.is(200, user).has("Cache-Control", "private, no-cache").lacks("CDN-Cache-Control");
    }
}

#[test]
fn visitors_get_for_a_purge_rules_path_is_an_ordinary_request() {
    let origin = echo(FRESH, "");
    let rules = "[rules.a]\nif.path-regex = '^/purge(/.*)'\npurge.url = '${1}'";
    ruled(&origin, rules).get("/purge/a", "").is(200, "/purge/a");
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.rules(rules);
        setup.settings.access.purge_from = vec!["127.0.0.1/32".parse().unwrap()];
    });
    larder.get("/a", "");
    larder.get("/purge/a", "X-Forwarded-For: 192.0.2.1").is(200, "/purge/a");
    larder.send("POST", "/purge/a", "X-Forwarded-For: 192.0.2.1", "").fails(403, "--purge-from");
    larder.get("/purge/a", "").is(200, "purged 1\n");
}

#[test]
fn page_that_is_always_a_template_is_never_sent_raw() {
    let headers = "Cache-Control: max-age=60\nETag: \"1\"\nSurrogate-Control: max-age=60";
    let origin = Origin::with(move |asked, _| {
        if asked.header("If-None-Match").is_some() {
            head(304, headers)
        } else if asked.header("Range").is_some() {
            reply(206, "Content-Type: multipart/byteranges; boundary=x", "raw")
        } else {
            reply(
                200,
                &format!("{headers}\nContent-Type: text/html"),
                "<esi:remove>raw</esi:remove>page",
            )
        }
    });
    let larder = ruled(&origin, "");
    larder.get("/", "");
    reload(&larder, &origin, "[rules.a]\nesi = 'always'");
    larder.get("/", "").is(200, "page");
    larder.skip(61);
    larder.get("/", "").is(200, "page").cache("fwd=stale; fwd-status=304; stored");
    larder.get("/", "").is(200, "page").hit();
    larder.get("/other", "Range: bytes=0-5,7-9").is(200, "page");
}

#[test]
fn head_on_a_miss_describes_the_compressed_page() {
    let origin = Origin::always(head(
        200,
        "Cache-Control: max-age=60\nContent-Type: text/html\nContent-Length: 5000",
    ));
    let larder = ruled(&origin, "[rules.a]\ncompress = true");
    let reply = larder.start("HEAD", "/", "Accept-Encoding: gzip").bare_head();
    reply.has("Vary", "Accept-Encoding").has("Content-Encoding", "gzip");
}
