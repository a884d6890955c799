//! The state cache of Stateful-TCP (§4): what is known about the path to each peer.
//!
//! A keyed hash of the peer's address picks a bucket of eight slots, and each bucket belongs to
//! one [`Shard`]. Every core reads every bucket and never waits. Only the owner writes; the
//! others post to its bounded queue. Threads that are not poll cores use a [`Cache`].

mod bucket;
mod doorbell;
mod handle;
mod prefixes;
mod senders;
mod shard;
mod slot;
mod stored;
mod table;

use std::net::IpAddr;
use std::sync::atomic;

use headstart_units::{Bandwidth, Duration};

pub use handle::{Cache, Change, Feed, Stats};
pub use prefixes::Vote;
pub use senders::Share;
pub use shard::Shard;

/// The cache's bounds.
#[derive(Clone, Debug)]
pub struct Config {
    /// The most peers remembered, at about 44 bytes each. Above eight it is rounded down to a
    /// multiple of eight.
    pub entries: usize,
    /// An older entry is never used (§4.5).
    pub max_age: Duration,
    /// How many cores write.
    pub shards: usize,
    /// The hash key. It must be secret, or a peer could choose whom it collides with.
    pub key: [u8; 16],
}

/// What is remembered about a path (§4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The draft's bw_est; kept exactly up to [`Entry::MAX_BANDWIDTH`].
    pub bandwidth: Bandwidth,
    /// The draft's RTTmin; kept exactly up to [`Entry::MAX_RTT`].
    pub rtt_min: Duration,
    /// The startup mode's own flags, which the cache only keeps.
    pub notes: u8,
}

impl Entry {
    /// A higher bandwidth is stored as this one, about 1.1 Tbit/s.
    pub const MAX_BANDWIDTH: Bandwidth = Bandwidth::from_bps((1 << stored::BANDWIDTH_BITS) - 1);
    /// A longer RTT is stored as this one, about 17 s.
    pub const MAX_RTT: Duration = Duration::from_nanos((1 << stored::RTT_BITS) - 1);
}

/// The outcome of a lookup (§4.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    /// The peer's entry, which is fresh.
    Hit(Entry),
    /// The peer has no entry, and its bucket has room.
    Miss,
    /// Other peers fill the bucket.
    Collision,
    /// The peer's entry is too old.
    Expired,
}

/// An entry on its way into or out of the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    /// Whose entry it is.
    pub peer: IpAddr,
    /// The path.
    pub entry: Entry,
    /// The time since it was measured, which may be more than the clock has run.
    pub age: Duration,
    /// The peer has come back at least once, so peers seen only once do not displace it.
    pub regular: bool,
}

/// Why the cache refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No entries or no shards were asked for.
    #[error("the state cache needs at least one entry and one core: raise --cache-entries")]
    Empty,
    /// The table could not be allocated.
    #[error("no memory for a state cache of {0} entries: lower --cache-entries")]
    NoMemory(usize),
    /// The owner's queue is full, or the owner did not answer in time.
    #[error("a core is not taking updates to the state cache")]
    Busy,
    /// A core already writes to the cache.
    #[error("the state cache is already in use")]
    Started,
}
