//! Servers' access logs, a line at a time.

use larder_http::syntax::{number, split_once};
use memchr::memmem;

use super::{Parsed, Skip, logged_request};

/// Parses one line. The vector is a buffer for a key that has to be assembled from parts.
pub(super) type Parser = for<'a> fn(&'a [u8], &'a mut Vec<u8>) -> Parsed<'a>;

pub(super) struct Format {
    pub(super) name: &'static str,
    pub(super) parse: Parser,
}

pub(super) const FORMATS: [Format; 3] = [
    Format { name: "Common or Combined log", parse: combined },
    Format { name: "Squid log", parse: squid },
    Format { name: "JSON log", parse: json },
];

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

fn size(word: &[u8]) -> Result<u64, Skip> {
    if word == b"-" { Err(Skip::NoSize) } else { number(word).ok_or(Skip::Unreadable) }
}

/// `[vhost] client ident user [time] "request" status size ...`
fn combined<'a>(line: &'a [u8], key: &'a mut Vec<u8>) -> Parsed<'a> {
    let opening = memmem::find(line, b"] \"").ok_or(Skip::Unreadable)?;
    let rest = &line[opening + 3..];
    // Not every server escapes quotes, so the request ends at the first quote before a status.
    let ends_request = |&at: &usize| {
        matches!(rest[at + 1..], [b' ', b'0'..=b'9', b'0'..=b'9', b'0'..=b'9', b' ', ..])
    };
    let is_escaped =
        |&at: &usize| rest[..at].iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1;
    let ends = || memchr::memchr_iter(b'"', rest).filter(ends_request);
    let closing =
        ends().find(|at| !is_escaped(at)).or_else(|| ends().next()).ok_or(Skip::Unreadable)?;
    let status = &rest[closing + 2..closing + 5];
    let bytes = words(&rest[closing + 5..]).next().unwrap_or_default();
    let (method, target) = split_once(&rest[..closing], b' ').unwrap_or_default();
    let is_protocol = |word: &[u8]| {
        split_once(word, b'/')
            .is_some_and(|(name, _)| name.len() > 3 && name.iter().all(u8::is_ascii_uppercase))
    };
    let last_word = memchr::memrchr(b' ', target).filter(|&at| is_protocol(&target[at + 1..]));
    let target = target[..last_word.unwrap_or(target.len())].trim_ascii();
    // Apache's vhost_combined begins with the site, and one path on two sites is two objects.
    let prefix = || words(&line[..opening]).take_while(|word| !word.starts_with(b"["));
    let site = prefix().next().filter(|_| {
        prefix().count() == 4 && prefix().nth(1) != Some(b"-") && target.starts_with(b"/")
    });
    key.clear();
    key.extend(site.unwrap_or_default().iter().chain(target));
    logged_request(method, status, key, size(bytes))
}

/// `time elapsed client result/status size method URL ...`
fn squid<'a>(line: &'a [u8], _: &'a mut Vec<u8>) -> Parsed<'a> {
    let mut words = words(line);
    let [time, _, _, result, bytes, method, url] =
        std::array::from_fn(|_| words.next().unwrap_or_default());
    let is_time = time.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.');
    let (result, status) = split_once(result, b'/')
        .filter(|(_, status)| is_time && number(status).is_some())
        .ok_or(Skip::Unreadable)?;
    let parsed = logged_request(method, status, url, size(bytes))?;
    if result.ends_with(b"ABORTED") || result.ends_with(b"TIMEDOUT") {
        Err(Skip::Aborted)
    } else {
        Ok(parsed)
    }
}

/// A line of `--access-log-format json`, or a line whose keys are the names of nginx's variables.
fn json<'a>(line: &'a [u8], key: &'a mut Vec<u8>) -> Parsed<'a> {
    let line: serde_json::Map<_, _> = serde_json::from_slice(line).map_err(|_| Skip::Unreadable)?;
    let text = |names: &[&str]| {
        let value = names.iter().find_map(|name| line.get(*name)).ok_or(Skip::Unreadable)?;
        Ok(value.as_str().map_or_else(|| value.to_string(), str::to_owned))
    };
    let method = text(&["method", "request_method"])?;
    let status = text(&["status"])?;
    let bytes = text(&["bytes", "body_bytes_sent", "size"])?;
    *key = (text(&["host"]).unwrap_or_default() + &text(&["url", "request_uri", "uri"])?).into();
    logged_request(method.as_bytes(), status.as_bytes(), key, size(bytes.as_bytes()))
}
