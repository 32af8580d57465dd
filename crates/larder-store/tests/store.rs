#![cfg(test)]

use std::sync::Arc;
use std::time::Instant;

use larder_http::{Headers, ResponseHead, StatusCode};
use larder_policy::{Cache, Config};
use larder_rules::{Exchange, Reason, RequestDirectives, Stored, Time};
use larder_store::{Admission, Fill, Found, Object, Provenance, Stop, Store};

const KB: usize = 1000;

fn lru(bytes: usize) -> Arc<Store> {
    Store::new(Config::new("lru".parse().unwrap(), bytes as u64))
}

fn stored(request: &Headers) -> Stored {
    let headers = Headers::from_iter([("Cache-Control", "max-age=60"), ("Vary", "Flavour")]);
    let (reply, directives) =
        (&ResponseHead::new(StatusCode::OK, headers), &RequestDirectives::default());
    let (requested, received) = (Time(0), Time(0));
    Stored::new(Exchange {
        directives,
        request,
        reply,
        length: None,
        requested,
        received,
        serial: 0,
    })
    .unwrap()
}

fn now() -> Provenance {
    Provenance { address: None, requested_at: Instant::now() }
}

fn begin(store: &Arc<Store>, url: &str, length: Option<usize>) -> Result<Fill, Reason> {
    store.begin(
        store.key(0, url),
        stored(&Headers::default()),
        now(),
        length.map(|n| n as u64),
        Admission::ByPolicy,
    )
}

fn finish(mut fill: Fill, body: &[u8]) {
    fill.append(body).unwrap();
    fill.finish(&Headers::default(), |_| true);
}

fn put(store: &Arc<Store>, url: &str, body: &[u8]) {
    finish(begin(store, url, Some(body.len())).unwrap(), body);
}

fn find(store: &Store, url: &str) -> Option<Found> {
    store.find(store.key(0, url), &Headers::default(), &RequestDirectives::default()).ok()
}

fn bytes(object: &Object) -> Vec<u8> {
    object.body.buffer().unwrap().slices(0, u64::MAX).flatten().copied().collect()
}

#[test]
fn textbook_policy_evicts_as_it_does_alone_when_hits_come_from_many_threads() {
    for policy in ["lru", "lfu", "fifo", "random", "largest", "sieve", "none"] {
        let config = Config::new(policy.parse().unwrap(), 1 << 30).max_entries(5).seed(7);
        let (store, mut alone) = (Store::new(config), Cache::new(config));
        let mut random = fastrand::Rng::with_seed(1);
        for step in 0..300 {
            let number = random.usize(10..22);
            let (url, found) = (number.to_string(), find(&store, &number.to_string()));
            assert_eq!(found.is_some(), alone.get(&number).is_some(), "{policy}, step {step}");
            if let Some(found) = found {
                let used = || store.record_hit(&found, Instant::now());
                std::thread::scope(|scope| drop(scope.spawn(used)));
            } else if let Ok(fill) = begin(&store, &url, Some(number)) {
                finish(fill, &vec![0; number]);
                alone.insert(number, (), number as u64);
            }
        }
    }
}

#[test]
fn any_slice_of_a_body_written_in_any_pieces_is_exact() {
    let mut random = fastrand::Rng::with_seed(2);
    for length in [0, 1, 65_535, 65_536, 65_537, 131_072, 300_000] {
        let body: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(length).collect();
        for stated in [Some(length), None] {
            let store = lru(1000 * KB);
            let mut fill = begin(&store, "a", stated).unwrap();
            body.chunks(random.usize(1..90_000)).for_each(|piece| fill.append(piece).unwrap());
            finish(fill, b"");
            let object = find(&store, "a").unwrap().object;
            assert_eq!(object.body.length(), Some(length as u64));
            for _ in 0..20 {
                let start = random.usize(..=length);
                let end = random.usize(start..=length);
                let slices: Vec<_> =
                    object.body.buffer().unwrap().slices(start as u64, end as u64).collect();
                assert!(slices.concat() == body[start..end], "{start}..{end} of {length}");
            }
        }
    }
}

