//! Whether a reply may be stored (section 3), in what form, and for how long (section 4.2).

use std::time::Duration;

use larder_http::secrets::is_signed;
use larder_http::syntax::{ContentRange, number, parse_date};
use larder_http::{Field, FieldSet, Headers, ResponseHead, StatusCode, Url};

use crate::directives::ReplyDirectives;
use crate::time::{delta_seconds, millis};
use crate::{
    Audience, FOREVER, FileClaim, PrivateObject, Reason, RequestDirectives, Time, Validators,
    Variant, is_esi_template, surrogate,
};

/// The bound on a heuristic lifetime, which is a tenth of the time since `Last-Modified`.
const MAX_HEURISTIC_SECONDS: u64 = 24 * 60 * 60;

/// A request and the head of its reply.
#[derive(Clone, Copy)]
pub struct Exchange<'a> {
    pub directives: &'a RequestDirectives,
    pub request: &'a Headers,
    pub reply: &'a ResponseHead,
    /// The body's length, if it is known yet.
    pub length: Option<u64>,
    pub requested: Time,
    pub received: Time,
    /// A number that no other exchange has.
    pub serial: u64,
}

/// A reply that may be stored, without its body.
#[derive(Clone, Debug)]
pub struct Stored {
    /// Without `Age`, `Content-Length`, or anything meant for the first client alone.
    pub head: ResponseHead,
    pub variant: Variant,
    /// Which part of the object the body is, if it is not the whole.
    pub fragment: Option<ContentRange>,
    pub(crate) received: Time,
    pub(crate) initial_age_millis: i64,
    pub(crate) lifetime_millis: i64,
    pub(crate) stale_while_revalidate: u32,
    pub(crate) stale_if_error: Option<u32>,
    pub(crate) never_stale: bool,
    /// `never_stale` comes from `s-maxage` alone, so the origin's stale extensions and the operator's
    /// grace still hold.
    pub(crate) allows_grace: bool,
    pub(crate) immutable: bool,
    /// The reply may answer a request that has `Authorization` (section 3.5).
    pub(crate) public: bool,
    /// The lifetime comes from `--force-ttl` or a rule.
    pub forced: bool,
    /// The origin stated a lifetime above zero, and so meant the reply for more than one request.
    pub has_stated_lifetime: bool,
    /// The lifetime comes from `--default-ttl`, or from a rule's.
    pub has_default_lifetime: bool,
    pub(crate) has_validator: bool,
    /// The reply was fetched under a mirror kind's rule, and so with no header that could alter it.
    pub(crate) is_mirrored: bool,
    /// The reply is from a disk record that does not say whose request fetched it.
    pub is_legacy: bool,
    pub audience: Audience,
    /// What the fetching client claimed about the file. The claim was verified.
    pub claim: Option<FileClaim>,
    /// Tells the body from every other at the URL, whatever their validators say. A 304 keeps it.
    pub body_id: u64,
    /// The origin was told that larder assembles Edge Side Includes, and left that to larder.
    pub(crate) is_template: bool,
}

struct Freshness {
    lifetime_millis: i64,
    /// Whether use past the lifetime is forbidden.
    never_stale: bool,
    /// As in [`Stored`].
    allows_grace: bool,
}

