//! The channel by which a request's body goes from the front end to upstream.

use std::time::Duration;

use larder_http::StatusCode;
use larder_http::h1::Framing;
use larder_rules::Reason;
use tokio::sync::mpsc;

use crate::base::{Failure, Piece};
use crate::plan::Request;
use crate::proxy::Proxy;
use crate::upstream::{Upload, UploadStream};

pub(super) struct Channel {
    pub(super) feed: Feed,
    pub(super) upload: Upload,
}

/// The sending end of an [`Upload::Stream`].
pub(super) struct Feed {
    pub(super) framing: Framing,
    /// Closed once the origin wants no more of the body.
    pub(super) pieces: mpsc::Sender<Piece>,
}

impl Channel {
    pub(super) fn new(framing: Framing) -> Self {
        let (sender, receiver) = mpsc::channel(2);
        Self {
            feed: Feed { framing, pieces: sender },
            upload: Upload::Stream(UploadStream::new(framing, receiver)),
        }
    }
}

/// How long the request's body may pause. A gRPC call's stream of messages may pause for as long as
/// a tunnel.
pub(super) fn timeout(proxy: &Proxy, request: &Request) -> Duration {
    let timeouts = &proxy.settings.timeouts;
    if request.headers.is_grpc() { timeouts.tunnel } else { timeouts.upload }
}

pub(super) fn stalled(timeout: Duration) -> Failure {
    let text = format!("the request's body stalled for {}", humantime::format_duration(timeout));
    Failure::new(StatusCode::REQUEST_TIMEOUT, Reason::BadRequest, text)
}
