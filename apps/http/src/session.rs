//! What is kept for a connection.

use headstart_stack::{Duration, Instant};

use crate::forward::Forward;
use crate::responses::{Outstanding, ResponseId};
use crate::store::Priority;
use crate::transfer::Transfer;

/// The most bytes of unanswered requests on one connection: a whole default receive window,
/// since a client may send that much before it sees any back-pressure.
const MAX_INPUT: usize = 4 << 20;
/// The most bytes of input buffers on one core, beyond [`SMALL_INPUT`] each.
const MAX_CORE_INPUT: usize = 64 << 20;
/// The same where request bodies are passed on, as each upload may fill its receive window.
const MAX_CORE_UPLOADS: usize = 1 << 30;
/// A buffer of up to this size is always allowed, and is kept for reuse.
const SMALL_INPUT: usize = 2 << 10;
/// The most unused [`Busy`] records that a core keeps.
const MAX_SPARE: usize = 4096;

/// The file service's state for one connection.
pub struct Session {
    /// `None` between requests.
    pub(crate) busy: Option<Box<Busy>>,
    /// When the client last made progress in reading.
    pub(crate) progressed: Millis,
    /// What was unacknowledged then, and what has been written since.
    pub(crate) owed: u32,
    pub(crate) outstanding: Outstanding,
    /// The timer ticks, instead of waiting for the idle deadline.
    pub(crate) watched: bool,
    pub(crate) phase: Phase,
    /// It is a stream of an HTTP/2 connection.
    pub(crate) is_http2: bool,
}

/// A time in milliseconds, on a clock that wraps after 49 days.
#[derive(Clone, Copy)]
pub(crate) struct Millis(u32);

impl Millis {
    #[inline]
    pub fn at(now: Instant) -> Self {
        Self((now - Instant::ZERO).as_millis() as u32)
    }

    pub fn until(self, now: Instant) -> Duration {
        Duration::from_millis(Self::at(now).0.wrapping_sub(self.0).into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Open,
    /// No more input is taken. What has come is answered.
    InputEnded,
    /// The response that is under way, or the next one, is the last.
    LastResponse,
    Closed,
}

/// What a connection that has unfinished work is held up by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Hold {
    /// Nothing, or a client that has yet to read.
    #[default]
    None,
    /// The rest of a request that began at this time.
    Request(Instant),
    /// The store, since this time.
    Store(Instant),
    /// An origin, for which the edge has its own deadlines.
    Origin,
    /// The rest of a request's body, of which some last came at this time.
    Body(Instant),
}

/// Where the exchange of requests and responses stands.
#[derive(Default)]
pub(crate) struct Exchange {
    pub transfer: Option<Transfer>,
    /// A request that went to the edge, until its response is a `transfer` or has been sent.
    pub forward: Option<Box<Forward>>,
    pub hold: Hold,
    pub priority: Priority,
    /// The response whose body is being written.
    pub response: Option<ResponseId>,
    /// When the request that is held up began to arrive.
    pub began: Option<Instant>,
}

impl Exchange {
    /// Whether a request has been taken whose response is not all written.
    #[inline]
    pub fn is_under_way(&self) -> bool {
        self.transfer.is_some() || self.forward.is_some()
    }

    pub fn is_uploading(&self) -> bool {
        self.forward.as_ref().is_some_and(|forward| forward.upload.is_some())
    }
}

/// What only a connection with unfinished work needs.
#[derive(Default)]
pub(crate) struct Busy {
    pub exchange: Exchange,
    pub input: Input,
}

/// Bytes received and not yet answered.
#[derive(Default)]
pub(crate) struct Input {
    bytes: Vec<u8>,
    start: usize,
    /// When the last of them came.
    pub arrived: Instant,
    /// Some that came after them were dropped, so no more may be added.
    pub has_gap: bool,
}

impl Input {
    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub fn consume(&mut self, len: usize) {
        self.start += len;
    }

    fn charge(&self) -> usize {
        self.bytes.capacity().saturating_sub(SMALL_INPUT)
    }
}

/// Recycles one core's [`Busy`] records, and bounds their buffers.
#[derive(Default)]
pub(crate) struct Pool {
    #[expect(clippy::vec_box, reason = "the boxes are what is recycled")]
    spare: Vec<Box<Busy>>,
    in_use: usize,
    input_bytes: usize,
    has_uploads: bool,
}

impl Pool {
    pub fn new(has_uploads: bool) -> Self {
        Self { has_uploads, ..Self::default() }
    }

    pub fn in_use(&self) -> usize {
        self.in_use
    }

    pub fn take(&mut self) -> Box<Busy> {
        self.in_use += 1;
        self.spare.pop().unwrap_or_default()
    }

    pub fn give_back(&mut self, mut busy: Box<Busy>) {
        self.in_use -= 1;
        self.input_bytes -= busy.input.charge();
        if self.spare.len() < MAX_SPARE && busy.input.charge() == 0 {
            busy.exchange = Exchange::default();
            busy.input.bytes.clear();
            (busy.input.start, busy.input.has_gap) = (0, false);
            self.spare.push(busy);
        }
    }

    /// Appends as much of `data` as the bounds allow. Returns whether that was all of it.
    pub fn append(&mut self, input: &mut Input, data: &[u8]) -> bool {
        if input.start >= input.unread().len() {
            input.bytes.drain(..input.start);
            input.start = 0;
        }
        let (len, capacity, charge) = (input.bytes.len(), input.bytes.capacity(), input.charge());
        let limit = if self.has_uploads { MAX_CORE_UPLOADS } else { MAX_CORE_INPUT };
        let affordable = SMALL_INPUT + charge + limit.saturating_sub(self.input_bytes);
        let taken = data.len().min(MAX_INPUT - input.unread().len()).min(affordable - len);
        if len + taken > capacity {
            input.bytes.reserve_exact((len + taken).max(2 * capacity).min(affordable) - len);
            self.input_bytes += input.charge() - charge;
        }
        input.bytes.extend_from_slice(&data[..taken]);
        input.has_gap |= taken < data.len();
        taken == data.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_idle_session_is_three_words() {
        assert_eq!(size_of::<Session>(), 24);
    }

    #[test]
    fn input_is_bounded_for_each_connection_and_for_the_core() {
        let mut pool = Pool::default();
        let mut records: Vec<_> = (0..40).map(|_| pool.take()).collect();
        for busy in &mut records {
            while pool.append(&mut busy.input, &[0; 1400]) {}
            assert!((SMALL_INPUT..=MAX_INPUT).contains(&busy.input.unread().len()));
        }
        let held: usize = records.iter().map(|busy| busy.input.bytes.capacity()).sum();
        assert_eq!(held, MAX_CORE_INPUT + 40 * SMALL_INPUT);
        records.into_iter().for_each(|busy| pool.give_back(busy));
        assert_eq!((pool.input_bytes, pool.in_use), (0, 0));
    }
}
