//! The model of a path: one bottleneck, and what explains the delay that each ACK shows.
//!
//! Delay beyond the least RTT has three causes. A sudden step is the link's own jitter. The time
//! that the bottleneck needs for what we sent is our own queue. The rest is other flows' queue.

use headstart_units::{Bandwidth, Duration, Instant};

use crate::congestion::Ack;

/// Hosts alone can cause an RTT this long, so a shorter one shows no queue.
const HOST_DELAY: Duration = Duration::from_micros(500);
/// A link with more jitter is uneven, however even one burst's ACKs were.
const STEADY_JITTER: Duration = Duration::from_micros(2500);
/// Wi-Fi and cable wait for their turn for less than a stall. Stalls of this sum show a radio link.
const STALL: Duration = Duration::from_millis(10);
const RADIO_STALLS: Duration = Duration::from_millis(15);
/// A link that bunches ACKs does so all the time, so it shows among the segments that are sent this
/// soon after a burst. A later step, such as a busy client's, says nothing of that burst.
const BUNCHING_PERIOD: Duration = Duration::from_millis(25);
/// The delay varies by this many times its longest step, since both directions have jitter.
const JITTER_SPAN: f64 = 1.5;
/// The part of the RTT by which the delay must pass the jitter to be a queue, and our own queue to
/// be someone else's.
const QUEUE_DIVISOR: u64 = 16;
const FOREIGN_DIVISOR: u64 = 32;
/// The bottleneck is no slower than this part of a burst's rate, or of the rate that it has carried.
const BURST_CERTAINTY: f64 = 0.8;
const PRIOR_CERTAINTY: f64 = 0.95;
/// A burst's rate was wrong if the path delivers this many times as much.
const REFUTATION: f64 = 1.1;

/// The kind of bottleneck, which decides how much data it needs in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    /// It sends evenly at this rate.
    Steady(Bandwidth),
    /// Other flows queue at a link of this rate.
    Contended(Bandwidth),
    /// Its rate is hidden, so only what it has delivered is known.
    Uneven,
    /// It stalls and bursts, and its rate changes from one round trip to the next.
    Radio,
}

/// What is known of the path's rate when an ACK comes.
#[derive(Clone, Copy, Debug)]
pub struct Rates {
    /// From the spacing of the latest burst's ACKs.
    pub capacity: Option<Bandwidth>,
    /// What that burst showed at least, if its gaps did not agree on a capacity. Otherwise zero.
    pub lower_bound: Bandwidth,
    /// What the path carried before this transfer, or zero.
    pub prior: Bandwidth,
    /// What it has carried for this transfer, or zero.
    pub delivered: Bandwidth,
}

/// What the ACKs of a jump have shown.
#[derive(Debug, Default)]
pub struct Model {
    /// The latest sample's segment: when it left, and its round trip.
    sent: Instant,
    sample: Duration,
    unfiltered: Duration,
    /// The most that our own data can have kept that segment waiting.
    own_queue: Duration,
    /// The first ACK's delay, and the longest step since.
    first_delay: Duration,
    longest_step: Duration,
    stalled: Duration,
    /// When the first sample's segment left, and whether a step came soon after.
    first_sent: Instant,
    bunched: bool,
    /// A queue has formed, whoever's it is.
    pub queued: bool,
    foreign_queue: bool,
    /// An earlier transfer found a radio link.
    pub was_radio: bool,
    /// The peer's other connections have been sending, so steps and queues may be theirs.
    pub has_siblings: bool,
}

/// The RTT without a queue.
pub fn base_rtt(ack: &Ack<'_>) -> Duration {
    ack.rtt.min().unwrap_or_default().max(HOST_DELAY)
}

impl Model {
    /// `in_burst` tells that the ACK is for the opening burst, which always queues.
    pub fn on_ack(&mut self, ack: &Ack<'_>, rates: Rates, mss: u32, in_burst: bool) {
        let (Some(sample), Some(sent)) = (ack.sample, ack.newest_sent) else { return };
        // The client may have delayed the ACK of a lone segment, so that counts only as far as the
        // ACK before it agrees.
        let previous = std::mem::replace(&mut self.unfiltered, sample);
        let lone = ack.delivered <= mss && previous > Duration::ZERO;
        let sample = if lone { sample.min(previous) } else { sample };
        let (rtt, bytes) = (base_rtt(ack), u64::from(ack.delivered));
        let before = std::mem::replace(&mut self.sample, sample);
        let (delay, interval) = (sample - rtt, sent - std::mem::replace(&mut self.sent, sent));
        let rate = rates.delivered.max(rates.capacity.unwrap_or_default());
        match before {
            _ if self.has_siblings => {}
            Duration::ZERO => (self.first_delay, self.first_sent) = (delay, sent),
            _ if rate > Bandwidth::ZERO => {
                let step = sample - before - rate.time_for(bytes);
                self.longest_step = self.longest_step.max(step);
                self.bunched |= step >= STEADY_JITTER && sent < self.first_sent + BUNCHING_PERIOD;
                self.stalled += if step > STALL { step } else { Duration::ZERO };
            }
            _ => {}
        }
        if in_burst {
            return self.own_queue = delay;
        }
        self.queued |= delay > self.jitter(rates) + rtt / QUEUE_DIVISOR;
        let slowest = match rates.capacity {
            Some(capacity) => capacity.mul_f64(BURST_CERTAINTY),
            None => rates.prior.mul_f64(PRIOR_CERTAINTY),
        };
        if slowest > Bandwidth::ZERO && !self.has_siblings {
            // The least RTT is of short segments, so a full one is late even at an idle link.
            let backlog = self.own_queue + slowest.time_for(bytes) - interval;
            self.own_queue = backlog.max(slowest.time_for(mss.into()));
            self.foreign_queue |= delay > self.own_queue + rtt / FOREIGN_DIVISOR;
        }
    }

    /// How much of the delay the link makes by itself. At a steady one, the first ACK waited for
    /// other flows and not for the link.
    pub fn jitter(&self, rates: Rates) -> Duration {
        let steady = rates.capacity.is_some() && self.longest_step < STEADY_JITTER;
        let first = if steady { Duration::ZERO } else { self.first_delay };
        self.longest_step.max(first).mul_f64(JITTER_SPAN)
    }

    /// Whether the opening burst's ACKs may have been bunched. Among siblings, nothing tells.
    pub fn is_bunched(&self) -> bool {
        self.has_siblings || self.bunched || self.first_delay >= STEADY_JITTER
    }

    /// Whether this transfer, and not only an earlier one, has shown a radio link.
    pub fn has_stalled(&self) -> bool {
        self.stalled > RADIO_STALLS
    }

    pub fn is_radio(&self) -> bool {
        self.was_radio || self.has_stalled()
    }

    /// With much jitter, the link's own delay looks like other flows' queue.
    pub fn is_contended(&self) -> bool {
        self.foreign_queue && self.longest_step < STEADY_JITTER && !self.is_radio()
    }

    pub fn link(&self, rates: Rates) -> Link {
        let holds = |capacity: &Bandwidth| {
            self.longest_step < STEADY_JITTER && rates.delivered < capacity.mul_f64(REFUTATION)
        };
        match rates.capacity.filter(holds) {
            _ if self.is_radio() => Link::Radio,
            capacity if self.is_contended() => {
                Link::Contended(capacity.unwrap_or(rates.prior.max(rates.delivered)))
            }
            Some(capacity) => Link::Steady(capacity),
            None => Link::Uneven,
        }
    }
}
