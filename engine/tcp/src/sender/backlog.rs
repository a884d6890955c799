//! What the service writes, and when it is asked for more.

use std::ops::RangeInclusive;

use super::mark::Mark;
use super::{Flights, Sender};
use crate::{Chunk, Config};

/// The most that a connection holds unacknowledged, in bytes and in chunks.
const MAX_QUEUED_BYTES: u64 = 1 << 30;
const MAX_QUEUED_CHUNKS: usize = 1 << 20;
/// The unsent bytes that a connection asks its service for, from a slow path to a fast one.
const BACKLOG: RangeInclusive<u64> = 32 << 10..=256 << 10;
/// What is about to leave is this part of the window, from a few segments up to a whole burst.
const IMMINENT_DIVISOR: u64 = 16;
const IMMINENT_SEGMENTS: u64 = 4;
const MOST_IMMINENT: u64 = 64 << 10;

/// What a service waits to hear of: that the unsent bytes are down to some mark. That is kept in
/// steps, above a bit that tells [`Sender::demand`] from [`Sender::room`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Awaited(u8);

impl Awaited {
    pub const NOTHING: Self = Self(0);
    const STEP: u64 = 2 << 10;

    #[inline]
    fn new(is_demand: bool, mark: u64) -> Self {
        Self((mark.div_ceil(Self::STEP).clamp(1, 127) as u8) << 1 | u8::from(is_demand))
    }

    #[inline]
    fn is_demand(self) -> bool {
        self.0 & 1 != 0
    }

    /// Whether `unsent` is within the mark, as that was when the wait began.
    #[inline]
    fn is_near(self, unsent: u64) -> bool {
        self != Self::NOTHING && unsent <= u64::from(self.0 >> 1) * Self::STEP
    }
}

impl Sender {
    /// Queues a chunk. Returns false if that passes the bounds.
    #[inline]
    pub fn write(&mut self, chunk: Chunk, flights: &mut Flights, config: &Config) -> bool {
        self.written += chunk.len() as u64;
        if self.unsent() >= *BACKLOG.start() {
            self.room();
        }
        let (end, bytes) = (self.written, self.unacknowledged());
        let queue = &mut self.take_flight(flights, config).queue;
        queue.push(end, chunk);
        bytes <= MAX_QUEUED_BYTES && queue.chunks() <= MAX_QUEUED_CHUNKS
    }

    /// Marks the end of what is written, unless an earlier mark stands. Returns that offset.
    #[inline]
    pub fn mark_end(&mut self, flights: &mut Flights) -> u64 {
        if let Some(key) = self.flight {
            flights.0[key].mark.get_or_insert(Mark::new(self.written));
        }
        self.written
    }

    /// Replaces the mark.
    #[inline]
    pub fn set_mark(&mut self, offset: u64, flights: &mut Flights) {
        if let Some(key) = self.flight {
            flights.0[key].mark = Some(Mark::new(offset));
        }
    }

    pub fn close(&mut self, flights: &mut Flights, config: &Config) {
        self.closing = true;
        self.awaited.set(Awaited::NOTHING);
        self.take_flight(flights, config);
    }

    /// The window that can be used. A jump may go beyond the receiver's, unless that is shut.
    #[inline]
    fn usable_window(&self) -> u64 {
        let offered = self.peer.edge.saturating_sub(self.una);
        let cwnd = u64::from(self.control.window.cwnd());
        if offered > 0 && self.startup.may_pass_window() { cwnd } else { cwnd.min(offered) }
    }

    #[inline]
    fn backlog(&self) -> u64 {
        (2 * self.usable_window()).clamp(*BACKLOG.start(), *BACKLOG.end())
    }

    /// The unsent bytes that the next departures need. With nothing in flight that is more than
    /// an initial window, from which a startup mode sees that a transfer begins.
    #[inline]
    fn imminent(&self) -> u64 {
        let window = &self.control.window;
        let least = match self.una == self.next {
            true => u64::from(window.initial) + 1,
            false => IMMINENT_SEGMENTS * u64::from(window.mss),
        };
        (self.usable_window() / IMMINENT_DIVISOR).min(MOST_IMMINENT).max(least)
    }

    /// A service that is told of no room is owed a call when there is some.
    #[inline]
    pub fn room(&self) -> usize {
        let room = self.backlog().saturating_sub(self.unsent());
        if room == 0 {
            self.awaited.set(Awaited::new(false, self.mark(false)));
        }
        room as usize
    }

    /// As [`Sender::room`], but only for what is about to leave.
    #[inline]
    pub fn demand(&self) -> usize {
        let demand = self.imminent().saturating_sub(self.unsent());
        if demand == 0 {
            self.awaited.set(Awaited::new(true, self.mark(true)));
        }
        demand as usize
    }

    /// The unsent bytes at which the service is called.
    #[inline]
    fn mark(&self, is_demand: bool) -> u64 {
        if is_demand { self.imminent() - 1 } else { self.backlog() / 2 }
    }

    /// Whether the next segment to arrive is likely to be a request, or to make room.
    #[inline]
    pub fn needs_service_soon(&self) -> bool {
        let pair = 2 * u64::from(self.mss());
        self.awaited.get().is_near(self.unsent().saturating_sub(pair))
            || self.unacknowledged() <= pair
    }

    /// Whether to tell the service, once, that it may write again.
    #[inline]
    pub fn take_writable(&mut self) -> bool {
        let (awaited, unsent) = (self.awaited.get(), self.unsent());
        let writable = awaited.is_near(unsent) && unsent <= self.mark(awaited.is_demand());
        if writable {
            self.awaited.set(Awaited::NOTHING);
        }
        writable
    }
}
