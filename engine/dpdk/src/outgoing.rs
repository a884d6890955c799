//! Frames that wait for a transmit ring, and the payload that they borrow.

use std::collections::VecDeque;
use std::ops::Deref;

use bytes::Bytes;

use crate::{Batch, Mbuf, Pool, Queue};

/// Handles are taken from their pool this many at a time.
const HANDLES: usize = 64;

/// Up to `N` frames in the order in which they must leave.
#[derive(Default)]
pub struct Outgoing<const N: usize> {
    /// Dropped first, since they may point into the loans.
    frames: Batch<N>,
    /// How many frames were ever added.
    added: u64,
    lender: Option<Lender>,
}

/// Lets frames point at payload where it lies, until the driver has copied it.
struct Lender {
    /// Each with the count of frames that must have left before it is dropped.
    loans: VecDeque<(Bytes, u64)>,
    /// Buffers without memory of their own.
    handles: Batch<HANDLES>,
    pool: Pool,
}

impl<const N: usize> Outgoing<N> {
    /// How many buffers the pool for [`Outgoing::lend_with`] needs. They need no room.
    pub const HANDLES: u32 = 4 * (N + HANDLES) as u32;

    /// Allows [`Outgoing::push_lent`]. The queue's driver must take chains, and must have copied
    /// and freed each frame by the time it reports it as sent.
    pub fn lend_with(&mut self, handles: Pool) {
        let loans = VecDeque::with_capacity(N);
        self.lender.get_or_insert(Lender { loans, handles: Batch::default(), pool: handles });
    }

    /// Whether [`Outgoing::push_lent`] may be called once.
    #[inline]
    pub fn can_lend(&mut self) -> bool {
        self.lender.as_mut().is_some_and(|Lender { handles, pool, .. }| {
            !handles.is_empty() || handles.allocate(pool, HANDLES)
        })
    }

    /// Adds a frame.
    ///
    /// # Panics
    /// If there are `N` already.
    #[inline(always)]
    pub fn push(&mut self, frame: Mbuf) {
        self.frames.push(frame);
        self.added += 1;
    }

    /// Adds a frame that is `headers`, in one buffer, and then `payload`, a part of `memory`.
    ///
    /// # Panics
    /// If there are `N` already, or without [`Outgoing::can_lend`].
    #[inline(always)]
    pub fn push_lent(&mut self, mut headers: Mbuf, memory: &Bytes, payload: &[u8]) {
        let Lender { loans, handles, .. } = self.lender.as_mut().expect("it can lend");
        let (whole, part) = (memory.as_ptr_range(), payload.as_ptr_range());
        assert!(whole.start <= part.start && part.end <= whole.end);
        match loans.back_mut().filter(|(lent, _)| lent.as_ptr_range() == whole) {
            Some((_, until)) => *until = self.added + 1,
            None => loans.push_back((memory.clone(), self.added + 1)),
        }
        // SAFETY: the handle's pool has no other user, and the loan outlives the frame.
        unsafe { headers.point_at(handles.pop().expect("it can lend"), payload) };
        self.push(headers);
    }

    /// Sends as many as the ring has room for.
    #[inline]
    pub fn transmit(&mut self, queue: &mut Queue) {
        queue.transmit(&mut self.frames);
        self.end_loans();
    }

    /// Sends what the driver will take, and drops the rest.
    pub fn force(&mut self, queue: &mut Queue) {
        queue.force(&mut self.frames);
        self.end_loans();
    }

    /// Offers each frame in order to `take`, and keeps those that it returns.
    ///
    /// # Panics
    /// If it lends, since a frame could then outlive its payload.
    #[inline]
    pub fn sift(&mut self, take: impl FnMut(Mbuf) -> Option<Mbuf>) {
        assert!(self.lender.is_none());
        self.frames.sift(take);
    }

    /// Frees every frame.
    pub fn clear(&mut self) {
        self.frames.clear();
        self.end_loans();
    }

    #[inline]
    fn end_loans(&mut self) {
        let Some(Lender { loans, .. }) = &mut self.lender else { return };
        let left = self.added - self.frames.len() as u64;
        while loans.pop_front_if(|(_, until)| *until <= left).is_some() {}
    }
}

impl<const N: usize> Deref for Outgoing<N> {
    type Target = [Mbuf];

    #[inline(always)]
    fn deref(&self) -> &[Mbuf] {
        &self.frames
    }
}
