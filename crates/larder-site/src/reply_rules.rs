//! The parts of rules that act on a reply: as it arrives from the origin, and as it is delivered to a client.

use std::ops::RangeInclusive;

use larder_http::syntax::without_parameters;
use larder_http::{Field, FieldSet, ResponseHead, StatusCode};
use serde::{Deserialize, Serialize};

use crate::header_edit::HeaderEdit;
use crate::local_reply::Page;
use crate::named_test::NamedTests;
use crate::{Body, Lifetimes, NameSet, Variables};

/// larder adds these to every reply. A rule may remove them from one, but not set them.
pub(crate) const OWN_FIELDS: [Field; 2] = [Field::Via, Field::CacheStatus];

/// The `if` or the `unless` conditions on a reply. An empty list is no condition.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ReplyTests {
    pub(crate) statuses: Vec<RangeInclusive<u16>>,
    pub(crate) content_types: NameSet,
    pub(crate) headers: NamedTests,
}

impl ReplyTests {
    /// The result of each test that there is.
    fn results(&self, reply: &ResponseHead) -> impl Iterator<Item = bool> {
        let has_status = |status: u16| self.statuses.iter().any(|range| range.contains(&status));
        let status = (!self.statuses.is_empty()).then(|| match reply.status.as_u16() {
            // A range is a part of a 200.
            206 => has_status(200) || has_status(206),
            status => has_status(status),
        });
        let content_type = (!self.content_types.is_empty()).then(|| {
            let content_type = reply.headers.get(Field::ContentType);
            content_type.is_some_and(|it| self.content_types.contains(without_parameters(it)))
        });
        let header =
            (!self.headers.is_empty()).then(|| self.headers.hold_for_headers(&reply.headers));
        [status, content_type, header].into_iter().flatten()
    }

    fn is_empty(&self) -> bool {
        self.statuses.is_empty() && self.content_types.is_empty() && self.headers.is_empty()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ReplyConditions {
    pub(crate) required: ReplyTests,
    pub(crate) excluded: ReplyTests,
}

impl ReplyConditions {
    pub(crate) fn is_empty(&self) -> bool {
        self.required.is_empty() && self.excluded.is_empty()
    }

    fn hold_for(&self, reply: &ResponseHead) -> bool {
        self.is_empty()
            || (self.required.results(reply).all(|holds| holds)
                && !self.excluded.results(reply).any(|holds| holds))
    }

    /// Whether the reply is a 304, and the conditions may have held for the 200 that it stands for. A 304
    /// has too few headers to tell.
    fn are_undecided_by(&self, reply: &ResponseHead) -> bool {
        let statuses = &self.required.statuses;
        reply.status == StatusCode::NOT_MODIFIED
            && !self.is_empty()
            && (statuses.is_empty() || statuses.iter().any(|range| range.contains(&200)))
    }
}

/// Acts where the reply is fetched and stored. The members of a cluster send this to each other, so the
/// fields' names must not change.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ArrivalRule {
    pub(crate) conditions: ReplyConditions,
    pub(crate) bypass: bool,
    pub(crate) lifetimes: Lifetimes,
    pub(crate) ignored_headers: NameSet,
}

impl ArrivalRule {
    pub fn forbids_storing(&self, reply: &ResponseHead) -> bool {
        self.bypass && self.conditions.hold_for(reply)
    }

    /// The lifetimes that the rule gives this reply, if it gives any.
    pub fn lifetimes_for(&self, reply: &ResponseHead) -> Option<&Lifetimes> {
        (self.lifetimes != Lifetimes::default() && self.conditions.hold_for(reply))
            .then_some(&self.lifetimes)
    }

    /// The lifetimes that the rule gives the replies that it matches.
    pub fn lifetimes(&self) -> &Lifetimes {
        &self.lifetimes
    }

    /// Whether the rule has an `if.status`.
    pub fn names_statuses(&self) -> bool {
        !self.conditions.required.statuses.is_empty()
    }

