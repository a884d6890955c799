//! The bound on the store's memory.
//!
//! Memory is leased before it is allocated, and returned when its last holder lets go, whether
//! that is a cache or a connection's send queue.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_queue::ArrayQueue;
use crossbeam_utils::CachePadded;
use headstart_stack::{Bytes, Chunk};

/// Chunks that may wait for a disk thread to free them. Past this, the last holder does it.
const MAX_GARBAGE: usize = 4096;

pub(super) struct Budget {
    limit: usize,
    used: CachePadded<AtomicUsize>,
    garbage: ArrayQueue<Bytes>,
}

/// How much of the budget a lease may fill.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ceiling {
    /// Seven eighths. The rest is a reserve, which neither caching nor a backlog can fill.
    Usual,
    All,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        let garbage = ArrayQueue::new(MAX_GARBAGE);
        Arc::new(Self { limit, used: CachePadded::default(), garbage })
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn free(&self, ceiling: Ceiling) -> usize {
        self.top(ceiling).saturating_sub(self.used())
    }

    fn top(&self, ceiling: Ceiling) -> usize {
        match ceiling {
            Ceiling::Usual => self.limit - self.limit / 8,
            Ceiling::All => self.limit,
        }
    }

    pub fn lease(self: &Arc<Self>, bytes: usize, ceiling: Ceiling) -> Option<Lease> {
        let grown = |used: usize| used.checked_add(bytes).filter(|&sum| sum <= self.top(ceiling));
        self.used.fetch_update(Relaxed, Relaxed, grown).ok()?;
        Some(Lease { budget: self.clone(), bytes })
    }

    /// A lease of no bytes, which cannot fail.
    pub fn empty_lease(self: &Arc<Self>) -> Lease {
        Lease { budget: self.clone(), bytes: 0 }
    }

    /// Frees what has been returned. It comes before every allocation, so the bound holds.
    pub fn collect(&self) {
        while self.garbage.pop().is_some() {}
    }
}

/// The right to hold some bytes.
pub(super) struct Lease {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Lease {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn split(&mut self, bytes: usize) -> Self {
        debug_assert!(bytes <= self.bytes);
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        Self { budget: self.budget.clone(), bytes }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.bytes, Relaxed);
    }
}

/// Payload, with the lease that pays for it.
pub(super) struct Leased {
    pub bytes: Bytes,
    pub lease: Lease,
}

impl Leased {
    /// A handle with a reference count of its own, so that one core's clones of it touch no
    /// cache line that another core uses.
    pub fn handle(self: Arc<Self>) -> Chunk {
        struct Handle(Arc<Leased>);
        impl AsRef<[u8]> for Handle {
            fn as_ref(&self) -> &[u8] {
                &self.0.bytes
            }
        }
        Chunk::from_owner(Handle(self))
    }
}

impl Drop for Leased {
    fn drop(&mut self) {
        // Freeing may take a lock or unmap pages, which a poll core must not wait for.
        let _ = self.lease.budget.garbage.push(mem::take(&mut self.bytes));
    }
}
