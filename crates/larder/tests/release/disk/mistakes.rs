//! What a release should never have stored is not served after an upgrade.

use larder_scenarios::{Origin, eventually, head, reply};

use crate::binary::{Binary, stop};
use crate::running::Serving;

const WHEEL: &str = "PK\x03\x04 the file";
const FIRST_CLIENT: &str = "User-Agent: browser\nCookie: login=ann";

fn site() -> Origin {
    Origin::with(|asked, _| {
        let is_first_client = asked.header("User-Agent").as_deref() == Some("browser");
        let user = if is_first_client { "ann" } else { "nobody" };
        match asked.line.split(' ').nth(1).unwrap() {
            "/mislabelled-1.whl" => reply(200, "Content-Type: text/html", WHEEL),
            "/guarded-1.whl" if is_first_client => reply(200, "", "<html>Sign in"),
            "/guarded-1.whl" => reply(200, "", WHEEL),
            "/malformed" => reply(200, "Cache-Control: max-age=600; private", user),
            _ if asked.header("If-None-Match").is_some() => head(304, "ETag: \"1\""),
            _ => reply(200, "Cache-Control: no-cache\nETag: \"1\"", user),
        }
    })
}

/// Each release fills a disk of its own, which this build then opens.
fn after_upgrade(flags: &str, fill: impl Fn(&Serving), check: impl Fn(&Serving)) {
    for released in Binary::released() {
        let disk = tempfile::tempdir().unwrap();
        let flags = format!("--disk {} {flags}", disk.path().display());
        let larder = released.serve(&flags);
        fill(&larder);
        stop(larder);
        check(&Binary::current().serve(&flags));
    }
}

#[test]
#[ignore = "needs the released binaries from .ci/upgrade.sh"]
fn a_personal_page_is_dropped() {
    let site = site();
    for page in [site.url("/malformed"), site.url("/feed")] {
        after_upgrade(
            "",
            |larder| _ = larder.get(&page, FIRST_CLIENT).is(200, "ann"),
            |larder| _ = larder.get(&page, "").is(200, "nobody"),
        );
    }
}

#[test]
#[ignore = "needs the released binaries from .ci/upgrade.sh"]
fn a_personal_page_that_a_rule_kept_is_not_renewed() {
    let (site, settings) = (site(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&settings, "[[rule]]\npath = '/feed'\nttl = '1s'").unwrap();
    let feed = site.url("/feed");
    after_upgrade(
        &format!("--config {}", settings.path().display()),
        |larder| {
            larder.get(&feed, FIRST_CLIENT).is(200, "ann");
            larder.get(&feed, "");
        },
        |larder| eventually(|| larder.get(&feed, "").text() == "nobody"),
    );
}

#[test]
#[ignore = "needs the released binaries from .ci/upgrade.sh"]
fn a_page_in_place_of_a_package_is_dropped_and_a_mislabelled_package_is_not() {
    let site = site();
    after_upgrade(
        &format!("--mirror pypi={}", site.url("")),
        |larder| {
            larder.get("/pypi/guarded-1.whl", FIRST_CLIENT).is(200, "<html>Sign in");
            larder.get("/pypi/mislabelled-1.whl", "").is(200, WHEEL);
        },
        |larder| {
            larder.get("/pypi/guarded-1.whl", "").is(200, WHEEL);
            larder.get("/pypi/mislabelled-1.whl", "").is(200, WHEEL).hit();
        },
    );
}
