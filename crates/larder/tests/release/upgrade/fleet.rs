//! Members that keep their addresses and disks while their binaries change, behind a load balancer.

use std::sync::RwLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use larder_scenarios::eventually;
use tempfile::TempDir;

use crate::binary::{Binary, stop};
use crate::cluster::Site;
use crate::redis::{Redis, free_port};
use crate::running::Serving;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Placement {
    Hash,
    Tables,
}

/// A member's place in the cluster.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Seat {
    Dispatcher,
    FirstNode,
    SecondNode,
    Root,
}

impl Seat {
    pub(super) const ALL: [Self; 4] =
        [Self::Dispatcher, Self::FirstNode, Self::SecondNode, Self::Root];
    /// Those that send a client's request on to the node that holds its object.
    pub(super) const DISPATCHING: [Self; 3] = [Self::Dispatcher, Self::FirstNode, Self::SecondNode];
}

struct Member {
    flags: String,
    /// A request holds this for reading, so a member is stopped only once it has no clients.
    process: RwLock<Option<Serving>>,
}

pub(super) struct Fleet {
    pub(super) placement: Placement,
    members: [Member; 4],
    _redis: Redis,
    _disks: TempDir,
}

impl Fleet {
    pub(super) fn start(binary: &Binary, placement: Placement, flags: &str) -> Self {
        let (redis, disks) = (Redis::start(), tempfile::tempdir().unwrap());
        let placement_name = if placement == Placement::Hash { "hash" } else { "tables" };
        let members = Seat::ALL.map(|seat| {
            let disk = format!("--disk {}/{seat:?} --disk-size 64MiB", disks.path().display());
            let role = match seat {
                Seat::Dispatcher => "dispatcher".into(),
                Seat::FirstNode | Seat::SecondNode => format!("node {disk}"),
                Seat::Root => format!("root {disk}"),
            };
            let flags = format!(
                "--listen 127.0.0.1:{} --no-advice --purge-from 127.0.0.1 --cluster {} \
                 --placement {placement_name} --role {role} {flags}",
                free_port(),
                redis.url()
            );
            Member { process: RwLock::new(Some(binary.serve(&flags))), flags }
        });
        let fleet = Self { placement, members, _redis: redis, _disks: disks };
        fleet.settle();
        fleet
    }

    /// Gives `None` if that member is stopped.
    pub(super) fn with<T>(&self, seat: Seat, work: impl FnOnce(&Serving) -> T) -> Option<T> {
        self.members[seat as usize].process.read().unwrap().as_ref().map(work)
    }

    pub(super) fn remove(&self, seat: Seat) {
        let process = self.members[seat as usize].process.write().unwrap().take();
        stop(process.unwrap());
        self.settle();
    }

    pub(super) fn add(&self, seat: Seat, binary: &Binary) {
        let member = &self.members[seat as usize];
        let process = binary.serve(&member.flags);
        *member.process.write().unwrap() = Some(process);
        self.settle();
    }

    /// Waits until each running member lists just the running members, and takes none to be down.
    fn settle(&self) {
        eventually(|| {
            let status = |seat| self.with(seat, |member| member.api("cluster"));
            let statuses: Vec<_> = Seat::ALL.into_iter().filter_map(status).collect();
            statuses.iter().all(|status| {
                let listed = status["members"].as_array().unwrap();
                listed.len() == statuses.len()
                    && listed.iter().all(|member| member["down"] == false)
                    && status["cut_off"] == false
                    && status["redis_error"].is_null()
            })
        });
    }

    /// Runs `work` while a client of each dispatching member fetches from `site` and checks every
    /// body. `work` is given a way to wait for a hundred more requests.
    pub(super) fn under_load(&self, site: &Site, work: impl FnOnce(&dyn Fn())) {
        let done = &AtomicUsize::new(0);
        std::thread::scope(|scope| {
            // A client ends when its sender is dropped, as it is if `work` panics.
            let _senders = Seat::DISPATCHING.map(|seat| {
                let (sender, ending) = mpsc::channel::<()>();
                let mut random = fastrand::Rng::with_seed(seat as u64);
                let pause = Duration::from_millis(10);
                scope.spawn(move || {
                    while ending.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                        // A third cannot be cached, so that the root is always at work.
                        let kind = if random.u8(..3) == 0 { "private" } else { "" };
                        let path = format!("/{kind}{}", random.u32(..50));
                        if self.with(seat, |member| site.get(member, &path)).is_some() {
                            done.fetch_add(1, SeqCst);
                        }
                    }
                });
                sender
            });
            work(&|| {
                let before = done.load(SeqCst);
                eventually(|| done.load(SeqCst) >= before + 100);
            });
        });
    }
}
