//! How the origins of a site with site rules behave, beyond the rows of `behaviours.rs`. Some of
//! these rows are safe to cache only under the rule that their selector calls for.

use crate::answer::{Answer, Caller, Staleness};
use crate::behaviours::Validator::{Absent, OwnTag};
use crate::behaviours::{Behaviour, FRESH, PAGE, PUBLIC, Selector, for_each_user};
use crate::credentials::Carrier;
use crate::includes::{Include, OnError};

/// An `Age` makes a reply stale on arrival, so that no step has to wait for that.
const JUST_EXPIRED: &str = "Cache-Control: max-age=60\nAge: 120";
const ANALYTICS: Selector = Selector::StrippedCookie { name: "_ga", value: "1" };
const CURRENCY: Selector = Selector::KeyedCookie { name: "currency", value: "eur" };

const SHARED_FRAGMENT: &str = "shared fragment";
const PERSONAL_FRAGMENT: &str = "personal fragment";
const FRAGMENT_FOR_USERS: &str = "fragment that strangers are refused";
const PRICES: &str = "page that depends on a keyed cookie";
const NESTED_TEMPLATE: &str = "template with a personal fragment";

/// A template comes after the rows that it includes.
pub(crate) static SITE_BEHAVIOURS: &[Behaviour] = &[
    Behaviour {
        name: "public page that echoes an analytics cookie",
        selector: Some(ANALYTICS),
        answer: |caller| Answer::content(PUBLIC).variant(selection(caller)),
        ..PAGE
    },
    Behaviour {
        name: "page that states no lifetime, and echoes an analytics cookie",
        selector: Some(ANALYTICS),
        validators: &[Absent, OwnTag],
        answer: |caller| Answer::content("").variant(selection(caller)),
        ..PAGE
    },
    Behaviour {
        name: "personal page that echoes an analytics cookie",
        selector: Some(ANALYTICS),
        answer: |caller| Answer::personal(caller, "").variant(selection(caller)),
        ..PAGE
    },
    Behaviour {
        name: "page that echoes a tracking parameter",
        selector: Some(Selector::StrippedParameter { name: "utm_source", value: "mail" }),
        answer: |caller| Answer::content(PUBLIC).variant(selection(caller)),
        ..PAGE
    },
    Behaviour {
        name: PRICES,
        selector: Some(CURRENCY),
        answer: |caller| Answer::content(PUBLIC).variant(selection(caller)),
        ..PAGE
    },
    Behaviour {
        name: "page that depends on a keyed header",
        selector: Some(Selector::KeyedHeader { name: "X-Country", value: "de" }),
        answer: |caller| Answer::content(PUBLIC).variant(selection(caller)),
        ..PAGE
    },
    Behaviour {
        name: "form that sets a cookie and states no lifetime",
        carriers: &[Carrier::Cookie],
        validators: &[Absent],
        answer: |caller| {
            Answer::content("Set-Cookie: visit=1").owned_by(format!("visitor-{}", caller.step))
        },
        ..PAGE
    },
    Behaviour {
        name: "page that is older than the default lifetime",
        validators: &[Absent, OwnTag],
        answer: |_| Answer::content("Age: 86400").stale(Staleness::PastGrace),
        ..PAGE
    },
    Behaviour {
        name: "page that has just expired",
        answer: |_| Answer::content(JUST_EXPIRED).stale(Staleness::WithinGrace),
        ..PAGE
    },
    Behaviour {
        name: "personal page that is never fresh",
        answer: |caller| {
            Answer::personal(caller, "Cache-Control: max-age=0").stale(Staleness::WithinGrace)
        },
        ..PAGE
    },
    Behaviour {
        name: "page whose s-maxage has just expired",
        answer: |_| {
            Answer::content("Cache-Control: s-maxage=60\nAge: 120").stale(Staleness::WithinGrace)
        },
        ..PAGE
    },
    Behaviour {
        name: "expired page with must-revalidate",
        answer: |_| {
            Answer::content("Cache-Control: max-age=60, must-revalidate\nAge: 120")
                .stale(Staleness::Forbidden)
        },
        ..PAGE
    },
    Behaviour { name: SHARED_FRAGMENT, answer: |_| Answer::content(PUBLIC), ..PAGE },
    Behaviour { name: PERSONAL_FRAGMENT, answer: |caller| Answer::personal(caller, ""), ..PAGE },
    Behaviour {
        name: FRAGMENT_FOR_USERS,
        carriers: &[Carrier::Cookie, Carrier::Authorization],
        answer: |caller| Answer { headers: "Cache-Control: private", ..for_each_user(caller) },
        ..PAGE
    },
    Behaviour {
        name: NESTED_TEMPLATE,
        includes: &[
            Include { behaviour: SHARED_FRAGMENT, on_error: OnError::Continue },
            Include { behaviour: PERSONAL_FRAGMENT, on_error: OnError::BreakOff },
        ],
        answer: |_| Answer::content(PUBLIC),
        ..PAGE
    },
    Behaviour {
        name: "template that includes a template",
        selector: Some(CURRENCY),
        includes: &[
            Include { behaviour: PRICES, on_error: OnError::BreakOff },
            Include { behaviour: FRAGMENT_FOR_USERS, on_error: OnError::Continue },
            Include { behaviour: NESTED_TEMPLATE, on_error: OnError::BreakOff },
        ],
        answer: |_| Answer::content(FRESH),
        ..PAGE
    },
];

fn selection(caller: &Caller) -> &'static str {
    if caller.is_selected { "selected" } else { "plain" }
}
