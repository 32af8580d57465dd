//! Which requests a stored reply is for (section 4.1).

use larder_http::syntax::{is_token, members, split_once, without_parameters};
use larder_http::{Field, Headers};

use crate::{Stored, codings};

/// The fields that a reply's `Vary` names, with the values that its request had.
#[derive(Clone, Debug, Default)]
pub struct Variant(Box<[Selector]>);

#[derive(Clone, Debug)]
struct Selector {
    name: Box<[u8]>,
    value: Option<Box<[u8]>>,
}

impl Variant {
    /// `None` if no later request can be known to match.
    pub(crate) fn new(reply: &Headers, request: &Headers) -> Option<Self> {
        let mut selectors: Vec<Selector> = Vec::new();
        for name in reply.members(Field::Vary) {
            // larder writes these fields itself, differently for each client.
            let per_client =
                matches!(Field::recognise(name), Some(Field::Forwarded | Field::XForwardedFor));
            if name == b"*" || per_client || !is_token(name) {
                return None;
            }
            if !selectors.iter().any(|known| known.name.eq_ignore_ascii_case(name)) {
                let value = combined(request, name).map(Vec::into_boxed_slice);
                selectors.push(Selector { name: name.into(), value });
            }
        }
        if let Some(key) = request.get(Field::LarderKey) {
            let name = Field::LarderKey.name().as_bytes().into();
            selectors.push(Selector { name, value: Some(key.into()) });
        }
        Some(Self(selectors.into()))
    }

    pub(crate) fn of_fields(fields: Vec<(&[u8], Option<&[u8]>)>) -> Self {
        let selector = |(name, value): (&[u8], Option<&[u8]>)| Selector {
            name: name.into(),
            value: value.map(Box::from),
        };
        Self(fields.into_iter().map(selector).collect())
    }

    pub fn matches(&self, request: &Headers, reply: &Headers) -> bool {
        self.covers_key_of(request)
            && self.0.iter().all(|selector| selector.matches(request, reply))
    }

    /// Rules' part of the cache key is a selector too. A reply without it is for no request that has it.
    fn covers_key_of(&self, request: &Headers) -> bool {
        !request.has(Field::LarderKey) || self.varies_on(Field::LarderKey.name().as_bytes())
    }

    /// As [`Self::matches`], whatever the request's `Accept-Encoding`.
    pub(crate) fn matches_in_any_coding(&self, request: &Headers, reply: &Headers) -> bool {
        self.covers_key_of(request)
            && self
                .0
                .iter()
                .all(|selector| selector.is_for_coding() || selector.matches(request, reply))
    }

    /// Gives `request` the `Accept-Encoding` that fetched the reply, so that the origin sends the same bytes again.
    pub fn ask_for_same_coding(&self, request: &mut Headers) {
        match self.0.iter().find(|selector| selector.is_for_coding()).map(|it| &it.value) {
            Some(Some(offered)) => request.set(Field::AcceptEncoding, offered),
            Some(None) => request.remove(Field::AcceptEncoding),
            None => {}
        }
    }

    /// Whether two requests would get the same reply, if the origin keeps varying this way.
    pub fn is_same_for(&self, one: &Headers, other: &Headers) -> bool {
        one.get(Field::LarderKey) == other.get(Field::LarderKey)
            && self.0.iter().all(|selector @ Selector { name, .. }| {
                let normal = |request| combined(request, name).map(|value| normalise(name, &value));
                (selector.is_for_coding() && codings::are_alike(one, other))
                    || normal(one) == normal(other)
            })
    }

    pub(crate) fn varies_on(&self, header: &[u8]) -> bool {
        self.0.iter().any(|selector| selector.name.eq_ignore_ascii_case(header))
    }

    /// Each field's name, and its value unless the request had none.
    pub fn fields(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.0.iter().map(|selector| (&*selector.name, selector.value.as_deref()))
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        const ALLOCATOR_OVERHEAD: usize = 32;
        let text = |s: &Selector| s.name.len() + s.value.as_ref().map_or(0, |value| value.len());
        self.0.iter().map(|s| size_of::<Selector>() + ALLOCATOR_OVERHEAD + text(s)).sum()
    }
}

