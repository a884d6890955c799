//! Payload that connections share.

use std::cell::Cell;
use std::ops::{Deref, Range};

use bytes::Bytes;
use headstart_memory::prefetch_address;
use headstart_wire::checksum::{Sum, stored};

/// Immutable payload, like `Bytes`. It may also have stored sums, with which a segment's checksum
/// is found without reading the segment.
#[derive(Clone, Debug, Default)]
pub struct Chunk {
    memory: Bytes,
    /// The bytes of `memory` before and after the payload. There are some only if it has sums.
    before: u32,
    after: u32,
    /// Roughly where the reference count of `memory` is, for prefetching; zero if unknown.
    count_address: usize,
}

/// `Bytes` keeps an owner right after its reference count, and then asks it for its bytes.
struct Located<T>(T);

thread_local! {
    static LAST_LOCATED: Cell<usize> = const { Cell::new(0) };
}

impl<T: AsRef<[u8]>> AsRef<[u8]> for Located<T> {
    fn as_ref(&self) -> &[u8] {
        LAST_LOCATED.set(std::ptr::from_ref(self).addr());
        self.0.as_ref()
    }
}

impl Chunk {
    pub(crate) const EMPTY: Self = Self::plain(Bytes::new());

    const fn plain(memory: Bytes) -> Self {
        Self { memory, before: 0, after: 0, count_address: 0 }
    }

    /// The first `len` bytes of `owner`. Any further ones must be the sums that
    /// [`stored::write_sums`] wrote.
    ///
    /// # Panics
    /// If their number does not fit that, or they lie beyond 4 GiB.
    pub fn from_owner(owner: impl AsRef<[u8]> + Send + 'static, len: usize) -> Self {
        let memory = Bytes::from_owner(Located(owner));
        let has_sums = memory.len() == stored::len_with_sums(len) && memory.len() >> 32 == 0;
        assert!(has_sums || memory.len() == len);
        let count_address = LAST_LOCATED.get().wrapping_sub(size_of::<usize>());
        Self { after: (memory.len() - len) as u32, before: 0, memory, count_address }
    }

    /// A part of the payload, without a copy.
    ///
    /// # Panics
    /// If `range` is not within it.
    #[inline]
    pub fn slice(&self, range: Range<usize>) -> Self {
        if !self.has_sums() {
            return Self { memory: self.memory.slice(range), ..*self };
        }
        assert!(range.start <= range.end && range.end <= self.len());
        let before = self.before + range.start as u32;
        let after = self.after + (self.len() - range.end) as u32;
        Self { memory: self.memory.clone(), before, after, ..*self }
    }

    /// What must be held to keep the payload alive.
    #[inline]
    pub(crate) fn memory(&self) -> &Bytes {
        &self.memory
    }

    #[inline]
    pub(crate) fn has_sums(&self) -> bool {
        self.after > 0
    }

    /// The sum of `range` of the payload, which must have stored sums.
    #[inline]
    pub(crate) fn sum(&self, range: Range<usize>) -> Sum {
        let before = self.before as usize;
        stored::sum(&self.memory, before + range.start..before + range.end)
    }

    /// Prefetches what a clone or a drop touches.
    #[inline]
    pub fn prefetch_count(&self) {
        prefetch_address(self.count_address());
    }

    /// A prefetch of an unmapped address is slow, so an unknown one is replaced.
    #[inline]
    pub(crate) fn count_address(&self) -> usize {
        if self.count_address == 0 { std::ptr::from_ref(self).addr() } else { self.count_address }
    }

    /// Prefetches what [`Chunk::sum`] reads for `segments` of `mss` bytes from `start`.
    #[inline]
    pub(crate) fn prefetch_sums(&self, start: usize, mss: usize, segments: usize) {
        if self.has_sums() {
            for edge in 0..=segments {
                let offset = self.before as usize + (start + edge * mss).min(self.len());
                stored::addresses(&self.memory, offset).into_iter().for_each(prefetch_address);
            }
        }
    }
}

impl Deref for Chunk {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.memory[self.before as usize..self.memory.len() - self.after as usize]
    }
}

impl From<Bytes> for Chunk {
    #[inline]
    fn from(memory: Bytes) -> Self {
        Self::plain(memory)
    }
}

impl From<Chunk> for Bytes {
    #[inline]
    fn from(Chunk { mut memory, before, after, .. }: Chunk) -> Self {
        memory.truncate(memory.len() - after as usize);
        bytes::Buf::advance(&mut memory, before as usize);
        memory
    }
}
