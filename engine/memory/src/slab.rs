//! Items that are lent and taken back, side by side in one table.

use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

use crate::HugeVec;
use crate::prefetch::prefetch_span;

/// Names an item of a [`Slab`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key(NonZeroU32);

/// A pool of items. One that is given back keeps its contents and its allocations for the next user.
#[derive(Debug)]
pub struct Slab<T> {
    items: HugeVec<T>,
    /// Most recently freed last, so that the next user finds it in the CPU's cache.
    free: Vec<Key>,
}

impl<T: Default> Slab<T> {
    /// An empty pool, of which at most `expected` items are expected to be in use at once.
    pub fn new(expected: usize) -> Self {
        Self { items: HugeVec::new(expected), free: Vec::new() }
    }

    /// Lends an item: a default one, or one as it was given back.
    #[inline]
    pub fn take(&mut self) -> Key {
        self.free.pop().unwrap_or_else(|| self.grow())
    }

    #[cold]
    fn grow(&mut self) -> Key {
        let key = Key(NonZeroU32::MIN.saturating_add(self.items.len() as u32));
        self.items.push(T::default());
        key
    }

    /// Takes an item back.
    #[inline]
    pub fn give(&mut self, key: Key) {
        self.free.push(key);
    }

    /// How many items are lent.
    #[inline]
    pub fn in_use(&self) -> usize {
        self.items.len() - self.free.len()
    }

    /// How many items wait to be lent again.
    #[inline]
    pub fn spare(&self) -> usize {
        self.free.len()
    }
}

impl<T> Slab<T> {
    /// Starts to load the first `len` bytes of an item.
    #[inline(always)]
    pub fn prefetch(&self, key: Key, len: usize) {
        prefetch_span::<T>(self.items.as_ptr().wrapping_add(key.0.get() as usize - 1).addr(), len);
    }
}

impl<T> Index<Key> for Slab<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, key: Key) -> &T {
        &self.items[key.0.get() as usize - 1]
    }
}

impl<T> IndexMut<Key> for Slab<T> {
    #[inline(always)]
    fn index_mut(&mut self, key: Key) -> &mut T {
        &mut self.items[key.0.get() as usize - 1]
    }
}
