//! One core's handle.

use std::fmt;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError};
use std::task::Waker;

use headstart_units::{Bandwidth, Duration, Instant};

use crate::stored::{Key, Stamp, Stored, Usage};
use crate::table::{Message, Origin, Owner, Table, Update};
use crate::{Entry, Lookup, Share, Vote, bucket};

/// Each update may miss the CPU's cache, so this keeps a turn to a few microseconds.
const UPDATES_PER_POLL: usize = 32;
/// A peer's returns are recorded at most this often within the longest age, so that most lookups
/// write nothing.
const RETURNS_PER_AGE: u64 = 16;

/// One core's handle: it reads the whole cache, and writes its own part.
pub struct Shard {
    table: Arc<Table>,
    index: usize,
    started: bool,
    seconds_between_returns: u32,
}

impl Shard {
    pub(crate) fn new(table: Arc<Table>, index: usize) -> Self {
        let span = (table.max_age / RETURNS_PER_AGE).max(Duration::from_secs(1));
        let seconds_between_returns = (span.as_millis() / 1000) as u32;
        Self { table, index, started: false, seconds_between_returns }
    }

    /// Has `waker` woken whenever [`Shard::poll`] has work. Only the first call counts.
    pub fn set_waker(&mut self, waker: Waker) {
        let owner = self.owner();
        let waker = owner.waker.get_or_init(|| waker);
        owner.doorbell.ring();
        waker.wake_by_ref();
    }

    /// The peer's entry (§4.3). A hit marks the peer as a regular, which a scan does not evict.
    #[inline]
    pub fn lookup(&mut self, peer: IpAddr, now: Instant) -> Lookup {
        let (key, bucket) = (Key::from(peer), self.table.bucket_of(peer));
        let slots = self.table.slots(bucket);
        let Some((slot, stored)) = bucket::find(slots, key) else {
            let taken = |slot| bucket::read(slot).is_some_and(|s| self.table.is_fresh(&s, now));
            return if slots.iter().all(taken) { Lookup::Collision } else { Lookup::Miss };
        };
        if !self.table.is_fresh(&stored, now) {
            return Lookup::Expired;
        }
        let usage = Usage(slot.usage());
        let seconds = Usage::returned(now).0.saturating_sub(usage.0);
        if !usage.is_regular() || seconds >= self.seconds_between_returns {
            self.submit(bucket, Update::Returned(key), now);
        }
        Lookup::Hit(stored.entry)
    }

    /// Replaces the peer's entry: at once if this core owns it, and otherwise at the owner's next
    /// [`Shard::poll`]. If the owner's queue is full the entry is dropped and counted.
    pub fn write(&mut self, peer: IpAddr, entry: Entry, now: Instant) {
        let stored = Stored { key: peer.into(), entry, written: Stamp::at(now) };
        let update = Update::Write { stored, regular: false, origin: Origin::Measured };
        self.submit(self.table.bucket_of(peer), update, now);
    }

    /// Forgets the peer, as promptly as [`Shard::write`].
    pub fn remove(&mut self, peer: IpAddr) {
        let update = Update::Remove { key: peer.into(), origin: Origin::Measured };
        self.submit(self.table.bucket_of(peer), update, Instant::ZERO);
    }

    /// The rate that other addresses in the peer's prefix agree on, if their RTT is about `rtt`.
    pub fn prefix_rate(&self, peer: IpAddr, rtt: Duration, now: Instant) -> Option<Bandwidth> {
        self.table.prefixes.rate(peer, rtt, now)
    }

    /// Tells the peer's prefixes what its first transfer showed.
    pub fn vote(&self, peer: IpAddr, vote: Vote, rtt: Duration, now: Instant) {
        self.table.prefixes.vote(peer, vote, rtt, now);
    }

    /// Applies what others have posted. It is one load when there is nothing.
    #[inline]
    pub fn poll(&mut self, now: Instant) {
        if self.owner().doorbell.answer() {
            self.apply_posted(now);
        }
    }

    /// Counts one more connection as sending to `peer`, until [`Shard::leave`].
    pub fn join(&self, peer: IpAddr) -> Share {
        self.table.senders.join(self.table.hash(peer))
    }

    /// How many connections, on all cores, are sending to this one's peer; at least 1.
    #[inline]
    pub fn senders(&self, share: Share) -> u32 {
        self.table.senders.count(share)
    }

    /// Prefetches what [`Shard::senders`] reads.
    #[inline]
    pub fn prefetch_senders(&self, share: Share) {
        self.table.senders.prefetch(share);
    }

    /// Ends what [`Shard::join`] began. Call it once for each share.
    pub fn leave(&self, share: Share) {
        self.table.senders.leave(share);
    }

    #[inline]
    fn owner(&self) -> &Owner {
        &self.table.owners[self.index]
    }

    fn submit(&mut self, bucket: usize, update: Update, now: Instant) {
        let index = self.table.owner_of(bucket);
        if index == self.index {
            self.start();
            return self.table.apply(self.owner(), bucket, update, now);
        }
        let owner = &self.table.owners[index];
        if matches!(update, Update::Returned(_)) {
            // If there is no room, the peer's next hit tries again.
            let _ = owner.post_if_quiet(Message::Update { bucket, update });
        } else if owner.post(Message::Update { bucket, update }).is_err() {
            self.table.updates_dropped.fetch_add(1, Relaxed);
        }
    }

    fn apply_posted(&mut self, now: Instant) {
        self.start();
        let owner = self.owner();
        for _ in 0..UPDATES_PER_POLL {
            match owner.queue.pop() {
                Some(Message::Update { bucket, update }) => {
                    self.table.apply(owner, bucket, update, now);
                }
                Some(Message::Mark(mark)) => owner.mark(mark),
                None => return,
            }
        }
        owner.wake();
    }

    /// Takes over from [`Cache::preload`](crate::Cache::preload), once.
    fn start(&mut self) {
        if !self.started {
            *self.table.started.lock().unwrap_or_else(PoisonError::into_inner) = true;
            self.started = true;
        }
    }
}

impl fmt::Debug for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shard").field("index", &self.index).finish_non_exhaustive()
    }
}
