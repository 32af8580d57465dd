//! The head that goes upstream, and the corrections to the one that comes back.

use std::borrow::Cow;
use std::net::IpAddr;
use std::ops::Range;

use larder_http::claims::{Claim, claim};
use larder_http::credentials::is_connection_scheme;
use larder_http::h1::{Framing, begin_list, write_line};
use larder_http::syntax::{format_date, number, starts_with_ignoring_case};
use larder_http::{
    Field, FieldSet, Header, Headers, Method, ResponseHead, StatusCode, Url, raw_bytes,
};
use larder_rules::Time;

use super::{Conditions, Destination};
use crate::config::routes::Origin;
use crate::{Proxy, Request};

impl Proxy {
    pub(super) fn outgoing_head(
        &self,
        request: &Request,
        destination: &Destination<'_>,
        conditions: Conditions<'_>,
        framing: Option<Framing>,
    ) -> Vec<u8> {
        // Of a cluster's members, only the one that the request leaves by says who the client is.
        let (leaves, is_reverse) = (destination.pass.is_none(), request.route(self).is_some());
        let is_asked_to = request.mandate.as_ref().is_some_and(|m| m.forward_client_address);
        let tells = is_reverse || is_asked_to || self.settings.forward_client_address;
        let believed = request.is_trusted && (tells || !leaves);
        let headers = outgoing_headers(request, conditions, believed, leaves);
        let mut out = Vec::with_capacity(request.url.as_str().len() + headers.heap_bytes() + 384);
        let through = destination.reading_parent().map_or("", |_| destination.server.origin());
        let target = match request.asterisk {
            _ if destination.pass.is_some() => [request.target(), "", ""],
            true if through.is_empty() => ["*", "", ""],
            true => [through, "", ""],
            false => {
                [through, destination.origin.map_or("", Origin::base), request.url.path_and_query()]
            }
        };
        put([request.method.as_str(), " "], &mut out);
        target.into_iter().for_each(|part| out.extend_from_slice(&raw_bytes::to_wire(part)));
        put([" HTTP/1.1\r\n"], &mut out);
        let keep_host = request.route(self).is_some_and(|route| route.keep_host);
        let host = if keep_host { &request.url } else { destination.server };
        write_line(Field::Host, host.host_and_port(), &mut out);
        const REWRITTEN: FieldSet = FieldSet::of(&[Field::Host, Field::ContentLength, Field::Via]);
        if tells && leaves {
            headers.write(REWRITTEN.with(Field::XForwardedFor).with(Field::Forwarded), &mut out);
            describe_client(&headers, request.client, is_reverse.then_some(&request.url), &mut out);
        } else {
            headers.write(REWRITTEN, &mut out);
        }
        begin_list(Field::Via, &headers, &mut out);
        put([request.version.number(), " ", &self.name, "\r\n"], &mut out);
        match framing {
            Some(Framing::Length(length)) => {
                write_line(Field::ContentLength, itoa::Buffer::new().format(length), &mut out);
            }
            Some(_) => write_line(Field::TransferEncoding, "chunked", &mut out),
            // Some origins refuse these methods without a length (RFC 9110 section 8.6).
            None if headers.has(Field::ContentLength)
                || matches!(request.method, Method::POST | Method::PUT | Method::PATCH) =>
            {
                write_line(Field::ContentLength, "0", &mut out)
            }
            None => {}
        }
        match (headers.has(Field::Upgrade), headers.has(Field::Te)) {
            (true, true) => write_line(Field::Connection, "Upgrade, TE", &mut out),
            (true, false) => write_line(Field::Connection, "Upgrade", &mut out),
            (false, true) => write_line(Field::Connection, "TE", &mut out),
            (false, false) => {}
        }
        if let Some(secret) = destination.reading_parent().and_then(|p| p.authorization.as_ref()) {
            write_line(Field::ProxyAuthorization, secret, &mut out);
        }
        out.extend_from_slice(b"\r\n");
        out
    }

    /// Makes an origin's head fit to be stored and sent on.
    pub(super) fn adopt_head(
        &self,
        head: &mut ResponseHead,
        request: &Request,
        destination: &Destination<'_>,
        now: Time,
    ) {
        let upgrade: Vec<_> = match head.status {
            StatusCode::SWITCHING_PROTOCOLS | StatusCode::UPGRADE_REQUIRED => {
                head.headers.all(Field::Upgrade).map(Vec::from).collect()
            }
            _ => Vec::new(),
        };
        let headers = &mut head.headers;
        headers.remove_hop_by_hop();
        upgrade.iter().for_each(|protocols| headers.add(Field::Upgrade, protocols));
        if !headers.has(Field::Date) {
            headers.add(Field::Date, format_date(now.seconds()));
        }
        match destination.origin {
            Some(origin) => {
                for field in [Field::Location, Field::ContentLocation] {
                    if let Some(link) =
                        headers.only(field).and_then(|link| public_link(link, origin, &request.url))
                    {
                        headers.set(field, raw_bytes::to_wire(&link));
                    }
                }
            }
            None if destination.pass.is_some() => {}
            // Browsers try these schemes only through a proxy that says so (RFC 4559 section 6).
            None if headers.all(Field::WwwAuthenticate).any(is_connection_scheme) => {
                headers.push(b"Proxy-Support", b"Session-Based-Authentication");
            }
            None => {}
        }
    }
}

