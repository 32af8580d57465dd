use larder_proxy::Purge;
use larder_scenarios::*;

use crate::rig::*;

#[test]
fn ranges_of_a_cold_object_fetch_only_their_slices_and_then_hit() {
    let body = noise(100_000_000);
    let (server, rig, total) = (FileServer::new(TAGGED, &body), Rig::new(), body.len());
    for (start, end) in [(total - 900_000, total - 899_000), (SLICE * 9 - 5, SLICE * 9 + 5), (0, 1)]
    {
        let content_range = format!("bytes {start}-{}/{total}", end - 1);
        let first = rig.get(&server.url, &range(start, end));
        first.is(206, &body[start..end]).has("Content-Range", &content_range);
        assert!(first.cache_status().ends_with("; stored"));
        server
            .origin
            .last()
            .has("Range", &range(start / SLICE * SLICE, end.next_multiple_of(SLICE))[7..]);
        rig.get(&server.url, &range(start, end)).is(206, &body[start..end]).hit();
    }
    assert_eq!(rig.totals().origin_bytes, 4 * SLICE as u64);
    rig.get(&server.url, "").is(200, &body).cache("fwd=partial; fwd-status=206; stored");
    assert_eq!(rig.totals().origin_bytes, total as u64, "no byte came twice");
    rig.get(&server.url, "").is(200, &body).hit();
}

#[test]
fn any_mix_of_ranges_gives_exact_bytes_and_hits_when_repeated() {
    for seed in 0..6 {
        let mut random = fastrand::Rng::with_seed(seed);
        let body = noise([10, 200_000, SLICE, 4 * SLICE, 7 * SLICE + 1, 3_000_000][seed as usize]);
        let (server, rig, total) = (
            FileServer::new(TAGGED, &body),
            Rig::with(seed % 2 * MIB, 64 * MIB, |_| {}),
            body.len(),
        );
        for _ in 0..12 {
            let start = random.usize(..total);
            let end = total.min(start + 1 + random.usize(..3 * SLICE));
            let (asked, end) = match random.u8(..6) {
                0 => (format!("Range: bytes={start}-"), total),
                1 => (format!("Range: bytes=-{}", total - start), total),
                _ => (range(start, end), end),
            };
            rig.get(&server.url, &asked).is(206, &body[start..end]);
            rig.get(&server.url, &asked).is(206, &body[start..end]).hit();
        }
        rig.get(&server.url, &format!("Range: bytes={total}-"))
            .has("Content-Range", &format!("bytes */{total}"));
        rig.get(&server.url, "").is(200, &body);
    }
}

#[test]
fn several_ranges_in_one_request_fill_their_gaps() {
    let body = noise(8 * SLICE);
    let (server, rig) = (FileServer::new(TAGGED, &body), Rig::new());
    rig.get(&server.url, &range(0, 1));
    let parts = rig.get(&server.url, "Range: bytes=1500000-1500099,5-104,600000-600099");
    for start in [1_500_000, 5, 600_000] {
        assert!(
            parts.is_whole && parts.body.windows(100).any(|it| it == &body[start..start + 100])
        );
    }
}

#[test]
fn a_replaced_file_is_never_mixed_with_its_old_half() {
    let (old, new) = (noise(8 * SLICE), noise(8 * SLICE).into_iter().rev().collect::<Vec<_>>());
    for asked in [String::new(), range(3 * SLICE, 5 * SLICE)] {
        let (server, rig) = (FileServer::new(TAGGED, &old), Rig::new());
        rig.get(&server.url, &range(0, 4 * SLICE)).is(206, &old[..4 * SLICE]);
        server.replace(&TAGGED.replace("one", "two"), &new);
        let got = rig.get(&server.url, &asked);
        assert!(
            got.is_whole
                && got.body == if asked.is_empty() { &new } else { &new[3 * SLICE..5 * SLICE] }
        );
        server.origin.last().has("If-Range", "\"one\"");
        eventually(|| {
            rig.get(&server.url, &range(0, 9)).is(206, &new[..9]).cache_status() == "hit"
        });
    }
}

