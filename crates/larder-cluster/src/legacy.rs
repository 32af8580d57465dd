//! Members that know only the legacy signature, which can be replayed. That signature is accepted
//! only while such a member may be running, so that a cluster can be upgraded one member at a time.

use std::time::Instant;

use tokio::sync::watch;

use crate::Membership;
use crate::heartbeat::INTERVAL;
use crate::roster::Roster;

/// When a legacy member was last on the list.
#[derive(Default)]
pub(crate) struct LastListed(watch::Sender<Option<Instant>>);

impl LastListed {
    pub(crate) fn note(&self, roster: &Roster) {
        if lists_legacy_member(roster) {
            self.0.send_replace(Some(Instant::now()));
        }
    }
}

pub(crate) fn lists_legacy_member(roster: &Roster) -> bool {
    roster.peers.iter().any(|peer| peer.announcement.signature_epoch.is_none())
}

impl Membership {
    pub(crate) async fn has_legacy_member(&self) -> bool {
        if lists_legacy_member(&self.roster()) {
            return true;
        }
        // A legacy member that has left the list still finishes its requests, and invalidates
        // after its writes.
        let drain = self.proxy.current().settings.timeouts.drain.saturating_add(INTERVAL);
        let may_be_running =
            |listed: &Option<Instant>| listed.is_some_and(|at| at.elapsed() < drain);
        // A member that has just joined can send requests a heartbeat before it is on this roster.
        let mut listed = self.legacy.0.subscribe();
        matches!(
            tokio::time::timeout(3 * INTERVAL, listed.wait_for(may_be_running)).await,
            Ok(Ok(_))
        )
    }
}