#[inline]
fn put<const N: usize>(parts: [&str; N], out: &mut Vec<u8>) {
    parts.into_iter().for_each(|part| out.extend_from_slice(part.as_bytes()));
}

/// The client's own, with these conditions. What it says of an earlier client stays only if it is `believed`.
fn outgoing_headers<'a>(
    request: &'a Request,
    conditions: Conditions<'_>,
    believed: bool,
    leaves: bool,
) -> Cow<'a, Headers> {
    const VALIDATORS: FieldSet = FieldSet::of(&[Field::IfNoneMatch, Field::IfModifiedSince]);
    // What names the URL is not in the key, so even a trusted proxy's word is not passed on.
    let is_dropped = |header: Header<'_>| match claim(header.name) {
        Some(Claim::Client) => !believed,
        Some(Claim::Url) => true,
        None => false,
    };
    let hops = request.headers.get(Field::MaxForwards).and_then(number);
    let hops = hops.filter(|_| leaves && matches!(request.method, Method::OPTIONS | Method::TRACE));
    if matches!(conditions, Conditions::Clients)
        && hops.is_none()
        && !request.headers.iter().any(is_dropped)
    {
        return Cow::Borrowed(&request.headers);
    }
    let mut headers = request.headers.clone();
    headers.retain(|header| !is_dropped(header));
    match conditions {
        Conditions::Clients => {}
        Conditions::Stored(stored) => larder_rules::add_validators(&mut headers, stored),
        Conditions::None => headers.remove_all(VALIDATORS),
        Conditions::Range(range, version) => {
            headers.set(Field::Range, range);
            if let Some(version) = version {
                headers.remove_all(VALIDATORS);
                headers.set(Field::IfRange, version);
            }
        }
        Conditions::Probe(_) => {
            headers.remove_all(VALIDATORS.with(Field::IfRange));
            headers.set(Field::Range, "bytes=0-0");
        }
        Conditions::Whole => headers.remove_all(VALIDATORS.with(Field::Range).with(Field::IfRange)),
    }
    if let Some(hops) = hops {
        headers.set(Field::MaxForwards, hops.saturating_sub(1).to_string());
    }
    Cow::Owned(headers)
}

/// Writes `X-Forwarded-For` and `Forwarded` (RFC 7239), with this hop after those in `headers`. `url` is the one
/// that the client of a reverse proxy asked for.
fn describe_client(headers: &Headers, client: IpAddr, url: Option<&Url>, out: &mut Vec<u8>) {
    begin_list(Field::XForwardedFor, headers, out);
    let address = write_address(client, out);
    out.extend_from_slice(b"\r\n");
    if let Some(url) = url {
        write_line(Field::XForwardedHost, url.host_and_port(), out);
        write_line(Field::XForwardedProto, url.scheme().name(), out);
    }
    put([Field::Forwarded.name(), ": "], out);
    // Earlier hops' `host` and `proto` are not in the key, and the first may be the client's own.
    let names_a_hop =
        |pair: &&[u8]| ["for=", "by="].iter().any(|name| starts_with_ignoring_case(pair, name));
    for element in headers.members(Field::Forwarded) {
        let pairs = element.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
        let element = pairs.filter(names_a_hop).collect::<Vec<_>>().join(&b';');
        if !element.is_empty() {
            out.extend(element.iter().chain(b", "));
        }
    }
    let (before, after) = if client.is_ipv4() { ("for=", "") } else { ("for=\"[", "]\"") };
    put([before], out);
    out.extend_from_within(address);
    put([after], out);
    if let Some(url) = url {
        let host = url.host_and_port();
        let host =
            if host.contains('"') { Cow::from(host.replace('"', "%22")) } else { host.into() };
        put([";host=\"", &host, "\";proto=", url.scheme().name()], out);
    }
    out.extend_from_slice(b"\r\n");
}

/// Gives where it is. `Display` would take as long as all the rest of the head.
fn write_address(address: IpAddr, out: &mut Vec<u8>) -> Range<usize> {
    let start = out.len();
    match address {
        IpAddr::V4(address) => {
            address
                .octets()
                .into_iter()
                .for_each(|it| put([itoa::Buffer::new().format(it), "."], out));
            out.pop();
        }
        IpAddr::V6(address) => put([&address.to_string()], out),
    }
    start..out.len()
}

/// A link to the origin's own address, as the client must spell it.
fn public_link(link: &[u8], origin: &Origin, asked: &Url) -> Option<String> {
    let link = &*raw_bytes::from_wire(link);
    let (site, path) = match link.split_once("://").filter(|_| !link.starts_with('/')) {
        Some((scheme, rest)) => {
            let end = scheme.len() + "://".len() + rest.find(['/', '?', '#']).unwrap_or(rest.len());
            let site: Url = link[..end].parse().ok()?;
            (site.origin() == origin.url.origin()).then_some((asked.origin(), &link[end..]))?
        }
        None => (link.starts_with('/') && !origin.base().is_empty()).then_some(("", link))?,
    };
    let path = path.strip_prefix(origin.base())?;
    match path.chars().next() {
        // Alone, this would name another host.
        Some('/') if path[1..].starts_with(['/', '\\']) => Some([asked.origin(), path].concat()),
        Some('/') => Some([site, path].concat()),
        None | Some('?' | '#') => Some([site, "/", path].concat()),
        Some(_) => None,
    }
}
