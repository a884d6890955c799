//! The account of what one ACK delivered.

use headstart_units::Instant;

/// The segments that one ACK newly covered.
#[derive(Debug, PartialEq)]
pub struct Delivery {
    /// A retransmission sent after this cannot be what was acknowledged (RFC 8985 §6.2).
    plausible_until: Instant,
    /// RACK.fack before this ACK, if anything had been SACKed.
    pub(super) frontier: u64,
    pub bytes: u32,
    /// The send time and end of the one sent last.
    pub newest: Option<(Instant, u64)>,
    /// When the first and the last of those sent only once had left.
    pub originals: Option<(Instant, Instant)>,
    pub any_resent: bool,
    pub reordered: bool,
}

impl Delivery {
    /// `plausible_until` is the ACK's time less the least RTT.
    #[inline]
    pub fn new(plausible_until: Instant) -> Self {
        Self {
            plausible_until,
            frontier: 0,
            bytes: 0,
            newest: None,
            originals: None,
            any_resent: false,
            reordered: false,
        }
    }

    /// Counts `bytes` up to `end` that were sent only once.
    #[inline]
    pub(super) fn add_original(&mut self, sent: Instant, end: u64, bytes: u32) {
        self.bytes += bytes;
        self.reordered |= end < self.frontier;
        let (first, last) = self.originals.unwrap_or((sent, sent));
        self.originals = Some((first.min(sent), last.max(sent)));
        self.note_newest(sent, end);
    }

    /// Counts `bytes` up to `end` whose latest transmission of several was at `sent`.
    pub(super) fn add_resent(&mut self, sent: Instant, end: u64, bytes: u32) {
        self.bytes += bytes;
        self.any_resent = true;
        if sent <= self.plausible_until {
            self.note_newest(sent, end);
        }
    }

    /// `Option::max` would copy through memory, and stall on the fields just written.
    #[inline]
    fn note_newest(&mut self, sent: Instant, end: u64) {
        if self.newest.is_none_or(|newest| newest < (sent, end)) {
            self.newest = Some((sent, end));
        }
    }
}
