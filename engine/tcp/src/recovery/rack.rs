//! RACK's state (RFC 8985 §6). The scoreboard walks the segments.

use headstart_units::{Duration, Instant};

use crate::rtt::Rtt;

/// DupThresh.
const DUPLICATE_THRESHOLD: u32 = 3;
/// Recoveries without a D-SACK after which the reordering window shrinks back.
const PERSIST: u8 = 16;

/// The most recently sent segment that is known to have arrived.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rack {
    sent: Instant,
    end: u64,
    rtt: Duration,
    /// RACK.dsack_round: the window grows at most once until SND.UNA passes this.
    dsack_round: u64,
}

impl Rack {
    /// Step 2.
    #[inline]
    pub fn on_delivered(&mut self, now: Instant, sent: Instant, end: u64) {
        self.rtt = now - sent;
        (self.sent, self.end) = (self.sent, self.end).max((sent, end));
    }

    /// Whether a segment that was sent after this one has arrived.
    #[inline]
    pub fn has_passed(&self, sent: Instant, end: u64) -> bool {
        (sent, end) < (self.sent, self.end)
    }

    /// Step 5: when a segment counts as lost, if one sent after it has arrived.
    #[inline]
    pub fn deadline(&self, sent: Instant, end: u64, window: Duration) -> Option<Instant> {
        self.has_passed(sent, end).then(|| sent + self.rtt + window)
    }

    /// Whether the latest D-SACK's round is over.
    pub fn has_lapsed(&self, una: u64) -> bool {
        una >= self.dsack_round
    }

    /// Step 4: a D-SACK shows that the reordering window was too small.
    pub fn on_dsack(&mut self, una: u64, next: u64, reordering: &mut Reordering) {
        if self.has_lapsed(una) {
            self.dsack_round = next.max(una + 1);
            reordering.extra_quarters = reordering.extra_quarters.saturating_add(1);
            reordering.persist = PERSIST;
        }
    }
}

/// What the connection has learned of reordering on its path.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reordering {
    pub seen: bool,
    /// RACK.reo_wnd_mult, less one.
    extra_quarters: u8,
    persist: u8,
}

impl Reordering {
    /// RACK.reo_wnd (step 4).
    #[inline]
    pub fn window(&self, recovering: bool, sacked_segments: u32, rtt: &Rtt) -> Duration {
        if !self.seen && (recovering || sacked_segments >= DUPLICATE_THRESHOLD) {
            return Duration::ZERO;
        }
        (rtt.min().unwrap_or_default() * (1 + u64::from(self.extra_quarters)) / 4)
            .min(rtt.smoothed())
    }

    pub fn on_recovered(&mut self) {
        self.persist = self.persist.saturating_sub(1);
        if self.persist == 0 {
            self.extra_quarters = 0;
        }
    }
}
