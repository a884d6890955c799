//! HyStart++ (RFC 9406 §4.2), with the constants of §4.3.
//!
//! The RFC looks at each round's least RTT. Slow start's queue empties between rounds until
//! the path is full, so that rises one round too late. As in the first HyStart, an unbroken train
//! of ACKs for half the RTT is therefore a second way into Conservative Slow Start.

use headstart_units::Duration;

use super::Ack;

const MIN_RTT_THRESH_US: u32 = 4_000;
const MAX_RTT_THRESH_US: u32 = 16_000;
const MIN_RTT_DIVISOR: u32 = 8;
const N_RTT_SAMPLE: u8 = 8;
const CSS_GROWTH_DIVISOR: u32 = 4;
const CSS_ROUNDS: u8 = 5;
/// A gap of this part of the RTT breaks a train.
const TRAIN_GAP_DIVISOR: u64 = 8;
const INFINITY: u32 = u32::MAX;

#[derive(Clone, Copy, Debug)]
pub struct HyStart {
    /// The low bits of windowEnd, once a round has begun.
    window_end: u32,
    in_round: bool,
    /// How long the latest ACK's train has lasted.
    train_us: u32,
    last_round_min_us: u32,
    current_round_min_us: u32,
    /// cssBaselineMinRtt; infinite outside Conservative Slow Start.
    baseline_us: u32,
    samples: u8,
    css_rounds: u8,
}

impl Default for HyStart {
    fn default() -> Self {
        Self {
            window_end: 0,
            in_round: false,
            train_us: 0,
            last_round_min_us: INFINITY,
            current_round_min_us: INFINITY,
            baseline_us: INFINITY,
            samples: 0,
            css_rounds: 0,
        }
    }
}

impl HyStart {
    /// The growth for this ACK, or `None` when slow start is over.
    #[inline]
    pub fn on_ack(&mut self, ack: &Ack<'_>) -> Option<u32> {
        let conservative = self.baseline_us != INFINITY;
        if !self.in_round || (ack.una as u32).wrapping_sub(self.window_end).cast_signed() > 0 {
            (self.window_end, self.in_round) = (ack.next as u32, true);
            self.last_round_min_us = std::mem::replace(&mut self.current_round_min_us, INFINITY);
            self.samples = 0;
            self.css_rounds += u8::from(conservative);
            if self.css_rounds >= CSS_ROUNDS {
                return None;
            }
        }
        if let Some(sample) = ack.sample {
            let sample = u32::try_from(sample.as_micros()).unwrap_or(INFINITY);
            self.current_round_min_us = self.current_round_min_us.min(sample);
            self.samples = self.samples.saturating_add(1);
        }
        if self.samples >= N_RTT_SAMPLE {
            let (last, current) = (self.last_round_min_us, self.current_round_min_us);
            let threshold = (last / MIN_RTT_DIVISOR).clamp(MIN_RTT_THRESH_US, MAX_RTT_THRESH_US);
            if conservative && current < self.baseline_us {
                (self.baseline_us, self.css_rounds) = (INFINITY, 0);
            } else if !conservative && current >= last.saturating_add(threshold) {
                self.baseline_us = current;
            }
        }
        if !conservative && self.train_fills_path(ack) {
            self.baseline_us = self.baseline_us.min(self.current_round_min_us);
        }
        Some(if conservative { ack.delivered / CSS_GROWTH_DIVISOR } else { ack.delivered })
    }

    /// Slow start sends at twice the rate of its ACKs, so a train that is really the bottleneck's
    /// ends on a queue of half its length.
    #[inline]
    fn train_fills_path(&mut self, ack: &Ack<'_>) -> bool {
        let (Some(rtt), Some(sample)) = (ack.rtt.min(), ack.sample) else { return false };
        let gap = ack.gap;
        let unbroken = gap <= rtt / TRAIN_GAP_DIVISOR;
        self.train_us =
            if unbroken { self.train_us.saturating_add(gap.as_micros() as u32) } else { 0 };
        let queue = (rtt / 5).max(Duration::from_micros(MIN_RTT_THRESH_US.into()));
        Duration::from_micros(self.train_us.into()) >= rtt / 2 && sample >= rtt + queue
    }
}