#[tokio::test]
async fn reader_follows_the_writer_and_learns_of_a_failure() {
    let store = lru(100 * KB);
    let mut fill = begin(&store, "a", Some(10)).unwrap();
    let object = Arc::clone(fill.object());
    let (read, ()) = tokio::join!(object.body.buffer().unwrap().read(0), async {
        fill.append(b"hello").unwrap()
    });
    assert_eq!(read, Ok(Some("hello".into())));
    fill.finish(&Headers::default(), |_| true);
    assert_eq!(object.body.buffer().unwrap().read(5).await, Err(Stop::Failed));
    assert!(find(&store, "a").is_none());
    drop(object);
    assert_eq!(store.usage().bytes, 0);
}

#[test]
fn object_that_cannot_fit_evicts_nothing() {
    let store = lru(100 * KB);
    put(&store, "small", &[0; 10 * KB]);
    assert_eq!(begin(&store, "huge", Some(100 * KB)).err(), Some(Reason::TooLarge));
    assert_eq!(begin(&store, "absurd", Some(usize::MAX)).err(), Some(Reason::TooLarge));
    let _under_way = begin(&store, "first", Some(60 * KB)).unwrap();
    assert_eq!(begin(&store, "second", Some(60 * KB)).err(), Some(Reason::MemoryFull));
    assert!(find(&store, "small").is_some());
}

#[test]
fn object_nearly_as_large_as_a_full_cache_is_stored() {
    let store = lru(100 * KB);
    (0..20).for_each(|n| put(&store, &n.to_string(), &[0; 10 * KB]));
    put(&store, "large", &[0; 98 * KB]);
    assert!(find(&store, "large").is_some());
}

#[test]
fn body_counts_until_its_last_reader_leaves_and_nothing_is_evicted_in_vain() {
    let store = lru(100 * KB);
    put(&store, "read", &[1; 60 * KB]);
    put(&store, "bystander", b"");
    let reader = Arc::clone(&find(&store, "read").unwrap().object.body);
    assert_eq!(begin(&store, "next", Some(60 * KB)).err(), Some(Reason::MemoryFull));
    assert_eq!(store.usage().evictions, 0);
    store.remove(store.key(0, "read"));
    assert_eq!(begin(&store, "next", Some(60 * KB)).err(), Some(Reason::MemoryFull));
    assert_eq!(
        reader.buffer().unwrap().slices(0, u64::MAX).collect::<Vec<_>>().concat(),
        [1; 60 * KB]
    );
    drop(reader);
    assert!(begin(&store, "next", Some(60 * KB)).is_ok());
}

#[tokio::test]
async fn endless_body_leaves_half_of_the_cache_alone() {
    let store = lru(1000 * KB);
    (0..100).for_each(|n| put(&store, &n.to_string(), &[0; 10 * KB]));
    let mut fill = begin(&store, "endless", None).unwrap();
    let pieces = std::iter::repeat_with(|| fill.append(&[0; KB])).take_while(Result::is_ok).count();
    let object = Arc::clone(fill.object());
    drop(fill);
    assert_eq!(
        object.body.buffer().unwrap().read((pieces * KB) as u64).await,
        Err(Stop::OutOfMemory)
    );
    assert!((40..50).contains(&store.usage().entries), "{:?}", store.usage());
}

#[test]
fn older_fetch_does_not_overwrite_a_newer_one() {
    let store = lru(100 * KB);
    let older = begin(&store, "a", None).unwrap();
    std::thread::sleep(std::time::Duration::from_millis(1));
    put(&store, "a", b"new");
    finish(older, b"old");
    assert_eq!(bytes(&find(&store, "a").unwrap().object), b"new");
    assert_eq!(store.usage().entries, 1);
}

