//! Twice a second, a member announces itself, learns who else is there, and reads the log of purges.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use larder_proxy::Proxy;
use parking_lot::Mutex;

use crate::redis_client::LuaScript;
use crate::roster::{Announcement, Load, Unlisted};
use crate::{Membership, RedisClient, RedisFailure, Role};

pub(crate) const INTERVAL: Duration = Duration::from_millis(500);
/// Redis drops a member from the list after this long without a heartbeat.
pub(crate) const MEMBER_TIMEOUT: Duration = Duration::from_secs(5);

static SCRIPT: LazyLock<LuaScript> =
    LazyLock::new(|| LuaScript::new(include_str!("heartbeat.lua")));

/// How far a member has read the log of purges.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Bookmark {
    pub(crate) epoch: String,
    pub(crate) position: u64,
}

impl Bookmark {
    /// The bookmark that this member saved on its disk in an earlier run.
    fn load(proxy: &Proxy) -> Option<Self> {
        let text = proxy.store.configured_disk()?.bookmark();
        let (epoch, position) = text.trim_end().split_once(' ')?;
        Some(Self { epoch: epoch.into(), position: position.parse().ok()? })
    }

    fn save(&self, proxy: &Proxy) {
        let text = format!("{} {}\n", self.epoch, self.position);
        if let Some(disk) = proxy.store.configured_disk() {
            disk.set_bookmark(text);
        }
    }
}

pub(crate) struct HeartbeatReply {
    pub(crate) bookmark: Bookmark,
    /// The log's entries after the bookmark that was given, as far as Redis still has them.
    pub(crate) entries: Vec<String>,
    pub(crate) members: Vec<Announcement>,
}

/// A Redis key. The braces are a hash tag, which keeps a cluster's keys on one Redis server.
pub(crate) fn key(cluster: &str, name: &str) -> String {
    format!("larder:{{{cluster}}}:{name}")
}

/// What a run of the heartbeat script does to the list of members.
pub(crate) enum Presence<'a> {
    Announce(&'a Announcement),
    Leave(SocketAddr),
    ReadOnly,
}

/// Runs the heartbeat script, which also appends `new_entries` to the log of purges.
pub(crate) async fn exchange(
    client: &RedisClient,
    cluster: &str,
    presence: Presence<'_>,
    bookmark: &Bookmark,
    new_entries: &[String],
) -> Result<HeartbeatReply, RedisFailure> {
    let keys = ["members", "expiries", "state", "purges"].map(|name| key(cluster, name));
    let (address, announcement) = match presence {
        Presence::Announce(me) => {
            (me.address.to_string(), serde_json::to_string(me).unwrap_or_default())
        }
        Presence::Leave(address) => (address.to_string(), String::new()),
        Presence::ReadOnly => Default::default(),
    };
    let mut arguments = vec![address, announcement, MEMBER_TIMEOUT.as_millis().to_string()];
    arguments.extend([bookmark.epoch.clone(), bookmark.position.to_string()]);
    arguments.push(format!("{:016x}", fastrand::u64(..)));
    arguments.extend_from_slice(new_entries);
    let (epoch, position, entries, members): (String, u64, Vec<String>, Vec<String>) =
        client.run(&SCRIPT, &keys, &arguments).await?;
    let members = members.iter().filter_map(|text| serde_json::from_str(text).ok()).collect();
    Ok(HeartbeatReply { bookmark: Bookmark { epoch, position }, entries, members })
}

pub(crate) struct Heartbeat {
    /// Held for a whole beat, so that beats never overlap.
    state: tokio::sync::Mutex<State>,
    redis_error: Mutex<Option<String>>,
    has_left: AtomicBool,
}

struct State {
    bookmark: Bookmark,
    has_beaten: bool,
    announcements: u64,
    /// Since when Redis has answered without a break, in one epoch.
    steady_since: Option<Instant>,
    /// When this member started, in milliseconds since 1970.
    started: u64,
    rate: RequestRate,
}

/// The count of requests at a recent moment, and their rate in the interval before that moment.
struct RequestRate {
    measured_at: Instant,
    requests: u64,
    per_second: f64,
}

impl Heartbeat {
    pub(crate) fn new(proxy: &Proxy) -> Self {
        let state = State {
            bookmark: Bookmark::load(proxy).unwrap_or_default(),
            has_beaten: false,
            announcements: 0,
            steady_since: None,
            started: larder_proxy::Clock::default().time().0,
            rate: RequestRate { measured_at: Instant::now(), requests: 0, per_second: 0.0 },
        };
        Self {
            state: state.into(),
            redis_error: Mutex::default(),
            has_left: AtomicBool::new(false),
        }
    }
}

