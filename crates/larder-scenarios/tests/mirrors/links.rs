//! Links in indexes, and the files elsewhere that they lead to.

use std::io::Write;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use flate2::{Compression, write::GzEncoder};
use larder_scenarios::*;

use crate::rig::*;

const PROJECT: &str = "/pypi/simple/a/";
const JSON: &str = "Accept: application/vnd.pypi.simple.v1+json";

/// `{n}` in the link is the number of earlier requests.
fn index_with(link: String) -> Origin {
    Origin::with(move |asked, earlier| {
        let link = link.replace("{n}", &earlier.to_string());
        match asked.header("Accept").is_some_and(|it| it.contains("json")) {
            _ if asked.target() != "/simple/a/" => reply(404, "", ""),
            true => reply(200, "", format!(r#"{{"files":[{{"url":"{link}"}}]}}"#)),
            false => reply(200, "", format!(r#"<a href="{link}#sha256=00">a</a>"#)),
        }
    })
}

fn files() -> Origin {
    Origin::with(|asked, _| found(asked, TAG, asked.target().split('?').next().unwrap()))
}

fn pypi(index: &Origin) -> Larder {
    mirror("pypi", &index.url("/simple"))
}

#[test]
fn files_on_another_host_go_through_the_cache_from_html_and_from_json() {
    let mut files = files();
    let mut index = index_with(files.url("/a-1.whl"));
    let larder = pypi(&index);
    let (html, json) = (larder.get(PROJECT, ""), larder.get(PROJECT, JSON));
    assert!(html.text().ends_with("/a-1.whl#sha256=00\">a</a>") && json.text().starts_with('{'));
    larder.get(&link_in(&html), "").is(200, "/a-1.whl");
    for ending in [".metadata", ".asc"] {
        larder.get(&(link_in(&html) + ending), "").is(200, format!("/a-1.whl{ending}"));
    }
    index.stop();
    files.stop();
    larder.get(PROJECT, "").is(200, &html.body);
    larder.get(PROJECT, JSON).is(200, &json.body);
    larder.get(&link_in(&json), "").is(200, "/a-1.whl").hit();
}

#[test]
fn a_link_under_the_mirrors_url_keeps_its_path_on_the_host_that_the_client_named() {
    let index = index_with("../../p/a-1.whl".into());
    let larder = mirror("pypi", &index.url(""));
    assert_eq!(link_in(&larder.get(PROJECT, "")), "/pypi/p/a-1.whl");
    let other = larder.get(PROJECT, "Host: other.test:81").text();
    assert!(other.contains("\"http://other.test:81/pypi/p/a-1.whl#"), "{other}");
}

#[test]
fn links_are_relative_to_where_the_index_redirected() {
    let origin = Origin::with(|asked, _| match asked.target() {
        "/simple/A" => redirect("/team/+simple/a/"),
        _ if asked.header("If-None-Match").is_some() => head(304, ""),
        _ => reply(200, "ETag: \"1\"", r#"<a href="../../+f/a-1.whl">"#),
    });
    let larder = mirror("pypi", &origin.url(""));
    for _ in 0..2 {
        assert_eq!(link_in(&larder.get("/pypi/simple/A", "")), "/pypi/team/+f/a-1.whl");
    }
}

#[test]
fn a_rewritten_index_is_plain_and_whole_and_can_be_checked_by_its_tag() {
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    gzip.write_all(br#"<a href="a-1.whl">"#).unwrap();
    let origin =
        Origin::always(reply(200, "Content-Encoding: gzip\nETag: \"1\"", gzip.finish().unwrap()));
    let (larder, page) = (pypi(&origin), r#"<a href="http://site.test/pypi/simple/a/a-1.whl">"#);
    larder
        .get(PROJECT, "Range: bytes=0-1")
        .is(200, page)
        .lacks("Content-Encoding")
        .has("ETag", "W/\"1\"");
    let mut client = larder.start("HEAD", PROJECT, "");
    client.bare_head().lacks("Content-Encoding").lacks("Content-Length");
    client.send(Client::head_of("GET", PROJECT, "If-None-Match: W/\"1\"")).finish().is(304, "");
    larder.raw(format!("GET {PROJECT} HTTP/1.0\r\nHost: site.test\r\n\r\n")).finish().is(200, page);
}

#[test]
fn an_index_that_is_cut_short_does_not_look_whole() {
    let origin = Origin::always(
        [head(200, "Content-Length: 99\nConnection: close"), b"<a ".into()].concat(),
    );
    let reply = pypi(&origin).get(PROJECT, "");
    assert!(reply.status() == 502 || !reply.is_whole, "{reply:?}");
}

#[test]
fn a_link_holds_on_a_larder_that_has_not_read_its_index() {
    let files = files();
    let mut index = index_with(files.url("/a-1.whl"));
    let link = link_in(&pypi(&index).get(PROJECT, ""));
    let larder = pypi(&index);
    larder.get(&link, "").is(200, "/a-1.whl");
    index.stop();
    larder.skip(86400);
    larder.get(&link, "").is(200, "/a-1.whl").hit();
    assert_eq!(pypi(&index).get(&link, "").status(), 502);
}

#[test]
fn a_link_holds_however_the_client_escapes_it() {
    let (files, spellings) =
        (files(), ["/+f/a=1;~/a-1+cpu.whl", "/%2Bf/a%3D1%3B%7E/a-1%2bcpu.whl"]);
    for [given, asked] in [spellings, [spellings[1], spellings[0]]] {
        let index = index_with(files.url(given));
        let larder = pypi(&index);
        let link = link_in(&larder.get(PROJECT, "")).replace(given, asked);
        larder.get(&link, "").is(200, asked);
        larder.get(&link.replace("/a-1", "%2Fa-1"), "").fails(403, "has no link");
    }
}

#[test]
fn a_forged_link_is_refused_and_reaches_no_host() {
    let (files, bystander) = (files(), files());
    let index = index_with(files.url("/a-1.whl"));
    let larder = pypi(&index);
    let link = link_in(&larder.get(PROJECT, ""));
    let [host, other] = [&files, &bystander].map(|it| BASE64.encode(it.address.to_string()));
    let [page, no_page, above] = ["/a/", "/b/", "/../a/"].map(|it| BASE64.encode(it));
    for (from, to, cause) in [
        (&*host, &*other, "has no link"),
        ("a-1.whl", "b-1.whl", "has no link"),
        ("/http/", "/https/", "has no link"),
        (&page, &no_page, "has no link"),
        (&page, &above, "no link that the mirror gave out"),
        ("a-1.whl", "secrets", "no link that the mirror gave out"),
        ("a-1.whl", "x/../a-1.whl", "no link that the mirror gave out"),
        (&host, "!", "no link that the mirror gave out"),
    ] {
        larder.get(&link.replace(from, to), "").fails(403, cause);
    }
    assert_eq!((files.connections(), bystander.connections()), (0, 0));
}

#[test]
fn a_link_to_what_is_no_package_is_left_to_the_client() {
    let index = index_with("http://elsewhere.example/admin".into());
    assert!(pypi(&index).get(PROJECT, "").text().contains("\"http://elsewhere.example/admin#"));
}

#[test]
fn another_host_is_subject_to_the_access_rules() {
    let files = files();
    let index = index_with(format!("http://localhost:{}/a-1.whl", files.address.port()));
    let larder = Larder::with(|setup| {
        add(setup, "pypi", &index.url("/simple"));
        setup.settings.access.deny_domains = vec!["localhost".parse().unwrap()];
    });
    larder.get(&link_in(&larder.get(PROJECT, "")), "").fails(403, "--deny-domain");
    assert_eq!(files.connections(), 0);
}

#[test]
fn a_file_that_is_signed_anew_in_each_index_crosses_once() {
    let files = files();
    let index = index_with(files.url("/a-1.whl?X-Amz-Expires=2&X-Amz-Signature={n}"));
    let larder = pypi(&index);
    for method in ["GET", "HEAD"] {
        larder.get(&link_in(&larder.get(PROJECT, "")), "").is(200, "/a-1.whl");
        assert!(files.last().line.starts_with(method));
    }
}

#[test]
fn no_password_goes_to_the_host_of_the_files() {
    let files = files();
    let index = index_with(files.url("/a-1.whl"));
    let larder = pypi(&index);
    larder
        .get(&link_in(&larder.get(PROJECT, ANN)), &format!("{ANN}\nCookie: a=1"))
        .is(200, "/a-1.whl");
    files.last().lacks("Authorization").lacks("Cookie");
}

#[test]
fn what_a_host_says_of_itself_is_not_said_of_larder() {
    let names = ["Set-Cookie", "Alt-Svc", "Strict-Transport-Security", "Content-Location"];
    let headers = names.map(|name| format!("{name}: a=1\n")).concat();
    let files = Origin::always(reply(200, &headers, "bytes"));
    let index = Origin::always(reply(200, &headers, format!("<a href={}>", files.url("/a-1.whl"))));
    let larder = pypi(&index);
    let page = larder.get(PROJECT, "");
    for reply in [larder.get(&link_in(&page), ""), page] {
        names.iter().for_each(|name| _ = reply.lacks(name));
    }
}
