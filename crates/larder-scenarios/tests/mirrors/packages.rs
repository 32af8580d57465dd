//! What is kept for good.

use larder_scenarios::*;

use crate::rig::*;

#[test]
fn a_package_is_kept_whatever_the_upstream_and_the_client_say() {
    let origin = Origin::always(reply(200, "Cache-Control: private, no-store\nVary: *", "bytes"));
    for (kind, path) in [
        ("apt", DEB),
        ("pypi", "/pypi/p/a-1.whl"),
        ("pypi", "/pypi/p/a-1.whl.metadata"),
        ("npm", "/npm/@s/a/-/a-1.0.0.tgz"),
        ("cargo", "/cargo/a-1.0.0.crate"),
    ] {
        let larder = mirror(kind, &origin.url(""));
        larder.get(path, "Cache-Control: no-store").is(200, "bytes");
        larder.skip(5 * 365 * 86400);
        larder.get(path, "Cache-Control: no-cache, max-age=0").is(200, "bytes").hit();
        larder.get(path, "Range: bytes=1-2").is(206, "yt").hit();
    }
}

#[test]
fn a_missing_or_refused_package_is_asked_for_again() {
    for (status, headers) in [(404, FRESH), (403, ""), (429, ""), (503, "")] {
        let origin = Origin::in_turn([reply(status, headers, "no"), reply(200, "", "bytes")]);
        let larder = mirror("apt", &origin.url(""));
        larder.get(DEB, "").is(status, "no");
        larder.get(DEB, "").is(200, "bytes");
    }
}

#[test]
fn a_signed_link_is_followed_once_and_never_replayed() {
    let store = Origin::in_turn([reply(200, "", "bytes"), reply(403, "", "expired")]);
    let origin = Origin::always(redirect(&store.url("/blob?Expires=2&Signature=s")));
    let larder = mirror("apt", &origin.url(""));
    larder.get(DEB, "").is(200, "bytes");
    larder.skip(3);
    larder.get(DEB, "").is(200, "bytes").hit().lacks("Content-Location");
}

#[test]
fn ten_redirects_are_followed_and_no_more() {
    let origin = Origin::with(|asked, _| match asked.target()[3..].trim_end_matches("_all.deb") {
        "0" => reply(200, "", "bytes"),
        left => redirect(&format!("/a_{}_all.deb", left.parse::<u8>().unwrap() - 1)),
    });
    let larder = mirror("apt", &origin.url(""));
    larder.get("/apt/a_10_all.deb", "").is(200, "bytes");
    larder.get("/apt/a_11_all.deb", "").fails(502, "too many redirects");
}

#[test]
fn a_login_page_that_a_package_redirects_to_is_not_kept() {
    let page = reply(200, "Content-Type: text/html", "log in");
    let origin = Origin::in_turn([redirect("/login"), page, reply(200, "", "bytes")]);
    let larder = mirror("apt", &origin.url(""));
    larder.get(DEB, "").is(200, "log in");
    larder.get(DEB, "").is(200, "bytes");
}

#[test]
fn clients_that_want_a_package_at_once_share_one_download() {
    let origin = Origin::scripted();
    let larder = mirror("apt", &origin.url(""));
    let mut clients = [(); 3].map(|()| larder.start("GET", DEB, "Cache-Control: max-age=0"));
    larder.settle();
    origin.call().answer(reply(200, "", "bytes"));
    clients.iter_mut().for_each(|client| _ = client.finish().is(200, "bytes"));
    assert_eq!(origin.fetches(), 1);
}
