//! The model test: clients act at random on real larders, and every reply is checked against the
//! history of what the origins gave out. `docs/architecture.md` says how to run and extend it.
#![cfg(test)]
#![cfg(unix)]

mod answer;
mod behaviours;
mod checks;
mod client;
mod credentials;
mod history;
mod larders;
mod origin;
#[allow(dead_code, reason = "the other tests use the rest")]
#[path = "../cluster/redis.rs"]
mod redis;
mod report;
mod request;
mod resource;
mod round;
#[allow(dead_code, reason = "the other tests use the rest")]
#[path = "../cli/running.rs"]
mod running;
mod setup;
mod transport;

use std::env;
use std::time::{Duration, Instant};

use report::Tally;
use running::setting;
use setup::{Placement, Setup};

#[test]
fn one_larder_agrees_with_the_model() {
    run(&[None]);
}

#[test]
#[ignore = "needs redis-server"]
fn cluster_agrees_with_the_model() {
    run(&[Some(Placement::Hash), Some(Placement::Tables)]);
}

/// Plays enough rounds to cover every mode, and then more until `MODEL_SECONDS` have passed.
fn run(placements: &[Option<Placement>]) {
    let seed = setting("MODEL_SEED", 1);
    let deadline = Instant::now() + Duration::from_secs(setting("MODEL_SECONDS", 0));
    let only_round = env::var("MODEL_ROUND").ok().map(|it| it.parse().expect("MODEL_ROUND"));
    let keeps_going = setting("MODEL_KEEP_GOING", 0) > 0;
    let least_rounds = if only_round.is_some() { 1 } else { setup::COVERING_ROUNDS };

    let mut tally = Tally::default();
    for number in (0..).take_while(|&number| number < least_rounds || Instant::now() < deadline) {
        let setup = Setup::draw(seed, only_round.unwrap_or(number), placements);
        tally.add(&setup, round::play(&setup, keeps_going));
        if tally.has_findings() && !keeps_going {
            break;
        }
    }
    println!("{tally}");
    assert!(!tally.has_findings(), "larder and the model disagree; the steps are printed above");
    if only_round.is_none() {
        tally.assert_coverage();
    }
}
