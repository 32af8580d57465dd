//! libCacheSim's oracleGeneral: little-endian records of a 32-bit time, a 64-bit id, a 32-bit size,
//! and the 64-bit number of the object's next request.

use std::io::{self, Read};

use super::{Collector, Request, Skip};

const RECORD: usize = 24;

/// The format has no magic number. It is recognised by the last field of each record, which is a
/// small number or a value that means "never".
pub(super) fn is_plausible(start: &[u8]) -> bool {
    let records = start.as_chunks::<RECORD>().0;
    let next =
        |record: &[u8; RECORD]| record.last_chunk().map_or(0, |bytes| i64::from_le_bytes(*bytes));
    let is_blank = records.iter().all(|record| record[4..16] == [0; 12]);
    !is_blank && records.iter().all(|record| matches!(next(record), -2..0x100_0000_0000 | i64::MAX))
}

pub(super) fn read(mut input: impl Read, collector: &mut Collector) -> io::Result<String> {
    let mut block = Vec::new();
    let mut number = 0;
    while input.by_ref().take(16_384 * RECORD as u64).read_to_end(&mut block)? > 0 {
        let (records, rest) = block.as_chunks::<RECORD>();
        for record in records {
            number += 1;
            let size = u32::from_le_bytes([record[12], record[13], record[14], record[15]]);
            collector.add(number, Ok(Request { key: &record[4..12], size: size.into() }))?;
        }
        if !rest.is_empty() {
            collector.add(number + 1, Err(Skip::Unreadable))?;
        }
        block.clear();
    }
    Ok("oracleGeneral".into())
}
