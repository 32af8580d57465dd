//! Links in indexes.

use std::io::Write;

use flate2::{Compression, write::GzEncoder};
use larder_http::{Field, Headers, ResponseHead, StatusCode, Url};
use larder_mirror::{Rewriter, Rewritten};

use crate::url;

/// Leads links to `files.example` to `/via`. `cut` gives the length of each piece.
fn rewrite_as(
    kind: &str,
    coding: &str,
    mut input: &[u8],
    mut cut: impl FnMut() -> usize,
) -> Result<String, String> {
    let mut headers = Headers::default();
    headers.add(Field::ContentEncoding, coding);
    let head = ResponseHead::new(StatusCode::OK, headers);
    let mut rewriter =
        Rewriter::new(kind.parse()?, &url("https://index.example/simple/a/"), &head)?;
    let replace = &mut |url: &Url| {
        (url.host() == "files.example").then(|| format!("/via{}", url.path_and_query()))
    };
    let mut out = Vec::new();
    while !input.is_empty() {
        let Rewritten { consumed, text } =
            rewriter.push(&input[..cut().min(input.len())], replace)?;
        assert!(text.len() < 2 << 20, "it holds too much at once");
        out.extend(text);
        input = &input[consumed..];
    }
    Ok(String::from_utf8([out, rewriter.finish(replace)?].concat()).unwrap())
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

/// Each is a piece of an index, and what it becomes. An empty result is the same piece.
type Cases = &'static [(&'static str, &'static str)];

const HTML: Cases = &[
    (
        r#"<a href="https://files.example/a.whl#sha256=0">a</a>"#,
        r#"<a href="/via/a.whl#sha256=0">a</a>"#,
    ),
    ("<A\nHREF = '//files.example/a b.whl'>", "<A\nHREF = \"/via/a%20b.whl\">"),
    ("<a href=https://files.example/a.whl>", r#"<a href="/via/a.whl">"#),
    (r#"<a href="https://files.example/a&#x2B;1?b&amp;c">"#, r#"<a href="/via/a+1?b&amp;c">"#),
    (
        r#"<a data-requires-python=">=3" title=" href='x'" href="https://files.example/a">"#,
        r#"<a data-requires-python=">=3" title=" href='x'" href="/via/a">"#,
    ),
    (r#"<a href="../../p/a.whl">"#, r#"<a href="https://index.example/p/a.whl">"#),
    (r##"<a href="#top"><a href="mailto:a@b.example"><a data-href="x">é<abbr href="x">"##, ""),
];
const PYPI_JSON: Cases = &[
    (r#"{"url":"https://files.example/a.whl"},"#, r#"{"url":"/via/a.whl"},"#),
    (r#"{"a":1, "url" : "https:\/\/files.example\/\u0061"},"#, r#"{"a":1, "url" : "/via/a"},"#),
    (r#"{"url":"a.whl"},"#, r#"{"url":"https://index.example/simple/a/a.whl"},"#),
    (r#"{"yanked":"see {\"url\":\"https://files.example/a\"}","url":null},"#, ""),
];
const NPM_JSON: Cases = &[
    (r#"{"tarball":"https://files.example/a.tgz"},"#, r#"{"tarball":"/via/a.tgz"},"#),
    (r#"{"tarball":"/a/-/a.tgz"},"#, r#"{"tarball":"https://index.example/a/-/a.tgz"},"#),
    (r#"{"repository":{"url":"https://files.example/a"}},"#, ""),
    (r#"{"dependencies":{"tarball":"^1.0.0"},"scripts":{"tarball":"npm pack"}},"#, ""),
    (r#"{"bin":{"tarball":"./bin/tarball.js"}},"#, ""),
];
const ALL: [(&str, Cases); 3] = [("pypi", HTML), ("pypi", PYPI_JSON), ("npm", NPM_JSON)];

fn result_of((input, output): (&'static str, &'static str)) -> &'static str {
    if output.is_empty() { input } else { output }
}

#[test]
fn links_are_replaced_and_nothing_else_is() {
    for (kind, cases) in ALL {
        for &case in cases {
            assert_eq!(rewrite_as(kind, "", case.0.as_bytes(), || 1).unwrap(), result_of(case));
        }
    }
}

#[test]
fn links_are_relative_to_a_base_element() {
    let page = r#"<base href="https://files.example/p/"><a href="a.whl">"#;
    let text = rewrite_as("pypi", "", page.as_bytes(), || 1000).unwrap();
    assert!(text.ends_with(r#"<a href="/via/p/a.whl">"#), "{text}");
}

#[test]
fn any_way_of_cutting_an_index_gives_the_same_text() {
    for seed in 0..18 {
        let (mut random, (kind, cases)) = (fastrand::Rng::with_seed(seed), ALL[seed as usize % 3]);
        let (mut input, mut wanted) = (String::new(), String::new());
        while input.len() < 80_000 {
            let (case, gap) = (cases[random.usize(..cases.len())], " ".repeat(random.usize(..60)));
            input.extend([case.0, &gap]);
            wanted.extend([result_of(case), &gap]);
        }
        let longest = [3, 2000, 70_000][seed as usize / 3 % 3];
        for (coding, bytes) in [("gzip", gzip(&input)), ("identity", input.into_bytes())] {
            let text = rewrite_as(kind, coding, &bytes, || random.usize(1..=longest));
            assert!(text.as_ref() == Ok(&wanted), "seed {seed}, {coding}");
        }
    }
}

#[test]
fn an_index_that_unpacks_to_far_more_is_never_held_whole() {
    let text = "x".repeat(5 << 20);
    assert!(rewrite_as("npm", "gzip", &gzip(&text), || usize::MAX) == Ok(text));
}

#[test]
fn a_damaged_or_unknown_coding_is_an_error() {
    let (whole, read) = (gzip("{}"), |coding, bytes| rewrite_as("npm", coding, bytes, || 5));
    assert!(read("gzip", &whole[..whole.len() - 1]).unwrap_err().contains("damaged"));
    assert!(read("gzip", b"not gzip at all").unwrap_err().contains("damaged"));
    assert!(read("br", b"").unwrap_err().contains("coded as br"));
}
