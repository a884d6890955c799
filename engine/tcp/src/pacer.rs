//! Earliest departure times for one connection, and the size of each departure.
//!
//! At an [exact](Pace::Exact) rate two clocks decide. The schedule advances by exactly each
//! packet's share of the rate, so a late packet causes no drift. The peak clock lets a connection
//! that is behind its schedule run only 1/32 faster, so a core that was descheduled sends no burst.

use headstart_units::{Bandwidth, Duration, Instant};

/// Lateness that is made up at once, with a quarter of a departure: about one busy turn of the core.
const SLACK: Duration = Duration::from_micros(25);
/// Lateness beyond this is never made up.
const MAX_DEBT: Duration = Duration::from_millis(10);
/// The most sending time in one departure, as in Linux's TSO autosizing.
const QUANTUM: Duration = Duration::from_millis(1);
/// At an exact rate the quantum is this long for each connection that the core is sending on. So
/// a few connections are paced packet by packet, and no crowd has over a million departures a second.
const QUANTUM_PER_FLIGHT: Duration = Duration::from_micros(1);
/// The least quantum of a device that segments.
const TSO_QUANTUM: Duration = Duration::from_micros(25);
/// A departure of two segments may take this many quanta. Clients acknowledge them together.
const PAIR_QUANTA: u64 = 4;
/// The clocks count in 1/256 ns: at 400 Gbit/s a gap is 29 ns, and whole ones would drift by 3%.
const FRACTION_BITS: u32 = 8;

/// What the device can take now.
#[derive(Clone, Copy, Debug)]
pub struct TxBudget {
    /// The most segments.
    pub room: u32,
    /// The device cuts bursts into segments itself.
    pub segments: bool,
    /// How long before its departure the device takes a packet.
    pub horizon: Duration,
}

/// How fast a connection may send.
#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// The rate of a jump, of BBR or of a setting, which is to be kept.
    Exact(Bandwidth),
    /// A rate that only spreads a window. It is above what the window allows in the long run,
    /// and changes with each ACK.
    Spreading(Share),
}

/// A rate as so many bytes in each span, which the common departure uses without dividing.
#[derive(Clone, Copy, Debug)]
pub struct Share {
    /// Not zero.
    pub bytes: u32,
    /// At most 68 s, as an SRTT is.
    pub span: Duration,
}

impl Share {
    /// Whether `bytes` take no longer than a quantum.
    #[inline]
    pub fn fits_a_departure(self, bytes: u32) -> bool {
        self.span * bytes.into() <= QUANTUM * self.bytes.into()
    }
}

/// What an idle connection keeps of its pacer: a wait in nanoseconds, as the top half of an `f32`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pause(u16);

impl Pause {
    /// Rounds up, by less than 1%.
    #[inline]
    pub fn new(wait: Duration) -> Self {
        Self((wait.as_nanos() as f32).to_bits().div_ceil(1 << 16) as u16)
    }

