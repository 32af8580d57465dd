//! The folder that is kept of each release, and the making of a new one.

use std::fs;
use std::path::{Path, PathBuf};

use crate::binary::Binary;
use crate::survey::{self, Subject};
use crate::{disk, examples};

pub(crate) struct Record {
    pub(crate) folder: PathBuf,
}

impl Record {
    pub(crate) fn all() -> Vec<Self> {
        let records = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/release/records");
        files_in(&records).into_iter().map(|folder| Self { folder }).collect()
    }

    pub(crate) fn release(&self) -> &str {
        self.folder.file_name().unwrap().to_str().unwrap()
    }

    #[track_caller]
    pub(crate) fn read(&self, name: &str) -> String {
        let path = self.folder.join(name);
        fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
    }

    pub(crate) fn write(&self, name: &str, contents: &str) {
        let path = self.folder.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }
}

/// In order of name. An empty folder is a failure, since a test of each file would pass on it.
#[track_caller]
pub(crate) fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap_or_else(|error| panic!("{folder:?}: {error}"));
    let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    assert!(!files.is_empty(), "{folder:?} is empty");
    files.sort();
    files
}

/// `RECORD_FROM` names what `.ci/build-commit.sh` made, and `RECORD_INTO` the new record's folder.
/// Without them this build is recorded and the record thrown away, which keeps the recorder working.
#[test]
#[ignore = "needs redis-server"]
fn a_new_record_holds_for_the_binary_that_made_it() {
    let scratch = tempfile::tempdir().unwrap();
    let variable = |name| std::env::var_os(name).map(PathBuf::from);
    let (subject, folder) = match (variable("RECORD_FROM"), variable("RECORD_INTO")) {
        (Some(from), Some(into)) => {
            assert!(from.is_absolute() && into.is_absolute(), "give both as absolute paths");
            assert!(!into.join("disk").exists(), "{into:?} is a record already");
            (Subject { binary: Binary(from.join("larder")), source: from.join("source") }, into)
        }
        (None, None) => (Subject::current(), scratch.path().to_owned()),
        _ => panic!("set both RECORD_FROM and RECORD_INTO, or neither"),
    };
    let record = Record { folder };
    survey::record(&subject, &record);
    examples::record(&subject, &record);
    disk::record(&subject.binary, &record);

    survey::check_all(&subject, &record);
    examples::check(&subject.binary, &record);
    disk::check(&subject.binary, &record);
}
