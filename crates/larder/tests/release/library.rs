//! Programs that use `larder-policy` as each release documented it. Their tests run from here.

use crate::record::Record;

#[path = "records/12d49fb/policy.rs"]
mod release_12d49fb;

#[test]
fn the_program_of_every_release_is_compiled() {
    for record in Record::all() {
        let line = format!("#[path = \"records/{}/policy.rs\"]", record.release());
        assert!(include_str!("library.rs").contains(&line), "library.rs needs {line}");
        assert!(record.read("policy.rs").contains("#[test]"));
    }
}
