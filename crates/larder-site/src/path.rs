//! The form in which rules see a path, and the other ways in which an origin may read that path.

use std::borrow::Cow;
use std::fmt::Write;

use larder_http::{Url, loose_form};

pub(crate) struct PathForms<'a> {
    /// Decoded as in [`loose_form`], with repeated slashes merged and dot segments resolved.
    pub(crate) normal: Cow<'a, str>,
    /// The readings that differ from `normal`. A rule that guards must hold for each of them.
    pub(crate) others: Vec<String>,
}

impl<'a> PathForms<'a> {
    pub(crate) fn of(url: &'a Url) -> Self {
        let target = url.path_and_query();
        let path = &target[..memchr::memchr(b'?', target.as_bytes()).unwrap_or(target.len())];
        if is_plain(path.as_bytes()) {
            return Self { normal: path.into(), others: Vec::new() };
        }
        let decoded = decoded_path(url);
        let normal = resolve(decoded.split('/'));
        let slashed = decoded.replace("%2F", "/").replace('\\', "/").replace("%3B", ";");
        let lenient =
            resolve(slashed.split('/').map(|segment| segment.split(';').next().unwrap_or(segment)));
        let mut others = vec![decoded, resolve(slashed.split('/')), slashed.clone(), lenient];
        others.retain(|other| *other != normal);
        others.dedup();
        Self { normal: normal.into(), others }
    }
}

/// Whether the path has only one reading. Written without branches, so that it is vectorised.
fn is_plain(path: &[u8]) -> bool {
    let pairs = path.iter().zip(path.get(1..).unwrap_or_default());
    !pairs.fold(false, |is_odd, (&before, &byte)| {
        let is_special = (byte == b'%') | (byte == b'\\') | (byte == b';') | (byte == 0x7f);
        is_odd | is_special | ((before == b'/') & ((byte == b'/') | (byte == b'.')))
    })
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
