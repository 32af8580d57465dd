//! Which upstream a mirror's client's password goes to, and what an operator can do about cookies.

use std::sync::{Arc, Mutex};

use larder_scenarios::*;
use serde_json::Value;

use crate::config::file;
use crate::running::{Serving, larder, refuses, text};

const PASSWORD: &str = "Authorization: Basic c2VjcmV0";

/// A registry that notes the credentials of every request.
struct Registry {
    origin: Origin,
    offered: Arc<Mutex<Vec<String>>>,
}

impl Registry {
    /// `answer` gets the path, and whether the request has a credential.
    fn new(answer: fn(&str, bool) -> u16) -> Self {
        let offered = Arc::<Mutex<Vec<String>>>::default();
        let theirs = Arc::clone(&offered);
        let origin = Origin::with(move |asked, _| {
            let found = ["Authorization", "Cookie", "X-Api-Key"].map(|name| asked.header(name));
            let status = answer(asked.target(), found.iter().any(Option::is_some));
            theirs.lock().unwrap().extend(found.into_iter().flatten());
            reply(status, "", "body")
        });
        Self { origin, offered }
    }

    fn private() -> Self {
        Self::new(|_, has_credential| if has_credential { 200 } else { 401 })
    }

    /// As some registries do, it answers a mistyped name with a challenge.
    fn public() -> Self {
        Self::new(|path, _| match path {
            _ if path.contains("missing") => 404,
            _ if path.contains("typo") => 401,
            _ => 200,
        })
    }

    fn offered(&self) -> Vec<String> {
        self.offered.lock().unwrap().clone()
    }
}

fn beside(kind: &str, public: &Registry, private: &Registry, flags: &str) -> Serving {
    let (public, private) = (public.origin.url(""), private.origin.url(""));
    Serving::with(&format!("--mirror {kind}={public} --mirror own:{kind}={private} {flags}"))
}

#[test]
fn a_password_that_one_upstream_has_had_does_not_go_to_the_next_unasked() {
    for kind in ["pypi", "npm", "apt", "cargo"] {
        let (public, private) = (Registry::public(), Registry::private());
        let proxy = beside(kind, &public, &private, "");
        proxy.get("/own/a/", &format!("{PASSWORD}\nCookie: id=1")).is(200, "body");
        for credential in [PASSWORD, "X-Api-Key: c2VjcmV0", "Cookie: new=1; id=1"] {
            proxy.get(&format!("/{kind}/a/"), credential).is(200, "body");
            proxy.get(&format!("/{kind}/missing/"), credential).is(404, "body");
        }
        proxy.send("POST", &format!("/{kind}/-/npm/v1/security/audits"), PASSWORD, "{}");
        assert_eq!(public.offered(), [""; 0]);
        proxy.get(&format!("/{kind}/a/"), "Authorization: Basic other");
        assert_eq!(public.offered(), ["Basic other"]);
    }
}

#[test]
fn one_password_opens_two_upstreams_that_each_ask_for_it() {
    let (mut second, first) = (Registry::private(), Registry::private());
    let proxy = beside("npm", &second, &first, "");
    proxy.get("/own/a", PASSWORD).is(200, "body");
    proxy.send("PUT", "/npm/a", PASSWORD, "{}").is(200, "body");
    assert_eq!(second.origin.last().body, b"{}");
    proxy.get("/npm/a", PASSWORD).is(200, "body");
    assert_eq!(second.origin.fetches(), 3);
    second.origin.stop();
    proxy.get("/npm/a", PASSWORD).is(200, "body");
}

#[test]
fn an_image_that_is_not_found_does_not_draw_the_password() {
    let (public, private) = (Registry::public(), Registry::private());
    let proxy = beside("oci", &public, &private, "");
    proxy.get("/v2/", PASSWORD).is(200, "body");
    proxy.get("/v2/own/a/manifests/1", PASSWORD).is(200, "body");
    proxy.get("/v2/missing/manifests/1", PASSWORD).is(404, "body");
    proxy.get("/v2/", PASSWORD).is(200, "body");
    assert_eq!(public.offered(), [""; 0]);
}

#[test]
fn a_login_that_names_the_public_mirror_goes_to_no_registry() {
    let (public, private) = (Registry::public(), Registry::private());
    let proxy = beside("oci", &public, &private, "--mirror-private own");
    for path in ["/oci/v2/", "/v2/?ns=oci"] {
        assert_eq!(proxy.get(path, PASSWORD).status(), 200);
    }
    assert_eq!([public.offered(), private.offered()], [[""; 0]; 2]);
}

