//! What each core counts of its responses, and the sums over the cores.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use headstart_origin::Outcome;
use headstart_stack::{Duration, Lookup, PathInfo};

use crate::status::Status;

/// The names of the size classes. Each has bodies of up to that size, 8 times the one before.
const SIZES: [&str; 6] = ["16KiB", "128KiB", "1MiB", "8MiB", "64MiB", "larger"];
const SMALLEST_SIZE: u64 = 16 << 10;
/// One for each outcome of the lookup, and the last for the hold-out group.
const GROUPS: usize = Lookup::ALL.len() + 1;
/// The bounds of the buckets are 1, 2, 3, 4, 6, 8, 12 and so on times this, up to 262 s.
const TIME_UNIT_NANOS: u64 = 125_000;
const BOUNDS: usize = 42;
/// Status codes are below 600.
const STATUS_CLASSES: usize = 6;

/// Why the service ended a connection that had work left.
#[derive(Clone, Copy)]
pub(crate) enum Cut {
    SendTimeout,
    StoreMemory,
    DiskTimeout,
    DiskQueue,
    FileLost,
    Origin,
    IdleTimeout,
    Http2Error,
    Http2Limit,
    Pipelining,
}

/// Their names in metrics.
const CUTS: [&str; Cut::Pipelining as usize + 1] = [
    "send_timeout",
    "store_memory",
    "disk_timeout",
    "disk_queue",
    "file_lost",
    "origin",
    "idle_timeout",
    "http2_error",
    "http2_limit",
    "pipelining",
];

/// Only its core writes it, so adding needs no locked instruction.
#[derive(Default)]
pub(crate) struct Count(AtomicU64);

impl Count {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

struct Histogram {
    micros: Count,
    /// The last holds what is beyond every bound.
    buckets: [Count; BOUNDS + 1],
}

impl Default for Histogram {
    fn default() -> Self {
        Self { micros: Count::default(), buckets: std::array::from_fn(|_| Count::default()) }
    }
}

/// One core's counts, on cache lines of their own.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Counts {
    statuses: [[[Count; 10]; 10]; STATUS_CLASSES],
    pub cache_responses: [Count; Outcome::ALL.len()],
    cache_bytes: [Count; Outcome::ALL.len()],
    pub incomplete: Count,
    pub untimed: Count,
    pub cuts: [Count; CUTS.len()],
    times: [[Histogram; SIZES.len()]; GROUPS],
}

impl Counts {
    #[inline]
    fn status(&self, code: u16) -> Option<&Count> {
        self.statuses.as_flattened().as_flattened().get(usize::from(code))
    }

    #[inline]
    pub fn add_status(&self, code: u16) {
        self.status(code).inspect(|count| count.add(1));
    }

    #[inline]
    pub fn add_cache_bytes(&self, outcome: Option<Outcome>, bytes: u64) {
        outcome.inspect(|&outcome| self.cache_bytes[outcome as usize].add(bytes));
    }

    #[inline]
    pub fn add_time(&self, path: &PathInfo, size: u64, time: Duration) {
        let group = if path.held_out { GROUPS - 1 } else { path.lookup as usize };
        let histogram = &self.times[group][size_class(size)];
        histogram.micros.add(time.as_micros());
        histogram.buckets[bucket(time)].add(1);
    }
}

#[inline]
fn size_class(size: u64) -> usize {
    let doublings = u64::BITS - (size.saturating_sub(1) / SMALLEST_SIZE).leading_zeros();
    (doublings.div_ceil(3) as usize).min(SIZES.len() - 1)
}

#[inline]
fn bucket(time: Duration) -> usize {
    match time.as_nanos().saturating_sub(1) / TIME_UNIT_NANOS {
        units @ 0..2 => units as usize,
        units => {
            let octave = units.ilog2() as usize;
            (2 * octave + (units >> (octave - 1) & 1) as usize).min(BOUNDS)
        }
    }
}

fn bound(bucket: usize) -> Duration {
    let units = if bucket < 2 { bucket + 1 } else { (3 + bucket % 2) << (bucket / 2 - 1) };
    Duration::from_nanos(units as u64 * TIME_UNIT_NANOS)
}

