//! Reports: each is one HTML file that needs no network and runs no script.

mod cluster;
mod misses;
mod plot;

use std::fmt::Write;

pub use cluster::of_cluster;
pub use plot::{Plot, PlotFile};

use crate::findings::Finding;
use crate::trace::Trace;
use crate::units::{grouped, show_cache_size};
use crate::{Cell, LatencyModel, Metric, StudyResults, Table, Timing, Verdict, Workload, replay};

/// Makes any text safe in HTML or SVG, in an element or in a quoted attribute.
pub(crate) fn escape(text: &str) -> String {
    let printable = text.replace(|c: char| c.is_control() && c != '\n', "\u{fffd}");
    printable.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn page(title: &str, body: &str) -> String {
    let title = escape(title);
    let page_style = include_str!("page.css");
    let plot_style = plot::STYLE;
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{title}</title>\n<style>\n{page_style}{plot_style}</style>\n<main>\n<h1>{title}</h1>\n{body}</main>\n</html>\n"
    )
}

fn grid(plots: impl Iterator<Item = Plot>) -> String {
    format!(
        "<div class=\"plots\">\n{}</div>\n",
        plots.map(|plot| plot.inline()).collect::<String>()
    )
}

fn table_of(cells: &[Cell], timing: Timing) -> Table {
    let mut table = Table::default();
    table.add(None, cells, timing);
    table
}

fn figures(table: &Table) -> String {
    let mut html = String::from(
        "<details><summary>The figures</summary><div class=\"wide\"><table class=\"figures\">\n",
    );
    for (number, row) in table.readable().enumerate() {
        if number == 0 {
            _ = writeln!(
                html,
                "<tr>{}</tr>",
                row.iter().map(|field| format!("<th>{}</th>", field.heading)).collect::<String>()
            );
        }
        _ = writeln!(
            html,
            "<tr>{}</tr>",
            row.iter().map(|field| format!("<td>{}</td>", field.text)).collect::<String>()
        );
    }
    html + "</table></div></details>\n"
}

pub fn of_replay(name: &str, trace: &Trace, cells: &[Cell], model: LatencyModel) -> String {
    let notes: String = trace.notes().map(|note| format!("<li>{}</li>", escape(&note))).collect();
    let body = format!(
        "<p>{} {model}</p>\n<ul class=\"note\">{notes}</ul>\n<p class=\"advice\">{}</p>\n{}{}",
        escape(&replay::summary(trace)),
        escape(&replay::recommendation(trace, cells)).replace('\n', "<br>"),
        grid(Metric::ALL.into_iter().map(|metric| Plot::against_size(
            cells,
            metric,
            Timing::Modelled
        ))),
        figures(&table_of(cells, Timing::Modelled)),
    );
    page(&format!("Replay of {name}"), &body)
}

pub fn of_studies(studies: &[StudyResults]) -> String {
    let link = |(at, results): (usize, &StudyResults)| {
        format!("<a href=\"#study-{at}\">{}</a>", escape(&results.study.name))
    };
    let mut body = format!(
        "<nav>{}</nav>\n<p class=\"note\">Points are means over the repeats, and bars their 95% confidence intervals. \
         In each repeat every policy sees the same requests, so findings compare them repeat by repeat: a lead can be \
         certain although the bars overlap. A finding shows its least favourable figure. It is <em>within noise</em> if its \
         interval allows both answers, and <em>empty</em> if neither side of a comparison had a hit.</p>\n",
        studies.iter().enumerate().map(link).collect::<Vec<_>>().join(" ")
    );
    for (at, results) in studies.iter().enumerate() {
        let study = &results.study;
        _ = writeln!(
            body,
            "<h2 id=\"study-{at}\">{}</h2>\n<p>{} {}</p>",
            escape(&study.name),
            escape(&study.about),
            escape(&results.method)
        );
        body += &findings(results);
        if let Some(baseline) = study.findings.iter().find_map(Finding::baseline) {
            body += &misses::table(results, baseline);
        }
        for workload in &study.workloads {
            body += &workload_section(results, workload);
        }
    }
    page("larder lab", &body)
}

fn findings(results: &StudyResults) -> String {
    let rows = results.judgements.iter().map(|judgement| {
        let verdict = judgement.verdict.name();
        let mark = match judgement.verdict {
            Verdict::Confirmed => "✓",
            Verdict::Empty => "∅",
            Verdict::WithinNoise => "≈",
            Verdict::Contradicted => "✗",
            Verdict::NotTested => "–",
        };
        let class = verdict.replace(' ', "-");
        let claim = escape(&judgement.claim);
        let evidence = escape(&judgement.evidence);
        format!("<tr><td class=\"{class}\">{mark} {verdict}</td><td>{claim}<div class=\"note\">{evidence}</div></td></tr>\n")
    });
    format!("<table class=\"findings\">\n{}</table>\n", rows.collect::<String>())
}

fn workload_section(results: &StudyResults, workload: &Workload) -> String {
    let name = &workload.name();
    let last = results.last_cells(name);
    let timing = results.timing;
    let requests = last.first().map_or(0, |cell| cell.requests);
    let mut html = format!(
        "<h3>{} <span class=\"note\">after {} requests</span></h3>\n<p>{}</p>\n",
        escape(name),
        grouped(requests),
        escape(&workload.describe(results.study.most_requests()))
    );
    html += &grid(Metric::ALL.into_iter().map(|metric| Plot::against_size(&last, metric, timing)));
    for size in results.study.sizes_of(workload) {
        let cells: Vec<_> = results
            .cells
            .iter()
            .filter(|cell| cell.workload == *name && cell.cache_bytes == size)
            .cloned()
            .collect();
        if cells.iter().any(|cell| cell.requests != requests) {
            let plots = grid(
                Metric::ALL
                    .into_iter()
                    .map(|metric| Plot::against_requests(&cells, metric, timing)),
            );
            _ = writeln!(
                html,
                "<details><summary>Against the number of requests, at {}</summary>{plots}</details>",
                show_cache_size(size)
            );
        }
    }
    html + &figures(&table_of(&last, timing))
}

impl StudyResults {
    /// A workload's cells at the end of its runs.
    pub fn last_cells(&self, workload: &str) -> Vec<Cell> {
        let own = || self.cells.iter().filter(|cell| cell.workload == workload);
        let end = own().map(|cell| cell.requests).max();
        own().filter(|cell| Some(cell.requests) == end).cloned().collect()
    }

    /// A plot against cache size for each workload and metric.
    pub fn plots(&self) -> Vec<PlotFile> {
        let safe = |name: &str| {
            name.chars()
                .map(|c| if c.is_alphanumeric() { c } else { '-' })
                .take(40)
                .collect::<String>()
        };
        let plots = self.study.workloads.iter().flat_map(|workload| {
            let name = workload.name();
            let cells = self.last_cells(&workload.name());
            Metric::ALL.map(|metric| {
                let file =
                    format!("{}_{}_{}.svg", safe(&self.study.name), safe(&name), metric.column());
                PlotFile {
                    name: file,
                    plot: Plot::against_size(&cells, metric, self.timing).on(&name),
                }
            })
        });
        plots.collect()
    }
}
