//! A stream as the service sees it, and what the service writes to it.

use std::cell::Cell;
use std::collections::VecDeque;
use std::net::SocketAddr;

use bytes::BytesMut;
use headstart_http2::MAX_PAYLOAD;
use headstart_stack::{Bytes, Chunk, ConnectionId, Instant, PathInfo, Stream};

/// Copied bytes are cut from blocks of this size.
const COPY_BLOCK: usize = 4096;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum State {
    #[default]
    Open,
    Closed,
    Aborted,
}

/// References to what the service has written and the layer has not framed. The service is told
/// of room for one frame, so this holds little more than one chunk.
#[derive(Default)]
pub(super) struct Outbox {
    chunks: VecDeque<Chunk>,
    /// How much of the first chunk is gone.
    start: usize,
    len: usize,
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// What is left of the first chunk.
    pub fn first(&self) -> &[u8] {
        self.chunks.front().map_or(&[], |chunk| &chunk[self.start..])
    }

    /// Drops `count` bytes of [`Outbox::first`].
    pub fn skip(&mut self, count: usize) {
        (self.start, self.len) = (self.start + count, self.len - count);
        if self.first().is_empty() {
            self.start = 0;
            self.chunks.pop_front();
        }
    }

    /// Moves `count` bytes to `tcp`, without a copy.
    pub fn send(&mut self, mut count: usize, tcp: &mut impl Stream) {
        while let Some(chunk) = self.chunks.front().filter(|_| count > 0) {
            let len = count.min(chunk.len() - self.start);
            tcp.write_chunk(chunk.slice(self.start..self.start + len));
            self.skip(len);
            count -= len;
        }
    }

    pub fn clear(&mut self) {
        self.chunks.clear();
        (self.start, self.len) = (0, 0);
    }
}

/// What the service has done to a stream.
#[derive(Default)]
pub(super) struct Endpoint {
    pub outbox: Outbox,
    pub written: u64,
    pub state: State,
    /// The service found no room, and is owed `on_writable`.
    pub is_blocked: Cell<bool>,
    pub unread: usize,
    pub timer: Option<Instant>,
}

/// A stream during one call of the service.
pub(super) struct Pipe<'a, T> {
    pub id: ConnectionId,
    pub tcp: &'a T,
    pub endpoint: &'a mut Endpoint,
    pub copies: &'a mut BytesMut,
    /// The layer wants a head, or the stream's turn has come. So a stream that waits for its
    /// turn holds none of its file.
    pub may_write: bool,
}

impl<T: Stream> Stream for Pipe<'_, T> {
    fn id(&self) -> ConnectionId {
        self.id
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
        self.write_chunk(chunk.into());
    }

    fn write_chunk(&mut self, chunk: Chunk) {
        let Endpoint { outbox, written, state, .. } = self.endpoint;
        if *state == State::Open && !chunk.is_empty() {
            outbox.len += chunk.len();
            *written += chunk.len() as u64;
            outbox.chunks.push_back(chunk);
        }
    }

    fn write_copy(&mut self, data: &[u8]) {
        if self.copies.capacity() < data.len() {
            self.copies.reserve(data.len().max(COPY_BLOCK));
        }
        self.copies.extend_from_slice(data);
        let chunk = self.copies.split().freeze();
        self.write(chunk);
    }

    fn room(&self) -> usize {
        let has_room = self.may_write && self.endpoint.outbox.is_empty();
        self.endpoint.is_blocked.set(!has_room);
        if has_room { MAX_PAYLOAD } else { 0 }
    }

    /// What has been framed is the connection's to watch.
    fn unacknowledged(&self) -> u64 {
        self.endpoint.outbox.len as u64
    }

    /// A stream has one response, and the layer itself marks the end of that.
    fn mark(&mut self) -> u64 {
        self.endpoint.written
    }

    fn path(&self) -> PathInfo {
        self.tcp.path()
    }

    fn set_unread(&mut self, bytes: usize) {
        self.endpoint.unread = bytes;
    }

    fn set_timer(&mut self, deadline: Option<Instant>) {
        self.endpoint.timer = deadline;
    }

    fn close(&mut self) {
        if self.endpoint.state == State::Open {
            self.endpoint.state = State::Closed;
        }
    }

    fn abort(&mut self) {
        self.endpoint.state = State::Aborted;
    }
}
