//! A transmit ring in memory, with or without a NIC's offloads.

use std::ops::Range;

use headstart_stack::{Burst, Bytes, Transmitter};

/// Frames that the ring holds, and the distance between them, as with mbufs.
const SLOTS: usize = 256;
const STRIDE: usize = 2176;

pub struct Ring {
    /// The device fills in checksums, cuts bursts into segments, and reads payload in place.
    offloads: bool,
    memory: Vec<u8>,
    slots: Vec<Slot>,
    /// As on a NIC, each run of payload holds a reference to its chunk until it has been sent.
    attached: Vec<(Bytes, Range<usize>)>,
}

struct Slot {
    len: usize,
    attached: Range<usize>,
}

/// What the server put in one slot: one segment, or with offloads a whole burst.
pub struct Sent<'a> {
    pub frame: &'a [u8],
    attached: &'a [(Bytes, Range<usize>)],
}

impl<'a> Sent<'a> {
    /// The payload that follows the frame's own bytes.
    pub fn attached(&self) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
        self.attached.iter().map(|(chunk, run)| &chunk[run.clone()])
    }
}

impl Ring {
    pub fn new(offloads: bool) -> Self {
        Self { offloads, memory: vec![0; SLOTS * STRIDE], slots: Vec::new(), attached: Vec::new() }
    }

    pub fn sent(&self) -> impl Iterator<Item = Sent<'_>> {
        self.memory.chunks(STRIDE).zip(&self.slots).map(|(buffer, slot)| Sent {
            frame: &buffer[..slot.len],
            attached: &self.attached[slot.attached.clone()],
        })
    }

    /// Frees what was sent. On a NIC this is the server's work too.
    pub fn complete(&mut self) {
        self.slots.clear();
        self.attached.clear();
    }

    fn push(&mut self, write: impl FnOnce(&mut [u8], &mut Vec<(Bytes, Range<usize>)>) -> usize) {
        let first = self.attached.len();
        let len = write(&mut self.memory[self.slots.len() * STRIDE..], &mut self.attached);
        self.slots.push(Slot { len, attached: first..self.attached.len() });
    }
}

impl Transmitter for Ring {
    fn room(&mut self) -> usize {
        SLOTS - self.slots.len()
    }

    fn send_frame(&mut self, frame: &[u8]) {
        self.push(|buffer, _| {
            buffer[..frame.len()].copy_from_slice(frame);
            frame.len()
        });
    }

    #[inline]
    fn send_burst(&mut self, mut burst: Burst<'_>) {
        if !self.offloads {
            let template = burst.template();
            while burst.segments() > 0 {
                self.push(|buffer, _| burst.write_frame(&template, buffer));
            }
            return;
        }
        self.push(|buffer, attached| {
            let segments = burst.segments();
            let (layout, mut left) = burst.write_headers(segments, buffer);
            layout.finish_for_offload(segments > 1, buffer);
            while left > 0 {
                let (chunk, run) = burst.take_payload(left);
                let start = run.as_ptr().addr() - chunk.as_ptr().addr();
                attached.push((chunk.clone(), start..start + run.len()));
                left -= run.len();
            }
            layout.payload
        });
    }

    fn segments(&self) -> bool {
        self.offloads
    }
}
