//! The connections, by index and by flow.

use headstart_memory::{HugeVec, prefetch, prefetch_start};
use headstart_wire::Flow;

use crate::ConnectionId;
use crate::index::{Hash, Index};
use crate::record::{Origin, Record};

#[repr(C)]
pub struct Slot<T> {
    pub record: Record,
    /// Absent until an incoming connection finishes its handshake.
    pub session: Option<T>,
}

impl<T> Slot<T> {
    /// Prefetches what the common ACK and the common departure read.
    #[inline]
    pub fn prefetch_hot(&self) {
        prefetch_start(self, Record::HOT);
    }

    /// Prefetches what a call of the service reads besides.
    #[inline]
    pub fn prefetch_cold(&self) {
        prefetch(&self.record.id);
        prefetch(&self.session);
    }
}

pub struct Table<T> {
    /// A free one keeps its last record, for the generation in its id.
    slots: HugeVec<Slot<T>>,
    /// Most recently freed last, so the next connection finds its memory in the CPU's cache.
    free: Vec<u32>,
    index: Index,
}

impl<T> Table<T> {
    /// A table for at most `connections`.
    pub fn new(connections: usize) -> Self {
        Self { slots: HugeVec::new(connections), free: Vec::new(), index: Index::new(connections) }
    }

    #[inline]
    pub fn len(&self) -> u32 {
        (self.slots.len() - self.free.len()) as u32
    }

    /// Every index that may hold a connection.
    pub fn indices(&self) -> std::ops::Range<u32> {
        0..self.slots.len() as u32
    }

    /// A slot, whether or not it is in use. Nothing of it is read.
    #[inline]
    pub fn peek(&self, index: u32) -> Option<&Slot<T>> {
        self.slots.get(index as usize)
    }

    #[inline]
    pub fn get(&self, index: u32) -> Option<&Slot<T>> {
        self.peek(index).filter(|slot| slot.record.origin != Origin::Free)
    }

    #[inline]
    pub fn get_mut(&mut self, index: u32) -> Option<&mut Slot<T>> {
        self.slots.get_mut(index as usize).filter(|slot| slot.record.origin != Origin::Free)
    }

    /// Prefetches what [`Table::guess`] reads.
    #[inline]
    pub fn prefetch(&self, hash: Hash) {
        self.index.prefetch(hash);
    }

    /// The connection that a flow most likely is, from its hash alone.
    #[inline]
    pub fn guess(&self, hash: Hash) -> Option<u32> {
        self.index.find(hash, |_| true)
    }

    #[inline]
    pub fn find(&self, flow: &Flow, hash: Hash) -> Option<u32> {
        self.index.find(hash, |index| self.slots[index as usize].record.flow == *flow)
    }

    /// Makes sure of a free slot, unless memory has run out.
    #[inline]
    pub fn reserve(&mut self) -> bool {
        !self.free.is_empty() || self.slots.reserve()
    }

    /// Fills the slot that [`Table::reserve`] made sure of.
    #[inline]
    pub fn insert(
        &mut self,
        hash: Hash,
        make: impl FnOnce(ConnectionId) -> Slot<T>,
    ) -> ConnectionId {
        let index = self.free.pop().unwrap_or(self.slots.len() as u32);
        self.index.insert(hash, index);
        let last = self.peek(index).map_or(0, |slot| slot.record.id.generation);
        let id = ConnectionId { index, generation: last.wrapping_add(1) };
        match self.slots.get_mut(index as usize) {
            Some(slot) => *slot = make(id),
            None => self.slots.push(make(id)),
        }
        id
    }

    /// Frees a connection's flow for a new one. Returns false if that was done already.
    #[inline]
    pub fn unlink(&mut self, index: u32, hash: Hash) -> bool {
        self.index.remove(hash, index)
    }

    /// Frees the slot of a connection that is unlinked, and has given up its session.
    #[inline]
    pub fn remove(&mut self, index: u32) {
        if let Some(slot) = self.get_mut(index) {
            slot.record.origin = Origin::Free;
            self.free.push(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With a timer and its share of the index, an idle connection stays under 448 bytes.
    #[test]
    fn a_slot_is_small() {
        type Session = (Box<u8>, [u64; 2]);
        assert!(size_of::<Slot<Session>>() <= 400, "{}", size_of::<Slot<Session>>());
    }
}
