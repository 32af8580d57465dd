//! Container registries: their tokens, and larder's own.

use larder_scenarios::*;
use serde_json::Value;

use crate::rig::*;

pub(crate) struct Registry {
    pub(crate) front: Origin,
    pub(crate) tokens: Origin,
    pub(crate) store: Origin,
}

/// Anyone may pull `open`. Ann and Bob may pull `closed` too.
pub(crate) fn registry() -> Registry {
    let store = Origin::with(|asked, _| found(asked, "", "layer"));
    let tokens = Origin::with(|asked, _| match asked.header("Authorization") {
        None => reply(200, "", r#"{"token":"guest","expires_in":300}"#),
        Some(_) if is_from_ann_or_bob(asked) => reply(200, "", r#"{"access_token":"member"}"#),
        Some(_) => reply(401, "", ""),
    });
    let challenge =
        format!("WWW-Authenticate: Bearer realm=\"{}\",service=\"r\"", tokens.url("/t"));
    let place = store.url("/data?Signature=");
    let front = Origin::with(move |asked, earlier| {
        let (path, token) = (asked.target(), asked.header("Authorization").unwrap_or_default());
        if token != "Bearer member" && (token != "Bearer guest" || path.contains("/closed/")) {
            reply(401, &challenge, "")
        } else if path.contains("/blobs/") {
            redirect(&format!("{place}{earlier}"))
        } else {
            let next = "Link: </v2/open/tags/list?last=1>; rel=\"next\"";
            found(asked, next, &asked.header("Accept").unwrap_or("manifest".into()))
        }
    });
    Registry { front, tokens, store }
}

pub(crate) fn blob(image: &str) -> String {
    format!("/v2/{image}/blobs/sha256:{}", sha256("layer"))
}

/// Answers larder's challenge, and gives the header to go on with.
fn log_in(larder: &Larder, password: &str) -> String {
    let challenge = "Bearer realm=\"http://site.test/v2/_token\",service=\"larder\"";
    larder.get("/v2/", "").is(401, "{}").has("WWW-Authenticate", challenge);
    let reply: Value = larder.get("/v2/_token?service=larder", password).text().parse().unwrap();
    format!("Authorization: Bearer {}", reply["token"].as_str().unwrap())
}

#[test]
fn larder_answers_the_challenge_and_uses_a_token_until_it_expires() {
    let registry = registry();
    let larder = mirror("oci", &registry.front.url(""));
    larder.get("/v2/open/manifests/1", "").is(200, "manifest");
    assert_eq!(registry.tokens.last().target(), "/t?service=r&scope=repository%3Aopen%3Apull");
    larder.get(&blob("open"), "").is(200, "layer");
    registry.store.last().lacks("Authorization");
    assert_eq!((registry.tokens.fetches(), registry.front.fetches()), (1, 3));
    larder.skip(300);
    larder.get("/v2/open/manifests/1", "").is(200, "manifest");
    assert_eq!(registry.tokens.fetches(), 2);
}

#[test]
fn what_an_anonymous_token_can_fetch_is_public_whoever_asked_first() {
    let registry = registry();
    let larder = mirror("oci", &registry.front.url(""));
    larder.get(&blob("open"), &log_in(&larder, ANN)).is(200, "layer");
    registry.tokens.last().lacks("Authorization");
    larder.get(&format!("{}?ns=registry.example", blob("open")), "").is(200, "layer").hit();
}

#[test]
fn a_private_image_goes_to_those_whom_the_registry_accepts() {
    let registry = registry();
    let larder = mirror("oci", &registry.front.url(""));
    let [ann, bob, eve, guest] = [ANN, BOB, EVE, ""].map(|password| log_in(&larder, password));
    for (path, body) in [(&*blob("closed"), "layer"), ("/v2/closed/manifests/1", "manifest")] {
        larder.get(path, &ann).is(200, body);
        for stranger in [&eve, &guest, "", "Authorization: Bearer made-up"] {
            let refusal = larder.get(path, stranger);
            assert!(refusal.is(401, "").header("WWW-Authenticate").unwrap().contains("site.test"));
        }
        [&bob, BOB].iter().for_each(|client| _ = larder.get(path, client).is(200, body));
    }
    assert_eq!(registry.store.fetches(), 1);
}

#[test]
fn a_login_is_judged_by_the_registry() {
    let registry = registry();
    let larder = mirror("oci", &registry.front.url(""));
    let statuses = [ANN, EVE, ""].map(|it| larder.get("/v2/", &log_in(&larder, it)).status());
    assert_eq!(statuses, [200, 401, 200]);
}

#[test]
fn a_registry_that_wants_the_password_itself_gets_it() {
    let origin = Origin::with(|asked, _| match is_from_ann_or_bob(asked) {
        true => found(asked, "", "layer"),
        false => reply(401, "WWW-Authenticate: Basic realm=\"r\"", ""),
    });
    let larder = mirror("oci", &origin.url(""));
    larder.get(&blob("a"), &log_in(&larder, ANN)).is(200, "layer");
    larder.get(&blob("a"), &log_in(&larder, EVE)).is(401, "");
}

#[test]
fn a_tag_that_was_resolved_by_head_outlasts_the_registry_and_its_token_service() {
    let mut registry = registry();
    let larder = mirror("oci", &registry.front.url(""));
    let tag = "/v2/open/manifests/1";
    for form in ["Accept: a/b", "Accept: c/de"] {
        let length = (form.len() - "Accept: ".len()).to_string();
        larder.start("HEAD", tag, form).bare_head().has("Content-Length", &length);
    }
    larder.skip(3600);
    registry.tokens.stop();
    larder.get(tag, "Accept: a/b").is(200, "a/b");
    registry.front.stop();
    let ann = log_in(&larder, ANN);
    larder.get("/v2/", &ann).is(200, "{}");
    larder.get(tag, &format!("{ann}\nAccept: c/de")).is(200, "c/de");
}

#[test]
fn a_named_registry_has_two_paths_and_lists_go_on_under_the_one_asked() {
    let registry = registry();
    let larder = mirror("shop:oci", &registry.front.url(""));
    for prefix in ["/v2", "/v2/shop", "/shop/v2"] {
        let next = format!("<http://site.test{prefix}/open/tags/list?last=1>; rel=\"next\"");
        larder.get(&format!("{prefix}/open/tags/list"), "").has("Link", &next);
        larder.get(&blob("open").replace("/v2", prefix), "").is(200, "layer");
    }
    assert_eq!(registry.store.fetches(), 1);
}

#[test]
fn a_token_service_that_fails_is_named() {
    for (answer, cause) in
        [(reply(503, "", ""), "gave 503"), (reply(200, "", "{}"), "gave no token")]
    {
        let tokens = Origin::always(answer);
        let challenge = format!("WWW-Authenticate: Bearer realm=\"{}\"", tokens.url("/t"));
        let origin = Origin::always(reply(401, &challenge, ""));
        mirror("oci", &origin.url("")).get(&blob("a"), "").fails(502, cause);
    }
}

#[test]
fn a_client_whom_the_registry_favours_is_not_held_to_the_anonymous_limit() {
    let origin = Origin::with(|asked, _| match is_from_ann_or_bob(asked) {
        true => found(asked, "", "layer"),
        false => reply(429, "Retry-After: 60", ""),
    });
    let larder = mirror("oci", &origin.url(""));
    larder.get(&blob("a"), "").is(429, "").has("Retry-After", "60");
    larder.get(&blob("a"), ANN).is(200, "layer");
}

#[test]
fn containerd_is_challenged_when_its_password_might_help() {
    for status in [403, 404, 429] {
        let origin = Origin::with(move |asked, _| match is_from_ann_or_bob(asked) {
            true => found(asked, "", "layer"),
            false => reply(status, "", ""),
        });
        let (larder, path) = (mirror("oci", &origin.url("")), blob("a") + "?ns=r.example");
        assert!(larder.get(&path, "").is(401, "{}").header("WWW-Authenticate").is_some());
        larder.get(&path, &log_in(&larder, "")).is(status, "");
        larder.get(&path, &log_in(&larder, ANN)).is(200, "layer");
    }
}

#[test]
fn a_stored_tag_costs_a_get_only_when_it_has_changed() {
    let origin = Origin::with(|asked, earlier| match earlier {
        1 => head(304, "ETag: \"1\""),
        0 | 2 => found(asked, "ETag: \"1\"", "old"),
        _ => found(asked, "ETag: \"2\"", "new"),
    });
    let larder = mirror("oci", &origin.url(""));
    for (body, method, fetches) in
        [("old", "GET", 1), ("old", "HEAD", 2), ("old", "HEAD", 3), ("new", "GET", 5)]
    {
        larder.get("/v2/a/manifests/1", "").is(200, body);
        assert!(origin.last().line.starts_with(method) && origin.fetches() == fetches, "{fetches}");
    }
}

#[test]
fn a_layer_that_is_asked_for_from_its_first_byte_on_is_kept() {
    let origin = Origin::with(|asked, _| match asked.header("Range") {
        Some(_) => reply(206, "Content-Range: bytes 0-4/5", "layer"),
        None => reply(200, "", "layer"),
    });
    let larder = mirror("oci", &origin.url(""));
    larder.get(&blob("a"), "Range: bytes=0-").is(206, "layer");
    larder.get(&blob("a"), "Range: bytes=0-").is(206, "layer").hit();
}
