//! Sending at a cached rate, and following the path from there.
//!
//! After the first round trip the window aims for a queue of `gain` times the RTT. With no queue
//! it grows by `gain` each round, and with a longer one it shrinks. The gain is small where the
//! train showed the path to be full, and doubles for as long as no queue forms.

use std::ops::Range;

use headstart_units::{Bandwidth, Duration};

use super::train::{self, Finding, Train};
use crate::congestion::{Ack, Window};

/// The train is the initial window, or this part of the jump if that is more.
const TRAIN_DIVISOR: u64 = 8;
/// The first window over the paced flight, so that a late first ACK does not stall the pacer.
const HEADROOM: f64 = 1.0625;
/// The gain on a path that is full, that is shared with the peer's other connections, and whose
/// train was unclear. A path that takes the last gain is left to slow start.
const LEAST_GAIN: f32 = 1.0 / 16.0;
const SHARED_GAIN: f32 = 1.0 / 4.0;
const UNCLEAR_GAIN: f32 = 1.0 / 2.0;
const SLOW_START_GAIN: f32 = 0.6;
/// On a doubtful path, unless a train confirms it, a window of fewer initial windows is not held: another flow's
/// queue looks just like its own, and slow start from there overshoots by little.
const SMALL_WINDOWS: u64 = 3;
/// Hosts alone can cause an RTT this long, so a shorter one shows no queue.
const HOST_DELAY: Duration = Duration::from_micros(500);
/// Rounds without a queue that double the gain, and with our own that end the jump. A change of
/// the window shows its effect only in the second.
const SETTLED_ROUNDS: u8 = 3;
/// Rounds with someone else's queue that end the jump.
const FOREIGN_ROUNDS: u8 = 2;

/// What an ACK means for the jump.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Continue,
    /// The path is full.
    AtCapacity,
    /// The path takes much more than its entry said.
    HasHeadroom,
    /// Other flows or a wavering link make the delay, so it tells nothing of the capacity.
    Contested,
}

/// The queue in one round, beside the one aimed for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Queue {
    /// The receiver or the service kept us from filling the window.
    Untested,
    Clear,
    Ours,
    /// Too long, and giving way to our smaller window.
    Draining,
    Foreign,
}

#[derive(Debug)]
pub struct Jump {
    /// The flight for all of the peer's connections together, and the RTT that it is paced over.
    flight: f64,
    rtt: Duration,
    senders: u32,
    stage: Stage,
    /// The RTT is not the entry's: a queue stands, or the address has several paths behind it.
    pub doubtful: bool,
    /// The train showed the path to be slower than its entry.
    pub too_fast: bool,
}

#[derive(Debug)]
enum Stage {
    Opening { train: Train, sending_train: bool },
    Following(Following),
}

#[derive(Debug)]
struct Following {
    gain: f32,
    /// The gain to go on with after this round.
    next_gain: f32,
    round_ends: u64,
    /// The flight when the round began.
    flight: f64,
    least_rtt: Duration,
    /// The last round's queue, and for how many rounds it has been in that state.
    queue: Duration,
    state: Queue,
    rounds: u8,
    /// The window that slow start would have reached by now, which the jump must not fall behind.
    /// Zero if the train has shown the capacity.
    slow_start: u64,
    /// The window was filled in this round, so the round has tested it.
    filled: bool,
}

impl Jump {
    /// `open` is the data that the receiver's window lets go at once.
    pub fn new(rate: Bandwidth, rtt: Duration, open: Range<u64>, window: &Window) -> Self {
        let flight = rate.bytes_in(rtt);
        let train = Train::new(
            open.start
                ..open.end.min(open.start + (flight / TRAIN_DIVISOR).max(window.initial.into())),
        );
        Self {
            flight: flight as f64,
            rtt,
            senders: 1,
            too_fast: false,
            doubtful: false,
            stage: Stage::Opening { train, sending_train: true },
        }
    }

    /// Whether the path has yet to confirm any of the jump.
    pub fn is_opening(&self) -> bool {
        matches!(self.stage, Stage::Opening { .. })
    }

    /// This connection's part of the rate.
    pub fn share(&self) -> Bandwidth {
        Bandwidth::of(self.flight as u64 / u64::from(self.senders), self.rtt).unwrap_or_default()
    }

    pub fn pacing_rate(&self) -> Bandwidth {
        self.share().mul_f64(match &self.stage {
            Stage::Opening { sending_train: true, .. } => train::SPEED,
            Stage::Opening { .. } => 1.0,
            Stage::Following(following) => f64::from(1.0 + following.gain),
        })
    }

    pub fn cwnd(&self, window: &Window) -> u64 {
        let share = self.flight / f64::from(self.senders);
        match self.stage {
            Stage::Opening { .. } => (share * HEADROOM) as u64 + 2 * u64::from(window.mss),
            Stage::Following(_) => share as u64 + u64::from(window.mss),
        }
    }

