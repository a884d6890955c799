//! Finds out whether a device sends stamped frames on time.
//!
//! A ConnectX-7 offers this by default, but `mlx5_txpp_read_clock` may read another clock than the
//! one that stamps are compared with. Frames would then leave early, or block their queue.

use std::sync::Arc;

use headstart_dpdk::{Batch, Pool, Queue};
use headstart_stack::{Duration, Instant, Mac};

use crate::Clock;
use crate::outbox::Schedule;

/// How far ahead a trial's departure is.
const LEAD: Duration = Duration::from_millis(2);

/// A frame that has not left by then never will.
const TIMEOUT: Duration = Duration::from_millis(500);

/// A trial in which this thread lost its CPU shows nothing, so there are several.
const TRIALS: usize = 40;

/// A way to send frames, and to see them leave.
pub(crate) trait Sender {
    fn now(&self) -> Instant;
    fn sleep(&self, span: Duration) {
        std::thread::sleep(span.into());
    }
    fn read_clock(&self) -> Option<u64>;
    fn send(&mut self, stamp: Option<u64>);
    fn has_left(&mut self) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Fault {
    #[error("the device's clock cannot be read")]
    NoClock,
    #[error("nothing shows when a frame leaves")]
    Unseen,
    #[error("a stamped frame left {0} early")]
    Early(Duration),
    #[error("stamped frames left at least {0} late")]
    Late(Duration),
}

impl Fault {
    /// The device was seen to be wrong, and the check did not just fail to see.
    pub(crate) fn is_the_devices(self) -> bool {
        matches!(self, Self::Early(_) | Self::Late(_))
    }
}

/// Succeeds once a frame is seen to wait until its time, and to leave within `tolerance` of it.
pub(crate) fn check(sender: &mut impl Sender, tolerance: Duration) -> Result<(), Fault> {
    sender.read_clock().ok_or(Fault::NoClock)?;
    let mut latency = TIMEOUT;
    for _ in 0..3 {
        let sent = sender.now();
        sender.send(None);
        latency = latency.min(watch(sender).ok_or(Fault::Unseen)?.1 - sent);
    }
    let (mut schedule, mut fault) = (Schedule::default(), Fault::NoClock);
    for _ in 0..TRIALS {
        schedule.calibrate(|| sender.now(), || sender.read_clock());
        let departure = sender.now() + LEAD + tolerance;
        let Some(stamp) = schedule.stamp(departure) else {
            sender.sleep(Duration::from_millis(60));
            continue;
        };
        sender.send(Some(stamp));
        let (held, left) = watch(sender).ok_or(Fault::Late(TIMEOUT - LEAD - tolerance))?;
        let late = left - departure - latency;
        if left + tolerance < departure {
            return Err(Fault::Early(departure - left));
        } else if held + tolerance >= departure && late <= tolerance {
            return Ok(());
        }
        fault = match fault {
            Fault::Late(least) => Fault::Late(least.min(late)),
            _ => Fault::Late(late),
        };
    }
    Err(fault)
}

/// The last time at which the frame had not left, and the first at which it had.
fn watch(sender: &mut impl Sender) -> Option<(Instant, Instant)> {
    let (began, mut held) = (sender.now(), Instant::ZERO);
    while held < began + TIMEOUT {
        let now = sender.now();
        if sender.has_left() {
            return Some((held, sender.now()));
        }
        held = now;
    }
    None
}

/// Sees frames leave by the return of their buffers. They are addressed to the port itself, so a
/// switch drops them.
pub(super) struct Completions<'a> {
    queue: &'a mut Queue,
    pool: Arc<Pool>,
    mac: Mac,
    clock: Clock,
    /// The buffers that were out of the pool just after the last frames were made.
    in_use: u32,
}

impl<'a> Completions<'a> {
    /// mlx5 asks for a completion only after 32 buffers.
    const FRAMES: usize = 40;
    /// It copies a short frame into its ring, and frees the buffer at once.
    const LEN: usize = 576;
    /// IEEE 802 keeps this EtherType for experiments.
    const KIND: [u8; 2] = [0x88, 0xb5];

    pub(super) fn new(queue: &'a mut Queue, pool: Arc<Pool>, mac: Mac, clock: Clock) -> Self {
        Self { queue, pool, mac, clock, in_use: 0 }
    }
}

impl Sender for Completions<'_> {
    fn now(&self) -> Instant {
        self.clock.now()
    }

    fn read_clock(&self) -> Option<u64> {
        self.queue.read_clock()
    }

    fn send(&mut self, mut stamp: Option<u64>) {
        let mut frames = Batch::<{ Completions::FRAMES }>::default();
        frames.allocate(&self.pool, Self::FRAMES);
        frames.sift(|mut frame| {
            frame.fill(|buffer| {
                buffer[..Self::LEN].fill(0);
                buffer[..14].copy_from_slice(&[&self.mac.0[..], &self.mac.0, &Self::KIND].concat());
                Self::LEN
            });
            stamp.take().into_iter().for_each(|ticks| self.queue.schedule(&mut frame, ticks));
            Some(frame)
        });
        self.in_use = self.pool.in_use();
        self.queue.transmit(&mut frames);
        // Frames that the ring did not take return to the pool without having left.
        self.in_use -= frames.len() as u32;
    }

    fn has_left(&mut self) -> bool {
        self.queue.poll_completions();
        self.pool.in_use() < self.in_use
    }
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};

    use super::*;

    /// A device that compares stamps with a clock `offset` ns ahead of the one that it shows, seen
    /// from a thread that now and then loses its CPU.
    struct Nic {
        now: Cell<u64>,
        offset: i64,
        leaves: u64,
        random: RefCell<fastrand::Rng>,
    }

    const ORIGIN: u64 = 1 << 50;
    const LATENCY: u64 = 30_000;

    impl Sender for Nic {
        fn now(&self) -> Instant {
            let mut random = self.random.borrow_mut();
            let pause = if random.u32(..5000) == 0 { random.u64(..5_000_000) } else { 0 };
            self.now.set(self.now.get() + 400 + pause);
            Instant::from_nanos(self.now.get())
        }

        fn sleep(&self, span: Duration) {
            self.now.set(self.now.get() + span.as_nanos());
        }

        fn read_clock(&self) -> Option<u64> {
            Some(ORIGIN + self.now.get())
        }

        fn send(&mut self, stamp: Option<u64>) {
            let due = stamp.map_or(0, |stamp| (stamp - ORIGIN).saturating_add_signed(-self.offset));
            self.leaves = due.max(self.now.get()) + LATENCY;
        }

        fn has_left(&mut self) -> bool {
            self.now.get() >= self.leaves
        }
    }

    #[test]
    fn only_a_device_that_keeps_its_stamps_passes() {
        for seed in 0..10 {
            for offset in [0, 200_000, 37_000_000_000, -200_000, -37_000_000_000] {
                let random = fastrand::Rng::with_seed(seed).into();
                let mut nic = Nic { now: 0.into(), offset, leaves: 0, random };
                let outcome = check(&mut nic, Duration::from_micros(50));
                let is_right = match outcome {
                    Ok(()) => offset == 0,
                    Err(Fault::Early(_)) => offset > 0,
                    Err(Fault::Late(_)) => offset < 0,
                    Err(_) => false,
                };
                assert!(is_right, "{outcome:?} at an offset of {offset} ns, with seed {seed}");
            }
        }
    }
}
