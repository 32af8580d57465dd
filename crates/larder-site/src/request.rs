use std::net::IpAddr;

use larder_http::{Headers, Method, Url};

/// A request as rules see it: as its client sent it.
#[derive(Clone, Copy)]
pub struct RequestView<'a> {
    pub method: &'a Method,
    pub url: &'a Url,
    pub headers: &'a Headers,
    /// As trusted proxies report it.
    pub client: IpAddr,
    /// The request is larder's own, for an ESI fragment.
    pub is_fragment: bool,
}
