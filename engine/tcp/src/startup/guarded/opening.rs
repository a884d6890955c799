//! The first round trip of a transfer, planned from what is known before any of it is sent.

use headstart_units::{Bandwidth, Duration};

use super::note::Hazard;
use super::probe::{ASSUMED_RATE, Spacing};
use crate::congestion::Window;

/// A radio link has a deep queue for each user, and needs this much in it to use its bursts.
pub const RADIO_BACKLOG: u64 = 100_000;
/// What a window needs beyond the BDP: the least RTT leaves out the time that a pair of segments
/// takes on the link before its one ACK.
pub const SPARE_SEGMENTS: u64 = 2;
/// The burst for a shallow queue, in segments: just enough to show the link's rate.
const SHALLOW_BURST: u64 = 4;
/// A link that bunches packets gets its opening within this part of the RTT.
const BUNCHED_DIVISOR: u64 = 8;

/// What is known of the path beforehand.
#[derive(Clone, Copy, Debug)]
pub struct Prior {
    pub rtt: Duration,
    /// What the path has carried before, or zero.
    pub rate: Bandwidth,
    pub spacing: Spacing,
    pub hazard: Option<Hazard>,
    /// The window that any path gets, unless it has shown that it holds less.
    pub least: u64,
    /// The window of the neighbours' paths, which this one gets once its first burst shows the room.
    pub deferred: u64,
}

/// For all of the peer's connections together.
#[derive(Clone, Copy, Debug)]
pub struct Opening {
    pub window: u64,
    /// The bytes that leave at once. The rest is paced at `rate`.
    pub burst: u64,
    pub rate: Bandwidth,
}

/// The rate that sends `bytes` in `span`.
pub fn rate_of(bytes: u64, span: Duration) -> Bandwidth {
    Bandwidth::of(bytes, span).unwrap_or_default()
}

pub fn scale(bytes: u64, factor: f64) -> u64 {
    (bytes as f64 * factor) as u64
}

impl Prior {
    /// `window` is the controller's.
    pub fn opening(&self, window: &Window) -> Opening {
        let Self { rtt, rate, spacing, hazard, least, .. } = *self;
        let (initial, shallow) = (u64::from(window.initial), hazard == Some(Hazard::Shallow));
        // What other flows leave of the link changes from one visit to the next.
        let bdp = if hazard == Some(Hazard::Contended) { 0 } else { rate.bytes_in(rtt) };
        let bunched = |window| rate_of(window, rtt / BUNCHED_DIVISOR);
        let mut burst = if shallow { SHALLOW_BURST * u64::from(window.mss) } else { initial };
        let (window, rate) = match spacing {
            _ if hazard == Some(Hazard::Radio) => {
                let window = (bdp + bdp.min(RADIO_BACKLOG)).max(least);
                (window, bunched(window))
            }
            // At the link's own rate no queue forms, whatever the window.
            Spacing::Even { .. } => {
                let capacity = spacing.capacity().unwrap_or_default();
                let full = capacity.bytes_in(rtt);
                (least.min(scale(full, 1.125)).max(scale(bdp.min(full), 1.0625)), capacity)
            }
            // An entry below the least window is written only if the path was the limit.
            _ if bdp > 0 && (shallow || (bdp < least && spacing == Spacing::Unknown)) => {
                (scale(bdp, 1.125), rate)
            }
            // The entry errs low, and only a little more shows whether it has to.
            Spacing::Unknown if bdp > 0 => (scale(bdp, 1.2), rate.mul_f64(1.125)),
            Spacing::Unknown => {
                let rate = ASSUMED_RATE.min(rate_of(least, rtt / 2));
                (least.min(ASSUMED_RATE.bytes_in(rtt)), rate)
            }
            _ if bdp >= least.max(1) => {
                burst = (bdp / 2).min(least).max(burst);
                (scale(bdp, 1.25), rate.mul_f64(1.25))
            }
            _ => (least, bunched(least)),
        };
        // The pause that pays for the burst must be over when its first ACK comes.
        let slowest = if shallow { Bandwidth::ZERO } else { rate_of(initial, rtt).mul_f64(1.25) };
        Opening { window, burst, rate: rate.max(slowest) }
    }
}
