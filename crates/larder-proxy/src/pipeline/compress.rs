//! `--compress`: chooses each reply's coding, after the cache has answered with the origin's own bytes.
//!
//! A stored body is compressed once, and its copy is stored too. Any other body is compressed as it is sent. In a
//! cluster the node that has the object does this, and the member that the client asked finds nothing left to do.

use std::sync::Arc;

use larder_http::syntax::{ContentRange, number, parse_date};
use larder_http::{Field, FieldSet, Method, ResponseHead, StatusCode};
use larder_rules::{
    CodedBytes, CodedTag, Coding, Reason, describe_coded, forbids_transform, is_compressible,
    is_esi_template, looks_personal, not_modified_head, varies_on_coding, vary_on_coding,
};

use super::Pipeline;
use crate::base::Source;
use crate::cache::{CodedCopy, LONGEST_CODED};
use crate::coding::{SHORTEST_CODED, StreamSlot, is_tiny};
use crate::deliver::{ClientConditions, Content, Head, Reply, StoredReply};
use crate::plan::{Handler, Hop, Request, Routing};

/// What is left to do for a reply, once all that needs no waiting is done.
enum Remaining {
    Nothing,
    Encode(Coding),
    /// The reply is a range of uncoded bytes, and the client may hold the start of coded ones.
    FetchWhole,
}

impl Pipeline {
    /// A hit in the coding that its client prefers. `None` if that has yet to be made, or read from the disk.
    pub(super) fn compress_hit(&self, request: &Request, mut reply: Reply) -> Option<Reply> {
        match negotiate(request, &mut reply) {
            Remaining::Nothing => Some(reply),
            Remaining::Encode(coding) => {
                let copy = self.cache.coded_copy_in_memory(request, reply.source()?, coding)?;
                Some(self.with_copy(request, reply, &copy, coding))
            }
            Remaining::FetchWhole => None,
        }
    }

    /// Any other reply in the coding that its client prefers.
    pub(super) async fn compress(&self, request: &Arc<Request>, mut reply: Reply) -> Reply {
        let mut remaining = negotiate(request, &mut reply);
        if matches!(remaining, Remaining::FetchWhole) {
            let mut whole = Request::clone(request);
            whole.headers.remove_all(FieldSet::of(&[Field::Range, Field::IfRange]));
            reply = self.place(&Arc::new(whole), None).await;
            remaining = negotiate(request, &mut reply);
        }
        let Remaining::Encode(coding) = remaining else { return reply };
        if request.method != Method::HEAD && is_tiny(&mut reply.content).await {
            return reply;
        }
        if let Some(source) = reply.source().cloned()
            && let Some(copy) = self.cache.coded_copy(request, &source, coding).await
        {
            return self.with_copy(request, reply, &copy, coding);
        }
        compress_stream(reply, coding)
    }

    /// The reply with `copy` for its body, cut to the client's range if `If-Range` names the copy.
    fn with_copy(
        &self,
        request: &Request,
        reply: Reply,
        copy: &CodedCopy,
        coding: Coding,
    ) -> Reply {
        let mut head = reply.head.to_own();
        describe_coded(&mut head, coding, CodedBytes::Repeatable);
        let coded = StoredReply {
            head: Head::Own(head),
            body: copy.body(),
            reader: self.cache.copy_reader(request, copy),
            conditions: ClientConditions::CheckedByOrigin,
        };
        let names_a_coding =
            request.headers.get(Field::IfRange).and_then(CodedTag::parse).is_some();
        let Reply { head, content, .. } = match names_a_coding {
            true => coded.select(request, reply.outcome),
            false => coded.whole(reply.outcome),
        };
        Reply { head, content, ..reply }
    }
}

/// Compresses a page that ESI has assembled. Any fragment may be personal if the client has sent a credential.
pub(super) fn compress_assembled(request: &Request, mut reply: Reply) -> Reply {
    // Rules may strip a cookie from the template's request, and keep it in a fragment's.
    let has_sent_credentials = request.variables().request.headers.has_credentials();
    let is_personal =
        has_sent_credentials || may_be_personal(request, &reply) || may_identify_user(request);
    let head = reply.head.edit();
    if !head.may_have_body()
        || !is_compressible(&head.headers)
        || (is_personal && !request.plan().route.options.compress_personal)
    {
        return reply;
    }
    vary_on_coding(&mut head.headers);
    match coding_for(request) {
        Some(coding) => compress_stream(reply, coding),
        None => reply,
    }
}

fn coding_for(request: &Request) -> Option<Coding> {
    Coding::preferred_by(&request.headers).filter(|_| !forbids_transform(&request.headers))
}

/// Compresses the body as it is sent, unless too many others are being compressed.
fn compress_stream(mut reply: Reply, coding: Coding) -> Reply {
    if let Some(slot) = StreamSlot::take() {
        describe_coded(reply.head.edit(), coding, CodedBytes::Streamed);
        reply.content = slot.encode(reply.content, coding);
    }
    reply
}

