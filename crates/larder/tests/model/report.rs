//! Findings, and the tally of what a run has exercised.

use std::collections::BTreeMap;
use std::fmt;

use crate::behaviours::BEHAVIOURS;
use crate::larders::can_run_sites;
use crate::setup::Setup;
use crate::site_behaviours::SITE_BEHAVIOURS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Check {
    /// The origin would not have given this client that body, and had not declared it shareable.
    WrongContent,
    /// No origin gave these bytes.
    DamagedBody,
    /// The client does not accept the coding, or the headers would let another cache mix codings up.
    WrongCoding,
    /// larder compressed a personal reply without a rule's leave.
    CompressedSecret,
    /// A page lacks a fragment that had no cause to fail, or has the body of one that failed.
    WrongAssembly,
    /// An assembled page does not say that it is private.
    ShareableAssembly,
    OlderThanServed,
    OlderThanInvalidation,
    /// The reply had to be checked with the origin, and is older than the request.
    NotRevalidated,
    /// A write whose client reset never led to an invalidation.
    WriteForgotten,
    /// A stale reply that is served under grace is never replaced.
    NeverRefreshed,
    LeakedCredential,
    /// A step could not go on: larder hung, crashed or broke the protocol.
    Breakdown,
}

pub(crate) struct Finding {
    pub(crate) check: Check,
    /// The behaviour, or whose secret went where.
    pub(crate) subject: String,
    pub(crate) text: String,
}

/// What one round came to.
#[derive(Default)]
pub(crate) struct Outcome {
    pub(crate) findings: Vec<Finding>,
    pub(crate) counts: BTreeMap<String, u64>,
}

#[derive(Default)]
pub(crate) struct Tally {
    rounds: u64,
    findings: BTreeMap<(Check, String), u64>,
    counts: BTreeMap<String, u64>,
}

impl Tally {
    /// Prints the first finding of each check and subject.
    pub(crate) fn add(&mut self, setup: &Setup, outcome: Outcome) {
        self.rounds += 1;
        for (what, count) in outcome.counts {
            *self.counts.entry(what).or_default() += count;
        }
        for Finding { check, subject, text } in outcome.findings {
            let count = self.findings.entry((check, subject)).or_default();
            if *count == 0 {
                println!("\n{check:?} with {setup}\n{text}");
            }
            *count += 1;
        }
    }

    pub(crate) fn has_findings(&self) -> bool {
        !self.findings.is_empty()
    }

    /// What the run has not exercised yet. A larder that stored nothing, or refused everything,
    /// would pass every check.
    pub(crate) fn gaps(&self) -> Vec<&'static str> {
        let sources = ["hit", "revalidated", "collapsed", "stale", "personal hit", "range"];
        let forms = ["coded by larder", "coded by the origin", "included"];
        let protocols = ["Http1", "Http2", "Thrift", "SunRpc"];
        let actions = ["Purge", "Write", "reset read", "reset write", "reload", "restart"];
        let behaviours = BEHAVIOURS.iter().map(|behaviour| behaviour.name);
        let site_features = [
            "hit despite a stripped cookie",
            "hit despite a stripped parameter",
            "hit with a keyed cookie",
            "hit with a keyed header",
            "hit by a default lifetime",
            "hit within grace",
            "hit in the origin's coding, fetched with another list",
            "hit in larder's coding",
            "page with a shared fragment",
            "page with a personal fragment",
            "SoftPurge",
            "application's purge",
        ];
        let for_sites = SITE_BEHAVIOURS.iter().map(|it| it.name).chain(forms).chain(site_features);
        let all = sources.into_iter().chain(protocols).chain(actions).chain(behaviours);
        let all = all.chain(for_sites.filter(|_| can_run_sites()));
        all.filter(|&what| !self.counts.contains_key(what)).collect()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "\nExercised in {} rounds:", self.rounds)?;
        for (what, count) in &self.counts {
            writeln!(f, "{count:>9} {what}")?;
        }
        writeln!(f, "Findings: {}", self.findings.values().sum::<u64>())?;
        for ((check, subject), count) in &self.findings {
            writeln!(f, "{count:>9} {check:?}: {subject}")?;
        }
        Ok(())
    }
}
