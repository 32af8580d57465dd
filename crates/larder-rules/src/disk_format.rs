//! A [`Stored`] as bytes, for the disk. Users keep these across releases: see `docs/disk.md`.

use bytes::{Buf, BufMut};
use larder_http::syntax::is_token;
use larder_http::{Headers, ResponseHead, StatusCode, Version};

use crate::directives::{ReplyDirectives, Role};
use crate::stored::{check_storable, states_lifetime};
use crate::{Audience, FileClaim, Fingerprint, PrivateObject, Stored, Time, Validators, Variant};

/// In place of a length or a number that is absent.
const NONE: u32 = u32::MAX;

pub fn put_text(text: Option<&[u8]>, out: &mut Vec<u8>) {
    out.put_u32_le(text.map_or(NONE, |text| text.len() as u32));
    out.extend_from_slice(text.unwrap_or_default());
}

/// `None` if the bytes end too soon.
pub fn take_text<'a>(bytes: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match bytes.try_get_u32_le().ok()? {
        NONE => Some(None),
        length => bytes.split_off(..length as usize).map(Some),
    }
}

fn put_fields<'a>(fields: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)>, out: &mut Vec<u8>) {
    for (name, value) in fields {
        put_text(Some(name), out);
        put_text(value, out);
    }
    put_text(None, out);
}

type Field<'a> = (&'a [u8], Option<&'a [u8]>);

fn take_fields<'a>(bytes: &mut &'a [u8]) -> Option<Vec<Field<'a>>> {
    let mut fields = Vec::new();
    while let Some(name) = take_text(bytes)? {
        fields.push((is_token(name).then_some(name)?, take_text(bytes)?));
    }
    Some(fields)
}

impl Stored {
    /// Appends the encoded form. Fragments are never written to disk.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let head = &self.head;
        let [is_http10, is_http2] = [Version::Http10, Version::Http2].map(|it| head.version == it);
        let flags = [
            self.never_stale,
            self.immutable,
            self.public,
            self.forced,
            is_http10,
            self.audience != Audience::Anyone,
            is_http2,
            !self.is_legacy,
            self.has_stated_lifetime,
            self.is_mirrored,
            self.is_template,
            self.allows_grace,
            self.has_default_lifetime,
        ];
        out.put_u16_le(head.status.as_u16());
        out.put_u16_le(flags.iter().rev().fold(0, |bits, &flag| bits << 1 | u16::from(flag)));
        out.put_u64_le(self.received.0);
        out.put_i64_le(self.initial_age_millis);
        out.put_i64_le(self.lifetime_millis);
        out.put_u32_le(self.stale_while_revalidate);
        out.put_u32_le(self.stale_if_error.map_or(NONE, |seconds| seconds.min(NONE - 1)));
        put_text(head.reason.as_deref().map(str::as_bytes), out);
        put_fields(head.headers.iter().map(|header| (header.name, Some(header.value))), out);
        put_fields(self.variant.fields(), out);
        if !self.is_legacy {
            put_audience(&self.audience, out);
            put_claim(self.claim, out);
            out.put_u64_le(self.body_id);
        }
    }

    /// `None` if the bytes are malformed, or are a legacy record that may not be shared.
    pub fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let status = StatusCode::from_u16(bytes.try_get_u16_le().ok()?).ok()?;
        let flags = bytes.try_get_u16_le().ok()?;
        let [
            never_stale,
            immutable,
            public,
            forced,
            is_http10,
            is_private,
            is_http2,
            has_audience,
            has_stated_lifetime,
            is_mirrored,
            is_template,
            allows_grace,
            has_default_lifetime,
        ] = std::array::from_fn(|bit| flags >> bit & 1 == 1);
        let mut millis =
            || bytes.try_get_i64_le().ok().filter(|millis| (0..1 << 60).contains(millis));
        let received = millis()?;
        let initial_age_millis = millis()?;
        let lifetime_millis = millis()?;
        let stale_while_revalidate = bytes.try_get_u32_le().ok()?;
        let stale_if_error = bytes.try_get_u32_le().ok()?;
        let reason = take_text(bytes)?.map(|text| String::from_utf8_lossy(text).into());
        let lines = take_fields(bytes)?.into_iter();
        let mut headers: Headers =
            lines.map(|(name, value)| (name, value.unwrap_or_default())).collect();
        headers.shrink_to_fit();
        let version = match (is_http10, is_http2) {
            (true, _) => Version::Http10,
            (_, true) => Version::Http2,
            _ => Version::Http11,
        };
        let mut stored = Self {
            has_validator: !Validators::of(&headers).is_empty(),
            head: ResponseHead { status, reason, version, headers },
            variant: Variant::of_fields(take_fields(bytes)?),
            fragment: None,
            received: Time(received as u64),
            initial_age_millis,
            lifetime_millis,
            stale_while_revalidate,
            stale_if_error: Some(stale_if_error).filter(|&seconds| seconds != NONE),
            never_stale,
            allows_grace,
            immutable,
            public,
            forced,
            has_stated_lifetime,
            has_default_lifetime,
            is_mirrored,
            is_legacy: !has_audience,
            audience: Audience::Anyone,
            claim: None,
            // For records that have no id of their own.
            body_id: received as u64,
            is_template,
        };
        if has_audience {
            stored.audience = take_audience(bytes)?;
            stored.claim = take_claim(bytes)?;
            stored.body_id = bytes.try_get_u64_le().unwrap_or(stored.body_id);
            return Some(stored);
        } else if is_private {
            let private = PrivateObject {
                owner: None,
                serial: stored.received.0,
                is_file: stored.is_permanent(),
            };
            stored.audience = Audience::Private(Box::new(private));
        }
        stored.complete_legacy()
    }

    /// Derives from the head the fields that a legacy record lacks.
    fn complete_legacy(mut self) -> Option<Self> {
        self.is_mirrored = self.forced;
        if !self.forced {
            // The record does not say whether `CDN-Cache-Control` was obeyed.
            let [plain, targeted] =
                [Role::Proxy, Role::Cdn].map(|role| ReplyDirectives::of(&self.head.headers, role));
            let is_allowed =
                |it: &ReplyDirectives| check_storable(it, self.head.status.as_u16()).is_ok();
            let reply_directives = [targeted, plain].into_iter().find(is_allowed)?;
            self.has_stated_lifetime =
                states_lifetime(&reply_directives, &self.head, self.lifetime_millis);
            // A request with a cookie may have fetched the reply, so no 304 may renew it.
            self.has_validator &= self.has_stated_lifetime;
        }
        Some(self)
    }
}

