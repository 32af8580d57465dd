//! From flags and the configuration file to the proxy's settings.

use std::ffi::OsString;

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, FromArgMatches};
use larder_mirror::{Mirror, Rule, Rules};
use larder_policy::Config;
use larder_proxy::{Access, ExtraRoots, Settings, Timeouts};

use super::flags::{Flags, LimitFlags, MirrorFlags};
use super::https;
use super::route_keys::RouteKeys;
use super::tables::{Tables, command, parse};
use crate::config_file::{ConfigFile, read_bounded};
use crate::problem::Problem;

/// All that the flags and the file ask for, checked.
pub(super) struct Setup {
    pub(super) flags: Flags,
    pub(super) settings: Settings,
    pub(super) cache: Config,
    pub(super) disk: Config,
}

/// Reads the file anew each time.
pub(super) fn make(given: &ArgMatches) -> Result<Setup, Problem> {
    let flags =
        Flags::from_arg_matches(given).map_err(|error| Problem::Usage(error.to_string()))?;
    let Merged { flags, tables } = merge_file(flags, given)?;
    let cache = Config::new(flags.cache.policy, flags.cache.memory).seed(flags.cache.seed);
    let cache = cache.max_entries(flags.cache.max_entries.unwrap_or(u64::MAX));
    let cache = cache.transfer_rate(flags.cache.transfer_rate);
    super::cluster::redis(&flags.cluster)?;
    let settings = settings(&flags, tables)?;
    // All that one build downloads must be there for the next, however full the cache was.
    let protects_newcomers = settings.rules.has_registries();
    Ok(Setup {
        settings,
        disk: super::disk::config(&flags)?.protect_newcomers(protects_newcomers),
        flags,
        cache: cache.protect_newcomers(protects_newcomers),
    })
}

struct Merged {
    flags: Flags,
    tables: Tables,
}

/// Adds the configuration file's keys to the flags. A flag on the command line wins over its key.
fn merge_file(flags: Flags, given: &ArgMatches) -> Result<Merged, Problem> {
    let Some(path) = &flags.config else { return Ok(Merged { flags, tables: Tables::default() }) };
    let file = ConfigFile::read(path)?;
    let table = file.table()?;
    let command = command::<Flags>().after_help("`larder serve --help` lists the keys");
    let is_given =
        |arg: &Arg| given.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine);
    Tables::refuse_misplaced_keys(&file, &table, &command)?;
    let mut merged = file.flags(&table, &command, Tables::NAMES, is_given)?;
    for arg in command.get_arguments().filter(|arg| is_given(arg) && arg.get_id() != "check") {
        merged.extend(given.get_raw(arg.get_id().as_str()).into_iter().flatten().map(|value| {
            OsString::from_iter([
                "--".as_ref(),
                arg.get_long().unwrap_or_default().as_ref(),
                "=".as_ref(),
                value,
            ])
        }));
    }
    let tables = Tables::read(&file, &table)?;
    Ok(Merged { flags: parse(command, merged)?, tables })
}

fn settings(flags: &Flags, tables: Tables) -> Result<Settings, Problem> {
    let Flags { reverse, access, upstream, limits, .. } = flags;
    let catch_all =
        (!reverse.origin.is_empty()).then(|| RouteKeys::catch_all(reverse.origin.clone()));
    let routes = catch_all.into_iter().chain(tables.routes);
    let routes = routes.map(|keys| keys.into_route(flags)).collect();
    let mut extra_roots = ExtraRoots::default();
    for path in &upstream.upstream_ca {
        let added =
            read_bounded(path).map_err(|e| e.to_string()).and_then(|file| extra_roots.add(&file));
        added.map_err(|why| {
            Problem::Usage(format!("cannot use --upstream-ca {}: {why}", path.display()))
        })?;
    }
    let settings = Settings {
        options: flags.options(),
        routes,
        rules: rules(&flags.mirrors, tables.rules)?,
        site_rules: tables.site_rules,
        identity: https::identity(&flags.https)?,
        interception: https::interception(&flags.https)?,
        upstream_http1: upstream.upstream_http1,
        access: Access {
            allow_from: access.allow_from.clone(),
            allow_to: access.allow_to.clone(),
            purge_from: access.purge_from.clone(),
            connect_ports: access.connect_port.clone(),
            allow_domains: access.allow_domain.clone(),
            deny_domains: access.deny_domain.clone(),
            users: access.proxy_auth.clone(),
        },
        trusted_proxies: reverse.trusted_proxy.clone(),
        parent: upstream.parent.clone(),
        parent_bypass: upstream.parent_bypass.clone(),
        resolve: upstream.resolve.iter().map(|it| (it.host.clone(), it.address)).collect(),
        extra_roots,
        no_slice: flags.disk.no_slice.clone(),
        max_connections: Some(max_connections(limits.max_connections)),
        timeouts: timeouts(limits),
    };
    check_mode(flags, &settings).map(|()| settings)
}

