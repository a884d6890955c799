//! What an edge counts.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::sync::lock;

/// The bounds of the latency's buckets double from this, up to 33 s.
const FIRST_BOUND: Duration = Duration::from_micros(250);
const BOUNDS: usize = 18;
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Count(AtomicU64);

impl Count {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Counts a kind of fault, and warns of it now and then.
#[derive(Default)]
pub(crate) struct Fault {
    count: Count,
    last_warning: Mutex<Option<Instant>>,
}

impl Fault {
    pub fn report(&self, message: std::fmt::Arguments<'_>) {
        self.count.add(1);
        let mut last = lock(&self.last_warning);
        if last.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            *last = Some(Instant::now());
            drop(last);
            tracing::warn!("{message}");
        }
    }
}

#[derive(Default)]
pub(crate) struct Counts {
    latencies: [Count; BOUNDS + 1],
    latency_micros: Count,
    pub origin_bytes: Count,
    pub unreachable: Fault,
    pub timeouts: Fault,
    pub cut_bodies: Fault,
    pub evictions: Count,
    pub write_errors: Fault,
    pub damaged: Fault,
}

fn bounds() -> impl Iterator<Item = Duration> {
    (0..BOUNDS).map(|at| FIRST_BOUND * (1 << at))
}

impl Counts {
    pub fn add_latency(&self, latency: Duration) {
        self.latencies[bounds().take_while(|&bound| bound < latency).count()].add(1);
        self.latency_micros.add(latency.as_micros() as u64);
    }

    pub fn statistics(&self, (disk_bytes, files, is_listed): (u64, usize, bool)) -> Statistics {
        Statistics {
            latency_bounds: bounds().map(|bound| bound.as_secs_f64()).collect(),
            latency_counts: self.latencies.iter().map(Count::get).collect(),
            latency_seconds: self.latency_micros.get() as f64 / 1e6,
            origin_bytes: self.origin_bytes.get(),
            origin_errors: [
                ("failed", self.unreachable.count.get()),
                ("timeout", self.timeouts.count.get()),
                ("cut", self.cut_bodies.count.get()),
            ],
            disk_bytes,
            files,
            is_listed,
            evictions: self.evictions.get(),
            write_errors: self.write_errors.count.get(),
            damaged: self.damaged.count.get(),
        }
    }
}

/// What an edge has done so far.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Statistics {
    /// The upper bounds, in seconds, of a histogram of the time until an origin's head arrives.
    pub latency_bounds: Vec<f64>,
    /// Each bucket's own count, and then that of the times beyond every bound.
    pub latency_counts: Vec<u64>,
    /// All those times together.
    pub latency_seconds: f64,
    /// Bytes of bodies from origins.
    pub origin_bytes: u64,
    /// Exchanges with an origin that went wrong, by the reason's name.
    pub origin_errors: [(&'static str, u64); 3],
    /// What counts against the cache's size.
    pub disk_bytes: u64,
    /// Heads and slices on the disk.
    pub files: usize,
    /// The files from before the start have all been counted.
    pub is_listed: bool,
    /// Files that were removed to make room.
    pub evictions: u64,
    /// Writes that the disk refused.
    pub write_errors: u64,
    /// Files that were unreadable, or failed their checksum.
    pub damaged: u64,
}
