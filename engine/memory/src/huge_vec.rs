//! A vector that moves to hugepages when it grows large.

use std::ops::{Deref, DerefMut};

use crate::advice;

/// Up to this many bytes it is an ordinary vector, so that a small table costs no hugepage.
const SMALL: usize = 256 << 10;

/// A vector that reserves addresses for its expected length as soon as it is no longer small.
/// Only the pages in use take memory, and growth does not stall a core to copy a large table.
#[derive(Debug)]
pub struct HugeVec<T> {
    items: Vec<T>,
    expected: usize,
}

impl<T> HugeVec<T> {
    /// An empty vector that is expected to hold at most `expected` items. It can hold more.
    pub fn new(expected: usize) -> Self {
        Self { items: Vec::new(), expected }
    }

    /// Makes room for one more item. Returns false if there is no memory for it.
    #[inline]
    pub fn reserve(&mut self) -> bool {
        self.items.len() < self.items.capacity() || self.grow()
    }

    #[cold]
    fn grow(&mut self) -> bool {
        let len = self.items.len();
        if size_of_val(&*self.items) < SMALL {
            return self.items.try_reserve(1).is_ok();
        }
        let mut larger = Vec::new();
        let reserved = (len < self.expected && larger.try_reserve_exact(self.expected).is_ok())
            || larger.try_reserve_exact(2 * len).is_ok();
        if reserved {
            advice::use_hugepages(larger.spare_capacity_mut());
            larger.append(&mut self.items);
            self.items = larger;
        }
        reserved
    }

    /// Appends an item. Without memory for it the process aborts, as with `Vec`.
    #[inline]
    pub fn push(&mut self, item: T) {
        self.reserve();
        self.items.push(item);
    }
}

impl<T> Deref for HugeVec<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        &self.items
    }
}

impl<T> DerefMut for HugeVec<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.items
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_vector_moves_once_and_can_outgrow_its_expected_length() {
        let (mut vec, mut addresses) = (HugeVec::new(1 << 20), Vec::new());
        for item in 0..(1u64 << 20) + 1 {
            vec.push(item);
            if size_of_val(&*vec) > SMALL && addresses.last() != Some(&vec.as_ptr()) {
                addresses.push(vec.as_ptr());
            }
        }
        assert_eq!(addresses.len(), 2);
        assert!(vec.iter().copied().eq(0..(1 << 20) + 1));
    }

    #[test]
    fn an_expectation_beyond_all_memory_is_ignored() {
        let mut vec = HugeVec::new(usize::MAX / 16);
        assert!((0..100_000u64).all(|item| vec.reserve() && (vec.push(item), true).1));
    }
}
