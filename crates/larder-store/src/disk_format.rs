//! An object's id and head on disk. Users keep these across releases: see `docs/disk.md`.

use std::net::IpAddr;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use aws_lc_rs::digest::{SHA256, digest};
use bytes::{Buf, BufMut};
use larder_disk::{Head, Id, TagSet};
use larder_http::Field;
use larder_rules::{Audience, Stored, put_text, strong_validator, take_text};

use crate::object::dead_at;
use crate::{Key, Object, Provenance, tags_of};

/// A hash that is the same in every process and release, and that clients cannot make collide.
pub fn stable_hash(bytes: &[u8]) -> u64 {
    digest(&SHA256, bytes).as_ref().get_u64_le()
}

/// A URL's key on disk and in a cluster, which is the same for every spelling of the URL.
pub fn stable_key(url: &str) -> u64 {
    stable_hash(&larder_http::loose_form(url))
}

pub(crate) fn id_of(key: Key<'_>, stored: &Stored) -> Id {
    let mut text = key.scope.to_le_bytes().to_vec();
    text.put_u8(u8::from(stored.forced) | u8::from(stored.audience != Audience::Anyone) << 1);
    put_text(Some(key.url.as_bytes()), &mut text);
    for (name, value) in stored.variant.fields() {
        put_text(Some(&name.to_ascii_lowercase()), &mut text);
        put_text(value, &mut text);
    }
    text.extend(stored.audience.owner().iter().flat_map(|owner| owner.0));
    Id { key: stable_key(key.url), variant: stable_hash(&text) as u32 }
}

/// A hash that is equal for replies whose bytes may be joined, or 0 if this reply cannot be joined
/// to any.
pub(crate) fn version_of(id: Id, stored: &Stored, length: Option<u64>) -> u64 {
    let headers = &stored.head.headers;
    let is_plain = stored.head.status == larder_http::StatusCode::OK;
    strong_validator(headers).zip(length).filter(|_| is_plain).map_or(0, |(validator, length)| {
        let mut text = [id.key, id.variant.into(), length].map(u64::to_le_bytes).concat();
        put_text(Some(validator), &mut text);
        put_text(headers.get(Field::ContentEncoding), &mut text);
        stable_hash(&text).max(1)
    })
}

/// A record's head, decoded.
pub(crate) struct RecordHead<'a> {
    pub(crate) scope: u32,
    pub(crate) url: &'a str,
    pub(crate) provenance: Provenance,
    pub(crate) stored: Stored,
    /// The encoded scope, URL and provenance.
    prefix: &'a [u8],
}

impl RecordHead<'_> {
    /// This head with another `stored` part.
    pub(crate) fn encode_with(&self, stored: &Stored) -> Head {
        finish_head(self.prefix.to_vec(), stored)
    }
}

fn wall_clock() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

pub(crate) fn encode_head(object: &Object) -> Head {
    let key = object.key();
    let mut out = Vec::with_capacity(object.stored.heap_bytes() + 256);
    let Provenance { address, requested_at } = object.provenance;
    out.put_u32_le(key.scope);
    put_text(Some(key.url.as_bytes()), &mut out);
    put_text(address.map(|it| it.to_string()).as_ref().map(String::as_bytes), &mut out);
    out.put_u64_le(wall_clock().saturating_sub(requested_at.elapsed()).as_micros() as u64);
    finish_head(out, &object.stored)
}

fn finish_head(mut prefix: Vec<u8>, stored: &Stored) -> Head {
    stored.encode(&mut prefix);
    Head { bytes: prefix.into(), dead_at: dead_at(stored), tags: tags_of(stored) }
}

/// A head that cannot be decoded is never served, and so needs no tags.
pub(crate) fn read_tags(head: &[u8]) -> TagSet {
    decode_head(head).map(|head| tags_of(&head.stored)).unwrap_or_default()
}

pub(crate) fn decode_head(whole: &[u8]) -> Option<RecordHead<'_>> {
    let mut head = whole;
    let scope = head.try_get_u32_le().ok()?;
    let url = str::from_utf8(take_text(&mut head)??).ok()?;
    let address = match take_text(&mut head)? {
        Some(text) => Some(str::from_utf8(text).ok()?.parse::<IpAddr>().ok()?),
        None => None,
    };
    let ago = wall_clock().saturating_sub(Duration::from_micros(head.try_get_u64_le().ok()?));
    let requested_at = Instant::now().checked_sub(ago).unwrap_or_else(Instant::now);
    Some(RecordHead {
        scope,
        url,
        provenance: Provenance { address, requested_at },
        prefix: &whole[..whole.len() - head.len()],
        stored: Stored::decode(&mut head)?,
    })
}
