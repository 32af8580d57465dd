//! A cluster of released binaries is upgraded to this build, one member at a time, under load.

mod checks;
mod fleet;
mod purges;
mod sites;

use self::checks::Stage;
use self::fleet::{Fleet, Placement, Seat};
use self::sites::Sites;
use crate::binary::Binary;

const DISPATCHER_FIRST: [Seat; 4] =
    [Seat::Dispatcher, Seat::FirstNode, Seat::SecondNode, Seat::Root];
const DISPATCHER_LAST: [Seat; 4] =
    [Seat::Root, Seat::FirstNode, Seat::SecondNode, Seat::Dispatcher];

fn upgrade_every_release(placement: Placement, order: [Seat; 4]) {
    for released in Binary::released() {
        println!("upgrading from {}", released.0.display());
        upgrade(&released, placement, order);
    }
}

fn upgrade(released: &Binary, placement: Placement, order: [Seat; 4]) {
    let sites = Sites::start();
    let fleet = Fleet::start(released, placement, &sites.mirror_flags());
    let stage = |name: &str| Stage::new(&fleet, &sites, name);
    let stored = stage("released").store_what_must_last();
    fleet.under_load(&sites.busy, |wait_for_requests| {
        stage("released").check_all();
        for seat in order {
            let stage = stage(&format!("{seat:?}"));
            let purged_while_away = stage.cached_page("away");
            wait_for_requests();
            fleet.remove(seat);
            stage.change_and_purge(&purged_while_away);
            wait_for_requests();
            fleet.add(seat, &Binary::current());
            stage.assert_is_current(&purged_while_away);
            stage.check_all();
            stage.check_lasted(&stored);
        }
    });
}

#[test]
#[ignore = "needs redis-server, and the released binaries from .ci/upgrade.sh"]
fn hash_with_the_dispatcher_first() {
    upgrade_every_release(Placement::Hash, DISPATCHER_FIRST);
}

#[test]
#[ignore = "needs redis-server, and the released binaries from .ci/upgrade.sh"]
fn hash_with_the_dispatcher_last() {
    upgrade_every_release(Placement::Hash, DISPATCHER_LAST);
}

#[test]
#[ignore = "needs redis-server, and the released binaries from .ci/upgrade.sh"]
fn tables_with_the_dispatcher_first() {
    upgrade_every_release(Placement::Tables, DISPATCHER_FIRST);
}

#[test]
#[ignore = "needs redis-server, and the released binaries from .ci/upgrade.sh"]
fn tables_with_the_dispatcher_last() {
    upgrade_every_release(Placement::Tables, DISPATCHER_LAST);
}
