//! `format-1` was written by the first release, and every later one must serve all of it. Never
//! change it: for a new format, add a directory.

use std::path::Path;
use std::time::Duration;

use larder_scenarios::*;
use larder_store::disk::Folder;

use crate::rig::*;

fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|at| (at / 1000 % 251) as u8).collect()
}

fn serve(folder: &Path, change: impl FnOnce(&mut Setup)) -> Larder {
    Larder::with(|setup| {
        setup.disk(0, Folder::open(folder).unwrap(), 16 * MIB);
        change(setup);
    })
}

fn answer(asked: &Message) -> Vec<u8> {
    match asked.target().rsplit('/').next().unwrap() {
        "page" => reply(
            200,
            &format!("{FRESH}\nVary: Accept\nCache-Tag: news"),
            asked.header("Accept").unwrap(),
        ),
        "forced" => reply(404, "Cache-Control: no-store", "gone"),
        "large" => serve_file(asked, TAGGED, &pattern(140_000)),
        _ => serve_file(asked, TAGGED, &pattern(3 * SLICE + 500)),
    }
}

fn ask_for_everything(folder: &Path, change: &dyn Fn(&mut Setup)) {
    let larder = serve(folder, change);
    for form in ["text/html", "application/json"] {
        larder
            .get("http://site.test/page", &format!("Accept: {form}"))
            .is(200, form)
            .has("Cache-Tag", "news");
    }
    larder.get("http://site.test/large", "").is(200, pattern(140_000)).has("ETag", "\"one\"");
    larder
        .get("http://site.test/sliced", &range(3 * SLICE, 3 * SLICE + 500))
        .is(206, &pattern(3 * SLICE + 500)[3 * SLICE..]);
    larder.disk().close();
    let larder = serve(folder, |setup| {
        change(setup);
        setup.route(&["http://backend.test".into()]);
        setup.settings.options.force_ttl = Some(Duration::from_secs(60));
    });
    larder.get("/forced", "").is(404, "gone");
    larder.disk().close();
}

#[test]
fn this_release_replays_what_it_records() {
    let (origin, folder) = (Origin::with(|asked, _| answer(asked)), tempfile::tempdir().unwrap());
    // To make the fixture for a new format, name an empty directory here.
    let path =
        std::env::var_os("NEW_FIXTURE").map_or(folder.path().into(), std::path::PathBuf::from);
    ask_for_everything(&path, &|setup| {
        setup.settings.parent = Some(origin.url("").parse().unwrap())
    });
    ask_for_everything(&path, &|setup| setup.settings.options.offline = true);
}

#[test]
fn a_directory_of_format_1_opens_whole() {
    let copy = tempfile::tempdir().unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/disk/format-1");
    for file in fixture.read_dir().unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    ask_for_everything(copy.path(), &|setup| setup.settings.options.offline = true);
    // The directory has gained an order, and is still whole.
    assert!(copy.path().join("order").exists());
    ask_for_everything(copy.path(), &|setup| setup.settings.options.offline = true);
}
