//! The values that flags and configuration keys take. Each error says what to write instead.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;

use larder_http::{HostPattern, Url};
use larder_lab::LabPolicy;
pub(crate) use larder_lab::units::{duration, show_size, size};
use larder_mirror::Kind;
use larder_policy::PolicyKind;
pub(crate) use larder_site::values::{
    cookie_name, duration_or_off, header_name, lifetime, network, parameter_name, suggestion,
};

/// A port alone means that port on loopback.
pub(crate) fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let port = text.strip_prefix("localhost:").or(text.strip_prefix(':')).unwrap_or(text);
    if let Ok(port) = port.parse() {
        return Ok(SocketAddr::from(([127, 0, 0, 1], port)));
    }
    let address = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    address
        .ok_or_else(|| "write an address and a port, such as 127.0.0.1:3128 or [::1]:3128".into())
}

/// A listener's address, or none for `off`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct AddressOrOff(pub(crate) Option<SocketAddr>);

pub(crate) fn address_or_off(text: &str) -> Result<AddressOrOff, String> {
    let is_off = text.eq_ignore_ascii_case("off") || text == "false";
    (!is_off)
        .then(|| listen_address(text).map_err(|why| why + ", or off"))
        .transpose()
        .map(AddressOrOff)
}

pub(crate) fn token(text: &str) -> Result<String, String> {
    let is_plain = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
    is_plain
        .then(|| text.to_owned())
        .ok_or_else(|| "a token is letters, digits and punctuation, without spaces".into())
}

pub(crate) fn name(text: &str) -> Result<String, String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    match (1..=64).contains(&text.len()) && text.bytes().all(is_plain) && !text.starts_with('.') {
        true => Ok(text.to_owned()),
        false => Err("a name is up to 64 letters, digits, dots, hyphens and underscores".into()),
    }
}

pub(crate) fn reachable_address(text: &str) -> Result<SocketAddr, String> {
    let address = listen_address(text)?;
    match address.ip().is_unspecified() || address.port() == 0 {
        true => {
            Err("write the address and port that others connect to, such as 10.0.0.7:3128".into())
        }
        false => Ok(address),
    }
}

pub(crate) fn origin(text: &str) -> Result<Url, String> {
    let url: Url =
        text.parse().map_err(|error| format!("{error}; write it as http://HOST:PORT"))?;
    if text.contains(['?', '#']) {
        return Err("an origin may have a path, but no query or fragment".into());
    }
    Ok(url)
}

pub(crate) fn path_prefix(text: &str) -> Result<String, String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#*".contains(&byte));
    match text.starts_with('/') && is_plain {
        true => Ok(text.to_owned()),
        false => {
            Err("write the start of a path as clients send it, such as /api or /caf%C3%A9".into())
        }
    }
}

pub(crate) fn ports(text: &str) -> Result<RangeInclusive<u16>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = first.trim().parse().ok().zip(last.trim().parse().ok()).map(|(a, b)| a..=b);
    range
        .filter(|range| !range.is_empty())
        .ok_or_else(|| "write a port or a range, such as 8443 or 1024-65535".into())
}

#[derive(Clone)]
pub(crate) struct FixedAddress {
    pub(crate) host: String,
    pub(crate) address: IpAddr,
}

pub(crate) fn fixed_address(text: &str) -> Result<FixedAddress, String> {
    let pair = text.split_once('=').and_then(|(host, address)| {
        let host = larder_http::Authority::parse(&format!("{host}:1"), None).ok()?.host;
        Some(FixedAddress {
            host: host.trim_end_matches('.').to_owned(),
            address: address.trim_matches(['[', ']']).parse().ok()?,
        })
    });
    pair.ok_or_else(|| "write HOST=ADDRESS, such as www.example.com=192.0.2.7".into())
}

#[derive(Clone)]
pub(crate) struct MirrorHost {
    pub(crate) kind: Kind,
    pub(crate) host: HostPattern,
}

pub(crate) fn mirror_host(text: &str) -> Result<MirrorHost, String> {
    let (kind, host) = text.split_once('=').ok_or("write KIND=HOST, such as apt=deb.example")?;
    Ok(MirrorHost { kind: kind.parse()?, host: host.parse()? })
}

pub(crate) fn credentials(text: &str) -> Result<String, String> {
    match text.split_once(':') {
        Some((user, password)) if !user.is_empty() && !password.is_empty() => Ok(text.to_owned()),
        _ => Err("write USER:PASSWORD".into()),
    }
}

pub(crate) fn policy(text: &str) -> Result<PolicyKind, String> {
    match contender(text)? {
        LabPolicy::Real(policy) => Ok(policy),
        LabPolicy::Belady => {
            Err("belady needs the future, so only `larder replay` and `larder lab` have it".into())
        }
    }
}

pub(crate) fn contender(text: &str) -> Result<LabPolicy, String> {
    let names = || LabPolicy::all().map(LabPolicy::name);
    text.parse().map_err(|_| {
        let list = names().collect::<Vec<_>>().join(", ");
        format!("{}the policies are {list}", suggestion(&text.to_lowercase(), names()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_follow_the_interface() {
        let cases = [
            ("0", 0),
            ("1500", 1500),
            ("1KB", 1000),
            ("2 mb", 2_000_000),
            ("3Gb", 3_000_000_000),
            ("1K", 1024),
            ("1 m", 1 << 20),
            ("2G", 2 << 30),
            ("1kib", 1024),
            ("256MiB", 256 << 20),
            ("1.5 GiB", 3 << 29),
            ("10B", 10),
        ];
        for (text, bytes) in cases {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "M", "-1", "1 X", "1MM", "NaN", "1,000", "99999999999999999999999"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_need_a_unit() {
        let seconds = ["30s", "5m", "12h", "7d"].map(|text| duration(text).unwrap().as_secs());
        assert_eq!(seconds, [30, 300, 43_200, 604_800]);
        assert!(duration("30").is_err() && duration("0s").is_err());
    }

    #[test]
    fn bare_port_listens_on_loopback() {
        for text in ["8080", ":8080", "localhost:8080"] {
            assert_eq!(listen_address(text).unwrap().to_string(), "127.0.0.1:8080");
        }
    }

    #[test]
    fn mapped_network_becomes_ipv4() {
        assert_eq!(network("::ffff:10.0.0.0/104"), network("10.0.0.0/8"));
    }
}
