//! One connection's record, and the views of it that TCP and the service get.

use std::net::SocketAddr;

use bytes::{Bytes, BytesMut};
use headstart_cache::{Entry, Shard, Share, Vote};
use headstart_tcp::{
    Connection, Context, End, Flights, PathCache, PathEntry, Report, Shared, StartupMode,
};
use headstart_units::{Bandwidth, Duration, Instant};
use headstart_wire::{Flow, Mac};

use crate::peers::Counted;
use crate::{Chunk, ConnectionId, Lookup, PathInfo, Stream, Summary};

/// Small writes are cut from blocks of this size.
const SCRATCH_BLOCK: usize = 4096;

/// In the order of use: the common ACK and the common departure read only [`Record::HOT`] bytes.
#[repr(C)]
pub struct Record {
    pub flow: Flow,
    /// The next hop, once known, and the neighbour table's version when it was last checked.
    pub next_hop: Option<Mac>,
    pub origin: Origin,
    pub neighbours_version: u16,
    /// It is in a queue to transmit, or in the list that waits for a neighbour.
    pub queued: bool,
    pub awaiting_neighbour: bool,
    /// When the wheel fires for it.
    pub wakes_at: Instant,
    pub service_timer: Instant,
    pub path: PathState,
    pub tcp: Connection,
    pub id: ConnectionId,
}

/// Who opened a connection, and whether its handshake finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The slot holds no connection.
    Free,
    HalfOpen,
    Accepted(Counted),
    /// Finished its handshake, and was over its peer's limit.
    Refused,
    Connecting,
    Connected,
}

/// A connection's dealings with the state cache.
#[derive(Clone, Copy)]
pub struct PathState {
    pub startup: StartupMode,
    pub held_out: bool,
    lookup: Lookup,
    pub share: Option<Share>,
}

impl PathState {
    pub fn new(startup: StartupMode, held_out: bool) -> Self {
        Self { startup, held_out, lookup: Lookup::Off, share: None }
    }
}

/// What the connections of a core borrow.
pub struct CoreContext {
    pub tcp: Shared,
    pub flights: Flights,
    pub cache: Shard,
    pub scratch: BytesMut,
}

impl Record {
    pub const HOT: usize = std::mem::offset_of!(Self, tcp) + Connection::HOT;

    /// Calls into TCP.
    #[inline(always)]
    pub fn with_tcp<T>(
        &mut self,
        now: Instant,
        context: &mut CoreContext,
        call: impl FnOnce(&mut Connection, &mut Flights, &mut Context<'_>) -> T,
    ) -> T {
        let mut cache =
            PeerCache { now, shard: &mut context.cache, flow: &self.flow, state: &mut self.path };
        let cx = &mut Context { now, shared: &mut context.tcp, cache: &mut cache };
        call(&mut self.tcp, &mut context.flights, cx)
    }

    #[inline]
    pub fn stream<'a>(
        &'a mut self,
        now: Instant,
        context: &'a mut CoreContext,
    ) -> impl Stream + 'a {
        Socket { now, record: self, context }
    }

    pub fn summary(&self, now: Instant, end: End, report: &Report) -> Summary {
        let unsent = end == End::HandshakeTimeout && self.next_hop.is_none();
        Summary {
            id: self.id,
            local: self.flow.local_socket(),
            peer: self.flow.peer_socket(),
            opened: report.opened,
            closed: now,
            end: if unsent { End::NoNeighbour } else { end },
            startup: self.path.startup,
            held_out: self.path.held_out,
            lookup: self.path.lookup,
            jumped: report.jumped,
            bytes_acked: report.bytes_acked,
            bytes_unacknowledged: self.tcp.unacknowledged(),
            bytes_retransmitted: report.bytes_retransmitted,
            bytes_received: report.bytes_received,
            bw_est: report.bw_est,
            rtt_min: report.rtt_min,
            completion: report.completion,
        }
    }
}

struct PeerCache<'a> {
    now: Instant,
    shard: &'a mut Shard,
    flow: &'a Flow,
    state: &'a mut PathState,
}