#[test]
fn a_file_replaced_between_two_gaps_cuts_the_reply_and_is_forgotten() {
    let (old, new) = (noise(8 * SLICE), vec![7; 8 * SLICE]);
    let files = (old.clone(), new.clone());
    let origin = Origin::with(move |asked, earlier| match earlier {
        ..2 => serve_file(asked, TAGGED, &files.0),
        // It even ignores `If-Range`.
        _ => serve_file(
            &Message {
                headers: asked.headers.iter().filter(|it| it.0 != "If-Range").cloned().collect(),
                ..asked.clone()
            },
            &TAGGED.replace("one", "two"),
            &files.1,
        ),
    });
    let (rig, url) = (Rig::new(), origin.url("/"));
    rig.get(&url, &range(2 * SLICE, 3 * SLICE));
    let cut = rig.get(&url, "");
    assert!(!cut.is_whole && old.starts_with(&cut.body), "{cut:?}");
    rig.get(&url, "").is(200, &new);
}

#[test]
fn without_a_strong_validator_pieces_are_never_joined() {
    let body = noise(4 * SLICE);
    for headers in ["ETag: W/\"one\"", "", "Cache-Control: no-store\nETag: \"one\""] {
        let (server, rig) = (FileServer::new(&format!("{FRESH}\n{headers}"), &body), Rig::new());
        for (start, end) in [(SLICE + 7, 2 * SLICE + 9), (5, 10), (4 * SLICE - 1, 4 * SLICE)] {
            let content_range = format!("bytes {start}-{}/{}", end - 1, body.len());
            rig.get(&server.url, &range(start, end))
                .is(206, &body[start..end])
                .has("Content-Range", &content_range);
        }
        assert_eq!(rig.usage().entries, 0);
        rig.get(&server.url, "").is(200, &body);
        server.origin.last().lacks("Range");
    }
}

#[test]
fn an_origin_that_allows_only_the_signed_range_gets_it_unchanged() {
    let body = noise(4 * SLICE);
    let theirs = body.clone();
    let origin = Origin::with(move |asked, _| match asked.header("Range").as_deref() {
        Some("bytes=300000-300099") => serve_file(asked, TAGGED, &theirs),
        _ => reply(403, "", "bad signature"),
    });
    let (url, asked) = (origin.url("/f?range=300000-300099&sig=1"), range(300_000, 300_100));
    let rig = Rig::with(MIB, 64 * MIB, |setup| {
        setup.settings.no_slice.push("127.0.0.1".parse().unwrap())
    });
    rig.get(&url, &asked).is(206, &body[300_000..300_100]);
    assert_eq!(origin.fetches(), 1);
    rig.get(&url, "").is(403, "bad signature");

    let reverse = Rig::with(MIB, 64 * MIB, |setup| setup.route(&[origin.url("")]).no_slice = true);
    reverse.get("/f", &asked).is(206, &body[300_000..300_100]);
    assert_eq!(origin.fetches(), 3);
    // With slicing on, the refusal costs a second request.
    Rig::new().get(&url, &asked).is(206, &body[300_000..300_100]);
}

#[test]
fn an_origin_without_ranges_is_stored_whole() {
    let body = noise(4 * SLICE);
    let (origin, rig) = (Origin::always(reply(200, TAGGED, &body)), Rig::new());
    rig.get(&origin.url("/"), &range(3 * SLICE, 4 * SLICE)).is(206, &body[3 * SLICE..]);
    rig.get(&origin.url("/"), "").is(200, &body).hit();
}

#[test]
fn an_interrupted_download_resumes_where_it_broke_off() {
    let (body, origin, rig) = (noise(8 * SLICE), Origin::scripted(), Rig::new());
    let mut first = rig.start("GET", &origin.url("/"), "");
    origin.call().send(&reply(200, TAGGED, &body)[..3 * SLICE + 1000]);
    assert!(!first.finish().is_whole);
    let mut second = rig.start("GET", &origin.url("/"), "");
    let call = origin.call();
    call.request.has("Range", &range(3 * SLICE, 8 * SLICE)[7..]).has("If-Range", "\"one\"");
    let rest = serve_file(&call.request, TAGGED, &body);
    call.answer(rest);
    second.finish().is(200, &body);
    rig.get(&origin.url("/"), "").is(200, &body).hit();
}

