//! Whether a 200 is plausibly what was asked for. Servers also give that status to sign-in forms, bot
//! checks and error messages, which must not be stored for good in place of a package.

use larder_http::syntax::{contains_ignoring_case, starts_with_ignoring_case, without_parameters};
use larder_http::{Field, Headers, Url};
use larder_rules::FOREVER;

use crate::{Actions, ResourceType};

/// How zip, gzip, bzip2, xz, zstd, ar and RPM files begin.
const MAGIC: [&[u8]; 7] = [
    b"PK\x03\x04",
    b"\x1f\x8b",
    b"BZh",
    b"\xfd7zXZ",
    b"\x28\xb5\x2f\xfd",
    b"!<arch>",
    b"\xed\xab\xee\xdb",
];
/// Extensions of binary downloads.
const ARCHIVES: [&str; 24] = [
    "7z", "apk", "bin", "bz2", "conda", "crate", "deb", "dmg", "exe", "gem", "gz", "img", "iso",
    "jar", "msi", "nupkg", "pkg", "rpm", "tar", "tgz", "whl", "xz", "zip", "zst",
];
/// Extensions of web pages.
const PAGES: [&str; 11] =
    ["asp", "aspx", "cfm", "cgi", "do", "htm", "html", "jsp", "php", "shtml", "xhtml"];
/// How a web page begins, and no other kind of file.
const HTML_OPENINGS: [&str; 2] = ["<!doctype html", "<html"];
/// How a sloppy page or an error in XML begins. So do some pictures and feeds, but no archive.
const MARKUP_OPENINGS: [&str; 16] = [
    "<!", "<?xml", "<body", "<center", "<div", "<error", "<form", "<h1", "<h2", "<head", "<iframe",
    "<meta", "<p>", "<script", "<style", "<title",
];

/// A text with one of these words is taken for an error message.
const COMPLAINTS: [&str; 20] = [
    "authenticat",
    "blocked",
    "captcha",
    "denied",
    "error",
    "expired",
    "forbidden",
    "invalid",
    "log in",
    "login",
    "maintenance",
    "not found",
    "password",
    "please",
    "rate limit",
    "sign in",
    "sign-in",
    "too many",
    "unauthori",
    "unavailable",
];
/// Extensions of text files that are published beside packages.
const COMPANIONS: [&str; 3] = ["asc", "dsc", "metadata"];

/// What is known of a reply's body so far.
#[derive(Clone, Copy, Default)]
pub struct Opening<'a> {
    /// The body's first bytes. Empty if none have come.
    pub bytes: &'a [u8],
    /// The whole body's length, if it is known.
    pub length: Option<u64>,
}

impl Opening<'_> {
    /// This much of a body is enough to tell a web page from a file.
    pub const BYTES: usize = 512;
}

/// What the body of a 200 should be, going by the rule and the URL's file name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expected {
    Archive,
    /// A package's signature or description.
    Companion,
    /// A script, a picture or the like.
    OtherFile,
    /// Any body, but not a web page that a redirect led to.
    AnythingButALoginPage,
}

impl Expected {
    /// `None` if the reply will not be stored for long, and so needs no check.
    pub fn of(url: &Url, actions: &Actions) -> Option<Self> {
        let is_package = actions.resource_type == Some(ResourceType::File);
        if !is_package && actions.ttl != Some(FOREVER) {
            return None;
        }
        let name = url.path().rsplit('/').next().unwrap_or_default();
        let extension = name.rsplit_once('.').map(|(_, extension)| extension.to_ascii_lowercase());
        match extension.as_deref() {
            Some(extension) if is_package && COMPANIONS.contains(&extension) => {
                Some(Self::Companion)
            }
            _ if is_package => Some(Self::Archive),
            Some(extension) if ARCHIVES.contains(&extension) => Some(Self::Archive),
            // The `2` of `v1.2` is no extension.
            Some(extension)
                if extension.starts_with(char::is_alphabetic) && !PAGES.contains(&extension) =>
            {
                Some(Self::OtherFile)
            }
            _ => (actions.follow_redirects == Some(true)).then_some(Self::AnythingButALoginPage),
        }
    }

    /// False if a reply with these headers and first bytes is plainly something else.
    pub fn is_met_by(self, headers: &Headers, opening: Opening<'_>) -> bool {
        let is_coded = headers.has(Field::ContentEncoding);
        if !is_coded && MAGIC.iter().any(|magic| opening.bytes.starts_with(magic)) {
            // Some servers label every file as a page.
            return true;
        }
        let text = without_padding(opening.bytes);
        let opens_with =
            |tags: &[&str]| tags.iter().any(|tag| starts_with_ignoring_case(text, tag));
        let is_page = is_labelled(headers, "html") || opens_with(&HTML_OPENINGS);
        match self {
            Self::AnythingButALoginPage => !(is_page && headers.has(Field::ContentLocation)),
            Self::OtherFile => !is_page,
            Self::Archive if is_complaint(text) => false,
            Self::Archive | Self::Companion => {
                let is_message = is_labelled(headers, "json")
                    || is_labelled(headers, "xml")
                    || opens_with(&MARKUP_OPENINGS);
                let asks_for_more = headers.has(Field::WwwAuthenticate)
                    || headers.named(b"Refresh").next().is_some();
                !(is_page || is_message || asks_for_more || opening.length == Some(0))
            }
        }
    }
}

/// Whether the bytes are markup, or words such as a server gives with an error.
fn is_complaint(bytes: &[u8]) -> bool {
    let is_text = bytes.iter().all(|byte| !byte.is_ascii_control() || byte.is_ascii_whitespace());
    let is_markup = bytes.starts_with(b"<") && contains_ignoring_case(bytes, "</");
    is_text && (is_markup || COMPLAINTS.iter().any(|word| contains_ignoring_case(bytes, word)))
}

/// Whether the media type has this word in it, as `application/xhtml+xml` has both `html` and `xml`.
pub(crate) fn is_labelled(headers: &Headers, word: &str) -> bool {
    headers
        .get(Field::ContentType)
        .is_some_and(|it| contains_ignoring_case(without_parameters(it), word))
}

/// The text without a byte order mark and white space at the start.
pub(crate) fn without_padding(text: &[u8]) -> &[u8] {
    text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text).trim_ascii_start()
}
