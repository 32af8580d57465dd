use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use larder_scenarios::*;

pub(crate) const DEB: &str = "/apt/pool/a_1_all.deb";
pub(crate) const ANN: &str = "Authorization: Basic ann";
pub(crate) const BOB: &str = "Authorization: Basic bob";
pub(crate) const TAG: &str = "ETag: \"1\"";
pub(crate) const EVE: &str = "Authorization: Basic eve";

/// `label` is `[NAME:]KIND`.
pub(crate) fn add(setup: &mut Setup, label: &str, url: &str) {
    setup.settings.rules.mirrors.push(Arc::new(format!("{label}={url}").parse().unwrap()));
}

pub(crate) fn mirror(label: &str, url: &str) -> Larder {
    Larder::with(|setup| add(setup, label, url))
}

pub(crate) fn sha256(bytes: impl AsRef<[u8]>) -> String {
    digest(&SHA256, bytes.as_ref()).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A 200, without its body for a HEAD.
pub(crate) fn found(asked: &Message, headers: &str, body: &str) -> Vec<u8> {
    match asked.line.starts_with("HEAD") {
        true => head(200, &format!("{headers}\nContent-Length: {}", body.len())),
        false => reply(200, headers, body),
    }
}

pub(crate) fn redirect(to: &str) -> Vec<u8> {
    reply(302, &format!("Location: {to}\nCache-Control: max-age=31536000"), "")
}

/// The path of the first link to larder in a reply.
#[track_caller]
pub(crate) fn link_in(reply: &Message) -> String {
    let text = reply.text();
    let (_, rest) = text.split_once("http://site.test").unwrap_or_else(|| panic!("{reply:?}"));
    rest.split(['"', '#']).next().unwrap().replace("&amp;", "&")
}

pub(crate) fn is_from_ann_or_bob(asked: &Message) -> bool {
    matches!(asked.header("Authorization").as_deref(), Some("Basic ann" | "Basic bob"))
}
