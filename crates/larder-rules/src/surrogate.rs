//! `Surrogate-Control` and `Surrogate-Capability`, from the W3C's Edge Architecture Specification.

use larder_http::syntax::{split_once, unquote};
use larder_http::{Field, Headers};

/// The name by which an origin can address a directive to larder alone.
const DEVICE: &[u8] = b"larder";
const ESI: &[u8] = b"ESI/1.0";

pub const SURROGATE_CAPABILITY: &[u8] = b"Surrogate-Capability";
/// What larder says in [`SURROGATE_CAPABILITY`].
pub const ESI_CAPABILITY: &[u8] = b"larder=\"ESI/1.0\"";

/// Whether the origin asks for the reply's Edge Side Includes to be processed.
pub fn is_esi_template(reply: &Headers) -> bool {
    directives(reply).filter_map(|directive| split_once(directive, b'=')).any(|(name, value)| {
        let mut kinds = unquote(value.trim_ascii()).split(u8::is_ascii_whitespace);
        name.trim_ascii().eq_ignore_ascii_case(b"content")
            && kinds.any(|kind| kind.eq_ignore_ascii_case(ESI))
    })
}

pub fn mark_as_esi_template(reply: &mut Headers) {
    if !is_esi_template(reply) {
        reply.append_member(Field::SurrogateControl, "content=\"ESI/1.0\"");
    }
}

pub(crate) fn forbids_storing(reply: &Headers) -> bool {
    directives(reply).any(|directive| directive.eq_ignore_ascii_case(b"no-store"))
}

/// The directives that are for every surrogate, or for larder.
fn directives(reply: &Headers) -> impl Iterator<Item = &[u8]> {
    reply.members(Field::SurrogateControl).filter_map(|member| match split_once(member, b';') {
        Some((directive, device)) => {
            device.trim_ascii().eq_ignore_ascii_case(DEVICE).then(|| directive.trim_ascii())
        }
        None => Some(member),
    })
}
