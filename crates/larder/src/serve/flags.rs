//! The flags of `larder serve`, which are also the keys of its configuration file.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use clap::{ArgAction, Args, ValueEnum};
use ipnet::IpNet;
use larder_http::{HostPattern, Url};
use larder_mirror::{Kind, Mirror};
use larder_policy::PolicyKind;
use larder_proxy::{Bypass, Domain, Options, Parent};
use larder_site::Preset;

use crate::values;

/// A switch is `--name`, or `--name=false` to overrule the file.
pub(super) trait Switch {
    fn switch(self, _: ()) -> Self;
}

impl Switch for clap::Arg {
    fn switch(self, (): ()) -> Self {
        let arg = self.action(ArgAction::Set).num_args(0..=1).require_equals(true).required(false);
        let arg = arg.default_value("false").default_missing_value("true").value_name("BOOL");
        arg.hide_default_value(true).hide_possible_values(true)
    }
}

#[derive(Args)]
#[command(args_override_self = true)]
pub(crate) struct Flags {
    /// A TOML file whose keys are these flags, and which may have routes and rules. A flag wins over it
    #[arg(long, value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
    /// Check the flags and the file, and exit
    #[arg(long)]
    pub(super) check: bool,
    /// The HTTP listener
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3128", value_parser = values::listen_address)]
    pub(super) listen: SocketAddr,
    /// Worker threads [default: the cores that larder may run on]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(1..=1024))]
    pub(super) threads: Option<usize>,
    #[command(flatten)]
    pub(super) cache: CacheFlags,
    #[command(flatten)]
    pub(super) disk: DiskFlags,
    #[command(flatten)]
    pub(super) reverse: ReverseFlags,
    #[command(flatten)]
    pub(super) site: SiteFlags,
    #[command(flatten)]
    pub(super) mirrors: MirrorFlags,
    #[command(flatten)]
    pub(super) https: HttpsFlags,
    #[command(flatten)]
    pub(super) access: AccessFlags,
    #[command(flatten)]
    pub(super) upstream: UpstreamFlags,
    #[command(flatten)]
    pub(super) admin: AdminFlags,
    #[command(flatten)]
    pub(super) rpc: RpcFlags,
    #[command(flatten)]
    pub(super) cluster: ClusterFlags,
    #[command(flatten)]
    pub(super) log: LogFlags,
    #[command(flatten)]
    pub(super) limits: LimitFlags,
}

