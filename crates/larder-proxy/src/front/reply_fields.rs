//! Which header fields larder leaves out of a reply's head, and which it adds. A stored head is
//! shared and never edited, so each version of HTTP applies these choices as it writes the head.

use larder_http::{Field, FieldSet, StatusCode};

use crate::deliver::{Head, Reply};

/// Left out of a 1xx reply (RFC 9110 section 8.6).
pub(super) const SKIPPED_IN_INTERIM: FieldSet =
    FieldSet::of(&[Field::ContentLength, Field::LarderTags]);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Transport {
    Http1,
    Http1Chunked,
    Http2,
}

pub(super) struct ReplyFields<'a> {
    pub(super) reply: &'a Reply,
    pub(super) transport: Transport,
    /// The request is a HEAD.
    pub(super) head_only: bool,
    /// The request is from another member, which adds to `Cache-Status` itself.
    pub(super) is_for_member: bool,
}

impl ReplyFields<'_> {
    /// The fields of the reply's head that are not copied to the client.
    #[inline]
    pub(super) fn skipped(&self) -> FieldSet {
        let mut skipped = FieldSet::of(&[Field::Via]);
        if let Head::Stored { removed, .. } = self.reply.head {
            skipped = skipped.union(removed);
        }
        if !self.is_for_member {
            skipped = skipped.with(Field::CacheStatus).with(Field::LarderTags);
        }
        if !self.keeps_origin_length() {
            skipped = skipped.with(Field::ContentLength);
        }
        // HTTP/1 can carry trailers only after chunks.
        if self.transport == Transport::Http1 {
            skipped = skipped.with(Field::Trailer);
        }
        skipped
    }

    /// A reply to HEAD and a 304 keep the origin's word on the length that a body would have.
    #[inline]
    fn keeps_origin_length(&self) -> bool {
        let status = self.reply.head().status;
        // An HTTP/1 client could misread a length on these (RFC 9110 section 8.6). HTTP/2 has frames.
        let would_misframe =
            self.transport != Transport::Http2 && matches!(status.as_u16(), 101 | 204);
        (self.head_only || status == StatusCode::NOT_MODIFIED)
            && !would_misframe
            && self.content_length().is_none()
    }

    #[inline]
    pub(super) fn age(&self) -> Option<u64> {
        if let Head::Stored { age, .. } = self.reply.head { Some(age) } else { None }
    }

    #[inline]
    pub(super) fn content_length(&self) -> Option<u64> {
        let head = self.reply.head();
        // A gRPC reply passes as its server framed it, and gains no length even if its head is all of it.
        let is_grpc = self.transport == Transport::Http2 && head.headers.is_grpc();
        self.reply.content.length().filter(|_| head.may_have_body() && !is_grpc)
    }

    /// Appends the value of `Via`, in which this proxy is called `name`.
    #[inline]
    pub(super) fn write_via(&self, name: &str, out: &mut Vec<u8>) {
        self.write_earlier_members(Field::Via, out);
        for part in [self.reply.head().version.number(), " ", name] {
            out.extend_from_slice(part.as_bytes());
        }
    }

    /// Appends the value of `Cache-Status`.
    #[inline]
    pub(super) fn write_cache_status(&self, out: &mut Vec<u8>) {
        self.write_earlier_members(Field::CacheStatus, out);
        self.reply.outcome.write(self.reply.head().status, out);
    }

    /// Earlier hops' members go on the same line as larder's, since some programs read only one line.
    #[inline]
    fn write_earlier_members(&self, field: Field, out: &mut Vec<u8>) {
        let headers = &self.reply.head().headers;
        if headers.has(field) {
            headers.write_members(field, out);
        }
    }
}
