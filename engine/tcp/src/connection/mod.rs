//! The state machine of RFC 9293 §3.10, over a sender and a receiver.

mod handshake;
mod input;
mod output;
mod timers;

use headstart_units::{Bandwidth, Duration, Instant};

pub use self::handshake::Opening;
pub use self::input::{Received, Refusal};
pub use self::output::{Transmit, reset_for};
pub use crate::receiver::Ack;
use crate::receiver::Receiver;
use crate::sender::Sender;
use crate::{Chunk, Context, End, Flights, Shared, TimeWait};

/// The states of RFC 9293 §3.3.2. Listening belongs to the stack. A local close takes effect at
/// once, though its FIN follows the queued data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the states of RFC 9293")]
#[repr(u8)]
pub enum State {
    SynSent,
    SynReceived,
    Established,
    FinWait1,
    FinWait2,
    CloseWait,
    Closing,
    LastAck,
    TimeWait,
    Closed(End),
}

/// One TCP connection. Its fields are in the order of use: the common ACK and the common departure
/// read only the first [`Connection::HOT`] bytes.
#[derive(Debug)]
#[repr(C)]
pub struct Connection {
    state: State,
    owed: Option<Owed>,
    /// Handshake timeouts, and later unanswered keep-alives.
    attempts: u8,
    /// We echo congestion until the peer announces its reduction (RFC 3168 §6.1.3).
    echoing: bool,
    /// Our SYN left more than once, so its ACK cannot be timed.
    syn_resent: bool,
    /// The peer sent its SYN again.
    peer_timed_out: bool,
    scaling: bool,
    /// When the peer was last heard; in the handshake, when our SYN last left.
    heard: Instant,
    receiver: Receiver,
    sender: Sender,
    /// When the first SYN was sent or received.
    opened: Instant,
    /// When the last challenge ACK left, in milliseconds on a wrapping clock.
    challenged_ms: u32,
    /// The MSS that we announce.
    local_mss: u16,
    is_v4: bool,
    /// How often the peer has answered our SYN from an older connection.
    half_opens: u8,
}

/// A control segment that waits to be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Owed {
    Syn,
    KeepAlive,
    Reset,
}

/// A connection's figures.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "the stack's summary describes them")]
pub struct Report {
    pub opened: Instant,
    pub jumped: bool,
    pub bytes_acked: u64,
    pub bytes_retransmitted: u64,
    pub bytes_received: u64,
    pub bw_est: Option<Bandwidth>,
    pub rtt_min: Option<Duration>,
    pub completion: Option<Duration>,
    pub cwnd: u32,
    pub ssthresh: u32,
}

impl Connection {
    /// The bytes at the start of a connection that are worth prefetching.
    pub const HOT: usize = std::mem::offset_of!(Self, sender) + Sender::HOT;

    /// Prefetches the state of the data in flight. The connection itself should have been loaded.
    #[inline(always)]
    pub fn prefetch_flight(&self, flights: &Flights) {
        self.sender.prefetch_flight(flights);
    }

    /// Prefetches what that state points to, for an ACK or a departure at `now`. Returns whether
    /// either will ask [`PathCache::senders`](crate::PathCache::senders).
    #[inline(always)]
    pub fn prefetch_data(&self, now: Instant, flights: &Flights, shared: &Shared) -> bool {
        self.sender.prefetch_data(now, flights, shared)
    }

    /// Whether the next segment to arrive is likely to lead to a call of the service.
    #[inline]
    pub fn needs_service_soon(&self) -> bool {
        self.sender.needs_service_soon()
    }

    /// The state.
    #[inline]
    pub fn state(&self) -> State {
        self.state
    }

    /// Whether the handshake is still in progress.
    #[inline]
    pub fn is_opening(&self) -> bool {
        matches!(self.state, State::SynSent | State::SynReceived)
    }

    /// How the connection ended, once it has. It may still have a last segment to send.
    #[inline]
    pub fn end(&self) -> Option<End> {
        match self.state {
            State::TimeWait => Some(End::Closed),
            State::Closed(end) => Some(end),
            _ => None,
        }
    }

    /// Queues a chunk, or resets a connection that holds too much.
    #[inline]
    pub fn write(&mut self, chunk: Chunk, flights: &mut Flights, shared: &Shared) {
        let open = !self.sender.is_closing() && self.end().is_none();
        if open && !chunk.is_empty() && !self.sender.write(chunk, flights, &shared.config) {
            self.abort(End::Aborted);
        }
    }

    /// How many more bytes the connection wants queued.
    #[inline]
    pub fn room(&self) -> usize {
        if self.sender.is_closing() || self.end().is_some() { 0 } else { self.sender.room() }
    }

