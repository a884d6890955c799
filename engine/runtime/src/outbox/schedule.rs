//! Departure times on the clock of a NIC that paces.

use headstart_stack::{Duration, Instant};

/// How early a burst is handed over. A frame that waits in the queue blocks those behind it, so
/// this also bounds the delay of one that is not paced.
const HORIZON: Duration = Duration::from_micros(50);

/// A reading that took longer than this was interrupted.
const SLOWEST_READING: Duration = Duration::from_micros(10);

/// A reading this far from its prediction means that the device's clock was set.
const STEP: Duration = Duration::from_micros(50);

/// Over less than this, two readings give a poor rate.
const LEAST_SPAN: Duration = Duration::from_millis(50);

/// Maps the cores' clock onto one queue's, which has another origin and rate, and drifts.
#[derive(Default)]
pub(crate) struct Schedule {
    /// The latest reading of both clocks.
    anchor: Option<(Instant, u64)>,
    /// The device's ticks in a nanosecond. Until it is known, the core paces by itself.
    rate: Option<f64>,
    latest: u64,
}

impl Schedule {
    /// Reads both clocks again.
    pub(crate) fn calibrate(
        &mut self,
        now: impl Fn() -> Instant,
        device: impl Fn() -> Option<u64>,
    ) {
        let reading = |_| {
            let (before, ticks, after) = (now(), device()?, now());
            Some((after - before, before + (after - before) / 2, ticks))
        };
        let best = (0..3).filter_map(reading).min().filter(|&(took, ..)| took <= SLOWEST_READING);
        let Some((_, time, ticks)) = best else {
            *self = Self::default();
            return;
        };
        if let Some((then, earlier)) = self.anchor {
            let span = (time - then).as_nanos() as f64;
            let elapsed = ticks.wrapping_sub(earlier) as i64 as f64;
            let stepped = |rate: f64| (elapsed / rate - span).abs() > STEP.as_nanos() as f64;
            if elapsed <= 0.0 || self.rate.is_some_and(stepped) {
                *self = Self::default();
            } else if time - then < LEAST_SPAN {
                return;
            } else {
                self.rate = Some(elapsed / span);
            }
        }
        self.anchor = Some((time, ticks));
    }

    #[inline]
    pub(super) fn horizon(&self) -> Duration {
        if self.rate.is_some() { HORIZON } else { Duration::ZERO }
    }

    /// The device's time for `departure`. Stamps never go back, as the queue keeps its order.
    #[inline]
    pub(crate) fn stamp(&mut self, departure: Instant) -> Option<u64> {
        let ((time, ticks), rate) = self.anchor.zip(self.rate)?;
        let ahead = ((departure - time).as_nanos() as f64 * rate) as u64;
        self.latest = self.latest.max(ticks.wrapping_add(ahead));
        Some(self.latest)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};

    use super::*;

    /// A queue that sends in order, each frame no earlier than its stamp, on a clock of its own
    /// that takes up to 600 ns to read.
    struct Nic {
        now: Cell<u64>,
        origin: Cell<f64>,
        rate: f64,
        /// The change of the rate in each second, as a fraction.
        drift: f64,
        free_at: Cell<u64>,
        random: RefCell<fastrand::Rng>,
    }

    impl Nic {
        fn new(rate: f64, drift: f64) -> Self {
            let random = fastrand::Rng::with_seed(7).into();
            Self { now: 0.into(), origin: 3e14.into(), rate, drift, free_at: 0.into(), random }
        }

        fn ticks(&self, at: u64) -> u64 {
            let at = at as f64;
            (self.origin.get() + at * self.rate * (1.0 + self.drift * at / 2e9)) as u64
        }

        fn calibrate(&self, schedule: &mut Schedule) {
            let pass = || self.now.set(self.now.get() + self.random.borrow_mut().u64(100..300));
            let read = || {
                pass();
                let ticks = self.ticks(self.now.get());
                pass();
                Some(ticks)
            };
            schedule.calibrate(|| Instant::from_nanos(self.now.get()), read);
        }

        /// When a frame that is handed over now leaves.
        fn send(&self, stamp: Option<u64>) -> u64 {
            let mut leaves = self.now.get().max(self.free_at.get());
            while stamp.is_some_and(|stamp| self.ticks(leaves) < stamp) {
                leaves +=
                    ((stamp.unwrap() - self.ticks(leaves)) as f64 / self.rate / 2.0) as u64 + 1;
            }
            self.free_at.set(leaves);
            leaves
        }

        /// Sends a frame each millisecond for `span`, from a core that is up to 40 µs late for
        /// its hand-over, and returns the greatest error.
        fn run(&self, schedule: &mut Schedule, span: Duration) -> u64 {
            let (start, mut worst) = (self.now.get(), 0);
            for step in 1..=span.as_millis() {
                let departure = start + step * 1_000_000;
                let late = self.random.borrow_mut().u64(..40_000);
                self.now.set(departure - schedule.horizon().as_nanos() + late);
                let leaves = self.send(schedule.stamp(Instant::from_nanos(departure)));
                worst = worst.max(leaves.abs_diff(departure));
                if step % 100 == 0 {
                    self.calibrate(schedule);
                }
            }
            worst
        }
    }

    fn calibrated(nic: &Nic) -> Schedule {
        let mut schedule = Schedule::default();
        assert!(nic.run(&mut schedule, Duration::from_millis(200)) > 30_000, "the core is late");
        schedule
    }

    #[test]
    fn frames_leave_on_time_whatever_the_devices_clock() {
        for (rate, drift) in [(1.0, 0.0), (0.156_25, 1e-6), (1.000_08, -2e-6), (2.5, 0.0)] {
            let nic = Nic::new(rate, drift);
            let worst = nic.run(&mut calibrated(&nic), Duration::from_secs(10));
            assert!(worst < 700, "{worst} ns at {rate} ticks in a nanosecond");
        }
    }

    #[test]
    fn a_clock_that_is_set_is_learned_again() {
        for step in [5e9, -2e7] {
            let nic = Nic::new(1.0, 0.0);
            let mut schedule = calibrated(&nic);
            nic.run(&mut schedule, Duration::from_millis(100));
            nic.origin.set(nic.origin.get() + step);
            nic.calibrate(&mut schedule);
            assert_eq!(schedule.horizon(), Duration::ZERO);
            assert!(nic.run(&mut schedule, Duration::from_millis(100)) < 40_000);
            assert!(nic.run(&mut schedule, Duration::from_secs(1)) < 700);
        }
    }

    #[test]
    fn a_frame_behind_a_later_one_waits_at_most_the_horizon() {
        let nic = Nic::new(1.0, 0.0);
        let mut schedule = calibrated(&nic);
        let now = Instant::from_nanos(nic.now.get());
        let later = schedule.stamp(now + HORIZON);
        let earlier = schedule.stamp(now + HORIZON / 2);
        assert_eq!(earlier, later, "stamps never go back");
        let leaves = [later, earlier, None].map(|stamp| nic.send(stamp) - now.as_nanos());
        assert!(leaves.iter().all(|&wait| wait.abs_diff(HORIZON.as_nanos()) < 700), "{leaves:?}");
    }

    #[test]
    fn a_clock_that_cannot_be_read_leaves_pacing_to_the_core() {
        let nic = Nic::new(1.0, 0.0);
        let mut schedule = calibrated(&nic);
        schedule.calibrate(|| Instant::from_nanos(nic.now.get()), || None);
        assert_eq!((schedule.horizon(), schedule.stamp(Instant::NEVER)), (Duration::ZERO, None));
    }
}
