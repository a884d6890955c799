//! One connection's bytes on their way between its task and its poll core.

use std::io::{self, ErrorKind, IoSlice};
use std::mem;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::{Context, Poll, Waker};

use bytes::{Buf, Bytes, BytesMut};
use headstart_runtime::{ConnectionId, End, PathInfo, Stream};
use tokio::io::ReadBuf;

/// Fewer unread bytes do not shrink the receive window, so a request costs no second update.
const UNREAD_SLACK: usize = 64 << 10;
/// An empty buffer keeps at most this much memory.
const KEPT_BYTES: usize = 16 << 10;

/// The lock is contended only if the stream has been moved to another thread.
#[derive(Default)]
pub(crate) struct Pipe {
    /// Set once the core has begun the connection.
    pub id: OnceLock<ConnectionId>,
    state: Mutex<State>,
}

impl Pipe {
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What the task wants of the connection. It only ever moves down this list.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Intent {
    #[default]
    Open,
    /// A FIN after the queued bytes.
    Shutdown,
    /// The same, and nothing will be read any more.
    Close,
    Abort,
}

#[derive(Default)]
pub(crate) struct State {
    /// Ours and the peer's, once the handshake is done.
    addresses: Option<(SocketAddr, SocketAddr)>,
    pub path: PathInfo,
    input: BytesMut,
    input_ended: bool,
    /// What the receive window has been shrunk by.
    reported_unread: usize,
    /// Written and not yet given to TCP: the chunks, and then the tail.
    chunks: Vec<Bytes>,
    tail: BytesMut,
    /// What may still be written before TCP asks for more.
    room: usize,
    intent: Intent,
    /// Why the connection is gone, if it is.
    failure: Option<(ErrorKind, String)>,
    /// The core has something to do, and it has been told so.
    is_dirty: bool,
    is_posted: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

fn wait<T>(slot: &mut Option<Waker>, cx: &Context<'_>) -> Poll<T> {
    *slot = Some(cx.waker().clone());
    Poll::Pending
}

/// The task's side.
impl State {
    /// Whether the caller must now ask the core to [`sync`](State::sync).
    pub fn take_post(&mut self) -> bool {
        self.is_dirty && self.failure.is_none() && !mem::replace(&mut self.is_posted, true)
    }

    fn error(&self) -> Option<io::Error> {
        self.failure.as_ref().map(|(kind, cause)| io::Error::new(*kind, cause.clone()))
    }

    pub fn poll_connected(
        &mut self,
        cx: &Context<'_>,
    ) -> Poll<io::Result<(SocketAddr, SocketAddr)>> {
        match self.addresses.map(Ok).or_else(|| self.error().map(Err)) {
            Some(outcome) => Poll::Ready(outcome),
            None => wait(&mut self.writer, cx),
        }
    }

    /// Bytes that arrived before a failure are read first.
    pub fn poll_read(&mut self, cx: &Context<'_>, to: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.input.is_empty() && !self.input_ended && to.remaining() > 0 {
            return match self.error() {
                Some(error) => Poll::Ready(Err(error)),
                None => wait(&mut self.reader, cx),
            };
        }
        let count = self.input.len().min(to.remaining());
        to.put_slice(&self.input[..count]);
        self.input.advance(count);
        if self.input.is_empty() && self.input.try_reclaim(KEPT_BYTES + 1) {
            self.input = BytesMut::new();
        }
        self.is_dirty |= self.reported_unread > 0;
        Poll::Ready(Ok(()))
    }

    pub fn poll_writable(&mut self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        match self.error() {
            Some(error) => Poll::Ready(Err(error)),
            None if self.intent > Intent::Open => Poll::Ready(Err(ErrorKind::BrokenPipe.into())),
            None if self.room == 0 => wait(&mut self.writer, cx),
            None => Poll::Ready(Ok(())),
        }
    }

