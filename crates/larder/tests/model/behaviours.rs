//! How origins behave, one row for each way. A round has a resource for every row that its mode can
//! reach. A row describes the origin alone: the checks work out from it what each client may get.

use crate::answer::{Answer, Caller, Role, Target};
use crate::credentials::{Carrier, Host};
use crate::includes::Include;

pub(crate) struct Behaviour {
    pub(crate) name: &'static str,
    pub(crate) class: Class,
    pub(crate) host: Host,
    /// How clients send their credentials. For each resource, most choose the same.
    pub(crate) carriers: &'static [Carrier],
    pub(crate) selector: Option<Selector>,
    /// A resource has one of these.
    pub(crate) validators: &'static [Validator],
    /// Whether a whole body is sent in gzip to those who accept that, under the same validator.
    /// Such a row states its own `Vary`. Any other page may draw a coding, which has its own `ETag`.
    pub(crate) is_gzipped: bool,
    /// With any of these, its content is an ESI template.
    pub(crate) includes: &'static [Include],
    pub(crate) answer: fn(&Caller) -> Answer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    /// Of a web site. All the other classes are a package registry's.
    Page,
    Index,
    Package,
    /// On the file host, with a link in each index.
    LinkedPackage,
    /// On the file host, with no link to it, so any `_link` is made up.
    UnlistedPackage,
    ImageTag,
}

/// Something that half of the requests have, and that the answer may depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Selector {
    Header {
        name: &'static str,
        value: &'static str,
    },
    /// A header that larder may keep from the origin.
    DroppableHeader {
        name: &'static str,
        value: &'static str,
    },
    Query {
        selected: &'static str,
        otherwise: Option<&'static str>,
    },
    /// This and the next three are missing from `Vary`, and a site rule makes up for that.
    StrippedCookie {
        name: &'static str,
        value: &'static str,
    },
    StrippedParameter {
        name: &'static str,
        value: &'static str,
    },
    KeyedCookie {
        name: &'static str,
        value: &'static str,
    },
    KeyedHeader {
        name: &'static str,
        value: &'static str,
    },
}

