//! A mock application behind a larder, and assertions on what the cache does with a request.

use larder_scenarios::{Message, Origin, reply};

use crate::running::Serving;

pub(crate) const PUBLIC: &str = "Cache-Control: public, s-maxage=600";

pub(crate) struct Site {
    pub(crate) larder: Serving,
    pub(crate) origin: Origin,
}

impl Site {
    /// The origin gives every request a page with these headers. It is HTML unless they say otherwise.
    pub(crate) fn new(preset: &str, headers: &'static str) -> Self {
        Self::with(preset, move |_| headers.into())
    }

    /// `headers` chooses the headers of the page for each request.
    pub(crate) fn with(
        preset: &str,
        headers: impl Fn(&Message) -> String + Send + Sync + 'static,
    ) -> Self {
        let origin = Origin::with(move |request, earlier| {
            let mut headers = headers(request);
            if !headers.contains("Content-Type") {
                headers.insert_str(0, "Content-Type: text/html\n");
            }
            reply(200, headers.trim_end(), format!("page {earlier}"))
        });
        let flags = format!("--origin {} --preset {preset} --purge-from 127.0.0.1", origin.url(""));
        Self { larder: Serving::with(&flags), origin }
    }

    /// Asserts that the request is fetched once, and is a hit after that. Returns the hit.
    #[track_caller]
    pub(crate) fn stores(&self, target: &str, headers: &str) -> Message {
        let first = self.larder.get(target, headers);
        assert!(first.cache_status().ends_with("miss; stored"), "{target} {headers}: {first:?}");
        let second = self.larder.get(target, headers);
        second.hit().is(200, first.text());
        second
    }

    /// Asserts that the request goes to the origin each time.
    #[track_caller]
    pub(crate) fn never_stores(&self, target: &str, headers: &str) {
        let before = self.origin.fetches();
        let replies = [(); 2].map(|()| self.larder.get(target, headers));
        assert_eq!(self.origin.fetches(), before + 2, "{target} {headers}: {replies:?}");
    }

    /// Asserts that a rule sends the request round the cache, with its query and cookies untouched.
    #[track_caller]
    pub(crate) fn bypasses(&self, target: &str, header: &str) {
        let status = self.larder.get(target, header).cache_status();
        assert_eq!(status, "fwd=bypass; detail=rule", "{target} {header}");
        let received = self.origin.last();
        assert_eq!(received.target(), target);
        if let Some((name, value)) = header.split_once(": ") {
            received.has(name, value);
        }
    }

    #[track_caller]
    pub(crate) fn bypasses_with_cookies(&self, cookies: &[&str]) {
        for cookie in cookies {
            self.bypasses("/", &format!("Cookie: _ga=1; {cookie}"));
        }
    }

    #[track_caller]
    pub(crate) fn bypasses_at(&self, targets: &[&str]) {
        for target in targets {
            self.bypasses(target, "");
        }
    }
}