impl Flags {
    /// The flags that go into each request's plan.
    pub(super) fn options(&self) -> Options {
        Options {
            force_ttl: self.cache.force_ttl,
            offline: self.cache.offline,
            ignore_no_cache: self.cache.ignore_no_cache,
            forward_client_address: self.upstream.forward_client_address,
            default_ttl: self.site.default_ttl,
            grace: self.site.grace,
            stale_if_error: self.site.stale_if_error,
            compress: self.site.compress,
            esi: self.site.esi,
            ..Options::default()
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Cache")]
pub(super) struct CacheFlags {
    /// All the memory that cached objects may take; 0 keeps none there
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = values::size)]
    pub(super) memory: u64,
    /// A second limit, on the number of objects
    #[arg(long, value_name = "N")]
    pub(super) max_entries: Option<u64>,
    #[arg(long, value_name = "NAME", default_value = "adaptive", value_parser = values::policy, help = policy_help())]
    pub(super) policy: PolicyKind,
    /// Seeds the policy's random choices, so that a run can be repeated
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub(super) seed: u64,
    /// For the tables: an object of this size ages twice as fast as a huge one
    #[arg(long, value_name = "SIZE", default_value = "16KiB", value_parser = values::size)]
    pub(super) transfer_rate: u64,
    /// Keep replies to GET this long, even those that forbid caching
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    pub(super) force_ttl: Option<Duration>,
    /// Answer from the cache alone, stale or not; otherwise 504
    #[arg(long, switch = ())]
    pub(super) offline: bool,
    /// Do not let a client's no-cache, no-store or max-age send it to the origin
    #[arg(long, switch = ())]
    pub(super) ignore_no_cache: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Disk")]
pub(super) struct DiskFlags {
    /// Keep objects in this directory too, where they outlast restarts. It must be new, empty or larder's
    #[arg(long, value_name = "DIR")]
    pub(super) disk: Option<PathBuf>,
    /// All the space that the directory may take [default: 10GiB]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    pub(super) disk_size: Option<u64>,
    /// The most objects on disk. Each takes up to 150 bytes of memory [default: one for each 4KiB, and at least 2 million]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<u64>::new().range(1..=1 << 30))]
    pub(super) disk_entries: Option<u64>,
    /// Ask this domain for exactly the ranges that clients ask for (repeatable)
    #[arg(long, value_name = "DOMAIN", value_delimiter = ',')]
    pub(super) no_slice: Vec<Domain>,
}

fn policy_help() -> String {
    let line = |policy: PolicyKind| format!("  {:<19}{}\n", policy.name(), policy.summary());
    format!("What to evict first:\n{}", PolicyKind::all().map(line).collect::<String>())
}

#[derive(Args)]
#[command(next_help_heading = "Reverse proxy")]
pub(super) struct ReverseFlags {
    /// Be a reverse proxy for this origin. Repeat it to name others to fail over to
    #[arg(long, alias = "origins", value_name = "URL", value_parser = values::origin)]
    pub(super) origin: Vec<Url>,
    /// Send origins the client's Host, not their own
    #[arg(long, switch = ())]
    pub(super) keep_host: bool,
    /// Believe Forwarded and X-Forwarded-* from these addresses (repeatable)
    #[arg(long, alias = "trusted-proxies", value_name = "CIDR", value_delimiter = ',', value_parser = values::network)]
    pub(super) trusted_proxy: Vec<IpNet>,
}

#[derive(Args)]
#[command(next_help_heading = "Sites")]
pub(super) struct SiteFlags {
    #[arg(long, value_name = "NAME", help = format!("Rules for an application: {}", Preset::names()))]
    pub(super) preset: Vec<Preset>,
    /// The lifetime of a reply that states none, unless cookies or credentials are involved
    #[arg(long, value_name = "DURATION", value_parser = values::duration_or_off)]
    pub(super) default_ttl: Option<Duration>,
    /// Serve a stale reply at once for this long, while it is refreshed
    #[arg(long, value_name = "DURATION", value_parser = values::duration_or_off)]
    pub(super) grace: Option<Duration>,
    /// Serve a stale reply for this long when the origin fails or gives a 5xx
    #[arg(long, value_name = "DURATION", value_parser = values::duration_or_off)]
    pub(super) stale_if_error: Option<Duration>,
    /// Compress text with gzip, br or zstd, as each client accepts
    #[arg(long, switch = ())]
    pub(super) compress: bool,
    /// Assemble replies whose Surrogate-Control has content="ESI/1.0"
    #[arg(long, switch = ())]
    pub(super) esi: bool,
}

fn mirrors_heading() -> &'static str {
    static HEADING: std::sync::OnceLock<String> = std::sync::OnceLock::new();
    HEADING.get_or_init(|| format!("Package mirrors (KIND is {})", Kind::names()))
}

fn mirror_help() -> String {
    let exception = |kind: Kind| Some(format!(", or for {kind} {}/", kind.root?));
    let exceptions: String = Kind::all().filter_map(exception).collect();
    format!("Serve the registry at URL under /NAME/, by default /KIND/{exceptions} (repeatable)")
}

#[derive(Args)]
#[command(next_help_heading = mirrors_heading())]
pub(super) struct MirrorFlags {
    #[arg(long, alias = "mirrors", value_name = "[NAME:]KIND=URL", help = mirror_help())]
    pub(super) mirror: Vec<Mirror>,
    /// Cache this host as a registry of this kind, for clients that name it. For HTTPS, intercept it too (repeatable)
    #[arg(long, value_name = "KIND=HOST", value_parser = values::mirror_host)]
    pub(super) mirror_host: Vec<values::MirrorHost>,
    /// Pass clients' credentials on from this mirror, and from none that is not named so (repeatable)
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub(super) mirror_private: Vec<String>,
    /// What took credentials goes only to clients that the upstream has accepted within this time
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = values::duration)]
    pub(super) mirror_recheck: Duration,
}

