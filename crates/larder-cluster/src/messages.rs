//! What members say to each other, apart from clients' requests.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use larder_proxy::{Explanation, Member};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::purge_entry::Entry;
use crate::{Membership, Role};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Message {
    /// The reply is the number of objects purged.
    Purge(Entry),
    /// Keys that have left the caching table.
    Drop(Vec<u64>),
    /// Asks whether the receiver lists the member at this address, and has no purge pending for it.
    Vouch(SocketAddr),
    Explain(String),
}

impl Membership {
    pub(crate) async fn send<T: DeserializeOwned>(
        &self,
        member: &Member,
        message: &Message,
        timeout: Duration,
    ) -> Result<T, String> {
        let message = serde_json::to_vec(message).map_err(|error| error.to_string())?;
        let reply = match member.is_me {
            true => self.handle_message(&message).await.into_bytes(),
            false => {
                let proxy = self.proxy.current();
                proxy
                    .peers()
                    .send_message(member, &message, timeout)
                    .await
                    .map_err(|failure| failure.text)?
            }
        };
        let unknown = |_| format!("the member {} does not know this message", member.address);
        serde_json::from_slice(&reply).map_err(unknown)
    }

    pub(crate) async fn handle_message(&self, message: &[u8]) -> String {
        let reply: Value = match serde_json::from_slice(message) {
            Ok(Message::Purge(entry)) => self.apply(&entry).await.into(),
            Ok(Message::Drop(keys)) => self.drop_keys(&keys).into(),
            Ok(Message::Vouch(address)) => {
                let is_listed =
                    self.roster().others().any(|peer| peer.announcement.address == address);
                (is_listed && !self.purges.has_pending(address)).into()
            }
            Ok(Message::Explain(url)) => {
                let proxy = self.proxy.current();
                let explain = self.config.explain;
                tokio::task::spawn_blocking(move || explain(&proxy, &url)).await.unwrap_or_default()
            }
            Err(_) => return String::new(),
        };
        reply.to_string()
    }

    pub(crate) async fn explain_elsewhere(&self, url: &str) -> Vec<Explanation> {
        let roster = self.roster();
        let message = &Message::Explain(url.into());
        let requests = roster
            .others()
            .filter(|peer| peer.announcement.role != Role::Dispatcher)
            .map(|peer| async move {
                Explanation {
                    member: peer.announcement.address,
                    report: self.send(&peer.member, message, Duration::from_secs(2)).await.ok(),
                }
            });
        join_all(requests).await
    }
}
