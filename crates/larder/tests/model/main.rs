//! The model test: clients act at random on real larders, and every reply is checked against the
//! history of what the origins gave out. `docs/testing.md` says how to run and extend it.
#![cfg(test)]
#![cfg(unix)]

mod answer;
mod behaviours;
mod checks;
mod client;
mod codings;
mod credentials;
mod history;
mod includes;
mod larders;
mod origin;
mod purges;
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
mod site_behaviours;
mod site_rule;
mod transport;

use std::env;
use std::time::{Duration, Instant};

use report::Tally;
use running::setting;
use setup::{COVERING_ROUNDS, Placement, Setup};

/// What has not happened in this many rounds is not missing by chance.
const MOST_ROUNDS_TO_COVER: u64 = 12 * COVERING_ROUNDS;

#[test]
fn one_larder_agrees_with_the_model() {
    run(&[None]);
}

#[test]
#[ignore = "needs redis-server"]
fn cluster_agrees_with_the_model() {
    run(&[Some(Placement::Hash), Some(Placement::Tables)]);
}

/// Plays rounds until everything has been exercised, and then until `MODEL_SECONDS` have passed.
fn run(placements: &[Option<Placement>]) {
    let (seed, seconds) = (setting("MODEL_SEED", 1), setting("MODEL_SECONDS", 0));
    let deadline = Instant::now() + Duration::from_secs(seconds);
    let only_round = env::var("MODEL_ROUND").ok().map(|it| it.parse().expect("MODEL_ROUND"));
    let options = round::Options {
        steps_per_resource: if seconds == 0 { 12 } else { 30 },
        keeps_going: setting("MODEL_KEEP_GOING", 0) > 0,
    };

    let mut tally = Tally::default();
    for number in 0.. {
        let setup = Setup::draw(seed, only_round.unwrap_or(number), placements);
        tally.add(&setup, round::play(&setup, options));
        let played = number + 1;
        let is_covered =
            only_round.is_some() || (played >= COVERING_ROUNDS && tally.gaps().is_empty());
        let is_over = Instant::now() >= deadline && (is_covered || played >= MOST_ROUNDS_TO_COVER);
        if is_over || (tally.has_findings() && !options.keeps_going) {
            break;
        } else if played >= COVERING_ROUNDS && !is_covered {
            println!("not exercised yet: {:?}", tally.gaps());
        }
    }
    println!("{tally}");
    assert!(!tally.has_findings(), "larder and the model disagree; the steps are printed above");
    let gaps = tally.gaps();
    assert!(only_round.is_some() || gaps.is_empty(), "the run never exercised these: {gaps:?}");
}