impl PathCache for PeerCache<'_> {
    fn lookup(&mut self) -> Option<PathEntry> {
        let (outcome, entry) = match self.shard.lookup(self.flow.peer.into(), self.now) {
            headstart_cache::Lookup::Hit(entry) => (Lookup::Hit, Some(entry)),
            headstart_cache::Lookup::Miss => (Lookup::Miss, None),
            headstart_cache::Lookup::Collision => (Lookup::Collision, None),
            headstart_cache::Lookup::Expired => (Lookup::Expired, None),
        };
        if self.state.lookup == Lookup::Off {
            self.state.lookup = outcome;
        }
        entry.map(|Entry { bandwidth, rtt_min, notes }| PathEntry { bandwidth, rtt_min, notes })
    }

    fn write(&mut self, PathEntry { bandwidth, rtt_min, notes }: PathEntry) {
        self.shard.write(self.flow.peer.into(), Entry { bandwidth, rtt_min, notes }, self.now);
    }

    fn forget(&mut self) {
        self.shard.remove(self.flow.peer.into());
    }

    fn prefix_rate(&self, rtt: Duration) -> Option<Bandwidth> {
        self.shard.prefix_rate(self.flow.peer.into(), rtt, self.now)
    }

    fn tell_prefix(&mut self, rate: Option<Bandwidth>, filled: bool, rtt: Duration) {
        let vote = rate.map_or(Vote::Against, if filled { Vote::Exactly } else { Vote::AtLeast });
        self.shard.vote(self.flow.peer.into(), vote, rtt, self.now);
    }

    fn set_sending(&mut self, sending: bool) {
        match (self.state.share, sending) {
            (None, true) => self.state.share = Some(self.shard.join(self.flow.peer.into())),
            (Some(share), false) => {
                self.shard.leave(share);
                self.state.share = None;
            }
            _ => {}
        }
    }

    fn senders(&self) -> u32 {
        self.state.share.map_or(1, |share| self.shard.senders(share))
    }
}

struct Socket<'a> {
    now: Instant,
    record: &'a mut Record,
    context: &'a mut CoreContext,
}

impl Stream for Socket<'_> {
    #[inline]
    fn id(&self) -> ConnectionId {
        self.record.id
    }

    #[inline]
    fn now(&self) -> Instant {
        self.now
    }

    #[inline]
    fn local(&self) -> SocketAddr {
        self.record.flow.local_socket()
    }

    #[inline]
    fn peer(&self) -> SocketAddr {
        self.record.flow.peer_socket()
    }

    #[inline]
    fn write(&mut self, chunk: Bytes) {
        self.write_chunk(chunk.into());
    }

    #[inline]
    fn write_chunk(&mut self, chunk: Chunk) {
        self.record.tcp.write(chunk, &mut self.context.flights, &self.context.tcp);
    }

    #[inline]
    fn write_copy(&mut self, data: &[u8]) {
        let scratch = &mut self.context.scratch;
        if scratch.capacity() < data.len() {
            scratch.reserve(data.len().max(SCRATCH_BLOCK));
        }
        scratch.extend_from_slice(data);
        let chunk = scratch.split().freeze();
        self.write(chunk);
    }

    #[inline]
    fn room(&self) -> usize {
        self.record.tcp.room()
    }

    #[inline]
    fn demand(&self) -> usize {
        self.record.tcp.demand()
    }

    #[inline]
    fn unacknowledged(&self) -> u64 {
        self.record.tcp.unacknowledged()
    }

    #[inline]
    fn mark(&mut self) -> u64 {
        self.record.tcp.mark_end(&mut self.context.flights)
    }

    #[inline]
    fn path(&self) -> PathInfo {
        let PathState { startup, held_out, lookup, .. } = self.record.path;
        let (jumped, rtt_min, bytes_retransmitted) = self.record.tcp.path_figures();
        PathInfo { startup, held_out, lookup, jumped, rtt_min, bytes_retransmitted }
    }

    #[inline]
    fn set_unread(&mut self, bytes: usize) {
        self.record.tcp.set_unread(bytes, &self.context.tcp);
    }

    #[inline]
    fn acknowledge(&mut self) {
        self.record.tcp.acknowledge();
    }

    #[inline]
    fn set_timer(&mut self, deadline: Option<Instant>) {
        self.record.service_timer = deadline.unwrap_or(Instant::NEVER);
    }

    #[inline]
    fn close(&mut self) {
        self.record.tcp.close(&mut self.context.flights, &self.context.tcp);
    }

    fn abort(&mut self) {
        self.record.tcp.abort(End::Aborted);
    }
}
