//! The cluster at a glance, for `/api/cluster` and `larder cluster status`.

use std::time::Instant;

use serde_json::{Value, json};

use crate::heartbeat::{Bookmark, Presence, exchange};
use crate::roster::{Peer, Roster};
use crate::{Membership, RedisAddress, RedisClient, Role};

impl Membership {
    pub(crate) fn status(&self) -> Value {
        let mut status = describe(&self.roster(), &self.config.name, &self.config.redis);
        status["redis_error"] = self.redis_error().into();
        status["this_member"] = self.config.address.to_string().into();
        status["cut_off"] = (!self.lease.holds(Instant::now())).into();
        status
    }
}

/// The cluster's status as Redis has it, for a process that is not a member.
pub async fn status_from_redis(redis: &RedisAddress, name: &str) -> Result<Value, String> {
    let client = RedisClient::new(redis.clone());
    client.connect().await.map_err(|failure| failure.text)?;
    let reply = exchange(&client, name, Presence::ReadOnly, &Bookmark::default(), &[]).await;
    Ok(describe(&Roster::of(reply.map_err(|failure| failure.text)?.members), name, redis))
}

fn describe(roster: &Roster, name: &str, redis: &RedisAddress) -> Value {
    let active_root = roster.roots_in_order().first().map(|root| root.address);
    let member = |Peer { announcement, member, .. }: &Peer| {
        json!({
            "address": announcement.address,
            "role": announcement.role.name(),
            "standby": announcement.role == Role::Root && active_root != Some(announcement.address),
            "down": member.is_down(),
            "requests": announcement.load.requests,
            "requests_per_second": announcement.load.requests_per_second,
            "hits": announcement.load.hits,
            "hit_ratio": announcement.load.hits as f64 / announcement.load.requests.max(1) as f64,
            "origin_requests": announcement.load.origin_requests,
            "entries": announcement.load.entries,
            "bytes": announcement.load.bytes,
            "capacity_bytes": announcement.capacity,
        })
    };
    json!({
        "name": name,
        "redis": redis.to_string(),
        "placement": if roster.tables.is_some() { "tables" } else { "hash" },
        "members": roster.peers.iter().map(member).collect::<Vec<_>>(),
    })
}