fn put_audience(audience: &Audience, out: &mut Vec<u8>) {
    match audience {
        Audience::Anyone => out.put_u8(0),
        Audience::KeyHolder(keys) => {
            out.put_u8(1);
            out.put_slice(&keys.0);
        }
        Audience::Private(private) => {
            out.put_u8(if private.is_file { 3 } else { 2 });
            put_text(private.owner.as_ref().map(|owner| &owner.0[..]), out);
            out.put_u64_le(private.serial);
        }
    }
}

fn take_audience(bytes: &mut &[u8]) -> Option<Audience> {
    Some(match bytes.try_get_u8().ok()? {
        0 => Audience::Anyone,
        1 => Audience::KeyHolder(take_fingerprint(bytes)?),
        tag @ (2 | 3) => {
            let owner = take_text(bytes)?.and_then(|mut text| take_fingerprint(&mut text));
            let serial = bytes.try_get_u64_le().ok()?;
            Audience::Private(Box::new(PrivateObject { owner, serial, is_file: tag == 3 }))
        }
        _ => return None,
    })
}

fn put_claim(claim: Option<FileClaim>, out: &mut Vec<u8>) {
    let (tag, fingerprint) = match claim {
        None => return out.put_u8(0),
        Some(FileClaim::Digest(digest)) => (1, digest),
        Some(FileClaim::Link(index)) => (2, index),
    };
    out.put_u8(tag);
    out.put_slice(&fingerprint.0);
}

fn take_claim(bytes: &mut &[u8]) -> Option<Option<FileClaim>> {
    match bytes.try_get_u8().ok()? {
        0 => Some(None),
        1 => Some(Some(FileClaim::Digest(take_fingerprint(bytes)?))),
        2 => Some(Some(FileClaim::Link(take_fingerprint(bytes)?))),
        _ => None,
    }
}

fn take_fingerprint(bytes: &mut &[u8]) -> Option<Fingerprint> {
    Some(Fingerprint(bytes.split_off(..16)?.try_into().ok()?))
}
