//! Results as rows: for people, for spreadsheets and for programs.

use comfy_table::{CellAlignment, presets};
use serde_json::Value;

use crate::estimate::Estimate;
use crate::units::{grouped, show_cache_size, show_size};
use crate::{Judgement, LabPolicy, Metric, Metrics, Timing};

/// One policy at one size on one workload, after this many requests.
#[derive(Clone, Debug)]
pub struct Cell {
    pub workload: String,
    pub policy: LabPolicy,
    pub cache_bytes: u64,
    pub requests: u64,
    /// One run for each repeat. Within a workload, runs at the same index saw the same requests.
    pub runs: Vec<Metrics>,
}

impl Cell {
    pub(crate) fn has_hits(&self) -> bool {
        self.runs.iter().any(|run| run.hits > 0)
    }

    pub(crate) fn estimate(&self, metric: Metric) -> Estimate {
        Estimate::of(self.runs.iter().map(|run| metric.of(run)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Table,
    Csv,
    Json,
}

#[derive(Clone)]
pub(crate) enum Entry {
    Text(String),
    Count(u64),
    Size(u64),
    Measure(Metric, f64),
    Factor(f64),
}

/// An entry, and the name of its column.
pub(crate) struct Field {
    name: String,
    entry: Entry,
}

/// A field as it is shown to people.
pub(crate) struct ReadableField {
    pub(crate) heading: String,
    pub(crate) text: String,
}

/// Every row has the same columns.
#[derive(Default)]
pub struct Table(pub(crate) Vec<Vec<Field>>);

impl Field {
    pub(crate) fn new(name: &str, entry: Entry) -> Self {
        Self { name: name.into(), entry }
    }

    pub(crate) fn measure(metric: Metric, value: f64) -> Self {
        Self::new(metric.column(), Entry::Measure(metric, value))
    }

    pub(crate) fn timing(timing: Timing) -> Self {
        Self::new("response_times", Entry::Text(timing.name().into()))
    }
}

/// A field for each metric.
pub(crate) fn measures(value: impl Fn(Metric) -> f64) -> impl Iterator<Item = Field> {
    Metric::ALL.into_iter().map(move |metric| Field::measure(metric, value(metric)))
}

impl Table {
    /// Adds a row for each cell, with the means over its repeats. With a `study`, a row also has the
    /// study, the workload, the number of repeats and the confidence intervals.
    pub fn add(&mut self, study: Option<&str>, cells: &[Cell], timing: Timing) {
        self.0.extend(cells.iter().map(|cell| {
            let mut row = Vec::new();
            if let Some(study) = study {
                row.push(Field::new("study", Entry::Text(study.into())));
                row.push(Field::new("workload", Entry::Text(cell.workload.clone())));
            }
            row.push(Field::new("policy", Entry::Text(cell.policy.name().into())));
            row.push(Field::new("cache_bytes", Entry::Size(cell.cache_bytes)));
            row.push(Field::new("requests", Entry::Count(cell.requests)));
            row.extend(measures(|metric| cell.estimate(metric).mean));
            row.push(Field::timing(timing));
            let total =
                |count: fn(&Metrics) -> u64| Entry::Count(cell.runs.iter().map(count).sum());
            row.push(Field::new("hits", total(|run| run.hits)));
            row.push(Field::new("evictions", total(|run| run.evictions.unwrap_or(0))));
            if study.is_some() {
                row.push(Field::new("repeats", total(|_| 1)));
                let margins = measures(|metric| cell.estimate(metric).margin.unwrap_or(f64::NAN));
                row.extend(margins.map(|field| Field { name: field.name + "_ci95", ..field }));
            }
            row
        }));
    }

    /// Adds a row for each of a study's findings.
    pub fn add_findings(&mut self, study: &str, judgements: &[Judgement]) {
        let text = |name, text: &str| Field::new(name, Entry::Text(text.into()));
        self.0.extend(judgements.iter().map(|judgement| {
            vec![
                text("study", study),
                text("claim", &judgement.claim),
                text("verdict", judgement.verdict.name()),
                text("evidence", &judgement.evidence),
            ]
        }));
    }

    pub fn render(&self, format: Format) -> String {
        match format {
            Format::Table => self.for_people(),
            Format::Csv => self.csv(),
            Format::Json => self.json(),
        }
    }

    /// Each row, with only the columns that are shown to people.
    pub(crate) fn readable(&self) -> impl Iterator<Item = Vec<ReadableField>> {
        let has_policy =
            self.0.first().is_some_and(|row| row.iter().any(|field| field.name == "policy"));
        self.0.iter().map(move |row| {
            let shown = row.iter().filter_map(|Field { name, entry }| match entry {
                Entry::Text(text) if name == "policy" || name == "placement" => {
                    Some((name.clone(), text.clone()))
                }
                Entry::Size(bytes) if name == "cache_bytes" => {
                    Some(("cache".into(), show_cache_size(*bytes)))
                }
                Entry::Size(bytes) => Some((name.replace("_bytes", ""), show_size(*bytes))),
                Entry::Factor(value) => Some((name.replace('_', " "), format!("{value:.2}"))),
                Entry::Count(count) if !has_policy || name == "nodes" => {
                    Some((name.clone(), grouped(*count)))
                }
                Entry::Measure(metric, value) if !name.ends_with("_ci95") => {
                    Some((metric.label().into(), metric.show(*value)))
                }
                _ => None,
            });
            shown.map(|(heading, text)| ReadableField { heading, text }).collect()
        })
    }

    fn for_people(&self) -> String {
        let mut table = comfy_table::Table::new();
        table.load_style(presets::NOTHING);
        for row in self.readable() {
            let (names, values): (Vec<_>, Vec<_>) =
                row.into_iter().map(|field| (field.heading, field.text)).unzip();
            table
                .set_header(
                    names
                        .iter()
                        .map(|name| name.replace(" response", "").replace(" per request", "/req")),
                )
                .add_row(values);
        }
        for column in table.column_iter_mut().skip(1) {
            column.set_cell_alignment(CellAlignment::Right);
        }
        table.trim_fmt() + "\n"
    }

    fn csv(&self) -> String {
        let mut writer = csv::Writer::from_writer(Vec::new());
        // Writing to memory cannot fail.
        if let Some(row) = self.0.first() {
            _ = writer.write_record(row.iter().map(|field| &field.name));
        }
        for row in &self.0 {
            _ = writer.write_record(row.iter().map(|field| match &field.entry {
                // A spreadsheet would run this as a formula.
                Entry::Text(text) if text.trim_start().starts_with(['=', '+', '-', '@']) => {
                    format!("'{text}")
                }
                Entry::Text(text) => text.clone(),
                Entry::Count(number) | Entry::Size(number) => number.to_string(),
                Entry::Factor(value) => format!("{value:.6}"),
                Entry::Measure(_, value) if value.is_nan() => String::new(),
                Entry::Measure(metric, value) => {
                    format!("{value:.0$}", if metric.is_time() { 3 } else { 9 })
                }
            }));
        }
        String::from_utf8_lossy(&writer.into_inner().unwrap_or_default()).into_owned()
    }

    fn json(&self) -> String {
        let value = |entry: &Entry| match entry {
            Entry::Text(text) => Value::from(text.as_str()),
            Entry::Count(number) | Entry::Size(number) => Value::from(*number),
            Entry::Measure(_, value) | Entry::Factor(value) => Value::from(*value),
        };
        let rows = self.0.iter().map(|row| {
            Value::Object(
                row.iter().map(|field| (field.name.clone(), value(&field.entry))).collect(),
            )
        });
        format!("{:#}\n", Value::Array(rows.collect()))
    }
}
