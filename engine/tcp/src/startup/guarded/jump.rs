//! Steering the window from the opening until the path is full.
//!
//! The window doubles in each round trip, up to what the model's link needs. Until a queue stands
//! it also keeps up with slow start, so that a wrong model costs no time.

use headstart_units::{Bandwidth, Duration};

use super::model::{Link, Model, Rates, base_rtt};
use super::note::Hazard;
use super::opening::{Opening, Prior, RADIO_BACKLOG, SPARE_SEGMENTS, rate_of, scale};
use super::probe::Spacing;
use crate::congestion::{Ack, Window};

const LEAST_SEGMENTS: u64 = 4;
/// A steady link's window over its BDP, with an ample queue and with a shallow one.
const STEADY_GAIN: f64 = 1.125;
const SHALLOW_GAIN: f64 = 1.0625;
/// Below a steady link's rate, a window leaves this many times in a round trip. That is gentler to
/// a policer than the line's rate. The peer's other connections send in turn, and need more.
const RAMP_SPEED: f64 = 1.5;
const SIBLING_SPEED: f64 = 3.0;
/// An uneven link is fed at this many times its delivered rate, and at the second after a round
/// without a queue. Unless its queue is shallow, it also gets a backlog to fill its bursts from.
const UNEVEN_GAIN: f64 = 1.25;
const CLEAR_GAIN: f64 = 2.0;
const UNEVEN_BACKLOG: u64 = 58_000;
/// Rounds after which an earlier queue no longer stands against the second gain.
const QUEUE_MEMORY: u8 = 2;
/// Beside other flows the window follows slow start to this part of the link's BDP, and then takes
/// this part of its growth.
const CONTENDED_SHARE: f64 = 0.9;
const CONTENDED_GROWTH: f64 = 0.15;
/// How often a window leaves in a round trip where its ACKs, and not the pacer, should clock it.
const CLOCKED_SPEED: f64 = 3.0;
const RADIO_SPEED: f64 = 4.0;
/// A queue stands in a round if each sample is above the RTT by this part of it.
const STANDING_DIVISOR: u64 = 32;
/// Rounds with a standing queue that end the jump. They show less of the capacity where the rate
/// wavers, or where the queue is not ours.
const FULL_ROUNDS: u8 = 3;
const RADIO_ROUNDS: u8 = 8;
const CONTENDED_ROUNDS: u8 = 12;
const MOST_ROUNDS: u8 = 24;

/// What an ACK means for the jump.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Continue,
    /// The path is full.
    AtCapacity,
    /// The controller has to search on.
    Undecided,
}

#[derive(Debug)]
pub struct Jump {
    pub model: Model,
    /// The pacing rate.
    pub rate: Bandwidth,
    prior: Bandwidth,
    /// The [`Opening`], and the part of it that any path would have got.
    opening_rate: Bandwidth,
    opening: u32,
    burst: u32,
    least: u32,
    /// What the opening would have been with a probe.
    probed_opening: u32,
    /// The window that slow start would have begun with.
    first_window: u32,
    senders: u32,
    pub delivered: u32,
    /// `delivered` where this round ends, and the round's length.
    round_ends: u32,
    round_bytes: u32,
    /// Rounds that are over, and those of them with a standing queue.
    pub rounds: u8,
    full_rounds: u8,
    /// This round has had a queue so far, and the last one showed none.
    standing: bool,
    clear: bool,
    shallow: bool,
}

impl Jump {
    pub fn new(prior: &Prior, opening: Opening, window: &Window) -> Self {
        let narrow = |bytes: u64| bytes.clamp(1, Window::MAX.into()) as u32;
        let mut model = Model::default();
        model.was_radio = prior.hazard == Some(Hazard::Radio);
        Self {
            model,
            rate: opening.rate,
            prior: prior.rate,
            opening_rate: opening.rate,
            opening: narrow(opening.window),
            burst: opening.burst as u32,
            least: narrow(prior.least),
            probed_opening: narrow(prior.least.max(prior.deferred)),
            first_window: window.cwnd().min(2 * window.initial),
            senders: 1,
            delivered: 0,
            round_ends: 0,
            round_bytes: 0,
            rounds: 0,
            full_rounds: 0,
            standing: true,
            clear: false,
            shallow: prior.hazard == Some(Hazard::Shallow),
        }
    }

