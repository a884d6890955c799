//! How an idle core waits, and how it is woken.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::Wake;

use crossbeam_utils::CachePadded;
use headstart_stack::{Duration, Instant};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

use crate::Clock;

const AWAKE: u8 = 0;
const RUNG: u8 = 1;
const ASLEEP: u8 = 2;

/// Wakes one core. It costs a system call only while that core sleeps.
pub(crate) struct Doorbell {
    state: CachePadded<AtomicU8>,
    event: OwnedFd,
}

impl Doorbell {
    pub(crate) fn new() -> io::Result<Self> {
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { state: AtomicU8::new(AWAKE).into(), event })
    }

    /// The core runs a whole turn after this call, and sees all that was written before it.
    pub(crate) fn ring(&self) {
        if self.state.swap(RUNG, Ordering::AcqRel) == ASLEEP {
            // A full counter wakes the core just as well.
            let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
        }
    }

    /// Sleeps until rung, until `device` is readable, or for `span`. Returns whether it was `span`.
    fn wait(&self, span: Duration, device: Option<BorrowedFd<'_>>) -> bool {
        let mut timed_out = false;
        if self.state.swap(ASLEEP, Ordering::AcqRel) != RUNG {
            let watch = |fd| PollFd::from_borrowed_fd(fd, PollFlags::IN);
            let mut fds = [self.event.as_fd(), device.unwrap_or(self.event.as_fd())].map(watch);
            let watched = 1 + usize::from(device.is_some());
            let timeout = Timespec::try_from(std::time::Duration::from(span)).unwrap_or_default();
            timed_out = poll(&mut fds[..watched], Some(&timeout)) == Ok(0);
            if !fds[0].revents().is_empty() {
                let _ = rustix::io::read(&self.event, &mut [0; 8]);
            } else if fds[1].revents().intersects(PollFlags::ERR | PollFlags::HUP) {
                // The interface is down or gone, and would end every sleep at once.
                let _ = rustix::net::sockopt::socket_error(&fds[1]);
                let nap = Timespec { tv_sec: 0, tv_nsec: 2_000_000 };
                let _ = poll(&mut fds[..1], Some(&nap));
            }
        }
        self.state.swap(AWAKE, Ordering::AcqRel);
        timed_out
    }
}

impl Wake for Doorbell {
    fn wake(self: Arc<Self>) {
        self.ring();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.ring();
    }
}

/// How a core learns of a frame while it sleeps.
#[derive(Clone, Copy)]
pub(crate) enum Arrival<'a> {
    /// This descriptor becomes readable.
    Readable(BorrowedFd<'a>),
    /// Another core rings.
    Rung,
    /// It does not, so it naps.
    Silent,
}

/// What a core with nothing to do knows.
#[derive(Clone, Copy)]
pub(crate) struct IdleState {
    pub(crate) now: Instant,
    pub(crate) deadline: Instant,
    pub(crate) last_received: Instant,
    /// A peer may answer at any moment, and the time of its ACK feeds the bandwidth estimate.
    pub(crate) expecting: bool,
}

/// Decides between spinning and sleeping.
pub(crate) struct Sleeper {
    doorbell: Arc<Doorbell>,
    /// The core has its CPU to itself, so spinning costs nobody.
    pinned: bool,
    /// How long before a deadline to wake: about the 97th percentile of recent oversleeping.
    margin: Duration,
}

impl Sleeper {
    const LEAST_MARGIN: Duration = Duration::from_micros(10);
    const MOST_MARGIN: Duration = Duration::from_micros(200);
    /// A sleep costs about this much CPU time.
    const SHORTEST: Duration = Duration::from_micros(10);

    /// For the calling thread.
    pub(crate) fn new(doorbell: Arc<Doorbell>, pinned: bool) -> Self {
        // The default slack would add up to 50 µs to every sleep.
        let _ = rustix::thread::set_current_timer_slack(Some(std::num::NonZeroU64::MIN));
        Self { doorbell, pinned, margin: Duration::from_micros(60) }
    }

    /// How long to sleep, or `None` to spin.
    #[inline]
    pub(crate) fn plan(&self, idle: IdleState, arrival: Arrival<'_>) -> Option<Duration> {
        let micros = Duration::from_micros;
        let (linger, longest) = match (arrival, self.pinned) {
            (Arrival::Silent, true) => {
                (micros(100_000), micros(if idle.expecting { 20 } else { 200 }))
            }
            (Arrival::Silent, false) => {
                (micros(1_000), micros(if idle.expecting { 50 } else { 1_000 }))
            }
            // Waking takes up to 100 µs, which would shorten a train of ACKs by as much.
            (_, true) => (micros(if idle.expecting { 100_000 } else { 1_000 }), Duration::MAX),
            (_, false) => (micros(50), Duration::MAX),
        };
        let margin = if self.pinned { Self::MOST_MARGIN } else { self.margin };
        let span = (idle.deadline - idle.now - margin).min(longest);
        (idle.now - idle.last_received >= linger && span >= Self::SHORTEST).then_some(span)
    }

    pub(crate) fn sleep(&mut self, span: Duration, arrival: Arrival<'_>, clock: &Clock) {
        let due = clock.now() + span;
        let device = if let Arrival::Readable(fd) = arrival { Some(fd) } else { None };
        if self.doorbell.wait(span, device) {
            self.overslept(clock.now() - due);
        }
    }

    fn overslept(&mut self, by: Duration) {
        let step = self.margin / 8;
        let margin = if by > self.margin { self.margin + step } else { self.margin - step / 32 };
        self.margin = margin.clamp(Self::LEAST_MARGIN, Self::MOST_MARGIN);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    #[test]
    fn a_ring_is_never_lost() {
        let (ping, pong) = (Doorbell::new().unwrap(), Doorbell::new().unwrap());
        let ball = std::sync::atomic::AtomicU32::new(0);
        let play = |ours: &Doorbell, theirs: &Doorbell, first: u32| {
            for turn in (first..400).step_by(2) {
                while ball.load(Ordering::Relaxed) != turn {
                    assert!(!ours.wait(MINUTE, None), "slept through a ring");
                }
                ball.store(turn + 1, Ordering::Relaxed);
                theirs.ring();
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(|| play(&ping, &pong, 0));
            play(&pong, &ping, 1);
        });
    }

    #[test]
    fn the_margin_settles_just_above_the_usual_oversleep() {
        let mut sleeper = Sleeper::new(Arc::new(Doorbell::new().unwrap()), false);
        let mut random = fastrand::Rng::with_seed(1);
        let mut late = 0;
        for _ in 0..10_000 {
            let by = Duration::from_nanos(random.u64(20_000..40_000));
            late += u32::from(by > sleeper.margin);
            sleeper.overslept(by);
        }
        assert!(
            late < 500 && sleeper.margin < Duration::from_micros(50),
            "{late} {}",
            sleeper.margin
        );

        let now = Instant::ZERO + MINUTE;
        let idle = |ahead| IdleState {
            now,
            deadline: now + ahead,
            last_received: Instant::ZERO,
            expecting: true,
        };
        assert_eq!(sleeper.plan(idle(MINUTE), Arrival::Rung), Some(MINUTE - sleeper.margin));
        assert_eq!(sleeper.plan(idle(sleeper.margin), Arrival::Rung), None);
    }
}
