//! The caching rules as clients meet them. `larder-rules` has the finer cases.

use larder_scenarios::*;

const TAGGED: &str = "Cache-Control: max-age=60\nETag: \"1\"";

#[test]
fn age_and_ttl_count_the_time_in_every_cache() {
    let origin = Origin::always(reply(
        200,
        "Cache-Control: max-age=600\nAge: 100\nCache-Status: other; hit",
        "",
    ));
    let larder = Larder::reverse(&origin);
    assert!(larder.get("/", "").has("Age", "100").header("Date").is_some());
    larder.skip(200);
    let hit = larder.get("/", "");
    let age: u64 = hit.header("Age").unwrap().parse().unwrap();
    assert!((300..330).contains(&age));
    hit.has("Cache-Status", &format!("other; hit, larder; hit; ttl={}", 600 - age));
    larder.skip(300);
    larder.get("/", "").cache("fwd=stale; stored");
}

#[test]
fn stale_reply_is_checked_and_its_headers_updated() {
    let origin = Origin::in_turn([
        reply(200, &format!("{TAGGED}\nX-Build: 1\nX-Kept: yes"), "body"),
        head(304, "X-Build: 2\nContent-Length: 0"),
    ]);
    let larder = Larder::reverse(&origin);
    larder.get("/", "");
    larder.skip(60);
    let checked = larder.get("/", "If-None-Match: \"other\"");
    checked.is(200, "body").has("X-Build", "2").cache("fwd=stale; fwd-status=304; stored");
    origin.last().has("If-None-Match", "\"1\"");
    larder.get("/", "").is(200, "body").hit().has("X-Build", "2").has("X-Kept", "yes");
}

#[test]
fn not_modified_for_another_version_brings_a_whole_fetch() {
    let origin = Origin::in_turn([
        reply(200, TAGGED, "old"),
        head(304, "ETag: \"2\""),
        reply(200, FRESH, "new"),
    ]);
    let larder = Larder::reverse(&origin);
    larder.get("/", "");
    larder.skip(60);
    larder.get("/", "").is(200, "new");
    origin.last().lacks("If-None-Match");
}

#[test]
fn clients_own_conditions_are_answered_from_the_cache_and_never_stored() {
    let origin = Origin::in_turn([
        head(304, TAGGED),
        reply(200, &format!("{TAGGED}\nContent-Type: a/b"), "body"),
    ]);
    let larder = Larder::reverse(&origin);
    larder.get("/", "If-None-Match: \"1\"").is(304, "").cache("fwd=uri-miss; detail=status");
    larder.get("/", "").is(200, "body");
    larder
        .get("/", "If-None-Match: \"0\", W/\"1\"")
        .is(304, "")
        .hit()
        .has("ETag", "\"1\"")
        .lacks("Content-Type");
    larder.get("/", "If-None-Match: \"0\"").is(200, "body").hit();
    larder.get("/", "If-Match: \"1\"").cache("fwd=request; detail=precondition");
}

#[test]
fn head_is_answered_from_a_stored_get_but_never_stands_for_one() {
    let origin = Origin::with(|asked, _| match asked.line.starts_with("HEAD") {
        true => head(200, &format!("{TAGGED}\nContent-Length: 4")),
        false => reply(200, TAGGED, "body"),
    });
    let larder = Larder::reverse(&origin);
    let mut client = larder.connect();
    client.send(Client::head_of("HEAD", "/", "")).bare_head().has("Content-Length", "4");
    client
        .send(Client::head_of("GET", "/", ""))
        .finish()
        .is(200, "body")
        .cache("fwd=uri-miss; stored");
    client.send(Client::head_of("HEAD", "/", "")).bare_head().has("Content-Length", "4").hit();
    larder.skip(60);
    client.send(Client::head_of("HEAD", "/", "")).bare_head().cache("fwd=stale; stored");
    client.send(Client::head_of("GET", "/", "")).finish().is(200, "body").hit();
}

