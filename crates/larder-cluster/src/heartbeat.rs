//! Twice a second, a member announces itself, learns who else is there, and reads the log of purges.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use larder_proxy::Proxy;
use parking_lot::Mutex;

use crate::link::Program;
use crate::roster::{Announcement, Load};
use crate::{Link, Membership, RedisFault, Role};

pub(crate) const INTERVAL: Duration = Duration::from_millis(500);
/// A member that is silent for this long is off the list.
pub(crate) const LIFETIME: Duration = Duration::from_secs(5);

static SCRIPT: LazyLock<Program> = LazyLock::new(|| Program::new(include_str!("heartbeat.lua")));

/// How far a member has read the log of purges.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Bookmark {
    pub(crate) epoch: String,
    pub(crate) position: u64,
}

impl Bookmark {
    /// Where this member had got to when it last used its disk.
    fn kept(proxy: &Proxy) -> Option<Self> {
        let text = proxy.store.any_disk()?.bookmark();
        let (epoch, position) = text.trim_end().split_once(' ')?;
        Some(Self { epoch: epoch.into(), position: position.parse().ok()? })
    }

    fn keep(&self, proxy: &Proxy) {
        let text = format!("{} {}\n", self.epoch, self.position);
        proxy.store.any_disk().into_iter().for_each(|disk| disk.set_bookmark(text.clone()));
    }
}

pub(crate) struct News {
    pub(crate) bookmark: Bookmark,
    /// The log's entries after the bookmark that was given, as far as Redis still has them.
    pub(crate) entries: Vec<String>,
    pub(crate) members: Vec<Announcement>,
}

/// The braces put all of a cluster's keys on one server.
pub(crate) fn key(cluster: &str, name: &str) -> String {
    format!("larder:{{{cluster}}}:{name}")
}

/// With an address and no announcement, that member leaves. With neither, it only reads.
pub(crate) async fn exchange(
    link: &Link,
    cluster: &str,
    (address, announcement): (String, String),
    bookmark: &Bookmark,
    new_entries: &[String],
) -> Result<News, RedisFault> {
    let keys = ["members", "expiries", "state", "purges"].map(|name| key(cluster, name));
    let mut arguments = vec![address, announcement, LIFETIME.as_millis().to_string()];
    arguments.extend([bookmark.epoch.clone(), bookmark.position.to_string()]);
    arguments.push(format!("{:016x}", fastrand::u64(..)));
    arguments.extend_from_slice(new_entries);
    let (epoch, position, entries, members): (String, u64, Vec<String>, Vec<String>) =
        link.run(&SCRIPT, &keys, &arguments).await?;
    let members = members.iter().filter_map(|text| serde_json::from_str(text).ok()).collect();
    Ok(News { bookmark: Bookmark { epoch, position }, entries, members })
}

pub(crate) struct Heart {
    /// Held for a whole beat, so that beats never overlap.
    pulse: tokio::sync::Mutex<Pulse>,
    trouble: Mutex<Option<String>>,
    has_left: AtomicBool,
}

struct Pulse {
    bookmark: Bookmark,
    has_beaten: bool,
    announcements: u64,
    /// Since when Redis has answered without a break, in one epoch.
    steady_since: Option<Instant>,
    /// In milliseconds since 1970.
    started: u64,
    /// The count of requests a moment ago, and the rate until then.
    counted: (Instant, u64, f64),
}

impl Heart {
    pub(crate) fn new(proxy: &Proxy) -> Self {
        let (started, counted) =
            (larder_proxy::Clock::default().time().0, (Instant::now(), 0, 0.0));
        let pulse = Pulse {
            bookmark: Bookmark::kept(proxy).unwrap_or_default(),
            has_beaten: false,
            announcements: 0,
            steady_since: None,
            started,
            counted,
        };
        Self { pulse: pulse.into(), trouble: Mutex::default(), has_left: AtomicBool::new(false) }
    }
}

impl Membership {
    /// Why Redis is out of reach, if it is.
    pub fn trouble(&self) -> Option<String> {
        self.heart.trouble.lock().clone()
    }

