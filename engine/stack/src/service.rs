//! What an application implements, and what it may call.

use std::net::SocketAddr;

use bytes::Bytes;
use headstart_units::Instant;

use crate::{Chunk, PathInfo, Summary};

/// An application on one poll core. No method may block, and all run on that core's thread.
///
/// Every session ends with exactly one call of [`Service::on_close`].
pub trait Service {
    /// The service's state for one connection. It lives in the connection's record, so a small
    /// one keeps idle connections cheap.
    type Session;

    /// A client finished its handshake on a listening port.
    fn accept(&mut self, stream: &mut impl Stream) -> Self::Session;

    /// A connection begun with [`Host::connect`] finished its handshake.
    fn on_connect(&mut self, _session: &mut Self::Session, _stream: &mut impl Stream) {}

    /// The next bytes from the peer. They are not offered again: a service that keeps some for
    /// later reports them with [`Stream::set_unread`].
    fn on_data(&mut self, session: &mut Self::Session, stream: &mut impl Stream, data: &[u8]);

    /// The peer will send no more. This side may go on writing.
    fn on_eof(&mut self, _session: &mut Self::Session, stream: &mut impl Stream) {
        stream.close();
    }

    /// [`Stream::room`] had reached zero, and at least half of it is free again.
    fn on_writable(&mut self, _session: &mut Self::Session, _stream: &mut impl Stream) {}

    /// The peer has acknowledged a [`Stream::mark`], and all that was written up to `offset`.
    /// Returns the first of the service's marks beyond that, to be called for it too.
    fn on_acknowledged(
        &mut self,
        _session: &mut Self::Session,
        _stream: &mut impl Stream,
        _offset: u64,
    ) -> Option<u64> {
        None
    }

    /// The time given to [`Stream::set_timer`] has come.
    fn on_timer(&mut self, _session: &mut Self::Session, _stream: &mut impl Stream) {}

    /// The service asked for this call with [`Host::wake`].
    fn on_wake(&mut self, _session: &mut Self::Session, _stream: &mut impl Stream) {}

    /// The connection is over, or never opened; [`Summary::end`] says how.
    fn on_close(&mut self, _session: Self::Session, _summary: &Summary) {}

    /// Runs once in every turn of the core, so it must be cheap when there is nothing to do.
    /// Returns the time by which it must run again; the core may sleep until then.
    fn poll(&mut self, _host: &mut impl Host<Self::Session>) -> Option<Instant> {
        None
    }

    /// The server is shutting down and accepts no more connections. Called once for each open
    /// connection, which the service should close when its work in progress is done.
    fn on_drain(&mut self, _session: &mut Self::Session, _stream: &mut impl Stream) {}

    /// Lets a layer take its own bytes out of a connection's summary, before anyone sees that.
    #[doc(hidden)]
    fn amend(&self, _session: &Self::Session, _summary: &mut Summary) {}

    /// A call for this session is likely in a few microseconds. Prefetches the state that lies
    /// `depth` pointers behind it, and returns whether there is more behind that.
    #[doc(hidden)]
    fn prefetch(&self, _session: &Self::Session, _depth: u8) -> bool {
        false
    }
}

/// One connection, as its service sees it during a call. A layer such as TLS implements this
/// for the service that it wraps.
pub trait Stream {
    /// The connection's name, for [`Host::wake`].
    fn id(&self) -> ConnectionId;

    /// The time of this turn.
    fn now(&self) -> Instant;

    /// Our address and port.
    fn local(&self) -> SocketAddr;

    /// The peer's address and port.
    fn peer(&self) -> SocketAddr;

    /// Queues a chunk without copying it. Writes made in one call share segments.
    ///
    /// A chunk larger than [`Stream::room`] is taken whole. A connection that holds more than
    /// 1 GiB or 2^20 chunks is reset. Writes after `close` or `abort` are ignored.
    fn write(&mut self, chunk: Bytes);