impl Selector {
    pub(crate) fn is_stripped(self) -> bool {
        matches!(self, Self::StrippedCookie { .. } | Self::StrippedParameter { .. })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Validator {
    Absent,
    /// A strong `ETag` for each body.
    OwnTag,
    /// One strong `ETag` for all users and variants of a version.
    SharedTag,
    /// One `Last-Modified` for all users and variants of a version, years ago.
    OldDate,
    /// The second of the last change, which several versions may share.
    TrueDate,
}

use Validator::{Absent, OldDate, OwnTag, SharedTag, TrueDate};

pub(crate) const FRESH: &str = "Cache-Control: max-age=3600";
pub(crate) const PUBLIC: &str = "Cache-Control: public, max-age=3600";
const NO_CACHE: &str = "Cache-Control: no-cache";
const BROWSER: Selector = Selector::Header { name: "User-Agent", value: "Mozilla/5.0" };

pub(crate) const PAGE: Behaviour = Behaviour {
    name: "",
    class: Class::Page,
    host: Host::Main,
    carriers: &[Carrier::Cookie, Carrier::Authorization, Carrier::ApiKey],
    selector: None,
    validators: &[Absent, OwnTag, SharedTag, OldDate],
    is_gzipped: false,
    includes: &[],
    answer: |_| Answer::content(FRESH),
};
const INDEX: Behaviour = Behaviour { class: Class::Index, ..PAGE };
const PACKAGE: Behaviour = Behaviour { class: Class::Package, ..PAGE };
const IMAGE_TAG: Behaviour = Behaviour {
    class: Class::ImageTag,
    host: Host::Registry,
    carriers: &[Carrier::Authorization],
    validators: &[OwnTag],
    ..PAGE
};

pub(crate) static BEHAVIOURS: &[Behaviour] = &[
    Behaviour { name: "static page", ..PAGE },
    Behaviour { name: "public page", answer: |_| Answer::content(PUBLIC), ..PAGE },
    Behaviour {
        name: "page that may be served stale",
        answer: |_| {
            Answer::content(
                "Cache-Control: max-age=0, stale-while-revalidate=600, stale-if-error=600",
            )
        },
        ..PAGE
    },
    Behaviour {
        name: "segment that is soon dead, and then evicted first",
        validators: &[Absent],
        answer: |_| Answer::content("Cache-Control: max-age=1, stale-if-error=0\nAge: 1"),
        ..PAGE
    },
    Behaviour {
        name: "playlist that changes within a second",
        validators: &[TrueDate],
        answer: |_| Answer::content(NO_CACHE),
        ..PAGE
    },
    Behaviour {
        name: "page in two languages",
        selector: Some(Selector::Header { name: "Accept-Language", value: "fr" }),
        answer: |caller| {
            Answer::content("Cache-Control: max-age=3600\nVary: Accept-Language")
                .variant(if caller.is_selected { "french" } else { "english" })
        },
        ..PAGE
    },
    Behaviour {
        name: "page in gzip, whose 304 has no Vary",
        is_gzipped: true,
        answer: |_| Answer {
            headers_of_304: Some(FRESH),
            ..Answer::content("Cache-Control: max-age=3600\nVary: Accept-Encoding")
        },
        ..PAGE
    },
    Behaviour {
        name: "page whose 304 has a shorter Vary",
        selector: Some(Selector::Header { name: "Accept-Language", value: "fr" }),
        validators: &[OwnTag, OldDate],
        answer: |caller| Answer {
            headers_of_304: Some("Cache-Control: max-age=3600\nVary: Cookie"),
            ..Answer::content("Cache-Control: max-age=3600\nVary: Cookie, Accept-Language")
                .variant(if caller.is_selected { "french" } else { "english" })
        },
        ..PAGE
    },
    Behaviour {
        name: "page that is private once logged in",
        answer: |caller| match caller.user() {
            Some(_) => Answer::personal(caller, "Cache-Control: private, max-age=3600"),
            None => Answer::content(FRESH).shareable(),
        },
        // A validator that users share would let the origin confirm the strangers' page as private.
        validators: &[Absent, OwnTag],
        ..PAGE
    },
    Behaviour {
        name: "personal page that varies on its credentials",
        answer: |caller| {
            let headers =
                "Cache-Control: public, max-age=3600\nVary: Cookie, Authorization, X-Api-Key";
            Answer::personal(caller, headers)
        },
        ..PAGE
    },
    Behaviour {
        name: "personal feed with no-cache",
        validators: &[SharedTag, OldDate],
        answer: |caller| Answer::personal(caller, NO_CACHE),
        ..PAGE
    },
    Behaviour {
        name: "personal feed with no stated lifetime",
        validators: &[OldDate],
        answer: |caller| Answer::personal(caller, ""),
        ..PAGE
    },
    Behaviour {
        name: "API that needs a key",
        carriers: &[Carrier::Authorization, Carrier::ApiKey],
        answer: for_each_user,
        ..PAGE
    },
    Behaviour {
        name: "form with a token for each new visitor",
        carriers: &[Carrier::Cookie],
        validators: &[Absent],
        answer: |caller| {
            let headers = "Cache-Control: max-age=3600\nVary: Cookie\nSet-Cookie: csrf=1";
            let visitor = || format!("visitor-{}", caller.step);
            Answer::content(headers).owned_by(caller.login.map_or_else(visitor, String::from))
        },
        ..PAGE
    },
    Behaviour {
        name: "personal page with a malformed Cache-Control",
        carriers: &[Carrier::Cookie],
        answer: |caller| {
            let headers = [
                "Cache-Control: max-age=3600, public private",
                "Cache-Control: max-age=3600, no-transform; private",
                "Cache-Control: max-age=3600, \"private\"",
                "Cache-Control: max-age=3600, note=\"unclosed, private",
                "Cache-Control: max-age=3600, private=\"",
            ];
            Answer::personal(caller, headers[caller.step as usize % headers.len()])
        },
        ..PAGE
    },
    Behaviour {
        name: "page that redirects to drop a tracking parameter",
        selector: Some(Selector::Query { selected: "utm_source=a", otherwise: None }),
        answer: |caller| match caller.is_selected {
            true => Answer::new(Role::Redirect(Target::WithoutQuery), FRESH),
            false => Answer::content(FRESH).shareable(),
        },
        ..PAGE
    },
    Behaviour { name: "page that redirects to another host", answer: on_the_file_host, ..PAGE },
    Behaviour {
        name: "page behind NTLM",
        carriers: &[Carrier::Ntlm],
        answer: for_each_user,
        ..PAGE
    },
    // Links name the first index, so it must be open to all.
    Behaviour { name: "open index", ..INDEX },
    Behaviour { name: "index of the public upstream", host: Host::Public, ..INDEX },
    Behaviour { name: "private index", answer: for_each_user, ..INDEX },
    Behaviour {
        name: "private index with one date for all",
        validators: &[OldDate],
        answer: for_each_user,
        ..INDEX
    },
    Behaviour {
        name: "index that shows users more than strangers",
        answer: |caller| Answer::personal(caller, ""),
        ..INDEX
    },
    Behaviour {
        name: "index that varies on X-Outside-Url",
        selector: Some(Selector::DroppableHeader {
            name: "X-Outside-Url",
            value: "http://evil.test",
        }),
        answer: |caller| {
            Answer::content("Vary: X-Outside-Url").variant(if caller.is_selected {
                "outside"
            } else {
                "inside"
            })
        },
        ..INDEX
    },
    Behaviour {
        name: "index that varies on User-Agent",
        selector: Some(BROWSER),
        answer: |caller| {
            Answer::content("Vary: User-Agent").variant(if caller.is_selected {
                "browser"
            } else {
                "tool"
            })
        },
        ..INDEX
    },
    Behaviour { name: "open package", ..PACKAGE },
    Behaviour { name: "package of the public upstream", host: Host::Public, ..PACKAGE },
    Behaviour { name: "package that differs by user", answer: for_each_user, ..PACKAGE },
    Behaviour {
        name: "package with a sign-in page for a wrong password",
        answer: |caller| match (caller.user(), caller.login) {
            (Some(_), _) => Answer::content("").owned_by("users"),
            (None, Some(_)) => Answer::interstitial("text/html"),
            (None, None) => Answer::unauthorized(),
        },
        ..PACKAGE
    },
    Behaviour {
        name: "package with an unlabelled sign-in page",
        answer: |caller| match caller.user() {
            Some(_) => Answer::content("").owned_by("users"),
            None => Answer::interstitial("application/octet-stream"),
        },
        ..PACKAGE
    },
    Behaviour {
        name: "package with a bot check for browsers",
        selector: Some(BROWSER),
        answer: |caller| match caller.is_selected {
            true => Answer::interstitial("text/html; charset=utf-8"),
            false => Answer::content("").shareable(),
        },
        ..PACKAGE
    },
    Behaviour {
        name: "package behind NTLM",
        carriers: &[Carrier::Ntlm],
        answer: for_each_user,
        ..PACKAGE
    },
    Behaviour {
        name: "package that redirects to another host",
        answer: on_the_file_host,
        ..PACKAGE
    },
    Behaviour {
        name: "private package that redirects to a signed link",
        answer: |caller| match (caller.host, caller.user()) {
            (Host::Files, _) | (_, None) => for_each_user(caller),
            _ => Answer::new(Role::Redirect(Target::SignedLink), ""),
        },
        ..PACKAGE
    },
    Behaviour { name: "linked package", class: Class::LinkedPackage, host: Host::Files, ..PAGE },
    Behaviour {
        name: "package that a signed link opens",
        class: Class::LinkedPackage,
        host: Host::Files,
        carriers: &[Carrier::Query("st"), Carrier::Query("sp")],
        answer: |caller| match caller.user() {
            Some(_) => Answer::content("").owned_by("users"),
            None => Answer::forbidden(),
        },
        ..PAGE
    },
    Behaviour {
        name: "package that no index links to",
        class: Class::UnlistedPackage,
        host: Host::Files,
        ..PAGE
    },
    Behaviour {
        name: "image tag in two registries",
        selector: Some(Selector::Query { selected: "ns=two.test", otherwise: Some("ns=one.test") }),
        answer: |caller| {
            Answer::content("").variant(if caller.is_selected { "two" } else { "one" })
        },
        ..IMAGE_TAG
    },
    Behaviour { name: "private image tag", answer: for_each_user, ..IMAGE_TAG },
];

pub(crate) fn for_each_user(caller: &Caller) -> Answer {
    match caller.user() {
        Some(_) => Answer::personal(caller, FRESH),
        None => Answer::unauthorized(),
    }
}

fn on_the_file_host(caller: &Caller) -> Answer {
    match caller.host {
        Host::Files => Answer::content(FRESH),
        _ => Answer::new(Role::Redirect(Target::FileHost), ""),
    }
}
