//! What npm asks besides documents and tarballs.

use larder_scenarios::*;

use crate::rig::*;

#[test]
fn audits_logins_and_publishing_pass_through() {
    let origin = Origin::with(|asked, _| reply(200, FRESH, &asked.body));
    let larder = mirror("npm", &origin.url("/team"));
    for (method, path) in
        [("POST", "/-/npm/v1/security/advisories/bulk"), ("PUT", "/-/user/ann"), ("PUT", "/@s%2fa")]
    {
        larder
            .send(method, &format!("/npm{path}"), &format!("{ANN}\nnpm-otp: 1"), "{}")
            .is(200, "{}");
        let asked = origin.last();
        assert_eq!(asked.line, format!("{method} /team{path} HTTP/1.1"));
        asked.has("Authorization", "Basic ann").has("npm-otp", "1");
    }
    (0..2).for_each(|_| _ = larder.get("/npm/-/whoami", "").is(200, ""));
    assert_eq!(origin.fetches(), 5);
}

#[test]
fn a_document_that_is_read_to_be_changed_keeps_the_registrys_links() {
    let document = r#"{"dist":{"tarball":"http://files.example/a/-/a-1.0.0.tgz"}}"#;
    let origin = Origin::always(reply(200, "", document));
    let larder = mirror("npm", &origin.url(""));
    assert!(link_in(&larder.get("/npm/a", "")).starts_with("/npm/_link/"));
    larder.get("/npm/a?write=true", ANN).is(200, document);
}

#[test]
fn the_headers_of_an_npm_that_is_not_logged_in_are_no_credentials() {
    let origin = Origin::always(reply(200, "", "bytes"));
    let (larder, path) = (mirror("npm", &origin.url("")), "/npm/a/-/a-1.0.0.tgz");
    larder.get(path, "npm-auth-type: web\nnpm-session: 1").is(200, "bytes");
    larder.get(path, "").is(200, "bytes").hit();
}

#[test]
fn npm_is_understood_where_it_drops_the_mirrors_path() {
    let origin = Origin::with(|asked, _| reply(200, "", asked.target()));
    let larder = mirror("npm", &origin.url("/team"));
    for (asked, meant) in [
        ("/npm/-/npm-10.0.0.tgz", "/npm/-/npm-10.0.0.tgz"),
        ("/npm/npm/-/npm-10.0.0.tgz", "/npm/-/npm-10.0.0.tgz"),
        ("/npm-run-all/-/npm-run-all-1.0.0.tgz", "/npm-run-all/-/npm-run-all-1.0.0.tgz"),
        ("/-/npm/v1/attestations/a@1.0.0", "/-/npm/v1/attestations/a@1.0.0"),
    ] {
        larder.get(asked, "").is(200, format!("/team{meant}"));
    }
    larder.get("/a", "").fails(404, "no mirror at this path");
    let two = Larder::with(|setup| {
        ["npm", "own:npm"].iter().for_each(|it| add(setup, it, &origin.url("")))
    });
    two.get("/a/-/a-1.0.0.tgz", ANN).fails(404, "no mirror at this path");
}

#[test]
fn a_site_keeps_its_own_paths_that_look_like_npms() {
    let (site, registry) =
        (Origin::always(reply(200, "", "site")), Origin::always(reply(200, "", "")));
    let larder = Larder::with(|setup| {
        setup.settings.routes.push(larder_proxy::Route::new(vec![site.url("").parse().unwrap()]));
        add(setup, "npm", &registry.url(""));
    });
    larder.get("/a/-/a-1.0.0.tgz", "").is(200, "site");
}
