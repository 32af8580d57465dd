//! The experiment file. Keys at its top describe one study, or are defaults for each `[[study]]`.

use std::fmt;
use std::marker::PhantomData;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{DeserializeOwned, Error, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use crate::findings::Finding;
use crate::{LabPolicy, LatencyModel, Timing, Workload, units};

/// The studies that run when no file is given.
pub const BUILT_IN: &str = include_str!("built_in.toml");

const MAX_REQUESTS: usize = 100_000_000;
const MAX_RESULTS: usize = 1_000_000;

pub struct Experiment {
    pub studies: Vec<Study>,
    pub url_list: Option<PathBuf>,
    pub size_file: Option<PathBuf>,
}

#[derive(Clone)]
pub struct Study {
    pub name: String,
    pub(crate) about: String,
    pub(crate) workloads: Vec<Workload>,
    pub(crate) policies: Vec<LabPolicy>,
    /// For the workloads that have no sizes of their own.
    sizes: Vec<u64>,
    /// The request counts at which results are taken, in ascending order. One run covers them all.
    pub(crate) requests: Vec<usize>,
    repeats: usize,
    live_repeats: usize,
    /// If this is false, `--live` applies only when `--study` names the study.
    pub live_by_default: bool,
    /// The level of the intervals by which findings are judged.
    pub(crate) confidence: f64,
    pub seed: u64,
    pub(crate) model: LatencyModel,
    /// How long the origin waits under `--live`.
    pub(crate) origin_latency: Duration,
    pub(crate) findings: Vec<Finding>,
}

/// What is wrong with the file, and at which bytes.
#[derive(Debug)]
pub struct ParseError {
    pub span: Range<usize>,
    pub message: String,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Keys {
    name: Option<String>,
    about: Option<String>,
    #[serde(alias = "workload")]
    workloads: Option<List<WorkloadEntry>>,
    #[serde(alias = "policy")]
    policies: Option<List<Policy>>,
    #[serde(alias = "size")]
    sizes: Option<List<Size>>,
    requests: Option<List<usize>>,
    repeats: Option<usize>,
    #[serde(alias = "live_repeats")]
    live_repeats: Option<usize>,
    #[serde(alias = "live_by_default")]
    live_by_default: Option<bool>,
    confidence: Option<f64>,
    seed: Option<u64>,
    #[serde(alias = "proxy_round_trip")]
    proxy_round_trip: Option<Delay>,
    #[serde(alias = "origin_round_trip")]
    origin_round_trip: Option<Delay>,
    bandwidth: Option<Bandwidth>,
    #[serde(alias = "live_origin_latency")]
    live_origin_latency: Option<Delay>,
    #[serde(alias = "url_list")]
    url_list: Option<PathBuf>,
    #[serde(alias = "size_file")]
    size_file: Option<PathBuf>,
    #[serde(default, alias = "findings")]
    finding: Vec<Spanned<Finding>>,
    #[serde(default, alias = "studies")]
    study: Vec<Spanned<Keys>>,
}

impl Experiment {
    pub fn parse(text: &str) -> Result<Self, ParseError> {
        let top: Keys = toml::from_str(text).map_err(|error| ParseError {
            span: error.span().unwrap_or(0..0),
            message: error.message().into(),
        })?;
        let mut studies: Vec<Study> = Vec::new();
        for (number, keys) in top.study.iter().enumerate() {
            let wrong = |why: &str| ParseError { span: keys.span(), message: why.into() };
            let own = keys.get_ref();
            if own.url_list.is_some() || own.size_file.is_some() || !own.study.is_empty() {
                return Err(wrong(
                    "url-list, size-file and [[study]] go at the top of the file, not in a study",
                ));
            }
            let study = own.study(&top, format!("study-{}", number + 1), keys.span())?;
            if studies.iter().any(|earlier| earlier.name == study.name) {
                return Err(wrong("an earlier study has this name"));
            }
            studies.push(study);
        }
        if let Some(stray) = top.finding.first().filter(|_| !studies.is_empty()) {
            return Err(ParseError {
                span: stray.span(),
                message: "a finding belongs to one study: write [[study.finding]] under it".into(),
            });
        } else if studies.is_empty() {
            studies.push(top.study(&top, "experiment".into(), 0..0)?);
        }
        Ok(Self { studies, url_list: top.url_list, size_file: top.size_file })
    }
}

impl Keys {
    fn study(&self, top: &Self, name: String, span: Range<usize>) -> Result<Study, ParseError> {
        let wrong = |message: String| ParseError { span: span.clone(), message };
        fn list<T: Clone>(
            own: &Option<List<T>>,
            top: &Option<List<T>>,
            example: &str,
        ) -> Result<Vec<T>, String> {
            let list = own.as_ref().or(top.as_ref()).filter(|list| !list.0.is_empty());
            list.map(|list| list.0.clone())
                .ok_or_else(|| format!("the study needs a line such as {example}"))
        }
        let workloads =
            list(&self.workloads, &top.workloads, "workloads = [\"zipf\"]").map_err(wrong)?;
        let policies = list(&self.policies, &top.policies, "policies = [\"lru\", \"adaptive\"]")
            .map_err(wrong)?;
        let sizes = if workloads.iter().any(|entry| entry.0.sizes.0.is_empty()) {
            list(&self.sizes, &top.sizes, "sizes = [\"10MB\", \"100MB\"]").map_err(wrong)?
        } else {
            Vec::new()
        };
        let repeats = self.repeats.or(top.repeats).unwrap_or(5);
        let defaults = LatencyModel::default();
        let origin_round_trip =
            self.origin_round_trip.or(top.origin_round_trip).map(|delay| delay.0);
        let mut study = Study {
            name: self.name.clone().unwrap_or(name),
            about: self.about.clone().unwrap_or_default(),
            workloads: workloads.into_iter().map(|entry| entry.0).collect(),
            policies: Vec::new(),
            sizes: sorted_distinct(sizes.into_iter().map(|size| size.0).collect()),
            requests: sorted_distinct(
                list(&self.requests, &top.requests, "requests = 10000").map_err(wrong)?,
            ),
            repeats,
            live_repeats: self.live_repeats.or(top.live_repeats).unwrap_or(repeats),
            live_by_default: self.live_by_default.or(top.live_by_default).unwrap_or(true),
            confidence: self.confidence.or(top.confidence).unwrap_or(0.95),
            seed: self.seed.or(top.seed).unwrap_or(1),
            model: LatencyModel {
                proxy_round_trip: self
                    .proxy_round_trip
                    .or(top.proxy_round_trip)
                    .map_or(defaults.proxy_round_trip, |delay| delay.0),
                origin_round_trip: origin_round_trip.unwrap_or(defaults.origin_round_trip),
                bandwidth: self
                    .bandwidth
                    .or(top.bandwidth)
                    .map_or(defaults.bandwidth, |rate| rate.0),
            },
            origin_latency: self
                .live_origin_latency
                .or(top.live_origin_latency)
                .map(|delay| delay.0)
                .or(origin_round_trip)
                .unwrap_or(Duration::from_millis(2)),
            findings: self.finding.iter().map(|finding| finding.get_ref().clone()).collect(),
        };
        for Policy(policy) in policies {
            if !study.policies.contains(&policy) {
                study.policies.push(policy);
            }
        }
        study.check().map_err(wrong)?;
        self.finding.iter().try_for_each(|finding| {
            finding
                .get_ref()
                .check(&study)
                .map_err(|message| ParseError { span: finding.span(), message })
        })?;
        Ok(study)
    }
}

fn sorted_distinct<T: Ord>(mut values: Vec<T>) -> Vec<T> {
    values.sort_unstable();
    values.dedup();
    values
}

impl Study {
    pub(crate) fn most_requests(&self) -> usize {
        self.requests.last().copied().unwrap_or(0)
    }

    /// The cache sizes at which `workload` runs, in ascending order.
    pub(crate) fn sizes_of(&self, workload: &Workload) -> Vec<u64> {
        match &workload.sizes.0[..] {
            [] => self.sizes.clone(),
            own => sorted_distinct(own.iter().map(|size| size.0).collect()),
        }
    }

    pub(crate) fn repeats(&self, timing: Timing) -> usize {
        match timing {
            Timing::Modelled => self.repeats,
            Timing::Measured => self.live_repeats,
        }
    }

    /// Sets the repeats of both simulated and live runs.
    pub fn set_repeats(&mut self, repeats: usize) -> Result<(), String> {
        self.repeats = repeats;
        self.live_repeats = repeats;
        self.check()
    }

    /// Ends each run after `most` requests, if it is longer.
    pub fn limit_requests(&mut self, most: NonZeroUsize) {
        self.requests = sorted_distinct(self.requests.iter().map(|&n| n.min(most.get())).collect());
    }

    /// How many times a cache is run from empty.
    pub fn runs(&self, timing: Timing) -> u64 {
        let sizes = self.workloads.iter().map(|workload| self.sizes_of(workload).len()).sum();
        [sizes, self.policies.len(), self.repeats(timing)]
            .into_iter()
            .fold(1, |all: u64, n| all.saturating_mul(n as u64))
    }

    fn check(&self) -> Result<(), String> {
        let results = |timing| self.runs(timing).saturating_mul(self.requests.len() as u64);
        if !self.requests.iter().all(|count| (1..=MAX_REQUESTS).contains(count)) {
            return Err("requests must be from 1 to 100,000,000".into());
        } else if ![Timing::Modelled, Timing::Measured]
            .into_iter()
            .all(|timing| (1..=MAX_RESULTS as u64).contains(&results(timing)))
        {
            return Err(
                "repeats must be at least 1, and a study can have 1,000,000 results at most".into(),
            );
        } else if !(0.5..=0.9999).contains(&self.confidence) {
            return Err("confidence must be from 0.5 to 0.9999, so write 99% as 0.99".into());
        }
        for (at, workload) in self.workloads.iter().enumerate() {
            workload
                .check(self.most_requests())
                .map_err(|why| format!("in the workload {}, {why}", workload.name()))?;
            if self.workloads[..at].iter().any(|earlier| earlier.name() == workload.name()) {
                return Err(format!(
                    "two workloads are called {}; give one a name",
                    workload.name()
                ));
            }
        }
        Ok(())
    }
}

/// Parses the name of one of `T`'s variants.
pub(crate) fn text_value<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    T::deserialize(text.into_deserializer())
        .map_err(|error: serde::de::value::Error| error.to_string())
}

/// Values that are written as text or as a number, and are parsed like the matching flag.
macro_rules! parsed {
    ($($name:ident($inner:ty) by $parse:expr;)*) => {$(
        #[derive(Clone, Copy, Debug)]
        pub(crate) struct $name(pub(crate) $inner);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                let value = toml::Value::deserialize(input)?;
                let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
                $parse(&text).map(Self).map_err(|why| D::Error::custom(format!("invalid value {text:?}: {why}")))
            }
        }
    )*};
}

