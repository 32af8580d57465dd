//! `larder lab`.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use clap::builder::RangedU64ValueParser;
use larder_lab::page_sizes::{self, PageSizes};
use larder_lab::{
    BUILT_IN, Experiment, Format, Judgement, Live, ParseError, Study, StudyResults, Table, Timing,
    Verdict, report, units,
};
use larder_rpc::Protocol;

use super::{print, progress, read, write};
use crate::config_file::ConfigFile;
use crate::problem::{Problem, block_on, tell};
use crate::values::suggestion;

#[derive(Args)]
pub(crate) struct Flags {
    /// A TOML file of workloads, policies and sizes [default: the built-in studies]
    #[arg(value_name = "EXPERIMENT.toml")]
    experiment: Option<PathBuf>,
    /// Write report.html, results.csv, findings.csv and plots/ here
    #[arg(long, value_name = "DIR", required_unless_present = "show_built_in")]
    out: Option<PathBuf>,
    /// Run only these studies
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    study: Vec<String>,
    /// In place of the experiment's seed
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// In place of each study's repeats. Fewer are quicker, and leave more findings within noise
    #[arg(long, value_name = "N")]
    repeats: Option<NonZeroUsize>,
    /// End each run after this many requests, if it is longer
    #[arg(long, value_name = "N")]
    requests: Option<NonZeroUsize>,
    /// Take page sizes from these URLs. They are fetched once, and saved as the size file
    #[arg(long, value_name = "FILE")]
    url_list: Option<PathBuf>,
    /// Take page sizes from this CSV of url and size [default with --url-list: DIR/sizes.csv]
    #[arg(long, value_name = "FILE")]
    size_file: Option<PathBuf>,
    /// Send real requests through the real proxy, and measure the times
    #[arg(long)]
    live: bool,
    /// The live client's protocol: http, thrift or sunrpc
    #[arg(long, value_name = "PROTOCOL", default_value = "http", requires = "live")]
    via: Protocol,
    /// How long the live origin waits, in place of what the experiment says
    #[arg(long, value_name = "DURATION", requires = "live", value_parser = units::delay)]
    origin_latency: Option<Duration>,
    /// Live runs at a time. Fewer take longer, and disturb each other's times less
    #[arg(long, value_name = "N", default_value_t = 8, requires = "live", value_parser = RangedU64ValueParser::<usize>::new().range(1..=256))]
    parallel: usize,
    /// Print the built-in experiment, as a start for your own
    #[arg(long, exclusive = true)]
    show_built_in: bool,
}

impl Flags {
    fn runs_live(&self, study: &Study) -> bool {
        self.live && (study.live_by_default || self.study.contains(&study.name))
    }
}

pub(crate) fn run(flags: &Flags) -> Result<(), Problem> {
    let Some(out) = flags.out.as_ref().filter(|_| !flags.show_built_in) else {
        return print(BUILT_IN);
    };
    let experiment = load(flags.experiment.as_deref())?;
    let studies = choose(experiment.studies, flags)?;
    std::fs::create_dir_all(out).map_err(|error| {
        Problem::Failure(format!("cannot make the folder {}: {error}", out.display()))
    })?;
    let relative_to_experiment = |path: PathBuf| {
        flags.experiment.as_deref().and_then(Path::parent).unwrap_or(Path::new("")).join(path)
    };
    let url_list = flags.url_list.clone().or(experiment.url_list.map(relative_to_experiment));
    let pages = pages(
        url_list,
        flags.size_file.clone().or(experiment.size_file.map(relative_to_experiment)),
        out,
    )?;

    let live = Live {
        protocol: flags.via,
        origin_latency: flags.origin_latency,
        parallel: flags.parallel,
    };
    let live_for = |study: &Study| flags.runs_live(study).then_some(&live);
    let runs = |study: &Study| study.runs(Timing::of(live_for(study)));
    let bar = progress("running", Some(studies.iter().map(runs).sum()));
    let mut finished = Vec::new();
    for study in studies {
        let name = &study.name;
        let live = live_for(&study);
        let mut note = format!("{name}: {} runs", units::grouped(runs(&study)));
        if flags.live && live.is_none() {
            note += &format!(", simulated; it runs live only with --study {name}");
        }
        bar.suspend(|| tell(&note));
        finished.push(study.run(&pages, live, &|| bar.inc(1)).map_err(Problem::Failure)?);
    }
    bar.finish_and_clear();
    save(&finished, out)
}

