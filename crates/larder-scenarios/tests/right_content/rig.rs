use std::sync::Arc;
use std::time::Duration;

use larder_mirror::{Actions, Rule};
use larder_rules::FOREVER;
use larder_scenarios::*;

pub(crate) const ANN: &str = "Authorization: Basic ann";
pub(crate) const BOB: &str = "Authorization: Basic bob";
pub(crate) const LONG_AGO: &str = "Last-Modified: Sat, 01 Jan 2000 00:00:00 GMT";
pub(crate) const WHEEL: &str = "/pypi/a-1.whl";

pub(crate) fn add_rule(setup: &mut Setup, actions: Actions) {
    setup.settings.rules.written.push(Rule { hosts: Vec::new(), paths: Vec::new(), actions });
}

/// A forward proxy with this rule for everything.
pub(crate) fn ruled(actions: Actions) -> Larder {
    Larder::with(|setup| add_rule(setup, actions))
}

pub(crate) fn lasting(seconds: u64) -> Actions {
    Actions { ttl: Some(Duration::from_secs(seconds)), ..Actions::default() }
}

pub(crate) fn for_good() -> Actions {
    lasting(FOREVER.as_secs())
}

pub(crate) fn rechecking(actions: Actions) -> Actions {
    Actions { recheck: Some(Duration::from_secs(600)), ..actions }
}

pub(crate) fn names<const N: usize>(names: [&str; N]) -> Option<Arc<[String]>> {
    Some(names.map(String::from).into())
}

/// `label` is `[NAME:]KIND`.
pub(crate) fn add_mirror(setup: &mut Setup, label: &str, upstream: &Origin) {
    let mirror = format!("{label}={}", upstream.url("")).parse().unwrap();
    setup.settings.rules.mirrors.push(Arc::new(mirror));
}

pub(crate) fn mirror(label: &str, upstream: &Origin) -> Larder {
    Larder::with(|setup| add_mirror(setup, label, upstream))
}

pub(crate) fn add_host(setup: &mut Setup, kind: &str) {
    setup.settings.rules.hosts.push((kind.parse().unwrap(), "127.0.0.1".parse().unwrap()));
}

/// Where a larder keeps its objects.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Tiers {
    Memory,
    Disk,
    Both,
}

impl Tiers {
    pub(crate) const ALL: [Self; 3] = [Self::Memory, Self::Disk, Self::Both];

    pub(crate) fn set_up(self, setup: &mut Setup) {
        match self {
            Self::Memory => {}
            Self::Disk => setup.disk(0, Drive::new(), 64 << 20),
            Self::Both => setup.disk(32 << 20, Drive::new(), 64 << 20),
        }
    }
}

/// A 200, without its body for a HEAD.
pub(crate) fn found(asked: &Message, headers: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    match asked.line.starts_with("HEAD") {
        true => head(200, &format!("{headers}\nContent-Length: {}", body.as_ref().len())),
        false => reply(200, headers, body),
    }
}

pub(crate) fn is_conditional(asked: &Message) -> bool {
    asked.header("If-None-Match").or(asked.header("If-Modified-Since")).is_some()
}

/// The value of the request's credential, or `nobody`.
pub(crate) fn user_of(asked: &Message) -> String {
    let value = ["Authorization", "X-Api-Key", "Cookie"].iter().find_map(|name| asked.header(name));
    value.unwrap_or("nobody".into())
}

/// Gives each user a page with their name, and a 304 to any condition, as WordPress does with its feeds.
pub(crate) fn personal_pages(headers: &str) -> Origin {
    let headers = headers.to_owned();
    Origin::with(move |asked, _| match is_conditional(asked) {
        true => head(304, &headers),
        false => found(asked, &headers, user_of(asked)),
    })
}

/// The value of a header line.
pub(crate) fn value(line: &str) -> &str {
    line.split_once(": ").map_or("nobody", |(_, value)| value)
}

pub(crate) fn sha256(bytes: impl AsRef<[u8]>) -> String {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes.as_ref());
    digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}
