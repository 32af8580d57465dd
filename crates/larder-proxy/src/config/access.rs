//! Who may use the proxy, and where they may go. These are decisions only: nothing here connects.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use ipnet::IpNet;
use larder_http::syntax::split_once;
use larder_http::{StatusCode, host_name};
use larder_rules::Reason;
use subtle::ConstantTimeEq;

use crate::base::Failure;

#[derive(Clone, Default)]
pub struct Access {
    /// Who may use the proxy. If empty, whoever can reach the listener.
    pub allow_from: Vec<IpNet>,
    pub allow_to: Vec<IpNet>,
    /// Who may send `PURGE`. If empty, `PURGE` goes to the origin like any other method.
    pub purge_from: Vec<IpNet>,
    /// The ports that a tunnel may lead to, besides 443.
    pub connect_ports: Vec<RangeInclusive<u16>>,
    /// If empty, every domain that is not denied.
    pub allow_domains: Vec<Domain>,
    pub deny_domains: Vec<Domain>,
    /// `USER:PASSWORD` for each user. If empty, no password is asked for.
    pub users: Vec<String>,
}

impl Access {
    pub fn admit(&self, client: IpAddr) -> Result<(), Failure> {
        if self.allow_from.is_empty() || is_within(&self.allow_from, client) {
            return Ok(());
        }
        Err(Failure::denied(format!("{client} may not use this proxy: it is not in --allow-from")))
    }

    /// The name of the user whose `Proxy-Authorization` this is, if passwords are asked for.
    pub fn authenticate(&self, authorization: Option<&[u8]>) -> Result<Option<&str>, Failure> {
        if self.users.is_empty() {
            return Ok(None);
        }
        let offered = authorization.and_then(basic_credentials).unwrap_or_default();
        let matches = |user: &&String| bool::from(user.as_bytes().ct_eq(&offered));
        let user = self.users.iter().find(matches).and_then(|user| user.split(':').next());
        user.map(Some).ok_or_else(|| {
            let text = "this proxy needs a valid user name and password";
            Failure::new(StatusCode::PROXY_AUTHENTICATION_REQUIRED, Reason::Denied, text)
        })
    }

    pub fn check_domain(&self, host: &str) -> Result<(), Failure> {
        let listed = |domains: &[Domain]| domains.iter().any(|domain| domain.covers(host));
        if listed(&self.deny_domains) {
            Err(Failure::denied(format!("{host} is refused by --deny-domain")))
        } else if !self.allow_domains.is_empty() && !listed(&self.allow_domains) {
            Err(Failure::denied(format!("{host} is refused: it is not in --allow-domain")))
        } else {
            Ok(())
        }
    }

    pub fn check_address(&self, client: IpAddr, destination: IpAddr) -> Result<(), Failure> {
        AddressRules { client, allow_to: &self.allow_to }.check(destination)
    }

    pub fn check_tunnel_port(&self, client: IpAddr, port: u16) -> Result<(), Failure> {
        let listed = self.connect_ports.iter().any(|ports| ports.contains(&port));
        if port == 443 || listed || is_loopback(client) {
            return Ok(());
        }
        Err(Failure::denied(format!("no tunnel to port {port}: it is not in --connect-port")))
    }
}

/// The addresses that one client may reach.
#[derive(Clone, Copy)]
pub(crate) struct AddressRules<'a> {
    pub(crate) client: IpAddr,
    pub(crate) allow_to: &'a [IpNet],
}

impl AddressRules<'_> {
    /// Whether the client may have a reply from this address, be it fetched, shared or stored.
    pub(crate) fn check(self, destination: IpAddr) -> Result<(), Failure> {
        let client = self.client;
        let actual = unwrap_ipv4(destination);
        let kind = match Class::of(actual) {
            Class::Public => return Ok(()),
            Class::Loopback | Class::Private if is_loopback(client) => return Ok(()),
            _ if is_within(self.allow_to, actual) => return Ok(()),
            Class::Loopback => "loopback",
            Class::Private => "private",
            Class::LinkLocal => "link-local",
            Class::Reserved => "reserved",
        };
        Err(Failure::denied(format!(
            "{client} may not reach the {kind} address {actual}: it is not in --allow-to"
        )))
    }
}