#[test]
fn refresh_shares_the_body_and_unwanted_refresh_stores_nothing() {
    let store = lru(100 * KB);
    put(&store, "a", &[1; 90 * KB]);
    let (old, before) = (find(&store, "a").unwrap().object, store.usage());
    let new = store.refresh(&old, stored(&Headers::default()), now(), |_| true).unwrap();
    drop(old);
    assert!(Arc::ptr_eq(&new, &find(&store, "a").unwrap().object));
    assert_eq!(store.usage(), before);
    assert_eq!(store.remove(store.key(0, "a")), 1);
    store.refresh(&new, stored(&Headers::default()), now(), |_| false).unwrap();
    assert!(find(&store, "a").is_none());
}

#[test]
fn variants_of_one_url_are_bounded_and_scopes_are_apart() {
    let store = lru(1000 * KB);
    let flavour = |n: usize| Headers::from_iter([("Flavour", n.to_string())]);
    for request in (0..100).map(flavour) {
        let fill = store
            .begin(store.key(0, "a"), stored(&request), now(), Some(0), Admission::ByPolicy)
            .unwrap();
        fill.finish(&request, |_| true);
    }
    let miss = |scope, n| {
        store.find(store.key(scope, "a"), &flavour(n), &RequestDirectives::default()).err()
    };
    assert_eq!(store.usage().entries, 64);
    assert_eq!([miss(0, 99), miss(0, 0)], [None, Some(Reason::VaryMiss)]);
    assert_eq!(miss(1, 99), Some(Reason::UriMiss));
}

#[test]
fn threads_that_race_never_pass_the_limit_mix_bodies_or_leak() {
    let store = lru(200 * KB);
    let work = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..3000 {
            let number = random.u8(..40);
            let (url, body) = (number.to_string(), vec![number; usize::from(number) * 500]);
            match find(&store, &url) {
                Some(_) if random.u8(..10) == 0 => _ = store.remove(store.key(0, &url)),
                Some(found) => {
                    store.record_hit(&found, Instant::now());
                    assert!(bytes(&found.object) == body);
                }
                None => _ = begin(&store, &url, Some(body.len())).map(|fill| finish(fill, &body)),
            }
            assert!(store.usage().bytes <= store.capacity());
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|seed| drop(scope.spawn(move || work(seed)))));
    (0..40).for_each(|n| _ = store.remove(store.key(0, &n.to_string())));
    assert_eq!((store.usage().entries, store.usage().bytes), (0, 0));
}

#[test]
fn policys_history_is_bounded_and_charged() {
    for policy in ["adaptive", "s3fifo", "tinylfu"] {
        let store = Store::new(Config::new(policy.parse().unwrap(), 200_000));
        for url in (0..20_000).map(|n| n.to_string()) {
            _ = begin(&store, &url, Some(1)).map(|fill| finish(fill, b"x"));
            assert!(store.usage().bytes <= 200_000);
        }
        (0..20_000).for_each(|n| _ = store.remove(store.key(0, &n.to_string())));
        assert!((1..=200_000 / 16).contains(&store.usage().bytes), "{policy}: {:?}", store.usage());
    }
}

#[test]
fn compacting_is_due_when_many_have_gone_and_changes_no_byte_charge_or_order() {
    let (store, body) = (lru(12_000 * KB), |number: usize| vec![number as u8; 10 * KB]);
    (0..1000).for_each(|number| put(&store, &number.to_string(), &body(number)));
    for number in (0..1000).filter(|number| number % 4 != 0) {
        assert!(number > 300 || !store.is_compaction_due());
        store.remove(store.key(0, &number.to_string()));
    }
    let place = |url| Arc::as_ptr(&store.objects(url)[0].object);
    let (before, being_read, old_place) =
        (store.usage(), store.objects("4").remove(0).object, place("8"));
    assert!(store.is_compaction_due() && !store.is_compaction_due());
    store.compact();
    assert!(store.usage() == before && !store.is_compaction_due());
    assert!(place("4") == Arc::as_ptr(&being_read) && place("8") != old_place);
    for number in (0..1000).step_by(4) {
        let found = find(&store, &number.to_string()).unwrap();
        let buffer = found.object.body.buffer().unwrap();
        assert_eq!(buffer.slices(0, u64::MAX).collect::<Vec<_>>(), [body(number)]);
    }
    drop(being_read);
    put(&store, "large", &vec![0; 10_000 * KB]);
    assert!(find(&store, "0").is_none() && find(&store, "996").is_some());
}

