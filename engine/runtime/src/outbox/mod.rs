//! A core's frames on their way to the device.

mod offload;
mod schedule;
mod segmenter;
mod watchdog;

use std::sync::Arc;

use headstart_dpdk::{Batch, Mbuf, Pool, Queue};
use headstart_stack::{Burst, Duration, Instant, Transmitter};

pub(crate) use self::offload::{FamilyOffloads, Offloader};
pub(crate) use self::schedule::Schedule;
pub(crate) use self::segmenter::Segmenter;
use self::watchdog::Watchdog;
use crate::capture::Recorder;
use crate::inbox::Mailbox;
use crate::{Clock, CoreStatistics, PacingError};

/// The most frames that wait here for room in the ring. Past it the stack is held back.
const PENDING: usize = 128;

/// So many frames go to the device without waiting for the end of the turn. It keeps the buffers
/// in use few enough to stay in the CPU's cache.
const FLUSH: usize = 32;

/// The most empty buffers at hand, and so the most segments in a burst.
pub(crate) const SPARE: usize = 96;

/// The most buffers that a core holds.
pub(crate) const HELD: usize = PENDING + SPARE;

/// Ethernet's shortest frame, without its CRC. Not every NIC pads.
const SHORTEST_FRAME: usize = 60;

/// Where frames leave a core.
pub(crate) enum Exit {
    Queue(Queue),
    /// Through the queue of the core with this mailbox.
    Relay(Arc<[Mailbox]>, usize),
}

/// The sending side of a core. What the ring does not take stays here, in order.
pub(crate) struct Outbox {
    spare: Batch<SPARE>,
    pending: Batch<PENDING>,
    /// Frames that were built in the device's ring, ahead of `pending`, and that it has not been
    /// told of yet.
    placed: usize,
    /// The departure times of the paced bursts among those.
    departures: Vec<Instant>,
    pool: Arc<Pool>,
    clock: Clock,
    pub(crate) exit: Exit,
    pub(crate) offloader: Option<Offloader>,
    pub(crate) segmenter: Option<Segmenter>,
    pub(crate) schedule: Option<Schedule>,
    pub(crate) recorder: Option<Recorder>,
    /// Frames need padding, as they go onto a wire.
    pub(crate) pads: bool,
    /// A frame that the queue has not taken for a second is dropped. A virtual device's waits, as
    /// its peer may only be paused.
    pub(crate) unblocks: bool,
    watchdog: Watchdog,
    /// Frames that have left.
    pub(crate) sent: u64,
    discarded: u64,
    ring_full: Stall,
    pool_empty: Stall,
    pacing_error: PacingError,
}

/// A condition that holds the stack back, and how often it has begun.
#[derive(Default)]
struct Stall {
    active: bool,
    count: u64,
}

impl Stall {
    #[inline]
    fn set(&mut self, active: bool) {
        self.count += u64::from(active && !self.active);
        self.active = active;
    }
}

impl Outbox {
    pub(crate) fn new(exit: Exit, pool: Arc<Pool>, clock: Clock) -> Self {
        Self {
            spare: Batch::default(),
            pending: Batch::default(),
            placed: 0,
            departures: Vec::with_capacity(PENDING),
            pool,
            clock,
            exit,
            offloader: None,
            segmenter: None,
            schedule: None,
            recorder: None,
            pads: false,
            unblocks: false,
            watchdog: Watchdog::default(),
            sent: 0,
            discarded: 0,
            ring_full: Stall::default(),
            pool_empty: Stall::default(),
            pacing_error: PacingError::default(),
        }
    }

    /// Offers the pending frames to the device.
    #[inline]
    pub(crate) fn flush(&mut self) {
        if let Some(segmenter) = self.segmenter.as_mut().filter(|segmenter| segmenter.is_blocked())
        {
            self.sent += u64::from(segmenter.retry());
        }
        if self.pending.len() + self.placed > 0 {
            self.flush_some();
        }
    }

    #[inline]
    fn is_blocked(&self) -> bool {
        self.segmenter.as_ref().is_some_and(Segmenter::is_blocked)
    }