#[test]
fn stale_while_revalidate_answers_at_once_and_refreshes_once() {
    let (origin, control) =
        (Origin::scripted(), "Cache-Control: max-age=10, stale-while-revalidate=30");
    let larder = Larder::reverse(&origin);
    let mut first = larder.start("GET", "/", "");
    origin.call().answer(reply(200, control, "old"));
    first.finish();
    larder.skip(20);
    larder.get("/", "Range: bytes=0-0").is(206, "o").cache("hit; detail=revalidating");
    larder.get("/", "").is(200, "old");
    origin.call().answer(reply(200, control, "new"));
    origin.last().lacks("Range");
    eventually(|| larder.get("/", "").body == b"new");
    assert_eq!(origin.fetches(), 2);

    larder.skip(40);
    let mut late = larder.start("GET", "/", "");
    origin.call().answer(reply(200, control, "newest"));
    late.finish().is(200, "newest");
}

#[test]
fn reload_does_not_check_an_immutable_reply_but_a_forced_reload_does() {
    let origin = Origin::always(reply(200, "Cache-Control: max-age=60, immutable", ""));
    let larder = Larder::reverse(&origin);
    larder.get("/", "");
    larder.get("/", "Cache-Control: max-age=0").hit();
    larder.get("/", "Pragma: no-cache").cache("fwd=request; stored; detail=request-no-cache");
}

#[test]
fn reply_to_credentials_is_shared_only_if_it_is_public() {
    let origin = Origin::with(|asked, _| {
        let control =
            if asked.target() == "/public" { "Cache-Control: public, max-age=60" } else { FRESH };
        reply(200, control, asked.header("Authorization").unwrap_or("no one".into()))
    });
    let larder = Larder::reverse(&origin);
    larder.get("/", "Authorization: a").is(200, "a").cache("fwd=uri-miss; detail=authorization");
    larder.get("/", "").is(200, "no one");
    larder.get("/", "Authorization: b").is(200, "b");
    larder.get("/", "").hit();
    larder.get("/public", "Authorization: a");
    larder.get("/public", "Authorization: b").hit();
}

#[test]
fn unsafe_methods_invalidate_every_variant_and_what_the_reply_names() {
    let origin = Origin::with(|asked, _| match asked.line.split(' ').next().unwrap() {
        "GET" => reply(200, &format!("{FRESH}\nVary: Accept"), ""),
        "PATCH" => reply(500, "", ""),
        _ => reply(201, "Location: /named\nContent-Location: http://other.test/", ""),
    });
    let larder = Larder::reverse(&origin);
    let all = [("/", "Accept: a"), ("/", "Accept: b"), ("/named", ""), ("/", "Host: other.test")];
    let hits = || all.map(|(path, headers)| larder.get(path, headers).cache_status() == "hit");
    hits();
    for (method, kept) in
        [("PATCH", true), ("PROPFIND", true), ("POST", false), ("DELETE", false), ("BREW", false)]
    {
        larder.send(method, "/", "", "x").cache("fwd=method");
        assert_eq!(hits(), [kept, kept, kept, true], "{method}");
    }
}

#[test]
fn post_that_names_itself_answers_later_gets() {
    let origin = Origin::always(reply(200, &format!("{FRESH}\nContent-Location: /a"), "made"));
    let larder = Larder::reverse(&origin);
    larder.send("POST", "/a", "", "x").cache("fwd=method; stored");
    larder.get("/a", "").is(200, "made").hit();
    larder.send("POST", "/a", "", "x");
    assert_eq!(origin.fetches(), 2);
}

#[test]
fn page_that_is_withdrawn_is_not_served_stale_later() {
    for status in [200, 403, 404] {
        let mut origin = Origin::in_turn([
            reply(200, FRESH, "old"),
            reply(status, "Cache-Control: no-store", "gone"),
        ]);
        let larder = Larder::reverse(&origin);
        larder.get("/", "");
        larder.skip(60);
        larder.get("/", "").is(status, "gone");
        origin.stop();
        larder.get("/", "").fails(502, "refused");
    }
}

#[test]
fn what_the_key_does_not_cover_bypasses_the_cache() {
    let origin = Origin::with(|_, n| reply(200, FRESH, n.to_string()));
    let larder = Larder::reverse(&origin);
    larder.send("GET", "/", "", "query").is(200, "0").cache("fwd=bypass; detail=request-body");
    larder.get("/", "X-HTTP-Method-Override: DELETE").is(200, "1");
    larder
        .get("/", "Cache-Control: no-store")
        .is(200, "2")
        .cache("fwd=request; detail=request-no-store");
    larder.get("/", "Cache-Control: only-if-cached").fails(504, "only-if-cached");
    larder.get("/", "").is(200, "3");
    larder.get("/", "Cache-Control: only-if-cached").is(200, "3");
}

