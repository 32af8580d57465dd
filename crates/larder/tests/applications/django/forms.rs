//! Forms with a CSRF token, and the bodies of requests.

use larder_scenarios::*;

use super::Django;
use crate::rig::{NO_RULES, TTL_RULE, Visitor};

fn csrf_token(page: &Message) -> String {
    let html = page.text();
    let (_, rest) = html.split_once("value=\"").unwrap_or_else(|| panic!("no token: {page:?}"));
    rest.split('"').next().unwrap().into()
}

/// The form has a `max-age`, but its token is good only with the cookie that came with it.
fn two_new_visitors_submit_the_form(rules: &str) {
    let django = Django::start();
    let larder = django.behind_larder(rules);
    let (mut ann, mut bob) = (Visitor::new(&larder), Visitor::new(&larder));
    // Both load the form first, since a POST would remove it from the cache.
    let (anns_form, bobs_form) = (ann.get("/form"), bob.get("/form"));

    for (name, visitor, form) in [("Ann", &mut ann, anns_form), ("Bob", &mut bob, bobs_form)] {
        let fields = format!("name={name}&csrfmiddlewaretoken={}", csrf_token(&form));
        visitor.submit("/form", &fields).is(200, format!("Thank you, {name}"));
    }
    Visitor::new(&larder).get("/form").cache("fwd=uri-miss; detail=session-cookie");

    // Their cookies do not keep them from sharing a page that has no form.
    ann.get("/about").cache("fwd=uri-miss; stored");
    bob.get("/about").is(200, "The same for everyone").hit();
}

#[test]
#[ignore = "needs python3-django"]
fn each_new_visitor_can_submit_a_cacheable_form() {
    two_new_visitors_submit_the_form(NO_RULES);
}

#[test]
#[ignore = "needs python3-django"]
fn each_new_visitor_can_submit_a_form_under_a_ttl_rule() {
    two_new_visitors_submit_the_form(TTL_RULE);
}

/// Django takes a body without a `Content-Length` to be empty.
#[test]
#[ignore = "needs python3-django"]
fn a_small_chunked_post_arrives_with_its_body() {
    let django = Django::start();
    let larder = django.behind_larder(NO_RULES);
    // In one write, since larder does not wait out a pause in the body.
    let request =
        [Client::head_of("POST", "/echo", CHUNKED), chunk("hello, "), chunk("world"), chunk("")];
    larder.raw(request.concat()).finish().is(200, "hello, world");
}