fn load(path: Option<&Path>) -> Result<Experiment, Problem> {
    let Some(path) = path else {
        return Experiment::parse(BUILT_IN).map_err(|mistake| Problem::Failure(mistake.message));
    };
    let file = ConfigFile::read(path)?;
    Experiment::parse(file.text()).map_err(|ParseError { span, message: why }| {
        // serde quotes the wrong name and then the right ones.
        let mut quoted = why.split('`').skip(1).step_by(2);
        let hint = quoted
            .next()
            .filter(|_| why.starts_with("unknown"))
            .map(|wrong| suggestion(wrong, quoted))
            .unwrap_or_default();
        file.problem(span, &format!("{hint}{why}"))
    })
}

fn choose(mut studies: Vec<Study>, flags: &Flags) -> Result<Vec<Study>, Problem> {
    let names: Vec<_> = studies.iter().map(|study| study.name.as_str()).collect();
    if let Some(unknown) = flags.study.iter().find(|name| !names.contains(&name.as_str())) {
        return Err(Problem::Usage(format!(
            "there is no study called {unknown}; there are {}",
            names.join(", ")
        )));
    }
    studies.retain(|study| flags.study.is_empty() || flags.study.contains(&study.name));
    for study in &mut studies {
        study.seed = flags.seed.unwrap_or(study.seed);
        if let Some(most) = flags.requests {
            study.limit_requests(most);
        }
        if let Some(repeats) = flags.repeats {
            study.set_repeats(repeats.get()).map_err(Problem::Usage)?;
        }
        if flags.runs_live(study) {
            study.check_live().map_err(Problem::Usage)?;
        }
    }
    Ok(studies)
}

fn pages(
    url_list: Option<PathBuf>,
    size_file: Option<PathBuf>,
    out: &Path,
) -> Result<PageSizes, Problem> {
    let Some(size_file) = size_file.or(url_list.as_ref().map(|_| out.join("sizes.csv"))) else {
        return Ok(PageSizes::default());
    };
    match url_list {
        Some(list) if size_file.exists() => {
            let read_url_set = |path| {
                read(path, page_sizes::read_urls).map(|urls| {
                    urls.iter()
                        .filter_map(|url| larder_rpc::read_address(url).ok())
                        .collect::<HashSet<_>>()
                })
            };
            let listed = read_url_set(&list)?;
            let name = size_file.display();
            if read_url_set(&size_file).is_ok_and(|measured| !measured.is_subset(&listed)) {
                return Err(Problem::Usage(format!(
                    "{name} has the sizes of other URLs than {}; delete it, or choose another --size-file",
                    list.display()
                )));
            }
            tell(&format!("using the sizes in {name}; delete it to fetch the URLs again"));
        }
        Some(list) => {
            let urls = read(&list, page_sizes::read_urls)?;
            let bar = progress("fetching", None);
            let note = |url: &str, failure: Option<String>| {
                bar.inc(1);
                if let Some(why) = failure {
                    bar.suspend(|| tell(&format!("warning: leaving out {url}: {why}")));
                }
            };
            let sizes = block_on(page_sizes::measure(&urls, &note))?;
            bar.finish_and_clear();
            write(
                &size_file,
                sizes.map_err(|why| Problem::Failure(format!("{}: {why}", list.display())))?,
            )?;
            tell(&format!(
                "saved the sizes in {}, for runs without a network",
                size_file.display()
            ));
        }
        None => {}
    }
    read(&size_file, PageSizes::read)
}

fn save(finished: &[StudyResults], out: &Path) -> Result<(), Problem> {
    let mut table = Table::default();
    let mut findings = Table::default();
    let mut verdicts = String::new();
    for results in finished {
        table.add(Some(&results.study.name), &results.cells, results.timing);
        results.plots().into_iter().try_for_each(|file| {
            write(&out.join("plots").join(file.name), file.plot.standalone())
        })?;
        findings.add_findings(&results.study.name, &results.judgements);
        for Judgement { claim, verdict, evidence } in &results.judgements {
            verdicts += &format!("{:<14}{}: {claim}\n", verdict.name(), results.study.name);
            if *verdict != Verdict::Confirmed {
                verdicts += &format!("{:<16}{evidence}\n", "");
            }
        }
    }
    let csv = out.join("results.csv");
    let html = out.join("report.html");
    write(&csv, table.render(Format::Csv))?;
    write(&out.join("findings.csv"), findings.render(Format::Csv))?;
    write(&html, report::of_studies(finished))?;
    if !verdicts.is_empty() {
        tell(
            "these are the claims that the studies put to the test, with what this run made of each",
        );
    }
    print(&verdicts)?;
    tell(&format!("wrote {} and {}, with findings.csv and plots/", html.display(), csv.display()));
    Ok(())
}
