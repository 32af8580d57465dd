//! Fragments that fail, or lie beyond the site or its limits.

use std::sync::Arc;

use larder_scenarios::*;

use crate::rig::*;

/// Has `template` at `/`, and gives `fragment` for any other path.
fn site_with(template: String, fragment: Vec<u8>) -> Origin {
    Origin::with(move |asked, _| match asked.target() {
        "/" => reply(200, TEMPLATE, &template),
        _ => fragment.clone(),
    })
}

#[test]
fn a_failed_fragment_is_left_out_if_the_include_allows_that_and_otherwise_cuts_the_page() {
    let failures = [
        reply(404, "", "not found"),
        reply(500, "", "stack trace"),
        reply(302, "Location: /login", "moved"),
        reply(200, "Content-Encoding: gzip", "damaged"),
        reply(200, "Content-Type: text/event-stream", "data: 1"),
        head(200, "Content-Length: 5\nConnection: close"),
        Vec::new(),
    ];
    for failure in failures {
        let origin = site_with(format!("a{}b", optional("/f")), failure.clone());
        assembling(&origin).get("/", "").is(200, "ab");
        let origin = site_with(format!("a{}b", include("/f")), failure);
        let cut = assembling(&origin).get("/", "");
        assert!(!cut.is_whole && cut.text() == "a", "{cut:?}");
    }
}

#[test]
fn an_empty_fragment_is_no_failure() {
    let origin = site_with(format!("a{}b", include("/f")), head(204, ""));
    assembling(&origin).get("/", "").is(200, "ab");
}

#[test]
fn a_fragment_that_breaks_off_half_way_cuts_the_page_even_if_it_is_optional() {
    let half = [head(200, "Content-Length: 9\nConnection: close"), b"half".to_vec()].concat();
    let origin = site_with(format!("a{}b", optional("/f")), half);
    let cut = assembling(&origin).get("/", "");
    assert!(!cut.is_whole && cut.text() == "ahalf", "{cut:?}");
}

#[test]
fn a_stale_page_is_assembled_while_the_origin_is_down() {
    let mut origin = site(format!("a{}", include("/f")));
    let larder = assembling(&origin);
    larder.get("/", "").is(200, "a[/f]");
    origin.stop();
    larder.skip(61);
    larder.get("/", "").is(200, "a[/f]");
}

#[test]
fn a_damaged_template_is_an_error() {
    let origin = Origin::always(reply(200, &format!("{TEMPLATE}\nContent-Encoding: gzip"), "<p>"));
    assembling(&origin)
        .get("/", GZIP)
        .fails(502, "cannot assemble http://site.test/: the body is not valid gzip");
}

#[test]
fn a_whole_url_on_the_pages_host_is_fetched_by_the_pages_scheme() {
    let template =
        ["http://site.test/a", "https://SITE.test/b", "//site.test/c"].map(include).concat();
    let origin = site(template);
    let larder = assembling(&origin);
    larder.get("/", "").is(200, "[/a][/b][/c]");
    larder.get("/b", "").hit();
}

#[test]
fn includes_reach_no_other_site_and_no_mirror() {
    let elsewhere = Origin::always(reply(200, FRESH, "secret"));
    let address = elsewhere.url("/f");
    let others = [
        &address,
        "http://other.test/f",
        "//other.test/f",
        "http://site.test:81/f",
        "ftp://site.test/f",
    ];
    let start = |origin: &Origin| {
        Larder::with(|setup| {
            setup.settings.options.esi = true;
            setup.route(&[elsewhere.url("")]).host = Some("other.test".parse().unwrap());
            setup.route(&[origin.url("")]);
            let mirror = format!("apt={}", elsewhere.url("")).parse().unwrap();
            setup.settings.rules.mirrors.push(Arc::new(mirror));
        })
    };
    let mirrored = ["/apt/pool/a.deb", "/apt/dists/stable/Release"];
    let origin = site(others.into_iter().chain(mirrored).map(optional).collect());
    start(&origin).get("/", "").is(200, "");
    for src in others {
        let origin = site(include(src));
        start(&origin).get("/", "").fails(502, "is not a URL on site.test");
    }
    assert_eq!((origin.fetches(), elsewhere.fetches()), (1, 0));
}

#[test]
fn a_page_that_includes_itself_ends_at_the_limit_on_depth() {
    for (headers, fetches) in [("", 1), ("Cache-Control: no-store", 6)] {
        let template = format!("({})", include("/"));
        let origin = Origin::always(reply(200, &format!("{TEMPLATE}\n{headers}"), template));
        assembling(&origin).get("/", "").is(200, "(((((())))))");
        assert_eq!(origin.fetches(), fetches);
    }
}

#[test]
fn a_page_has_at_most_512_includes() {
    let includes = |count: usize, tag: fn(&str) -> String| {
        site_with(tag("/f").repeat(count), reply(200, FRESH, "x"))
    };
    assembling(&includes(512, include)).get("/", "").is(200, "x".repeat(512));
    assembling(&includes(513, include)).get("/", "").fails(502, "more than 512 includes");
    assembling(&includes(600, optional)).get("/", "").is(200, "x".repeat(512));
}

#[test]
fn includes_that_multiply_count_towards_one_limit() {
    let headers = format!("{TEMPLATE}\nCache-Control: no-store");
    let origin = Origin::always(reply(200, &headers, optional("/").repeat(10)));
    assembling(&origin).get("/", "").is(200, "");
    assert_eq!(origin.fetches(), 513);
}

#[test]
fn at_most_32_fragments_are_fetched_ahead() {
    let origin = Origin::scripted();
    let larder = assembling(&origin);
    let mut client = larder.start("GET", "/", "");
    let template: String = (0..40).map(|number| include(&format!("/{number}"))).collect();
    origin.call().answer(reply(200, TEMPLATE, template));
    let first: Vec<_> = (0..32).map(|_| origin.call()).collect();
    larder.settle();
    assert_eq!(origin.fetches(), 33);
    for call in first.into_iter().chain((0..8).map(|_| origin.call())) {
        let answer = reply(200, "", call.request.target());
        call.answer(answer);
    }
    client.finish().is(200, (0..40).map(|number| format!("/{number}")).collect::<String>());
}

#[test]
fn templates_are_bounded_even_when_compressed_and_plain_fragments_are_not() {
    let long = vec![b'x'; 17 << 20];
    let bomb = reply(200, &format!("{TEMPLATE}\nContent-Encoding: zstd"), encode("zstd", &long));
    for template in [bomb, reply(200, TEMPLATE, &long)] {
        assembling(&Origin::always(template)).get("/", "").fails(502, "more than 16 MiB");
    }
    let origin = site_with(include("/f"), reply(200, FRESH, &long));
    assembling(&origin).get("/", "").is(200, &long);
}