    /// However many connections share the rate, each keeps the initial window that it would have had.
    pub fn before_send(&mut self, next: u64, senders: u32, window: &Window) {
        self.senders = senders.clamp(1, (self.flight as u32 / window.initial).max(1));
        if let Stage::Opening { train, sending_train } = &mut self.stage {
            *sending_train = next < train.offsets.end && senders == 1;
        }
    }

    /// `carried` is the window that the path has been seen to carry for this connection.
    pub fn on_ack(&mut self, ack: &Ack<'_>, carried: Option<u64>, window: &Window) -> Verdict {
        let following = match &mut self.stage {
            Stage::Following(following) => following,
            Stage::Opening { train, .. } => {
                let finding = train.on_ack(ack, window.mss);
                return finding
                    .map_or(Verdict::Continue, |finding| self.follow(finding, ack, window));
            }
        };
        let share = self.flight as u64 / u64::from(self.senders);
        if self.doubtful
            && following.slow_start > 0
            && share < SMALL_WINDOWS * u64::from(window.initial)
        {
            return Verdict::Contested;
        }
        let base = ack.rtt.min().unwrap_or(self.rtt).max(HOST_DELAY);
        if let Some(sample) = ack.sample {
            let sample = sample.max(base);
            following.least_rtt = following.least_rtt.min(sample);
            let change =
                f64::from(1.0 + following.gain) * base.as_secs_f64() / sample.as_secs_f64() - 1.0;
            let senders = f64::from(self.senders);
            let filled = f64::from(ack.in_flight + ack.delivered) * senders * 1.125
                + f64::from(window.mss)
                >= self.flight;
            following.filled |= filled;
            if change < 0.0 || filled {
                let least = self
                    .flight
                    .min(carried.unwrap_or(0).max(window.initial.into()) as f64 * senders);
                self.flight =
                    (self.flight + change * f64::from(ack.delivered) * senders).max(least);
            }
        }
        if ack.una > following.round_ends {
            following.end_round(base, ack.next, self.flight, share)
        } else {
            Verdict::Continue
        }
    }

    fn follow(&mut self, finding: Finding, ack: &Ack<'_>, window: &Window) -> Verdict {
        let (gain, next_gain) = match finding {
            _ if self.senders > 1 => (SHARED_GAIN, SHARED_GAIN),
            Finding::Unclear => (UNCLEAR_GAIN, UNCLEAR_GAIN),
            Finding::Carried(rate) => {
                let spare = rate.as_bps() as f32 / self.share().as_bps() as f32 - 1.0;
                self.too_fast = spare < -LEAST_GAIN;
                (spare.max(LEAST_GAIN), (spare / 2.0).max(LEAST_GAIN))
            }
        };
        self.flight *= HEADROOM;
        self.stage = Stage::Following(Following {
            gain,
            next_gain,
            round_ends: ack.next,
            flight: self.flight,
            least_rtt: Duration::MAX,
            queue: Duration::ZERO,
            state: Queue::Clear,
            rounds: 0,
            slow_start: if gain < SHARED_GAIN { 0 } else { 2 * u64::from(window.initial) },
            filled: false,
        });
        if gain >= SLOW_START_GAIN { Verdict::HasHeadroom } else { Verdict::Continue }
    }
}

impl Following {
    fn end_round(&mut self, base: Duration, next: u64, flight: f64, share: u64) -> Verdict {
        let queue = std::mem::replace(&mut self.least_rtt, Duration::MAX) - base;
        let before = std::mem::replace(&mut self.queue, queue);
        let target = base.mul_f64(self.gain.into());
        // The window's growth averages over the round, in which a queue may come and go.
        let growth = flight / std::mem::replace(&mut self.flight, flight) - 1.0;
        let filled = std::mem::take(&mut self.filled);
        let state = match queue {
            _ if !filled && queue < target * 3 / 2 => Queue::Untested,
            _ if growth > f64::from(self.gain) / 2.0 => Queue::Clear,
            _ if queue < target * 3 / 2 => Queue::Ours,
            _ if queue < before.mul_f64(0.9) => Queue::Draining,
            _ => Queue::Foreign,
        };
        self.rounds = if std::mem::replace(&mut self.state, state) == state {
            self.rounds.saturating_add(1)
        } else {
            1
        };
        if state == Queue::Clear && self.rounds >= SETTLED_ROUNDS {
            (self.rounds, self.next_gain) = (1, 2.0 * self.next_gain);
        }
        (self.gain, self.round_ends) = (self.next_gain, next);
        self.slow_start = self.slow_start.saturating_mul(2);
        match state {
            _ if self.gain >= SLOW_START_GAIN => Verdict::HasHeadroom,
            Queue::Ours if self.rounds >= SETTLED_ROUNDS => Verdict::AtCapacity,
            Queue::Foreign if self.rounds >= FOREIGN_ROUNDS => Verdict::Contested,
            Queue::Clear if self.rounds > 1 && self.slow_start >= share => Verdict::Contested,
            _ => Verdict::Continue,
        }
    }
}
