//! Round-trip time and the retransmission timeout (RFC 6298).

use headstart_units::Duration;

const INITIAL_RTO: Duration = Duration::from_secs(1);
/// §5.7: the timeout for data after a handshake that timed out and gave no sample.
const FALLBACK_RTO: Duration = Duration::from_secs(3);
const MAX_RTO: Duration = Duration::from_secs(60);

/// A duration in four bytes: up to 68 s, in steps of 16 ns.
#[derive(Clone, Copy, Debug)]
struct Short(u32);

impl Short {
    const STEP_BITS: u32 = 4;

    #[inline]
    const fn new(span: Duration) -> Self {
        let steps = span.as_nanos() >> Self::STEP_BITS;
        Self(if steps > u32::MAX as u64 { u32::MAX } else { steps as u32 })
    }

    #[inline]
    fn get(self) -> Duration {
        Duration::from_nanos(u64::from(self.0) << Self::STEP_BITS)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Rtt {
    /// Zero until the first sample.
    smoothed: Short,
    variation: Short,
    min: Duration,
}

impl Rtt {
    pub const UNKNOWN: Self =
        Self { smoothed: Short(0), variation: Short::new(INITIAL_RTO), min: Duration::MAX };

    /// SRTT, or the initial timeout while there is no sample.
    #[inline]
    pub fn smoothed(&self) -> Duration {
        if self.smoothed.0 == 0 { INITIAL_RTO } else { self.smoothed.get() }
    }

    #[inline]
    pub fn min(&self) -> Option<Duration> {
        (self.min != Duration::MAX).then_some(self.min)
    }

    #[inline]
    pub fn observe_min(&mut self, sample: Duration) {
        self.min = self.min.min(sample.max(Duration::from_nanos(1)));
    }

    /// Takes one of about `per_round` samples in this round trip. The variation decays by the
    /// round and not by the sample, or it would forget within one window (RFC 7323 Appendix G).
    #[inline]
    pub fn update(&mut self, sample: Duration, per_round: u32) {
        let (sample, smoothed) = (Short::new(sample).0.max(1), self.smoothed.0);
        if smoothed == 0 {
            (self.smoothed, self.variation) = (Short(sample), Short(sample / 2));
            return;
        }
        let (error, variation) = (smoothed.abs_diff(sample), self.variation.0);
        self.variation.0 = if error > variation {
            variation + (error - variation) / 4
        } else {
            variation - ((variation - error) >> (2 + per_round.max(1).ilog2()).min(31))
        };
        self.smoothed.0 = ((u64::from(smoothed) * 7 + u64::from(sample)) / 8) as u32;
    }

    pub fn handshake_timed_out(&mut self) {
        if self.smoothed.0 == 0 {
            self.variation = Short::new(FALLBACK_RTO);
        }
    }

    /// The timeout after `backoff` doublings. As in Linux, the floor is on the margin over SRTT,
    /// which must cover a delayed ACK on a path of any length.
    #[inline]
    pub fn rto(&self, min_margin: Duration, backoff: u8) -> Duration {
        let base = if self.smoothed.0 == 0 {
            self.variation.get()
        } else {
            self.smoothed.get() + (self.variation.get() * 4).max(min_margin)
        };
        (if backoff == 0 { base } else { base * (1 << backoff.min(32)) }).min(MAX_RTO)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: fn(u64) -> Duration = Duration::from_millis;

    #[test]
    fn follows_rfc_6298_section_2() {
        let mut rtt = Rtt::UNKNOWN;
        assert_eq!(rtt.rto(MS(1), 0), MS(1000));
        rtt.update(MS(800), 1);
        assert_eq!(rtt.rto(MS(1), 0), MS(800 + 4 * 400));
        rtt.update(MS(1600), 1);
        assert_eq!((rtt.smoothed(), rtt.rto(MS(1), 0)), (MS(900), MS(900 + 4 * 500)));
        rtt.update(MS(900), 1);
        assert_eq!(rtt.rto(MS(1), 0), MS(900 + 4 * 375));
        assert_eq!(rtt.rto(MS(1), 2), MS(4 * 2400));
        assert_eq!(rtt.rto(MS(1), 200), MS(60_000));
    }
}
