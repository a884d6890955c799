//! The handle for threads that are not poll cores.

use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::{Arc, PoisonError};
use std::{fmt, thread, time};

use crossbeam_queue::ArrayQueue;
use headstart_units::{Duration, Instant};

use crate::slot::Slot;
use crate::stored::{Stamp, Stored, Usage};
use crate::table::{Message, Origin, Owner, Table, Update};
use crate::{Config, Error, Record, Shard, bucket};

/// How long a call waits for an owner before it fails with [`Error::Busy`].
const PATIENCE: time::Duration = time::Duration::from_secs(5);
const PAUSE: time::Duration = time::Duration::from_micros(100);
/// Changes waiting in a [`Feed`].
const FEED: usize = 1 << 16;

/// A handle on the whole cache. Its changes go through the owners' queues and may wait for room,
/// so a poll core uses its [`Shard`] instead.
#[derive(Clone)]
pub struct Cache(Arc<Table>);

/// The cache's size and losses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// How many entries fit.
    pub capacity: u64,
    /// Slots in use, including those whose entry has expired.
    pub occupied: u64,
    /// Fresh entries that made way for others.
    pub evicted: u64,
    /// Writes and removals lost to a full queue.
    pub updates_dropped: u64,
    /// Changes lost to a full [`Feed`].
    pub changes_dropped: u64,
    /// The memory allocated.
    pub bytes: u64,
}

/// A change made by this process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// The peer has a new entry.
    Written(IpAddr),
    /// The peer's entry was removed, which is not the same as evicted or expired.
    Removed(IpAddr),
}

/// The changes that other servers should hear of, oldest first.
#[derive(Debug)]
pub struct Feed(Cache);

impl Feed {
    /// The next change, if there is one yet.
    pub fn pop(&self) -> Option<Change> {
        self.0.0.feed_stalled.store(false, Relaxed);
        self.0.0.feed.get()?.pop()
    }
}

impl Cache {
    /// An empty cache, and a shard for each core.
    pub fn new(config: Config) -> Result<(Self, Vec<Shard>), Error> {
        let table = Arc::new(Table::new(&config)?);
        let shards = (0..config.shards).map(|index| Shard::new(table.clone(), index)).collect();
        Ok((Self(table), shards))
    }

    /// The age beyond which an entry is not used.
    pub fn max_age(&self) -> Duration {
        self.0.max_age
    }

    /// The peer's entry, if it is fresh. This does not count as a use.
    pub fn get(&self, peer: IpAddr, now: Instant) -> Option<Record> {
        let (slot, stored) = bucket::find(self.0.slots(self.0.bucket_of(peer)), peer.into())?;
        self.record(slot, &stored, now)
    }