/// The responses of all cores so far.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Statistics {
    /// How many were begun with each status code.
    pub statuses: Vec<(u16, u64)>,
    /// How many had each outcome in the cache, and the bytes of their bodies that were written.
    pub cache: Vec<(Outcome, u64, u64)>,
    /// Those whose last byte was never acknowledged.
    pub incomplete: u64,
    /// Those that are neither timed nor logged, because too many were outstanding.
    pub untimed: u64,
    /// Connections that the service ended while they had work left, by the reason's name.
    pub cuts: Vec<(&'static str, u64)>,
    /// The upper bounds of the buckets in `times`.
    pub bounds: Vec<Duration>,
    /// The histograms that are not empty.
    pub times: Vec<Times>,
}

/// A histogram of the time from a request to the ACK of its response's last byte.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Times {
    /// The upper bound of the bodies' sizes, such as `1MiB`, or `larger`.
    pub size: &'static str,
    /// What the state cache said of the connections.
    pub lookup: Lookup,
    /// Their peers are in the hold-out group.
    pub held_out: bool,
    /// Each bucket's own count, and then that of the times beyond every bound.
    pub counts: Vec<u64>,
    /// All the times together.
    pub seconds: f64,
}

impl Statistics {
    pub(crate) fn sum(cores: &[impl AsRef<Counts>]) -> Self {
        let sum = |count: &dyn Fn(&Counts) -> u64| cores.iter().map(|it| count(it.as_ref())).sum();
        let times = |(group, size): (usize, usize)| Times {
            size: SIZES[size],
            lookup: Lookup::ALL.get(group).copied().unwrap_or_default(),
            held_out: group == GROUPS - 1,
            counts: (0..=BOUNDS)
                .map(|at| sum(&|it| it.times[group][size].buckets[at].get()))
                .collect(),
            seconds: sum(&|it| it.times[group][size].micros.get()) as f64 / 1e6,
        };
        let series = (0..GROUPS).flat_map(|group| (0..SIZES.len()).map(move |size| (group, size)));
        let status = |code| (code, sum(&|it| it.status(code).map_or(0, Count::get)));
        let is_shown =
            |&(code, count): &_| count > 0 || Status::ALL.iter().any(|it| it.code() == code);
        let cache = |outcome: Outcome| {
            let at = outcome as usize;
            (outcome, sum(&|it| it.cache_responses[at].get()), sum(&|it| it.cache_bytes[at].get()))
        };
        Self {
            statuses: (0..100 * STATUS_CLASSES as u16).map(status).filter(is_shown).collect(),
            cache: Outcome::ALL.map(cache).into(),
            incomplete: sum(&|it| it.incomplete.get()),
            untimed: sum(&|it| it.untimed.get()),
            cuts: (0..CUTS.len()).map(|at| (CUTS[at], sum(&|it| it.cuts[at].get()))).collect(),
            bounds: (0..BOUNDS).map(bound).collect(),
            times: series
                .map(times)
                .filter(|it| it.counts.iter().any(|&count| count > 0))
                .collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lookup_is_its_own_place_in_the_list() {
        assert!(Lookup::ALL.iter().enumerate().all(|(at, &lookup)| lookup as usize == at));
    }

    #[test]
    fn a_bound_is_the_last_value_of_its_bucket_or_class() {
        for at in 0..BOUNDS {
            assert_eq!([bound(at), bound(at) + Duration::from_nanos(1)].map(bucket), [at, at + 1]);
        }
        assert_eq!([Duration::ZERO, Duration::MAX].map(bucket), [0, BOUNDS]);
        assert_eq!(bound(16), Duration::from_millis(48));
        for (at, size) in [16 << 10, 128 << 10, 1 << 20, 8 << 20, 64 << 20].into_iter().enumerate()
        {
            assert_eq!([size, size + 1].map(size_class), [at, at + 1]);
        }
        assert_eq!([0, u64::MAX].map(size_class), [0, SIZES.len() - 1]);
    }
}
