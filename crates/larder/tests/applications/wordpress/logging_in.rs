//! WordPress's login page sets a test cookie, and refuses a form that comes back without it.

use super::WordPress;
use crate::rig::{TTL_RULE, Visitor};

#[test]
#[ignore = "needs wordpress, php-cli and mariadb-server-core"]
fn each_visitor_can_log_in_under_a_ttl_rule() {
    let wordpress = WordPress::start();
    let larder = wordpress.behind_larder(TTL_RULE);
    let mut visitors = [(); 2].map(|()| Visitor::new(&larder));
    for visitor in &mut visitors {
        visitor.get("/wp-login.php");
    }
    for visitor in &mut visitors {
        let reply = visitor.submit("/wp-login.php", "log=admin&pwd=sesame&testcookie=1");
        assert_eq!(reply.status(), 302, "{reply:?}");
    }
}
