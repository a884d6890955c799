//! A hash index from flows to numbers, for bursts of lookups.
//!
//! A lookup reads one cache line, whose address follows from the hash and so can be prefetched.
//! The index grows by splitting one bucket at a time (linear hashing). A table that doubles would
//! stop its core for tens of milliseconds at a million flows, and lose the SYNs of that time.

use headstart_memory::{HugeVec, Key, Slab, prefetch};

/// The entries in a bucket, and their mean number, at which few buckets overflow.
const WAYS: usize = 7;
const LOAD: usize = 3;

/// A flow's keyed hash. It is never zero, which marks a free entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hash(u32);

impl Hash {
    #[inline]
    pub fn new(bits: u32) -> Self {
        Self(bits | 1 << 31)
    }
}

#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
struct Bucket {
    hashes: [Hash; WAYS],
    overflow: Option<Key>,
    values: [u32; WAYS],
}

impl Bucket {
    /// The places of the entries with this hash.
    #[inline]
    fn matches(&self, hash: Hash) -> impl Iterator<Item = usize> + use<> {
        let mut bits =
            (0..WAYS).fold(0, |bits, at| bits | u32::from(self.hashes[at] == hash) << at);
        std::iter::from_fn(move || {
            let at = (bits != 0).then_some(bits.trailing_zeros() as usize);
            bits &= bits.wrapping_sub(1);
            at
        })
    }
}

/// A bucket of the table, or one that continues it.
#[derive(Clone, Copy)]
enum Place {
    Home(usize),
    Overflow(Key),
}

pub struct Index {
    buckets: HugeVec<Bucket>,
    overflow: Slab<Bucket>,
    /// The hash bits that choose among the buckets that have been split in this round.
    mask: usize,
    len: usize,
}

impl Index {
    pub fn new(expected: usize) -> Self {
        let mut buckets = HugeVec::new(expected / LOAD + 1);
        buckets.push(Bucket::default());
        Self { buckets, overflow: Slab::new(expected / 64), mask: 0, len: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn home(&self, hash: Hash) -> usize {
        let at = hash.0 as usize & self.mask;
        if at < self.buckets.len() { at } else { at & self.mask >> 1 }
    }

    #[inline]
    fn bucket(&mut self, place: Place) -> &mut Bucket {
        match place {
            Place::Home(at) => &mut self.buckets[at],
            Place::Overflow(key) => &mut self.overflow[key],
        }
    }

    #[inline]
    pub fn prefetch(&self, hash: Hash) {
        prefetch(&self.buckets[self.home(hash)]);
    }

    /// The first value with this hash that `holds` accepts.
    #[inline]
    pub fn find(&self, hash: Hash, mut holds: impl FnMut(u32) -> bool) -> Option<u32> {
        let mut bucket = &self.buckets[self.home(hash)];
        loop {
            if let Some(at) = bucket.matches(hash).find(|&at| holds(bucket.values[at])) {
                return Some(bucket.values[at]);
            }
            bucket = &self.overflow[bucket.overflow?];
        }
    }

    /// Without memory for another bucket, the ones that there are fill up further.
    #[inline]
    pub fn insert(&mut self, hash: Hash, value: u32) {
        self.len += 1;
        if self.len > LOAD * self.buckets.len() && self.buckets.reserve() {
            self.split();
        }
        self.add(hash, value);
    }

    #[inline]
    fn add(&mut self, hash: Hash, value: u32) {
        let mut place = Place::Home(self.home(hash));
        loop {
            let bucket = self.bucket(place);
            if let Some(at) = bucket.matches(Hash::default()).next() {
                return (bucket.hashes[at], bucket.values[at]) = (hash, value);
            }
            let next = bucket.overflow.unwrap_or_else(|| self.overflow.take());
            self.bucket(place).overflow = Some(next);
            place = Place::Overflow(next);
        }
    }

    fn split(&mut self) {
        let new = self.buckets.len();
        self.mask |= new;
        self.buckets.push(Bucket::default());
        let mut old = std::mem::take(&mut self.buckets[new & self.mask >> 1]);
        loop {
            for (hash, value) in old.hashes.into_iter().zip(old.values) {
                if hash != Hash::default() {
                    self.add(hash, value);
                }
            }
            let Some(key) = old.overflow else { return };
            old = std::mem::take(&mut self.overflow[key]);
            self.overflow.give(key);
        }
    }

    /// Returns whether the entry was there.
    #[inline]
    pub fn remove(&mut self, hash: Hash, value: u32) -> bool {
        let (mut before, mut place) = (None, Place::Home(self.home(hash)));
        loop {
            let bucket = self.bucket(place);
            if let Some(at) = bucket.matches(hash).find(|&at| bucket.values[at] == value) {
                bucket.hashes[at] = Hash::default();
                if let (Some(before), Place::Overflow(key)) = (before, place)
                    && bucket.hashes == [Hash::default(); WAYS]
                {
                    self.bucket(before).overflow = bucket.overflow.take();
                    self.overflow.give(key);
                }
                self.len -= 1;
                return true;
            }
            let Some(next) = bucket.overflow else { return false };
            (before, place) = (Some(place), Place::Overflow(next));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_plain_list_however_the_hashes_collide() {
        let mut rng = fastrand::Rng::with_seed(11);
        for hashes in [1, 40, u32::MAX] {
            let (mut index, mut plain) = (Index::new(0), Vec::new());
            for value in 0..if hashes < 100 { 3000 } else { 100_000 } {
                if rng.u8(..3) > 0 || plain.is_empty() {
                    plain.push((Hash::new(rng.u32(..hashes)), value));
                    index.insert(plain[plain.len() - 1].0, value);
                } else {
                    let (hash, value) = plain.swap_remove(rng.usize(..plain.len()));
                    assert!(index.remove(hash, value) && !index.remove(hash, value));
                    assert_eq!(index.find(hash, |other| other == value), None);
                }
            }
            assert_eq!(index.len(), plain.len());
            assert!(hashes < 100 || index.overflow.in_use() * 50 < plain.len());
            for (hash, value) in plain {
                assert_eq!(index.find(hash, |other| other == value), Some(value));
                assert!(index.remove(hash, value));
            }
            assert_eq!(index.overflow.in_use(), 0);
        }
    }
}