    /// Copies as much as there is room for.
    pub fn write(&mut self, slices: &[IoSlice<'_>]) -> usize {
        let count = slices.iter().map(|slice| slice.len()).sum::<usize>().min(self.room);
        self.tail.reserve(count);
        for slice in slices {
            let taken = &slice[..slice.len().min(self.room)];
            self.tail.extend_from_slice(taken);
            self.room -= taken.len();
        }
        self.is_dirty = true;
        count
    }

    /// Moves the start of `bytes` to the connection, without a copy.
    pub fn write_bytes(&mut self, bytes: &mut Bytes) {
        self.seal_tail();
        let chunk = bytes.split_to(bytes.len().min(self.room));
        self.room -= chunk.len();
        self.chunks.push(chunk);
        self.is_dirty = true;
    }

    fn seal_tail(&mut self) {
        match self.tail.len() {
            0 => {}
            1..=KEPT_BYTES => self.chunks.push(self.tail.split().freeze()),
            _ => self.chunks.push(mem::take(&mut self.tail).freeze()),
        }
    }

    pub fn intend(&mut self, intent: Intent) {
        self.is_dirty |= intent > self.intent;
        self.intent = self.intent.max(intent);
        if self.intent >= Intent::Close {
            (self.input, self.reader, self.writer) = Default::default();
        }
    }
}

/// The core's side.
impl State {
    pub fn on_connected(&mut self, stream: &mut impl Stream) {
        self.addresses = Some((stream.local(), stream.peer()));
        self.sync(stream);
    }

    /// Takes the wakers of the calls that need wait no longer.
    pub fn take_woken(&mut self) -> impl Iterator<Item = Waker> + use<> {
        let has_failed = self.failure.is_some();
        let is_readable = has_failed || self.input_ended || !self.input.is_empty();
        let is_writable = has_failed || self.room > 0;
        self.reader.take_if(|_| is_readable).into_iter().chain(self.writer.take_if(|_| is_writable))
    }

    /// Gives TCP what the task has written or asked for, and learns of new room.
    pub fn sync(&mut self, stream: &mut impl Stream) {
        (self.is_dirty, self.is_posted) = (false, false);
        self.seal_tail();
        self.chunks.drain(..).for_each(|chunk| stream.write(chunk));
        match self.intent {
            Intent::Open => {}
            Intent::Shutdown | Intent::Close => stream.close(),
            Intent::Abort => stream.abort(),
        }
        self.report_unread(stream);
        (self.room, self.path) = (stream.room(), stream.path());
    }

    fn report_unread(&mut self, stream: &mut impl Stream) {
        let unread = self.input.len().saturating_sub(UNREAD_SLACK);
        if mem::replace(&mut self.reported_unread, unread) != unread {
            stream.set_unread(unread);
        }
    }

    pub fn on_data(&mut self, stream: &mut impl Stream, data: &[u8]) {
        if self.intent >= Intent::Close {
            // Nobody will read it. The reset waits until the peer has all that was written.
            if !self.is_dirty && stream.unacknowledged() == 0 {
                stream.abort();
            }
            return;
        }
        self.input.extend_from_slice(data);
        self.report_unread(stream);
        self.path = stream.path();
    }

    pub fn on_eof(&mut self) {
        self.input_ended = true;
    }

    pub fn on_end(&mut self, end: End) {
        let (kind, cause) = match end {
            End::Closed => (ErrorKind::BrokenPipe, "the connection is closed"),
            End::Reset => (ErrorKind::ConnectionReset, "the peer reset the connection"),
            End::Refused => (ErrorKind::ConnectionRefused, "the peer refused the connection"),
            End::HandshakeTimeout | End::Timeout => {
                (ErrorKind::TimedOut, "the peer did not answer")
            }
            End::NoNeighbour => (ErrorKind::HostUnreachable, "the next hop answers no ARP or NDP"),
            End::Unreachable => (ErrorKind::HostUnreachable, "ICMP reports the peer unreachable"),
            _ => (ErrorKind::ConnectionAborted, "this side reset the connection"),
        };
        self.fail(kind, cause.into());
    }

    pub fn fail(&mut self, kind: ErrorKind, cause: String) {
        self.failure = Some((kind, cause));
        (self.chunks, self.tail) = Default::default();
    }
}
