//! What a mirror's client says about a file, in a `_link` or a crate's checksum, affects no other client.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use larder_scenarios::*;

use crate::rig::*;

const PASSWORD: &str = "Proxy-Authorization: Basic YTpi";

fn link(mirror: &str, index: &str, files: &Origin) -> String {
    format!(
        "/{mirror}/_link/{}/http/{}/a-1.whl",
        BASE64.encode(index),
        BASE64.encode(files.address.to_string())
    )
}

#[test]
fn a_made_up_link_does_not_open_what_the_forward_proxy_has_stored() {
    // Under the first kind it is stored on the origin's terms, and under the second for good.
    for (kind, host) in [("apt", "deb.example"), ("pypi", "127.0.0.1")] {
        let (index, files) =
            (Origin::always(reply(200, "", "<html>")), Origin::always(reply(200, FRESH, "secret")));
        let larder = Larder::with(|setup| {
            add_mirror(setup, "pypi", &index);
            setup.settings.rules.hosts.push((kind.parse().unwrap(), host.parse().unwrap()));
            setup.settings.access.users = vec!["a:b".into()];
        });
        larder.get(&files.url("/a-1.whl"), PASSWORD).is(200, "secret");
        larder.get(&link("pypi", "/a/", &files), "").fails(403, "has no link");
    }
}

#[test]
fn nor_what_another_index_or_mirror_led_to() {
    let files = Origin::always(reply(200, "", "file"));
    let page = format!("<a href={}>", files.url("/a-1.whl"));
    let mut linking = Origin::with(move |asked, _| {
        reply(200, "", if asked.target() == "/a/" { &page } else { "<html>" })
    });
    let other = Origin::always(reply(200, "", "<html>"));
    let drive = Drive::new();
    let start = || {
        Larder::with(|setup| {
            setup.disk(1 << 20, drive.clone(), 16 << 20);
            add_mirror(setup, "pypi", &linking);
            add_mirror(setup, "other:pypi", &other);
        })
    };
    let first = start();
    first.get(&link("pypi", "/a/", &files), "").is(200, "file");
    first.disk().close();
    let larder = start();
    larder.get(&link("pypi", "/b/", &files), "").fails(403, "has no link");
    larder.get(&link("other", "/a/", &files), "").fails(403, "has no link");
    // The disk remembers which index it was.
    larder.proxy.purge(&larder_proxy::Purge::Url(linking.url("/a/").parse().unwrap()));
    linking.stop();
    larder.get(&link("pypi", "/%41", &files), "").is(200, "file").hit();
    larder.get(&link("pypi", "/a/", &files), "").is(200, "file").hit();
}

fn cargo_mirror(crates: &Origin) -> (Larder, Origin) {
    let index = Origin::always(reply(200, "", format!(r#"{{"dl":"{}"}}"#, crates.url(""))));
    (mirror("cargo", &index), index)
}

fn crate_with_checksum_of(bytes: &str) -> String {
    format!("/cargo/_dl/a/1.0.0/{}", sha256(bytes))
}

#[test]
fn a_wrong_checksum_cuts_no_other_clients_download() {
    let crates = Origin::scripted();
    let (larder, _index) = cargo_mirror(&crates);
    let (mut liar, mut call) =
        (larder.start("GET", &crate_with_checksum_of("other"), ""), crates.call());
    call.send(head(200, "Content-Length: 5")).send("cr");
    liar.head();
    let mut cargo = larder.start("GET", &crate_with_checksum_of("crate"), "");
    larder.settle();
    call.answer("ate");
    assert!(!liar.finish().is_whole);
    crates.call().answer(reply(200, "", "crate"));
    cargo.finish().is(200, "crate");
}

#[test]
fn the_checksum_of_a_wrong_reply_does_not_make_it_the_crate() {
    for wrong in ["<html>sign in", "sorry"] {
        let crates = Origin::in_turn([reply(200, "", wrong), reply(200, "", "crate")]);
        let (larder, _index) = cargo_mirror(&crates);
        larder.get(&crate_with_checksum_of(wrong), "").is(200, wrong);
        larder.get(&crate_with_checksum_of("crate"), "").is(200, "crate");
        larder.get(&crate_with_checksum_of("crate"), "").hit();
    }
}

#[test]
fn a_crate_with_the_right_checksum_is_kept_whatever_its_label() {
    let crates = Origin::always(reply(200, "Content-Type: application/json", b"\x1f\x8b"));
    let (larder, _index) = cargo_mirror(&crates);
    let path = format!("/cargo/_dl/a/1.0.0/{}", sha256(b"\x1f\x8b"));
    larder.get(&path, "");
    larder.get(&path, "").hit();
}
