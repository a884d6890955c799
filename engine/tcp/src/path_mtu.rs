//! The segment size that the path carries: from ICMP (RFC 1191, RFC 8201), or from timeouts when
//! the path drops large packets in silence (RFC 4821 §7.7).

use headstart_units::{Duration, Instant};

/// RFC 1191 §3: how long before a larger size is tried again.
const RAISE_AFTER: Duration = Duration::from_secs(600);
/// The same after a first fallback from timeouts, which an outage can cause too. It doubles with
/// each further reduction.
const RETRY_AFTER: Duration = Duration::from_secs(10);
/// Each reduction cuts the whole flight again, so the one after this many goes to the least MTU.
const MAX_REPORTS: u8 = 4;
/// Consecutive timeouts, and the MTU tried at that point.
const FALLBACKS: [(u8, u32); 2] = [(2, 1280), (4, 576)];

#[derive(Clone, Debug)]
pub struct PathMtu {
    /// In seconds.
    raise_at: u32,
    /// The payload that the handshake allows.
    negotiated: u16,
    /// The payload before a fallback that is not yet confirmed, or zero.
    before_fallback: u16,
    /// The headers of a data segment.
    overhead: u8,
    is_v4: bool,
    /// Reports since the size was last raised, and fallbacks ever.
    reports: u8,
    fallbacks: u8,
}

fn seconds(time: Instant) -> u32 {
    (time.as_nanos() / 1_000_000_000) as u32
}

impl PathMtu {
    pub fn new(is_v4: bool, options: u32, mss: u32) -> Self {
        let overhead = (Self::headers(is_v4) + options) as u8;
        Self {
            raise_at: u32::MAX,
            negotiated: mss as u16,
            before_fallback: 0,
            overhead,
            is_v4,
            reports: 0,
            fallbacks: 0,
        }
    }

    /// The IP and TCP headers without options.
    pub fn headers(is_v4: bool) -> u32 {
        if is_v4 { 40 } else { 60 }
    }

    /// The payload for `mtu`, if that is less than `mss`. No report takes it below the least MTU
    /// of the family.
    fn lower(&mut self, now: Instant, mtu: u32, mss: u32) -> Option<u32> {
        let lowered = mtu.max(if self.is_v4 { 576 } else { 1280 }) - u32::from(self.overhead);
        (lowered < mss).then(|| {
            self.raise_at = seconds(now + RAISE_AFTER);
            lowered
        })
    }

    /// The payload to use after an ICMP report of `mtu`, if that changes it.
    pub fn on_report(&mut self, now: Instant, mtu: u32, mss: u32) -> Option<u32> {
        let lowered = self.lower(now, mtu, mss)?;
        self.reports = self.reports.saturating_add(1);
        if self.reports > MAX_REPORTS { self.lower(now, 0, mss) } else { Some(lowered) }
    }

    /// A smaller payload to try after `timeouts` in a row for a segment of `len` bytes.
    pub fn on_timeout(&mut self, now: Instant, timeouts: u8, len: u32, mss: u32) -> Option<u32> {
        let (_, mtu) = FALLBACKS.into_iter().find(|(after, _)| *after == timeouts)?;
        let lowered = self.lower(now, mtu, len.min(mss))?;
        self.raise_at = seconds(now + (RETRY_AFTER * (1 << self.fallbacks)).min(RAISE_AFTER));
        self.fallbacks = (self.fallbacks + 1).min(8);
        if self.before_fallback == 0 {
            self.before_fallback = mss as u16;
        }
        Some(lowered)
    }

    /// The payload to go back to, now that data is acknowledged after `timeouts`. If the first
    /// smaller segment was lost as well, the cause was an outage and not its size.
    #[inline]
    pub fn on_progress(&mut self, now: Instant, timeouts: u8) -> Option<u32> {
        if self.before_fallback != 0 {
            let before = std::mem::take(&mut self.before_fallback);
            return FALLBACKS.iter().all(|(after, _)| *after != timeouts).then_some(before.into());
        }
        (self.raise_at != u32::MAX && seconds(now) >= self.raise_at).then(|| {
            (self.raise_at, self.reports) = (u32::MAX, 0);
            self.negotiated.into()
        })
    }
}
