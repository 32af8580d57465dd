//! Popular objects are served by shorter ways, and must behave as the rest do.

use larder_proxy::Purge;
use larder_scenarios::*;

const URL: &str = "http://site.test/";

/// Enough for a thread to have taken it up, but for odds of one in a million million.
fn make_hot(larder: &Larder, headers: &str, body: &str) {
    let mut client = larder.connect();
    for _ in 0..2000 {
        client.send(Client::head_of("GET", "/", headers)).finish().is(200, body);
    }
}

#[test]
fn hot_object_still_varies_expires_and_is_purged_and_frees_its_memory() {
    let origin = Origin::with(|_, earlier| {
        reply(200, &format!("{FRESH}\nVary: Accept"), earlier.to_string())
    });
    let larder = Larder::reverse_with(&origin, |setup| setup.threads = 2);
    make_hot(&larder, "Accept: a", "0");
    make_hot(&larder, "Accept: b", "1");
    larder.skip(61);
    make_hot(&larder, "Accept: a", "2");
    assert_eq!(larder.proxy.purge(&Purge::Url(URL.parse().unwrap())), 2);
    eventually(|| larder.store.usage().bytes == 0);
    larder.get("/", "Accept: a").is(200, "3");
}

#[cfg(target_os = "linux")]
#[test]
fn large_body_moves_to_a_sealed_file_and_is_served_charged_and_purged_as_before() {
    let body = noise(6_000_001);
    let origin =
        Origin::in_turn([reply(200, &format!("{FRESH}\nETag: \"1\""), &body), head(304, FRESH)]);
    let larder = Larder::reverse(&origin);
    let is_sealed = || larder.store.objects(URL)[0].object.body.buffer().unwrap().file().is_some();
    larder.get("/", "").is(200, &body);
    let (before, mut early) = (larder.store.usage(), larder.start("GET", "/", ""));
    early.head();
    assert!(!is_sealed());
    (0..16).for_each(|_| _ = larder.get("/", "Range: bytes=0-0").hit());
    eventually(is_sealed);
    early.finish().is(200, &body);
    assert_eq!(larder.store.usage(), before);

    let mut client = larder.connect();
    for (range, span) in [
        ("", 0..body.len()),
        ("Range: bytes=7-200006", 7..200_007),
        ("Range: bytes=-3", 5_999_998..body.len()),
    ] {
        let status = if range.is_empty() { 200 } else { 206 };
        client.send(Client::head_of("GET", "/", range)).finish().is(status, &body[span]).hit();
    }
    let parts = larder.get("/", "Range: bytes=1-70000,100000-499999").body.clone();
    for part in [&body[1..70_001], &body[100_000..500_000]] {
        assert!(parts.windows(part.len()).any(|window| window == part));
    }
    larder.skip(61);
    larder.get("/", "").is(200, &body).cache("fwd=stale; fwd-status=304; stored");
    assert!(is_sealed() && larder.store.usage().entries == 1);

    let mut late = larder.start("GET", "/", "");
    late.head();
    assert_eq!(larder.proxy.purge(&Purge::Url(URL.parse().unwrap())), 1);
    late.finish().is(200, &body);
    eventually(|| larder.store.usage().bytes == 0);
}

#[cfg(target_os = "linux")]
#[test]
fn bodies_share_a_sealed_file_and_are_charged_until_the_last_has_gone() {
    let page = |path: &str| noise(900_000)[path.len() * 1000..].to_vec();
    let origin = Origin::with(move |asked, _| reply(200, FRESH, page(asked.target())));
    let (larder, paths) = (Larder::reverse(&origin), ["/a", "/bb", "/ccc", "/dddd"]);
    let url = |path| format!("http://site.test{path}");
    let start =
        |path| Some(larder.store.objects(&url(path))[0].object.body.buffer()?.file()?.start);
    let hit = |path, times| (0..times).for_each(|_| _ = larder.get(path, "Range: bytes=0-0").hit());
    paths.iter().for_each(|path| _ = larder.get(path, ""));
    paths[..3].iter().for_each(|path| hit(path, 16));
    eventually(|| paths.map(start) == [Some(0), Some(898_000), Some(1_795_000), None]);
    // One that finds no company goes alone.
    eventually(|| (hit("/dddd", 16), start("/dddd")).1 == Some(0));
    for path in paths {
        larder.get(path, "").is(200, page(path)).hit();
        larder.get(path, "Range: bytes=5-100004").is(206, &page(path)[5..100_005]);
        larder.get(path, "Range: bytes=5-6").is(206, &page(path)[5..7]);
    }
    let purge = |path| assert_eq!(larder.proxy.purge(&Purge::Url(url(path).parse().unwrap())), 1);
    ["/a", "/ccc", "/dddd"].into_iter().for_each(purge);
    eventually(|| (2_690_000..2_710_000).contains(&larder.store.usage().bytes));
    larder.get("/bb", "").is(200, page("/bb")).hit();
    purge("/bb");
    eventually(|| larder.store.usage().bytes == 0);
}