    /// How many more bytes the next departures need.
    #[inline]
    pub fn demand(&self) -> usize {
        if self.sender.is_closing() || self.end().is_some() { 0 } else { self.sender.demand() }
    }

    /// Whether the room or demand that had run out is back. True once for each time.
    #[inline]
    pub fn take_writable(&mut self) -> bool {
        self.sender.take_writable() && self.end().is_none()
    }

    /// Bytes written and not yet acknowledged.
    #[inline]
    pub fn unacknowledged(&self) -> u64 {
        self.sender.unacknowledged()
    }

    /// Bytes written and acknowledged.
    #[inline]
    pub fn acknowledged(&self) -> u64 {
        self.sender.bytes_acked()
    }

    /// Returns the offset of the end of what is written, and marks it unless an earlier mark
    /// stands. The ACK that passes the mark removes it, and sets [`Shared::passed_mark`].
    #[inline]
    pub fn mark_end(&mut self, flights: &mut Flights) -> u64 {
        self.sender.mark_end(flights)
    }

    /// Moves the mark to an offset that is written and not yet acknowledged.
    #[inline]
    pub fn set_mark(&mut self, offset: u64, flights: &mut Flights) {
        self.sender.set_mark(offset, flights);
    }

    /// Shrinks the receive window by the bytes that the service holds.
    #[inline]
    pub fn set_unread(&mut self, bytes: usize, shared: &Shared) {
        self.receiver.set_unread(bytes, &shared.config, self.sender.mss());
    }

    /// Sends a delayed ACK without waiting for its timer.
    #[inline]
    pub fn acknowledge(&mut self) {
        if self.receiver.ack_deadline(Instant::ZERO) != Instant::NEVER {
            self.receiver.end_ack_delay();
        }
    }

    /// Sends a FIN after the queued data. A connection that has had no answer is dropped.
    pub fn close(&mut self, flights: &mut Flights, shared: &Shared) {
        self.state = match self.state {
            State::SynSent => return self.abort(End::Aborted),
            State::SynReceived => State::SynReceived,
            State::Established => State::FinWait1,
            State::CloseWait => State::LastAck,
            _ => return,
        };
        self.sender.close(flights, &shared.config);
    }

    /// Ends the connection, with a reset if the peer holds state for it.
    pub fn abort(&mut self, end: End) {
        if self.end().is_none() {
            self.owed = (self.state != State::SynSent).then_some(Owed::Reset);
            self.state = State::Closed(end);
        }
    }

    /// Ends the connection and tells the peer nothing.
    pub fn drop_silently(&mut self, end: End) {
        (self.state, self.owed) = (State::Closed(end), None);
    }

    /// Updates the cache, and gives back what the connection borrowed from its core.
    /// Returns the final figures.
    #[inline]
    pub fn finish(&mut self, flights: &mut Flights, cx: &mut Context<'_>) -> Report {
        self.sender.finish(flights, cx);
        self.receiver.release(cx.shared);
        let report = self.report(flights);
        self.sender.recycle(cx.shared);
        report
    }

    /// The state to keep, if the connection is in TIME-WAIT.
    #[inline]
    pub fn time_wait(&self) -> Option<TimeWait> {
        let (send_next, receive_next) = (self.sender.next_seq(), self.receiver.next_seq());
        (self.state == State::TimeWait).then_some(TimeWait {
            send_next,
            receive_next,
            clock: self.sender.clock,
            abandoned: false,
        })
    }

    /// When the first SYN was sent or received.
    pub fn opened(&self) -> Instant {
        self.opened
    }

    /// The report's `jumped`, `rtt_min` and `bytes_retransmitted`, without the cost of the rest.
    #[inline]
    pub fn path_figures(&self) -> (bool, Option<Duration>, u64) {
        (self.sender.has_jumped(), self.sender.rtt.min(), self.sender.bytes_retransmitted())
    }

    /// The figures so far.
    #[inline]
    pub fn report(&self, flights: &Flights) -> Report {
        let sender = &self.sender;
        Report {
            opened: self.opened,
            jumped: sender.has_jumped(),
            bytes_acked: sender.bytes_acked(),
            bytes_retransmitted: sender.bytes_retransmitted(),
            bytes_received: self.receiver.bytes_received(),
            bw_est: sender.estimate(flights),
            rtt_min: sender.rtt.min(),
            completion: sender.completed().map(|at| at - self.opened),
            cwnd: sender.window().cwnd(),
            ssthresh: sender.window().ssthresh(),
        }
    }
}