impl Stored {
    pub fn new(exchange: Exchange<'_>) -> Result<Self, Reason> {
        let Exchange { directives, request, reply, received, .. } = exchange;
        let status = reply.status.as_u16();
        let forced_ttl = forced_ttl(directives, status);
        let is_private = directives.overrides.private_to.is_some();
        let may_expire = redirects_to_expiring_link(reply);
        let reply_directives = ReplyDirectives::of(&reply.headers, directives.overrides.role());
        let public = reply_directives.public
            || reply_directives.must_revalidate
            || reply_directives.s_maxage.is_some();
        if directives.no_store {
            return Err(Reason::RequestNoStore);
        } else if is_about_the_request(status)
            // A registry's error may carry the lifetime that its file would have had.
            || (directives.overrides.has_rule_ttl && status >= 400 && forced_ttl.is_none())
        {
            return Err(Reason::Status);
        } else if is_event_stream(&reply.headers) {
            return Err(Reason::EventStream);
        } else if is_private && !matches!(status, 200 | 206) {
            return Err(Reason::Authorization);
        }

        let Freshness { lifetime_millis, never_stale, allows_grace } = match forced_ttl {
            // Store the redirect only for `--offline`, which replays the link's own reply too.
            Some(_) if may_expire => {
                Freshness { lifetime_millis: 0, never_stale: true, allows_grace: false }
            }
            Some(ttl) => Freshness {
                lifetime_millis: forced_lifetime(ttl, initial_age_millis(&exchange)),
                never_stale: false,
                allows_grace: false,
            },
            None => {
                check_storable(&reply_directives, status)?;
                if directives.overrides.esi && surrogate::forbids_storing(&reply.headers) {
                    return Err(Reason::NoStore);
                }
                if directives.authorization && !public && !is_private {
                    return Err(Reason::Authorization);
                }
                let freshness = freshness(&reply_directives, &exchange)?;
                (!may_expire).then_some(freshness).ok_or(Reason::SignedLink)?
            }
        };
        let variant = Variant::new(&reply.headers, request).ok_or(Reason::VaryAll)?;
        let fragment = fragment(reply, exchange.length)?;
        let obeys_origin = forced_ttl.is_none();
        let mut head = shared_head(reply, &reply_directives, fragment);
        if may_expire {
            head.headers.remove_all(FieldSet::of(&[Field::ETag, Field::LastModified]));
        }
        let mut stored = Self {
            has_stated_lifetime: obeys_origin
                && states_lifetime(&reply_directives, reply, lifetime_millis),
            has_default_lifetime: obeys_origin
                && lifetime_millis > 0
                && stated_lifetime(&reply_directives, &reply.headers, 0).is_none()
                && default_ttl(&exchange).is_some(),
            has_validator: !Validators::of(&head.headers).is_empty(),
            head,
            variant,
            fragment,
            received,
            initial_age_millis: initial_age_millis(&exchange),
            lifetime_millis,
            stale_while_revalidate: reply_directives
                .stale_while_revalidate
                .filter(|_| obeys_origin)
                .unwrap_or(0),
            stale_if_error: reply_directives.stale_if_error,
            never_stale,
            allows_grace,
            immutable: reply_directives.immutable && obeys_origin,
            public,
            forced: !obeys_origin,
            is_mirrored: directives.overrides.is_mirrored,
            is_legacy: false,
            audience: Audience::Anyone,
            claim: directives.overrides.claim,
            body_id: exchange.serial,
            is_template: directives.overrides.esi && is_esi_template(&reply.headers),
        };
        stored.audience = stored.choose_audience(&exchange, &reply_directives)?;
        Ok(stored)
    }

    /// The memory behind this value.
    pub fn heap_bytes(&self) -> usize {
        let reason = self.head.reason.as_ref().map_or(0, |reason| reason.len());
        let private = self.audience.private().map_or(0, size_of_val::<PrivateObject>);
        self.head.headers.heap_bytes() + self.variant.heap_bytes() + reason + private
    }
}

pub(crate) fn check_storable(
    reply_directives: &ReplyDirectives,
    status: u16,
) -> Result<(), Reason> {
    match reply_directives.must_understand {
        true if !is_understood(status) => Err(Reason::Status),
        // `must-understand` lifts `no-store` for a cache that knows the status (section 5.2.2.3).
        false if reply_directives.no_store => Err(Reason::NoStore),
        _ if reply_directives.private => Err(Reason::Private),
        _ => Ok(()),
    }
}

