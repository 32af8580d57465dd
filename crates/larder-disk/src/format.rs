//! The names and the bytes on disk. Users keep these across releases: see `docs/disk.md`.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};

use bytes::{Buf, BufMut, Bytes};
use xxhash_rust::xxh3::xxh3_64;

use crate::{FileEntry, Files};

/// The unit in which large bodies are fetched, checked and kept.
pub const SLICE: u64 = 256 * 1024;
/// The size of one slot of the index.
pub(crate) const SLOT_BYTES: u64 = 32;
pub(crate) const MARKER: &str = "format";
pub(crate) const INDEX: &str = "index";
pub(crate) const BOOKMARK: &str = "bookmark";
pub(crate) const ORDER: &str = "order";
pub(crate) const TAGS: &str = "tags";
const MARKER_TEXT: &str = "larder disk format ";
const VERSION: u64 = 1;
const UNSYNCED: u32 = 1 << 31;

/// A URL, and one of its variants. Both are hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Id {
    pub key: u64,
    pub variant: u32,
}

pub(crate) fn pack_name(number: u32) -> String {
    format!("pack-{number}")
}

pub(crate) fn body_name(number: u32) -> String {
    format!("body-{number}")
}

/// The number in a name, if it is one that `name_of` gives.
pub(crate) fn number_in(name: &str, name_of: fn(u32) -> String) -> Option<u32> {
    let number = name.split_once('-')?.1.parse().ok()?;
    (number != 0 && name_of(number) == name).then_some(number)
}

/// The state of the file that names the directory's format.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Marker {
    Valid,
    /// Absent or damaged, and so to be written.
    Missing,
}

/// Refuses a directory that holds other programs' files, or is in a newer format.
pub(crate) fn check(files: &dyn Files) -> io::Result<Marker> {
    let text = read_small(files, MARKER)?;
    let version = text.as_deref().and_then(|text| text.strip_prefix(MARKER_TEXT));
    match version.and_then(|version| version.trim_end().parse::<u64>().ok()) {
        Some(VERSION) => return Ok(Marker::Valid),
        Some(newer @ 2..) => {
            return Err(io::Error::other(format!(
                "it has format {newer}, from a newer larder, and this one reads format {VERSION}; \
                 upgrade, or choose another directory"
            )));
        }
        _ => {}
    }
    // Names alone prove nothing: other people have files named `index` and `pack-1` too.
    let names = files.list()?;
    let is_data = |name: &str| number_in(name, pack_name).or(number_in(name, body_name)).is_some();
    let has =
        |wanted: &dyn Fn(&str) -> bool| names.iter().any(|FileEntry { name, .. }| wanted(name));
    let is_torn = text.as_ref().is_some_and(|text| text.bytes().all(|byte| byte == 0));
    let has_our_shape = text.is_some() && has(&|name| name == INDEX) && has(&is_data);
    let was_ours = is_torn || has_our_shape || has_intact_entry(files);
    let is_ours = |name: &str| match name {
        "lost+found" => true,
        MARKER | INDEX | BOOKMARK | ORDER | TAGS => was_ours,
        _ => was_ours && is_data(name),
    };
    match names.iter().find(|FileEntry { name, .. }| !is_ours(name)) {
        Some(FileEntry { name, .. }) => Err(io::Error::other(format!(
            "it is not empty, and has files that are not larder's, such as {name:?}; \
             choose an empty or a new directory"
        ))),
        None => Ok(Marker::Missing),
    }
}

/// Whether the start of the index has an entry whose checksum holds.
fn has_intact_entry(files: &dyn Files) -> bool {
    let start = || {
        let index = files.open(INDEX)?;
        let mut bytes = vec![0; index.stamp()?.length.min(1 << 20) as usize];
        index.read_at(&mut bytes, 0).map(|_| bytes)
    };
    let is_intact = |entry: &[u8; SLOT_BYTES as usize]| IndexEntry::read(entry, 0).is_some();
    start().is_ok_and(|bytes| bytes.as_chunks().0.iter().any(is_intact))
}

pub(crate) fn mark(files: &dyn Files) -> io::Result<()> {
    write_small(files, MARKER, &format!("{MARKER_TEXT}{VERSION}\n"))
}

pub(crate) fn read_small(files: &dyn Files, name: &str) -> io::Result<Option<String>> {
    let file = match files.open(name) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let mut bytes = vec![0; file.stamp()?.length.min(4096) as usize];
    file.read_at(&mut bytes, 0)?;
    Ok(Some(String::from_utf8_lossy(&bytes).into_owned()))
}

pub(crate) fn write_small(files: &dyn Files, name: &str, text: &str) -> io::Result<()> {
    let file = files.edit(name).or_else(|_| files.create(name))?;
    file.write_at(text.as_bytes(), 0)?;
    file.truncate(text.len() as u64)?;
    file.sync()?;
    files.sync()
}

