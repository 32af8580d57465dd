//! The headers of a mirror's replies. To its client, a mirror is another site than the upstream.

use larder_http::syntax::split_once;
use larder_http::{Field, FieldSet, Url};
use larder_mirror::{MirrorRequest, Target};

use crate::deliver::Reply;

/// Fields that a client would take to be about larder's own host. pip would send a load balancer's cookie back,
/// to every mirror, and all that it fetched would then count as private.
const ABOUT_THE_HOST: FieldSet = FieldSet::of(&[
    Field::AltSvc,
    Field::ContentLocation,
    Field::SetCookie,
    Field::StrictTransportSecurity,
]);

/// Makes the head of an upstream's reply that of the mirror's.
pub(crate) fn adapt_headers(reply: &mut Reply, mirrored: &MirrorRequest) {
    if reply.head().headers.has_any(FieldSet::of(&[Field::Location, Field::Link]))
        && let Target::Upstream(url) | Target::Linked { file: url, .. } = &mirrored.target
    {
        rewrite_links(reply, mirrored, url);
    }
    reply.head.remove(ABOUT_THE_HOST);
}

/// Keeps a client on the mirror, where the upstream's headers would lead it off.
fn rewrite_links(reply: &mut Reply, mirrored: &MirrorRequest, asked: &Url) {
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
