//! `Cache-Control` (section 5.2) and `CDN-Cache-Control` (RFC 9213).

use larder_http::syntax::{contains_ignoring_case, is_token, members, number, split_once, unquote};
use larder_http::{Field, Headers};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use crate::time::delta_seconds;

/// The directives that limit sharing, each also spelt without punctuation.
const RESTRICTIONS: [(&str, &str); 5] = [
    ("private", "private"),
    ("no-store", "nostore"),
    ("no-cache", "nocache"),
    ("must-revalidate", "mustrevalidate"),
    ("proxy-revalidate", "proxyrevalidate"),
];

/// Calls `visit` with each directive's name in lower case, and its argument.
pub(crate) fn each_directive(headers: &Headers, mut visit: impl FnMut(&[u8], Option<&[u8]>)) {
    let mut lowered = [0; "stale-while-revalidate".len()];
    let mut is_malformed = false;
    for directive in headers.members(Field::CacheControl) {
        is_malformed |= !is_well_formed(directive);
        // `public; max-age=60` is a common slip.
        let parts = directive.split(|&byte| byte == b';' && !directive.contains(&b'"'));
        for part in parts.map(<[u8]>::trim_ascii) {
            let (name, argument) = match split_once(part, b'=') {
                Some((name, argument)) => (name, Some(unquote(argument))),
                None => (part, None),
            };
            if let Some(lowered) = lowered.get_mut(..name.len()) {
                lowered.copy_from_slice(name);
                lowered.make_ascii_lowercase();
                visit(lowered, argument);
            }
        }
    }
    if is_malformed {
        restrictions_in(headers, Field::CacheControl).for_each(|name| visit(name, None));
    }
}

/// The restrictions that a malformed field has anywhere in it. In doubt, a reply is not shared.
fn restrictions_in(headers: &Headers, field: Field) -> impl Iterator<Item = &'static [u8]> {
    let letters: Vec<_> =
        headers.all(field).flatten().copied().filter(u8::is_ascii_alphabetic).collect();
    let found = RESTRICTIONS.iter().filter(move |(_, word)| contains_ignoring_case(&letters, word));
    found.map(|(name, _)| name.as_bytes())
}

fn is_well_formed(directive: &[u8]) -> bool {
    let Some((name, argument)) = split_once(directive, b'=') else {
        return is_token(directive) && !is_misspelt_restriction(directive);
    };
    let text = unquote(argument);
    let is = |known: &&str| name.eq_ignore_ascii_case(known.as_bytes());
    if ["max-age", "s-maxage", "stale-while-revalidate", "stale-if-error"].iter().any(is) {
        number(text).is_some()
    } else if ["private", "no-cache"].iter().any(is) {
        // `no-cache="Set-Cookie, no-store"` has its quote in the wrong place.
        let is_restriction = |name: &[u8]| {
            RESTRICTIONS.iter().any(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes()))
        };
        names_fields(text) && !members(text).any(is_restriction)
    } else {
        let is_quoted = text.len() < argument.len() && !text.contains(&b'"');
        is_token(name) && !is_misspelt_restriction(name) && (is_token(argument) || is_quoted)
    }
}

/// Whether a valid token, such as `no_store` or `'private'`, was meant as a restriction.
fn is_misspelt_restriction(token: &[u8]) -> bool {
    let letters =
        || token.iter().filter(|byte| byte.is_ascii_alphabetic()).map(u8::to_ascii_lowercase);
    !RESTRICTIONS.iter().any(|(name, _)| token.eq_ignore_ascii_case(name.as_bytes()))
        && RESTRICTIONS.iter().any(|(_, word)| letters().take(word.len()).eq(word.bytes()))
}

/// The first of two values wins, and a value that is not a number means stale (section 4.2.1).
pub(crate) fn set_seconds(slot: &mut Option<u32>, argument: Option<&[u8]>) {
    slot.get_or_insert(argument.and_then(number).map_or(0, delta_seconds));
}

/// Whether the cache works for the origin, and so obeys `CDN-Cache-Control`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Cdn,
    Proxy,
}

