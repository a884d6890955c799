//! What is kept for an HTTP/2 connection.

use std::collections::VecDeque;

use headstart_http2::{DEFAULT_WINDOW, Encoder, StreamId};
use headstart_stack::Instant;

use super::allowance::Allowance;
use super::priority::{Priority, Scheduler};
use super::streams::Key;
use super::window::{CONNECTION_WINDOW, ReceiveWindow};

/// SETTINGS_MAX_CONCURRENT_STREAMS.
pub(super) const MAX_STREAMS: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Open,
    /// A first GOAWAY has told the client to stop. Requests that crossed it are still taken,
    /// until a PING comes back or this time comes (RFC 9113 §6.8).
    Draining(Instant),
    /// No stream may start, and the last to end closes the connection.
    Finishing,
    /// Our FIN is queued.
    Closed,
    /// As `Closed`, after an error. The connection is reset at this time.
    Failed(Instant),
}

pub(super) struct Connection {
    pub phase: Phase,
    pub ready: Scheduler<Key>,
    pub send_window: u32,
    /// The streams that are not closed, by rising id.
    pub open: VecDeque<(StreamId, Key)>,
    /// The streams that have sent END_STREAM, each with its mark, until that is acknowledged.
    pub unacknowledged: VecDeque<(u64, Key)>,
    pub encoder: Encoder,
    pub receive_window: ReceiveWindow<CONNECTION_WINDOW>,
    /// The client's SETTINGS_INITIAL_WINDOW_SIZE.
    pub initial_window: u32,
    pub settings_acknowledged: bool,
    /// The highest id that the client has used, and the highest that we have taken.
    pub highest_id: StreamId,
    pub last_taken: StreamId,
    /// The client has skipped no id from this one on.
    pub unbroken_from: StreamId,
    /// The last streams that we reset, for which frames may be on their way.
    pub recently_reset: VecDeque<StreamId>,
    /// PRIORITY_UPDATE frames that came before their requests.
    pub early_priorities: Vec<(StreamId, Priority)>,
    pub resets: Allowance,
    pub control_frames: Allowance,
    /// The bytes written, and how many of them the client had when it last made progress.
    pub written: u64,
    pub progress: (u64, Instant),
    /// When the last stream ended, and when the last response was acknowledged.
    pub idle_since: Instant,
    pub completed: Option<Instant>,
    /// When a frame or a field block that is still incomplete began.
    pub incomplete_since: Option<Instant>,
    pub timer: Instant,
}

impl Connection {
    pub fn new(now: Instant) -> Self {
        Self {
            phase: Phase::Open,
            ready: Scheduler::new(),
            send_window: DEFAULT_WINDOW,
            open: VecDeque::new(),
            unacknowledged: VecDeque::new(),
            encoder: Encoder::default(),
            receive_window: ReceiveWindow::default(),
            initial_window: DEFAULT_WINDOW,
            settings_acknowledged: false,
            highest_id: 0,
            last_taken: 0,
            unbroken_from: 1,
            recently_reset: VecDeque::new(),
            early_priorities: Vec::new(),
            resets: Allowance::new(now),
            control_frames: Allowance::new(now),
            written: 0,
            progress: (0, now),
            idle_since: now,
            completed: None,
            incomplete_since: None,
            timer: Instant::NEVER,
        }
    }

    /// Whether frames may still be read and written.
    #[inline]
    pub fn is_live(&self) -> bool {
        !matches!(self.phase, Phase::Closed | Phase::Failed(_))
    }

    /// No stream has had this id, or can have it (§5.1). We start no streams.
    #[inline]
    pub fn is_idle(&self, id: StreamId) -> bool {
        id > self.highest_id || id.is_multiple_of(2)
    }

    #[inline]
    pub fn find(&self, id: StreamId) -> Option<Key> {
        self.position(id).map(|at| self.open[at].1)
    }

    /// Takes a stream out of `open`.
    #[inline]
    pub fn close(&mut self, id: StreamId) {
        self.position(id).map(|at| self.open.remove(at));
    }

    #[inline]
    fn position(&self, id: StreamId) -> Option<usize> {
        self.open.binary_search_by_key(&id, |&(id, _)| id).ok()
    }

    /// Each stream once.
    pub fn keys(&self, is_unacknowledged: impl Fn(Key) -> bool) -> impl Iterator<Item = Key> {
        let others =
            self.open.iter().map(|&(_, key)| key).filter(move |&key| !is_unacknowledged(key));
        self.unacknowledged.iter().map(|&(_, key)| key).chain(others)
    }
}
