//! What the listener would do with a request, which it may take for a purge. This is for `explain`.

use std::net::IpAddr;

use larder_http::Method;

use super::{check_plain_purge, check_sender, is_taken};
use crate::pipeline::{Handling, Preview};
use crate::plan::Message;
use crate::proxy::Proxy;

impl Proxy {
    /// What would become of this request. Nothing is fetched or looked up.
    pub fn preview(&self, client: IpAddr, message: Message) -> Preview {
        let purge = as_purge(self, client, &message);
        let preview = self.pipeline.preview(message, self.arrival(client));
        Preview { handling: purge.unwrap_or(preview.handling), ..preview }
    }
}

/// `None` if the request is no purge, and goes on to the pipeline.
fn as_purge(proxy: &Proxy, peer: IpAddr, message: &Message) -> Option<Handling> {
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