#[test]
fn places_that_a_crowd_has_left_count_until_they_are_used_again() {
    let store = lru(100_000 * KB);
    let crowd = |count: usize| (0..count).for_each(|number| put(&store, &number.to_string(), b""));
    crowd(30_000);
    let full = store.usage().bytes;
    store.purge(larder_store::Candidates::All, None, larder_store::PurgeMode::Remove);
    crowd(1);
    assert!((900 * KB..1100 * KB).contains(&(store.usage().bytes as usize)));
    crowd(30_000);
    assert_eq!(store.usage().bytes, full);
}

/// Hits it until that brings a sealing.
#[cfg(target_os = "linux")]
fn seal(store: &Store, url: &str) {
    let found = find(store, url).unwrap();
    assert!((0..70).any(|_| store.is_due_for_sealing(&found)), "{url}");
    drop(found);
    store.seal();
}

#[cfg(target_os = "linux")]
#[test]
fn a_body_that_shares_a_sealed_file_is_evicted_to_free_one_that_has_gone() {
    let store = lru(100_000 * KB);
    put(&store, "small", &[1; 70 * KB]);
    put(&store, "gone", &vec![2; 2050 * KB]);
    (0..16).for_each(|_| assert!(!store.is_due_for_sealing(&find(&store, "small").unwrap())));
    seal(&store, "gone");
    store.remove(store.key(0, "gone"));
    assert!(store.usage().bytes > 2120 * KB as u64);
    store.reconfigure(Config::new("lru".parse().unwrap(), 1000 * KB as u64));
    put(&store, "new", b"");
    assert!(find(&store, "small").is_none() && store.usage().bytes < 10 * KB as u64);
}

#[cfg(target_os = "linux")]
#[test]
fn a_body_that_is_sealed_while_the_origin_is_asked_stays_sealed_and_charged() {
    for is_evicted in [false, true] {
        let store = lru(100_000 * KB);
        ["a", "b"].iter().for_each(|url| put(&store, url, &[1; 70 * KB]));
        let (before, old) = (store.usage(), find(&store, "a").unwrap());
        seal(&store, "a");
        is_evicted.then(|| store.remove(store.key(0, "a")));
        store.refresh(&old.object, stored(&Headers::default()), now(), |_| true).unwrap();
        drop(old);
        let is_sealed =
            find(&store, "a").map(|it| it.object.body.buffer().unwrap().file().is_some());
        assert_eq!(is_sealed, (!is_evicted).then_some(true));
        assert!(is_evicted || store.usage() == before);
        seal(&store, "b");
    }
}

#[test]
fn overhead_takes_room_from_objects_up_to_a_sixteenth() {
    let entries_with = |overhead: usize| {
        let store = lru(1600 * KB);
        store.set_overhead(overhead as u64);
        (0..200).for_each(|n| put(&store, &format!("http://site.test/{n}"), &[0; 8 * KB]));
        assert!(store.usage().bytes <= store.capacity());
        store.usage().entries
    };
    assert!(entries_with(0) > entries_with(50 * KB));
    assert!(entries_with(50 * KB) > entries_with(100 * KB));
    assert_eq!(entries_with(100 * KB), entries_with(1600 * KB));
}
