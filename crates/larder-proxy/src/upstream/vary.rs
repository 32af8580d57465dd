//! A rule's `vary`, which takes the place of the origin's `Vary`.

use larder_http::credentials::is_credential;
use larder_http::{Field, FieldSet, Header, Headers};
use larder_mirror::{Actions, ResourceType};
use larder_rules::Overrides;

use crate::plan::Request;

/// If the reply varies on headers that the rule's `vary` leaves out of the key, returns the request without those
/// headers, to be sent again. Otherwise one client's header would choose what all the others get.
pub(super) fn without_unkeyed_headers(
    request: &Request,
    actions: &Actions,
    reply: &Headers,
) -> Option<Request> {
    /// Every client sends these, so a `vary` that leaves one out means that it does not matter.
    const USUAL: FieldSet = FieldSet::of(&[
        Field::Accept,
        Field::AcceptEncoding,
        Field::AcceptLanguage,
        Field::UserAgent,
        Field::Range,
        Field::Via,
    ]);
    actions
        .vary
        .as_ref()
        .filter(|_| actions.bypass != Some(true) && actions.resource_type.is_none())?;
    let is_unkeyed = |header: &Header<'_>| {
        !header.is_in(USUAL)
            && !header.is_credential()
            && !actions.varies_on(header.name)
            && reply.members(Field::Vary).any(|name| name.eq_ignore_ascii_case(header.name))
    };
    let mut plain =
        request.headers.iter().any(|header| is_unkeyed(&header)).then(|| request.clone())?;
    plain.headers.retain(|header| !is_unkeyed(&header));
    Some(plain)
}

/// Puts the rule's `vary`, if it has one, in place of the reply's.
pub(super) fn replace_vary(headers: &mut Headers, actions: &Actions, overrides: &Overrides) {
    let Some(names) = &actions.vary else { return };
    let stays = |name: &[u8]| match actions.resource_type {
        Some(ResourceType::File) => false,
        // A registry is sent these, so they may have chosen the index.
        Some(ResourceType::Index) => {
            matches!(Field::recognise(name), Some(Field::Accept | Field::UserAgent | Field::Via))
        }
        None if name == b"*" => actions.recheck.is_none(),
        // Unless it is a private object, a personal page must go on varying by its credentials.
        None => {
            is_credential(name) && (overrides.private_to.is_none() || headers.has(Field::SetCookie))
        }
    };
    let kept = headers.members(Field::Vary).filter(|name| stays(name) && !actions.varies_on(name));
    let kept: Vec<_> = kept.map(Vec::from).collect();
    headers.remove(Field::Vary);
    names.iter().for_each(|name| headers.append_member(Field::Vary, name));
    kept.iter().for_each(|name| headers.append_member(Field::Vary, name));
}
