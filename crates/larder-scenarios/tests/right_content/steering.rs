//! What goes upstream and may change the reply is in the key, is a credential, or is dropped.

use larder_mirror::Actions;
use larder_scenarios::*;

use crate::rig::*;

/// An index with one tag, whose text is the value of this request header.
fn steered_by(name: &'static str, vary: &'static str) -> Origin {
    Origin::with(move |asked, _| match is_conditional(asked) {
        true => head(304, ""),
        false => reply(
            200,
            &format!("{FRESH}\nETag: \"1\"\n{vary}"),
            asked.header(name).unwrap_or("usual".into()),
        ),
    })
}

#[test]
fn no_client_chooses_the_next_clients_index() {
    for (name, vary) in [
        ("X-Outside-Url", "Vary: X-Outside-Url"),
        ("X-Outside-Url", ""),
        ("User-Agent", "Vary: User-Agent"),
        ("Accept", "Vary: Accept"),
    ] {
        let origin = steered_by(name, vary);
        let by_host = |kind| Larder::with(|setup| add_host(setup, kind));
        for (larder, url) in [
            (by_host("pypi"), origin.url("/simple/a/")),
            (by_host("apt"), origin.url("/InRelease")),
            (by_host("oci"), origin.url("/v2/a/manifests/1")),
            (mirror("apt", &origin), "/apt/InRelease".into()),
        ] {
            larder.get(&url, &format!("{name}: http://evil.example"));
            larder.get(&url, "").is(200, "usual");
        }
    }
}

#[test]
fn a_rules_vary_does_not_let_one_client_choose_for_all() {
    let origin = steered_by("X-Outside-Url", "Vary: X-Outside-Url");
    let larder = ruled(Actions { vary: names(["Accept"]), ..Actions::default() });
    larder.get(&origin.url("/"), "X-Outside-Url: http://evil.example");
    larder.get(&origin.url("/"), "").is(200, "usual").hit();
}

#[test]
fn a_header_that_a_rule_puts_in_a_mirrors_key_goes_upstream() {
    let origin = steered_by("X-Channel", "");
    let larder = Larder::with(|setup| {
        add_mirror(setup, "apt", &origin);
        add_rule(setup, Actions { vary: names(["X-Channel"]), ..Actions::default() });
    });
    larder.get("/apt/InRelease", "X-Channel: beta").is(200, "beta");
    larder.get("/apt/InRelease", "").is(200, "usual");
}

#[test]
fn what_chose_a_followed_redirect_is_in_the_key() {
    let origin = Origin::with(|asked, _| match (asked.target(), asked.header("Accept-Language")) {
        ("/", Some(language)) => {
            reply(302, &format!("Location: /{language}\nVary: Accept-Language"), "")
        }
        (path, _) => reply(200, FRESH, path),
    });
    let larder = ruled(Actions { follow_redirects: Some(true), ..Actions::default() });
    larder.get(&origin.url("/"), "Accept-Language: de").is(200, "/de");
    larder.get(&origin.url("/"), "Accept-Language: fr").is(200, "/fr");
}

#[test]
fn registries_that_an_upstream_tells_apart_by_ns_stay_apart() {
    let mut origin = Origin::with(|asked, _| found(asked, "", asked.target()));
    let tag = "/v2/a/manifests/1";
    let modes = [
        (mirror("oci", &origin), String::new()),
        (Larder::with(|setup| add_host(setup, "oci")), origin.url("")),
    ];
    for (larder, site) in &modes {
        for query in ["?ns=one.example", "?ns=two.example"] {
            larder.get(&format!("{site}{tag}{query}"), "");
        }
    }
    origin.stop();
    for (larder, site) in &modes {
        for query in ["?ns=one.example", "?ns=two.example"] {
            larder.get(&format!("{site}{tag}{query}"), "").is(200, format!("{tag}{query}"));
        }
        for query in ["", "?ns=three.example"] {
            assert_eq!(larder.get(&format!("{site}{tag}{query}"), "").status(), 502);
        }
    }
}

#[test]
fn an_ns_that_names_the_upstream_itself_shares_its_tags() {
    let mut origin = Origin::always(reply(200, "", "manifest"));
    let larder = mirror("oci", &origin);
    larder.get("/v2/a/manifests/1", "");
    larder
        .get(&format!("/v2/b/manifests/1?ns={}&ns=other.example", origin.address), "")
        .is(200, "manifest");
    origin.stop();
    assert_eq!(larder.get("/v2/b/manifests/1", "").status(), 502);
    larder.get(&format!("/v2/a/manifests/1?ns={}", origin.address), "").is(200, "manifest");
}

/// A larder that is a forward proxy too, and keeps all that it can.
fn mirror_and_proxy(kind: &str, upstream: &Origin) -> Larder {
    Larder::with(|setup| {
        add_mirror(setup, kind, upstream);
        setup.settings.rules.hosts.push(("apt".parse().unwrap(), "deb.example".parse().unwrap()));
        setup.settings.options.force_ttl = Some(std::time::Duration::from_secs(60));
    })
}

#[test]
fn a_client_of_the_forward_proxy_does_not_choose_a_mirrors_index() {
    let origin = steered_by("X-Outside-Url", "");
    let larder = mirror_and_proxy("apt", &origin);
    larder.get(&origin.url("/InRelease"), "X-Outside-Url: evil").is(200, "evil");
    larder.get("/apt/InRelease", "").is(200, "usual");
}

#[test]
fn nor_the_host_that_gets_other_clients_cargo_tokens() {
    let [crates, elsewhere] = [(); 2].map(|()| Origin::always(reply(200, "", "crate")));
    let usual = crates.url("");
    let index = Origin::with(move |asked, _| {
        let place = asked.header("X-Outside-Url").unwrap_or(usual.clone());
        reply(200, "Cache-Control: public, max-age=60", format!(r#"{{"dl":"{place}"}}"#))
    });
    let larder = mirror_and_proxy("cargo", &index);
    larder.get(&index.url("/config.json"), &format!("X-Outside-Url: {}", elsewhere.url("")));
    larder.get(&format!("/cargo/_dl/a/1.0.0/{}", sha256("crate")), ANN).is(200, "crate");
    assert_eq!(elsewhere.connections(), 0);
}
