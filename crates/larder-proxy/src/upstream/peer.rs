//! What a request to another member of a cluster needs, beyond one to an origin. `cluster/` provides it.

use std::net::{IpAddr, SocketAddr};

use larder_http::{ResponseHead, Url};

use super::{Conditions, Destination, FetchError, Role, Upload, Upstream, UpstreamResponse};
use crate::base::Outcome;
use crate::plan::Request;

pub(crate) trait Peer: Sync {
    fn address(&self) -> SocketAddr;

    /// The address, as `http://ADDRESS/`.
    fn url(&self) -> &Url;

    /// Adds a signature to a finished `head`, for one try. `body` is given if all of it is in hand.
    fn sign(&self, head: &mut Vec<u8>, body: Option<&[u8]>) -> ReplySignature;

    /// Fails unless the reply has the expected signature.
    fn read_status(
        &self,
        reply: &ResponseHead,
        expected: &ReplySignature,
    ) -> Result<PeerStatus, FetchError>;
}

/// What a reply must show to be from the member that was asked.
#[derive(Clone)]
pub(crate) struct ReplySignature(pub(crate) String);

/// What a member says about its reply, in place of `Cache-Status`.
#[derive(Clone, Copy)]
pub(crate) struct PeerStatus {
    pub(crate) outcome: Outcome,
    /// The origin's address.
    pub(crate) address: Option<IpAddr>,
    /// As [`Reply::weight`](crate::deliver::Reply::weight).
    pub(crate) weight: Option<u64>,
}

impl Upstream {
    pub(crate) async fn fetch_from_peer(
        &self,
        peer: &dyn Peer,
        request: &Request,
        conditions: Conditions<'_>,
        upload: &mut Option<Upload>,
    ) -> Result<UpstreamResponse, FetchError> {
        let destination = Destination { server: peer.url(), role: Role::Peer(peer), parent: None };
        self.exchange(request, &destination, conditions, upload).await
    }
}
