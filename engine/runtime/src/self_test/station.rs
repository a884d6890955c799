//! An open device whose queues this thread polls by itself.

use headstart_dpdk::{Batch, Queue};
use headstart_stack::{Checksums, Mac, Transmitter};

use crate::Clock;
use crate::device::Opened;
use crate::inbox::Inbox;
use crate::outbox::{Exit, Outbox};

/// A frame as the device delivered it.
pub(super) struct Arrival {
    pub(super) bytes: Vec<u8>,
    pub(super) queue: usize,
    pub(super) checksums: Checksums,
}

/// The queues drop before the device.
pub(super) struct Station {
    queues: Vec<(Inbox, Outbox)>,
    pub(super) device: Opened,
    pub(super) mac: Mac,
}

fn queue_of(outbox: &mut Outbox) -> &mut Queue {
    match &mut outbox.exit {
        Exit::Queue(queue) => queue,
        Exit::Relay(..) => unreachable!("each outbox was made with a queue"),
    }
}

impl Station {
    pub(super) fn new((device, queues): (Opened, Vec<Queue>), mac: Mac, clock: Clock) -> Self {
        let wire = |(index, queue)| {
            (device.inbox(index, None), device.outbox(index, Exit::Queue(queue), clock))
        };
        Self { queues: queues.into_iter().enumerate().map(wire).collect(), device, mac }
    }

    pub(super) fn queue_count(&self) -> usize {
        self.queues.len()
    }

    /// The first queue's, through which all is sent.
    pub(super) fn outbox(&mut self) -> &mut Outbox {
        &mut self.queues[0].1
    }

    /// Sends a finished frame. One that finds no room is lost.
    pub(super) fn send(&mut self, frame: &[u8]) {
        let outbox = self.outbox();
        if outbox.room() > 0 {
            outbox.send_frame(frame);
        }
        outbox.flush();
    }

    pub(super) fn send_stamped(&mut self, bytes: &[u8], stamp: Option<u64>) {
        let mut frames = Batch::<1>::default();
        frames.allocate(&self.device.pools[0], 1);
        let queue = queue_of(self.outbox());
        frames.sift(|mut frame| {
            frame.fill(|buffer| {
                buffer[..bytes.len()].copy_from_slice(bytes);
                bytes.len()
            });
            stamp.into_iter().for_each(|ticks| queue.schedule(&mut frame, ticks));
            Some(frame)
        });
        queue.transmit(&mut frames);
    }

    pub(super) fn read_clock(&self) -> Option<u64> {
        match &self.queues[0].1.exit {
            Exit::Queue(queue) => queue.read_clock(),
            Exit::Relay(..) => None,
        }
    }

    /// How many frames the driver has refused.
    pub(super) fn rejected(&mut self) -> u64 {
        queue_of(self.outbox()).rejected()
    }

    /// Sends what is pending, and takes a burst from each queue.
    pub(super) fn poll(&mut self) -> Vec<Arrival> {
        let mut arrivals = Vec::new();
        for (index, (inbox, outbox)) in self.queues.iter_mut().enumerate() {
            outbox.flush();
            let queue = queue_of(outbox);
            queue.tick();
            inbox.fetch(queue);
            queue.rest();
            let arrival = |(bytes, checksums): (&[u8], _)| Arrival {
                bytes: bytes.into(),
                queue: index,
                checksums,
            };
            inbox.deliver(|frames| arrivals.extend(frames.map(arrival)));
        }
        let copied =
            self.device.neighbours.as_ref().and_then(|socket| socket.receive(Default::default()));
        arrivals.extend(copied.map(|bytes| Arrival {
            bytes,
            queue: 0,
            checksums: Checksums::Unverified,
        }));
        arrivals
    }
}
