//! The table and the queues that all handles share, and the owner's changes to the table.

use std::net::IpAddr;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, OnceLock};
use std::task::Waker;

use crossbeam_queue::ArrayQueue;
use crossbeam_utils::CachePadded;
use headstart_units::{Duration, Instant};
use siphasher::sip::SipHasher13;

use crate::bucket::{self, Bucket, WAYS, Worth};
use crate::doorbell::Doorbell;
use crate::prefixes::Prefixes;
use crate::senders::Senders;
use crate::slot::Slot;
use crate::stored::{Key, Stored, Usage};
use crate::{Change, Config, Error};

/// Updates waiting for one owner: as many as the cache has entries, within these bounds.
const QUEUE: (usize, usize) = (64, 8192);
/// Peers whose senders are counted at one time: a quarter of the entries, within these bounds.
const COUNTED_PEERS: (usize, usize) = (64, 1 << 20);
/// Prefixes remembered: a quarter of the entries, and at least this many.
const LEAST_PREFIXES: usize = 256;
/// Within the range of a stamp.
const LONGEST_AGE: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Where a change came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// One of our connections.
    Measured,
    /// An operator, whose word replaces even a newer entry.
    Operator,
    /// A state file or another server, which need not hear of it again.
    Elsewhere,
}

#[derive(Clone, Copy)]
pub(crate) enum Update {
    Write { stored: Stored, regular: bool, origin: Origin },
    Remove { key: Key, origin: Origin },
    Returned(Key),
}

pub(crate) enum Message {
    Update { bucket: usize, update: Update },
    Mark(u64),
}

pub(crate) struct Owner {
    pub(crate) queue: ArrayQueue<Message>,
    pub(crate) doorbell: CachePadded<Doorbell>,
    pub(crate) waker: OnceLock<Waker>,
    pub(crate) marked: AtomicU64,
    pub(crate) occupied: AtomicU64,
    pub(crate) evicted: AtomicU64,
}

impl Owner {
    pub(crate) fn post(&self, message: Message) -> Result<(), Error> {
        self.queue.push(message).map_err(|_| Error::Busy)?;
        self.wake();
        Ok(())
    }

    /// Leaves half of the queue for the estimates that cores post.
    pub(crate) fn post_if_quiet(&self, message: Message) -> Result<(), Error> {
        if self.queue.len() >= self.queue.capacity() / 2 {
            return Err(Error::Busy);
        }
        self.post(message)
    }

    pub(crate) fn wake(&self) {
        if self.doorbell.ring()
            && let Some(waker) = self.waker.get()
        {
            waker.wake_by_ref();
        }
    }

    pub(crate) fn mark(&self, mark: u64) {
        self.marked.fetch_max(mark, Release);
    }
}

pub(crate) struct Table {
    pub(crate) buckets: Vec<Bucket>,
    pub(crate) ways: usize,
    pub(crate) max_age: Duration,
    hasher: SipHasher13,
    pub(crate) owners: Box<[Owner]>,
    pub(crate) senders: Senders,
    pub(crate) prefixes: Prefixes,
    pub(crate) feed: OnceLock<ArrayQueue<Change>>,
    pub(crate) feed_stalled: CachePadded<AtomicBool>,
    /// Whether a shard has written. Until then, the holder of this lock owns every bucket.
    pub(crate) started: Mutex<bool>,
    pub(crate) marks: AtomicU64,
    pub(crate) updates_dropped: CachePadded<AtomicU64>,
    pub(crate) changes_dropped: CachePadded<AtomicU64>,
}

impl Table {
    pub(crate) fn new(config: &Config) -> Result<Self, Error> {
        if config.entries == 0 || config.shards == 0 {
            return Err(Error::Empty);
        }
        let count = (config.entries / WAYS).max(1);
        let mut buckets = Vec::new();
        buckets.try_reserve_exact(count).map_err(|_| Error::NoMemory(config.entries))?;
        buckets.resize_with(count, Bucket::default);
        let owner = |_| Owner {
            queue: ArrayQueue::new(config.entries.clamp(QUEUE.0, QUEUE.1)),
            doorbell: CachePadded::default(),
            waker: OnceLock::new(),
            marked: AtomicU64::new(0),
            occupied: AtomicU64::new(0),
            evicted: AtomicU64::new(0),
        };
        let hasher = SipHasher13::new_with_key(&config.key);
        Ok(Self {
            buckets,
            ways: config.entries.min(WAYS),
            max_age: config.max_age.min(LONGEST_AGE),
            hasher,
            owners: (0..config.shards).map(owner).collect(),
            senders: Senders::new((config.entries / 4).clamp(COUNTED_PEERS.0, COUNTED_PEERS.1)),
            prefixes: Prefixes::new(
                (config.entries / 4).max(LEAST_PREFIXES),
                hasher,
                config.max_age,
            ),
            feed: OnceLock::new(),
            feed_stalled: CachePadded::default(),
            started: Mutex::new(false),
            marks: AtomicU64::new(0),
            updates_dropped: CachePadded::default(),
            changes_dropped: CachePadded::default(),
        })
    }

