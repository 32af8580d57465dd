//! The headers of a mirror's replies. To its client, a mirror is another site than the upstream.

use larder_http::syntax::split_once;
use larder_http::{Field, Header, Url};
use larder_mirror::MirrorRequest;

use crate::deliver::Reply;

/// Keeps a client on the mirror, where the upstream's headers would lead it off.
pub(super) fn rewrite_links(reply: &mut Reply, mirrored: &MirrorRequest, asked: &Url) {
    let own = |link: &[u8]| {
        let url = asked.join(link)?;
        mirrored.own_url(&url).or(Some(url.to_string()))
    };
    if let Some(link) = reply.head().headers.get(Field::Location).and_then(own) {
        reply.head.edit().headers.set(Field::Location, link);
    }
    // A list of tags goes on at `<URL>; rel="next"`.
    let next = reply.head().headers.only(Field::Link).and_then(|value| {
        let (link, rest) = split_once(value.strip_prefix(b"<")?, b'>')?;
        Some([b"<", own(link)?.as_bytes(), b">", rest].concat())
    });
    if let Some(next) = next {
        reply.head.edit().headers.set(Field::Link, next);
    }
}

/// Removes what a client would take to be about larder's own host. pip would send a load
/// balancer's cookie back, to every mirror, and all that it fetched would then count as private.
pub(super) fn remove_host_fields(reply: &mut Reply) {
    const NAMES: [&[u8]; 4] =
        [b"alt-svc", b"content-location", b"set-cookie", b"strict-transport-security"];
    let is_about_its_host =
        |header: Header<'_>| NAMES.iter().any(|name| header.name.eq_ignore_ascii_case(name));
    if reply.head().headers.iter().any(is_about_its_host) {
        reply.head.edit().headers.retain(|header| !is_about_its_host(header));
    }
}
