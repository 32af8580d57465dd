//! WordPress shows a private post to its administrator at the URLs that strangers read too. It sends
//! no `Vary: Cookie`, and gives both versions of a feed the same `ETag`.

use larder_scenarios::Message;

use super::{WordPress, administrator};
use crate::rig::{NO_RULES, TTL_RULE, Visitor};

const FEED: &str = "/?feed=rss2";
const HOME_PAGE: &str = "/";
const PRIVATE_POST: &str = "/?p=2";
const PRIVATE_TITLE: &str = "Secret plan";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Reader {
    Administrator,
    Stranger,
}

fn shows_private_post(reply: &Message) -> bool {
    reply.text().contains(PRIVATE_TITLE)
}

/// The readers take turns at each URL twice, so that each meets whatever the other left in the cache.
fn only_the_administrator_sees_the_private_post(rules: &str, order: [Reader; 2]) {
    let wordpress = WordPress::start();
    let larder = wordpress.behind_larder(rules);
    let mut administrator = administrator(&larder);
    for target in [FEED, HOME_PAGE, PRIVATE_POST] {
        for reader in order.repeat(2) {
            let reply = match reader {
                Reader::Administrator => administrator.get(target),
                Reader::Stranger => Visitor::new(&larder).get(target),
            };
            let may_see_it = reader == Reader::Administrator;
            let status = if target == PRIVATE_POST && !may_see_it { 404 } else { 200 };
            assert_eq!(shows_private_post(&reply), may_see_it, "{reader:?} at {target}: {reply:?}");
            assert_eq!(reply.status(), status, "{reader:?} at {target}: {reply:?}");
        }
    }

    // Strangers still share their feed, and the administrator is told why not.
    assert!(Visitor::new(&larder).get(FEED).hit().text().contains("Open day"));
    let cache_status = administrator.get(FEED).cache_status();
    assert!(cache_status.ends_with("detail=cookie"), "{cache_status}");
}

#[test]
#[ignore = "needs wordpress, php-cli and mariadb-server-core"]
fn a_stranger_does_not_get_what_the_administrator_read() {
    only_the_administrator_sees_the_private_post(
        NO_RULES,
        [Reader::Administrator, Reader::Stranger],
    );
}

#[test]
#[ignore = "needs wordpress, php-cli and mariadb-server-core"]
fn the_administrator_does_not_get_what_a_stranger_read() {
    only_the_administrator_sees_the_private_post(
        NO_RULES,
        [Reader::Stranger, Reader::Administrator],
    );
}

#[test]
#[ignore = "needs wordpress, php-cli and mariadb-server-core"]
fn a_ttl_rule_does_not_share_what_the_administrator_read() {
    only_the_administrator_sees_the_private_post(
        TTL_RULE,
        [Reader::Administrator, Reader::Stranger],
    );
}

#[test]
#[ignore = "needs wordpress, php-cli and mariadb-server-core"]
fn the_administrator_does_not_replace_what_a_ttl_rule_stored() {
    only_the_administrator_sees_the_private_post(
        TTL_RULE,
        [Reader::Stranger, Reader::Administrator],
    );
}
