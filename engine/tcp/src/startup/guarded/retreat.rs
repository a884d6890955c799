//! Recovery from loss or ECN that a jump met.
//!
//! A controller cuts its window by a fixed part for each round trip with loss, which takes many
//! such rounds after a jump that was far too large. A retreat goes straight to the measured rate.

use headstart_units::{Bandwidth, Duration};

use super::opening::{SPARE_SEGMENTS, rate_of};
use crate::congestion::Window;
use crate::rtt::Rtt;

/// The part of the jump's rate that a retreat keeps at most.
const BETA: f64 = 0.7;
const LEAST_SEGMENTS: u64 = 4;

#[derive(Debug)]
pub struct Retreat {
    /// The pacing rate.
    pub rate: Bandwidth,
    /// The rate that met congestion.
    ceiling: Bandwidth,
    /// What the path was seen to carry.
    pub carried: Option<Bandwidth>,
    /// Since the transfer began.
    pub delivered: u64,
}

impl Retreat {
    pub fn new(ceiling: Bandwidth, delivered: u64) -> Self {
        Self { rate: ceiling, ceiling, carried: None, delivered }
    }

    /// Follows the `measured` rate, which improves as the rest of the flight is acknowledged.
    ///
    /// A policer passes its burst at the line's rate, so behind one only the mean counts.
    /// `policed_for` is then the transfer's age.
    pub fn steer(
        &mut self,
        measured: Option<Bandwidth>,
        policed_for: Option<Duration>,
        rtt: &Rtt,
        window: &mut Window,
    ) {
        let least_rtt = rtt.min().unwrap_or_default();
        self.carried = measured.max(self.carried).min(Some(self.ceiling));
        if let Some(age) = policed_for {
            let mean = rate_of(self.delivered, (age - least_rtt).max(least_rtt / 8));
            self.carried = self.carried.min(Some(mean));
        }
        let safe = self.ceiling.mul_f64(BETA);
        let rate = self.carried.map_or(safe, |carried| carried.min(safe));
        let mss = u64::from(window.mss);
        let bdp = rate.bytes_in(least_rtt).max(LEAST_SEGMENTS * mss);
        window.set(bdp + SPARE_SEGMENTS * mss);
        self.rate = rate.max(rate_of(bdp, rtt.smoothed()));
    }
}
