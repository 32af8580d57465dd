//! The reply that the request path gives a front end.

use std::net::IpAddr;
use std::sync::Arc;

use larder_http::syntax::format_date;
use larder_http::{Field, FieldSet, Headers, ResponseHead, StatusCode};
use larder_rules::{Reason, Stored, Time};
use larder_store::{Object, ObjectRef};

use super::Content;
use crate::base::{Failure, Outcome};

/// Each front end writes it in its own protocol.
pub struct Reply {
    pub(crate) head: Head,
    pub content: Content,
    pub outcome: Outcome,
    /// For the sizing advice, if a cache of some size could store the reply.
    pub(crate) storable: Option<Storable>,
    /// The bytes that the reply would take in a cache, if it may be stored. A body of unknown length is left out.
    pub(crate) weight: Option<u64>,
    /// The origin's address, for a member that stores the reply.
    pub(crate) address: Option<IpAddr>,
    /// Those of larder's own `Via` and `Cache-Status` that a site rule removes.
    pub(crate) hidden: FieldSet,
    /// See [`Self::source`]. A plain hit leaves this empty, since its head has the object.
    pub(crate) source: Option<Arc<Object>>,
}

/// What the sizing advice needs to know of an object.
#[derive(Clone, Copy, Debug)]
pub struct Storable {
    /// The bytes that it counts for against `--memory`.
    pub size: u64,
    /// For how many seconds it can be served unchecked.
    pub lifetime: u32,
    /// Whether it can be revalidated without fetching its body again.
    pub has_validator: bool,
    /// A hash that tells it from other variants and fragments of its URL.
    pub variant: u64,
}

impl Storable {
    pub(crate) fn new(stored: &Stored, size: u64) -> Self {
        let values = stored.variant.fields().filter_map(|(_, value)| value).flatten();
        let start = stored.fragment.map_or(0, |held| held.start.rotate_left(32) ^ held.end);
        let variant = values
            .fold(start, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
        Self { size, lifetime: stored.usable_for(), has_validator: stored.has_validator(), variant }
    }
}

pub(crate) enum Head {
    /// A stored head. It is shared, so its changes are kept beside it, and made as it is written.
    Stored {
        object: ObjectRef,
        age: u64,
        removed: FieldSet,
    },
    Own(ResponseHead),
}

impl Head {
    pub(crate) fn stored(object: ObjectRef, age: u64) -> Self {
        Self::Stored { object, age, removed: FieldSet::NONE }
    }

    /// Unlike [`Self::edit`], this copies nothing.
    pub(crate) fn remove(&mut self, fields: FieldSet) {
        match self {
            Self::Stored { removed, .. } => *removed = removed.union(fields),
            Self::Own(head) => head.headers.remove_all(fields),
        }
    }

    pub(crate) fn get(&self) -> &ResponseHead {
        match self {
            Self::Stored { object, .. } => &object.stored.head,
            Self::Own(head) => head,
        }
    }

    pub(crate) fn edit(&mut self) -> &mut ResponseHead {
        match self {
            Self::Own(head) => head,
            Self::Stored { .. } => {
                *self = Self::Own(self.to_own());
                self.edit()
            }
        }
    }

    pub(crate) fn to_own(&self) -> ResponseHead {
        let mut head = self.get().clone();
        if let Self::Stored { age, removed, .. } = self {
            head.headers.remove_all(*removed);
            head.headers.add(Field::Age, itoa::Buffer::new().format(*age));
        }
        head
    }
}

impl Reply {
    pub(crate) fn new(head: Head, content: Content, outcome: Outcome) -> Self {
        Self {
            head,
            content,
            outcome,
            storable: None,
            weight: None,
            address: None,
            hidden: FieldSet::NONE,
            source: None,
        }
    }

    /// Marks the reply as made from this object.
    pub(crate) fn of(mut self, object: &Arc<Object>) -> Self {
        self.storable = object.body.length().map(|_| Storable::new(&object.stored, object.size()));
        self.weight = Some(object.size());
        self.address = object.provenance.address;
        if matches!(self.head, Head::Own(_)) {
            self.source = Some(Arc::clone(object));
        }
        self
    }

    /// The stored object that the reply is made from, if there is one.
    pub(crate) fn source(&self) -> Option<&Arc<Object>> {
        match &self.head {
            Head::Stored { object, .. } => Some(object),
            Head::Own(_) => self.source.as_ref(),
        }
    }

    /// Changes the head, and keeps [`Self::source`].
    pub(crate) fn edit_head(&mut self) -> &mut ResponseHead {
        self.source = self.source().cloned();
        self.head.edit()
    }

    /// The head as it is stored. It may lack `Age`, and have fields that the client is not to get.
    pub fn head(&self) -> &ResponseHead {
        self.head.get()
    }

    /// A copy of the head as the client is to get it. [`Content::length`] overrules its `Content-Length`.
    pub fn to_head(&self) -> ResponseHead {
        self.head.to_own()
    }

    /// A reply that larder makes itself.
    pub(crate) fn local(status: StatusCode, reason: Reason, text: String, now: Time) -> Self {
        let mut headers = Headers::default();
        headers.add(Field::Date, format_date(now.seconds()));
        headers.add(Field::CacheControl, "no-store");
        // The text may quote the request, so no browser may take it for a page.
        headers.add(Field::ContentType, "text/plain; charset=utf-8");
        headers.push(b"X-Content-Type-Options", b"nosniff");
        if status == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
            headers.add(Field::ProxyAuthenticate, "Basic realm=\"larder\", charset=\"UTF-8\"");
        }
        Self::new(
            Head::Own(ResponseHead::new(status, headers)),
            Content::text(text),
            Outcome::local(reason),
        )
    }

    /// `forwarded` is why the request went upstream, if it got that far.
    pub(crate) fn failure(failure: &Failure, forwarded: Option<Reason>, now: Time) -> Self {
        let mut reply =
            Self::local(failure.status, failure.reason, format!("larder: {failure}\n"), now);
        reply.outcome.forwarded = forwarded.filter(|_| failure.reason == Reason::OriginFailed);
        reply
    }
}
