//! `kill -9`. `docs/testing.md` has the command for a long run.
//!
//! The seed fixes the pages, the requests and the delays, but not how the threads interleave.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::Duration;

use fastrand::Rng;
use larder_scenarios::*;

use crate::rig::*;
use crate::running::Serving;
use crate::site::{LASTING, Page, Site};

const DISK_SIZE: usize = 16 * MIB;

/// What outlasts the kills.
struct Trial {
    site: Site,
    disk: Disk,
    /// Each with the oldest version that no acknowledged purge has covered.
    pages: Vec<(Page, AtomicUsize)>,
    /// `None` from just before each kill, so that a failure can be told from the kill's effects.
    larder: Mutex<Option<Serving>>,
    replies: AtomicUsize,
    purges: AtomicUsize,
}

#[test]
fn larder_killed_at_random_serves_only_right_bytes_and_undoes_no_purge() {
    let (rounds, seed) = (setting("CRASH_ROUNDS", 5), setting("CRASH_SEED", 1));
    let mut random = Rng::with_seed(seed);
    // About three times what fits.
    let pages = Page::assorted(160, &mut random);
    let trial = Trial {
        site: Site::new(),
        disk: Disk::new(),
        pages: pages.into_iter().map(|page| (page, AtomicUsize::new(0))).collect(),
        larder: Mutex::new(None),
        replies: AtomicUsize::new(0),
        purges: AtomicUsize::new(0),
    };
    let mut survivors = 0;
    for round in 0..rounds {
        println!("round {round} of seed {seed}");
        trial.start(&mut random);
        // The other rounds begin their requests and purges while the index is loading.
        if round % 4 != 3 {
            survivors += trial.audit(&mut random);
        }
        trial.work_until_killed(&mut random);
    }
    trial.start(&mut random);
    survivors += trial.audit(&mut random);
    let (replies, purges) = (trial.replies.load(SeqCst), trial.purges.load(SeqCst));
    println!("{replies} replies, {purges} purges, and {survivors} hits on what survived a kill");
    assert!(survivors > 0, "a cache that keeps nothing proves nothing");
}

impl Trial {
    fn start(&self, random: &mut Rng) {
        let memory = random.choice(["0", "256KiB", "4MiB"]).unwrap();
        let flags = format!("--disk-size {DISK_SIZE} --memory {memory}");
        *self.larder.lock().unwrap() = Some(self.disk.start(&self.site.origin, &flags));
    }

    fn if_alive<T>(&self, action: impl FnOnce(&Serving) -> T) -> Option<T> {
        self.larder.lock().unwrap().as_ref().map(action)
    }

    fn is_alive(&self) -> bool {
        self.if_alive(|_| ()).is_some()
    }

    /// Reads all that is stored, and gives the number of hits.
    fn audit(&self, random: &mut Rng) -> usize {
        self.if_alive(wait_for_index);
        let (mut connection, mut hits) = (None, 0);
        for index in 0..self.pages.len() {
            // A part may be stored where the whole is not.
            for range in [self.pages[index].0.some_range(random), String::new()] {
                let headers = format!("{IF_CACHED}\n{range}");
                hits += usize::from(self.ask(&mut connection, index, &headers));
            }
        }
        hits
    }

    fn work_until_killed(&self, random: &mut Rng) {
        let enough = self.replies.load(SeqCst) + random.usize(..400);
        let usage = scope(|threads| {
            let mut workers = Vec::new();
            for mut random in [random.fork(), random.fork(), random.fork()] {
                workers.push(threads.spawn(move || self.browse(&mut random)));
            }
            let mut theirs = random.fork();
            workers.push(threads.spawn(move || self.purge(&mut theirs)));
            // Counting replies, not time, makes a round the same work on any machine.
            let mut usage = 0;
            while self.replies.load(SeqCst) < enough && !workers.iter().any(|w| w.is_finished()) {
                usage = usage.max(self.if_alive(|larder| self.disk.usage_of(larder)).unwrap());
                sleep(Duration::from_millis(20));
            }
            sleep(Duration::from_micros(random.u64(..20_000)));
            drop(self.larder.lock().unwrap().take());
            usage.max(self.disk.usage())
        });
        assert!(usage <= DISK_SIZE, "{usage} bytes on a disk of {DISK_SIZE}");
    }

    fn browse(&self, random: &mut Rng) {
        let mut connection = None;
        while self.is_alive() {
            let index = random.usize(..self.pages.len());
            let page = &self.pages[index].0;
            let headers = match random.usize(..10) {
                0..3 => page.some_range(random),
                3 => "Cache-Control: no-cache".into(),
                4 => {
                    self.site.replace(page);
                    "Cache-Control: no-cache".into()
                }
                _ => String::new(),
            };
            self.ask(&mut connection, index, &headers);
            self.replies.fetch_add(1, SeqCst);
        }
    }

    /// Makes one request and checks what comes of it. Gives whether that was content.
    fn ask(&self, connection: &mut Option<Peer>, index: usize, headers: &str) -> bool {
        let (page, oldest) = (&self.pages[index].0, self.pages[index].1.load(SeqCst));
        let open = || self.if_alive(|larder| larder.connect());
        let Some(mut peer) = connection.take().or_else(open) else { return false };
        if peer.send(Client::head_of("GET", &page.path, headers)).try_head().is_none() {
            assert!(!self.is_alive(), "no reply for {} with {headers:?}", page.path);
            return false;
        }
        let reply = peer.finish();
        *connection = reply.is_whole.then_some(peer);
        if reply.status() == 504 && headers.contains(IF_CACHED) {
            return false;
        }
        let version = page.version_in(&reply, headers);
        assert!(version >= oldest, "versions before {oldest} were purged: {reply:?}");
        // Once the origin has replaced a page, the rest of a half-stored one is not to be had.
        let may_be_cut = || version < self.site.version(page) || !self.is_alive();
        assert!(reply.is_whole || may_be_cut(), "cut, with {headers:?}: {reply:?}");
        true
    }