    /// A 304 has too few headers to be judged by. It is judged once it is merged into the stored head.
    pub fn remove_ignored_headers(&self, reply: &mut ResponseHead) {
        if !self.ignored_headers.is_empty()
            && self.conditions.hold_for(reply)
            && !self.conditions.are_undecided_by(reply)
        {
            reply.headers.retain(|header| !self.ignored_headers.contains(header.name));
        }
    }
}

/// Whether caches downstream may be told to keep a reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    Allowed,
    Unsafe,
}

/// Acts on each reply as it leaves for the client. No cache stores the result.
#[derive(Clone, Default)]
pub struct DeliveryRule {
    pub(crate) conditions: ReplyConditions,
    pub(crate) headers: Vec<HeaderEdit>,
    pub(crate) browser_cache_control: Option<String>,
    pub(crate) error_page: Option<Page>,
}

impl DeliveryRule {
    pub(crate) fn reads_request(&self) -> bool {
        self.headers.iter().any(HeaderEdit::reads_request)
            || self.error_page.as_ref().is_some_and(|page| page.body.reads_request())
    }

    /// Whether the rule may change this reply. Most hits are then sent without a copy of their head.
    pub fn may_change(&self, reply: &ResponseHead) -> bool {
        let edits = |edit: &HeaderEdit| edit.added.is_some() || edit.removes_from(&reply.headers);
        (self.browser_cache_control.is_some()
            || self.has_page_for(reply)
            || self.headers.iter().any(edits))
            && (self.conditions.hold_for(reply) || self.conditions.are_undecided_by(reply))
    }

    /// Those of the fields that larder adds last which the rule removes from this reply.
    pub fn own_fields_removed_from(&self, reply: &ResponseHead) -> FieldSet {
        let is_removed = |field: &Field| {
            self.headers.iter().any(|edit| edit.removed.contains(field.name().as_bytes()))
                && self.conditions.hold_for(reply)
        };
        OWN_FIELDS.into_iter().filter(is_removed).fold(FieldSet::NONE, FieldSet::with)
    }

    fn has_page_for(&self, reply: &ResponseHead) -> bool {
        let lowest = if self.conditions.required.statuses.is_empty() { 500 } else { 400 };
        self.error_page.is_some() && reply.status.as_u16() >= lowest
    }

    /// The error page for a reply that the rule [may change](Self::may_change). The page's own status, if it has
    /// one, goes into `reply`.
    pub fn error_page(&self, reply: &mut ResponseHead, variables: &Variables<'_>) -> Option<Body> {
        let page = self.error_page.as_ref().filter(|_| self.has_page_for(reply))?;
        if let Some(status) = page.status {
            reply.status = status;
            reply.reason = None;
        }
        Some(page.render(variables))
    }

    /// Replaces `Cache-Control` in a reply that the rule [may change](Self::may_change).
    pub fn set_cache_control(&self, reply: &mut ResponseHead, sharing: Sharing) {
        const LIFETIME: FieldSet =
            FieldSet::of(&[Field::Age, Field::CacheControl, Field::Expires, Field::Pragma]);
        let Some(value) = &self.browser_cache_control else { return };
        if value.to_ascii_lowercase().contains("no-store") || sharing == Sharing::Allowed {
            reply.headers.remove_all(LIFETIME);
            if !self.conditions.are_undecided_by(reply) {
                reply.headers.add(Field::CacheControl, value);
            }
        }
    }

    /// Edits the headers of a reply that the rule [may change](Self::may_change). A 304 that cannot be judged
    /// only loses the headers in question, so the client keeps those that came with its 200.
    pub fn edit_headers(&self, reply: &mut ResponseHead, variables: &Variables<'_>) {
        for edit in &self.headers {
            match self.conditions.are_undecided_by(reply) {
                true => reply.headers.retain(|header| !edit.removed.contains(header.name)),
                false => edit.apply(&mut reply.headers, variables),
            }
        }
    }
}
