//! The rate at which a window is spread over the round trip, for controllers that set none.
//!
//! It is Linux's: twice the window for each RTT in slow start, and a quarter more than the window
//! after it. That alone would stretch every round of slow start over half an RTT, and hide the
//! bottleneck from the estimators. So the rate also keeps up with ACKs that come faster.

use headstart_units::{Duration, Instant};

use crate::congestion::Window;
use crate::pacer::Share;

/// A connection that had nothing to send may begin with this many segments at once.
const OPENING_SEGMENTS: u8 = 16;
/// A gap of this part of the RTT ends a train of ACKs.
const TRAIN_GAP_DIVISOR: u64 = 8;
/// ACKs may have been bunched on their way, so they raise the rate at most this many times.
const MOST_SPEED_UP: u64 = 8;

#[derive(Debug)]
pub struct Spreading {
    /// The first ACK of the train, how long after it the latest came, and what those delivered.
    began: Instant,
    span_ns: u32,
    bytes: u32,
    /// What is left of the opening.
    pub opening: u8,
}

impl Default for Spreading {
    #[inline]
    fn default() -> Self {
        Self { began: Instant::ZERO, span_ns: 0, bytes: 0, opening: OPENING_SEGMENTS }
    }
}

impl Spreading {
    /// Data leaves while none is in flight. A train that has only just emptied the flight goes on:
    /// rounds that differed in how they met bunched ACKs would look like a queue to HyStart++.
    #[inline]
    pub fn on_restart(&mut self, now: Instant) {
        if now - self.began != Duration::from_nanos(self.span_ns.into()) {
            self.begin_train(now);
        }
    }

    #[inline]
    fn begin_train(&mut self, now: Instant) {
        (self.began, self.span_ns, self.bytes) = (now, 0, 0);
    }

    /// Returns the time since the previous ACK or the restart.
    #[inline]
    pub fn on_ack(&mut self, now: Instant, delivered: u32, srtt: Duration) -> Duration {
        let span = now - self.began;
        let gap = span - Duration::from_nanos(self.span_ns.into());
        match u32::try_from(span.as_nanos()) {
            Ok(span_ns) if gap <= srtt / TRAIN_GAP_DIVISOR && span <= srtt => {
                (self.span_ns, self.bytes) = (span_ns, self.bytes.saturating_add(delivered));
            }
            _ => self.begin_train(now),
        }
        self.opening = 0;
        gap
    }

    #[inline]
    pub fn share(&self, window: &Window, in_flight: u32, srtt: Duration) -> Share {
        let (own, span) = (u64::from(window.cwnd().max(in_flight)), u64::from(self.span_ns));
        let clocked = u64::from(self.bytes).saturating_mul(srtt.as_nanos());
        let bytes = if clocked > own * span {
            (clocked / span.max(1)).min(own * MOST_SPEED_UP)
        } else {
            own
        };
        let bytes = bytes + if window.in_slow_start() { bytes } else { bytes / 4 };
        Share { bytes: bytes.min(u32::MAX.into()) as u32, span: srtt }
    }
}
