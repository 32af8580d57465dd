//! Reads a trace in any supported format, and keeps it as a list of object numbers.

mod cells;
mod columns;
mod har;
mod lines;
mod logs;
mod oracle;
mod source;
mod spool;
mod table;

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::io::{self, Read};

use hashbrown::HashTable;

use crate::units::grouped;

pub(crate) use columns::Columns;
pub(crate) use lines::each_line;
pub(crate) use source::{Source, open};
use spool::Spool;
pub(crate) use table::Rows;

/// Sums of sizes must fit in 64 bits, and no object is a petabyte.
const LARGEST_OBJECT: u64 = 1 << 50;
const BATCH: usize = 4096;

/// Why a line is not a request that a cache could have served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Skip {
    Method,
    Status,
    NoSize,
    BadSize,
    NoKey,
    Aborted,
    Unreadable,
    ExtraCells,
    NotHttp,
}

impl Skip {
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Method => "the method is not GET",
            Self::Status => "the status is not 200",
            Self::NoSize => "the size is missing or zero",
            Self::BadSize => "the size is not a whole number of bytes",
            Self::NoKey => "the key is empty",
            Self::Aborted => "the transfer was cut short",
            Self::ExtraCells => {
                "it has more cells than the header; quote cells that hold the delimiter"
            }
            Self::NotHttp => "the URL is not http or https",
            Self::Unreadable => "it is not in the file's format",
        }
    }
}

/// The lines or records that were skipped for one reason.
#[derive(Clone, Copy, Debug)]
pub struct Skipped {
    pub count: u64,
    pub first_line: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Request<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) size: u64,
}

type Parsed<'a> = Result<Request<'a>, Skip>;

/// Of the requests in a log, only a GET that was answered with a 200 is replayed.
fn logged_request<'a>(
    method: &[u8],
    status: &[u8],
    key: &'a [u8],
    size: Result<u64, Skip>,
) -> Parsed<'a> {
    if !method.eq_ignore_ascii_case(b"GET") {
        Err(Skip::Method)
    } else if status != b"200" {
        Err(Skip::Status)
    } else {
        Ok(Request { key, size: size? })
    }
}

#[inline]
fn is_redacted(key: &[u8]) -> bool {
    const MARK: &[u8] = b"=REDACTED";
    key.len() > MARK.len() && memchr::memchr_iter(b'=', key).any(|at| key[at..].starts_with(MARK))
}

pub struct Trace {
    /// The name of the detected format, with any compression and encoding.
    pub format: String,
    pub requests: u64,
    pub skipped: BTreeMap<Skip, Skipped>,
    /// The number of requests in whose URL larder's log replaced a secret with `REDACTED`.
    redacted: u64,
    /// Each object's size, indexed by the object's number.
    pub(crate) sizes: Vec<u64>,
    pub(crate) spool: Spool,
}

impl Trace {
    pub fn read(input: impl Read + 'static) -> Result<Self, String> {
        let Source { reader, start, layers, is_binary } =
            open(Box::new(input)).map_err(|error| error.to_string())?;
        let mut collector = Collector::default();
        let format = if is_binary {
            oracle::read(reader, &mut collector)
        } else if har::is_har(&start) {
            har::read(reader, &mut collector)
        } else {
            lines::read(reader, &start, &mut collector)
        };
        let format = format
            .and_then(|format| collector.flush().map(|()| format))
            .map_err(|error| error.to_string())?;
        let Collector { sizes, spool, requests, skipped, redacted, .. } = collector;
        let format = [format].into_iter().chain(layers).collect::<Vec<_>>().join(", ");
        let trace = Self { format, requests, skipped, redacted, sizes, spool };
        match requests {
            0 => Err([format!("it has no usable request (read as {})", trace.format)]
                .into_iter()
                .chain(trace.notes())
                .collect::<Vec<_>>()
                .join("; ")),
            _ => Ok(trace),
        }
    }

    pub fn objects(&self) -> u64 {
        self.sizes.len() as u64
    }

    pub fn unique_bytes(&self) -> u64 {
        self.sizes.iter().fold(0, |sum, &size| sum.saturating_add(size))
    }

    /// Warnings about skipped and redacted lines, to be shown with the results.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        let skips = self.skipped.iter().map(|(why, &Skipped { count, first_line })| {
            format!(
                "skipped {}: {} (first at line or record {first_line})",
                grouped(count),
                why.meaning()
            )
        });
        skips.chain((self.redacted > 0).then(|| {
            format!(
                "hits may be overstated: in {} of the requests a value reads REDACTED, so different URLs can look alike",
                grouped(self.redacted)
            )
        }))
    }
}

/// Gives each object a number. An object is identified by a 64-bit hash of its key and size, so keys
/// need not be kept. With a hundred million objects, two hashes collide once in four thousand runs.
#[derive(Default)]
struct Collector {
    hasher: foldhash::quality::RandomState,
    numbers: HashTable<NumberedObject>,
    /// Requests are looked up in batches, so that the processor overlaps their reads from memory.
    batch: Vec<HashedRequest>,
    sizes: Vec<u64>,
    spool: Spool,
    requests: u64,
    skipped: BTreeMap<Skip, Skipped>,
    redacted: u64,
}

struct NumberedObject {
    hash: u64,
    number: u32,
}

struct HashedRequest {
    hash: u64,
    size: u64,
}

impl Collector {
    #[inline]
    fn add(&mut self, line: u64, parsed: Parsed<'_>) -> io::Result<()> {
        let why = match parsed {
            Ok(Request { key: [], .. }) => Skip::NoKey,
            Ok(Request { size: 0, .. }) => Skip::NoSize,
            Ok(Request { size: LARGEST_OBJECT.., .. }) => Skip::BadSize,
            Ok(Request { key, size }) => {
                self.redacted += u64::from(is_redacted(key));
                self.batch.push(HashedRequest { hash: self.hasher.hash_one((key, size)), size });
                return if self.batch.len() < BATCH { Ok(()) } else { self.flush() };
            }
            Err(why) => why,
        };
        self.skipped.entry(why).or_insert(Skipped { count: 0, first_line: line }).count += 1;
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        if u32::try_from(self.sizes.len() + BATCH).is_err() {
            return Err(io::Error::other("it has more than four billion objects"));
        }
        self.requests += self.batch.len() as u64;
        let Self { numbers, sizes, batch, spool, .. } = self;
        spool.extend(batch.drain(..).map(|HashedRequest { hash, size }| {
            let entry = numbers
                .entry(hash, |known| known.hash == hash, |known| known.hash)
                .or_insert_with(|| {
                    sizes.push(size);
                    NumberedObject { hash, number: sizes.len() as u32 - 1 }
                });
            entry.get().number
        }))
    }
}
