//! What the listener would do with a purge request. This is for `explain`.

use std::net::IpAddr;

use larder_http::Method;

use super::{check_plain_purge, check_sender, is_taken};
use crate::pipeline::Handling;
use crate::plan::Message;
use crate::proxy::Proxy;

/// `None` if the request is no purge, and goes on to the pipeline.
pub(crate) fn preview(proxy: &Proxy, peer: IpAddr, message: &Message) -> Option<Handling> {
    let Message { method, url, headers, .. } = message;
    match (proxy.purge_request(peer, method, url, headers), check_sender(proxy, peer, headers)) {
        (Some(purge), Ok(())) => Some(Handling::Purge(Box::new(purge))),
        (Some(_), Err(_)) if matches!(*method, Method::GET | Method::HEAD) => None,
        (Some(_), Err(failure)) => Some(Handling::Refused(failure)),
        (None, _) => is_taken(proxy, method).then(|| {
            let admitted = check_plain_purge(proxy, peer, method, url, headers);
            admitted.map_or_else(Handling::Refused, |()| Handling::PurgeOfUrl)
        }),
    }
}
