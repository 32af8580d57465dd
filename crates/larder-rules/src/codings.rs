//! Which content codings a request accepts (RFC 9110 section 12.5.3), and so which stored replies suit it.

use larder_http::syntax::{members, split_once, without_parameters};
use larder_http::{Field, Headers};

/// A `q` of 1, in thousandths.
const FULL_WEIGHT: u16 = 1000;

/// A coding that larder can apply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Coding {
    Gzip,
    Brotli,
    Zstd,
}

impl Coding {
    /// The best first. Every browser accepts brotli over HTTPS, so one stored copy serves them all.
    pub const ALL: [Self; 3] = [Self::Brotli, Self::Zstd, Self::Gzip];

    pub const fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Brotli => "br",
            Self::Zstd => "zstd",
        }
    }

    /// The coding that the request likes best. `None` if it accepts none, or prefers an uncoded body.
    pub fn preferred_by(request: &Headers) -> Option<Self> {
        let weight_of = |name: &str| weight(accepted(request), name.as_bytes()).unwrap_or(0);
        let weighed = Self::ALL.map(|coding| (weight_of(coding.name()), coding));
        let (best, coding) = weighed.into_iter().rev().max_by_key(|&(weight, _)| weight)?;
        (best > 0 && best >= weight_of("identity")).then_some(coding)
    }

    pub fn is_accepted_by(self, request: &Headers) -> bool {
        accepts(accepted(request), self.name().as_bytes())
    }
}

/// Whether a reply can answer `request`, although it was fetched with the `Accept-Encoding` list `offered`.
///
/// A coded reply suits every client that can decode it. An uncoded reply suits only a client for which the
/// origin would have coded nothing either. Otherwise one request from `curl` would make a page uncoded for all.
pub(crate) fn suits(reply: &Headers, offered: &[u8], request: &Headers) -> bool {
    if is_coded(reply) {
        return applied(reply).all(|coding| accepts(accepted(request), coding));
    }
    // An origin that declines gzip is taken not to compress this reply at all.
    accepts_uncoded(request)
        && (accepts(members(offered), b"gzip")
            || wanted(request).all(|coding| accepts(members(offered), coding)))
}

/// Whether the reply to one request is likely to suit the other.
pub(crate) fn are_alike(one: &Headers, other: &Headers) -> bool {
    let both = |test: fn(&Headers) -> bool| test(one) && test(other);
    both(|request| Coding::Gzip.is_accepted_by(request))
        || both(|request| wanted(request).next().is_none())
}

pub(crate) fn accepts_uncoded(request: &Headers) -> bool {
    weight(accepted(request), b"identity") != Some(0)
}

/// Whether the reply has a content coding.
pub fn is_coded(reply: &Headers) -> bool {
    applied(reply).next().is_some()
}

fn applied(reply: &Headers) -> impl Iterator<Item = &[u8]> {
    reply.members(Field::ContentEncoding).filter(|name| !is_same(name, b"identity"))
}

/// A request with no list gets no coding. The RFC allows any, but such clients decode none.
fn accepted(request: &Headers) -> impl Iterator<Item = &[u8]> {
    request.members(Field::AcceptEncoding)
}

/// The codings that the request names and does not refuse.
fn wanted(request: &Headers) -> impl Iterator<Item = &[u8]> {
    let names = accepted(request).filter(|member| stated_weight(member) > 0);
    names.map(without_parameters).filter(|name| !is_same(name, b"identity"))
}

fn accepts<'a>(list: impl Iterator<Item = &'a [u8]>, coding: &[u8]) -> bool {
    weight(list, coding).is_some_and(|weight| weight > 0)
}

/// The weight that a list gives a coding, by its name or by `*`.
fn weight<'a>(list: impl Iterator<Item = &'a [u8]>, coding: &[u8]) -> Option<u16> {
    let mut of_others = None;
    for member in list {
        match without_parameters(member) {
            name if is_same(name, coding) => return Some(stated_weight(member)),
            b"*" => of_others = of_others.or(Some(stated_weight(member))),
            _ => {}
        }
    }
    of_others
}

/// A member's `q`, in thousandths. A malformed one refuses the coding.
fn stated_weight(member: &[u8]) -> u16 {
    let Some((_, parameter)) = split_once(member, b';') else { return FULL_WEIGHT };
    let q = split_once(parameter, b'=').filter(|(name, _)| is_same(name.trim_ascii(), b"q"));
    let q = q.and_then(|(_, q)| str::from_utf8(q).ok()?.trim().parse::<f32>().ok());
    (q.unwrap_or(0.0).clamp(0.0, 1.0) * f32::from(FULL_WEIGHT)).round() as u16
}

/// `x-gzip` is another name for `gzip` (RFC 9110 section 8.4.1.3).
fn is_same(one: &[u8], other: &[u8]) -> bool {
    fn usual(name: &[u8]) -> &[u8] {
        if name.eq_ignore_ascii_case(b"x-gzip") { b"gzip" } else { name }
    }
    usual(one).eq_ignore_ascii_case(usual(other))
}
