use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::*;

const FOR_A_YEAR: &str = "Cache-Control: public, max-age=31536000";

fn redirect(status: u16, headers: &str, to: &str) -> Vec<u8> {
    reply(status, &format!("{headers}\nLocation: {to}"), "moved")
}

#[test]
fn redirect_to_a_signed_link_is_never_replayed_whatever_its_lifetime() {
    let links = [
        (302, "//cdn.test/blob?x=N"),
        (301, "/blob?Expires=N"),
        (307, "/blob?X-Amz-Signature=N"),
        (308, "/b?a=1&sig=N"),
    ];
    let forced =
        Larder::with(|setup| setup.settings.options.force_ttl = Some(Duration::from_secs(3600)));
    for larder in [Larder::forward(), forced, ruled(for_good())] {
        for (status, link) in links {
            let numbered = move |number: usize| link.replace('N', &number.to_string());
            let headers = format!("{FOR_A_YEAR}\nETag: \"blob\"");
            let mut origin =
                Origin::with(move |request, earlier| match request.header("If-None-Match") {
                    Some(_) => head(304, ""),
                    None => redirect(status, &headers, &numbered(earlier)),
                });
            (0..2).for_each(|number| {
                _ = larder.get(&origin.url("/"), "").has("Location", &numbered(number))
            });
            origin.stop();
            larder.get(&origin.url("/"), "").lacks("Location");
        }
    }
}

#[test]
fn ordinary_redirects_are_stored() {
    for (status, link) in
        [(302, "http://other.test/page"), (302, "/search?q=1"), (301, "https://other.test/?page=2")]
    {
        let (origin, larder) = (Origin::always(redirect(status, FRESH, link)), Larder::forward());
        larder.get(&origin.url("/"), "");
        larder.get(&origin.url("/"), "").has("Location", link).hit();
    }
}

#[test]
fn blob_behind_a_new_signature_each_time_crosses_once_and_not_to_a_refused_client() {
    let bodies = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&bodies);
    let store = Origin::with(move |request, _| {
        request.lacks("Authorization").lacks("Cookie");
        if request.line.starts_with("HEAD") {
            return head(200, &format!("{TAG}\nContent-Length: 4"));
        }
        counted.fetch_add(1, SeqCst);
        reply(200, &format!("{TAG}\nCache-Control: private\nSet-Cookie: cdn=1"), "blob")
    });
    let link = store.url("/blob?signature=");
    let origin = Origin::with(move |request, earlier| match request.header("Authorization") {
        Some(token) if token.starts_with("Bearer good") => {
            head(302, &format!("{NO_STORE}\nContent-Length: 0\nLocation: {link}{earlier}"))
        }
        _ => head(401, "Content-Length: 0"),
    });
    let (larder, url) = (ruled(following(for_good())), origin.url("/blob"));
    let first = larder.get(&url, "Authorization: Bearer good-1\nCookie: a=b");
    first.is(200, "blob").has("Content-Location", &store.url("/blob")).lacks("Set-Cookie");
    larder
        .get(&url, "Authorization: Bearer good-2")
        .is(200, "blob")
        .cache("fwd=request; detail=authorization");
    larder.get(&url, "Authorization: Bearer good-2").is(200, "blob").hit();
    larder.get(&url, "Authorization: Bearer bad").is(401, "");
    larder.get(&url, "").is(401, "");
    larder.get(&url, "Authorization: Bearer good-2").hit();
    assert_eq!(bodies.load(SeqCst), 1);
}

#[test]
fn following_is_a_choice_for_each_origin() {
    let origin = Origin::with(|request, _| match request.target() {
        "/a/old" => redirect(302, "", "new"),
        _ => reply(200, FRESH, "page"),
    });
    let larder = Larder::reverse_with(&origin, |setup| {
        let hosts = vec!["follows.test".parse().unwrap()];
        setup.settings.rules.written.push(Rule { hosts, ..rule(following(Actions::default())) });
    });
    larder.get("/a/old", "Host: reads.test").is(302, "moved").has("Location", "new");
    larder.get("/a/old", "Host: follows.test").is(200, "page");
    larder.get("/a/old", "Host: follows.test").is(200, "page").hit();
    larder.send("POST", "/a/old", "Host: follows.test", "").is(302, "moved");
}

#[test]
fn each_hop_is_checked_and_their_number_is_bounded() {
    let origin = Origin::with(|request, _| match request.target() {
        "/denied" => redirect(302, "", "http://denied.test/"),
        "/ftp" => redirect(302, "", "ftp://files.test/"),
        target => redirect(302, "", target),
    });
    let larder = Larder::with(|setup| {
        setup.settings.rules.written.push(rule(following(Actions::default())));
        setup.settings.access.deny_domains = vec!["denied.test".parse().unwrap()];
    });
    larder.get(&origin.url("/loop"), "").fails(502, "too many redirects");
    assert_eq!(origin.fetches(), 11);
    larder.get(&origin.url("/denied"), "").fails(403, "--deny-domain");
    larder.get(&origin.url("/ftp"), "").fails(502, "no http or https URL");
}

#[test]
fn login_page_is_neither_kept_as_the_file_nor_taken_for_acceptance() {
    let origin =
        Origin::with(|request, _| match (request.target(), request.header("Cookie").as_deref()) {
            ("/login", _) => reply(200, "Content-Type: text/html", "form"),
            (_, Some("user=right")) => reply(200, "Content-Type: application/zip", "file"),
            _ => redirect(302, "", "/login"),
        });
    let (larder, url) = (ruled(following(for_good())), origin.url("/file.zip"));
    larder.get(&url, "").is(200, "form").cache("fwd=uri-miss; detail=not-the-file");
    larder.get(&url, "Cookie: user=right").is(200, "file");
    larder.get(&url, "Cookie: user=wrong").is(200, "form");
    larder.get(&url, "Cookie: user=right").is(200, "file").hit();
}