/// Adds `Vary`, answers the client's conditions on a coding, and says what else the reply needs.
fn negotiate(request: &Request, reply: &mut Reply) -> Remaining {
    let status = reply.head().status;
    if !may_compress_for(request) || reply.outcome.source == Source::Local {
        return Remaining::Nothing;
    } else if status == StatusCode::NOT_MODIFIED {
        adapt_not_modified(request, reply);
        return Remaining::Nothing;
    } else if !reply.head().may_have_body() || !is_candidate(request, reply, reply.head()) {
        return Remaining::Nothing;
    }
    if !varies_on_coding(&reply.head().headers) {
        vary_on_coding(&mut reply.edit_head().headers);
    }
    let Some(coding) = coding_for(request) else { return Remaining::Nothing };
    if matches!(status, StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE) {
        // A date does not say which coding the client has begun.
        let is_dated = request.headers.get(Field::IfRange).and_then(parse_date).is_some();
        let may_repeat = request.plan().bypass != Some(Reason::RequestBody) && request.is_read();
        return if is_dated && may_repeat { Remaining::FetchWhole } else { Remaining::Nothing };
    }
    let tag = reply.head().headers.get(Field::ETag);
    if let Some(held) = tag.and_then(|tag| CodedTag::held_by(&request.headers, tag))
        && status.is_success()
        && reply.outcome.source != Source::Miss
    {
        let mut head = not_modified_head(&reply.head.to_own());
        head.headers.set(Field::ETag, held);
        reply.head = Head::Own(head);
        reply.content = Content::absent();
        return Remaining::Nothing;
    }
    Remaining::Encode(coding)
}

/// A 304 must have the `ETag` and `Vary` of the reply that the client holds.
fn adapt_not_modified(request: &Request, reply: &mut Reply) {
    let headers = &reply.head().headers;
    let sent_tag = || request.headers.only(Field::IfNoneMatch).and_then(CodedTag::parse);
    let tag = headers.get(Field::ETag).map(Vec::from).or_else(|| Some(sent_tag()?.original));
    let held = tag.and_then(|tag| CodedTag::held_by(&request.headers, &tag));
    let may_vary = match reply.source() {
        Some(source) => is_candidate(request, reply, &source.stored.head),
        // The origin's own 304 does not show the type of the body, and its `Vary` replaces the client's.
        None => held.is_some() || headers.has(Field::Vary),
    };
    if may_vary {
        let headers = &mut reply.head.edit().headers;
        vary_on_coding(headers);
        if let Some(held) = held {
            headers.set(Field::ETag, held);
            headers.remove(Field::ContentLength);
        }
    }
}

/// Package managers check the very bytes of a file. A root sends the origin's bytes, for a node to store.
fn may_compress_for(request: &Request) -> bool {
    let plan = request.plan();
    let is_for_mirror = !matches!(plan.handler, Handler::Cache)
        || plan.routing == Routing::NamedServer
        || request.actions().is_some_and(|actions| actions.resource_type.is_some());
    let is_at_root = plan.hop == Hop::Last && plan.received.is_some();
    !is_for_mirror && !is_at_root && !request.has_digest()
}

/// Whether a client that accepts a coding would get the reply compressed. `head` has the type of its body.
fn is_candidate(request: &Request, reply: &Reply, head: &ResponseHead) -> bool {
    let options = &request.plan().route.options;
    // A reply of several ranges has a type of its own.
    let source = reply.source().filter(|_| head.status == StatusCode::PARTIAL_CONTENT);
    let headers = source.map_or(&head.headers, |source| &source.stored.head.headers);
    is_compressible(headers)
        && whole_length(reply).is_none_or(|it| (SHORTEST_CODED..=LONGEST_CODED).contains(&it))
        && (options.compress_personal || !may_be_personal(request, reply))
        // The member that assembles a page compresses the result.
        && !(request.directives().overrides.esi && is_esi_template(headers))
}

/// The length of the uncoded body, if it is known.
fn whole_length(reply: &Reply) -> Option<u64> {
    let headers = &reply.head().headers;
    match reply.source().filter(|source| source.stored.fragment.is_none()) {
        Some(source) => source.body.length(),
        None if reply.head().status == StatusCode::PARTIAL_CONTENT => {
            ContentRange::parse(headers.get(Field::ContentRange)?)?.total
        }
        None => reply.content.length().or_else(|| number(headers.get(Field::ContentLength)?)),
    }
}

/// The length of a compressed page can give away a secret in it, if the page also echoes the request (BREACH).
fn may_be_personal(request: &Request, reply: &Reply) -> bool {
    let headers = &reply.head().headers;
    match reply.source() {
        Some(source) => !source.stored.is_for_everyone() || headers.has(Field::SetCookie),
        None => may_identify_user(request) || looks_personal(headers),
    }
}

fn may_identify_user(request: &Request) -> bool {
    !request.is_read()
        || request.headers.has_credentials()
        || request.directives().is_personal()
        || request.pinned_session().is_some()
}
