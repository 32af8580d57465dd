//! A URL's path as patterns see it.

use std::borrow::Cow;
use std::cell::OnceCell;

use larder_http::{Url, loose_form};

use super::PathPattern;

/// In a [`Url`], this byte begins the escape of a raw byte: see [`larder_http::raw_bytes`].
const RAW_BYTE_MARK: u8 = 0x7f;

/// A path in [`loose_form`]. The form is worked out on first use, and borrowed if the path has no escapes.
pub(crate) struct LoosePath<'a> {
    url: &'a Url,
    /// The start of the URL, which patterns do not see. A `/` follows it.
    base: &'a str,
    text: OnceCell<Cow<'a, str>>,
}

impl<'a> LoosePath<'a> {
    pub(crate) fn of(url: &'a Url) -> Self {
        Self { url, base: url.origin(), text: OnceCell::new() }
    }

    /// The path from the final `/` of `base` on. `url` must begin with `base`, and `base` end in `/`.
    pub(crate) fn below(base: &'a Url, url: &'a Url) -> Self {
        let base = base.as_str();
        Self { url, base: base.strip_suffix('/').unwrap_or(base), text: OnceCell::new() }
    }

    pub(crate) fn matches_any(&self, patterns: &[PathPattern]) -> bool {
        patterns.iter().any(|pattern| pattern.matches(self))
    }

    pub(super) fn as_str(&self) -> &str {
        self.text.get_or_init(|| {
            let target = &self.url.as_str()[self.base.len()..];
            match memchr::memchr3(b'?', b'%', RAW_BYTE_MARK, target.as_bytes()) {
                None => target.into(),
                Some(at) if target.as_bytes()[at] == b'?' => target[..at].into(),
                Some(_) => self.decoded().into(),
            }
        })
    }

    fn decoded(&self) -> String {
        let loose = loose_form(self.url.without_query()).into_owned();
        let mut loose = String::from_utf8(loose)
            .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned());
        // The loose form has the same slashes as the URL, since `%2F` stays escaped.
        let slashes_in_base = self.base.matches('/').count();
        let start = loose.match_indices('/').nth(slashes_in_base).map_or(0, |(at, _)| at);
        loose.drain(..start);
        loose
    }
}
