//! What a purge needs of a stored reply: its tags, and a way to make it stale.
//!
//! An application's own tag headers are stored as `Larder-Tags`, which clients are not sent. Each line
//! has the name of the application's header, and then that header's tags.

use larder_http::{Field, Header, Headers};

use crate::{Stored, Time};

/// The tags in a list that has commas or spaces between them.
pub fn split_tags(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    list.split(|byte| matches!(byte, b',' | b' ' | b'\t')).filter(|tag| !tag.is_empty())
}

/// Moves the values of the headers with these `names` to `Larder-Tags`.
pub fn hide_tag_headers(headers: &mut Headers, names: &[String]) {
    for name in names.iter().map(String::as_bytes) {
        let words: Vec<_> = [name].into_iter().chain(headers.named(name)).collect();
        if words.len() > 1 {
            let line = words.join(&b' ');
            headers.retain(|header| !header.name.eq_ignore_ascii_case(name));
            headers.add(Field::LarderTags, line.trim_ascii());
        }
    }
}

/// Whether an update's header takes the place of a stored one (section 3.2).
pub(crate) fn replaces(new: Header<'_>, old: Header<'_>) -> bool {
    fn original_name(header: Header<'_>) -> &[u8] {
        match header.field {
            Some(Field::LarderTags) => split_tags(header.value).next().unwrap_or_default(),
            _ => header.name,
        }
    }
    original_name(new).eq_ignore_ascii_case(original_name(old))
}

impl Stored {
    /// The tags in `Surrogate-Key`, `Cache-Tag` and the application's own tag headers.
    pub fn tags(&self) -> impl Iterator<Item = &[u8]> {
        let headers = &self.head.headers;
        let visible = headers.all(Field::SurrogateKey).chain(headers.all(Field::CacheTag));
        let hidden = headers.all(Field::LarderTags).flat_map(|line| split_tags(line).skip(1));
        visible.flat_map(split_tags).chain(hidden)
    }

    /// This reply, but stale from `time` on. `None` if it was stale by then anyway.
    pub fn expired_at(&self, time: Time) -> Option<Self> {
        let age = self.initial_age_millis.saturating_add(time.millis_since(self.received).max(0));
        let left = Some(self.lifetime_millis - age).filter(|&left| left > 0)?;
        let mut expired = self.clone();
        if self.forced {
            expired.lifetime_millis -= left;
        } else {
            // With the higher `Age`, browsers and other caches take the reply for stale too.
            expired.initial_age_millis += left;
        }
        Some(expired)
    }
}
