//! Limits on frames that cost the server work and ask for no response (RFC 9113 §10.5).

use headstart_stack::{Duration, Instant};

/// A client may send this many at once, and then one in each [`INTERVAL`].
const BURST: u32 = 1000;
const INTERVAL: Duration = Duration::from_millis(10);
/// The most that a client can save up by making the server do useful work.
const MAX_EARNED: u32 = 1 << 16;

/// A token bucket.
pub(super) struct Allowance {
    tokens: u32,
    refilled: Instant,
}

impl Allowance {
    pub fn new(now: Instant) -> Self {
        Self { tokens: BURST, refilled: now }
    }

    #[inline]
    pub fn earn(&mut self, tokens: u32) {
        self.tokens = (self.tokens + tokens).min(MAX_EARNED);
    }

    /// Whether one more frame is allowed.
    pub fn spend(&mut self, now: Instant) -> bool {
        if self.tokens == 0 {
            let intervals = (now - self.refilled).as_nanos() / INTERVAL.as_nanos();
            (self.tokens, self.refilled) = (intervals.min(BURST.into()) as u32, now);
        }
        self.tokens.checked_sub(1).map(|left| self.tokens = left).is_some()
    }
}
