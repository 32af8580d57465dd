//! What must hold at each stage of an upgrade, whichever member a client asks.

use larder_scenarios::*;

use super::fleet::{Fleet, Placement, Seat};
use super::sites::{ANN, HEURISTIC, Sites, tag_of, tarball, wheel};
use crate::cluster::{figure, purge};
use crate::running::Serving;

/// Enough for each node to hold some.
const PAGES: usize = 8;

pub(super) struct Stage<'a> {
    fleet: &'a Fleet,
    sites: &'a Sites,
    /// Keeps its URLs apart from those of other stages.
    name: String,
}

/// What the released binaries stored, before any was replaced.
pub(super) struct Stored {
    pages: Vec<String>,
    /// As a lock file has it.
    link: String,
}

impl<'a> Stage<'a> {
    pub(super) fn new(fleet: &'a Fleet, sites: &'a Sites, name: &str) -> Self {
        println!("stage {name}");
        Self { fleet, sites, name: name.to_lowercase() }
    }

    pub(super) fn check_all(&self) {
        self.check_requests_pass_between_members();
        self.check_writes();
        self.check_purges();
        self.check_mirror_links();
        self.check_private_mirror();
    }

    pub(super) fn store_what_must_last(&self) -> Stored {
        // A recorded disk cannot show that a guessed lifetime still holds, since it lasts a day.
        let names = (0..PAGES).map(|number| format!("lasting{number}")).chain([HEURISTIC.into()]);
        let pages = names.map(|name| self.cached_page(&name)).collect();
        let link = self.link(Seat::Dispatcher, "lasting");
        self.at(Seat::Dispatcher, |member| member.get(&link, "")).is(200, wheel("lasting"));
        Stored { pages, link }
    }

    pub(super) fn check_lasted(&self, stored: &Stored) {
        let fetches = || self.sites.pages.fetches() + self.sites.files.fetches();
        let before = fetches();
        for path in &stored.pages {
            let reply = self.get(Seat::Dispatcher, path);
            // The tables forget what a node held when it leaves, and then the root answers.
            if self.fleet.placement == Placement::Hash {
                reply.hit();
            }
        }
        for seat in Seat::DISPATCHING {
            self.at(seat, |member| member.get(&stored.link, "")).is(200, wheel("lasting"));
        }
        assert_eq!(fetches(), before, "what the release stored was fetched again");
    }

    /// A member that cannot talk to another goes around it, and the client is none the wiser.
    fn check_requests_pass_between_members(&self) {
        let direct_fetches =
            || Seat::DISPATCHING.map(|seat| self.at(seat, |it| figure(it, "origin_requests")));
        let (direct_before, before) = (direct_fetches(), self.sites.pages.fetches());
        for number in 0..PAGES {
            let path = self.cached_page(&format!("shared{number}"));
            for seat in Seat::ALL {
                self.get(seat, &path).hit();
            }
        }
        assert_eq!(self.sites.pages.fetches(), before + PAGES);
        assert_eq!(direct_fetches(), direct_before, "a member went around the root");
    }

    fn check_writes(&self) {
        for seat in Seat::ALL {
            let path = self.cached_page(&format!("written-at-{seat:?}"));
            let (url, text) =
                (self.sites.pages.url(&path), format!("{path}, written\n").repeat(99));
            self.at(seat, |member| member.send("PUT", &url, "", &text)).is(200, "written");
            assert_eq!(self.sites.current(&path), text);
            self.assert_is_current(&path);
        }
    }

    fn check_purges(&self) {
        for seat in Seat::ALL {
            for form in ["url", "prefix", "tag", "method"] {
                let path = self.cached_page(&format!("{form}-purged-at-{seat:?}"));
                let url = self.sites.pages.url(&path);
                self.sites.change(&path);
                let status = self.at(seat, |member| match form {
                    "method" => member.send("PURGE", &url, "", "").status(),
                    "tag" => purge(member, form, &tag_of(&path)).0,
                    _ => purge(member, form, &url).0,
                });
                assert_eq!(status, 200, "{path}");
                self.assert_is_current(&path);
            }
        }
    }

    /// A link that any member wrote holds at every other, and its file is fetched once.
    fn check_mirror_links(&self) {
        for writer in Seat::DISPATCHING {
            let project = format!("{}{}", self.name, writer as usize);
            let (link, before) = (self.link(writer, &project), self.sites.files.fetches());
            for reader in Seat::DISPATCHING.into_iter().filter(|seat| *seat != writer) {
                self.at(reader, |member| member.get(&link, "")).is(200, wheel(&project));
            }
            assert_eq!(self.sites.files.fetches(), before + 1, "{link}");
        }
    }

    fn check_private_mirror(&self) {
        for number in 0..PAGES {
            let path = format!("/{0}/-/{0}-{number}.0.0.tgz", self.name);
            for seat in Seat::DISPATCHING {
                let get = |headers| self.at(seat, |it| it.get(&format!("/npm{path}"), headers));
                get(ANN).is(200, tarball(&path));
                get("").is(401, "");
                get("Authorization: Basic ZXZlOmd1ZXNz").is(401, "");
            }
        }
    }

    /// The path of a new page, which a node and the root now hold.
    pub(super) fn cached_page(&self, name: &str) -> String {
        let path = format!("/{}/{name}", self.name);
        // The tables store a page at its third request.
        eventually(|| self.get(Seat::Dispatcher, &path).cache_status() == "hit");
        path
    }

    /// Purges at the first member that is running.
    pub(super) fn change_and_purge(&self, path: &str) {
        self.sites.change(path);
        let url = self.sites.pages.url(path);
        let purge_at = |seat| self.fleet.with(seat, |member| purge(member, "url", &url));
        let (status, answer) = Seat::ALL.into_iter().find_map(purge_at).unwrap();
        assert_eq!(status, 200, "{answer}");
    }

    pub(super) fn assert_is_current(&self, path: &str) {
        for seat in Seat::ALL {
            self.get(seat, path);
        }
    }

    /// The reply must be the page as it is now.
    #[track_caller]
    fn get(&self, seat: Seat, path: &str) -> Message {
        let reply = self.at(seat, |member| member.get(&self.sites.pages.url(path), ""));
        let is_current = reply.status() == 200 && reply.text() == self.sites.current(path);
        assert!(is_current && reply.is_whole, "{path} at {seat:?}: {reply:?}");
        reply
    }

    fn link(&self, seat: Seat, project: &str) -> String {
        let index = self.at(seat, |member| member.get(&format!("/pypi/simple/{project}/"), ""));
        let text = index.text();
        let link = text.split('"').find_map(|part| part.strip_prefix("http://site.test"));
        link.unwrap_or_else(|| panic!("no link at {seat:?}: {index:?}")).to_owned()
    }

    fn at<T>(&self, seat: Seat, work: impl FnOnce(&Serving) -> T) -> T {
        self.fleet.with(seat, work).expect("the member is stopped")
    }
}