    /// Gives the kernel a burst in one piece. No frame may be pending, or it would be overtaken.
    fn send_whole(&mut self, burst: Burst<'_>) {
        let Some(segmenter) = &mut self.segmenter else { return };
        let now = self.clock.now();
        if let Some(departure) = burst.departure() {
            self.pacing_error.record(now - departure);
        }
        segmenter.send(burst, |pieces| {
            if let Some(recorder) = &mut self.recorder {
                let parts = pieces.iter().map(|piece| &**piece);
                recorder.record(now, parts.clone().map(<[u8]>::len).sum(), parts);
            }
        });
        self.sent += u64::from(!segmenter.is_blocked());
        self.ring_full.set(segmenter.is_blocked());
    }

    fn flush_some(&mut self) {
        if self.is_blocked() {
            return;
        }
        let before = self.pending.len() + std::mem::take(&mut self.placed);
        let offered = if self.departures.is_empty() { Instant::ZERO } else { self.clock.now() };
        match &mut self.exit {
            Exit::Queue(queue) => queue.transmit(&mut self.pending),
            Exit::Relay(mailboxes, core) => {
                let (mailbox, mut full) = (&mailboxes[*core], false);
                self.pending.sift(|frame| {
                    let refused =
                        if full { Some(frame) } else { mailbox.outgoing.push(frame).err() };
                    full = refused.is_some();
                    refused
                });
                mailbox.doorbell.ring();
            }
        }
        self.sent += (before - self.pending.len()) as u64;
        self.ring_full.set(!self.pending.is_empty());
        if self.pending.len() < before {
            for departure in self.departures.drain(..) {
                self.pacing_error.record(offered - departure);
            }
        }
    }

    /// Drops the pending frames, which have no link to go out on.
    pub(crate) fn discard(&mut self) {
        self.discarded += self.pending.len() as u64;
        self.pending.clear();
        self.departures.clear();
        self.refill();
    }

    /// Takes on frames from the cores that have no queue, and leaves room for this core's own.
    #[inline]
    pub(crate) fn relay(&mut self, mailbox: &Mailbox) {
        let share = (PENDING - self.pending.len()) / 2;
        for frame in std::iter::from_fn(|| mailbox.outgoing.pop()).take(share) {
            self.pending.push(frame);
        }
    }

    /// Whether the ring or the pool is holding frames back.
    #[inline]
    pub(crate) fn is_stalled(&self) -> bool {
        !self.pending.is_empty() || self.pool_empty.active || self.is_blocked()
    }

    /// The work that is due every 100 ms.
    pub(crate) fn tick(&mut self, has_link: bool) {
        self.refill();
        if let Some(recorder) = &mut self.recorder {
            recorder.flush();
        }
        if let Exit::Queue(queue) = &mut self.exit {
            if let Some(schedule) = &mut self.schedule {
                schedule.calibrate(|| self.clock.now(), || queue.read_clock());
            }
            queue.tick();
            if self.watchdog.tick(self.sent, !self.pending.is_empty(), has_link) && self.unblocks {
                let (waiting, rejected) = (self.pending.len() as u64, queue.rejected());
                queue.force(&mut self.pending);
                self.sent += waiting - (queue.rejected() - rejected);
                self.departures.clear();
            }
        }
    }

    pub(crate) fn report(&self, statistics: &mut CoreStatistics) {
        statistics.transmit_stalls = self.ring_full.count;
        statistics.link_down_dropped =
            self.discarded + self.segmenter.as_ref().map_or(0, |segmenter| segmenter.dropped);
        statistics.pool_stalls = self.pool_empty.count;
        statistics.pacing_error.clone_from(&self.pacing_error);
        statistics.pcap_shed = self.recorder.as_ref().map_or(0, Recorder::shed);
        if let Exit::Queue(queue) = &self.exit {
            statistics.transmit_rejected = queue.rejected();
            statistics.refusal = queue.refusal();
            statistics.is_stuck = self.watchdog.is_stuck();
        }
    }

