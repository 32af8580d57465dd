//! A 200 that is plainly not the file is passed on and not kept, and what is no index is not rewritten.

use larder_scenarios::*;

use crate::rig::*;

const FILE: &[u8] = b"PK\x03\x04 the file";

fn impostors() -> Vec<(&'static str, &'static str)> {
    vec![
        ("Content-Type: text/html; charset=utf-8", "Are you a robot?"),
        ("Content-Type: application/xhtml+xml", "Sign in"),
        ("Content-Type: application/octet-stream", "<!DOCTYPE html><p>Sign in"),
        ("", "\u{feff}\n  <HTML lang=en>"),
        ("", "<form action=/login>"),
        ("", "<?xml version=\"1.0\"?><Error/>"),
        ("Content-Type: application/json", r#"{"error":"sign in"}"#),
        ("Refresh: 0; url=/login", "Wait"),
        ("Content-Type: text/plain", "Access denied"),
        ("Content-Type: application/octet-stream", r#"{"error":"unauthorized"}"#),
        ("", "<span>Who are you?</span>"),
        ("", ""),
    ]
}

#[test]
fn a_page_in_place_of_a_package_is_passed_on_and_not_kept() {
    for (headers, page) in impostors() {
        let origin = Origin::with(move |asked, _| match asked.header("User-Agent") {
            Some(_) => reply(200, headers, page),
            None => reply(200, "", FILE),
        });
        let modes = [
            (mirror("pypi", &origin), WHEEL.to_owned()),
            (mirror("apt", &origin), "/apt/pool/a_1_all.deb".into()),
            (mirror("npm", &origin), "/npm/a/-/a-1.0.0.tgz".into()),
            (Larder::with(|setup| add_host(setup, "cargo")), origin.url("/a/1.0.0/download")),
            (ruled(for_good()), origin.url("/a.iso")),
        ];
        for (larder, url) in modes {
            larder
                .get(&url, "User-Agent: browser")
                .is(200, page)
                .cache("fwd=uri-miss; detail=not-the-file");
            larder.get(&url, "").is(200, FILE);
            larder.get(&url, "User-Agent: browser").is(200, FILE).hit();
        }
    }
}

#[test]
fn a_page_that_shows_itself_only_after_its_head_is_not_kept_either() {
    for tiers in Tiers::ALL {
        let origin = Origin::scripted();
        let larder = Larder::with(|setup| {
            add_mirror(setup, "pypi", &origin);
            tiers.set_up(setup);
        });
        let (mut client, mut call) = (larder.start("GET", WHEEL, ""), origin.call());
        call.send(head(200, CHUNKED)).send(chunk("\n"));
        client.head();
        call.answer([chunk("<html>"), chunk("")].concat());
        client.finish().is(200, "\n<html>");
        larder.get(WHEEL, "Cache-Control: only-if-cached").fails(504, "no reply");
    }
}

#[test]
fn a_range_that_is_not_kept_is_cut_from_the_bytes_that_were_looked_at() {
    let page = format!("<html>{}", "0123456789".repeat(10));
    let origin = Origin::always(reply(206, "ETag: \"1\"\nContent-Range: bytes 0-105/106", &page));
    let larder = Larder::with(|setup| {
        add_mirror(setup, "pypi", &origin);
        Tiers::Disk.set_up(setup);
    });
    larder
        .get(WHEEL, "Range: bytes=10-19")
        .is(206, &page[10..20])
        .cache("fwd=uri-miss; detail=not-the-file");
}

#[test]
fn a_client_that_waited_for_the_package_does_not_get_anothers_page() {
    let origin = Origin::scripted();
    let larder = mirror("pypi", &origin);
    let (mut browser, call) = (larder.start("GET", WHEEL, ""), origin.call());
    let mut pip = larder.start("GET", WHEEL, "");
    larder.settle();
    call.answer(reply(200, "", "<html>"));
    browser.finish().is(200, "<html>");
    origin.call().answer(reply(200, "", FILE));
    pip.finish().is(200, FILE);
}

#[test]
fn a_page_that_the_forward_proxy_has_stored_is_not_a_mirrors_package() {
    let origin = Origin::in_turn([reply(200, FRESH, "<html>"), reply(200, "", FILE)]);
    let larder = Larder::with(|setup| {
        add_mirror(setup, "pypi", &origin);
        setup.settings.rules.hosts.push(("apt".parse().unwrap(), "deb.example".parse().unwrap()));
    });
    larder.get(&origin.url("/a-1.whl"), "").cache("fwd=uri-miss; stored");
    larder.get(WHEEL, "").is(200, FILE);
}

#[test]
fn an_archive_is_kept_whatever_its_label_and_a_page_where_a_page_belongs() {
    let mislabelled = Origin::always(reply(200, "Content-Type: text/html", FILE));
    let page = Origin::always(reply(200, "Content-Type: text/html", "<html>"));
    let picture =
        Origin::always(reply(200, "Content-Type: image/svg+xml", "<?xml version=\"1.0\"?><svg/>"));
    for (larder, url) in [
        (mirror("pypi", &mislabelled), WHEEL.to_owned()),
        (ruled(for_good()), page.url("/docs/1.2/index.html")),
        (ruled(for_good()), page.url("/docs/v1.2")),
        (ruled(for_good()), picture.url("/a.svg")),
    ] {
        larder.get(&url, "");
        larder.get(&url, "").hit();
    }
}

#[test]
fn what_is_no_index_is_not_rewritten() {
    let link = r#"<a href="/a-1.whl">{"url":"/a-1.whl","tarball":"/a-1.0.0.tgz"}"#;
    for (kind, headers, body) in [
        ("pypi", "Content-Type: application/octet-stream", format!("MZ\0\0{link}")),
        ("pypi", "", format!("print('{link}')")),
        ("pypi", "Content-Type: text/markdown", link.into()),
        ("pypi", "Content-Type: text/html", "<input name=p type=password><a href=/help>".into()),
        ("pypi", "Content-Type: text/html", "<title>Sign in</title><a href=/sso>".into()),
        ("npm", "Content-Type: text/html", link.into()),
    ] {
        let origin = Origin::always(reply(200, &format!("{headers}\nETag: \"1\""), &body));
        let reply = mirror(kind, &origin).get(&format!("/{kind}/thing"), "");
        reply.is(200, &body).has("Content-Length", &body.len().to_string()).has("ETag", "\"1\"");
    }
}

#[test]
fn an_index_that_has_a_form_is_rewritten_and_a_packages_description_is_kept() {
    let origin = Origin::with(|asked, _| match asked.target() {
        "/a/" => reply(200, "", "<form><input type=password></form><a href=/a-1.whl>"),
        _ => reply(200, "", "Metadata-Version: 2.1\nName: flask-login"),
    });
    let larder = mirror("pypi", &origin);
    assert!(larder.get("/pypi/a/", "").text().contains("http://site.test/pypi/a-1.whl"));
    larder.get("/pypi/a-1.whl.metadata", "").cache("fwd=uri-miss; stored");
}