#[derive(Args)]
#[command(next_help_heading = "HTTPS")]
pub(super) struct HttpsFlags {
    /// Speak TLS to clients, with the chain in this file. Repeat it for other names. SIGHUP reads it anew
    #[arg(long, value_name = "FILE")]
    pub(super) tls_cert: Vec<PathBuf>,
    /// The key for each --tls-cert, in the same order [default: in the certificate's file]
    #[arg(long, value_name = "FILE")]
    pub(super) tls_key: Vec<PathBuf>,
    /// Speak TLS here, and leave --listen plain
    #[arg(long, value_name = "ADDR", value_parser = values::listen_address)]
    pub(super) tls_listen: Option<SocketAddr>,
    /// Open and cache HTTPS tunnels to this host, or to those under *.DOMAIN (repeatable)
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    pub(super) intercept: Vec<HostPattern>,
    /// The CA for --intercept, from `larder ca init DIR`
    #[arg(long, value_name = "DIR")]
    pub(super) ca: Option<PathBuf>,
}

#[derive(Args)]
#[command(next_help_heading = "Access (each is repeatable)")]
pub(super) struct AccessFlags {
    /// Serve these clients and no others. A forward proxy needs it to listen beyond loopback
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = values::network)]
    pub(super) allow_from: Vec<IpNet>,
    /// Let clients reach these loopback, private or link-local addresses
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = values::network)]
    pub(super) allow_to: Vec<IpNet>,
    /// Let clients beyond loopback CONNECT to this port or range, besides 443
    #[arg(long, value_name = "PORTS", value_delimiter = ',', value_parser = values::ports)]
    pub(super) connect_port: Vec<RangeInclusive<u16>>,
    /// Take the PURGE method from these addresses
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = values::network)]
    pub(super) purge_from: Vec<IpNet>,
    /// Refuse every domain but these and their subdomains
    #[arg(long, value_name = "DOMAIN", value_delimiter = ',')]
    pub(super) allow_domain: Vec<Domain>,
    /// Refuse these domains and their subdomains
    #[arg(long, value_name = "DOMAIN", value_delimiter = ',')]
    pub(super) deny_domain: Vec<Domain>,
    /// Ask clients for this name and password. In the file, `ps` cannot show it
    #[arg(long, value_name = "USER:PASSWORD", value_parser = values::credentials)]
    pub(super) proxy_auth: Vec<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Upstream")]
pub(super) struct UpstreamFlags {
    /// Send misses and tunnels through this HTTP proxy: http://[USER:PASSWORD@]HOST:PORT
    #[arg(long, value_name = "URL")]
    pub(super) parent: Option<Parent>,
    /// Reach this domain or network directly, not through the parent (repeatable)
    #[arg(long, value_name = "DOMAIN|CIDR", value_delimiter = ',')]
    pub(super) parent_bypass: Vec<Bypass>,
    /// Trust the certificates in this file, besides the system's (repeatable)
    #[arg(long, value_name = "FILE")]
    pub(super) upstream_ca: Vec<PathBuf>,
    /// Do not offer HTTP/2 to origins, but for gRPC
    #[arg(long, switch = ())]
    pub(super) upstream_http1: bool,
    /// Use this address for a host, in place of DNS (repeatable)
    #[arg(long, value_name = "HOST=ADDRESS", value_parser = values::fixed_address)]
    pub(super) resolve: Vec<values::FixedAddress>,
    /// As a forward proxy, tell origins the client's address
    #[arg(long, switch = ())]
    pub(super) forward_client_address: bool,
}

#[derive(Args, PartialEq)]
#[command(next_help_heading = "Admin listener")]
pub(super) struct AdminFlags {
    /// The dashboard, metrics and purge API, or off [default: 127.0.0.1:3129]
    #[arg(long, value_name = "ADDR", value_parser = values::address_or_off)]
    pub(super) admin: Option<values::AddressOrOff>,
    /// Ask for this token. It is needed beyond loopback. In the file, `ps` cannot show it
    #[arg(long, value_name = "TOKEN", value_parser = values::token)]
    pub(super) admin_token: Option<String>,
    /// Do not estimate other sizes and policies from the traffic
    #[arg(long, switch = ())]
    pub(super) no_advice: bool,
}