/// What a reply tells a shared cache.
#[derive(Default)]
pub(crate) struct ReplyDirectives {
    pub(crate) max_age: Option<u32>,
    pub(crate) s_maxage: Option<u32>,
    pub(crate) stale_while_revalidate: Option<u32>,
    pub(crate) stale_if_error: Option<u32>,
    pub(crate) no_store: bool,
    pub(crate) no_cache: bool,
    pub(crate) private: bool,
    pub(crate) public: bool,
    pub(crate) must_revalidate: bool,
    pub(crate) proxy_revalidate: bool,
    pub(crate) must_understand: bool,
    pub(crate) immutable: bool,
    /// The fields named by `private="..."` and `no-cache="..."`.
    pub(crate) withheld: Vec<Vec<u8>>,
    /// The directives came from `CDN-Cache-Control`, so `Expires` does not count.
    pub(crate) targeted: bool,
}

impl ReplyDirectives {
    pub(crate) fn of(headers: &Headers, role: Role) -> Self {
        let cdn = role == Role::Cdn;
        if let Some(targeted) = cdn.then(|| Self::targeted(headers)).flatten() {
            return targeted;
        }
        let mut directives = Self::default();
        each_directive(headers, |name, argument| directives.apply(name, argument));
        if cdn && headers.has(Field::CdnCacheControl) {
            restrictions_in(headers, Field::CdnCacheControl)
                .for_each(|name| directives.apply(name, None));
        }
        directives
    }

    /// A field that is empty or invalid is ignored (RFC 9213 section 2.1), except for its
    /// restrictions.
    fn targeted(headers: &Headers) -> Option<Self> {
        headers.get(Field::CdnCacheControl)?;
        let text = headers.all(Field::CdnCacheControl).collect::<Vec<_>>().join(&b", "[..]);
        let dictionary = Parser::new(&text).parse::<Dictionary>().ok().filter(|d| !d.is_empty())?;
        let mut directives = Self { targeted: true, ..Self::default() };
        let mut is_malformed = false;
        for (key, entry) in &dictionary {
            let name = key.as_str().as_bytes();
            // No directive has a list or a parameter. `max-age=60;private` is a slip.
            is_malformed |= !matches!(entry, ListEntry::Item(item) if item.params.is_empty());
            is_malformed |= is_misspelt_restriction(name);
            let ListEntry::Item(item) = entry else { continue };
            match &item.bare_item {
                BareItem::Boolean(true) => directives.apply(name, None),
                BareItem::Integer(n) => directives.apply(name, Some(n.to_string().as_bytes())),
                BareItem::String(fields) if matches!(name, b"private" | b"no-cache") => {
                    directives.apply(name, Some(fields.as_str().as_bytes()));
                }
                BareItem::Boolean(false) => {}
                _ => is_malformed = true,
            }
        }
        if is_malformed {
            restrictions_in(headers, Field::CdnCacheControl)
                .for_each(|name| directives.apply(name, None));
        }
        Some(directives)
    }

    fn apply(&mut self, name: &[u8], argument: Option<&[u8]>) {
        match (name, argument) {
            (b"max-age", _) => set_seconds(&mut self.max_age, argument),
            (b"s-maxage", _) => set_seconds(&mut self.s_maxage, argument),
            (b"stale-while-revalidate", _) => {
                set_seconds(&mut self.stale_while_revalidate, argument);
            }
            (b"stale-if-error", _) => set_seconds(&mut self.stale_if_error, argument),
            (b"private" | b"no-cache", Some(fields)) if names_fields(fields) => {
                self.withheld.extend(members(fields).map(Vec::from));
            }
            (b"private", _) => self.private = true,
            (b"no-cache", _) => self.no_cache = true,
            (b"no-store", _) => self.no_store = true,
            (b"public", _) => self.public = true,
            (b"must-revalidate", _) => self.must_revalidate = true,
            (b"proxy-revalidate", _) => self.proxy_revalidate = true,
            (b"must-understand", _) => self.must_understand = true,
            (b"immutable", _) => self.immutable = true,
            _ => {}
        }
    }
}

/// Anything but a clean list of names is read as the stricter, bare directive.
fn names_fields(list: &[u8]) -> bool {
    let is_name = |name: &[u8]| {
        name.first().is_some_and(u8::is_ascii_alphabetic)
            && is_token(name)
            && !["true", "yes", "on", "always"]
                .iter()
                .any(|word| name.eq_ignore_ascii_case(word.as_bytes()))
    };
    members(list).next().is_some() && members(list).all(is_name)
}