    /// Every fresh entry, in no order. One that changes meanwhile is seen before or after.
    pub fn records(&self, now: Instant) -> impl Iterator<Item = Record> + '_ {
        let slots = self.0.buckets.iter().flat_map(|bucket| &bucket.0);
        slots.filter_map(move |slot| self.record(slot, &bucket::read(slot)?, now))
    }

    /// Stores `records` directly, which is possible only until a shard has written or polled.
    pub fn preload(
        &self,
        records: impl IntoIterator<Item = Record>,
        now: Instant,
    ) -> Result<(), Error> {
        let started = self.0.started.lock().unwrap_or_else(PoisonError::into_inner);
        if *started {
            return Err(Error::Started);
        }
        for record in records.into_iter().filter(|record| record.age <= self.0.max_age) {
            let bucket = self.0.bucket_of(record.peer);
            self.0.apply(self.owner(bucket), bucket, write(&record, Origin::Elsewhere, now), now);
        }
        Ok(())
    }

    /// Posts an entry that replaces the peer's present one, and is passed to the [`Feed`].
    /// An expired one is ignored.
    pub fn insert(&self, record: &Record, now: Instant) -> Result<(), Error> {
        self.let_feed_catch_up();
        self.post_write(record, Origin::Operator, now)
    }

    /// Posts an entry from another server. It is kept only if it is the peer's newest, and is not
    /// passed to the [`Feed`].
    pub fn merge(&self, record: &Record, now: Instant) -> Result<(), Error> {
        self.post_write(record, Origin::Elsewhere, now)
    }

    /// Posts the removal of the peer's entry, which is passed to the [`Feed`]. What this process
    /// knows of the peer's prefixes goes too.
    pub fn remove(&self, peer: IpAddr) -> Result<(), Error> {
        self.0.prefixes.forget(peer);
        self.let_feed_catch_up();
        self.post(peer, Update::Remove { key: peer.into(), origin: Origin::Operator })
    }

    /// Posts a removal that another server made, which is not passed to the [`Feed`].
    pub fn merge_removal(&self, peer: IpAddr) -> Result<(), Error> {
        self.post(peer, Update::Remove { key: peer.into(), origin: Origin::Elsewhere })
    }

    /// Waits until everything posted before this call has been applied.
    pub fn settle(&self) -> Result<(), Error> {
        let mark = self.0.marks.fetch_add(1, AcqRel) + 1;
        self.0.owners.iter().try_for_each(|owner| {
            patiently(|| owner.post_if_quiet(Message::Mark(mark)).is_ok())?;
            patiently(|| owner.marked.load(Acquire) >= mark)
        })
    }

    /// Starts recording changes. Feeds of one cache share them, each change going to one.
    pub fn feed(&self) -> Feed {
        self.0.feed.get_or_init(|| ArrayQueue::new(FEED));
        Feed(self.clone())
    }

    /// The size and the losses so far.
    pub fn stats(&self) -> Stats {
        let table = &*self.0;
        let sum = |count: fn(&Owner) -> &AtomicU64| {
            table.owners.iter().map(|owner| count(owner).load(Relaxed)).sum()
        };
        let messages: usize = table.owners.iter().map(|owner| owner.queue.capacity()).sum();
        let queues = messages * size_of::<(usize, Message)>();
        Stats {
            capacity: (table.buckets.len() * table.ways) as u64,
            occupied: sum(|owner| &owner.occupied),
            evicted: sum(|owner| &owner.evicted),
            updates_dropped: table.updates_dropped.load(Relaxed),
            changes_dropped: table.changes_dropped.load(Relaxed),
            bytes: (size_of_val(&*table.buckets)
                + table.senders.bytes()
                + table.prefixes.bytes()
                + queues) as u64,
        }
    }

    fn record(&self, slot: &Slot, stored: &Stored, now: Instant) -> Option<Record> {
        self.0.is_fresh(stored, now).then(|| Record {
            peer: stored.key.address(),
            entry: stored.entry,
            age: stored.written.age(now),
            regular: Usage(slot.usage()).is_regular(),
        })
    }

    /// Keeps a bulk change from outrunning the feed's reader. A reader that stalls is waited for
    /// once, and not again until it reads.
    fn let_feed_catch_up(&self) {
        if let Some(feed) = self.0.feed.get()
            && !self.0.feed_stalled.load(Relaxed)
            && patiently(|| feed.len() < FEED / 2).is_err()
        {
            self.0.feed_stalled.store(true, Relaxed);
        }
    }

    fn owner(&self, bucket: usize) -> &Owner {
        &self.0.owners[self.0.owner_of(bucket)]
    }

    fn post_write(&self, record: &Record, origin: Origin, now: Instant) -> Result<(), Error> {
        if record.age > self.0.max_age {
            return Ok(());
        }
        self.post(record.peer, write(record, origin, now))
    }

    fn post(&self, peer: IpAddr, update: Update) -> Result<(), Error> {
        let bucket = self.0.bucket_of(peer);
        patiently(|| self.owner(bucket).post_if_quiet(Message::Update { bucket, update }).is_ok())
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cache").field(&self.stats()).finish()
    }
}

fn write(record: &Record, origin: Origin, now: Instant) -> Update {
    let written = Stamp::before(now, record.age);
    let stored = Stored { key: record.peer.into(), entry: record.entry, written };
    Update::Write { stored, regular: record.regular, origin }
}

/// Counts pauses, not time, so that a process that was stopped for a while does not give up.
fn patiently(mut done: impl FnMut() -> bool) -> Result<(), Error> {
    for _ in 0..PATIENCE.as_micros() / PAUSE.as_micros() {
        if done() {
            return Ok(());
        }
        thread::sleep(PAUSE);
    }
    Err(Error::Busy)
}
