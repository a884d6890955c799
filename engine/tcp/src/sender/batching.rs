//! On a busy core, the ACKs of a steady transfer are accounted for a few at a time.
//!
//! Each one still moves the window, and so lets new data go. But the RTT, the controller and the
//! estimators hear of several as one, just as they do from a receiver that coalesces its ACKs.
//! The others then touch a third of the state. Any sign of trouble ends the batch.

use super::Sender;
use super::flight::Flight;
use super::output::MAX_BURST;
use crate::Config;
use crate::congestion::Controller;
use crate::pacer::Pace;
use crate::startup::Startup;

/// A core with this many flights is busy: their state no longer fits its own cache.
const BUSY_FLIGHTS: usize = 512;
/// A batch covers at most this part of the flight, which leaves GCBE enough ACKs in each cycle.
const BATCH_DIVISOR: u32 = 6;

impl Sender {
    /// The bytes that ACKs may cover before one is accounted for again.
    #[inline]
    pub(super) fn next_batch(&self, flight: &Flight, flights: usize, config: &Config) -> u32 {
        if flights < BUSY_FLIGHTS {
            return 0;
        }
        let window = &self.control.window;
        let growing = window.in_slow_start() && window.cwnd() / 2 < window.max_flight();
        let steady = !flight.disturbed
            && !growing
            && self.uses_rack(config)
            && self.next <= self.peer.edge
            && self.control.algorithm.follows_ssthresh()
            && matches!(self.startup, Startup::Off | Startup::Guarded(_))
            && !flight.transfer.is_steering();
        if steady { self.flight_size() / BATCH_DIVISOR } else { 0 }
    }

    /// Whether `len` bytes are to wait for the next ACKs, with which they make a departure of
    /// the right size for their rate. That is Linux's TSO deferral.
    #[inline]
    pub(super) fn defers(&self, len: u32, pace: Option<Pace>) -> bool {
        let more = len + 2 * self.mss();
        self.control.batch_room > 0
            && matches!(pace, Some(Pace::Spreading(share)) if share.fits_a_departure(more))
            && more <= (self.flight_size() / BATCH_DIVISOR).min(MAX_BURST)
            && u64::from(more) <= self.unsent()
    }

    /// Whether an ACK for two more segments would join the batch.
    #[inline]
    pub(super) fn expects_to_batch(&self) -> bool {
        2 * self.mss() < self.control.batch_room
    }

    /// The acknowledged bytes that have not been accounted for.
    #[inline]
    pub(super) fn batched(&self, flight: &Flight) -> u32 {
        flight.bursts.sequence_len().saturating_sub(self.flight_size())
    }
}