parsed! {
    Size(u64) by units::size;
    Bandwidth(u64) by units::bandwidth;
    Delay(Duration) by units::delay;
    Policy(LabPolicy) by str::parse;
}

/// A list, or one value alone.
#[derive(Clone, Debug)]
pub(crate) struct List<T>(pub(crate) Vec<T>);

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(ListVisitor(PhantomData)).map(Self)
    }
}

struct ListVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for ListVisitor<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a name, a whole number, or a list")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Vec<T>, E> {
        T::deserialize(text.into_deserializer()).map(|one| vec![one])
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Vec<T>, E> {
        T::deserialize(number.into_deserializer()).map(|one| vec![one])
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Vec<T>, A::Error> {
        T::deserialize(MapAccessDeserializer::new(table)).map(|one| vec![one])
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list))
    }
}

/// A kind's name, or a table with `kind` and its parameters.
#[derive(Clone)]
struct WorkloadEntry(Workload);

impl<'de> Deserialize<'de> for WorkloadEntry {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let workload = match toml::Value::deserialize(input)? {
            toml::Value::String(kind) => kind.parse().map(|kind| Workload::new(kind, None)),
            table => table.try_into().map_err(|error: toml::de::Error| error.message().to_owned()),
        };
        workload.map(Self).map_err(D::Error::custom)
    }
}
