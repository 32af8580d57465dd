//! One round: a site, its larders, and several clients at once.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::RwLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;

use crate::client::Actor;
use crate::larders::{Larders, Stop};
use crate::origin::Site;
use crate::report::{Check, Outcome};
use crate::resource::Resource;
use crate::setup::Setup;

const CLIENTS: u64 = 6;

#[derive(Clone, Copy)]
pub(crate) struct Options {
    /// Faults lie where requests for one URL meet, so the clients crowd on each resource in turn.
    pub(crate) steps_per_resource: usize,
    /// Whether the round goes on after a finding.
    pub(crate) keeps_going: bool,
}

struct Round<'a> {
    site: &'a Site<'a>,
    /// A step holds it for reading, and a restart for writing. So no client connects to a port
    /// that larder has given up.
    larders: RwLock<Larders>,
    /// For each resource, what a step holds for writing to have that resource to itself.
    resource_locks: Vec<RwLock<()>>,
    /// The resources in the order in which their turns come.
    order: Vec<&'a Resource>,
    steps_begun: AtomicUsize,
    options: Options,
}

pub(crate) fn play(setup: &Setup, options: Options) -> Outcome {
    // If a larder cannot start, this is the only word of the set-up.
    println!("{setup}");
    let site = Site::new(setup);
    let random = &mut setup.random(CLIENTS);
    let mut order: Vec<_> = setup.resources.iter().collect();
    random.shuffle(&mut order);
    thread::scope(|scope| {
        let _open = site.open(scope);
        let round = &Round {
            site: &site,
            larders: RwLock::new(Larders::start(&site, random)),
            resource_locks: order.iter().map(|_| RwLock::default()).collect(),
            order,
            steps_begun: AtomicUsize::new(0),
            options,
        };
        thread::scope(|scope| {
            for client in 0..CLIENTS {
                scope.spawn(move || round.run_client(&mut setup.random(client)));
            }
        });
    });
    std::mem::take(&mut site.history().outcome)
}

impl Round<'_> {
    fn run_client(&self, random: &mut Rng) {
        let steps = self.order.len() * self.options.steps_per_resource;
        while self.options.keeps_going || self.site.history().outcome.findings.is_empty() {
            let step = self.steps_begun.fetch_add(1, SeqCst);
            if step >= steps {
                return;
            } else if step == steps * 2 / 3 {
                self.restart(random);
            }
            // Some steps go back, to see what earlier turns, evictions and the restart have left.
            let turn = step / self.options.steps_per_resource;
            let resource =
                self.order[if random.u8(..6) == 0 { random.usize(..=turn) } else { turn }];
            self.take_step(resource, random);
        }
    }

    fn take_step(&self, resource: &Resource, random: &mut Rng) {
        let larders = self.larders.read().unwrap();
        let resource_lock = &self.resource_locks[resource.id];
        let actor = Actor { site: self.site, larders: &larders, resource, resource_lock, random };
        // The harness panics at a hang, and knows nothing of the steps that led to it.
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| actor.act())) {
            let problem =
                panic.downcast_ref::<String>().map_or("a client panicked", String::as_str);
            self.site.history().report(Check::Breakdown, resource, problem);
        }
    }

    fn restart(&self, random: &mut Rng) {
        let mut larders = self.larders.write().unwrap();
        let member = random.usize(..larders.members.len());
        // A cluster would take seconds to drop a killed member from its list.
        let may_kill = self.site.setup.cluster.is_none();
        let stop = if may_kill && random.u8(..3) == 0 { Stop::Killed } else { Stop::Graceful };
        larders.restart(member, stop);
        let mut history = self.site.history();
        history.record(None, format!("larder {member} has restarted: {stop:?}"));
        history.count("restart");
        if stop == Stop::Killed {
            history.allow_for_crash();
        }
    }
}
