//! What the counters and the access log are told about one request.

use std::net::IpAddr;
use std::time::Instant;

use larder_http::{RequestHead, StatusCode};

use crate::base::Outcome;
use crate::proxy::Proxy;
use crate::telemetry::{Completion, Entry, FrontEnd};

/// If it is dropped unfinished, the request is neither counted nor logged.
pub(super) struct LogRecord<'a> {
    proxy: &'a Proxy,
    /// `None` if there is no access log.
    entry: Option<Box<Entry>>,
    began: Instant,
}

impl<'a> LogRecord<'a> {
    /// `head` is `None` for input that never became a request.
    pub(super) fn begin(
        proxy: &'a Proxy,
        client: IpAddr,
        head: Option<&RequestHead>,
        began: Instant,
    ) -> Self {
        let entry = proxy.log.as_ref().map(|_| Entry::new(client, proxy.clock.time(), head));
        Self { proxy, entry, began }
    }

    pub(super) fn entry(&mut self) -> Option<&mut Entry> {
        self.entry.as_deref_mut()
    }

    pub(super) fn finish(self, status: StatusCode, body_bytes: u64, outcome: Outcome) {
        let Self { proxy, entry, began } = self;
        let completion =
            Completion { front_end: FrontEnd::Http, status, outcome, body_bytes, began };
        proxy.record(entry.as_deref(), &completion);
    }
}