fn rules(flags: &MirrorFlags, written: Vec<Rule>) -> Result<Rules, Problem> {
    for (at, Mirror { name, kind, .. }) in flags.mirror.iter().enumerate() {
        if flags.mirror[..at].iter().any(|earlier| earlier.name == *name) {
            return Err(Problem::Usage(format!(
                "two mirrors are named {name}; give one another name, as in --mirror other:{kind}=URL"
            )));
        }
    }
    let names: Vec<_> = flags.mirror.iter().map(|mirror| mirror.name.as_str()).collect();
    if let Some(unknown) = flags.mirror_private.iter().find(|name| !names.contains(&name.as_str()))
    {
        let known = match names.is_empty() {
            true => "there is no --mirror".into(),
            false => format!("the mirrors are {}", names.join(", ")),
        };
        return Err(Problem::Usage(format!(
            "--mirror-private {} names no mirror; {known}",
            unknown.escape_debug()
        )));
    }
    let mirrors = flags.mirror.iter().cloned().map(Into::into).collect();
    Ok(Rules {
        written,
        mirrors,
        hosts: flags.mirror_host.iter().map(|it| (it.kind, it.host.clone())).collect(),
        private: flags.mirror_private.clone(),
        recheck: flags.mirror_recheck,
        ..Rules::default()
    })
}

/// Refuses an open proxy, and an access flag that would have no effect.
fn check_mode(flags: &Flags, settings: &Settings) -> Result<(), Problem> {
    let Flags { access, rpc, .. } = flags;
    let is_forward = settings.is_forward();
    let listeners = [
        ("a forward proxy", Some(flags.listen).filter(|_| is_forward)),
        ("a forward proxy", flags.https.tls_listen.filter(|_| is_forward)),
        ("--thrift", rpc.thrift),
        ("--sunrpc", rpc.sunrpc),
    ];
    for (name, address) in listeners.into_iter().filter(|_| access.allow_from.is_empty()) {
        if let Some(address) = address.filter(|address| !address.ip().to_canonical().is_loopback())
        {
            return Err(Problem::Usage(format!(
                "{name} on {address} would serve anyone who can reach it. \
                 Add who may use it, such as --allow-from 192.168.0.0/16"
            )));
        }
    }
    let admin = flags
        .admin
        .admin
        .and_then(|admin| admin.0)
        .filter(|address| !address.ip().to_canonical().is_loopback());
    if let (Some(address), None) = (admin, &flags.admin.admin_token) {
        return Err(Problem::Usage(format!(
            "--admin on {address} would let anyone purge the cache. Add --admin-token"
        )));
    } else if flags.site.preset.windows(2).any(|pair| pair[0] != pair[1]) {
        return Err(Problem::Usage(
            "a site has one preset; for several applications, give each [[route]] its own".into(),
        ));
    } else if !flags.site.preset.is_empty() && settings.routes.is_empty() {
        return Err(Problem::Usage("--preset is for a site: add --origin URL, or a route".into()));
    } else if rpc.rpcbind && rpc.sunrpc.is_none() {
        return Err(Problem::Usage("--rpcbind has nothing to register: add --sunrpc ADDR".into()));
    } else if rpc.rpc_max_body > larder_rpc::LARGEST_BODY {
        return Err(Problem::Usage(
            "--rpc-max-body can be 2000MiB at most: lengths have 31 bits".into(),
        ));
    }
    let forward_guards = [
        ("proxy-auth", access.proxy_auth.len()),
        ("allow-domain", access.allow_domain.len()),
        ("deny-domain", access.deny_domain.len()),
        ("intercept", flags.https.intercept.len()),
    ];
    match forward_guards.iter().find(|(_, count)| *count > 0 && !is_forward) {
        Some((name, _)) => Err(Problem::Usage(format!(
            "--{name} is for a forward proxy, and --origin, a route or --mirror makes this a reverse proxy"
        ))),
        None => Ok(()),
    }
}

/// Raises the limit on open files as far as it goes, and leaves a share of them for origins.
fn max_connections(chosen: Option<usize>) -> usize {
    const DEFAULT: usize = 30_000;
    let files = rlimit::increase_nofile_limit(1 << 20).map_or(usize::MAX, |files| files as usize);
    chosen.unwrap_or(DEFAULT.min(files / 4 * 3))
}

fn timeouts(flags: &LimitFlags) -> Timeouts {
    let default = Timeouts::default();
    Timeouts {
        connect: flags.connect_timeout.unwrap_or(default.connect),
        header: flags.header_timeout.unwrap_or(default.header),
        idle: flags.idle_timeout.unwrap_or(default.idle),
        upload: flags.upload_timeout.unwrap_or(default.upload),
        send: flags.send_timeout.unwrap_or(default.send),
        origin: flags.origin_timeout.unwrap_or(default.origin),
        tunnel: flags.tunnel_timeout.unwrap_or(default.tunnel),
        collapse: flags.collapse_timeout.unwrap_or(default.collapse),
        drain: flags.drain_timeout.unwrap_or(default.drain),
    }
}