pub(crate) fn is_within(networks: &[IpNet], address: IpAddr) -> bool {
    networks.iter().any(|network| network.contains(&address.to_canonical()))
}

/// Of the addresses that a redirected reply involved, the one that fewer clients may reach.
pub(crate) fn less_public(first: Option<IpAddr>, second: Option<IpAddr>) -> Option<IpAddr> {
    first.into_iter().chain(second).max_by_key(|&address| match Class::of(unwrap_ipv4(address)) {
        Class::Public => 0,
        Class::Loopback | Class::Private => 1,
        Class::LinkLocal | Class::Reserved => 2,
    })
}

fn is_loopback(client: IpAddr) -> bool {
    client.to_canonical().is_loopback()
}

fn basic_credentials(authorization: &[u8]) -> Option<Vec<u8>> {
    let (scheme, encoded) = split_once(authorization, b' ')?;
    let unpadded = encoded.trim_ascii().split(|&byte| byte == b'=').next()?;
    scheme.eq_ignore_ascii_case(b"basic").then(|| BASE64_STANDARD_NO_PAD.decode(unpadded).ok())?
}

enum Class {
    Public,
    Loopback,
    Private,
    /// Where clouds serve their machines' credentials.
    LinkLocal,
    Reserved,
}

impl Class {
    fn of(address: IpAddr) -> Self {
        /// Two clouds have their metadata service in private space, and not at 169.254.169.254.
        const METADATA: [IpAddr; 2] = [
            IpAddr::V4(Ipv4Addr::new(100, 100, 100, 200)),
            IpAddr::V6(Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254)),
        ];
        match address {
            // A connection to the unspecified address arrives on loopback.
            _ if address.is_loopback() || address.is_unspecified() => Self::Loopback,
            _ if METADATA.contains(&address) => Self::LinkLocal,
            IpAddr::V4(v4) => match v4.octets() {
                [169, 254, ..] => Self::LinkLocal,
                [10, ..] | [172, 16..=31, ..] | [192, 168, ..] => Self::Private,
                [100, 64..=127, ..] | [198, 18 | 19, ..] => Self::Private,
                [0 | 224.., ..] | [192, 0, 0, _] => Self::Reserved,
                _ => Self::Public,
            },
            IpAddr::V6(v6) => match v6.segments()[0] {
                0xfe80..=0xfebf => Self::LinkLocal,
                0xfc00..=0xfdff | 0xfec0..=0xfeff => Self::Private,
                0x2000..=0x3fff => Self::Public,
                _ => Self::Reserved,
            },
        }
    }
}

/// The IPv4 address inside a mapped, NAT64 or 6to4 one, which is where the packets end up.
fn unwrap_ipv4(address: IpAddr) -> IpAddr {
    let IpAddr::V6(v6) = address else { return address };
    match v6.segments() {
        [0, 0, 0, 0, 0, 0xffff, high, low]
        | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
        | [0x2002, high, low, ..] => Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into(),
        _ => address,
    }
}

/// A host name together with every name under it.
#[derive(Clone, Debug, PartialEq)]
pub struct Domain(String);

impl Domain {
    /// `host` is in lower case, as a parsed URL has it.
    pub(crate) fn covers(&self, host: &str) -> bool {
        let before = host.trim_end_matches('.').strip_suffix(&self.0);
        before.is_some_and(|before| before.is_empty() || before.ends_with('.'))
    }
}

impl FromStr for Domain {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        host_name(text.strip_prefix("*.").unwrap_or(text).trim_start_matches('.')).map(Self)
    }
}
