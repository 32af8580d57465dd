//! Bad clients, bad origins, purges and reloads at once, with every byte checked.
//! `docs/testing.md` has the command for a long run.
//!
//! The seed fixes the requests, the faults and the delays, but not how the threads interleave.

mod clients;
mod member;
mod pages;
mod request;
mod site;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use fastrand::Rng;
use larder_scenarios::*;

use self::member::{MOST_MEMORY, Member};
use self::pages::{HOT, Page, Versions};
use self::site::Site;
use crate::MIB;
use crate::process::memory;
use crate::redis::Redis;
use crate::running::setting;

const CLIENTS: usize = 16;
/// A shorter run is still filling its caches in its second quarter.
const LONG_ENOUGH_TO_LEVEL: Duration = Duration::from_secs(300);
/// A run goes on until it has seen each of these, however slow the machine.
const EVENTS: [&str; 6] = ["hits", "other replies", "errors", "cut replies", "purges", "reloads"];

#[test]
fn one_larder_serves_only_right_bytes_and_leaks_nothing() {
    let (trial, random) = Trial::new(false);
    trial.run(&mut [Member::start(&trial.site, "")], random);
}

#[test]
#[ignore = "needs redis-server"]
fn a_cluster_with_disks_and_a_mirror_serves_only_right_bytes_and_leaks_nothing() {
    let ((trial, random), redis) = (Trial::new(true), Redis::start());
    let common = format!(
        "--cluster {} --disk FOLDER/disk --disk-size 96MiB --mirror apt=http://{}/apt",
        redis.url(),
        trial.site.address
    );
    let mut members = ["root", "node", "node"]
        .map(|role| Member::start(&trial.site, &format!("{common} --role {role}")));
    for Member { larder, .. } in &members {
        eventually(|| larder.api("cluster")["members"].as_array().unwrap().len() == members.len());
        eventually(|| larder.api("stats")["disk"]["is_loaded"] == true);
    }
    trial.run(&mut members, random);
}

struct Trial {
    site: Arc<Site>,
    has_disks: bool,
    /// Those that no acknowledged purge has covered.
    oldest: Versions,
    counts: Mutex<BTreeMap<&'static str, usize>>,
    is_over: AtomicBool,
}

/// Stops the clients even if the test is failing.
struct Ending<'a>(&'a Trial);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

impl Trial {
    fn new(has_disks: bool) -> (Self, Rng) {
        let mut random = Rng::with_seed(setting("STRESS_SEED", 1));
        let (site, oldest) = (Site::start(random.fork()), Versions::new());
        (Self { site, has_disks, oldest, counts: Mutex::default(), is_over: false.into() }, random)
    }

    fn count(&self, event: &'static str) {
        *self.counts.lock().unwrap().entry(event).or_default() += 1;
    }

    fn run(&self, members: &mut [Member], mut random: Rng) {
        let length = Duration::from_secs(setting("STRESS_SECONDS", 4));
        let at_first: Vec<_> = members.iter().map(|member| member.descriptors().len()).collect();
        let doors: &Vec<_> = &members.iter().map(|member| *member.larder).collect();
        let ids: Vec<_> = members.iter().map(|member| member.larder.id()).collect();
        let (began, mut peaks) = (Instant::now(), vec![[0; 4]; members.len()]);
        let has_seen_all = || EVENTS.iter().all(|it| self.counts.lock().unwrap().contains_key(it));
        scope(|threads| {
            let _ending = Ending(self);
            for random in (0..CLIENTS).map(|_| random.fork()) {
                threads.spawn(move || {
                    let _ending = Ending(self);
                    clients::browse(self, doors, random);
                });
            }
            while !self.is_over.load(SeqCst) && (began.elapsed() < length || !has_seen_all()) {
                assert!(began.elapsed() < length + 5 * PATIENCE, "only {:?}", self.counts);
                sleep(Duration::from_millis(random.u64(..150)));
                let member = &mut members[random.usize(..members.len())];
                if random.usize(..12) == 0 {
                    member.reload(&mut random);
                    self.count("reloads");
                } else {
                    self.replace_and_purge(member, &mut random);
                }
                let quarter = ((4.0 * began.elapsed().div_duration_f64(length)) as usize).min(3);
                for (peaks, &id) in peaks.iter_mut().zip(&ids) {
                    peaks[quarter] = memory(id, "RssAnon").max(peaks[quarter]);
                }
            }
        });
        println!("{:?}", self.counts.lock().unwrap());
        println!("the test itself has {} MiB", memory(std::process::id(), "RssAnon") / MIB);
        members.iter_mut().for_each(|member| member.reload(&mut random));
        peaks.into_iter().for_each(|peaks| check_memory(peaks, length));
        self.check_descriptors(members, &at_first);
    }

    /// A page that comes back from before the purge then shows by its version.
    fn replace_and_purge(&self, member: &Member, random: &mut Rng) {
        let chosen = Page::new(random.usize(..HOT));
        let (field, name_of): (_, fn(&Page) -> String) = match random.usize(..20) {
            0 => ("tag", Page::tag),
            1 => ("prefix", Page::shelf),
            _ => ("url", |page| format!("http://site.test{}", page.path())),
        };
        let (name, versions) = (name_of(&chosen), &self.site.versions);
        let covered: Vec<_> = Page::of_each_series().filter(|it| name_of(it) == name).collect();
        covered.iter().for_each(|page| versions.set(page, versions.of(page) + 1));
        if self.purge(member, field, &name) {
            covered.iter().for_each(|page| self.oldest.set(page, versions.of(page)));
            self.count("purges");
        }
    }

    /// Gives whether it was acknowledged. On a busy machine, a member or a disk may be too slow.
    fn purge(&self, member: &Member, field: &str, value: &str) -> bool {
        let (headers, body) = (
            "Host: localhost\nContent-Type: application/json",
            format!(r#"{{"{field}":"{value}"}}"#),
        );
        let answer = member.larder.admin().send("POST", "/api/purge", headers, body);
        assert!(answer.status() == 200 || (answer.status() == 502 && self.has_disks), "{answer:?}");
        answer.status() == 200
    }

    fn check_descriptors(&self, members: &[Member], at_first: &[usize]) {
        eventually(|| self.purge(&members[0], "prefix", "/"));
        // A disk keeps its newest pack open, and members keep in touch.
        let spare = if self.has_disks { 2 * members.len() } else { 0 };
        let began = Instant::now();
        for (member, at_first) in members.iter().zip(at_first) {
            while let open = member.descriptors()
                && open.len() > at_first + spare
            {
                // Idle connections between members last for 30 seconds.
                assert!(began.elapsed() < 3 * PATIENCE, "{at_first} at first, and now {open:#?}");
                self.site.hang_up();
                sleep(Duration::from_millis(100));
            }
            println!("descriptors: {at_first} at first, {} at last", member.descriptors().len());
        }
    }
}

/// Takes the peak in each quarter of the run, since purges and reloads make any one instant a matter of luck.
fn check_memory(peaks: [usize; 4], length: Duration) {
    println!("resident MiB at most, by quarter: {:?}", peaks.map(|peak| peak / MIB));
    assert!(peaks.iter().all(|&peak| peak < MOST_MEMORY * 115 / 100 + 32 * MIB), "past the bound");
    if length >= LONG_ENOUGH_TO_LEVEL {
        assert!(peaks[3] < peaks[0].max(peaks[1]) * 110 / 100 + 8 * MIB, "memory has grown");
    }
}
