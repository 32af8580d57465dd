//! What a member says of its reply, in place of `Cache-Status`. The member that the client asked
//! reports that as its own `Cache-Status`, so a cluster looks like one cache.
//!
//! ```text
//! Larder-Member: SIGNATURE SOURCE FORWARDED STATUS TTL STORED DETAIL ADDRESS WEIGHT
//! ```

use std::fmt::Display;

use larder_http::{Field, Headers};
use larder_rules::Reason;

use crate::base::{Outcome, Source};
use crate::deliver::Reply;
use crate::upstream::{PeerStatus, ReplySignature};

impl PeerStatus {
    pub(crate) fn write(reply: &Reply, signature: &ReplySignature) -> String {
        fn word(value: Option<impl Display>) -> String {
            value.map_or("-".into(), |value| value.to_string())
        }
        let outcome = &reply.outcome;
        format!(
            "{} {} {} {} {} {} {} {} {}",
            signature.0,
            outcome.source.name(),
            word(outcome.forwarded.map(Reason::name)),
            word(outcome.upstream_status.map(|status| status.as_u16())),
            word(outcome.ttl),
            outcome.stored,
            word(outcome.detail.map(Reason::name)),
            word(reply.address),
            word(reply.weight),
        )
    }

    /// `None` unless the reply has the signature.
    pub(super) fn read(headers: &Headers, signature: &ReplySignature) -> Option<Self> {
        let value = std::str::from_utf8(headers.only(Field::LarderMember)?).ok()?;
        let mut words = value.strip_prefix(&signature.0)?.split(' ').skip(1);
        let mut next = || words.next().unwrap_or_default();
        let reason = |name| Reason::ALL.iter().copied().find(|reason| reason.name() == name);
        let source = next();
        let outcome = Outcome {
            source: Source::ALL.into_iter().find(|known| known.name() == source)?,
            forwarded: reason(next()),
            upstream_status: next().parse().ok(),
            ttl: next().parse().ok(),
            stored: next() == "true",
            detail: reason(next()),
        };
        Some(Self { outcome, address: next().parse().ok(), weight: next().parse().ok() })
    }
}

impl ReplySignature {
    /// The status of a tunnel that has been opened.
    pub(crate) fn for_tunnel(&self) -> String {
        format!("{} {}", self.0, Source::Tunnel.name())
    }
}
