//! The streams of one core's connections.

use std::ops::{Index, IndexMut};

use headstart_http2::StreamId;
use headstart_stack::ConnectionId;

use super::pipe::Endpoint;
use super::priority::Priority;
use super::request::Outline;
use super::response::Sequel;
use super::window::{ReceiveWindow, STREAM_WINDOW};
use crate::Session;

/// The most streams of one core. Further ones are refused.
const MAX_CORE_STREAMS: usize = 1 << 20;
/// Tells the id that the service has for a stream from that of a connection, which is an index
/// far below this and a generation above it.
const STREAM_BIT: u64 = 1 << 31;

/// A stream's place in its core's table.
#[derive(Clone, Copy)]
pub(super) struct Key(u32);

/// One stream, from its request until its response is acknowledged or it is reset.
pub(super) struct Exchange {
    pub id: StreamId,
    /// `None` in a free place.
    pub session: Option<Session>,
    pub endpoint: Endpoint,
    /// What the service has yet to write. `None` once END_STREAM is sent.
    pub response: Option<Sequel>,
    pub is_head: bool,
    /// How much DATA it may send. SETTINGS can make this negative.
    pub send_window: i64,
    pub priority: Priority,
    pub is_scheduled: bool,
    /// The service has asked for `on_wake`.
    pub is_woken: bool,
    /// The client has not sent END_STREAM.
    pub is_receiving: bool,
    /// The client has the whole response, and has yet to end its request.
    pub is_lingering: bool,
    /// What is left of the request's Content-Length.
    pub request_left: Option<u64>,
    pub receive_window: ReceiveWindow<STREAM_WINDOW>,
    connection: ConnectionId,
    generation: u32,
}

impl Exchange {
    #[inline]
    pub fn new(connection: ConnectionId, id: StreamId, request: Outline, window: u32) -> Self {
        Self {
            id,
            session: None,
            endpoint: Endpoint::default(),
            response: Some(Sequel::Head),
            is_head: request.is_head,
            send_window: window.into(),
            priority: request.priority,
            is_scheduled: false,
            is_woken: false,
            is_receiving: true,
            is_lingering: false,
            request_left: request.length,
            receive_window: ReceiveWindow::default(),
            connection,
            generation: 0,
        }
    }

    /// Whether its response is whole, and waits only to be acknowledged.
    #[inline]
    pub fn is_unacknowledged(&self) -> bool {
        self.response.is_none() && !self.is_lingering
    }

    /// The id that the service knows it by.
    pub fn service_id(&self, key: Key) -> ConnectionId {
        ConnectionId::from_bits(u64::from(self.generation) << 32 | STREAM_BIT | u64::from(key.0))
    }
}

#[derive(Default)]
pub(super) struct Streams {
    table: Vec<Exchange>,
    free: Vec<Key>,
}

impl Streams {
    /// `None` if the table is full.
    #[inline]
    pub fn insert(&mut self, exchange: Exchange) -> Option<Key> {
        let Some(key) = self.free.pop() else {
            let key = Key(self.table.len() as u32);
            return (self.table.len() < MAX_CORE_STREAMS)
                .then(|| self.table.push(exchange))
                .and(Some(key));
        };
        let old = std::mem::replace(&mut self[key], exchange);
        (self[key].generation, self[key].endpoint.outbox) = (old.generation, old.endpoint.outbox);
        Some(key)
    }

    /// Gives the session, for the service to close.
    #[inline]
    pub fn remove(&mut self, key: Key) -> Option<Session> {
        self.free.push(key);
        let exchange = &mut self[key];
        exchange.generation = exchange.generation.wrapping_add(1);
        exchange.endpoint.outbox.clear();
        exchange.session.take()
    }

    /// The connection to wake for `id`, which is a connection's own or a stream's.
    #[inline]
    pub fn wake(&mut self, id: ConnectionId) -> Option<ConnectionId> {
        if id.to_bits() & STREAM_BIT == 0 {
            return Some(id);
        }
        let key = Key((id.to_bits() & (STREAM_BIT - 1)) as u32);
        let exchange = self.table.get_mut(key.0 as usize).filter(|it| it.service_id(key) == id)?;
        exchange.is_woken = true;
        Some(exchange.connection)
    }
}

impl Index<Key> for Streams {
    type Output = Exchange;

    #[inline]
    fn index(&self, key: Key) -> &Exchange {
        &self.table[key.0 as usize]
    }
}

impl IndexMut<Key> for Streams {
    #[inline]
    fn index_mut(&mut self, key: Key) -> &mut Exchange {
        &mut self.table[key.0 as usize]
    }
}
