//! `larder cluster`.

mod demo;
mod status;

use std::path::Path;

use clap::Subcommand;
use larder_cluster::RedisAddress;

use crate::config_file::read_bounded;
use crate::problem::Problem;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Show a cluster's members, with their roles, load and hit ratios
    Status(status::Flags),
    /// Run a small cluster on this machine until Ctrl-C. It needs redis-server or valkey-server
    Demo(demo::Flags),
}

pub(crate) fn run(command: Command) -> Result<(), Problem> {
    match command {
        Command::Status(flags) => status::run(&flags),
        Command::Demo(flags) => demo::run(&flags),
    }
}

/// Parses `--cluster` and `--cluster-ca`. This is not left to clap, whose errors would quote the
/// password.
pub(crate) fn redis_address(url: &str, roots: Option<&Path>) -> Result<RedisAddress, Problem> {
    let mut address: RedisAddress =
        url.parse().map_err(|why| Problem::Usage(format!("invalid value for --cluster: {why}")))?;
    if let Some(path) = roots {
        let unusable = |why: String| {
            Problem::Usage(format!("cannot use --cluster-ca {}: {why}", path.display()))
        };
        let file = read_bounded(path).map_err(|error| unusable(error.to_string()))?;
        let mut roots = larder_proxy::ExtraRoots::default();
        roots.add(&file).map_err(unusable)?;
        address.roots = Some(roots.pem().into_bytes());
    }
    Ok(address)
}
