//! The larders of a round: their configuration, reloads and restarts.

use std::collections::HashSet;
use std::process::Command;
use std::sync::{LazyLock, Mutex};
use std::time::Duration;
use std::{env, fs};

use fastrand::Rng;
use larder_scenarios::{Client, eventually};
use tempfile::TempDir;

use crate::credentials::{Credential, Host, PROXY_LOGIN};
use crate::origin::Site;
use crate::redis::Redis;
use crate::running::{Serving, program, text};
use crate::setup::Mode;
use crate::site_rule;

pub(crate) struct Larders {
    pub(crate) members: Vec<Member>,
    /// After the members, so that it outlives them.
    redis: Option<Redis>,
}

pub(crate) struct Member {
    pub(crate) listeners: Listeners,
    /// Those that this process has passed to the mirror that they are meant for.
    pub(crate) delivered_credentials: Mutex<HashSet<Credential>>,
    process: Mutex<Serving>,
    flags: String,
    folder: TempDir,
}

pub(crate) struct Listeners {
    pub(crate) http: Client,
    pub(crate) admin: Client,
    pub(crate) thrift: String,
    pub(crate) sunrpc: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    Graceful,
    Killed,
}

fn binary(arguments: &str) -> Command {
    let path = env::var("MODEL_BINARY").unwrap_or_else(|_| env!("CARGO_BIN_EXE_larder").into());
    program(&path, arguments)
}

/// `MODEL_BINARY` may be an older release.
pub(crate) fn has_flag(flag: &str) -> bool {
    static HELP: LazyLock<String> = LazyLock::new(|| text(&mut binary("serve --help")));
    HELP.contains(flag)
}

pub(crate) fn can_run_sites() -> bool {
    has_flag("--esi")
}

impl Larders {
    pub(crate) fn start(site: &Site, random: &mut Rng) -> Self {
        let Some(cluster) = site.setup.cluster else {
            return Self { members: vec![Member::create(site, "", random)], redis: None };
        };
        let redis = Redis::start();
        let placement = format!("{:?}", cluster.placement).to_lowercase();
        let roles = ["node", "node", if cluster.has_root { "root" } else { "dispatcher" }];
        let members = roles.map(|role| {
            let flags = format!("--cluster {} --placement {placement} --role {role}", redis.url());
            Member::create(site, &flags, random)
        });
        let larders = Self { members: members.into(), redis: Some(redis) };
        larders.await_membership();
        larders
    }

    pub(crate) fn restart(&mut self, member: usize, stop: Stop) {
        let Member { process, flags, folder, .. } = self.members.remove(member);
        let process = process.into_inner().unwrap();
        match stop {
            Stop::Graceful => {
                process.signal("TERM");
                process.exits();
            }
            Stop::Killed => drop(process),
        }
        self.members.insert(member, Member::start(flags, folder));
        self.await_membership();
    }

    /// Whether a write at this member, which took this long, must have been told to all the others.
    /// On a starved machine a member may pass for hung, or drop off the list, and then it is not told.
    pub(crate) fn has_reached_all(&self, member: usize, duration: Duration) -> bool {
        const TAKEN_FOR_HUNG: Duration = Duration::from_secs(2);
        self.redis.is_none() || (duration < TAKEN_FOR_HUNG && self.lists_all(&self.members[member]))
    }

    fn await_membership(&self) {
        if self.redis.is_some() {
            eventually(|| self.members.iter().all(|member| self.lists_all(member)));
        }
    }

    fn lists_all(&self, member: &Member) -> bool {
        let status = member.listeners.admin.get("/api/cluster", "Host: localhost").text();
        let status: serde_json::Value = status.parse().unwrap();
        let listed = status["members"].as_array().unwrap();
        let mut addresses = self.members.iter().map(|it| it.listeners.http.address.to_string());
        listed.len() == self.members.len()
            && addresses.all(|address| listed.iter().any(|it| it["address"] == address))
    }
}

impl Member {
    fn create(site: &Site, flags: &str, random: &mut Rng) -> Self {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        fs::write(folder.path().join("larder.toml"), configuration(site, flags, random)).unwrap();
        Self::start(flags.into(), folder)
    }

