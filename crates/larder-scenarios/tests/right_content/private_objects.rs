//! Permission is for one stored object, and never for a URL, a time or a length.

use larder_scenarios::*;

use crate::rig::*;

#[test]
fn users_who_fetch_one_index_at_once_each_get_their_own() {
    for validators in [LONG_AGO, "ETag: \"same\"", ""] {
        let origin = personal_pages(validators);
        let larder = Larder::with(|setup| {
            add_mirror(setup, "apt", &origin);
            setup.threads = 2;
        });
        std::thread::scope(|scope| {
            for user in ["ann", "bob", "cat", "dan"] {
                let (mut client, token) =
                    (larder.connect(), format!("Authorization: Bearer {user}"));
                scope.spawn(move || {
                    for _ in 0..100 {
                        client
                            .send(Client::head_of("GET", "/apt/InRelease", &token))
                            .finish()
                            .is(200, value(&token));
                    }
                });
            }
        });
    }
}

#[test]
fn two_users_each_keep_their_own_copy_in_every_tier() {
    for tiers in Tiers::ALL {
        for path in ["/apt/pool/a_1_all.deb", "/apt/InRelease"] {
            let mut origin = personal_pages(LONG_AGO);
            let larder = Larder::with(|setup| {
                add_mirror(setup, "apt", &origin);
                tiers.set_up(setup);
            });
            for user in [ANN, BOB, ANN, BOB] {
                larder.get(path, user).is(200, value(user));
            }
            origin.stop();
            for user in [ANN, BOB] {
                larder.get(path, user).is(200, value(user));
            }
            assert_eq!(larder.get(path, "Authorization: Basic eve").status(), 502);
        }
    }
}

#[test]
fn a_sign_in_page_for_a_wrong_password_opens_nothing() {
    // The second is not known for a page, and is as long as the wheel.
    for (label, page) in [("Content-Type: text/html", "<html>sign in"), ("", "sorry")] {
        let origin = Origin::with(move |asked, _| match user_of(asked) == value(ANN) {
            true => found(asked, "", "wheel"),
            false => found(asked, label, page),
        });
        for order in [[BOB, ANN], [ANN, BOB]] {
            let larder = mirror("pypi", &origin);
            for user in order.repeat(2) {
                larder.get(WHEEL, user).is(200, if user == ANN { "wheel" } else { page });
            }
        }
    }
}

#[test]
fn a_shared_tag_does_not_open_anothers_page() {
    for headers in ["ETag: \"same\"", "ETag: W/\"same\"\nCache-Control: max-age=60"] {
        let origin = personal_pages(headers);
        for actions in [lasting(0), lasting(60), Default::default()] {
            let larder = ruled(rechecking(actions));
            for user in [ANN, BOB, ANN, BOB] {
                larder.get(&origin.url("/"), user).is(200, value(user));
                larder.skip(40);
            }
        }
    }
}

#[test]
fn nor_does_a_weak_tag_or_a_redirect_to_one_path_open_anothers_file() {
    let weakly_tagged = personal_pages("ETag: W/\"same\"");
    let store =
        Origin::with(|asked, _| found(asked, "", asked.target().replace("/get?file=", "Basic ")));
    let place = store.url("/get?file=");
    let redirecting = Origin::with(move |asked, _| {
        reply(302, &format!("Location: {}", user_of(asked).replace("Basic ", &place)), "")
    });
    for origin in [weakly_tagged, redirecting] {
        let larder = mirror("pypi", &origin);
        for user in [ANN, BOB, ANN] {
            larder.get(WHEEL, user).is(200, value(user));
        }
    }
}

#[test]
fn permission_for_a_file_ends_with_it() {
    let origin = Origin::with(|asked, earlier| match user_of(asked) == value(ANN) {
        _ if earlier < 2 => found(asked, "ETag: \"1\"", "first"),
        true => found(asked, "ETag: \"2\"", "other"),
        false => reply(403, "", ""),
    });
    let larder = mirror("pypi", &origin);
    [ANN, BOB].iter().for_each(|user| _ = larder.get(WHEEL, user).is(200, "first"));
    larder.proxy.purge(&larder_proxy::Purge::Everything);
    larder.get(WHEEL, ANN).is(200, "other");
    larder.get(WHEEL, BOB).is(403, "");
}

