//! Reads a trace in whatever form it comes, and keeps it as numbered objects.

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

/// The key and size of a request.
type Parsed<'a> = Result<(&'a [u8], u64), Skip>;

/// A request in a log: only a whole reply to GET is an object.
fn logged<'a>(method: &[u8], status: &[u8], key: &'a [u8], size: Result<u64, Skip>) -> Parsed<'a> {
    match (method.eq_ignore_ascii_case(b"GET"), status == b"200") {
        (false, _) => Err(Skip::Method),
        (_, false) => Err(Skip::Status),
        _ => Ok((key, size?)),
    }
}

#[inline]
fn is_redacted(key: &[u8]) -> bool {
    const MARK: &[u8] = b"=REDACTED";
    key.len() > MARK.len() && memchr::memchr_iter(b'=', key).any(|at| key[at..].starts_with(MARK))
}

pub struct Trace {
    /// What it was read as.
    pub format: String,
    pub requests: u64,
    /// For each reason, how many lines or records, and the number of the first.
    pub skipped: BTreeMap<Skip, (u64, u64)>,
    /// Requests whose URL has lost a secret on its way into larder's log.
    redacted: u64,
    /// Of objects 0, 1, 2 and so on.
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

    /// What a reader of the results should know of the lines behind them.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        let skips = self.skipped.iter().map(|(why, &(count, first))| {
            format!(
                "skipped {}: {} (first at line or record {first})",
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

/// Numbers the objects. One is known by a 64-bit hash of its key and size, so its key need not be
/// kept; with a hundred million objects, two collide once in four thousand runs.
#[derive(Default)]
struct Collector {
    hasher: foldhash::quality::RandomState,
    numbers: HashTable<(u64, u32)>,
    /// Hashes and sizes. Looked up in a batch, their reads from memory overlap.
    batch: Vec<(u64, u64)>,
    sizes: Vec<u64>,
    spool: Spool,
    requests: u64,
    skipped: BTreeMap<Skip, (u64, u64)>,
    redacted: u64,
}

impl Collector {
    #[inline]
    fn take(&mut self, line: u64, parsed: Parsed<'_>) -> io::Result<()> {
        let why = match parsed {
            Ok(([], _)) => Skip::NoKey,
            Ok((_, 0)) => Skip::NoSize,
            Ok((_, LARGEST_OBJECT..)) => Skip::BadSize,
            Ok((key, size)) => {
                self.redacted += u64::from(is_redacted(key));
                self.batch.push((self.hasher.hash_one((key, size)), size));
                return if self.batch.len() < BATCH { Ok(()) } else { self.flush() };
            }
            Err(why) => why,
        };
        self.skipped.entry(why).or_insert((0, line)).0 += 1;
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        if u32::try_from(self.sizes.len() + BATCH).is_err() {
            return Err(io::Error::other("it has more than four billion objects"));
        }
        self.requests += self.batch.len() as u64;
        let Self { numbers, sizes, batch, spool, .. } = self;
        spool.extend(batch.drain(..).map(|(hash, size)| {
            let entry = numbers
                .entry(hash, |known| known.0 == hash, |known| known.0)
                .or_insert_with(|| {
                    sizes.push(size);
                    (hash, sizes.len() as u32 - 1)
                });
            entry.get().1
        }))
    }
}
