//! Who a request's client is, behind proxies that the operator trusts.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use larder_http::syntax::{split_once, unquote};
use larder_http::{Field, Headers};

use super::ClientInfo;
use crate::config::is_within;

/// The last address in `X-Forwarded-For`, or else in `Forwarded`, that is not a trusted proxy's. The client may have
/// forged any before that one. An address that cannot be read comes out as `0.0.0.0`, and not as the proxy's.
pub(super) fn client_address(peer: ClientInfo, headers: &Headers, trusted: &[IpNet]) -> IpAddr {
    let own = peer.address.to_canonical();
    if !peer.is_trusted {
        return own;
    }
    let hops: Vec<_> = match headers.has(Field::XForwardedFor) {
        true => headers.members(Field::XForwardedFor).collect(),
        false => headers.members(Field::Forwarded).map(forwarded_for).collect(),
    };
    let mut client = own;
    for hop in hops.into_iter().rev() {
        client = parse(hop).unwrap_or(IpAddr::from([0; 4])).to_canonical();
        if !is_within(trusted, client) {
            break;
        }
    }
    client
}

fn forwarded_for(element: &[u8]) -> &[u8] {
    let pairs = element.split(|&byte| byte == b';');
    let mut pairs = pairs.filter_map(|pair| split_once(pair.trim_ascii(), b'='));
    pairs.find(|(name, _)| name.eq_ignore_ascii_case(b"for")).map_or(&[], |(_, it)| unquote(it))
}

/// Some proxies add a port, or brackets.
fn parse(text: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(text).ok()?;
    let with_port = || text.parse::<SocketAddr>().ok().map(|address| address.ip());
    text.trim_matches(['[', ']']).parse().ok().or_else(with_port)
}