impl Membership {
    /// Why the last heartbeat failed. `None` if it reached Redis.
    pub fn redis_error(&self) -> Option<String> {
        self.heartbeat.redis_error.lock().clone()
    }

    /// Takes this member off the list, so that the others stop sending it requests.
    pub async fn leave(&self) {
        self.heartbeat.has_left.store(true, SeqCst);
        let deregister = async {
            let _no_beat_under_way = self.heartbeat.state.lock().await;
            let presence = Presence::Leave(self.config.address);
            exchange(&self.client, &self.config.name, presence, &Bookmark::default(), &[]).await
        };
        let _ = tokio::time::timeout(Duration::from_secs(1), deregister).await;
    }

    pub(crate) async fn heartbeat_loop(self: Arc<Self>) {
        for beats in 1u64.. {
            tokio::time::sleep(INTERVAL).await;
            let was_failing = self.redis_error().is_some();
            match self.beat().await {
                Err(failure) if !was_failing => {
                    tracing::warn!("{}; serving on without it", failure.text)
                }
                Ok(()) if was_failing => {
                    tracing::info!("Redis answers, and this member has joined")
                }
                _ => {}
            }
            if beats % 4 == 0 {
                self.heat.decay();
            }
        }
    }

    pub(crate) async fn beat(&self) -> Result<(), RedisFailure> {
        let mut state = self.heartbeat.state.lock().await;
        if self.heartbeat.has_left.load(SeqCst) {
            return Ok(());
        }
        let me = self.announcement(&mut state);
        let unlogged = self.purges.unlogged();
        let began = Instant::now();
        let was_connected = self.client.is_connected();
        let announce = async || {
            let presence = Presence::Announce(&me);
            exchange(&self.client, &self.config.name, presence, &state.bookmark, &unlogged).await
        };
        let connect_and_announce = async || {
            self.client.connect().await?;
            announce().await
        };
        let mut reply = if was_connected { announce().await } else { connect_and_announce().await };
        // Redis may only have closed the old connection, so after a quick failure try a new one.
        if reply.is_err() && was_connected && began.elapsed() < INTERVAL {
            reply = connect_and_announce().await;
        }
        *self.heartbeat.redis_error.lock() =
            reply.as_ref().err().map(|failure| failure.text.clone());
        let reply = reply.inspect_err(|_| {
            self.client.disconnect();
            state.steady_since = None;
            self.update_roster(vec![me.clone()], Unlisted::Keep);
        })?;
        self.purges.note_logged(&unlogged);
        let is_first = !std::mem::replace(&mut state.has_beaten, true);
        let steady_since =
            state.steady_since.filter(|_| reply.bookmark.epoch == state.bookmark.epoch);
        let steady_since = *state.steady_since.insert(steady_since.unwrap_or(began));
        // After an outage, the other members need time to announce themselves again.
        let is_recovering = !is_first && steady_since.elapsed() < MEMBER_TIMEOUT / 2;
        self.update_roster(
            reply.members,
            if is_recovering { Unlisted::Keep } else { Unlisted::Remove },
        );
        self.catch_up(&state.bookmark, &reply.bookmark, &reply.entries).await;
        reply.bookmark.save(&self.proxy);
        state.bookmark = reply.bookmark;
        self.lease.renew_by_redis(began);
        Ok(())
    }

    fn announcement(&self, state: &mut State) -> Announcement {
        let config = &self.config;
        let totals = self.proxy.totals();
        let RequestRate { measured_at: then, requests, .. } = state.rate;
        if then.elapsed() >= 4 * INTERVAL {
            let per_second = (totals.requests - requests) as f64 / then.elapsed().as_secs_f64();
            state.rate =
                RequestRate { measured_at: Instant::now(), requests: totals.requests, per_second };
        }
        let (entries, bytes, capacity) = match self.proxy.store.disk().map(|disk| disk.usage()) {
            Some(disk) => (disk.entries, disk.bytes, disk.capacity),
            None => (totals.cache.entries, totals.cache.bytes, self.proxy.store.capacity()),
        };
        state.announcements += 1;
        Announcement {
            address: config.address,
            role: config.role,
            secret: self.secret.text().into(),
            signature_epoch: Some(state.announcements),
            started: state.started,
            wants_tables: config.wants_tables,
            needs_root: config.needs_root,
            transfer_rate: config.transfer_rate,
            listeners: config.listeners.clone(),
            capacity: if config.role == Role::Dispatcher { 0 } else { capacity },
            load: Load {
                requests: totals.requests,
                hits: totals.hits,
                requests_per_second: state.rate.per_second,
                origin_requests: totals.origin_requests,
                entries,
                bytes,
            },
        }
    }
}
