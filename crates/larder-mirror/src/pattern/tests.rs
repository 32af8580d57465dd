use fastrand::Rng;
use larder_http::{Scheme, Url, loose_form, raw_bytes};

use super::*;
use crate::Kind;

fn pick<'a>(random: &mut Rng, pieces: &[&'a str]) -> &'a str {
    pieces[random.usize(..pieces.len())]
}

fn join(random: &mut Rng, pieces: &[&str], most: usize) -> String {
    (0..random.usize(..=most)).map(|_| pick(random, pieces)).collect()
}

/// Gives how many of the paths match.
#[track_caller]
fn compare(glob: &Glob, paths: &[String]) -> usize {
    let matcher = Matcher::new(glob);
    let reference = glob.compile_matcher();
    for path in paths {
        assert_eq!(matcher.matches(path), reference.is_match(path), "{glob} on {path:?}");
    }
    paths.iter().filter(|path| matcher.matches(path)).count()
}

#[test]
fn any_pattern_matches_what_globset_matches() {
    let usual: Vec<_> =
        "a b .a / / a/ * * ** /** /**/ /**/* {a,b} {a,b/{a,.a}}".split(' ').collect();
    let odd: Vec<_> =
        r"{ } , {a,} {*,b} {/a,b/} {a/**,b} [ab] [!a] [*{] ] \* \{ \ é".split(' ').collect();
    let all = [&usual[..], &odd].concat();
    let mut random = Rng::with_seed(1);
    let mut shapes_matched = 0;
    let mut globs_matched = 0;
    for round in 0..2500 {
        let start = pick(&mut random, &["", "/", "**/", "**"]);
        let pieces = if round % 2 == 0 { &usual } else { &all };
        let Ok(glob) = parse_glob(&[start, &join(&mut random, pieces, 4)].concat()) else {
            continue;
        };
        let in_paths = [
            "a",
            "a",
            "b",
            ".a",
            "/",
            "/",
            "a/",
            "b/",
            pick(&mut random, &["é", "\n", "*", ",", "{", "]"]),
        ];
        let paths: Vec<_> =
            (0..80).map(|_| format!("/{}", join(&mut random, &in_paths, 5))).collect();
        match Matcher::new(&glob) {
            Matcher::Everything => _ = compare(&glob, &paths),
            Matcher::Shapes(_) => shapes_matched += compare(&glob, &paths),
            Matcher::Glob { .. } => globs_matched += compare(&glob, &paths),
        }
    }
    assert!(shapes_matched > 2000 && globs_matched > 2000, "{shapes_matched}, {globs_matched}");
}

#[test]
fn every_kinds_patterns_match_what_globset_matches() {
    let directories = "/ /a /- /@s /1.0.0 /pool /by-hash/SHA256 /api/v1 /download /download/@s/a /blobs \
        /manifests /tags /referrers";
    let names = "/ /a /a_1.0_all.deb /a.udeb /a_1.dsc /a_1.tar.xz /a-1.0.0.tgz /a.whl.asc /a.crate \
        /download /list /sha256:0";
    let directories: Vec<_> = directories.split(' ').collect();
    let names: Vec<_> = names.split(' ').collect();
    let mut random = Rng::with_seed(2);
    let paths: Vec<_> =
        (0..3000).map(|_| join(&mut random, &directories, 3) + pick(&mut random, &names)).collect();
    for pattern in Kind::all().flat_map(|kind| kind.table).flat_map(|row| row.paths) {
        assert!(compare(&parse_glob(pattern).unwrap(), &paths) > 0, "{pattern}");
    }
}

#[test]
fn the_usual_patterns_need_no_glob() {
    for text in
        "** /a.txt Release /a/** *.iso *.{a,b.{c,d}} /a/*.js /a/**/*.js **/a/** **/a/b*".split(' ')
    {
        let PathPattern(matcher, _) = text.parse().unwrap();
        assert!(!matches!(matcher, Matcher::Glob { .. }), "{text}");
    }
}

#[test]
fn a_loose_path_is_the_path_of_the_loose_url() {
    let raw = raw_bytes::from_wire(b"\xe9");
    let pieces = ["a", ".", "/", "?", ":", "%", "%41", "%2f", "%3F", "%ff", "é", &raw];
    let mut random = Rng::with_seed(3);
    for _ in 0..3000 {
        let host = pick(&mut random, &["a", "a.example.", "a.example.:81", "[::1]"]);
        let base = Url::new(Scheme::Http, host, pick(&mut random, &["/", "/%41%2f/b/"])).unwrap();
        let rest = join(&mut random, &pieces, 6);
        let alone = base.with_target(&format!("/{rest}")).unwrap();
        let loose = String::from_utf8_lossy(&loose_form(alone.without_query())).into_owned();
        let wanted = &loose[loose.match_indices('/').nth(2).unwrap().0..];
        assert_eq!(LoosePath::of(&alone).as_str(), wanted);
        assert_eq!(LoosePath::below(&base, &base.with_suffix(&rest).unwrap()).as_str(), wanted);
    }
}
