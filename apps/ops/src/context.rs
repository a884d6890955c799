//! What the parts share: the cache, its clock, and the counts that metrics report.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::SystemTime;
use std::{fmt, io};

use headstart_cache::Cache;
use headstart_stack::Instant;

use crate::completions::Completions;

/// Removes the stored responses that a text names, and counts them.
pub type Purger = Arc<dyn Fn(&str) -> io::Result<u64> + Send + Sync>;

/// One server's cache, clock and counts.
#[derive(Clone)]
pub struct Context {
    pub(crate) cache: Cache,
    clock: Arc<dyn Fn() -> Instant + Send + Sync>,
    pub(crate) status: Arc<Status>,
    /// What the control socket's `purge` calls. Only a caching edge has one.
    pub purger: Option<Purger>,
}

impl Context {
    /// `clock` must be the one that the cores give to the cache.
    pub fn new(cache: Cache, clock: impl Fn() -> Instant + Send + Sync + 'static) -> Self {
        Self { cache, clock: Arc::new(clock), status: Arc::default(), purger: None }
    }

    pub(crate) fn now(&self) -> Instant {
        (self.clock)()
    }

    pub(crate) fn completions(&self) -> MutexGuard<'_, Completions> {
        self.status.completions.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
pub(crate) struct Status {
    completions: Mutex<Completions>,
    pub(crate) samples_lost: Count,
    /// Clients of `--metrics` and `--control` that were closed on arrival.
    pub(crate) clients_refused: Count,
    pub(crate) log: Output,
    pub(crate) access_log: Output,
    pub(crate) hdr_log: Output,
    pub(crate) state_file: Output,
    pub(crate) saves: Count,
    pub(crate) redis: Output,
    pub(crate) shared_sent: Count,
    pub(crate) shared_received: Count,
    pub(crate) shared_invalid: Count,
}

#[derive(Default)]
pub(crate) struct Count(AtomicU64);

impl Count {
    pub(crate) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// How a file or Redis is doing.
#[derive(Default)]
pub(crate) struct Output {
    enabled: AtomicBool,
    failing: AtomicBool,
    pub(crate) errors: Count,
    pub(crate) lost: Count,
    /// What the cores dropped, where they count that themselves.
    pub(crate) dropped: OnceLock<Arc<AtomicU64>>,
}

impl Output {
    pub(crate) fn enable(&self) {
        self.enabled.store(true, Relaxed);
    }

    pub(crate) fn is_enabled(&self) -> bool {
        self.enabled.load(Relaxed)
    }

    pub(crate) fn all_lost(&self) -> u64 {
        self.lost.get() + self.dropped.get().map_or(0, |count| count.load(Relaxed))
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.failing.load(Relaxed)
    }

    /// Counts every failure, and speaks only when an outage begins or ends.
    pub(crate) fn note(&self, what: impl fmt::Display, result: Result<(), impl fmt::Display>) {
        let was_failing = self.failing.swap(result.is_err(), Relaxed);
        self.errors.add(result.is_err().into());
        match result {
            Err(error) if !was_failing => {
                tracing::warn!("{what}: {error}; service goes on, and this will be tried again");
            }
            Ok(()) if was_failing => tracing::info!("{what} works again"),
            _ => {}
        }
    }
}

/// The wall clock, which may step. Ages and intervals do not rely on it.
pub(crate) fn unix_millis() -> u64 {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}