    /// As [`Stream::write`], for a chunk whose reference count can be prefetched.
    fn write_chunk(&mut self, chunk: Chunk) {
        self.write(chunk.into());
    }

    /// Queues a copy of a few bytes.
    fn write_copy(&mut self, data: &[u8]);

    /// How many more bytes the connection wants queued; at most 256 KiB. A service that writes
    /// until this is zero gets [`Service::on_writable`] early enough to keep the path full.
    fn room(&self) -> usize;

    /// As [`Stream::room`], but only for the bytes that are about to leave. A service that writes
    /// until this is zero gets [`Service::on_writable`] just before it must write more, so it can
    /// encrypt or choose its bytes late.
    fn demand(&self) -> usize {
        self.room()
    }

    /// Bytes written and not yet acknowledged by the peer.
    fn unacknowledged(&self) -> u64;

    /// Call after a write, to get [`Service::on_acknowledged`] when the peer has all that is
    /// written so far. Returns the offset of that place. A stream that cannot tell never calls.
    fn mark(&mut self) -> u64 {
        u64::MAX
    }

    /// What is known of the path to the peer, and how the connection began.
    fn path(&self) -> PathInfo {
        PathInfo::default()
    }

    /// The application protocol that TLS agreed on with the peer, such as `h2`.
    fn alpn(&self) -> Option<&'static [u8]> {
        None
    }

    /// Shrinks the receive window by the `bytes` that the service holds and has not consumed.
    /// A window that was already offered stays open, so more may still arrive, up to
    /// [`TcpConfig::receive_window`](crate::TcpConfig::receive_window) in all.
    fn set_unread(&mut self, bytes: usize);

    /// Acknowledges what has arrived in this turn, without TCP's usual delay. A peer that uses
    /// Nagle's algorithm holds back its next short segment until then.
    fn acknowledge(&mut self) {}

    /// Sets or clears the connection's one timer. Moving it later costs a single store.
    fn set_timer(&mut self, deadline: Option<Instant>);

    /// Sends a FIN after the queued data. The peer may go on sending.
    fn close(&mut self);

    /// Drops the queued data and resets the connection.
    fn abort(&mut self);
}

/// The core's stack, as a service sees it during [`Service::poll`].
pub trait Host<Session> {
    /// The time of this turn.
    fn now(&self) -> Instant;

    /// Opens a connection from the next free address and port. On an error the session is
    /// dropped without a call of [`Service::on_close`].
    fn connect(&mut self, peer: SocketAddr, session: Session)
    -> Result<ConnectionId, ConnectError>;

    /// Opens or closes a port of this core for new connections. A layer that wraps a host need not
    /// pass this on.
    fn listen(&mut self, _port: u16, _listens: bool) {}

    /// Asks for [`Service::on_wake`] as soon as `poll` returns, also on a connection that is
    /// still opening. One that has ended is ignored.
    fn wake(&mut self, id: ConnectionId);
}

/// Names a connection on its core.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId {
    pub(crate) index: u32,
    pub(crate) generation: u32,
}

impl ConnectionId {
    /// The id as one number, such as a token for an event queue.
    pub fn to_bits(self) -> u64 {
        u64::from(self.generation) << 32 | u64::from(self.index)
    }

    /// The inverse of [`ConnectionId::to_bits`].
    pub fn from_bits(bits: u64) -> Self {
        Self { index: bits as u32, generation: (bits >> 32) as u32 }
    }
}

/// Why a connection could not be begun.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    /// No address of the peer's family, or the peer is off the subnet and there is no gateway.
    #[error("no route to the peer: give an --addr in its subnet, or a --gateway")]
    NoRoute,
    /// Every source address and port is in use towards this peer.
    #[error("no free source port: give a range of addresses with --addr")]
    NoPort,
    /// The connection table is full, or the stack is draining.
    #[error("the connection table is full: raise --max-connections")]
    Full,
}