    /// Divides the opening among `senders`, of which each keeps the window that it would have had.
    /// Returns the bytes from the start that need no pacing. `steady` tells that pacing at the
    /// link's rate delays nothing.
    pub fn before_send(&mut self, senders: u32, steady: bool, window: &mut Window) -> u32 {
        self.senders = senders;
        self.model.has_siblings |= senders > 1;
        if self.delivered > 0 {
            return 0;
        }
        let share = (self.opening / senders).max(self.first_window);
        window.jump(share.into());
        self.rate =
            self.opening_rate.mul_f64((f64::from(share) / f64::from(self.opening)).min(1.0));
        match self.burst {
            burst if senders > 1 && steady => burst / 2,
            burst if self.shallow || burst == 0 => burst,
            burst => self.first_window.max(burst / senders),
        }
    }

    pub fn on_ack(
        &mut self,
        ack: &Ack<'_>,
        spacing: Spacing,
        delivered: Bandwidth,
        window: &mut Window,
    ) -> Verdict {
        if self.delivered == 0 {
            self.round_ends = ack.in_flight;
            self.round_bytes = ack.in_flight.saturating_add(ack.delivered);
        }
        self.delivered = self.delivered.saturating_add(ack.delivered);
        let (capacity, lower_bound) = (spacing.capacity(), spacing.lower_bound());
        let rates = Rates { capacity, lower_bound, prior: self.prior, delivered };
        let in_burst = self.delivered <= self.burst.max(self.first_window) + window.mss;
        self.model.on_ack(ack, rates, window.mss, in_burst);
        // Several slow starts fill a link of unknown rate as soon as their shares of a jump would.
        let needless = self.opening / self.senders <= self.first_window || self.model.is_radio();
        if self.senders > 1 && capacity.is_none() && self.rounds == 0 && needless {
            return Verdict::Undecided;
        }
        let (rtt, link) = (base_rtt(ack), self.model.link(rates));
        let target;
        (target, self.rate) = self.target(link, rates, rtt, window);
        let probed = matches!(link, Link::Steady(_)) || lower_bound > Bandwidth::ZERO;
        self.approach(target.max(LEAST_SEGMENTS * u64::from(window.mss)), probed, ack, window);

        let jitter = if link == Link::Uneven { self.model.jitter(rates) } else { Duration::ZERO };
        let empty = rtt + rtt / STANDING_DIVISOR + jitter;
        self.standing &= ack.sample.is_none_or(|sample| sample > empty);
        if self.delivered > self.round_ends { self.end_round(link, ack) } else { Verdict::Continue }
    }

    /// The window that slow start would have by now, had it begun with `first`.
    fn slow_start(&self, first: u32) -> u64 {
        let left = f64::from(self.round_ends.saturating_sub(self.delivered));
        let growth = 2.0 - (left / f64::from(self.round_bytes.max(1))).min(1.0);
        scale(u64::from(first) << self.rounds, growth)
    }

