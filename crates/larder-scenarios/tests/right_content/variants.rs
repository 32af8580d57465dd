//! Which variant goes when a URL has more than the limit.

use larder_scenarios::*;

use crate::rig::*;

fn varying() -> Origin {
    Origin::with(|asked, _| {
        reply(200, &format!("{FRESH}\nVary: Accept"), asked.header("Accept").unwrap())
    })
}

#[test]
fn the_busiest_variant_outlasts_a_flood_of_others() {
    for tiers in Tiers::ALL {
        let origin = varying();
        let larder = Larder::reverse_with(&origin, |setup| tiers.set_up(setup));
        (0..5).for_each(|_| _ = larder.get("/", "Accept: busy"));
        (0..150).for_each(|number| _ = larder.get("/", &format!("Accept: {number}")));
        larder.get("/", "Accept: busy").is(200, "busy").hit();
        larder.get("/", "Accept: 149").hit();
        larder.get("/", "Accept: 0").cache("fwd=vary-miss; stored");
    }
}

#[test]
fn variants_that_were_busy_once_give_way_to_those_that_are_now() {
    let origin = varying();
    let larder = Larder::reverse(&origin);
    let round = |group: &str, count: usize| {
        let replies = (0..count).map(|number| larder.get("/", &format!("Accept: {group}{number}")));
        replies.filter(|reply| reply.cache_status() == "hit").count()
    };
    (0..4).for_each(|_| _ = round("old", 64));
    (0..3).for_each(|_| _ = round("new", 8));
    assert_eq!(round("new", 8), 8);
}
