//! A map that knows which entry to evict, by the CLOCK approximation of LRU.

use std::hash::{BuildHasher, Hash};
use std::ops::{Index, IndexMut};

use headstart_memory::prefetch;
use indexmap::{Equivalent, IndexMap};

/// The most entries that one eviction passes over, which bounds its time on a poll core.
const MAX_SWEEP: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Use {
    /// Loaded ahead of its first use. That use is no sign that there will be another.
    Awaited,
    Recent,
    Old,
}

struct Entry<V> {
    value: V,
    weight: usize,
    used: Use,
}

impl<V> Entry<V> {
    #[inline]
    fn touch(&mut self) {
        self.used = if self.used == Use::Awaited { Use::Old } else { Use::Recent };
    }
}

pub(super) struct Clock<K, V, S = hashbrown::DefaultHashBuilder> {
    entries: IndexMap<K, Entry<V>, S>,
    hand: usize,
    weight: usize,
}

impl<K: Hash + Eq, V, S: BuildHasher + Default> Clock<K, V, S> {
    pub fn with_capacity(capacity: usize) -> Self {
        let entries = IndexMap::with_capacity_and_hasher(capacity, S::default());
        Self { entries, hand: 0, weight: 0 }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The sum of the entries' weights.
    pub fn weight(&self) -> usize {
        self.weight
    }

    /// Where the entry is, until the next removal.
    pub fn position(&self, key: &(impl Hash + Equivalent<K> + ?Sized)) -> Option<usize> {
        self.entries.get_index_of(key)
    }

    /// As [`Clock::position`], and counts as a use.
    #[inline]
    pub fn touch(&mut self, key: &(impl Hash + Equivalent<K> + ?Sized)) -> Option<usize> {
        let (at, _, entry) = self.entries.get_full_mut(key)?;
        entry.touch();
        Some(at)
    }

    /// As [`Clock::touch`], without hashing if the entry is at `guess`.
    #[inline]
    pub fn touch_at(&mut self, guess: usize, key: &K) -> Option<usize> {
        match self.entries.get_index_mut(guess) {
            Some((there, entry)) if there == key => entry.touch(),
            _ => return self.touch(key),
        }
        Some(guess)
    }

    #[inline]
    pub fn get(&self, at: usize) -> Option<&V> {
        self.entries.get_index(at).map(|(_, entry)| &entry.value)
    }

    #[inline]
    pub fn get_mut(&mut self, at: usize) -> Option<&mut V> {
        self.entries.get_index_mut(at).map(|(_, entry)| &mut entry.value)
    }

    #[inline]
    pub fn prefetch(&self, at: usize) {
        if let Some((key, entry)) = self.entries.get_index(at) {
            prefetch(key);
            prefetch(entry);
        }
    }

    pub fn insert(&mut self, key: K, value: V, weight: usize) {
        let old = self.entries.insert(key, Entry { value, weight, used: Use::Awaited });
        self.weight = self.weight + weight - old.map_or(0, |old| old.weight);
    }

    pub fn remove(&mut self, at: usize) -> Option<V> {
        let (_, entry) = self.entries.swap_remove_index(at)?;
        self.weight -= entry.weight;
        Some(entry.value)
    }

    pub fn evict(&mut self) -> Option<V> {
        for passed in 0.. {
            let at = if self.hand < self.entries.len() { self.hand } else { 0 };
            let (_, entry) = self.entries.get_index_mut(at)?;
            // A removal moves the newest entry here, so the hand moves on in either case.
            self.hand = at + 1;
            if entry.used == Use::Old || passed == MAX_SWEEP {
                return self.remove(at);
            }
            entry.used = Use::Old;
        }
        None
    }
}

impl<K, V, S> Index<usize> for Clock<K, V, S> {
    type Output = V;
    #[inline]
    fn index(&self, at: usize) -> &V {
        &self.entries[at].value
    }
}

impl<K, V, S> IndexMut<usize> for Clock<K, V, S> {
    #[inline]
    fn index_mut(&mut self, at: usize) -> &mut V {
        &mut self.entries[at].value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_does_not_evict_what_is_in_use() {
        let mut clock: Clock<u32, ()> = Clock::with_capacity(0);
        (0..10).for_each(|hot| clock.insert(hot, (), 1));
        for scanned in 10..10_000 {
            clock.insert(scanned, (), 2);
            clock.touch(&scanned);
            assert!(clock.touch(&(scanned % 10)).is_some(), "lost at {scanned}");
            if clock.len() > 200 {
                clock.evict();
            }
        }
        assert_eq!(clock.weight(), 10 + 190 * 2);
    }
}
