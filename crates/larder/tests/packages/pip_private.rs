//! pip with a private index: who gets its passwords, and who gets its wheels.

use std::sync::{Arc, Mutex};

use larder_scenarios::*;

use crate::machine::Machine;
use crate::pip::{INSTALL, wheel, wheel_name};
use crate::registry::{LOGIN, answer, basic, index, payload, sha256};
use crate::running::Serving;

const OTHER_LOGIN: &str = "bob:also-right";

/// A wheel, and who may have it. Without a login, anyone may.
struct Release {
    project: &'static str,
    login: Option<&'static str>,
    wheel: Vec<u8>,
}

impl Release {
    /// `apple` needs `bread`.
    fn new(project: &'static str, login: Option<&'static str>, content: &[u8]) -> Self {
        let needs = if project == "apple" { "Requires-Dist: bread\n" } else { "" };
        let metadata = format!("Metadata-Version: 2.1\nName: {project}\nVersion: 1.0+cpu\n{needs}");
        Self { project, login, wheel: wheel(project, &metadata, content) }
    }

    fn is_for(&self, asked: &Message) -> bool {
        self.login.is_none_or(|login| asked.header("Authorization") == Some(basic(login)))
    }
}

/// An index that has its wheels on its own host, and records the requests that it gets.
struct Index {
    origin: Origin,
    requests: Arc<Mutex<Vec<Message>>>,
}

impl Index {
    fn of(releases: Vec<Release>) -> Self {
        let requests = Arc::<Mutex<Vec<Message>>>::default();
        let log = Arc::clone(&requests);
        let origin = Origin::with(move |asked, _| {
            log.lock().unwrap().push(asked.clone());
            serve(&releases, asked)
        });
        Self { origin, requests }
    }

    fn count(&self, matches: impl Fn(&Message) -> bool) -> usize {
        self.requests.lock().unwrap().iter().filter(|asked| matches(asked)).count()
    }

    fn downloads_of(&self, project: &str) -> usize {
        self.count(|asked| asked.line.starts_with(&format!("GET /simple/{project}/{project}-")))
    }
}

fn serve(releases: &[Release], asked: &Message) -> Vec<u8> {
    let allowed: Vec<_> = releases.iter().filter(|release| release.is_for(asked)).collect();
    if allowed.is_empty() {
        return answer(asked, 401, "WWW-Authenticate: Basic realm=\"index\"", "");
    }
    let (project, file) = asked.target().trim_start_matches("/simple/").split_once('/').unwrap();
    let Some(release) = allowed.iter().find(|release| release.project == project) else {
        return answer(asked, 404, "", "not found");
    };
    if file.is_empty() {
        let name = wheel_name(project);
        return index(asked, "text/html", format!("<!DOCTYPE html><a href=\"{name}\">{name}</a>"));
    }
    // Not every index gives a wheel an `ETag`. This one does for `bread` alone.
    let etag = format!("ETag: \"{}\"", sha256(&release.wheel));
    answer(asked, 200, if project == "bread" { &etag } else { "" }, &release.wheel)
}

/// Installs `apple` and `bread` on a new machine, with the mirror `team` as the index.
fn install(larder: &Serving, login: &str, pip_flags: &str) -> Machine {
    let machine = Machine::new();
    let index = format!("http://{login}@{}/team/simple/", larder.address);
    machine.run(&format!("{INSTALL} --index-url {index} {pip_flags}"));
    machine
}

/// pip keeps passwords by host, so it offers the private mirror's to the public mirror too.
fn the_public_index_gets_no_password(larder_flags: &str) {
    let private = Index::of(vec![Release::new("apple", Some(LOGIN), &payload("apple"))]);
    let public = Index::of(vec![Release::new("bread", None, &payload("bread"))]);
    let larder = Serving::with(&format!(
        "--mirror team:pypi={} --mirror pypi={} {larder_flags}",
        private.origin.url("/simple"),
        public.origin.url("/simple")
    ));

    let machine =
        install(&larder, LOGIN, &format!("--extra-index-url {}/pypi/simple/", larder.url()));
    for project in ["apple", "bread"] {
        assert!(machine.read(&format!("site/{project}.bin")) == payload(project));
    }
    assert_eq!(public.count(|asked| asked.header("Authorization").is_some()), 0);
}

#[test]
#[ignore = "needs python3-pip"]
fn a_password_stays_with_the_mirror_that_is_named_private() {
    the_public_index_gets_no_password("--mirror-private team");
}

#[test]
#[ignore = "needs python3-pip"]
fn a_password_stays_with_the_mirror_that_was_offered_it_first() {
    the_public_index_gets_no_password("");
}

#[test]
#[ignore = "needs python3-pip"]
fn two_users_share_a_wheel_only_if_the_index_shows_that_it_is_the_same() {
    let anns_apple = Release::new("apple", Some(LOGIN), &payload("apple"));
    let bobs_content: Vec<_> = payload("apple").into_iter().rev().collect();
    let bobs_apple = Release::new("apple", Some(OTHER_LOGIN), &bobs_content);
    assert_eq!(anns_apple.wheel.len(), bobs_apple.wheel.len(), "their lengths tell them apart");
    let anns_bread = Release::new("bread", Some(LOGIN), &payload("bread"));
    let bobs_bread =
        Release { login: Some(OTHER_LOGIN), wheel: anns_bread.wheel.clone(), ..anns_bread };
    let index = Index::of(vec![anns_apple, bobs_apple, anns_bread, bobs_bread]);
    let larder = Serving::with(&format!("--mirror team:pypi={}", index.origin.url("/simple")));

    for (login, apple) in [(LOGIN, payload("apple")), (OTHER_LOGIN, bobs_content)] {
        let machine = install(&larder, login, "");
        assert!(machine.read("site/apple.bin") == apple, "{login} got another user's wheel");
        assert!(machine.read("site/bread.bin") == payload("bread"));
    }
    assert_eq!(index.downloads_of("bread"), 1);
}