/// The freshness that the origin's own headers give a reply.
fn freshness(
    reply_directives: &ReplyDirectives,
    exchange: &Exchange<'_>,
) -> Result<Freshness, Reason> {
    let Exchange { directives, reply, received, .. } = exchange;
    let headers = &reply.headers;
    let date = date(headers).unwrap_or(received.seconds());
    let stated = stated_lifetime(reply_directives, headers, date);
    let default_ttl = default_ttl(exchange).filter(|_| stated.is_none());
    let has_lifetime = stated.is_some() || default_ttl.is_some();
    if !has_lifetime && !reply_directives.public && !is_heuristic_status(reply.status.as_u16()) {
        return Err(Reason::Status);
    }
    // An HTTP/1.0 origin has no other way to say `no-cache`.
    let pragma = !headers.has(Field::CacheControl) && headers.has_member(Field::Pragma, "no-cache");
    let no_cache = reply_directives.no_cache || (pragma && stated.is_none());
    let lifetime_millis = match default_ttl {
        _ if no_cache => 0,
        Some(seconds) => millis(seconds),
        None => millis(stated.unwrap_or_else(|| heuristic(headers, date))),
    };
    let is_never_fresh = lifetime_millis == 0;
    let forbids_stale =
        no_cache || reply_directives.must_revalidate || reply_directives.proxy_revalidate;
    let allows_stale = !forbids_stale
        && reply_directives
            .stale_while_revalidate
            .or(reply_directives.stale_if_error)
            .is_some_and(|s| s > 0);
    let has_validator = headers.has(Field::ETag) || headers.has(Field::LastModified);
    if headers.has(Field::SetCookie) && (stated.is_none() || is_never_fresh) {
        Err(Reason::SetCookie)
    } else if is_never_fresh && !has_validator && !allows_stale {
        Err(if directives.cookie { Reason::Cookie } else { Reason::NoLifetime })
    } else {
        // A page that is never fresh may be personal. Unless it plainly is not, never serve it
        // stale.
        let may_be_personal = stated.is_none() || pragma || directives.is_personal();
        let is_doubtful = is_never_fresh && !allows_stale;
        let has_s_maxage = reply_directives.s_maxage.is_some();
        Ok(Freshness {
            lifetime_millis: lifetime_millis.min(directives.overrides.max_lifetime_millis()),
            never_stale: forbids_stale || has_s_maxage || (is_doubtful && may_be_personal),
            allows_grace: has_s_maxage && !forbids_stale && !is_doubtful,
        })
    }
}

/// The operator's default lifetime, unless the reply may be for one user.
fn default_ttl(Exchange { directives, reply, .. }: &Exchange<'_>) -> Option<u32> {
    let overrides = &directives.overrides;
    Some(overrides.default_ttl).filter(|&seconds| {
        seconds > 0
            && (overrides.is_default_for_status || is_heuristic_status(reply.status.as_u16()))
            && !directives.is_personal()
            && !reply.headers.has(Field::SetCookie)
    })
}

/// Whether `lifetime_millis` is above zero and stated by the origin, not heuristic.
pub(crate) fn states_lifetime(
    reply_directives: &ReplyDirectives,
    reply: &ResponseHead,
    lifetime_millis: i64,
) -> bool {
    lifetime_millis > 0 && stated_lifetime(reply_directives, &reply.headers, 0).is_some()
}

fn stated_lifetime(
    reply_directives: &ReplyDirectives,
    headers: &Headers,
    date: u64,
) -> Option<u32> {
    reply_directives.s_maxage.or(reply_directives.max_age).or_else(|| {
        // An `Expires` that is invalid or repeated is in the past (section 5.3).
        let expires = headers.only(Field::Expires).and_then(parse_date).unwrap_or(0);
        (headers.has(Field::Expires) && !reply_directives.targeted)
            .then(|| delta_seconds(expires.saturating_sub(date)))
    })
}

fn heuristic(headers: &Headers, date: u64) -> u32 {
    let modified = headers.get(Field::LastModified).and_then(parse_date).unwrap_or(date);
    delta_seconds((date.saturating_sub(modified) / 10).min(MAX_HEURISTIC_SECONDS))
}

/// Section 4.2.3.
fn initial_age_millis(exchange: &Exchange<'_>) -> i64 {
    let headers = &exchange.reply.headers;
    let received = exchange.received;
    let apparent = date(headers).map_or(0, |date| received.seconds().saturating_sub(date));
    let stated = headers.members(Field::Age).next().and_then(number).unwrap_or(0);
    let delay = received.millis_since(exchange.requested).max(0);
    millis(delta_seconds(apparent)).max(millis(delta_seconds(stated)) + delay)
}

pub(crate) fn date(headers: &Headers) -> Option<u64> {
    headers.get(Field::Date).and_then(parse_date)
}

