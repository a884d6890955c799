//! CUBIC (RFC 9438). Windows are in bytes and times in seconds.

use headstart_units::{Duration, Instant};

use super::hystart::HyStart;
use super::{Ack, Controller, Handover, Signal, Window};

const C: f64 = 0.4;
const BETA: f64 = 0.7;
const ALPHA: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);

#[derive(Debug)]
pub struct Cubic {
    /// Zero where §4.8 and §4.10 take it from the window at the start of the next stage.
    w_max: u32,
    cwnd_prior: u32,
    phase: Phase,
}

#[derive(Debug)]
enum Phase {
    /// The first slow start.
    Searching(HyStart),
    /// A later slow start, or recovery.
    Between,
    Avoiding(Stage),
}

/// One congestion avoidance stage.
#[derive(Debug)]
struct Stage {
    /// t, which leaves out the time in which the window was not used (§4.2).
    elapsed: Duration,
    w_est: f64,
    k: f32,
    /// Growth of less than a byte, carried to the next ACK.
    fraction: f32,
}

impl Default for Cubic {
    fn default() -> Self {
        Self { w_max: 0, cwnd_prior: 0, phase: Phase::Searching(HyStart::default()) }
    }
}

impl Cubic {
    fn avoid(&mut self, ack: &Ack<'_>, window: &mut Window) {
        let (cwnd, mss) = (f64::from(window.cwnd()), f64::from(window.mss));
        let Phase::Avoiding(stage) = &mut self.phase else {
            self.w_max = self.w_max.max(window.cwnd());
            let k = ((f64::from(self.w_max) - cwnd) / mss / C).cbrt() as f32;
            let stage = Stage { elapsed: Duration::ZERO, w_est: cwnd, k, fraction: 0.0 };
            self.phase = Phase::Avoiding(stage);
            return self.avoid(&Ack { gap: Duration::ZERO, ..*ack }, window);
        };
        let elapsed = stage.elapsed + ack.gap;
        let w_cubic = |t: Duration| {
            let past_k = t.as_secs_f64() - f64::from(stage.k);
            C * mss * past_k * past_k * past_k + f64::from(self.w_max)
        };
        let share = f64::from(ack.delivered) / cwnd;
        let alpha = if stage.w_est >= f64::from(self.cwnd_prior) { 1.0 } else { ALPHA };
        let w_est = stage.w_est + alpha * mss * share;
        let (growth, per_round) = if w_cubic(elapsed) < w_est {
            ((w_est - cwnd).max(0.0), mss)
        } else {
            let target = w_cubic(elapsed + ack.rtt.smoothed()).clamp(cwnd, 1.5 * cwnd);
            ((target - cwnd) * share, target - cwnd)
        };
        let growth = growth + f64::from(stage.fraction);
        // A sender that fills its window is short of it by less than a segment.
        let limit = window.max_flight().saturating_add(window.mss + per_round as u32);
        if window.grow(growth as u32, limit) {
            (stage.elapsed, stage.w_est) = (elapsed, w_est);
            stage.fraction = (growth - f64::from(growth as u32)) as f32;
        }
    }

    /// Begins afresh from the window as it stands.
    fn rebase(&mut self, window: &Window) {
        self.phase = if window.is_searching() {
            Phase::Searching(HyStart::default())
        } else {
            Phase::Between
        };
    }
}

impl Controller for Cubic {
    #[inline]
    fn on_ack(&mut self, ack: &Ack<'_>, window: &mut Window) {
        if ack.recovering {
            return;
        }
        if !window.in_slow_start() {
            return self.avoid(ack, window);
        }
        let Phase::Searching(hystart) = &mut self.phase else {
            return window.slow_start(ack.delivered);
        };
        match hystart.on_ack(ack) {
            Some(growth) => window.slow_start(growth),
            None => {
                window.set_ssthresh(window.cwnd());
                self.cwnd_prior = window.cwnd();
            }
        }
    }

    /// §4.6 allows cwnd in place of FlightSize where, as here, an unused window does not grow.
    fn on_congestion(&mut self, signal: Signal, _flight_size: u32, window: &mut Window) {
        let cwnd = window.cwnd();
        self.w_max = match signal {
            Signal::Timeout => 0,
            _ if cwnd < self.w_max => (f64::from(cwnd) * (1.0 + BETA) / 2.0) as u32,
            _ => cwnd,
        };
        self.cwnd_prior = cwnd;
        self.phase = Phase::Between;
        window.set_ssthresh((f64::from(cwnd) * BETA).round() as u32);
    }

    fn on_undo(&mut self, window: &mut Window) {
        self.rebase(window);
    }

    #[inline]
    fn on_restart(&mut self, _now: Instant, idle: Duration, rto: Duration, window: &mut Window) {
        window.restart_if_idle(idle, rto);
        if idle > rto {
            self.rebase(window);
        }
    }

    fn on_handover(&mut self, handover: &Handover, window: &mut Window) {
        if let Some(ssthresh) = handover.ssthresh {
            (self.w_max, self.cwnd_prior) = (0, ssthresh);
        }
        self.rebase(window);
    }
}