    fn start(flags: String, folder: TempDir) -> Self {
        let mut command = binary("");
        command.current_dir(&folder);
        let process = Serving::by(command, &format!("--config larder.toml {flags}"));
        let listeners = Listeners {
            http: Client { address: process.address },
            admin: process.admin(),
            thrift: process.via("thrift"),
            sunrpc: process.via("sunrpc"),
        };
        let (process, delivered_credentials) = (Mutex::new(process), Mutex::default());
        Self { listeners, delivered_credentials, process, flags, folder }
    }

    /// Draws the policy, a small memory's size, compression and the parent anew.
    pub(crate) fn reload(&self, site: &Site, random: &mut Rng) {
        let mut process = self.process.lock().unwrap();
        let file = configuration(site, &self.flags, random);
        fs::write(self.folder.path().join("larder.toml"), file).unwrap();
        process.signal("HUP");
        let said = process.says("reloaded");
        assert!(said.contains("has reloaded") && !said.contains("panicked"), "{said}");
    }
}

fn configuration(site: &Site, flags: &str, random: &mut Rng) -> String {
    let setup = site.setup;
    let mut lines = vec![
        "threads = 2\nno-advice = true\ndrain-timeout = '5s'\nallow-to = ['127.0.0.1']".to_owned(),
        "thrift = '127.0.0.1:0'\nsunrpc = '127.0.0.1:0'".into(),
        "resolve = ['main.test=127.0.0.1', 'public.test=127.0.0.1', 'files.test=127.0.0.1']".into(),
        format!("policy = '{}'", random.choice(["adaptive", "lru", "s3fifo", "sieve"]).unwrap()),
    ];
    if !flags.contains("dispatcher") {
        let sizes: &[&str] =
            if setup.has_small_memory { &["400KiB", "700KiB", "1MiB"] } else { &["256MiB"] };
        lines.push(format!("memory = '{}'", random.choice(sizes).unwrap()));
        lines.extend(setup.has_disk.then(|| "disk = 'disk'".into()));
    }
    let compresses = match setup.mode {
        Mode::CompressedSite => true,
        _ => random.bool() && has_flag("--compress"),
    };
    lines.extend(compresses.then(|| "compress = true".into()));
    lines.extend(setup.has_esi().then(|| "esi = true".into()));
    if setup.has_parent {
        let parent = random.choice(Host::PARENTS).unwrap();
        let password = parent.secret("password");
        lines.push(format!("parent = 'http://larder:{password}@{}'", site.authority(parent)));
    }
    if setup.mode == Mode::MirrorAndProxy {
        lines.push(format!("proxy-auth = ['{PROXY_LOGIN}']"));
    }
    let kind_of = |host| match host {
        Host::Registry => "oci".into(),
        _ => format!("{:?}", setup.kind).to_lowercase(),
    };
    if setup.mode.has_mirrors() {
        let mirrors = [Host::Main, Host::Public, Host::Registry]
            .map(|host| format!("{host:?}:{}={}", kind_of(host), site.url(host, "")));
        lines.push(format!("mirror = {mirrors:?}"));
        if setup.names_private_mirrors {
            lines.push(format!("mirror-private = ['{:?}', '{:?}']", Host::Main, Host::Registry));
        }
    }
    if setup.mode.has_mirror_hosts() {
        let hosts = Host::ORIGINS.map(|host| format!("{}={}", kind_of(host), host.name()));
        lines.push(format!("mirror-host = {hosts:?}"));
    }
    if setup.mode.has_site_rules() {
        lines.extend([site_rule::flags(setup), site_rule::tables(setup)]);
    }
    if setup.mode.is_reverse() {
        lines.push(format!(
            "[[route]]\nhost = 'main.test'\norigin = '{}'",
            site.url(Host::Main, "")
        ));
    }
    for resource in &setup.resources {
        if let Some(rule) = resource.rule {
            lines.push(format!("[[rule]]\npath = '{}'\n{}", resource.path, rule.other_keys));
            lines.extend(rule.ttl_seconds.map(|seconds| format!("ttl = '{seconds}s'")));
        }
    }
    lines.join("\n")
}