    #[inline]
    pub fn get(self) -> Duration {
        Duration::from_nanos(f32::from_bits(u32::from(self.0) << 16) as u64)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Pacer {
    schedule: Instant,
    /// While spreading, this is when the latest departure was due, and `spread` is its bytes. The
    /// schedule is then worked out only when there is something to wait for.
    peak: Instant,
    spread: u32,
    fractions: [u8; 2],
    /// Data is held back by nothing but the pacer.
    waiting: bool,
}

impl Pacer {
    /// A pacer that lets nothing go before `due`.
    #[inline]
    pub fn new(due: Instant) -> Self {
        Self { schedule: due, ..Self::default() }
    }

    /// When the next packet may leave, if one is waiting for that.
    #[inline]
    pub fn waiting_until(&self) -> Option<Instant> {
        self.waiting.then(|| self.due())
    }

    #[inline]
    pub fn due(&self) -> Instant {
        self.schedule.max(self.peak)
    }

    /// Something else holds the connection back. Time that it spends so earns no credit.
    #[inline]
    pub fn rest(&mut self) {
        self.waiting = false;
    }

    /// When the next departure is due at `pace`.
    #[inline]
    pub fn wait(&mut self, pace: Pace) -> Instant {
        if let (Pace::Spreading(Share { bytes, span }), 1..) = (pace, self.spread) {
            self.schedule = self.peak + span * self.spread.into() / bytes.into();
        }
        self.due()
    }

    /// How many segments may leave, of `wanted` bytes, and when the first does; `None` if it is too
    /// early. The core is sending on `flights` connections.
    #[inline(always)]
    pub fn release(
        &mut self,
        now: Instant,
        pace: Pace,
        (wanted, mss): (u32, u32),
        budget: TxBudget,
        flights: usize,
    ) -> Option<(u32, Instant)> {
        let waited = std::mem::replace(&mut self.waiting, true);
        let (bytes, least) = match pace {
            Pace::Spreading(Share { bytes, span }) => {
                let earned = (now - self.peak) * bytes.into() >= span * self.spread.into();
                if waited || !earned {
                    self.wait(pace);
                }
                self.schedule = self.schedule.max(if waited { now - SLACK } else { now });
                (
                    if wanted > 2 * mss {
                        (QUANTUM * bytes.into() / span.as_nanos()).as_nanos()
                    } else {
                        0
                    },
                    2,
                )
            }
            Pace::Exact(rate) => {
                let floor = if budget.segments { TSO_QUANTUM } else { Duration::ZERO };
                let quantum = (QUANTUM_PER_FLIGHT * flights as u64).clamp(floor, QUANTUM);
                let gap = rate.time_for(mss.into());
                let least = 1 + u64::from(gap * 2 <= quantum * PAIR_QUANTA);
                let departure = quantum.max(gap * least);
                let (debt, slack) = if waited {
                    (MAX_DEBT + gap, SLACK + departure / 4)
                } else {
                    Default::default()
                };
                self.schedule = self.schedule.max(now - debt);
                self.peak = self.peak.max(now - slack);
                (rate.bytes_in((now - self.due() + gap).max(quantum)), least as u32)
            }
        };
        let due = self.due();
        if due > now + budget.horizon {
            return None;
        }
        let bytes = bytes.min(u32::MAX.into()) as u32;
        Some((if bytes > least * mss { bytes / mss } else { least }, due.max(now)))
    }

    /// Charges `bytes` that [`Pacer::release`] let go.
    #[inline]
    pub fn on_sent(&mut self, bytes: u32, pace: Pace) {
        let Pace::Exact(rate) = pace else { return (self.peak, self.spread) = (self.due(), bytes) };
        self.spread = 0;
        let gap = rate.time_for(u64::from(bytes) << FRACTION_BITS).as_nanos().min(u64::MAX / 2);
        let steps = [(&mut self.schedule, gap), (&mut self.peak, gap - gap / 32)];
        for ((clock, step), fraction) in steps.into_iter().zip(&mut self.fractions) {
            let total = step + u64::from(*fraction);
            *clock += Duration::from_nanos(total >> FRACTION_BITS);
            *fraction = total as u8;
        }
    }

    /// All is acknowledged. Returns when an exact rate lets the next data go.
    #[inline]
    pub fn drain(&mut self) -> Instant {
        *self = Self::new(if self.spread > 0 { Instant::ZERO } else { self.due() });
        self.schedule
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MSS: u32 = 1448;
    const ALL: (u32, u32) = (u32::MAX, MSS);
    const PLAIN: TxBudget = TxBudget { room: u32::MAX, segments: false, horizon: Duration::ZERO };

    fn spreading(rate: Bandwidth) -> Pace {
        let span = Duration::from_millis(100);
        Pace::Spreading(Share { bytes: rate.bytes_in(span) as u32, span })
    }

    /// Departure times of `count` packets when the nth wake-up is `late(n)`.
    fn departures(
        rate: Bandwidth,
        (count, flights): (usize, usize),
        mut late: impl FnMut(usize) -> u64,
    ) -> Vec<Instant> {
        let (mut pacer, mut now, mut times) =
            (Pacer::default(), Instant::from_nanos(1 << 40), Vec::new());
        let pace = Pace::Exact(rate);
        while times.len() < count {
            while let Some((segments, at)) = pacer.release(now, pace, ALL, PLAIN, flights) {
                pacer.on_sent(segments * MSS, pace);
                times.extend((0..segments).map(|_| at));
            }
            now = pacer.waiting_until().unwrap() + Duration::from_nanos(late(times.len()));
        }
        times
    }

    #[test]
    fn late_wakeups_cause_no_drift_at_any_rate_or_load() {
        let mut rng = fastrand::Rng::with_seed(4);
        let rates = [56_000, 100_000_000, 33_333_333_333, 400_000_000_000];
        let loads = rates.map(|bps| (bps, 1, 10_000)).into_iter();
        for (bps, flights, late) in loads.chain([(10_000_000, 10_000, 250_000)]) {
            let rate = Bandwidth::from_bps(bps);
            let times = departures(rate, (1_000_000, flights), |_| rng.u64(..late));
            let span = times[times.len() - 1] - times[0];
            let achieved = Bandwidth::of((times.len() as u64 - 1) * u64::from(MSS), span).unwrap();
            assert!(
                (achieved.as_bps() as f64 / bps as f64 - 1.0).abs() < 0.001,
                "{achieved} for {bps}"
            );
        }
    }

    #[test]
    fn a_descheduled_core_sends_no_burst_and_still_keeps_the_rate() {
        let rate = Bandwidth::from_mbps(100);
        let gap = rate.time_for(MSS.into());
        let times = departures(rate, (5000, 1), |sent| if sent == 100 { 5_000_000 } else { 0 });
        let mut gaps: Vec<_> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
        gaps.sort();
        assert!(gaps[0] > gap / 2 && gaps[1] > gap.mul_f64(0.96), "{:?}", &gaps[..2]);
        assert!((times[4999] - times[0]).abs_diff(gap * 4999) < gap);
    }

    #[test]
    fn resting_earns_no_credit() {
        let (mut pacer, pace) = (Pacer::default(), Pace::Exact(Bandwidth::from_mbps(1000)));
        pacer.release(Instant::ZERO, pace, ALL, PLAIN, 1);
        pacer.rest();
        let later = Instant::from_nanos(1_000_000);
        assert_eq!(pacer.release(later, pace, ALL, PLAIN, 1), Some((1, later)));
    }

    #[test]
    fn departures_are_sized_by_the_rate_the_device_and_the_load() {
        let sizes = |pace: fn(Bandwidth) -> Pace, segments, flights| {
            [1, 10, 100, 1000, 10_000].map(|mbps| {
                let (pace, budget) =
                    (pace(Bandwidth::from_mbps(mbps)), TxBudget { segments, ..PLAIN });
                Pacer::default().release(Instant::ZERO, pace, ALL, budget, flights).unwrap().0
            })
        };
        assert_eq!(sizes(Pace::Exact, false, 1), [1, 1, 1, 1, 2]);
        assert_eq!(sizes(Pace::Exact, true, 1), [1, 1, 1, 2, 21]);
        assert_eq!(sizes(Pace::Exact, false, 10_000), [1, 2, 8, 86, 863]);
        assert_eq!(sizes(spreading, false, 1), [2, 2, 8, 86, 863]);
    }

    #[test]
    fn a_higher_spreading_rate_shortens_the_wait_under_way() {
        let [slow, fast] = [1, 100].map(|mbps| spreading(Bandwidth::from_mbps(mbps)));
        let (mut pacer, soon) = (Pacer::default(), Instant::from_nanos(1_000_000));
        pacer.release(Instant::ZERO, slow, ALL, PLAIN, 1);
        pacer.on_sent(2 * MSS, slow);
        assert_eq!(pacer.release(soon, slow, ALL, PLAIN, 1), None);
        assert_eq!(pacer.release(soon, fast, ALL, PLAIN, 1), Some((8, soon)));
    }
}