    fn refill(&mut self) {
        let wanted = SPARE - self.spare.len();
        let filled = wanted == 0 || self.spare.allocate(&self.pool, wanted);
        if !filled && self.spare.len() < offload::RESERVE + 1 {
            // A bulk is all or nothing, and the last buffers are still of use.
            self.spare.allocate(&self.pool, offload::RESERVE + 1);
        }
        self.pool_empty.set(self.spare.len() <= offload::RESERVE);
    }

    #[inline(always)]
    fn push(&mut self, mut frame: Mbuf) {
        if self.pads {
            frame.pad(SHORTEST_FRAME);
        }
        if let Some(recorder) = &mut self.recorder {
            recorder.record(self.clock.now(), frame.len(), frame.parts());
        }
        self.pending.push(frame);
    }

    /// Sends a burst to a device without offloads, one finished frame for each segment.
    #[inline]
    fn send_finished(&mut self, burst: &mut Burst<'_>, mut stamp: Option<u64>) {
        let template = burst.template();
        if let Exit::Queue(queue) = &mut self.exit
            && let Some(ring) = queue.in_place()
            && self.pending.is_empty()
            && self.recorder.is_none()
        {
            // A few full segments at a time are a crowd's, whose payload pushes the ring out of the
            // CPU's cache anyway.
            let streams = template.is_none() && burst.payload().len() >= burst.mss();
            while ring.write(burst.frame_len(), streams, |buffer| {
                burst.write_frame_with(&template, streams, buffer);
            }) {
                self.placed += 1;
                if burst.segments() == 0 {
                    return;
                }
            }
        }
        while burst.segments() > 0 {
            let Some(mut frame) = self.spare.pop() else { return };
            self.stamp(&mut frame, stamp.take());
            frame.fill(|buffer| burst.write_frame(&template, buffer));
            self.push(frame);
        }
    }

    #[inline(always)]
    fn stamp(&self, frame: &mut Mbuf, ticks: Option<u64>) {
        if let (Some(ticks), Exit::Queue(queue)) = (ticks, &self.exit) {
            queue.schedule(frame, ticks);
        }
    }
}

impl Transmitter for Outbox {
    #[inline]
    fn room(&mut self) -> usize {
        if self.is_blocked() {
            return 0;
        }
        if self.pending.len() + self.placed >= FLUSH {
            self.flush_some();
        }
        if self.spare.len() <= SPARE - FLUSH {
            self.refill();
        }
        self.spare.len().saturating_sub(offload::RESERVE).min(PENDING - self.pending.len())
    }

    fn send_frame(&mut self, bytes: &[u8]) {
        let Some(mut frame) = self.spare.pop() else { return };
        frame.fill(|buffer| {
            // Only an echo of a merged frame could be longer, and the link could not carry it.
            let len = bytes.len().min(buffer.len());
            buffer[..len].copy_from_slice(&bytes[..len]);
            len
        });
        self.push(frame);
    }

    #[inline]
    fn send_burst(&mut self, mut burst: Burst<'_>) {
        if burst.segments() > 1 && self.segmenter.is_some() {
            self.flush();
            if self.pending.is_empty() && !self.is_blocked() {
                return self.send_whole(burst);
            }
        }
        let mut stamp = None;
        if let Some(departure) = burst.departure() {
            if self.departures.len() < PENDING {
                self.departures.push(departure);
            }
            stamp = self.schedule.as_mut().and_then(|schedule| schedule.stamp(departure));
        }
        if let Some(mut family) = self.offloader.as_ref().map(Offloader::in_any_family) {
            while let Some(offloader) = self.offloader.as_ref().filter(|_| family.checksum) {
                let Some(head) = self.spare.pop() else { return };
                let mut frame = offloader.build(&mut burst, head, &mut self.spare, &mut family);
                self.stamp(&mut frame, stamp.take());
                self.push(frame);
                if burst.segments() == 0 {
                    return;
                }
            }
        }
        self.send_finished(&mut burst, stamp);
    }

    #[inline]
    fn segments(&self) -> bool {
        self.segmenter.is_some() || self.offloader.as_ref().is_some_and(Offloader::segments)
    }

    #[inline]
    fn horizon(&self) -> Duration {
        self.schedule.as_ref().map_or(Duration::ZERO, Schedule::horizon)
    }
}
