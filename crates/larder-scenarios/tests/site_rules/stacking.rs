use larder_mirror::{Actions, Rule};

use crate::*;

const BYPASSED: &str = "fwd=bypass; detail=rule";

#[test]
fn visitors_hit_and_users_bypass_wherever_a_header_rule_stands() {
    let header = "[rules.header]\nset-response-headers.X-A = 'b'\n";
    let users = "[rules.users]\nif.cookie = 'session'\nbypass = true\n";
    let visitors =
        "[rules.visitors]\nkeep-cookies = []\nstrip-query = 'utm_*'\ndefault-ttl = '1m'\n";
    for rules in [[header, users, visitors], [visitors, users, header], [users, header, visitors]] {
        let origin = echo("", "Cookie");
        let larder = ruled(&origin, &rules.concat());
        let user = larder.get("/?utm_a=1", "Cookie: _ga=1; session=2");
        user.is(200, "/?utm_a=1 _ga=1; session=2").cache(BYPASSED).has("X-A", "b");
        larder.get("/?utm_a=2", "Cookie: _ga=1").is(200, "/").cache("fwd=uri-miss; stored");
        larder.get("/", "Cookie: _ga=2").is(200, "/").hit().has("X-A", "b");
        larder.get("/", "Cookie: session=3").is(200, "/ session=3");
    }
}

#[test]
fn lists_add_up_and_the_later_value_wins() {
    let origin = echo("", "Cookie");
    let larder = ruled(
        &origin,
        "[rules.z]\nkeep-cookies = 'a'\nstrip-query = 'x'\nset-response-headers.X = '1'\n\
         [rules.a]\nkeep-cookies = ['b', 'c']\nstrip-cookies = 'c'\nstrip-query = 'y'\nset-response-headers.X = '2'",
    );
    larder.get("/?x&y&z", "Cookie: a=1; b=2; c=3; d=4").is(200, "/?z a=1; b=2").has("X", "2");
}

#[test]
fn only_skip_lifts_a_bypass() {
    let origin = echo(FRESH, "");
    let larder = ruled(
        &origin,
        "[rules.api]\nif.path = '/api/**'\nbypass = true\n\
         [rules.forced]\nttl = '1h'\n\
         [rules.prices]\nif.path = '/api/prices'\nskip = 'api'",
    );
    larder.get("/api/cart", "").cache(BYPASSED);
    larder.get("/api/prices", "").cache("fwd=uri-miss; stored");
}

#[test]
fn site_rules_go_on_top_of_the_first_matching_rule_and_keep_its_bypass() {
    let origin = echo("Cache-Control: no-store", "Cookie");
    let rule =
        |path: &str, actions| Rule { hosts: vec![], paths: vec![path.parse().unwrap()], actions };
    let larder = Larder::reverse_with(&origin, |setup| {
        setup.rules("[rules.a]\nttl = '1m'\nignore-query = 'y'\nkeep-cookies = []");
        setup.settings.rules.written = vec![
            rule("/cart", Actions { bypass: Some(true), ..Actions::default() }),
            rule("/**", Actions { ignore_query: Some(["x".into()].into()), ..Actions::default() }),
        ];
    });
    larder.get("/cart", "Cookie: a=1").is(200, "/cart a=1").cache(BYPASSED);
    larder.get("/?x=1", "Cookie: a=1").is(200, "/?x=1");
    larder.get("/?y=1", "").hit();
}

#[test]
fn preset_is_for_its_own_route_and_the_routes_keys_win_over_it() {
    let origin = echo("", "Cookie");
    let larder = Larder::with(|setup| {
        setup.route(&[origin.url("")]).prefix = "/plain".into();
        let route = setup.route(&[origin.url("")]);
        route.preset = Some("wordpress".parse().unwrap());
        route.site.lifetimes.default_ttl = Some(std::time::Duration::from_secs(3));
    });
    larder.get("/plain?utm_source=a", "").is(200, "/plain?utm_source=a");
    larder.get("/?utm_source=a", "").is(200, "/");
    larder.get("/", "").hit();
    larder.skip(4);
    assert_ne!(larder.get("/", "").cache_status(), "hit");
}

#[test]
fn more_sets_of_rules_than_are_remembered_all_get_their_own_effects() {
    let origin = echo(FRESH, "");
    let rule = |n| format!("[rules.r{n}]\nif.query = 'p{n}'\nadd-response-headers.X = '{n}'\n");
    let larder = ruled(&origin, &(0..10).map(rule).collect::<String>());
    let mut client = larder.connect();
    for set in 1..700 {
        let numbers: Vec<_> =
            (0..10).filter(|n| set >> n & 1 == 1).map(|n| n.to_string()).collect();
        let head = Client::head_of("GET", &format!("/?p{}", numbers.join("&p")), "");
        client.send(head).finish().has("X", &numbers.join(", "));
    }
}