    #[inline]
    pub(crate) fn hash(&self, peer: IpAddr) -> u64 {
        match peer {
            IpAddr::V4(v4) => self.hasher.hash(&v4.octets()),
            IpAddr::V6(v6) => self.hasher.hash(&v6.octets()),
        }
    }

    #[inline]
    pub(crate) fn bucket_of(&self, peer: IpAddr) -> usize {
        ((u128::from(self.hash(peer)) * self.buckets.len() as u128) >> 64) as usize
    }

    pub(crate) fn owner_of(&self, bucket: usize) -> usize {
        bucket % self.owners.len()
    }

    #[inline]
    pub(crate) fn slots(&self, bucket: usize) -> &[Slot] {
        &self.buckets[bucket].0[..self.ways]
    }

    #[inline]
    pub(crate) fn is_fresh(&self, stored: &Stored, now: Instant) -> bool {
        stored.written.age(now) <= self.max_age
    }

    /// Only the bucket's owner may call this.
    pub(crate) fn apply(&self, owner: &Owner, bucket: usize, update: Update, now: Instant) {
        let slots = self.slots(bucket);
        match update {
            Update::Write { stored, regular, origin } => {
                let slot = match bucket::find(slots, stored.key) {
                    Some((_, old)) if !supersedes(&stored, &old, origin) => return,
                    Some((slot, _)) => slot,
                    None => self.make_room(owner, slots, stored.key, now),
                };
                slot.write(stored.pack());
                if regular && !Usage(slot.usage()).is_regular() {
                    slot.set_usage(Usage::RETURNED_EARLIER.0);
                }
                self.announce(Change::Written(stored.key.address()), origin);
            }
            Update::Remove { key, origin } => {
                if let Some((slot, _)) = bucket::find(slots, key) {
                    slot.write(Stored::VACANT);
                    add(&owner.occupied, -1);
                    self.announce(Change::Removed(key.address()), origin);
                }
            }
            Update::Returned(key) => {
                if let Some((slot, _)) = bucket::find(slots, key) {
                    slot.set_usage(Usage::returned(now).0);
                }
            }
        }
    }

    fn make_room<'a>(&self, owner: &Owner, slots: &'a [Slot], key: Key, now: Instant) -> &'a Slot {
        let worth = |slot: &Slot| match Stored::unpack(slot.read_as_owner()) {
            None => Worth::Vacant,
            Some(stored) if !self.is_fresh(&stored, now) => Worth::Expired,
            Some(stored) => Worth::of(&stored, Usage(slot.usage()), key),
        };
        let (mut victim, mut least) = (&slots[0], worth(&slots[0]));
        for slot in &slots[1..] {
            let worth = worth(slot);
            if worth < least {
                (victim, least) = (slot, worth);
            }
        }
        match least {
            Worth::Vacant => add(&owner.occupied, 1),
            Worth::Expired => {}
            Worth::Live { .. } => add(&owner.evicted, 1),
        }
        victim.set_usage(Usage::SEEN_ONCE.0);
        victim
    }

    fn announce(&self, change: Change, origin: Origin) {
        if origin != Origin::Elsewhere
            && let Some(feed) = self.feed.get()
            && feed.push(change).is_err()
        {
            self.changes_dropped.fetch_add(1, Relaxed);
        }
    }
}

fn supersedes(new: &Stored, old: &Stored, origin: Origin) -> bool {
    match origin {
        Origin::Operator => true,
        Origin::Measured => new.written >= old.written,
        Origin::Elsewhere => new.written > old.written,
    }
}

/// With one writer, a count needs no locked instruction.
fn add(count: &AtomicU64, amount: i64) {
    count.store(count.load(Relaxed).wrapping_add_signed(amount), Relaxed);
}
