//! Which stored replies a new reply invalidates (section 4.4).

use larder_http::{Field, Method, ResponseHead, StatusCode, Url};

use crate::{RequestDirectives, is_safe};

/// The URLs to invalidate after `method` on `url` got `reply`.
pub fn invalidated_by(method: &Method, url: &Url, reply: &ResponseHead) -> Vec<Url> {
    if is_safe(method) || !(reply.status.is_success() || reply.status.is_redirection()) {
        return Vec::new();
    }
    let links = [Field::Location, Field::ContentLocation].map(|field| reply.headers.get(field));
    let named = links.into_iter().flatten().filter_map(|link| url.join(link));
    // One site must not be able to empty the cache of another.
    named.filter(|other| other.origin() == url.origin()).chain([url.clone()]).collect()
}

/// Whether an uncacheable reply to GET shows that the stored reply is outdated. A transient error
/// does not, nor does a reply made for one user.
pub fn invalidates_stored(status: StatusCode, directives: &RequestDirectives) -> bool {
    !directives.is_personal()
        && matches!(status.as_u16(), 200..=303 | 307 | 308 | 401 | 403 | 404 | 410 | 451)
}