#[test]
fn a_large_download_with_a_lifetime_crosses_once() {
    let origin = Origin::with(|asked, _| found(asked, "ETag: \"1\"", noise(1 << 20)));
    let larder = ruled(rechecking(lasting(60)));
    [ANN, BOB]
        .iter()
        .for_each(|user| _ = larder.get(&origin.url("/"), user).is(200, noise(1 << 20)));
    assert!(origin.last().line.starts_with("HEAD"));
}

#[test]
fn an_owner_revalidates_their_index_after_acceptance_has_run_out() {
    let origin = personal_pages(LONG_AGO);
    let larder = mirror("apt", &origin);
    larder.get("/apt/InRelease", ANN);
    larder.skip(3600);
    larder
        .get("/apt/InRelease", ANN)
        .is(200, value(ANN))
        .cache("fwd=stale; fwd-status=304; stored");
}

const LENGTH: usize = 300_000;
/// nginx's, Apache's, aiohttp's and Flask's, for a file of that length and the date `LONG_AGO`.
const DATED_TAGS: [&str; 4] =
    ["386d4380-493e0", "493e0-35d013b37e000", "d234ccf52430000-493e0", "946684800.5-300000-12345"];

/// Serves each user's file as a web server does, with one date and one tag for all.
fn dated_files(tag: &'static str, file_of: fn(&str) -> Vec<u8>) -> Origin {
    Origin::with(move |asked, _| {
        let (file, headers) = (file_of(&user_of(asked)), format!("{LONG_AGO}\nETag: \"{tag}\""));
        let start = asked.header("Range").filter(|_| asked.line.starts_with("GET")).map(|range| {
            range["bytes=".len()..].split('-').next().unwrap().parse::<usize>().unwrap()
        });
        match start {
            Some(start) => reply(
                206,
                &format!("{headers}\nContent-Range: bytes {start}-{}/{LENGTH}", LENGTH - 1),
                &file[start..],
            ),
            None => found(asked, &headers, file),
        }
    })
}

#[test]
fn a_tag_of_a_time_and_a_length_opens_only_a_file_that_ends_the_same() {
    let file_of = |user: &str| [noise(LENGTH - 1), vec![u8::from(user == "Basic eve")]].concat();
    for (tiers, tag) in Tiers::ALL.into_iter().flat_map(|it| DATED_TAGS.map(|tag| (it, tag))) {
        let origin = dated_files(tag, file_of);
        let larder = Larder::with(|setup| {
            add_mirror(setup, "pypi", &origin);
            tiers.set_up(setup);
        });
        for user in [ANN, BOB] {
            larder.get(WHEEL, user).is(200, file_of(value(user)));
        }
        origin.last().has("Range", "bytes=291808-299999");
        larder.get(WHEEL, "Authorization: Basic eve").is(200, file_of("Basic eve"));
    }
}

#[test]
fn files_that_end_in_the_same_padding_are_not_taken_for_one() {
    let file_of = |user: &str| [user.into(), vec![0; LENGTH - user.len()]].concat();
    let origin = dated_files(DATED_TAGS[0], file_of);
    let larder = mirror("pypi", &origin);
    for user in [ANN, BOB] {
        larder.get(WHEEL, user).is(200, file_of(value(user)));
    }
}

#[test]
fn a_second_user_waits_for_the_end_of_a_download_to_compare_it() {
    let (origin, file) = (Origin::scripted(), noise(LENGTH));
    let larder = mirror("pypi", &origin);
    let headers = format!("{LONG_AGO}\nETag: \"{}\"", DATED_TAGS[0]);
    let whole = head(200, &format!("{headers}\nContent-Length: {LENGTH}"));
    let (mut ann, mut download) = (larder.start("GET", WHEEL, ANN), origin.call());
    download.send(&whole).send(&file[..1000]);
    ann.head();
    let mut bob = larder.start("GET", WHEEL, BOB);
    origin.call().answer(&whole);
    let range = format!("{headers}\nContent-Range: bytes 291808-299999/{LENGTH}");
    origin.call().answer(reply(206, &range, &file[291_808..]));
    larder.settle();
    download.answer(&file[1000..]);
    ann.finish().is(200, &file);
    bob.finish().is(200, &file);
    assert_eq!(origin.fetches(), 3);
}