fn fragment(reply: &ResponseHead, length: Option<u64>) -> Result<Option<ContentRange>, Reason> {
    if reply.status != StatusCode::PARTIAL_CONTENT {
        return Ok(None);
    }
    let range = reply.headers.only(Field::ContentRange).and_then(ContentRange::parse);
    let range = range.filter(|range| length == Some(range.length())).ok_or(Reason::Fragment)?;
    Ok(Some(range).filter(|range| range.start > 0 || range.total != Some(range.end)))
}

/// The head as any client may see it (section 3.1).
fn shared_head(
    reply: &ResponseHead,
    reply_directives: &ReplyDirectives,
    fragment: Option<ContentRange>,
) -> ResponseHead {
    const WITHHELD: FieldSet =
        FieldSet::of(&[Field::Age, Field::ContentLength, Field::SetCookie, Field::Trailer]);
    let mut head = reply.clone();
    head.headers.retain(|header| {
        let named =
            reply_directives.withheld.iter().any(|name| name.eq_ignore_ascii_case(header.name));
        !named && !header.is_in(WITHHELD)
    });
    if head.status == StatusCode::PARTIAL_CONTENT && fragment.is_none() {
        head.status = StatusCode::OK;
        head.reason = None;
        head.headers.remove(Field::ContentRange);
    }
    head.headers.shrink_to_fit();
    head
}

/// Whether the body is a series of events that never ends by itself.
pub fn is_event_stream(headers: &Headers) -> bool {
    headers.has_media_type("text/event-stream")
        || headers.has_media_type("multipart/x-mixed-replace")
        || headers.is_grpc()
}

/// Whether a reply to POST may answer later GETs (RFC 9110 section 9.3.3).
pub fn is_own_representation(
    url: &Url,
    reply: &ResponseHead,
    directives: &RequestDirectives,
) -> bool {
    let location = reply.headers.only(Field::ContentLocation).and_then(|link| url.join(link));
    location.as_ref() == Some(url) && reply.status == StatusCode::OK && {
        let reply_directives = ReplyDirectives::of(&reply.headers, directives.overrides.role());
        stated_lifetime(&reply_directives, &reply.headers, 0).is_some()
    }
}

/// Such a status answers one request's conditions, credentials or rate, and would be wrong for the
/// next request.
fn is_about_the_request(status: u16) -> bool {
    matches!(status, ..200 | 304 | 401 | 407 | 412 | 416 | 417 | 428 | 429 | 431 | 511)
}

/// RFC 9110 section 15.1, and RFC 7725.
fn is_heuristic_status(status: u16) -> bool {
    matches!(status, 200 | 203 | 204 | 206 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 451 | 501)
}

fn is_understood(status: u16) -> bool {
    matches!(status, 200..=206 | 300..=303 | 307 | 308 | 400..=417 | 421 | 422 | 426 | 451 | 500..=505)
}

fn forced_ttl(directives: &RequestDirectives, status: u16) -> Option<Duration> {
    let ttl = directives.forced_ttl()?;
    match status {
        206 | 410 if !directives.overrides.has_rule_ttl => None,
        200 | 206 => Some(ttl),
        // A file never changes, but a missing file may yet be published.
        301..=303 | 307 | 308 | 404 | 410 => {
            Some(if ttl == FOREVER { Duration::ZERO } else { ttl })
        }
        _ => None,
    }
}

/// A forced lifetime counts from the reply's arrival, whatever the reply's age then.
pub(crate) fn forced_lifetime(ttl: Duration, initial_age_millis: i64) -> i64 {
    if ttl.is_zero() { 0 } else { initial_age_millis + ttl.as_millis().min(1 << 52) as i64 }
}

/// Servers give a redirect the lifetime of the file, although the link expires much sooner.
fn redirects_to_expiring_link(reply: &ResponseHead) -> bool {
    reply.redirect().map(String::from_utf8_lossy).is_some_and(|link| {
        let is_temporary = !matches!(reply.status.as_u16(), 301 | 308);
        is_signed(&link) || (is_temporary && link.contains("//") && link.contains('?'))
    })
}
