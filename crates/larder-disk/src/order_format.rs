//! The bytes of the file that holds the eviction order: see `docs/disk.md`.

use bytes::{Buf, BufMut};
use larder_policy::internal::{UnixSeconds, Use};
use xxhash_rust::xxh3::xxh3_64;

use crate::format::Location;

/// Each page has its own checksum, so a torn write loses only that page's rows.
pub(crate) const PAGE: u64 = 4096;
const SUM_BYTES: usize = 8;
const ROW_BYTES: usize = 20;
pub(crate) const ROWS_PER_PAGE: usize = (PAGE as usize - SUM_BYTES) / ROW_BYTES;
/// The width of [`Use::latest`] in a row.
pub(crate) const LATEST_BYTES: usize = 7;

/// The length of a file with so many rows.
pub(crate) fn order_length(rows: u64) -> u64 {
    rows.div_ceil(ROWS_PER_PAGE as u64) * PAGE
}

/// What is saved of one entry. The index may have changed since, which the two checks show.
pub(crate) struct Row {
    /// The entry's slot in the index.
    pub(crate) slot: u32,
    id_check: u16,
    record_check: u16,
    used: Use,
    dead_at: Option<UnixSeconds>,
}

fn id_check(location: &Location) -> u16 {
    location.key as u16 ^ location.variant as u16
}

fn record_check(location: &Location) -> u16 {
    xxh3_64([location.pack, location.offset].map(u32::to_le_bytes).as_flattened()) as u16
}

impl Row {
    pub(crate) fn new(location: &Location, used: Use, dead_at: Option<UnixSeconds>) -> Self {
        let record_check = dead_at.map_or(0, |_| record_check(location));
        Self { slot: location.slot, id_check: id_check(location), record_check, used, dead_at }
    }

    /// `None` if the slot has gone to another object.
    pub(crate) fn use_of(&self, location: &Location) -> Option<Use> {
        (self.id_check == id_check(location)).then_some(self.used)
    }

    /// `None` if the object has another record, which may have another lifetime.
    pub(crate) fn dead_at_of(&self, location: &Location) -> Option<UnixSeconds> {
        self.dead_at.filter(|_| self.record_check == record_check(location))
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.put_u32_le(self.slot);
        out.put_u16_le(self.id_check);
        out.put_u16_le(self.record_check);
        out.put_uint_le(self.used.latest, LATEST_BYTES);
        out.put_u8(self.used.hits);
        out.put_u32_le(self.dead_at.unwrap_or(UnixSeconds::MAX));
    }

    fn read(row: &[u8; ROW_BYTES]) -> Self {
        let mut rest = &row[..];
        Self {
            slot: rest.get_u32_le(),
            id_check: rest.get_u16_le(),
            record_check: rest.get_u16_le(),
            used: Use { latest: rest.get_uint_le(LATEST_BYTES), hits: rest.get_u8() },
            dead_at: Some(rest.get_u32_le()).filter(|&time| time != UnixSeconds::MAX),
        }
    }
}

/// Appends a page with up to [`ROWS_PER_PAGE`] rows.
pub(crate) fn write_page(rows: &[Row], out: &mut Vec<u8>) {
    let start = out.len();
    out.put_u64_le(0);
    rows.iter().for_each(|row| row.write(out));
    // The padding reads as rows for `Location::NO_SLOT`.
    out.resize(start + PAGE as usize, 0xff);
    let (sum, rest) = out[start..].split_at_mut(SUM_BYTES);
    sum.copy_from_slice(&xxh3_64(rest).to_le_bytes());
}

/// `None` for a damaged page.
pub(crate) fn read_page(page: &[u8; PAGE as usize]) -> Option<impl Iterator<Item = Row>> {
    let mut rest = &page[..];
    (rest.get_u64_le() == xxh3_64(rest)).then(|| rest.as_chunks().0.iter().map(Row::read))
}
