//! `larder replay`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use larder_lab::cluster::{self, Comparison};
use larder_lab::replay::{self, CacheSize, Replay};
use larder_lab::trace::Trace;
use larder_lab::{LabPolicy, LatencyModel, Table, Timing, report, units};
use larder_policy::PolicyKind;

use super::{Output, name, print, progress, read, write};
use crate::problem::{Problem, tell};
use crate::values;

#[derive(Args)]
pub(crate) struct Flags {
    /// An access log, HAR, CSV, TSV, text or oracleGeneral file, plain or compressed; - is standard input
    trace: PathBuf,
    /// Policies to compare [default: all that the proxy can run; on nodes, adaptive]
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = values::contender)]
    policy: Vec<LabPolicy>,
    /// Cache sizes. A percentage is of the trace's unique bytes
    #[arg(long, value_name = "1MiB,10%", value_delimiter = ',', default_value = "1%,3%,10%,30%")]
    size: Vec<CacheSize>,
    /// The form of the results
    #[arg(long, value_name = "FORMAT", default_value = "table", ignore_case = true)]
    output: Output,
    /// Also write a page of plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Compare a cluster's placements, on this many nodes that share each --size
    #[arg(long, value_name = "2,4,8", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..=1024))]
    nodes: Vec<u16>,
    /// For the tables: an object of this size ages twice as fast as a huge one
    #[arg(long, value_name = "SIZE", default_value = "16KiB", value_parser = values::size)]
    transfer_rate: u64,
    /// Seeds the random choices
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// The modelled time of a hit [default: 1ms]
    #[arg(long, value_name = "DURATION", value_parser = units::delay)]
    proxy_round_trip: Option<Duration>,
    /// What a miss adds to that, before its body [default: 100ms]
    #[arg(long, value_name = "DURATION", value_parser = units::delay)]
    origin_round_trip: Option<Duration>,
    /// The modelled bytes a second from the origin [default: 10MB]
    #[arg(long, value_name = "SIZE", value_parser = units::bandwidth)]
    bandwidth: Option<u64>,
}

pub(crate) fn run(flags: Flags) -> Result<(), Problem> {
    let same_file = |report: &PathBuf| {
        report
            .canonicalize()
            .is_ok_and(|report| flags.trace.canonicalize().is_ok_and(|trace| trace == report))
    };
    if flags.report.as_ref().is_some_and(same_file) {
        return Err(Problem::Usage(
            "--report names the trace itself, and would overwrite it".into(),
        ));
    } else if !flags.nodes.is_empty() {
        return on_nodes(&flags);
    }
    let default = LatencyModel::default();
    let model = LatencyModel {
        proxy_round_trip: flags.proxy_round_trip.unwrap_or(default.proxy_round_trip),
        origin_round_trip: flags.origin_round_trip.unwrap_or(default.origin_round_trip),
        bandwidth: flags.bandwidth.unwrap_or(default.bandwidth),
    };
    let runnable =
        || LabPolicy::all().filter(|policy| !matches!(policy.name(), "none" | "belady")).collect();
    let policies = if flags.policy.is_empty() { runnable() } else { flags.policy.clone() };
    let sizes = flags.size.clone();
    let seed = flags.seed;
    let transfer_rate = flags.transfer_rate;
    let replay = Replay { policies, sizes, seed, transfer_rate, model };

    let trace = flags.read_trace()?;
    let bar = progress(
        "replaying",
        Some(trace.requests * (replay.policies.len() * replay.sizes.len()) as u64),
    );
    let cells = replay.run(&trace, &|requests| bar.inc(requests)).map_err(Problem::Failure)?;
    bar.finish_and_clear();

    let mut table = Table::default();
    let closing = format!("{model}\n\n{}", replay::recommendation(&trace, &cells));
    table.add(None, &cells, Timing::Modelled);
    print(&table.render(flags.output.into()))?;
    if flags.output == Output::Table {
        print(&format!("\n{closing}\n"))?
    } else {
        tell(&closing)
    }
    flags.write_report(|title| report::of_replay(title, &trace, &cells, model))
}

fn on_nodes(flags: &Flags) -> Result<(), Problem> {
    let real = |contender: &LabPolicy| match contender {
        LabPolicy::Real(policy) => Ok(*policy),
        LabPolicy::Belady => {
            Err(Problem::Usage("belady is for one cache, and cannot go with --nodes".into()))
        }
    };
    let mut policies = flags.policy.iter().map(real).collect::<Result<Vec<_>, _>>()?;
    policies.extend(policies.is_empty().then(PolicyKind::default));
    let sizes = flags.size.clone();
    let nodes = flags.nodes.clone();
    let comparison =
        Comparison { policies, sizes, nodes, seed: flags.seed, transfer_rate: flags.transfer_rate };
    let trace = flags.read_trace()?;
    let bar = progress("replaying", Some(trace.requests * comparison.runs() as u64));
    let outcomes =
        comparison.run(&trace, &|requests| bar.inc(requests)).map_err(Problem::Failure)?;
    bar.finish_and_clear();
    print(&cluster::table(&outcomes).render(flags.output.into()))?;
    flags.write_report(|title| report::of_cluster(title, &trace, &outcomes))
}

impl Flags {
    fn read_trace(&self) -> Result<Trace, Problem> {
        let trace = read(&self.trace, Trace::read)?;
        tell(&replay::summary(&trace));
        trace.notes().for_each(|note| tell(&note));
        Ok(trace)
    }

    fn write_report(&self, page: impl FnOnce(&str) -> String) -> Result<(), Problem> {
        let title = self.trace.file_name().map_or(self.trace.as_path(), AsRef::as_ref);
        self.report.as_ref().map_or(Ok(()), |path| write(path, page(&name(title))))
    }
}
