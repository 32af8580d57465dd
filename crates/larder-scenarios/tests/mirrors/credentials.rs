//! What was fetched with credentials.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use larder_scenarios::*;

use crate::rig::*;

fn private() -> Origin {
    Origin::with(|asked, _| match is_from_ann_or_bob(asked) {
        true => found(asked, TAG, "secret"),
        false => reply(401, "WWW-Authenticate: Basic realm=\"r\"", ""),
    })
}

#[test]
fn a_private_package_crosses_once_and_goes_to_those_whom_the_upstream_accepts() {
    let origin = private();
    let larder = mirror("apt", &origin.url(""));
    larder.get(DEB, ANN).is(200, "secret");
    for stranger in ["", EVE] {
        larder.get(DEB, stranger).is(401, "").has("WWW-Authenticate", "Basic realm=\"r\"");
        larder
            .get(DEB, &format!("{stranger}\nCache-Control: only-if-cached"))
            .fails(504, "no reply");
    }
    larder.get(DEB, ANN).is(200, "secret").hit();
    larder.get(DEB, BOB).is(200, "secret");
    assert!(origin.last().has("Authorization", "Basic bob").line.starts_with("HEAD"));
    larder.get(DEB, BOB).is(200, "secret").hit();
}

#[test]
fn an_upstream_that_takes_no_head_is_asked_for_one_byte() {
    let origin = Origin::with(|asked, _| match asked.header("Range") {
        _ if asked.line.starts_with("HEAD") => reply(405, "", ""),
        Some(_) => reply(206, &format!("{TAG}\nContent-Range: bytes 0-0/6"), "s"),
        None => reply(200, TAG, "secret"),
    });
    let larder = mirror("apt", &origin.url(""));
    [ANN, BOB].iter().for_each(|client| _ = larder.get(DEB, client).is(200, "secret"));
    origin.last().has("Range", "bytes=0-0");
}

#[test]
fn acceptance_is_for_one_object_and_ten_minutes() {
    let is_revoked = Arc::new(AtomicBool::new(false));
    let theirs = Arc::clone(&is_revoked);
    let origin = Origin::with(move |asked, _| {
        let is_barred = asked.header("Authorization").unwrap() == "Basic bob"
            && (asked.target().contains("b_1") || theirs.load(SeqCst));
        if is_barred { reply(403, "", "") } else { found(asked, "", "secret") }
    });
    let larder = mirror("apt", &origin.url(""));
    larder.get("/apt/b_1_all.deb", ANN).is(200, "secret");
    larder.get(DEB, BOB).is(200, "secret");
    larder.get("/apt/b_1_all.deb", BOB).is(403, "");
    is_revoked.store(true, SeqCst);
    larder.skip(590);
    larder.get(DEB, BOB).is(200, "secret").hit();
    larder.skip(10);
    larder.get(DEB, BOB).is(403, "");
}

#[test]
fn with_the_upstream_down_only_those_lately_accepted_are_served() {
    for path in [DEB, "/apt/InRelease"] {
        let mut origin = private();
        let larder = mirror("apt", &origin.url(""));
        larder.get(path, ANN).is(200, "secret");
        origin.stop();
        larder.get(path, ANN).is(200, "secret");
        ["", BOB].iter().for_each(|client| assert_eq!(larder.get(path, client).status(), 502));
        larder.skip(600);
        assert_eq!(larder.get(path, ANN).status(), 502);
    }
}

#[test]
fn a_restart_forgets_whom_the_upstream_accepted() {
    let mut origin = private();
    let first = mirror("apt", &origin.url(""));
    first.get(DEB, ANN).is(200, "secret");
    let [checked, unchecked] = [(); 2].map(|()| {
        Larder::with(|setup| {
            add(setup, "apt", &origin.url(""));
            setup.store = Arc::clone(&first.store);
        })
    });
    checked.get(DEB, ANN).is(200, "secret");
    assert!(origin.last().line.starts_with("HEAD"));
    origin.stop();
    assert_eq!(unchecked.get(DEB, ANN).status(), 502);
}

#[test]
fn cookies_keys_and_signatures_are_credentials_too() {
    for (query, header) in [
        ("", "Cookie: a=1"),
        ("", "X-Api-Key: 1"),
        ("", "Job-Token: 1"),
        ("?X-Amz-Signature=1", ""),
    ] {
        let origin = Origin::in_turn([reply(200, "", "secret"), reply(403, "", "")]);
        let (larder, path) = (mirror("apt", &origin.url("")), format!("{DEB}{query}"));
        larder.get(&path, header).is(200, "secret");
        header.split_once(": ").iter().for_each(|(name, value)| _ = origin.last().has(name, value));
        larder.get(DEB, "").is(403, "");
        larder.get(&path, header).is(200, "secret").hit();
    }
}

#[test]
fn what_was_fetched_without_any_is_for_everyone() {
    let origin = Origin::always(reply(200, "", "bytes"));
    let larder = mirror("apt", &origin.url(""));
    larder.get(DEB, "").is(200, "bytes");
    larder.get(DEB, EVE).is(200, "bytes").hit();
}

#[test]
fn a_stranger_who_waits_on_anothers_download_does_not_get_it() {
    let origin = Origin::scripted();
    let larder = mirror("apt", &origin.url(""));
    let (mut ann, call) = (larder.start("GET", DEB, ANN), origin.call());
    let mut strangers = ["", EVE].map(|headers| larder.start("GET", DEB, headers));
    larder.settle();
    call.answer(reply(200, TAG, "secret"));
    ann.finish().is(200, "secret");
    // Eve's is a HEAD and then a GET.
    (0..3).for_each(|_| origin.call().answer(reply(401, "", "")));
    strangers.iter_mut().for_each(|stranger| _ = stranger.finish().is(401, ""));
}

#[test]
fn a_private_index_does_not_vouch_for_its_links_to_a_stranger() {
    let files = Origin::always(reply(200, "", "bytes"));
    let page = format!("<a href={}>", files.url("/a-1.whl"));
    let index = Origin::with(move |asked, _| match is_from_ann_or_bob(asked) {
        true => reply(200, "", &page),
        false => reply(401, "", ""),
    });
    let link = link_in(&mirror("pypi", &index.url("")).get("/pypi/a/", ANN));
    let larder = mirror("pypi", &index.url(""));
    larder.get(&link, "").is(401, "");
    larder.get(&link, ANN).is(200, "bytes");
}
