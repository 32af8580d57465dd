//! Delivery alone, from a body that no cache has fetched.

use std::time::Instant;

use larder_http::{Headers, ResponseHead, StatusCode};
use larder_rules::{Exchange, RequestDirectives, Stored, Time};
use larder_store::{Admission, Provenance};

use super::{ClientConditions, Head, StoredReply};
use crate::base::{Outcome, Source};
use crate::config::Settings;
use crate::plan::tests::{get, planner, store};

/// The status and body that a request with these headers gets of a stored `0123456789`.
fn select(headers: &str, conditions: ClientConditions) -> String {
    let store = store();
    let request = get(&planner(Settings::default(), &store), "http://site.test/", headers);
    let fields = [("Cache-Control", "max-age=60"), ("ETag", "\"1\"")];
    let head = ResponseHead::new(StatusCode::OK, fields.into_iter().collect());
    let exchange = Exchange {
        directives: &RequestDirectives::default(),
        request: &Headers::default(),
        reply: &head,
        length: Some(10),
        requested: Time(0),
        received: Time(0),
        serial: 0,
    };
    let provenance = Provenance { address: None, requested_at: Instant::now() };
    let stored = Stored::new(exchange).unwrap();
    let mut fill =
        store.begin(request.key(), stored, provenance, Some(10), Admission::Forced).unwrap();
    fill.append(b"0123456789").unwrap();
    let object = fill.object().clone();
    fill.finish(&request.headers, |_| true);

    let stored =
        StoredReply { head: Head::Own(head), body: &object.body, reader: None, conditions };
    let reply = stored.select(&request, Outcome::new(Source::Hit, None));
    let body: Vec<u8> = reply.content.slices().into_iter().flatten().flatten().copied().collect();
    format!("{} {}", reply.head().status.as_u16(), String::from_utf8_lossy(&body))
}

#[test]
fn ranges_cut_the_body() {
    let select = |headers| select(headers, ClientConditions::Unchecked);
    assert_eq!(select(""), "200 0123456789");
    assert_eq!(select("Range: bytes=2-4"), "206 234");
    assert_eq!(select("Range: bytes=10-"), "416 ");
}

#[test]
fn conditions_are_checked_unless_the_origin_has_answered_them() {
    let condition = "If-None-Match: \"1\"";
    assert_eq!(select(condition, ClientConditions::Unchecked), "304 ");
    assert_eq!(select(condition, ClientConditions::CheckedByOrigin), "200 0123456789");
}
