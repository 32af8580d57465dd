//! What has happened in a round, in one order. Time is counted in ticks, one for each event, so no
//! check depends on how long anything takes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use crate::answer::Answer;
use crate::credentials::Host;
use crate::report::{Check, Finding, Outcome};
use crate::request::{Profile, Request};
use crate::resource::Resource;

const EVENTS_SHOWN: usize = 30;

pub(crate) type Tick = u64;

pub(crate) struct History {
    now: Tick,
    /// By [`Resource::id`].
    pub(crate) resources: Vec<ResourceHistory>,
    /// Every body that an origin has given out, by its stamp.
    pub(crate) bodies: HashMap<String, Arc<Body>>,
    /// By the tick at which each began, which is also its name.
    pub(crate) steps: HashMap<Tick, Step>,
    pub(crate) outcome: Outcome,
    events: Vec<Event>,
}

pub(crate) struct ResourceHistory {
    pub(crate) version: u64,
    pub(crate) modified: SystemTime,
    /// How many more reads the origin will fail.
    pub(crate) outage: u32,
    pub(crate) has_had_outage: bool,
    /// Whether the origin will be slow with its next reply.
    pub(crate) will_stall: bool,
    /// When the origin last gave or confirmed each version.
    pub(crate) last_given: HashMap<u64, Tick>,
    pub(crate) invalidations: Vec<Invalidation>,
    pub(crate) served: HashMap<Slot, Vec<Served>>,
    /// The coding with which clients were first sent each strong `ETag`.
    pub(crate) codings_by_etag: HashMap<String, Option<String>>,
}

pub(crate) struct Body {
    pub(crate) resource: usize,
    pub(crate) host: Host,
    pub(crate) version: u64,
    pub(crate) answer: Answer,
    pub(crate) bytes: Vec<u8>,
    /// The bytes in the resource's [`Resource::origin_coding`].
    pub(crate) coded: Option<Vec<u8>>,
}

pub(crate) struct Step {
    pub(crate) resource: usize,
    pub(crate) profile: Profile,
    /// Each resource's version when the step began.
    pub(crate) versions: Vec<u64>,
    pub(crate) has_reached_origin: bool,
}

/// An acknowledged purge or write.
pub(crate) struct Invalidation {
    pub(crate) cause: Cause,
    pub(crate) acknowledged: Tick,
    /// Any fetch after it gets this version or a later one.
    pub(crate) version: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Purge,
    /// The old version stays, and may be served wherever a stale reply may.
    SoftPurge,
    Write,
}

/// Replies with the same slot came from one stored object, or from objects that replace each other.
#[derive(PartialEq, Eq, Hash)]
pub(crate) struct Slot {
    /// Which member of a cluster.
    pub(crate) cache: String,
    pub(crate) fetched_by: Profile,
    pub(crate) served_to: Profile,
}

/// A stored version that a client has received whole.
pub(crate) struct Served {
    pub(crate) version: u64,
    /// The step that fetched or last confirmed it. larder asked the origin after this tick.
    pub(crate) fetched_in: Tick,
    pub(crate) ended: Tick,
}

struct Event {
    tick: Tick,
    /// None if it concerns them all.
    resource: Option<usize>,
    text: String,
}

impl History {
    pub(crate) fn new(resources: &[Resource]) -> Self {
        let blank = |_| ResourceHistory {
            version: 1,
            modified: SystemTime::now(),
            outage: 0,
            has_had_outage: false,
            will_stall: false,
            last_given: HashMap::new(),
            invalidations: Vec::new(),
            served: HashMap::new(),
            codings_by_etag: HashMap::new(),
        };
        Self {
            now: 0,
            resources: resources.iter().map(blank).collect(),
            bodies: HashMap::new(),
            steps: HashMap::new(),
            outcome: Outcome::default(),
            events: Vec::new(),
        }
    }

    pub(crate) fn record(&mut self, resource: Option<&Resource>, text: String) -> Tick {
        self.now += 1;
        self.events.push(Event { tick: self.now, resource: resource.map(|it| it.id), text });
        self.now
    }

    /// Call it before the request is sent. Gives the step.
    pub(crate) fn begin(&mut self, request: &Request<'_>) -> Tick {
        let tick = self.record(Some(request.resource), request.to_string());
        let step = Step {
            resource: request.resource.id,
            profile: request.profile,
            versions: self.resources.iter().map(|it| it.version).collect(),
            has_reached_origin: false,
        };
        self.steps.insert(tick, step);
        tick
    }

    pub(crate) fn change(&mut self, resource: &Resource, cause: &str) {
        let state = &mut self.resources[resource.id];
        state.version += 1;
        state.modified = SystemTime::now();
        let text = format!("{cause} makes v{}", state.version);
        self.record(Some(resource), text);
    }

    pub(crate) fn acknowledge(&mut self, resource: &Resource, cause: Cause, version: u64) {
        let acknowledged =
            self.record(Some(resource), format!("the {cause:?} at v{version} is acknowledged"));
        self.resources[resource.id].invalidations.push(Invalidation {
            cause,
            acknowledged,
            version,
        });
        self.count(format!("{cause:?}"));
    }

    /// After `kill -9`, a disk is only sure to have recorded purges.
    pub(crate) fn allow_for_crash(&mut self) {
        for state in &mut self.resources {
            state.invalidations.retain(|it| it.cause != Cause::Write);
            state.served.clear();
        }
    }

    /// Notes that the round has exercised something.
    pub(crate) fn count(&mut self, what: impl Into<String>) {
        *self.outcome.counts.entry(what.into()).or_default() += 1;
    }

    pub(crate) fn report(&mut self, check: Check, resource: &Resource, problem: &str) {
        self.report_as(check, resource.behaviour.name.into(), resource, problem);
    }

    /// Findings are tallied by their check and `subject`.
    pub(crate) fn report_as(
        &mut self,
        check: Check,
        subject: String,
        resource: &Resource,
        problem: &str,
    ) {
        let events = self.events.iter().filter(|it| it.resource.is_none_or(|id| id == resource.id));
        let events: Vec<_> = events.collect();
        let (earlier, latest) = events.split_at(events.len().saturating_sub(EVENTS_SHOWN));
        // The fetch that stored a wrong object may be long past.
        let causes = earlier.iter().filter(|event| {
            let mut steps = named_steps(problem);
            steps.any(|step| step == event.tick || named_steps(&event.text).next() == Some(step))
        });
        let lines: Vec<_> =
            causes.chain(latest).map(|it| format!("{:>6} {}", it.tick, it.text)).collect();
        let text = format!("{resource}\n{problem}\n{}", lines.join("\n"));
        self.outcome.findings.push(Finding { check, subject, text });
    }
}

/// Each number that follows the word "step".
fn named_steps(text: &str) -> impl Iterator<Item = Tick> {
    let numbers = text.split("step ").skip(1);
    numbers.filter_map(|rest| rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok())
}