#[test]
fn a_login_that_a_registry_asked_for_makes_the_password_that_registrys() {
    let (private, public) = (Registry::private(), Registry::public());
    let proxy = beside("oci", &private, &public, "");
    proxy.get("/v2/", PASSWORD).is(200, "body");
    proxy.get("/v2/own/missing/manifests/1", PASSWORD).is(404, "body");
    assert_eq!(public.offered(), [""; 0]);
}

#[test]
fn with_mirror_private_no_other_mirror_passes_a_credential_on() {
    for kind in ["pypi", "npm", "apt", "cargo"] {
        let (public, private) = (Registry::public(), Registry::private());
        let proxy = beside(kind, &public, &private, "--mirror-private own");
        for credential in [PASSWORD, "Cookie: a=1", "X-Api-Key: 1"] {
            proxy.get(&format!("/{kind}/a/"), credential).is(200, "body");
            proxy.get(&format!("/{kind}/typo/"), credential).is(401, "body");
            proxy.send("PUT", &format!("/{kind}/typo"), credential, "{}");
            proxy.get("/own/a/", credential).is(200, "body");
        }
        assert_eq!(public.offered(), [""; 0]);
    }
}

#[test]
fn with_mirror_private_a_login_to_larder_is_for_the_private_registry_alone() {
    let (public, private) = (Registry::public(), Registry::private());
    let proxy = beside("oci", &public, &private, "--mirror-private own");
    let issued: Value = proxy.get("/v2/_token", PASSWORD).text().parse().unwrap();
    for login in
        [PASSWORD.into(), format!("Authorization: Bearer {}", issued["token"].as_str().unwrap())]
    {
        proxy.get("/v2/", &login).is(200, "body");
        assert_eq!(private.origin.last().has("Authorization", "Basic c2VjcmV0").target(), "/v2/");
        assert_eq!(proxy.get("/v2/typo/manifests/1", &login).status(), 401);
        proxy.get("/v2/own/a/manifests/1", &login).is(200, "body");
    }
    assert_eq!(public.offered(), [""; 0]);
}

#[test]
fn several_upstreams_without_mirror_private_get_a_warning() {
    let warns = |flags: &str| {
        let mut proxy = Serving::with(flags);
        proxy.signal("TERM");
        proxy.says("finishing").contains("--mirror-private NAME")
    };
    let two = "--mirror pypi=http://127.0.0.1:1 --mirror npm=http://127.0.0.1:2";
    assert!(warns(two));
    assert!(!warns(&format!("{two} --mirror-private npm")));
    assert!(!warns("--mirror pypi=http://127.0.0.1:1/a --mirror npm=http://127.0.0.1:1/b"));
    refuses(&format!("serve {two} --mirror-private nmp"), 2, &["nmp names no mirror", "pypi, npm"]);
}

#[test]
fn mirror_private_is_a_key_that_a_reload_applies() {
    let (public, private) = (Registry::public(), Registry::private());
    let (folder, config) = file("");
    let mut proxy = beside("pypi", &public, &private, &config);
    std::fs::write(folder.path().join("larder.toml"), "mirror-private = [\"own\"]").unwrap();
    proxy.signal("HUP");
    proxy.says("reloaded");
    proxy
        .get("/pypi/typo/", PASSWORD)
        .is(401, "body")
        .cache("fwd=uri-miss; detail=credentials-removed");
    proxy.says("add --mirror-private pypi");
    assert_eq!(public.offered(), [""; 0]);
}

#[test]
fn explain_names_the_cookie_and_strip_cookies_is_the_remedy() {
    let origin = Origin::with(|asked, _| {
        reply(
            200,
            "Last-Modified: Sat, 01 Jan 2000 00:00:00 GMT",
            asked.header("Cookie").unwrap_or_default(),
        )
    });
    let (_folder, config) =
        file("[[rule]]\npath = \"/static/**\"\nstrip-cookies = [\"_ga*\", \"consent\"]");
    let proxy = Serving::with(&config);
    proxy.get(&origin.url("/page"), "Cookie: _ga=1").cache("fwd=uri-miss; detail=cookie");
    let explained = text(&mut larder(&format!(
        "explain --admin {} {}",
        proxy.admin().address,
        origin.url("/page")
    )));
    assert!(
        explained.contains("has a cookie") && explained.contains("strip-cookies"),
        "{explained}"
    );

    let url = origin.url("/static/a.png");
    proxy.get(&url, "Cookie: _ga=1; consent=yes").is(200, "");
    proxy.get(&url, "Cookie: _ga_X=2").is(200, "").hit();
    proxy.get(&url, "Cookie: _ga=1; login=ann;theme=dark").is(200, "login=ann; theme=dark");
    let (_folder, wrong) = file("[[rule]]\nstrip-cookies = [\"a=b\"]");
    refuses(&format!("serve {wrong}"), 2, &["write a list of names"]);
}
