//! A directory that a release filled opens whole in this build.

mod filling;
mod manifest;
mod mistakes;
mod site;

use std::fs;
use std::io::Write;
use std::path::Path;

use larder_scenarios::{DeadPort, Message};
use tempfile::{NamedTempFile, TempDir};

use self::manifest::{Object, Reuse, Run};
use self::site::{Bodies, SLICE, SLICED_LENGTH};
use crate::binary::{Binary, stop};
use crate::cluster::purge;
use crate::record::{Record, files_in};
use crate::running::Serving;

const SLICED: &str = "http://site.test/sliced";

pub(crate) fn record(binary: &Binary, record: &Record) {
    let runs = filling::fill(binary, &record.folder.join("disk"));
    record.write("disk.json", &(serde_json::to_string_pretty(&runs).unwrap() + "\n"));
}

pub(crate) fn check(binary: &Binary, record: &Record) {
    for check in
        [upstream_down, upstream_up, upstream_confirms, offline, gaps_are_filled, purges_last]
    {
        check(&Directory::of(record, binary));
    }
}

fn serve(binary: &Binary, disk: &Path, settings: &str, flags: &str) -> Serving {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(settings.as_bytes()).unwrap();
    let (config, disk) = (file.path().display(), disk.display());
    binary.serve(&format!("--no-advice --config {config} --disk {disk} {flags}"))
}

/// A copy of a recorded directory, for a binary to change.
struct Directory<'a> {
    binary: &'a Binary,
    disk: TempDir,
    runs: Vec<Run>,
}

impl<'a> Directory<'a> {
    fn of(record: &Record, binary: &'a Binary) -> Self {
        let disk = tempfile::tempdir().unwrap();
        for file in files_in(&record.folder.join("disk")) {
            fs::copy(&file, disk.path().join(file.file_name().unwrap())).unwrap();
        }
        Self { binary, disk, runs: serde_json::from_str(&record.read("disk.json")).unwrap() }
    }

    fn forward_proxy(&self, parent: &str) -> Serving {
        serve(self.binary, self.disk.path(), "", &format!("--parent {parent}"))
    }

    /// Starts larder as each run did, and visits that run's objects.
    fn for_each_object(&self, flags: &str, visit: impl Fn(&Serving, &Object)) {
        assert!(self.runs.iter().any(|run| !run.objects.is_empty()));
        for run in &self.runs {
            let larder = serve(self.binary, self.disk.path(), &run.settings, flags);
            for object in &run.objects {
                visit(&larder, object);
            }
            assert_eq!(larder.api("stats")["disk"]["damaged"], 0);
            stop(larder);
        }
    }
}

/// The reply must be the recorded one.
#[track_caller]
fn fetch(larder: &Serving, object: &Object) -> Message {
    let reply = larder.get(&object.target, &object.request_headers);
    object.assert_is(&reply);
    reply
}

fn upstream_down(directory: &Directory) {
    let parent = DeadPort::refusing();
    directory.for_each_object(
        &format!("--parent {}", parent.url("")),
        |larder, object| match object.reuse {
            Reuse::Fresh => {
                fetch(larder, object).hit();
            }
            Reuse::Heuristic | Reuse::Stale => {
                fetch(larder, object);
            }
            Reuse::NoCache | Reuse::Private => {
                let reply = larder.get(&object.target, &object.request_headers);
                assert!(reply.status() >= 500, "{}: {reply:?}", object.target);
            }
        },
    );
}

fn upstream_up(directory: &Directory) {
    let site = site::start(Bodies::Sent);
    directory.for_each_object(&format!("--parent {}", site.url("")), |larder, object| {
        // The second reply is from whatever the first left in the cache.
        fetch(larder, object);
        fetch(larder, object);
    });
}

fn upstream_confirms(directory: &Directory) {
    let site = site::start(Bodies::Withheld);
    directory.for_each_object(&format!("--parent {}", site.url("")), |larder, object| {
        if object.reuse.may_be_fetched_again() {
            return;
        }
        let reply = fetch(larder, object);
        if object.reuse == Reuse::Fresh {
            reply.hit();
        } else if object.reuse == Reuse::Private {
            for stranger in ["", "Authorization: Basic ZXZlOmd1ZXNz"] {
                larder.get(&object.target, stranger).is(401, "");
            }
        }
    });
}

fn offline(directory: &Directory) {
    let parent = DeadPort::refusing();
    directory.for_each_object(
        &format!("--offline --parent {}", parent.url("")),
        |larder, object| {
            if object.reuse != Reuse::Private {
                fetch(larder, object);
            }
        },
    );
}

fn gaps_are_filled(directory: &Directory) {
    let site = site::start(Bodies::Sent);
    let larder = directory.forward_proxy(&site.url(""));
    larder.get(SLICED, "").is(200, site::numbered(SLICED_LENGTH));
    larder.get(SLICED, "").is(200, site::numbered(SLICED_LENGTH)).hit();
    assert_eq!(larder.api("stats")["origin_bytes"], 2 * SLICE);
}

fn purges_last(directory: &Directory) {
    let parent = DeadPort::refusing();
    let larder = directory.forward_proxy(&parent.url(""));
    for (field, value) in [("tag", "pages"), ("url", "http://site.test/varied")] {
        assert_eq!(purge(&larder, field, value).0, 200);
    }
    stop(larder);
    let larder = directory.forward_proxy(&parent.url(""));
    assert_eq!(larder.get("http://site.test/page", "").status(), 502);
    assert_eq!(larder.get("http://site.test/varied", "Accept-Language: fr").status(), 502);
    larder.get("http://site.test/gone", "").is(404, "gone").hit();
}

fn on_every_record(check: fn(&Directory)) {
    for record in Record::all() {
        println!("the disk of {}", record.release());
        check(&Directory::of(&record, &Binary::current()));
    }
}

#[test]
fn released_objects_are_served_with_the_upstream_down() {
    on_every_record(upstream_down);
}

#[test]
fn released_objects_are_served_with_the_upstream_up() {
    on_every_record(upstream_up);
}

#[test]
fn no_released_body_is_fetched_again_and_a_private_one_stays_private() {
    on_every_record(upstream_confirms);
}

#[test]
fn a_released_recording_replays_offline() {
    on_every_record(offline);
}

#[test]
fn released_slices_are_joined_with_new_ones() {
    on_every_record(gaps_are_filled);
}

#[test]
fn released_objects_can_be_purged_for_good() {
    on_every_record(purges_last);
}
