//! Which files there are, and which to evict next, by S3-FIFO (Yang and others, SOSP 2023).
//!
//! A new file joins a small queue, and moves to the main one only if it is used again before it
//! reaches the end, or was evicted not long ago. So a scan passes through a tenth of the cache.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::ops::RangeInclusive;

use super::name::Name;
use crate::head::MAX_USES;

/// The small queue gives up files while it has more than this part of the bytes.
const SMALL_DIVISOR: u64 = 10;
/// What a file's name takes in a folder whose blocks are half full.
const NAME_BYTES: u64 = 128;
/// The most files in use that one eviction passes over in a queue.
const MAX_SKIPPED: usize = 1 << 14;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Queue {
    Small,
    Main,
}

/// What is known of a file beyond the index.
#[derive(Default)]
pub(crate) struct Usage {
    /// A response under way needs it.
    pub is_pinned: bool,
    /// Uses of its whole response that have not been counted.
    pub uses: u8,
}

struct Entry {
    len: u32,
    /// Tells its place in a queue from those of earlier files with its name.
    serial: u32,
    queue: Queue,
    uses: u8,
    is_being_written: bool,
}

#[derive(Default)]
pub(super) struct Index {
    entries: BTreeMap<Name, Entry>,
    queues: [VecDeque<(Name, u32)>; 2],
    bytes: [u64; 2],
    serial: u32,
    block: u64,
    /// Hashes of the names that the small queue gave up last, and the order of that.
    ghosts: HashSet<u32>,
    ghost_queue: VecDeque<u32>,
    hasher: RandomState,
}

impl Index {
    /// For a file system with blocks of this size.
    pub fn new(block: u64) -> Self {
        Self { block, ..Self::default() }
    }

    /// The disk space for a file of `len` bytes.
    pub fn cost(&self, len: u64) -> u64 {
        len.next_multiple_of(self.block) + NAME_BYTES
    }