#[test]
fn a_clients_if_range_is_judged_against_the_stored_version() {
    let body = noise(4 * SLICE);
    let (server, rig) = (FileServer::new(TAGGED, &body), Rig::new());
    rig.get(&server.url, "Range: bytes=600000-\nIf-Range: \"one\"").is(206, &body[600_000..]);
    rig.get(&server.url, "Range: bytes=700000-\nIf-Range: \"one\"").is(206, &body[700_000..]).hit();
    rig.get(&server.url, "If-None-Match: \"one\"").is(304, "").hit();
    rig.start("HEAD", &server.url, "")
        .bare_head()
        .has("Content-Length", &body.len().to_string())
        .hit();
    rig.get(&server.url, "Range: bytes=700000-\nIf-Range: \"zero\"").is(200, &body);
}

#[test]
fn stale_slices_are_checked_and_kept() {
    let body = noise(4 * SLICE);
    let (server, rig) = (FileServer::new(TAGGED, &body), Rig::new());
    rig.get(&server.url, &range(0, 10));
    rig.skip(61);
    rig.get(&server.url, &range(0, 10))
        .is(206, &body[..10])
        .cache("fwd=stale; fwd-status=304; stored");
    rig.skip(61);
    rig.get(&server.url, "").is(200, &body);
    rig.get(&server.url, "").is(200, &body).hit();
    assert_eq!(rig.totals().origin_bytes, body.len() as u64);
}

#[test]
fn a_far_range_does_not_wait_for_a_download_under_way() {
    let (body, origin, rig) = (noise(40 * SLICE), Origin::scripted(), Rig::new());
    let (url, whole) = (origin.url("/"), reply(200, TAGGED, &body));
    let mut download = rig.start("GET", &url, "");
    let mut slow = origin.call();
    slow.send(&whole[..SLICE + 500]);
    download.head();
    download.expect(&body[..SLICE + 100]);
    let mut joiner = rig.start("GET", &url, "");
    joiner.head().cache("fwd=uri-miss; collapsed");
    joiner.expect(&body[..SLICE + 100]);

    let mut far = rig.start("GET", &url, &range(30 * SLICE, 30 * SLICE + 9));
    let call = origin.call();
    let slice = serve_file(&call.request, TAGGED, &body);
    call.answer(slice);
    far.finish().is(206, &body[30 * SLICE..30 * SLICE + 9]);
    slow.answer(&whole[SLICE + 500..]);
    download.finish().is(200, &body);
    joiner.finish().is(200, &body);
    rig.get(&url, "").is(200, &body).hit();
    assert_eq!(rig.usage().entries, 1);
}

#[test]
fn one_purge_takes_every_variant_and_slice_and_a_fetch_cannot_put_any_back() {
    let (body, headers) =
        (noise(4 * SLICE), format!("{TAGGED}\nVary: Accept-Language\nCache-Tag: t"));
    for kind in 0..3 {
        let (origin, rig) = (Origin::scripted(), Rig::with(8 * MIB, 64 * MIB, |_| {}));
        let url = origin.url("/file");
        let begin = |asked: &str, body: &[u8]| {
            let (client, call) = (rig.start("GET", &url, asked), origin.call());
            (client, serve_file(&call.request, &headers, body), call)
        };
        for (asked, body) in [("Accept-Language: de", &body[..99]), ("Range: bytes=0-9", &body)] {
            let (mut client, answer, call) = begin(asked, body);
            call.answer(answer);
            client.finish();
        }
        let (mut client, answer, mut call) = begin("Accept-Language: fr", &body);
        call.send(&answer[..2 * SLICE]);
        client.head();
        let purges = [
            Purge::Url(url.parse().unwrap()),
            Purge::Prefix(origin.url("/f").parse().unwrap()),
            Purge::Tags(vec!["t".into()]),
        ];
        assert_eq!(rig.purge(purges[kind].clone()), Some(2));
        call.answer(&answer[2 * SLICE..]);
        client.finish().is(200, &body);
        for asked in ["Accept-Language: de", "Range: bytes=0-9", "Accept-Language: fr"] {
            assert_eq!(
                rig.get(&url, &format!("{asked}\nCache-Control: only-if-cached")).status(),
                504
            );
        }
        eventually(|| rig.usage().bytes < 4096);
    }
}