    /// The window to move towards, and the pacing rate.
    fn target(&self, link: Link, rates: Rates, rtt: Duration, window: &Window) -> (u64, Bandwidth) {
        let (cwnd, part) = (u64::from(window.cwnd()), 1.0 / f64::from(self.senders));
        let (jitter, queued) = (self.model.jitter(rates), self.model.queued);
        let own_rate = rate_of(cwnd, rtt);
        let plain = self.slow_start(self.first_window);
        let opened = self.slow_start(self.opening.min(self.least) / self.senders).max(plain);
        let (target, rate, least) = match link {
            Link::Steady(capacity) => {
                let share = capacity.mul_f64(part).max(rates.delivered);
                let gain = if self.shallow { SHALLOW_GAIN } else { STEADY_GAIN };
                let ramp = match self.senders {
                    // After a small opening we are no further than slow start, which does not wait.
                    1 if self.rounds == 0 && self.opening / 2 < self.first_window => share,
                    1 => own_rate.mul_f64(RAMP_SPEED),
                    _ => own_rate.mul_f64(SIBLING_SPEED),
                };
                let spare = SPARE_SEGMENTS * u64::from(window.mss);
                let target = share.bytes_in(rtt.mul_f64(gain) + jitter) + spare;
                // The peer's other connections may be on other lines, behind a NAT.
                let least = if self.senders > 1 && !queued { opened } else { 0 };
                (target, share.min(ramp).max(own_rate), least)
            }
            Link::Contended(capacity) => {
                let share = scale(capacity.bytes_in(rtt), CONTENDED_SHARE).min(plain);
                let target = share + scale(plain - share, CONTENDED_GROWTH);
                (target.max(cwnd), own_rate.mul_f64(CLOCKED_SPEED), 0)
            }
            Link::Radio => {
                let bdp = rates.delivered.bytes_in(rtt);
                let target =
                    (bdp + RADIO_BACKLOG).max(if self.clear { scale(bdp, CLEAR_GAIN) } else { 0 });
                (target.max(cwnd), own_rate.mul_f64(RADIO_SPEED), 0)
            }
            Link::Uneven => {
                let refuted = queued && rates.delivered > Bandwidth::ZERO;
                let known =
                    rates.delivered.max(self.prior.mul_f64(if refuted { 0.0 } else { part }));
                let clear = self.clear && !self.shallow;
                let rate = known.mul_f64(if clear { CLEAR_GAIN } else { UNEVEN_GAIN });
                let backlog = if self.shallow { 0 } else { scale(UNEVEN_BACKLOG, part) };
                let target = rate.bytes_in(rtt + jitter).max(known.bytes_in(rtt) + backlog);
                let least = match (queued, self.shallow) {
                    (false, false) if self.model.is_bunched() => opened,
                    (false, false) => opened.max(rates.lower_bound.bytes_in(rtt)),
                    (_, true) if queued || self.rounds == 0 => 0,
                    _ if self.full_rounds == 0 => plain,
                    _ => 0,
                };
                // Without a queue, there is no reason to slow down from the opening's rate.
                let kept = if queued {
                    Bandwidth::ZERO
                } else {
                    self.rate.min(own_rate.mul_f64(RADIO_SPEED))
                };
                (target, rate.max(rate_of(cwnd, rtt + jitter)).max(kept), least)
            }
        };
        if least > target { (least, rate.max(own_rate.mul_f64(2.0))) } else { (target, rate) }
    }

    /// The window grows only while it is used, and shrinks only once there is a queue.
    fn approach(&self, target: u64, probed: bool, ack: &Ack<'_>, window: &mut Window) {
        let (cwnd, acked) = (u64::from(window.cwnd()), u64::from(ack.delivered));
        let used = self.rounds == 0 || 2 * (u64::from(ack.in_flight) + acked) > cwnd;
        if cwnd > target && self.model.queued {
            window.jump(target.max(cwnd.saturating_sub(acked / 2)));
        } else if cwnd < target && used {
            // An opening that was held back for want of a probe catches up once there is one.
            let due = u64::from(self.probed_opening / self.senders) + u64::from(self.delivered);
            let due = if probed && self.rounds == 0 { due } else { 0 };
            window.jump(target.min((cwnd + acked).max(due)));
        }
    }

    fn end_round(&mut self, link: Link, ack: &Ack<'_>) -> Verdict {
        self.round_ends = self.delivered.saturating_add(ack.in_flight);
        self.round_bytes = ack.in_flight;
        let full = std::mem::replace(&mut self.standing, true);
        (self.rounds, self.full_rounds) = (self.rounds + 1, self.full_rounds + u8::from(full));
        self.clear = !full && (!self.model.queued || self.rounds > QUEUE_MEMORY);
        let enough = match link {
            Link::Steady(_) | Link::Uneven => FULL_ROUNDS,
            Link::Radio => RADIO_ROUNDS,
            Link::Contended(_) => CONTENDED_ROUNDS,
        };
        if self.full_rounds >= enough {
            Verdict::AtCapacity
        } else if self.rounds >= MOST_ROUNDS || self.round_ends == u32::MAX {
            Verdict::Undecided
        } else {
            Verdict::Continue
        }
    }
}
