//! An older reply never takes the place of a newer one.

use larder_scenarios::*;

use crate::rig::*;

const CHECKED: &str = "Cache-Control: no-cache";

fn version(number: u8, length: usize) -> Vec<u8> {
    vec![b'0' + number; length]
}

/// The client's and the origin's ends of a fetch of version 1, of which half has come.
fn begin_slow_fetch(larder: &Larder, origin: &Origin, length: usize) -> (Peer, Call) {
    let (mut client, mut call) = (larder.start("GET", "/", ""), origin.call());
    call.send(head(200, &format!("{FRESH}\nContent-Length: {length}")))
        .send(version(1, length / 2));
    client.head();
    (client, call)
}

/// Sends a request that goes to the origin, and gives the reply to it.
fn fetch(larder: &Larder, origin: &Origin, headers: &str, answer: Vec<u8>) -> Message {
    let (mut client, call) = (larder.start("GET", "/", headers), origin.call());
    std::thread::scope(|scope| {
        scope.spawn(|| call.answer(answer));
        client.finish()
    })
}

fn finish_slow_fetch((mut client, call): (Peer, Call), length: usize) {
    std::thread::scope(|scope| {
        scope.spawn(|| call.answer(version(1, length / 2)));
        client.finish().is(200, version(1, length));
    });
}

#[test]
fn a_slow_body_does_not_replace_the_newer_one_in_any_tier() {
    const LARGE: usize = 2 << 20;
    for tiers in Tiers::ALL {
        for (old, new) in [(LARGE, LARGE), (100, LARGE), (LARGE, 100), (100, 100)] {
            let origin = Origin::scripted();
            let larder = Larder::reverse_with(&origin, |setup| tiers.set_up(setup));
            let slow = begin_slow_fetch(&larder, &origin, old);
            fetch(&larder, &origin, CHECKED, reply(200, FRESH, version(2, new)))
                .is(200, version(2, new));
            finish_slow_fetch(slow, old);
            larder.get("/", "").is(200, version(2, new)).hit();
        }
    }
}

#[test]
fn a_late_head_does_not_either() {
    for tiers in Tiers::ALL {
        let origin = Origin::scripted();
        let larder = Larder::reverse_with(&origin, |setup| tiers.set_up(setup));
        let (mut client, late) = (larder.start("GET", "/", ""), origin.call());
        fetch(&larder, &origin, CHECKED, reply(200, FRESH, "new"));
        late.answer(reply(200, FRESH, "old"));
        client.finish().is(200, "old");
        larder.get("/", "").is(200, "new").hit();
    }
}

#[test]
fn a_late_304_does_not_bring_the_old_version_back() {
    for tiers in Tiers::ALL {
        let origin = Origin::scripted();
        let larder = Larder::reverse_with(&origin, |setup| tiers.set_up(setup));
        fetch(&larder, &origin, "", reply(200, &format!("{FRESH}\nETag: \"1\""), "old"));
        let (mut client, late) = (larder.start("GET", "/", CHECKED), origin.call());
        fetch(&larder, &origin, CHECKED, reply(200, &format!("{FRESH}\nETag: \"2\""), "new"));
        late.answer(head(304, FRESH));
        client.finish().is(200, "old");
        larder.get("/", "").is(200, "new").hit();
    }
}

#[test]
fn a_newer_reply_that_is_not_stored_outdates_the_slow_one_all_the_same() {
    let origin = Origin::scripted();
    let larder = Larder::reverse(&origin);
    let slow = begin_slow_fetch(&larder, &origin, 100);
    fetch(&larder, &origin, CHECKED, reply(404, "Cache-Control: no-store", "gone"));
    let mut joiner = larder.start("GET", "/", "");
    larder.settle();
    finish_slow_fetch(slow, 100);
    larder.get("/", "Cache-Control: only-if-cached").fails(504, "no reply");
    origin.call().answer(reply(404, "", "gone"));
    joiner.finish().is(404, "gone");
}

#[test]
fn a_new_version_that_outgrows_the_cache_takes_the_old_one_out() {
    let origin = Origin::scripted();
    let larder = Larder::reverse_with(&origin, |setup| setup.memory(100_000));
    fetch(&larder, &origin, "", reply(200, FRESH, "old"));
    let endless =
        [head(200, &format!("{FRESH}\n{CHUNKED}")), chunk(version(2, 200_000)), chunk("")];
    fetch(&larder, &origin, CHECKED, endless.concat()).is(200, version(2, 200_000));
    larder.get("/", "Cache-Control: only-if-cached").fails(504, "no reply");
}

#[test]
fn another_variant_or_another_users_page_outdates_nothing() {
    let origin = Origin::scripted();
    let larder = Larder::reverse(&origin);
    let varying = format!("{FRESH}\nVary: Accept");
    let (mut client, late) = (larder.start("GET", "/", "Accept: a"), origin.call());
    fetch(&larder, &origin, &format!("{CHECKED}\nAccept: b"), reply(200, &varying, "b"));
    fetch(&larder, &origin, &format!("{CHECKED}\nAccept: a\n{ANN}"), reply(200, &varying, "ann"));
    late.answer(reply(200, &varying, "a"));
    client.finish();
    larder.get("/", "Accept: a").is(200, "a").hit();
}