#[test]
fn key_is_the_unaltered_path_and_query_under_a_normalised_host() {
    let origin = Origin::with(|asked, _| reply(200, FRESH, asked.target()));
    let larder = Larder::reverse(&origin);
    for target in
        ["/a", "/A", "/%61", "/a?", "/a?x=1&y=2", "/a?y=2&x=1", "//a", "/b/../a", "/a;v=1", "/é|{}"]
    {
        larder.get(target, "").is(200, target).cache("fwd=uri-miss; stored");
        larder.get(target, "Host: SITE.test:80").is(200, target).hit();
    }
    larder.get("/a", "Host: site.test:81").cache("fwd=uri-miss; stored");
}

#[test]
fn cdn_cache_control_is_obeyed_in_reverse_mode_alone() {
    let origin =
        Origin::always(reply(200, "Cache-Control: no-store\nCDN-Cache-Control: max-age=60", ""));
    let (reverse, forward) = (Larder::reverse(&origin), Larder::forward());
    reverse.get("/", "");
    reverse.get("/", "").hit().has("Cache-Control", "no-store");
    forward.get(&origin.url("/"), "").cache("fwd=uri-miss; detail=no-store");
}

#[test]
fn empty_bodies_redirects_and_errors_are_stored_as_they_came() {
    for (status, stored) in [
        (200, reply(200, FRESH, "")),
        (204, head(204, FRESH)),
        (301, reply(301, FRESH, "")),
        (404, reply(404, FRESH, "")),
    ] {
        let origin = Origin::always(stored);
        let larder = Larder::reverse(&origin);
        larder.get("/", "");
        let hit = larder.get("/", "Range: bytes=0-");
        assert_eq!(hit.is(status, "").hit().header("Content-Length").is_some(), status != 204);
    }
}

#[test]
fn expired_page_made_for_one_user_never_reaches_another_unchecked() {
    for (user, expired) in
        [("Cookie: a", "Cache-Control: max-age=0"), ("", "Pragma: no-cache\nExpires: -1")]
    {
        let mut origin = Origin::always(reply(200, &format!("{expired}\nETag: \"a\""), "for a"));
        let larder = Larder::reverse(&origin);
        larder.get("/", user);
        origin.stop();
        larder.get("/", "Cookie: b\nCache-Control: max-stale").fails(502, "cannot connect");
        let (status, cause) =
            if user.is_empty() { (504, "unchecked") } else { (502, "cannot connect") };
        larder.get("/", "Cache-Control: max-stale").fails(status, cause);
    }
}

#[test]
fn control_character_in_a_header_does_not_hide_private() {
    let origin =
        Origin::always(reply(200, &format!("{FRESH}\nCache-Control: private, x=\"\x01\""), ""));
    Larder::reverse(&origin).get("/", "").cache("fwd=uri-miss; detail=private");
}

#[test]
fn write_without_a_reply_invalidates_unless_it_never_left() {
    let mut origin = Origin::with(|asked, _| {
        if asked.body.is_empty() {
            reply(200, &format!("{FRESH}\nConnection: close"), "")
        } else {
            Vec::new()
        }
    });
    let larder = Larder::reverse(&origin);
    larder.get("/", "");
    larder.send("POST", "/", "", "x").fails(502, "closed");
    larder.get("/", "").cache("fwd=uri-miss; stored");
    origin.stop();
    larder.send("POST", "/", "", "x").fails(502, "refused");
    larder.get("/", "").hit();
}

#[test]
fn reply_to_post_of_unknown_length_is_not_shared() {
    let start = head(200, &format!("{FRESH}\n{CHUNKED}\nContent-Location: /"));
    let origin = Origin::always([start, chunk("paid"), chunk("")].concat());
    Larder::reverse(&origin).send("POST", "/", "", "pay").is(200, "paid").cache("fwd=method");
}
