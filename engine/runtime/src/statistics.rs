//! What the cores and the device have counted.

use std::ops::AddAssign;

use headstart_dpdk::Refusal;
use headstart_stack::{Counters, Duration, Instant};

/// One core's counts since it started, at most 100 ms old.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CoreStatistics {
    /// When the core last reported. One that falls far behind the clock is stuck.
    pub updated: Instant,
    /// The stack's counters.
    pub counters: Counters,
    /// The connections now open.
    pub connections: usize,
    /// The time spent in turns that received or sent a frame.
    pub busy: Duration,
    /// The busy share of the time since the report before, from 0 to 1.
    pub load: f64,
    /// Received frames that were passed to the core that needs them.
    pub handed_over: u64,
    /// Received frames that were lost because that core was too far behind.
    pub hand_over_dropped: u64,
    /// Times that a full transmit ring began to hold the stack back.
    pub transmit_stalls: u64,
    /// Times that an empty buffer pool began to hold the stack back.
    pub pool_stalls: u64,
    /// Frames that were dropped because the device had no link.
    pub link_down_dropped: u64,
    /// Frames that the driver refused, or that blocked its queue.
    pub transmit_rejected: u64,
    /// Frames left out of the pcap file because its writer was behind.
    pub pcap_shed: u64,
    /// How late paced frames reached the device.
    pub pacing_error: PacingError,
    /// Why the driver refused the latest such frame.
    pub(crate) refusal: Option<Refusal>,
    /// The transmit queue has a link, and takes no frames.
    pub(crate) is_stuck: bool,
    /// The device's choice of a queue was not what its RSS key and table say.
    pub(crate) doubts_rss: bool,
}

/// The device's state and counts, at most 100 ms old.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DeviceStatistics {
    /// The device has a link.
    pub link_up: bool,
    /// Frames that found the receive ring full.
    pub missed: u64,
    /// Frames that arrived damaged.
    pub receive_errors: u64,
    /// Frames that the device could not send.
    pub transmit_errors: u64,
    /// Times that the driver found no buffer for a frame.
    pub no_buffer: u64,
    /// The packet buffers in all pools.
    pub buffers: u64,
    /// Those that are in rings or with a core. After the run, those that leaked.
    pub buffers_in_use: u64,
}

/// A histogram of how long after its departure time each paced burst reached the device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PacingError {
    counts: [u64; Self::BOUNDS + 1],
    sum: Duration,
}

impl PacingError {
    const BOUNDS: usize = 16;
    const FIRST_BOUND_NS: u64 = 250;

    /// Each bucket's upper bound and its own count. The bounds double from 250 ns to 8.192 ms,
    /// and the last bucket has none.
    pub fn buckets(&self) -> impl Iterator<Item = (Option<Duration>, u64)> {
        let bound =
            |at| (at < Self::BOUNDS).then(|| Duration::from_nanos(Self::FIRST_BOUND_NS << at));
        self.counts.iter().enumerate().map(move |(at, &count)| (bound(at), count))
    }

    /// How many bursts were paced.
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// All their errors together.
    pub fn sum(&self) -> Duration {
        self.sum
    }

    #[inline]
    pub(crate) fn record(&mut self, error: Duration) {
        let steps = error.as_nanos().saturating_sub(1) / Self::FIRST_BOUND_NS;
        self.counts[((u64::BITS - steps.leading_zeros()) as usize).min(Self::BOUNDS)] += 1;
        self.sum += error;
    }
}

impl AddAssign<&PacingError> for PacingError {
    fn add_assign(&mut self, other: &PacingError) {
        self.counts.iter_mut().zip(other.counts).for_each(|(sum, count)| *sum += count);
        self.sum += other.sum;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_counts_in_the_first_bucket_that_holds_it() {
        let cases = [(0, 250), (250, 250), (251, 500), (1000, 1000), (8_192_000, 8_192_000)];
        let cases = cases.map(|(error, bound)| (error, Some(bound)));
        for (error, bound) in cases.into_iter().chain([(8_192_001, None), (u64::MAX, None)]) {
            let mut histogram = PacingError::default();
            histogram.record(Duration::from_nanos(error));
            let filled: Vec<_> = histogram.buckets().filter(|&(_, count)| count > 0).collect();
            assert_eq!(filled, [(bound.map(Duration::from_nanos), 1)], "{error} ns");
        }
    }
}