impl Stored {
    /// Makes this reply suit the same clients as `old`, if both have one coding. It is `old` again, or more of it,
    /// although a client with another `Accept-Encoding` asked for it.
    pub fn keep_codings_offered_for(&mut self, old: &Self) {
        let [ours, theirs] = [&*self, old].map(|it| it.head.headers.get(Field::ContentEncoding));
        if ours == theirs
            && let Some(offered) = old.variant.0.iter().find(|it| it.is_for_coding())
            && let Some(selector) = self.variant.0.iter_mut().find(|it| it.is_for_coding())
        {
            selector.value.clone_from(&offered.value);
        }
    }
}

impl Selector {
    fn is_for_coding(&self) -> bool {
        self.name.eq_ignore_ascii_case(Field::AcceptEncoding.name().as_bytes())
    }

    fn matches(&self, request: &Headers, reply: &Headers) -> bool {
        let offered = self.value.as_deref().unwrap_or_default();
        let is_suited = || {
            request.only(Field::AcceptEncoding) == Some(offered)
                || codings::suits(reply, offered, request)
        };
        (self.is_for_coding() && is_suited()) || self.has_same_value(request, reply)
    }

    fn has_same_value(&self, request: &Headers, reply: &Headers) -> bool {
        let mut lines = request.named(&self.name);
        let stored = match (self.value.as_deref(), lines.next()) {
            (None, None) => return true,
            (None, Some(_)) | (Some(_), None) => return false,
            (Some(stored), Some(first)) if stored == first && lines.next().is_none() => {
                return true;
            }
            (Some(stored), Some(_)) => stored,
        };
        let requested = combined(request, &self.name).unwrap_or_default();
        normalise(&self.name, stored) == normalise(&self.name, &requested)
            || (Field::recognise(&self.name) == Some(Field::AcceptLanguage)
                && same_language(stored, &requested, reply))
    }
}

fn combined(request: &Headers, name: &[u8]) -> Option<Vec<u8>> {
    let lines: Vec<_> = request.named(name).collect();
    (!lines.is_empty()).then(|| lines.join(&b", "[..]))
}

/// A form in which values that mean the same are equal.
fn normalise(name: &[u8], value: &[u8]) -> Vec<Vec<u8>> {
    match Field::recognise(name) {
        // These fields are not lists: a space after a comma may matter.
        Some(Field::Authorization | Field::Cookie | Field::Referer | Field::UserAgent) => {
            vec![value.to_vec()]
        }
        Some(Field::AcceptEncoding) => sorted(value),
        Some(Field::AcceptLanguage) => members(value).map(normalise_member).collect(),
        _ => members(value).map(Vec::from).collect(),
    }
}

fn normalise_member(member: &[u8]) -> Vec<u8> {
    member.iter().filter(|byte| !byte.is_ascii_whitespace()).map(u8::to_ascii_lowercase).collect()
}

fn sorted(value: &[u8]) -> Vec<Vec<u8>> {
    let mut members: Vec<_> = members(value).map(normalise_member).collect();
    members.sort_unstable();
    members
}

/// A reply in the client's first choice of language is the one that it would get anyway.
fn same_language(stored: &[u8], requested: &[u8], reply: &Headers) -> bool {
    let Some(language) = reply.get(Field::ContentLanguage) else {
        return sorted(stored) == sorted(requested);
    };
    let first_choice = members(requested).min_by_key(|member| std::cmp::Reverse(weight(member)));
    first_choice.is_some_and(|choice| {
        weight(choice) > 0 && without_parameters(choice).eq_ignore_ascii_case(language)
    })
}

/// A member's `q`, in thousandths.
fn weight(member: &[u8]) -> u32 {
    let Some((_, q)) = split_once(member, b'=') else { return 1000 };
    let q = std::str::from_utf8(q).ok().and_then(|q| q.trim().parse::<f32>().ok());
    (q.unwrap_or(0.0) * 1000.0) as u32
}
