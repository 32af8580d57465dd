#![no_main]

#[allow(dead_code, reason = "the disk tier uses the rest")]
#[path = "../../crates/larder-disk/src/format.rs"]
mod format;

use format::{IndexEntry, Table};
use larder_disk::{FileEntry, Files};
use xxhash_rust::xxh3::xxh3_64;

// A fuzzer could not guess a checksum, so each is put right, and what follows it is tried.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((entry, rest)) = input.split_first_chunk::<32>() else { return };
    let mut entry = *entry;
    let sum = xxh3_64(&entry[..28]) as u32;
    entry[28..].copy_from_slice(&sum.to_le_bytes());
    let Some(parsed) = IndexEntry::read(&entry, 0) else { return };
    let mut written = Vec::new();
    parsed.write(&mut written);
    assert_eq!(written, entry);

    let record = [&xxh3_64(rest).to_le_bytes(), rest].concat();
    let table = format::read_record(record.into(), &parsed.location)
        .and_then(|record| Table::read(&record.rest));
    if let Some(Table { length, version, slices }) = table {
        let again = Table::read(&Table::write(length, version, &slices));
        assert!(again.is_some_and(|again| again.slices.keys().eq(slices.keys())));
    }
});
