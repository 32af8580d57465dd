//! A bounded table of keys that are not in the cache, at eight bytes each: a fingerprint and a
//! [`Ghost`]. A key maps to one bucket of eight cells, and in a full bucket the lowest stamp is
//! replaced.

const WAYS: usize = 8;
const MIN_BUCKETS: usize = 64;
/// At least this many cells for each entry of the cache, memory allowing.
const PER_ENTRY: usize = 4;

/// What a policy remembers of an absent key.
#[derive(Clone, Copy)]
pub(crate) struct Ghost {
    /// A time on the policy's own clock. It may wrap round.
    pub(crate) stamp: u32,
    pub(crate) note: u8,
}

#[derive(Clone, Copy, Default)]
struct Cell {
    /// The fingerprint in the top 24 bits, and the ghost's note in the rest. 0 if the cell is free.
    tag: u32,
    stamp: u32,
}

impl Cell {
    fn fingerprint(self) -> u32 {
        self.tag >> 8
    }
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket([Cell; WAYS]);

pub(crate) struct History {
    buckets: Vec<Bucket>,
    max_bytes: u64,
}

/// Spreads keys that may be small and consecutive.
pub(crate) fn mix(key: u64) -> u64 {
    let product = u128::from(key ^ 0x2545_f491_4f6c_dd1d) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}

/// A hasher for tables whose keys are already hashes or numbers. Keys that clients choose arrive as
/// keyed hashes.
pub(crate) type MixHasher = std::hash::BuildHasherDefault<Mixer>;

#[derive(Default)]
pub(crate) struct Mixer(u64);

impl std::hash::Hasher for Mixer {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u64(&mut self, number: u64) {
        self.0 = mix(mix(self.0 ^ number));
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// Where a key's cell is, and how it is known there.
struct Address {
    bucket: usize,
    fingerprint: u32,
}

impl Address {
    fn of(key: u64) -> Self {
        let hash = mix(mix(key));
        Self { bucket: hash as usize, fingerprint: ((hash >> 40) as u32).max(1) }
    }
}

impl History {
    pub(crate) fn new(max_bytes: u64) -> Self {
        Self { buckets: Vec::new(), max_bytes }
    }

    pub(crate) fn bytes(&self) -> u64 {
        size_of_val(&self.buckets[..]) as u64
    }

    pub(crate) fn set_bounds(&mut self, max_bytes: u64) {
        self.max_bytes = max_bytes;
        if self.bytes() > max_bytes {
            self.buckets = Vec::new();
        }
    }

    /// Grows to suit a cache of this many entries.
    pub(crate) fn fit(&mut self, entries: usize) {
        let wanted = (entries * PER_ENTRY / WAYS).max(MIN_BUCKETS);
        while self.buckets.len() < wanted
            && (2 * self.bytes()).max(size_of::<Bucket>() as u64) <= self.max_bytes
        {
            // A cell does not say which of two buckets its key now maps to, so both get a copy. No key
            // finds the wrong copy, and it is replaced in its turn.
            let mut doubled = self.buckets.repeat(2);
            doubled.resize(doubled.len().max(1), Bucket::default());
            doubled.shrink_to_fit();
            self.buckets = doubled;
        }
    }

    fn cells(&mut self, address: &Address) -> &mut [Cell] {
        let index = address.bucket & self.buckets.len().wrapping_sub(1);
        self.buckets.get_mut(index).map_or(&mut [], |bucket| &mut bucket.0)
    }

    /// Removes the key, and gives its ghost.
    pub(crate) fn take(&mut self, key: u64) -> Option<Ghost> {
        let address = Address::of(key);
        let mut cells = self.cells(&address).iter_mut();
        let Cell { tag, stamp } =
            std::mem::take(cells.find(|it| it.fingerprint() == address.fingerprint)?);
        Some(Ghost { stamp, note: tag as u8 })
    }

    /// Stamps wrap round, so they are compared by their distance from `now`.
    pub(crate) fn put(&mut self, key: u64, Ghost { stamp, note }: Ghost, now: u32) {
        let address = Address::of(key);
        let worth = |cell: &&mut Cell| match cell.fingerprint() {
            same if same == address.fingerprint => i64::MIN,
            0 => i64::MIN + 1,
            _ => (cell.stamp.wrapping_sub(now) as i32).into(),
        };
        if let Some(cell) = self.cells(&address).iter_mut().min_by_key(worth) {
            *cell = Cell { tag: address.fingerprint << 8 | u32::from(note), stamp };
        }
    }
}
