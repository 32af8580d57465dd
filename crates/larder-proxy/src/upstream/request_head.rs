//! The head of a request as it goes upstream.

use std::borrow::Cow;
use std::net::IpAddr;
use std::ops::Range;

use larder_http::claims::{Claim, claim};
use larder_http::h1::{Framing, begin_list, write_line};
use larder_http::syntax::{number, split_once, starts_with_ignoring_case};
use larder_http::{Field, FieldSet, Header, Headers, Method, Url, raw_bytes};
use larder_rules::{ESI_CAPABILITY, SURROGATE_CAPABILITY};
use larder_site::NameSet;

use super::{Conditions, Destination, Role, Upstream};
use crate::plan::{Request, Routing};

impl Upstream {
    /// The head that a route's `origin` would be sent, or without one the server in the request's URL.
    pub(crate) fn preview_head(&self, request: &Request, origin: Option<&Url>) -> Vec<u8> {
        let role = if origin.is_some() { Role::Origin } else { Role::Site };
        let destination =
            Destination { server: origin.unwrap_or(&request.url), role, parent: None };
        self.request_head(request, &destination, Conditions::Clients, None)
    }

    pub(super) fn request_head(
        &self,
        request: &Request,
        destination: &Destination<'_>,
        conditions: Conditions<'_>,
        framing: Option<Framing>,
    ) -> Vec<u8> {
        let plan = request.plan();
        // Of a cluster's members, only the one that the request leaves by says who the client is.
        let leaves = destination.peer().is_none();
        let is_reverse = plan.is_routed();
        let tells = is_reverse || plan.route.options.forward_client_address;
        let forwarding = Forwarding {
            keeps_client_claims: request.client.is_trusted && (tells || !leaves),
            counts_as_hop: leaves,
        };
        let headers = outgoing_headers(request, conditions, forwarding);
        let mut out = Vec::with_capacity(request.url.as_str().len() + headers.heap_bytes() + 384);
        let through = destination.reading_parent().map_or("", |_| destination.server.origin());
        let path = path_for_origin(request);
        let target = match request.is_asterisk {
            true if !leaves => [request.url.origin(), "", ""],
            false if !leaves => [request.url.as_str(), "", ""],
            true if through.is_empty() => ["*", "", ""],
            true => [through, "", ""],
            false => [through, destination.base_path(), &path],
        };
        put([request.method.as_str(), " "], &mut out);
        target.into_iter().for_each(|part| out.extend_from_slice(&raw_bytes::to_wire(part)));
        put([" HTTP/1.1\r\n"], &mut out);
        let keep_host = is_reverse && plan.route.keep_host;
        let host = if keep_host { &request.url } else { destination.server };
        let edited = &plan.route.options.edited_headers;
        let has_own_host =
            !edited.is_empty() && plan.routing == Routing::Usual && edited.contains(b"Host");
        let own_host = has_own_host.then(|| headers.get(Field::Host)).flatten();
        write_line(Field::Host, own_host.unwrap_or(host.host_and_port().as_bytes()), &mut out);
        const REWRITTEN: FieldSet =
            FieldSet::of(&[Field::Host, Field::ContentLength, Field::LarderKey, Field::Via]);
        if tells && leaves {
            headers.write(REWRITTEN.with(Field::XForwardedFor).with(Field::Forwarded), &mut out);
            let start = out.len();
            describe_client(
                &headers,
                request.client.address,
                is_reverse.then_some(&request.url),
                &mut out,
            );
            if let Some(prefix) = plan.route.stripped_prefix.as_ref().filter(|_| is_reverse) {
                put(["X-Forwarded-Prefix: ", prefix, "\r\n"], &mut out);
            }
            if !edited.is_empty() {
                yield_to_rules(edited, &headers, start, &mut out);
            }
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
}

/// The path and query, without the prefix if the route strips that.
fn path_for_origin(request: &Request) -> Cow<'_, str> {
    let target = request.url.path_and_query();
    let prefix =
        request.plan().route.stripped_prefix.as_ref().filter(|_| request.plan().is_routed());
    match prefix.and_then(|prefix| target.strip_prefix(prefix)) {
        None => target.into(),
        Some(rest) if rest.starts_with('/') => rest.into(),
        Some(rest) => format!("/{rest}").into(),
    }
}

/// Of the lines that larder has written from `start` on, replaces those that site rules have `edited` with the rules'.
fn yield_to_rules(edited: &NameSet, headers: &Headers, start: usize, out: &mut Vec<u8>) {
    let own = out.split_off(start);
    let is_edited =
        |line: &&[u8]| split_once(line, b':').is_some_and(|(name, _)| edited.contains(name));
    out.extend(
        own.split_inclusive(|&byte| byte == b'\n').filter(|line| !is_edited(line)).flatten(),
    );
    for field in [Field::XForwardedFor, Field::Forwarded] {
        if edited.contains(field.name().as_bytes()) {
            headers.all(field).for_each(|value| write_line(field, value, out));
        }
    }
}

#[inline]
fn put<const N: usize>(parts: [&str; N], out: &mut Vec<u8>) {
    parts.into_iter().for_each(|part| out.extend_from_slice(part.as_bytes()));
}

struct Forwarding {
    /// Whether the client's word on an earlier client, as in `X-Forwarded-For`, is passed on.
    keeps_client_claims: bool,
    /// A whole cluster is one hop to `Max-Forwards`.
    counts_as_hop: bool,
}

/// The client's headers, with these conditions.
fn outgoing_headers<'a>(
    request: &'a Request,
    conditions: Conditions<'_>,
    forwarding: Forwarding,
) -> Cow<'a, Headers> {
    const VALIDATORS: FieldSet = FieldSet::of(&[Field::IfNoneMatch, Field::IfModifiedSince]);
    // Headers that name the URL, such as `X-Forwarded-Host`, are not in the key. So not even a trusted
    // proxy's are passed on.
    let edited = &request.plan().route.options.edited_headers;
    let is_dropped = |header: Header<'_>| match claim(header.name) {
        // A site rule has removed the client's lines of this name, so this one is the rule's.
        Some(_) if edited.contains(header.name) => false,
        Some(Claim::Client) => !forwarding.keeps_client_claims,
        Some(Claim::Url) => true,
        None => false,
    };
    let hops = request.headers.get(Field::MaxForwards).and_then(number);
    let hops = hops.filter(|_| {
        forwarding.counts_as_hop && matches!(request.method, Method::OPTIONS | Method::TRACE)
    });
    let offers_esi = request.directives().overrides.esi && request.plan().is_routed();
    // A client may hold a tag from before compression was turned off.
    let has_coded_tags = forwarding.counts_as_hop
        && (request.plan().is_routed() || request.directives().overrides.compress)
        && larder_rules::has_coded_tags(&request.headers);
    if matches!(conditions, Conditions::Clients)
        && hops.is_none()
        && !has_coded_tags
        && !offers_esi
        && !request.headers.iter().any(is_dropped)
    {
        return Cow::Borrowed(&request.headers);
    }
    let mut headers = request.headers.clone();
    headers.retain(|header| !is_dropped(header));
    if offers_esi {
        // The client's own offer is not in the key, and larder would not pass the origin's answer to it on.
        headers.retain(|header| !header.name.eq_ignore_ascii_case(SURROGATE_CAPABILITY));
        headers.push(SURROGATE_CAPABILITY, ESI_CAPABILITY);
    }
    if has_coded_tags {
        larder_rules::restore_original_tags(&mut headers);
    }
    match conditions {
        Conditions::Clients => {}
        Conditions::Stored(stored) => larder_rules::add_validators(&mut headers, stored),
        Conditions::None => headers.remove_all(VALIDATORS),
        Conditions::Range { range, if_range } => {
            headers.set(Field::Range, range);
            if let Some(version) = if_range {
                headers.remove_all(VALIDATORS);
                headers.set(Field::IfRange, version);
            }
        }
        Conditions::Probe { .. } => {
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

/// Returns where in `out` the address is. `Display` would take as long as all the rest of the head.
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
