//! A purge by regular expressions, which Varnish calls a ban.

use larder_http::{Field, Headers, loose_form, raw_bytes};
use regex::bytes::{Regex, RegexBuilder};

/// Selects the objects that fit every one of its conditions.
#[derive(Clone, Debug, Default)]
pub struct Ban {
    /// An object needs one of these tags, unless there are none.
    pub tags: Vec<String>,
    /// For the host, with its port or without.
    pub host: Option<Pattern>,
    /// For the path and query, as they were sent or with their escapes decoded.
    pub targets: Vec<Pattern>,
    pub content_type: Option<Pattern>,
}

impl Ban {
    /// Whether every object fits.
    pub(crate) fn is_unconditional(&self) -> bool {
        self.tags.is_empty() && !self.has_patterns()
    }

    pub(crate) fn has_patterns(&self) -> bool {
        self.host.is_some() || !self.targets.is_empty() || self.content_type.is_some()
    }

    pub(crate) fn covers_url(&self, url: &str) -> bool {
        let covers = |url: &[u8]| {
            let target = without_site(url);
            let site = &url[..url.len() - target.len()];
            let authority = site.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
            let fits_host =
                |host: &Pattern| host.matches(authority) || host.matches(without_port(authority));
            self.host.as_ref().is_none_or(fits_host)
                && self.targets.iter().all(|it| it.matches(target))
        };
        let sent = raw_bytes::to_wire(url);
        let loose = loose_form(url);
        // Browsers write escapes in upper case, and WordPress in lower.
        let cases = [u8::to_ascii_lowercase, u8::to_ascii_uppercase];
        let covers_recased = || cases.into_iter().any(|case| covers(&with_escapes_in(case, &sent)));
        covers(&sent)
            || (sent.contains(&b'%') && covers_recased())
            || (loose != sent && covers(&loose))
    }

    pub(crate) fn covers_reply(&self, headers: &Headers) -> bool {
        let content_type = headers.get(Field::ContentType).unwrap_or_default();
        self.content_type.as_ref().is_none_or(|pattern| pattern.matches(content_type))
    }
}

fn with_escapes_in(case: fn(&u8) -> u8, url: &[u8]) -> Vec<u8> {
    let is_in_escape = |at: usize| url[at.saturating_sub(2)..at].contains(&b'%');
    url.iter()
        .enumerate()
        .map(|(at, byte)| if is_in_escape(at) { case(byte) } else { *byte })
        .collect()
}

/// A URL from its third slash on.
pub(crate) fn without_site(url: &[u8]) -> &[u8] {
    &url[(0..url.len()).filter(|&at| url[at] == b'/').nth(2).unwrap_or(0)..]
}

fn without_port(authority: &[u8]) -> &[u8] {
    let colon = authority.iter().rposition(|&byte| byte == b':');
    &authority[..colon.filter(|_| !authority.ends_with(b"]")).unwrap_or(authority.len())]
}

/// A regular expression of bounded size, which runs in linear time. It may match any part of a text.
#[derive(Clone, Debug)]
pub struct Pattern(Regex);

impl Pattern {
    const MAX_LENGTH: usize = 4096;
    const MAX_COMPILED_BYTES: usize = 1 << 20;

    pub fn new(text: &str) -> Result<Self, String> {
        if text.len() > Self::MAX_LENGTH {
            return Err(format!("the pattern is longer than {} bytes", Self::MAX_LENGTH));
        }
        let built =
            RegexBuilder::new(text).unicode(false).size_limit(Self::MAX_COMPILED_BYTES).build();
        built.map(Self).map_err(|error| {
            // A syntax error draws the pattern on several lines, and ends with the cause.
            let error = error.to_string();
            let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
            format!("the pattern {text:?} cannot be used: {cause}")
        })
    }

    /// Matches the texts that begin with `text`.
    pub fn prefix(text: &str) -> Result<Self, String> {
        Self::new(&format!("^{}", regex::escape(text)))
    }

    /// Matches these texts and no others.
    pub fn one_of<'a>(texts: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        let texts: Vec<_> = texts.into_iter().map(regex::escape).collect();
        Self::new(&format!("^(?:{})$", texts.join("|")))
    }

    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    fn matches(&self, text: &[u8]) -> bool {
        self.0.is_match(text)
    }
}
