use std::net::IpAddr;

use larder_http::syntax::format_date;
use larder_http::{Field, Headers, ResponseHead, StatusCode};
use larder_rules::{Reason, Time};
use larder_store::{Object, ObjectRef};

use crate::{Content, Failure, Outcome, Storable};

/// The request path's answer, for a front end to put in its own words.
pub struct Reply {
    pub(crate) head: Head,
    pub content: Content,
    pub outcome: Outcome,
    /// What it is an object of, for the sizing advice.
    pub(crate) storable: Option<Storable>,
    /// If it may be stored, what it would count for: without its body, if that has no length yet.
    pub(crate) weight: Option<u64>,
    /// The origin's, for a member that stores the reply.
    pub(crate) address: Option<IpAddr>,
}

pub(crate) enum Head {
    /// A stored head, borrowed as it is, and the value for its `Age`.
    Stored(ObjectRef, u64),
    Own(ResponseHead),
}

impl Head {
    pub(crate) fn get(&self) -> &ResponseHead {
        match self {
            Self::Stored(object, _) => &object.stored.head,
            Self::Own(head) => head,
        }
    }

    pub(crate) fn edit(&mut self) -> &mut ResponseHead {
        match self {
            Self::Own(head) => head,
            Self::Stored(..) => {
                *self = Self::Own(self.to_own());
                self.edit()
            }
        }
    }

    pub(crate) fn to_own(&self) -> ResponseHead {
        let mut head = self.get().clone();
        if let Self::Stored(_, age) = self {
            head.headers.add(Field::Age, itoa::Buffer::new().format(*age));
        }
        head
    }
}

impl Reply {
    pub(crate) fn new(head: Head, content: Content, outcome: Outcome) -> Self {
        Self { head, content, outcome, storable: None, weight: None, address: None }
    }

    pub(crate) fn of(mut self, object: &Object) -> Self {
        self.storable = object.body.length().map(|_| Storable::new(&object.stored, object.size()));
        (self.weight, self.address) = (Some(object.size()), object.provenance.address);
        self
    }

    /// The head. `Age` may be missing from it, and `Content-Length` is the content's to say.
    pub fn head(&self) -> &ResponseHead {
        self.head.get()
    }

    /// The head, with `Age` where there is one.
    pub fn to_head(&self) -> ResponseHead {
        self.head.to_own()
    }

    /// A reply in larder's own words.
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
