//! The command line, the configuration file, and the wiring between the other crates.

mod admin;
mod allocator;
mod ca;
mod cluster;
mod completions;
mod config_file;
mod fetch;
mod lab;
mod man;
mod preset;
mod problem;
mod serve;
mod toml_errors;
mod values;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

/// A caching web proxy that measures itself.
#[derive(Parser)]
#[command(name = "larder", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy: a forward proxy, with --origin a reverse proxy, or with --mirror a package mirror
    Serve(Box<serve::Flags>),
    /// Print the rules that --preset gives an application
    Preset(preset::Flags),
    /// Print a running larder's counters
    Stats(admin::Target),
    /// Say whether a URL is cached and why, which rules match a request, and what the origin would be sent
    Explain(admin::Explain),
    /// Remove objects from a running larder's cache
    Purge(admin::Purge),
    /// Say what another size or policy would do for a running larder's traffic
    Advise(admin::Target),
    /// Look at a cluster, or try one out
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Make a certificate authority, to cache HTTPS with
    #[command(subcommand)]
    Ca(ca::Command),
    /// Fetch pages through a running larder, by HTTP, Thrift or Sun RPC
    Fetch(fetch::Flags),
    /// Compare policies and cache sizes on a log or a trace
    Replay(lab::replay::Flags),
    /// Compare policies on made-up workloads, and draw the results
    Lab(lab::experiment::Flags),
    /// Fire requests at a running proxy, and measure them
    Load(lab::load::Flags),
    /// Print a script that completes larder's commands and flags in a shell
    Completions(completions::Flags),
    /// Write a man page for larder, and one for each of its commands
    Man(man::Flags),
}

fn main() -> ExitCode {
    let log = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
    log.log_internal_errors(false).init();
    if std::env::args_os().nth(1).is_some_and(|command| command == "reload") {
        let text = "there is no such command: to reload the configuration, send larder SIGHUP, as with `kill -HUP PID`";
        return problem::Problem::Usage(text.into()).report();
    }
    let matches = Cli::command().get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let given = matches.subcommand().map_or(&matches, |(_, given)| given);
    let result = match cli.command {
        Command::Serve(flags) => serve::run(&flags, given),
        Command::Preset(flags) => preset::run(&flags),
        Command::Stats(target) => admin::stats(&target),
        Command::Explain(flags) => admin::explain(&flags),
        Command::Purge(flags) => admin::purge(&flags),
        Command::Advise(target) => admin::advise(&target),
        Command::Cluster(command) => cluster::run(command),
        Command::Ca(command) => ca::run(command),
        Command::Fetch(flags) => fetch::run(&flags),
        Command::Replay(flags) => lab::replay::run(flags),
        Command::Lab(flags) => lab::experiment::run(&flags),
        Command::Load(flags) => lab::load::run(flags),
        Command::Completions(flags) => completions::run(&flags, Cli::command()),
        Command::Man(flags) => man::run(&flags, Cli::command()),
    };
    result.map_or_else(problem::Problem::report, |()| ExitCode::SUCCESS)
}