    /// Takes this member off the list, so that no more requests are sent to it.
    pub async fn leave(&self) {
        self.heart.has_left.store(true, SeqCst);
        let farewell = async {
            let _no_beat_under_way = self.heart.pulse.lock().await;
            let who = (self.config.address.to_string(), String::new());
            exchange(&self.link, &self.config.name, who, &Bookmark::default(), &[]).await
        };
        let _ = tokio::time::timeout(Duration::from_secs(1), farewell).await;
    }

    pub(crate) async fn keep_beating(self: Arc<Self>) {
        for beats in 1u64.. {
            tokio::time::sleep(INTERVAL).await;
            let had_trouble = self.trouble().is_some();
            match self.beat().await {
                Err(fault) if !had_trouble => {
                    tracing::warn!("{}; serving on without it", fault.text)
                }
                Ok(()) if had_trouble => {
                    tracing::info!("Redis answers, and this member has joined")
                }
                _ => {}
            }
            if beats % 4 == 0 {
                self.heat.cool();
            }
        }
    }

    pub(crate) async fn beat(&self) -> Result<(), RedisFault> {
        let mut pulse = self.heart.pulse.lock().await;
        if self.heart.has_left.load(SeqCst) {
            return Ok(());
        }
        let (me, unlogged) = (self.announcement(&mut pulse), self.purges.unlogged());
        let (began, was_connected) = (Instant::now(), self.link.is_connected());
        let ask = async |is_connected: bool| {
            if !is_connected {
                self.link.connect().await?;
            }
            let who = (me.address.to_string(), serde_json::to_string(&me).unwrap_or_default());
            exchange(&self.link, &self.config.name, who, &pulse.bookmark, &unlogged).await
        };
        let mut news = ask(was_connected).await;
        // A connection that Redis has closed says nothing of whether Redis is there.
        if news.is_err() && was_connected && began.elapsed() < INTERVAL {
            news = ask(false).await;
        }
        *self.heart.trouble.lock() = news.as_ref().err().map(|fault| fault.text.clone());
        let news = news.inspect_err(|_| {
            self.link.disconnect();
            pulse.steady_since = None;
            self.update_roster(vec![me.clone()], true);
        })?;
        self.purges.note_logged(&unlogged);
        let is_first = !std::mem::replace(&mut pulse.has_beaten, true);
        let steady_since =
            pulse.steady_since.filter(|_| news.bookmark.epoch == pulse.bookmark.epoch);
        let steady_since = *pulse.steady_since.insert(steady_since.unwrap_or(began));
        // After a break, the others need time to announce themselves again.
        self.update_roster(news.members, !is_first && steady_since.elapsed() < LIFETIME / 2);
        self.catch_up(&pulse.bookmark, &news.bookmark, &news.entries).await;
        news.bookmark.keep(&self.proxy);
        pulse.bookmark = news.bookmark;
        self.lease.renew_by_redis(began);
        Ok(())
    }

    fn announcement(&self, pulse: &mut Pulse) -> Announcement {
        let (config, totals) = (&self.config, self.proxy.totals());
        let (then, requests, _) = pulse.counted;
        if then.elapsed() >= 4 * INTERVAL {
            let rate = (totals.requests - requests) as f64 / then.elapsed().as_secs_f64();
            pulse.counted = (Instant::now(), totals.requests, rate);
        }
        let (entries, bytes, capacity) = match self.proxy.store.disk().map(|disk| disk.usage()) {
            Some(disk) => (disk.entries, disk.bytes, disk.capacity),
            None => (totals.cache.entries, totals.cache.bytes, self.proxy.store.capacity()),
        };
        pulse.announcements += 1;
        Announcement {
            address: config.address,
            role: config.role,
            secret: self.secret.text().into(),
            signature_epoch: Some(pulse.announcements),
            started: pulse.started,
            wants_tables: config.wants_tables,
            needs_root: config.needs_root,
            transfer_rate: config.transfer_rate,
            listeners: config.listeners.clone(),
            capacity: if config.role == Role::Dispatcher { 0 } else { capacity },
            load: Load {
                requests: totals.requests,
                hits: totals.hits,
                requests_per_second: pulse.counted.2,
                origin_requests: totals.origin_requests,
                entries,
                bytes,
            },
        }
    }
}