    pub fn bytes(&self) -> u64 {
        self.bytes[0] + self.bytes[1]
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Each file, and its length unless it is being written.
    pub fn files(&self, names: RangeInclusive<Name>) -> impl Iterator<Item = (Name, Option<u64>)> {
        let entries = self.entries.range(names);
        entries.map(|(name, entry)| (*name, (!entry.is_being_written).then_some(entry.len.into())))
    }

    /// Adds a file, or changes its length. One that is being written is not evicted.
    pub fn put(&mut self, name: Name, len: u64, queue: Queue, is_being_written: bool) {
        let len = u32::try_from(len).unwrap_or(u32::MAX);
        let cost = self.cost(len.into());
        if let Some(entry) = self.entries.get_mut(&name) {
            let (old, queue) = (std::mem::replace(&mut entry.len, len), entry.queue as usize);
            entry.is_being_written = is_being_written;
            self.bytes[queue] = self.bytes[queue] + cost - self.cost(old.into());
            return;
        }
        let queue = if self.ghosts.remove(&self.ghost(name)) { Queue::Main } else { queue };
        self.serial = self.serial.wrapping_add(1);
        let serial = self.serial;
        self.entries.insert(name, Entry { len, serial, queue, uses: 0, is_being_written });
        self.queues[queue as usize].push_back((name, serial));
        self.bytes[queue as usize] += cost;
    }

    pub fn touch(&mut self, names: RangeInclusive<Name>, uses: u8) {
        for (_, entry) in self.entries.range_mut(names) {
            entry.uses = (entry.uses + uses).min(MAX_USES);
        }
    }

    /// A file that was in demand is remembered, so that its next version goes to the main queue.
    pub fn remove(&mut self, name: Name) -> bool {
        let Some(entry) = self.take(name) else { return false };
        if entry.queue == Queue::Main || entry.uses > 0 {
            self.add_ghost(name);
        }
        if self.queues[0].len() + self.queues[1].len() > 2 * self.entries.len() + 64 {
            let entries = &self.entries;
            let is_live = |(name, serial): &(Name, u32)| {
                entries.get(name).is_some_and(|entry| entry.serial == *serial)
            };
            self.queues.iter_mut().for_each(|queue| queue.retain(is_live));
        }
        true
    }

    fn take(&mut self, name: Name) -> Option<Entry> {
        let entry = self.entries.remove(&name)?;
        self.bytes[entry.queue as usize] -= self.cost(entry.len.into());
        Some(entry)
    }

    /// Takes out the file that is worth least. `None` if all are in use.
    pub fn evict(&mut self, usage: impl Fn(Name) -> Usage) -> Option<Name> {
        let mut skipped = [0; 2];
        loop {
            let has_more = |queue: Queue| {
                skipped[queue as usize] < self.queues[queue as usize].len().min(MAX_SKIPPED)
            };
            let queue = match (has_more(Queue::Small), has_more(Queue::Main)) {
                (false, false) => return None,
                (true, true) if self.bytes[0] * SMALL_DIVISOR < self.bytes() => Queue::Main,
                (true, _) => Queue::Small,
                (false, true) => Queue::Main,
            };
            let (name, serial) = self.queues[queue as usize].pop_front()?;
            if self.entries.get(&name).is_none_or(|entry| entry.serial != serial) {
                continue;
            }
            let usage = usage(name);
            if usage.uses > 0 {
                self.touch(name.all_of_variant(), usage.uses);
            }
            // Slices are of no use without their head, so it stays while any of them does.
            let has_slices =
                name == name.to_head() && self.files(name.all_of_variant()).nth(1).is_some();
            let entry = self.entries.get_mut(&name)?;
            let is_pinned = usage.is_pinned || entry.is_being_written || has_slices;
            if entry.uses == 0 && !is_pinned {
                self.take(name);
                if queue == Queue::Small {
                    self.add_ghost(name);
                }
                return Some(name);
            }
            let next = if entry.uses > 0 || has_slices { Queue::Main } else { queue };
            skipped[queue as usize] += usize::from(entry.uses == 0 && next == queue);
            entry.uses = entry.uses.saturating_sub(1);
            entry.queue = next;
            let len = entry.len.into();
            let cost = self.cost(len);
            self.bytes[queue as usize] -= cost;
            self.bytes[next as usize] += cost;
            self.queues[next as usize].push_back((name, serial));
            if !is_pinned {
                skipped[next as usize] = 0;
            }
        }
    }

    fn ghost(&self, name: Name) -> u32 {
        self.hasher.hash_one(name.without_version()) as u32
    }

    /// There are as many ghosts as files.
    fn add_ghost(&mut self, name: Name) {
        let ghost = self.ghost(name);
        self.ghosts.insert(ghost);
        self.ghost_queue.push_back(ghost);
        let excess = self.ghost_queue.len().saturating_sub(self.entries.len().max(1));
        for old in self.ghost_queue.drain(..excess) {
            self.ghosts.remove(&old);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(number: u32) -> Name {
        Name::head(&number.to_le_bytes(), b"")
    }

    /// Whether it was a hit.
    fn request(index: &mut Index, number: u32, files: usize) -> bool {
        let name = name(number);
        let is_hit = index.files(name..=name).next().is_some();
        index.touch(name..=name, 1);
        if !is_hit {
            while index.len() >= files {
                index.evict(|_| Usage::default()).unwrap();
            }
            index.put(name, 100, Queue::Small, false);
        }
        is_hit
    }

    #[test]
    fn a_scan_of_any_length_leaves_what_was_used_twice() {
        let mut index = Index::new(4096);
        for number in (0..80).chain(0..80).chain(1000..20_000) {
            request(&mut index, number, 100);
        }
        assert!((0..80).all(|number| request(&mut index, number, 100)));
    }

    #[test]
    fn what_is_in_use_stays_and_the_sums_hold() {
        let (mut index, mut random) = (Index::new(512), fastrand::Rng::with_seed(1));
        for _ in 0..50_000 {
            let head = name(random.u32(..40));
            let name = if random.bool() { head } else { head.slice(1, random.u64(..3)) };
            let is_pinned = |name: Name| name.shard() < 64;
            match random.u8(..5) {
                0 | 1 => index.put(name, random.u64(..5000), Queue::Small, random.u8(..8) == 0),
                2 => index.touch(name..=name, 1),
                3 => _ = index.remove(name),
                _ => {
                    let is_free = |(name, entry): (&Name, &Entry)| {
                        let is_last = index.files(name.all_of_variant()).nth(1).is_none();
                        let is_leaf = name.slice_number().is_some() || is_last;
                        is_leaf && !is_pinned(*name) && !entry.is_being_written
                    };
                    let free: Vec<_> = index.entries.iter().filter(|it| is_free(*it)).collect();
                    let free: Vec<Name> = free.into_iter().map(|(name, _)| *name).collect();
                    let evicted = index.evict(|name| Usage { is_pinned: is_pinned(name), uses: 0 });
                    assert!(evicted.map_or(free.is_empty(), |name| free.contains(&name)));
                }
            }
            let costs = index.entries.values().map(|entry| index.cost(entry.len.into()));
            assert_eq!(index.bytes(), costs.sum());
            assert!(index.queues[0].len() + index.queues[1].len() <= 2 * 160 + 65);
        }
    }
}
