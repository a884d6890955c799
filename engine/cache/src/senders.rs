//! How many connections are sending to each peer, over all cores.

use std::num::NonZeroU32;

use crate::atomic::AtomicU64;
use crate::atomic::Ordering::Relaxed;

/// A peer's count is in one of this many neighbouring cells.
const GROUP: usize = 8;

/// One connection's place in its peer's count of senders.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share(NonZeroU32);

impl Share {
    /// Not counted anywhere: it always sees one sender, and leaving does nothing.
    pub const ALONE: Self = Self(NonZeroU32::MAX);

    fn new(cell: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(cell as u32))
    }

    #[inline]
    fn cell(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// Each cell is a peer's fingerprint above its count, and is free when the count is zero.
///
/// The count errs low, never high: when a peer's cells are all taken by others, and when two of
/// its connections join just as another peer frees a cell.
pub(crate) struct Senders(Box<[AtomicU64]>);

impl Senders {
    pub(crate) fn new(peers: usize) -> Self {
        Self((0..peers.max(1).next_multiple_of(GROUP)).map(|_| AtomicU64::new(0)).collect())
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    pub(crate) fn join(&self, hash: u64) -> Share {
        let first = (((hash >> 32) * (self.0.len() / GROUP) as u64) >> 32) as usize * GROUP;
        let fingerprint = hash << 32;
        let add = |index: usize, claim: bool| {
            let joined = |cell: u64| match cell as u32 {
                0 => claim.then_some(fingerprint | 1),
                u32::MAX => None,
                _ => (cell >> 32 << 32 == fingerprint).then_some(cell + 1),
            };
            self.0[index].fetch_update(Relaxed, Relaxed, joined).is_ok()
        };
        let find = |claim: bool| (first..first + GROUP).find(|&index| add(index, claim));
        find(false).or_else(|| find(true)).map_or(Share::ALONE, Share::new)
    }

    #[inline]
    pub(crate) fn count(&self, share: Share) -> u32 {
        self.0.get(share.cell()).map_or(1, |cell| (cell.load(Relaxed) as u32).max(1))
    }

    #[inline]
    pub(crate) fn prefetch(&self, share: Share) {
        self.0.get(share.cell()).map(headstart_memory::prefetch);
    }

    pub(crate) fn leave(&self, share: Share) {
        if let Some(cell) = self.0.get(share.cell()) {
            let _ = cell.fetch_update(Relaxed, Relaxed, |cell| (cell as u32 > 0).then(|| cell - 1));
        }
    }
}
