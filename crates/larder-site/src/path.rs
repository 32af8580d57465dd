//! The form in which rules see a path, and the other ways in which an origin may read that path.

use std::borrow::Cow;
use std::fmt::Write;

use larder_http::{Url, loose_form};

pub(crate) struct PathForms<'a> {
    /// Decoded as in [`loose_form`], with repeated slashes merged and dot segments resolved.
    pub(crate) normal: Cow<'a, str>,
    /// The readings that differ from `normal`. A rule that guards must hold for each of them.
    pub(crate) others: Vec<String>,
    /// What follows the path's `?`.
    pub(crate) query: Option<&'a str>,
}

impl<'a> PathForms<'a> {
    pub(crate) fn of(url: &'a Url) -> Self {
        let target = url.path_and_query();
        let (path, rest) = target.split_at(plain_length(target.as_bytes()));
        if rest.is_empty() || rest.starts_with('?') {
            return Self { normal: path.into(), others: Vec::new(), query: rest.get(1..) };
        }
        let decoded = decoded_path(url);
        let normal = resolve(decoded.split('/'));
        let slashed = decoded.replace("%2F", "/").replace('\\', "/").replace("%3B", ";");
        let lenient =
            resolve(slashed.split('/').map(|segment| segment.split(';').next().unwrap_or(segment)));
        let mut others = vec![decoded, resolve(slashed.split('/')), slashed.clone(), lenient];
        others.retain(|other| *other != normal);
        others.dedup();
        Self { normal: normal.into(), others, query: url.query() }
    }
}

/// How much of a target comes before its query, or before anything that has more than one reading.
fn plain_length(target: &[u8]) -> usize {
    const IS_SPECIAL: [bool; 256] = {
        let mut table = [false; 256];
        let mut special: &[u8] = b"?%\\;/\x7f";
        while let [byte, rest @ ..] = special {
            table[*byte as usize] = true;
            special = rest;
        }
        table
    };
    let ends_plain_text = |(at, &byte): (usize, &u8)| {
        IS_SPECIAL[usize::from(byte)]
            && (byte != b'/' || matches!(target.get(at + 1), Some(b'/' | b'.')))
    };
    target.iter().enumerate().position(ends_plain_text).unwrap_or(target.len())
}

/// Bytes that are not UTF-8 stay escaped, so that a rewrite loses nothing.
fn decoded_path(url: &Url) -> String {
    let loose = loose_form(url.without_query());
    let start = memchr::memchr_iter(b'/', &loose).nth(2).unwrap_or(loose.len());
    let mut path = String::new();
    for chunk in loose[start..].utf8_chunks() {
        path.push_str(chunk.valid());
        for byte in chunk.invalid() {
            let _ = write!(path, "%{byte:02X}");
        }
    }
    path
}

/// RFC 3986 section 5.2.4, with empty segments left out too.
fn resolve<'a>(segments: impl Iterator<Item = &'a str>) -> String {
    let mut kept = Vec::new();
    let mut is_folder = true;
    for segment in segments {
        is_folder = matches!(segment, "" | "." | "..");
        if segment == ".." {
            kept.pop();
        } else if !is_folder {
            kept.push(segment);
        }
    }
    kept.extend(is_folder.then_some(""));
    format!("/{}", kept.join("/"))
}
