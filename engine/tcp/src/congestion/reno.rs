//! Reno: RFC 5681 with byte counting (RFC 3465), or RFC 2581 as written.

use headstart_units::{Duration, Instant};

use super::{Ack, Controller, Signal, Window};
use crate::Rules;

#[derive(Debug)]
pub struct Reno {
    rules: Rules,
    /// Bytes acknowledged towards the next segment of congestion avoidance.
    counted: u32,
}

impl Reno {
    pub const fn new(rules: Rules) -> Self {
        Self { rules, counted: 0 }
    }
}

impl Controller for Reno {
    fn on_ack(&mut self, ack: &Ack<'_>, window: &mut Window) {
        let (mss, cwnd) = (window.mss, window.cwnd());
        let limit = window.max_flight() + mss;
        match (self.rules, window.in_slow_start()) {
            _ if ack.recovering => {}
            (Rules::Rfc2581, _) if ack.advanced == 0 => {}
            (Rules::Rfc2581, true) => window.slow_start(ack.advanced.min(mss)),
            (Rules::Rfc2581, false) => _ = window.grow((mss * mss / cwnd).max(1), limit),
            (Rules::Modern, true) => window.slow_start(ack.delivered),
            (Rules::Modern, false) => {
                self.counted += ack.delivered;
                if self.counted >= cwnd {
                    self.counted = (self.counted - cwnd).min(cwnd);
                    window.grow(mss, limit);
                }
            }
        }
    }

    fn on_congestion(&mut self, _signal: Signal, flight_size: u32, window: &mut Window) {
        // Limited transmit and recovery both let FlightSize pass cwnd (RFC 5681 §3.2 step 2).
        window.set_ssthresh(flight_size.min(window.cwnd()) / 2);
        self.counted = 0;
    }

    fn on_restart(&mut self, _now: Instant, idle: Duration, rto: Duration, window: &mut Window) {
        window.restart_if_idle(idle, rto);
    }
}