#[derive(Args, PartialEq)]
#[command(next_help_heading = "RPC")]
pub(super) struct RpcFlags {
    /// Serve Apache Thrift here: binary or compact, buffered or framed
    #[arg(long, value_name = "ADDR", value_parser = values::listen_address)]
    pub(super) thrift: Option<SocketAddr>,
    /// Serve Sun RPC here, over TCP, and on loopback over UDP too
    #[arg(long, value_name = "ADDR", value_parser = values::listen_address)]
    pub(super) sunrpc: Option<SocketAddr>,
    /// Register --sunrpc with this machine's rpcbind
    #[arg(long, switch = ())]
    pub(super) rpcbind: bool,
    /// The largest body that a call returns, after decoding
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = values::size)]
    pub(super) rpc_max_body: u64,
    /// The memory for bodies that calls gather or decode [default: 1GiB, or 4 times --rpc-max-body]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    pub(super) rpc_memory: Option<u64>,
    /// For a whole fetch, with its redirects
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = values::duration)]
    pub(super) rpc_timeout: Duration,
}

#[derive(Args, PartialEq)]
#[command(next_help_heading = "Cluster")]
pub(super) struct ClusterFlags {
    /// Join the cluster at this Redis or Valkey: redis://[[USER]:PASSWORD@]HOST:PORT, or rediss:// for TLS
    #[arg(long, value_name = "URL")]
    pub(super) cluster: Option<String>,
    /// This member's part in it [default: node]
    #[arg(long, value_name = "ROLE", ignore_case = true)]
    pub(super) role: Option<RoleName>,
    /// How objects are placed on nodes. If one member says tables, all use them [default: hash]
    #[arg(long, value_name = "NAME", ignore_case = true)]
    pub(super) placement: Option<PlacementName>,
    /// Where other members reach --listen [default: that, or this machine's address on the way to Redis]
    #[arg(long, value_name = "ADDR", value_parser = values::reachable_address)]
    pub(super) advertise: Option<SocketAddr>,
    /// Keeps clusters that share a Redis apart
    #[arg(long, value_name = "NAME", default_value = "default", value_parser = values::name)]
    pub(super) cluster_name: String,
    /// Trust these certificates for rediss://, in place of the system's
    #[arg(long, value_name = "FILE")]
    pub(super) cluster_ca: Option<PathBuf>,
    /// With no root in reach, fail a miss and do not go to the origin. If one member says so, all do
    #[arg(long, switch = ())]
    pub(super) require_root: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum RoleName {
    Dispatcher,
    Node,
    Root,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum PlacementName {
    Hash,
    Tables,
}

#[derive(Args, PartialEq)]
#[command(next_help_heading = "Access log")]
pub(super) struct LogFlags {
    /// Append a line for each request to this file, or - for standard output. SIGHUP reopens it
    #[arg(long, value_name = "FILE")]
    pub(super) access_log: Option<PathBuf>,
    /// The form of its lines
    #[arg(long, value_name = "FORMAT", default_value = "combined", ignore_case = true)]
    pub(super) access_log_format: LogFormatName,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum LogFormatName {
    Combined,
    Json,
}

#[derive(Args)]
#[command(next_help_heading = "Limits")]
pub(super) struct LimitFlags {
    /// Clients past this many get a 503 [default: 30000, or 3/4 of the limit on open files]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(1..=10_000_000))]
    pub(super) max_connections: Option<usize>,
    /// For DNS, TCP and TLS to an origin [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    pub(super) connect_timeout: Option<Duration>,
    /// For an origin to take or give any more [default: 1m]
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    pub(super) origin_timeout: Option<Duration>,
    /// For the headers of a request, from its first byte [default: 20s]
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    pub(super) header_timeout: Option<Duration>,
    /// For a client to send any more of a request's body [default: 1m]
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    pub(super) upload_timeout: Option<Duration>,
    /// For a client to take any more of a reply [default: 5m]
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    pub(super) send_timeout: Option<Duration>,
    /// Between a client's requests [default: 1m]
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    pub(super) idle_timeout: Option<Duration>,
    /// Of silence in a tunnel or an event stream [default: 1h]
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    pub(super) tunnel_timeout: Option<Duration>,
    /// For another client's fetch to bring headers, before a request makes its own [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    pub(super) collapse_timeout: Option<Duration>,
    /// For requests under way at shutdown [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    pub(super) drain_timeout: Option<Duration>,
}
