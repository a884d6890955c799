//! The plaintext that a service has written, and the stream that it writes to.

use std::cell::Cell;
use std::collections::VecDeque;
use std::net::SocketAddr;

use bytes::{Buf, Bytes};
use headstart_memory::prefetch_start;
use headstart_stack::{ConnectionId, Instant, PathInfo, Stream};

use crate::PROTOCOLS;
use crate::buffers::Buffers;
use crate::marks::Marks;
use crate::record::{Body, MAX_LEAD, MAX_PLAINTEXT};

/// The bounds of [`Stream::write`].
const MAX_BYTES: usize = 1 << 30;
const MAX_CHUNKS: usize = 1 << 20;
/// The rest of a chunk makes a record of its own if it has this many bytes.
const LEAST_UNCOPIED: usize = 4096;
/// Enough of the plaintext to start the CPU's own prefetcher.
const PREFETCHED: usize = 256;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum State {
    #[default]
    Open,
    /// The service has closed; close_notify follows the queued bytes.
    Closing,
    Closed,
    Aborted,
}

/// References to plaintext, which is encrypted only when it is about to leave.
#[derive(Default)]
pub(crate) struct Outbox {
    chunks: VecDeque<Bytes>,
    len: usize,
    pub(crate) state: State,
    /// The service found no [`Stream::demand`], and is owed `on_writable`.
    pub(crate) awaits_demand: Cell<bool>,
    /// See [`Finished::protocol`](crate::handshake::Finished::protocol).
    pub(crate) protocol: Option<u8>,
    /// All the plaintext so far, and the part of it that has been encrypted.
    pub(crate) written: u64,
    pub(crate) sealed: u64,
    pub(crate) marks: Marks,
}

impl Outbox {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// What is left of the connection's room.
    pub(crate) fn room(&self, tcp: &impl Stream) -> usize {
        tcp.room().saturating_sub(self.len)
    }

    /// What is left of the connection's demand.
    pub(crate) fn demand(&self, tcp: &impl Stream) -> usize {
        tcp.demand().saturating_sub(self.len)
    }

    /// The lengths of the next two records, of which the first may be zero. A record that spans
    /// chunks must be copied together first, so a long chunk shares none with the short ones that
    /// lead up to it, such as a frame's header.
    pub(crate) fn next_records(&self) -> [usize; 2] {
        let mut lead = 0;
        for chunk in &self.chunks {
            match chunk.len() {
                LEAST_UNCOPIED.. if lead <= MAX_LEAD => {
                    return [lead, chunk.len().min(MAX_PLAINTEXT)];
                }
                LEAST_UNCOPIED.. => break,
                len if lead + len >= MAX_PLAINTEXT => return [0, MAX_PLAINTEXT],
                len => lead += len,
            }
        }
        [0, lead]
    }

    /// Removes the first `count` bytes, and gives them to `seal`.
    pub(crate) fn take<T>(&mut self, count: usize, seal: impl FnOnce(Body<'_>) -> T) -> T {
        self.len -= count;
        self.sealed += count as u64;
        if let Some(first) = self.chunks.front().filter(|first| first.len() >= count) {
            let sealed = seal(Body::Whole(&first[..count]));
            self.advance(count);
            return sealed;
        }
        seal(Body::Pieces(count, &mut |mut out| {
            while let Some(first) = self.chunks.front().filter(|_| !out.is_empty()) {
                let part = out.split_off_mut(..first.len().min(out.len())).unwrap_or_default();
                part.copy_from_slice(&first[..part.len()]);
                self.advance(part.len());
            }
        }))
    }

    fn advance(&mut self, count: usize) {
        self.chunks[0].advance(count);
        self.chunks.pop_front_if(|first| first.is_empty());
    }

    /// Prefetches the first chunk's handle, and once that is `loaded`, its first bytes.
    #[inline]
    pub(crate) fn prefetch(&self, loaded: bool) {
        match self.chunks.front() {
            Some(first) if loaded => prefetch_start(&first[0], PREFETCHED),
            Some(first) => prefetch_start(first, size_of::<Bytes>()),
            None => {}
        }
    }

    pub(crate) fn abort(&mut self) {
        (self.chunks, self.len, self.state) = (VecDeque::new(), 0, State::Aborted);
    }
}

/// A TLS connection, as the wrapped service sees it.
pub(crate) struct Plaintext<'a, T> {
    pub(crate) tcp: &'a mut T,
    pub(crate) outbox: &'a mut Outbox,
    pub(crate) buffers: &'a mut Buffers,
}

impl<T: Stream> Stream for Plaintext<'_, T> {
    fn id(&self) -> ConnectionId {
        self.tcp.id()
    }

    fn now(&self) -> Instant {
        self.tcp.now()
    }

    fn local(&self) -> SocketAddr {
        self.tcp.local()
    }

    fn peer(&self) -> SocketAddr {
        self.tcp.peer()
    }

    fn write(&mut self, chunk: Bytes) {
        if self.outbox.state != State::Open || chunk.is_empty() {
            return;
        }
        self.outbox.len += chunk.len();
        self.outbox.written += chunk.len() as u64;
        self.outbox.chunks.push_back(chunk);
        if self.outbox.len > MAX_BYTES || self.outbox.chunks.len() > MAX_CHUNKS {
            self.abort();
        }
    }

    fn write_copy(&mut self, data: &[u8]) {
        let chunk = self.buffers.copy(data);
        self.write(chunk);
    }

    fn room(&self) -> usize {
        self.outbox.room(self.tcp)
    }

    fn demand(&self) -> usize {
        let demand = self.outbox.demand(self.tcp);
        self.outbox.awaits_demand.set(demand == 0);
        demand
    }

    /// Counts the framing of records in flight too.
    fn unacknowledged(&self) -> u64 {
        self.tcp.unacknowledged() + self.outbox.len as u64
    }

    fn mark(&mut self) -> u64 {
        self.outbox.marks.add(self.outbox.written);
        self.outbox.written
    }

    fn path(&self) -> PathInfo {
        self.tcp.path()
    }

    fn alpn(&self) -> Option<&'static [u8]> {
        self.outbox.protocol.map(|at| PROTOCOLS[usize::from(at)])
    }

    fn set_unread(&mut self, bytes: usize) {
        self.tcp.set_unread(bytes);
    }

    fn acknowledge(&mut self) {
        self.tcp.acknowledge();
    }

    fn set_timer(&mut self, deadline: Option<Instant>) {
        self.tcp.set_timer(deadline);
    }

    fn close(&mut self) {
        if self.outbox.state == State::Open {
            self.outbox.state = State::Closing;
        }
    }

    fn abort(&mut self) {
        self.outbox.abort();
        self.tcp.abort();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_chunk_shares_no_record_with_the_short_ones_before_it() {
        for (chunks, records) in [
            (&[9, 16_384, 9][..], [9, 16_384]),
            (&[200, 9, 70_000], [209, 16_384]),
            (&[5000, 9, 5000], [0, 5000]),
            (&[3000, 5000], [0, 3000]),
            (&[9, 1000, 9, 1000], [0, 2018]),
            (&[4000; 5], [0, 16_384]),
        ] {
            let chunks = chunks.iter().map(|&len| vec![0; len].into()).collect();
            assert_eq!(Outbox { chunks, ..Outbox::default() }.next_records(), records);
        }
    }
}
