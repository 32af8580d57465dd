//! Everything that an operator chooses, apart from the cache's size and policy.

use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use ipnet::IpNet;
use larder_http::{Authority, Scheme, Url};
use larder_mirror::Rules;
use larder_site::SiteRule;

use super::{Access, Domain, Options, Route};
use crate::tls::{ExtraRoots, Identity, Interception};

#[derive(Default)]
pub struct Settings {
    pub options: Options,
    /// With no routes and no mirrors, larder is a forward proxy.
    pub routes: Vec<Route>,
    pub rules: Rules,
    /// The operator's own, which go on top of `rules` and of the routes' presets.
    pub site_rules: Vec<SiteRule>,
    /// The certificates of a listener that speaks TLS.
    pub identity: Option<Identity>,
    pub interception: Option<Interception>,
    pub access: Access,
    /// Peers whose `Forwarded` and `X-Forwarded-*` are believed.
    pub trusted_proxies: Vec<IpNet>,
    pub parent: Option<Parent>,
    pub parent_bypass: Vec<Bypass>,
    /// Addresses to use for these hosts, in place of DNS.
    pub resolve: Vec<(String, IpAddr)>,
    pub extra_roots: ExtraRoots,
    pub upstream_http1: bool,
    /// Origins that are asked for exactly the ranges that clients ask for.
    pub no_slice: Vec<Domain>,
    pub max_connections: Option<usize>,
    pub timeouts: Timeouts,
}

impl Settings {
    /// A larder with mirrors is a forward proxy too only if it has settings that nothing else could use.
    pub fn is_forward(&self) -> bool {
        self.routes.is_empty()
            && (self.rules.mirrors.is_empty()
                || self.interception.is_some()
                || !self.rules.hosts.is_empty())
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    /// For DNS, TCP and TLS together.
    pub connect: Duration,
    /// From a request's first byte to the end of its headers.
    pub header: Duration,
    /// Between a client's requests.
    pub idle: Duration,
    /// Between two pieces of a request's body.
    pub upload: Duration,
    /// For a client to take any more of a reply.
    pub send: Duration,
    /// For an origin to take or give any more.
    pub origin: Duration,
    /// For silence in a tunnel or an event stream.
    pub tunnel: Duration,
    /// For the headers of another client's fetch.
    pub collapse: Duration,
    /// For requests under way at shutdown.
    pub drain: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        let seconds = Duration::from_secs;
        Self {
            connect: seconds(10),
            header: seconds(20),
            idle: seconds(60),
            upload: seconds(60),
            send: seconds(300),
            origin: seconds(60),
            tunnel: seconds(3600),
            collapse: seconds(10),
            drain: seconds(30),
        }
    }
}

/// Another HTTP proxy that misses go through.
#[derive(Clone, PartialEq)]
pub struct Parent {
    pub authority: Authority,
    /// The value for `Proxy-Authorization`.
    pub(crate) authorization: Option<String>,
}

impl FromStr for Parent {
    type Err = String;

    /// Reads `[http://][USER:PASSWORD@]HOST[:PORT]`, as `http_proxy` is written.
    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.split_once("://").unwrap_or(("http", text));
        if Scheme::parse(scheme) != Some(Scheme::Http) {
            return Err("a parent is reached by plain HTTP, as in http://HOST:PORT".into());
        }
        let (credentials, place) =
            rest.rsplit_once('@').map_or((None, rest), |(c, p)| (Some(c), p));
        let url: Url = format!("http://{place}").parse().map_err(|error| format!("{error}"))?;
        if url.path_and_query() != "/" {
            return Err("it has a path, and a parent is just http://HOST:PORT".into());
        }
        let authorization = credentials.map(|credentials| {
            let mut plain: Vec<u8> = percent_encoding::percent_decode_str(credentials).collect();
            plain.extend((!credentials.contains(':')).then_some(b':'));
            format!("Basic {}", BASE64_STANDARD.encode(plain))
        });
        Ok(Self { authority: url.authority(), authorization })
    }
}

/// Destinations that are reached directly although there is a parent.
#[derive(Clone, Debug, PartialEq)]
pub enum Bypass {
    Domain(Domain),
    Network(IpNet),
}

impl Bypass {
    pub(crate) fn covers(&self, destination: &Authority) -> bool {
        match self {
            Self::Domain(domain) => domain.covers(&destination.host),
            Self::Network(net) => {
                destination.ip().is_some_and(|ip| net.contains(&ip.to_canonical()))
            }
        }
    }
}

impl FromStr for Bypass {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self::Network).or_else(|_| text.parse().map(Self::Domain))
    }
}