/// Where a record is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Location {
    pub(crate) key: u64,
    pub(crate) variant: u32,
    /// The number of the pack, or 0 while the record waits to be written.
    pub(crate) pack: u32,
    pub(crate) offset: u32,
    pub(crate) length: u32,
    /// The number of the body's file, or 0 if the body is in the record.
    pub(crate) body: u32,
    /// The slot of the record's entry in the index.
    pub(crate) slot: u32,
}

impl Location {
    pub(crate) const NO_SLOT: u32 = u32::MAX;

    pub(crate) fn id(&self) -> Id {
        Id { key: self.key, variant: self.variant }
    }
}

/// What one slot of the index holds.
pub(crate) struct IndexEntry {
    pub(crate) location: Location,
    /// If false, a power cut may have left the body incomplete.
    pub(crate) is_body_synced: bool,
}

impl IndexEntry {
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        let location = &self.location;
        let start = out.len();
        let length = location.length | if self.is_body_synced { 0 } else { UNSYNCED };
        out.put_u64_le(location.key);
        for number in [location.variant, location.pack, location.offset, length, location.body] {
            out.put_u32_le(number);
        }
        out.put_u32_le(xxh3_64(&out[start..]) as u32);
    }

    /// `None` for a free slot or a damaged entry.
    pub(crate) fn read(entry: &[u8; SLOT_BYTES as usize], slot: u32) -> Option<Self> {
        let mut rest = &entry[..];
        let key = rest.get_u64_le();
        let [variant, pack, offset, length, body, sum] = [(); 6].map(|()| rest.get_u32_le());
        let location =
            Location { key, variant, pack, offset, length: length & !UNSYNCED, body, slot };
        (pack != 0 && sum == xxh3_64(&entry[..28]) as u32)
            .then_some(Self { location, is_body_synced: length < UNSYNCED })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Slice {
    /// The slice's position in the file. Slices are stored in order of arrival, so that the file
    /// has no holes.
    pub(crate) position: u32,
    pub(crate) sum: u64,
    /// Whether the file's bytes are known to match the sum. This is not stored.
    pub(crate) is_checked: bool,
}

/// The slice table, which a record holds when its body has a file of its own.
pub(crate) struct Table {
    pub(crate) length: u64,
    pub(crate) version: u64,
    pub(crate) slices: BTreeMap<u32, Slice>,
}

impl Table {
    pub(crate) fn write(length: u64, version: u64, slices: &BTreeMap<u32, Slice>) -> Vec<u8> {
        let mut out = Vec::with_capacity(16 * (1 + slices.len()));
        out.put_u64_le(length);
        out.put_u64_le(version);
        for (&index, slice) in slices {
            out.put_u32_le(index);
            out.put_u32_le(slice.position);
            out.put_u64_le(slice.sum);
        }
        out
    }

    pub(crate) fn read(mut bytes: &[u8]) -> Option<Self> {
        let length = bytes.try_get_u64_le().ok()?;
        let version = bytes.try_get_u64_le().ok()?;
        let slices = bytes.chunks_exact(16).map(|mut row| {
            let index = row.get_u32_le();
            let position = row.get_u32_le();
            let sum = row.get_u64_le();
            (index, Slice { position, sum, is_checked: false })
        });
        let slices: BTreeMap<_, _> = slices.collect();
        let is_within = slices.keys().all(|&index| u64::from(index) * SLICE < length);
        (is_within && length / SLICE < u32::MAX.into()).then_some(Self { length, version, slices })
    }
}

/// `rest` is the body, or if `body` is a file's number, its [`Table`].
pub(crate) fn write_record(id: Id, body: u32, head: &[u8], rest: &[&[u8]]) -> Bytes {
    let length: usize = rest.iter().map(|part| part.len()).sum();
    let mut out = Vec::with_capacity(28 + head.len() + length);
    out.put_u64_le(0);
    out.put_u64_le(id.key);
    [id.variant, body, head.len() as u32].into_iter().for_each(|number| out.put_u32_le(number));
    out.extend_from_slice(head);
    rest.iter().for_each(|part| out.extend_from_slice(part));
    let sum = xxh3_64(&out[8..]);
    out[..8].copy_from_slice(&sum.to_le_bytes());
    out.into()
}

pub(crate) struct RawRecord {
    pub(crate) location: Location,
    pub(crate) head: Bytes,
    /// The body, or its [`Table`] if the body has a file of its own.
    pub(crate) rest: Bytes,
}

/// `None` unless the record is intact and is the one that belongs at `location`.
pub(crate) fn read_record(mut record: Bytes, location: &Location) -> Option<RawRecord> {
    let is_intact = record.len() >= 28
        && record.get_u64_le() == xxh3_64(&record)
        && (record.get_u64_le(), record.get_u32_le(), record.get_u32_le())
            == (location.key, location.variant, location.body);
    let head_length = is_intact.then(|| record.get_u32_le() as usize)?;
    (head_length <= record.len()).then(|| RawRecord {
        location: *location,
        head: record.split_to(head_length),
        rest: record,
    })
}
