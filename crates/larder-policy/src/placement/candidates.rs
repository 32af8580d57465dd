//! The primary and secondary tables, which track candidates until they are popular enough to store.

use std::collections::BTreeSet;

use hashbrown::HashMap;

use crate::history::MixHasher;

#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub(crate) last_access: u64,
    /// The average time between requests. `None` until the second request.
    pub(crate) average: Option<u64>,
    pub(crate) size: u64,
}

impl Entry {
    pub(crate) fn touch(&mut self, now: u64) {
        let gap = now.saturating_sub(self.last_access);
        self.average = Some(self.average.map_or(gap, |average| (average + gap) / 2));
        self.last_access += gap;
    }

    /// A request at `now` would make the average `(rank + now) / 2`. So ordering by rank is
    /// ordering by that average, at any time.
    pub(crate) fn rank(&self) -> i64 {
        self.average.unwrap_or(0) as i64 - self.last_access as i64
    }
}

pub(crate) enum Status {
    Unknown,
    Candidate,
    /// The key was in the secondary table, and has earned a place in the caching table.
    Due,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Table {
    Primary,
    Secondary,
}

pub(crate) struct Candidate {
    pub(crate) entry: Entry,
    table: Table,
}

#[derive(Default)]
pub(crate) struct Candidates {
    entries: HashMap<u64, Candidate, MixHasher>,
    primary: BTreeSet<(u64, u64)>,
    secondary: BTreeSet<(i64, u64)>,
}

impl Candidates {
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Counts a request. `limit` is the bound on each of the two tables.
    pub(crate) fn record_request(&mut self, key: u64, now: u64, limit: usize) -> Status {
        let Some(Candidate { mut entry, table }) = self.take(key) else { return Status::Unknown };
        let is_due = table == Table::Secondary;
        entry.touch(now);
        let beats =
            |&(rank, _): &(i64, u64)| 2 * (entry.average.unwrap_or(0) as i64) < rank + now as i64;
        let is_promoted =
            is_due || self.secondary.len() < limit || self.secondary.last().is_some_and(beats);
        let table = if is_promoted { Table::Secondary } else { Table::Primary };
        self.put(key, entry, table, if is_due { usize::MAX } else { limit });
        if is_due { Status::Due } else { Status::Candidate }
    }

    pub(crate) fn record(&mut self, key: u64, size: u64, now: u64, limit: usize) {
        if !self.entries.contains_key(&key) {
            self.put(key, Entry { last_access: now, average: None, size }, Table::Primary, limit);
        }
    }

    pub(crate) fn take(&mut self, key: u64) -> Option<Candidate> {
        let Candidate { entry, table } = self.entries.remove(&key)?;
        match table {
            Table::Secondary => self.secondary.remove(&(entry.rank(), key)),
            Table::Primary => self.primary.remove(&(entry.last_access, key)),
        };
        Some(Candidate { entry, table })
    }

    fn put(&mut self, key: u64, entry: Entry, table: Table, limit: usize) {
        // Two at a time, so that a table whose bound has fallen shrinks.
        for _ in 0..2 {
            let worst = match table {
                Table::Secondary => {
                    self.secondary.last().filter(|_| self.secondary.len() >= limit).map(|w| w.1)
                }
                Table::Primary => {
                    self.primary.first().filter(|_| self.primary.len() >= limit).map(|w| w.1)
                }
            };
            if let Some(worst) = worst {
                self.take(worst);
            }
        }
        self.entries.insert(key, Candidate { entry, table });
        match table {
            Table::Secondary => self.secondary.insert((entry.rank(), key)),
            Table::Primary => self.primary.insert((entry.last_access, key)),
        };
    }
}