    /// Replaces pages and purges them, so that any that comes back shows by its version.
    fn purge(&self, random: &mut Rng) {
        while let Some(mut admin) = self.if_alive(|larder| larder.admin().connect()) {
            let chosen = &self.pages[random.usize(..self.pages.len())].0;
            let shelf = format!("/{}/", chosen.path.split('/').nth(1).unwrap());
            let (field, value, covers): (_, _, &dyn Fn(&Page) -> bool) = match random.usize(..6) {
                0 => ("tag", chosen.tag.clone(), &|page| page.tag == chosen.tag),
                1 => ("prefix", shelf.clone(), &|page| page.path.starts_with(&shelf)),
                _ => ("url", format!("site.test{}", chosen.path), &|page| page.path == chosen.path),
            };
            let covered = self.pages.iter().filter(|(page, _)| covers(page));
            let replaced: Vec<_> =
                covered.map(|(page, oldest)| (oldest, self.site.replace(page))).collect();

            let body = format!(r#"{{"{field}":"{value}"}}"#);
            let headers = format!(
                "Host: localhost\nContent-Type: application/json\nContent-Length: {}",
                body.len()
            );
            admin.send(Client::head_of("POST", "/api/purge", &headers)).send(&body);
            let Some(answer) = admin.try_head() else {
                return assert!(!self.is_alive(), "no answer to {body}");
            };
            assert_eq!(answer.status(), 200, "{body}: {:?}", admin.finish());
            replaced.iter().for_each(|(oldest, version)| oldest.store(*version, SeqCst));
            self.purges.fetch_add(1, SeqCst);

            // Paced by the requests, or a slow machine would purge faster than it stores.
            let next = self.replies.load(SeqCst) + random.usize(..40);
            while self.replies.load(SeqCst) < next && self.is_alive() {
                sleep(Duration::from_millis(1));
            }
        }
    }
}

#[test]
fn what_finished_two_seconds_before_a_kill_hits_with_an_age_that_includes_the_downtime() {
    let (site, disk) = (Site::new(), Disk::new());
    let pages = Page::assorted(30, &mut Rng::with_seed(1));
    let (film, part) = (Page::sized(30, 8 * MIB), "Range: bytes=7000000-7400000");
    let larder = disk.serve(&site.origin, "");
    pages.iter().for_each(|page| drop(page.get(&larder, "")));
    film.get(&larder, part);
    // Real time must pass: the promise is in seconds, and another process cannot share a clock.
    sleep(Duration::from_millis(2100));
    drop(larder);
    sleep(Duration::from_secs(2));

    let (larder, fetches) = (disk.serve(&site.origin, ""), site.origin.fetches());
    for (page, headers) in pages.iter().map(|page| (page, "")).chain([(&film, part)]) {
        let age = page.get(&larder, headers).hit().header("Age").unwrap();
        assert!(age.parse::<u64>().unwrap() >= 4, "{} has an Age of {age}", page.path);
    }
    assert_eq!(site.origin.fetches(), fetches);
}

#[test]
fn object_killed_in_mid_write_is_a_miss_and_its_space_comes_back() {
    let half = noise(4 * MIB);
    // There is no validator, so the half that came can never be joined to the rest.
    let sized = (format!("Content-Length: {}", 8 * MIB), half.clone());
    for (framing, sent) in [sized, (CHUNKED.into(), chunk(&half))] {
        let (origin, disk) = (Origin::scripted(), Disk::new());
        let larder = disk.serve(&origin, "--memory 1MiB");
        let mut client = larder.start("GET", "/film", "");
        let mut call = origin.call();
        scope(|threads| {
            threads.spawn(|| call.send(head(200, &format!("{LASTING}\n{framing}"))).send(sent));
            client.head();
            client.expect(&half);
        });
        eventually(|| disk.usage() > 3 * MIB);
        drop(larder);

        let larder = disk.serve(&origin, "--memory 1MiB");
        assert_eq!(larder.get("/film", IF_CACHED).status(), 504);
        eventually(|| disk.usage() < MIB);
        let mut client = larder.start("GET", "/film", "");
        origin.call().answer(reply(200, LASTING, "anew"));
        client.finish().is(200, "anew");
    }
}

#[test]
fn fetch_under_way_at_a_purge_does_not_come_back_after_a_restart() {
    let (origin, disk, body) = (Origin::scripted(), Disk::new(), noise(MIB));
    let whole = reply(200, &format!("{LASTING}\nETag: \"1\"\nCache-Tag: films"), &body);
    let (start, end) = whole.split_at(whole.len() - KIB);
    for purge in ["site.test/film", "--prefix /fi", "--tag films"] {
        let larder = disk.serve(&origin, "--memory 256KiB");
        let mut client = larder.start("GET", "/film", "");
        let mut call = origin.call();
        scope(|threads| {
            threads.spawn(|| call.send(start));
            client.head();
            client.expect(&body[..MIB - KIB]);
        });
        let command = format!("purge {purge} --admin {}", larder.admin().address);
        crate::running::output(&mut crate::running::larder(&command));
        call.answer(end);
        client.finish().is(200, &body);
        stop(larder);

        let larder = disk.serve(&origin, "");
        for range in ["", "Range: bytes=0-99", "Range: bytes=-99"] {
            let reply = larder.get("/film", &format!("{IF_CACHED}\n{range}"));
            assert_eq!(reply.status(), 504, "after purge {purge}: {reply:?}");
        }
    }
}
