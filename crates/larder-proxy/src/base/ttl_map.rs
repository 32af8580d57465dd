//! The bounded map in which the proxy remembers small facts for a while.

use std::num::NonZeroUsize;
use std::time::Duration;

use larder_rules::{Fingerprint, Time};
use lru::LruCache;
use parking_lot::Mutex;

/// A map whose entries expire. When it is full, a new entry evicts the least recently used one.
/// Each call takes amortized constant time, and memory is allocated only as entries are added.
pub(crate) struct TtlMap<T, const CAPACITY: usize>(Mutex<LruCache<Fingerprint, Entry<T>>>);

struct Entry<T> {
    value: T,
    expires: Time,
}

impl<T, const CAPACITY: usize> Default for TtlMap<T, CAPACITY> {
    fn default() -> Self {
        let capacity = const { NonZeroUsize::new(CAPACITY).expect("a capacity is at least 1") };
        Self(Mutex::new(LruCache::sparse(capacity)))
    }
}

impl<T: Clone, const CAPACITY: usize> TtlMap<T, CAPACITY> {
    /// Counts as a use of the entry, but does not put off its expiry.
    pub(crate) fn get(&self, key: Fingerprint, now: Time) -> Option<T> {
        let mut entries = self.0.lock();
        let entry = entries.get(&key)?;
        if now < entry.expires {
            return Some(entry.value.clone());
        }
        entries.pop(&key);
        None
    }

    pub(crate) fn put(&self, key: Fingerprint, value: T, now: Time, ttl: Duration) {
        self.0.lock().put(key, Entry { value, expires: now + ttl });
    }

    /// Returns the unexpired value for `key`, or else stores and returns `value`. Either way, the
    /// entry lasts for `ttl` from now.
    pub(crate) fn renew_or_put(&self, key: Fingerprint, value: T, now: Time, ttl: Duration) -> T {
        let mut entries = self.0.lock();
        let expires = now + ttl;
        if let Some(entry) = entries.get_mut(&key).filter(|entry| now < entry.expires) {
            entry.expires = expires;
            return entry.value.clone();
        }
        entries.put(key, Entry { value: value.clone(), expires });
        value
    }

    pub(crate) fn forget(&self, key: Fingerprint) {
        self.0.lock().pop(&key);
    }

    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        self.0.lock().len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TTL: Duration = Duration::from_millis(10);

    fn key(number: u8) -> Fingerprint {
        Fingerprint([number; 16])
    }

    #[test]
    fn entry_expires_however_often_it_is_read() {
        let map = TtlMap::<char, 4>::default();
        map.put(key(1), 'a', Time(0), TTL);
        assert_eq!(map.get(key(1), Time(9)), Some('a'));
        assert_eq!(map.get(key(1), Time(10)), None);
        assert_eq!(map.len(), 0);
    }

    #[test]
    fn put_replaces_and_forget_removes() {
        let map = TtlMap::<char, 4>::default();
        map.put(key(1), 'a', Time(0), TTL);
        map.put(key(1), 'b', Time(5), TTL);
        assert_eq!(map.get(key(1), Time(14)), Some('b'));
        map.forget(key(1));
        assert_eq!(map.get(key(1), Time(14)), None);
    }

    #[test]
    fn renewal_keeps_the_first_value_until_it_expires() {
        let map = TtlMap::<char, 4>::default();
        assert_eq!(map.renew_or_put(key(1), 'a', Time(0), TTL), 'a');
        assert_eq!(map.renew_or_put(key(1), 'b', Time(9), TTL), 'a');
        assert_eq!(map.get(key(1), Time(18)), Some('a'));
        assert_eq!(map.renew_or_put(key(1), 'c', Time(19), TTL), 'c');
    }

    #[test]
    fn entries_that_are_read_or_renewed_outlast_a_flood() {
        let map = TtlMap::<u8, 4>::default();
        let now = Time(0);
        for number in 0..100 {
            map.put(key(number), number, now, TTL);
            map.get(key(0), now);
            map.renew_or_put(key(1), 1, now, TTL);
        }
        let kept: Vec<_> = (0..100).filter_map(|number| map.get(key(number), now)).collect();
        assert_eq!(kept, [0, 1, 98, 99]);
    }

    #[test]
    fn capacity_is_not_allocated_in_advance() {
        let map = TtlMap::<u8, { usize::MAX }>::default();
        map.put(key(1), 1, Time(0), TTL);
        assert_eq!(map.len(), 1);
    }
}
