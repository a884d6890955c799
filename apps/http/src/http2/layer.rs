//! The service that wraps the file service, and tells HTTP/2 connections from HTTP/1.1 ones.

use std::net::SocketAddr;

use headstart_http2::{ALPN, ConnectionError, PREFACE, Reader};
use headstart_stack::{ConnectError, ConnectionId, Host, Instant, Service, Stream, Summary};

use super::connection::Connection;
use super::streams::Streams;
use super::turn::{CoreContext, Turn};
use crate::request::MAX_HEAD;
use crate::{FileService, Session};

/// The most memory that one core keeps for incomplete frames.
const MAX_CORE_BUFFERED: usize = 64 << 20;

/// A [`FileService`] that also speaks HTTP/2, by ALPN or by prior knowledge.
pub struct Http2 {
    service: FileService,
    core: CoreContext,
    is_enabled: bool,
}

/// A connection's state under [`Http2`].
pub struct Http2Session(Kind);

enum Kind {
    Http1(Session),
    Http2(Box<Multiplexed>),
    /// All that has come is so many bytes of HTTP/2's preface.
    Unknown(u8),
}

#[repr(C)]
struct Multiplexed {
    connection: Connection,
    reader: Reader,
    /// What the client has yet to send of its preface.
    preface: &'static [u8],
}

impl Http2 {
    /// Unless it `is_enabled`, every connection goes straight to `service`.
    pub fn new(service: FileService, is_enabled: bool) -> Self {
        Self { service, core: CoreContext::default(), is_enabled }
    }

    /// The wrapped service.
    pub fn inner_mut(&mut self) -> &mut FileService {
        &mut self.service
    }

    fn turn<'a, T>(&'a mut self, connection: &'a mut Connection, tcp: &'a mut T) -> Turn<'a, T> {
        Turn { connection, core: &mut self.core, service: &mut self.service, tcp }
    }

    /// Runs an event of whichever protocol the connection has. Silence is taken for HTTP/1.1.
    #[inline]
    fn dispatch<T: Stream>(
        &mut self,
        (Http2Session(kind), tcp): (&mut Http2Session, &mut T),
        http1: impl FnOnce(&mut FileService, &mut Session, &mut T),
        http2: impl FnOnce(&mut Turn<'_, T>),
    ) {
        if let Kind::Unknown(_) = kind {
            *kind = Kind::Http1(self.service.accept(tcp));
        }
        match kind {
            Kind::Http1(session) => http1(&mut self.service, session, tcp),
            Kind::Http2(multiplexed) => {
                let turn = &mut self.turn(&mut multiplexed.connection, tcp);
                http2(turn);
                turn.finish();
            }
            Kind::Unknown(_) => {}
        }
    }

    /// Our SETTINGS leave with the turn's other frames.
    fn start(&mut self, preface: &'static [u8], tcp: &mut impl Stream) -> Box<Multiplexed> {
        let mut connection = Connection::new(tcp.now());
        let turn = &mut self.turn(&mut connection, tcp);
        turn.start();
        turn.flush();
        Box::new(Multiplexed { connection, reader: Reader::new(MAX_HEAD), preface })
    }

    /// Decides on the protocol, if `data` shows it (RFC 9113 §3.3).
    #[inline]
    fn recognize(&mut self, matched: u8, tcp: &mut impl Stream, data: &[u8]) -> Kind {
        let (seen, rest) = PREFACE.split_at(matched.into());
        if data.starts_with(rest) {
            return Kind::Http2(self.start(rest, tcp));
        }
        if rest.starts_with(data) {
            return Kind::Unknown(matched + data.len() as u8);
        }
        let mut session = self.service.accept(tcp);
        if !seen.is_empty() {
            self.service.on_data(&mut session, tcp, seen);
        }
        Kind::Http1(session)
    }

    #[inline(never)]
    fn receive(&mut self, multiplexed: &mut Multiplexed, tcp: &mut impl Stream, data: &[u8]) {
        let Multiplexed { connection, reader, preface } = multiplexed;
        if !connection.is_live() {
            return;
        }
        let before = reader.buffered();
        let turn = &mut self.turn(connection, tcp);
        let read = skip_preface(preface, data).and_then(|mut data| {
            while let Some(frame) = reader.read(&mut data)? {
                turn.connection.incomplete_since = None;
                turn.on_frame(frame)?;
            }
            let has_grown = reader.buffered() > before;
            if has_grown && turn.core.buffered + reader.buffered() - before > MAX_CORE_BUFFERED {
                return Err(ConnectionError::excessive("the server holds too many partial frames"));
            }
            Ok(())
        });
        if let Err(error) = read {
            *reader = Reader::new(0);
            turn.fail(error);
        }
        turn.core.buffered = turn.core.buffered + reader.buffered() - before;
        if reader.is_within_frame() {
            turn.connection.incomplete_since.get_or_insert(turn.tcp.now());
        }
        turn.watch();
        turn.finish();
    }
}

/// What follows the part of the `preface` that `data` starts with.
fn skip_preface<'a>(preface: &mut &[u8], data: &'a [u8]) -> Result<&'a [u8], ConnectionError> {
    let (start, rest) = data.split_at(preface.len().min(data.len()));
    *preface = preface.strip_prefix(start).ok_or(ConnectionError::protocol("a wrong preface"))?;
    Ok(rest)
}

impl Service for Http2 {
    type Session = Http2Session;

    #[inline]
    fn accept(&mut self, tcp: &mut impl Stream) -> Http2Session {
        Http2Session(match tcp.alpn() {
            Some(ALPN) if self.is_enabled => Kind::Http2(self.start(PREFACE, tcp)),
            None if self.is_enabled => {
                tcp.set_timer(Some(tcp.now() + self.service.config().idle_timeout));
                Kind::Unknown(0)
            }
            _ => Kind::Http1(self.service.accept(tcp)),
        })
    }

    #[inline]
    fn on_data(
        &mut self,
        Http2Session(kind): &mut Http2Session,
        tcp: &mut impl Stream,
        data: &[u8],
    ) {
        if let Kind::Unknown(matched) = *kind {
            *kind = self.recognize(matched, tcp, data);
        }
        match kind {
            Kind::Http1(session) => self.service.on_data(session, tcp, data),
            Kind::Http2(multiplexed) => self.receive(multiplexed, tcp, data),
            Kind::Unknown(_) => {}
        }
    }

    fn on_eof(&mut self, session: &mut Http2Session, tcp: &mut impl Stream) {
        self.dispatch((session, tcp), FileService::on_eof, |turn| turn.on_eof());
    }

    #[inline]
    fn on_writable(&mut self, session: &mut Http2Session, tcp: &mut impl Stream) {
        self.dispatch((session, tcp), FileService::on_writable, |_| {});
    }

    #[inline]
    fn on_acknowledged(
        &mut self,
        session: &mut Http2Session,
        tcp: &mut impl Stream,
        offset: u64,
    ) -> Option<u64> {
        match &mut session.0 {
            Kind::Http1(session) => self.service.on_acknowledged(session, tcp, offset),
            Kind::Http2(multiplexed) => {
                let turn = &mut self.turn(&mut multiplexed.connection, tcp);
                turn.on_acknowledged(offset);
                turn.finish();
                turn.connection.unacknowledged.front().map(|&(mark, _)| mark)
            }
            Kind::Unknown(_) => None,
        }
    }

    fn on_timer(&mut self, session: &mut Http2Session, tcp: &mut impl Stream) {
        self.dispatch((session, tcp), FileService::on_timer, |turn| turn.on_timer());
    }

    fn on_wake(&mut self, session: &mut Http2Session, tcp: &mut impl Stream) {
        self.dispatch((session, tcp), FileService::on_wake, |turn| {
            turn.for_each_stream(|turn, key| {
                if std::mem::take(&mut turn.core.streams[key].is_woken) {
                    turn.call(key, false, |service, session, pipe| service.on_wake(session, pipe));
                    turn.settle(key);
                }
            });
        });
    }

    fn on_drain(&mut self, session: &mut Http2Session, tcp: &mut impl Stream) {
        self.dispatch((session, tcp), FileService::on_drain, |turn| turn.on_drain());
    }

    /// A connection is complete with its last response, whatever frames follow that.
    #[inline]
    fn amend(&self, session: &Http2Session, summary: &mut Summary) {
        match &session.0 {
            Kind::Http1(session) => self.service.amend(session, summary),
            Kind::Http2(multiplexed) => {
                let Connection { open, unacknowledged, completed, .. } = &multiplexed.connection;
                let completed = completed.filter(|_| open.is_empty() && unacknowledged.is_empty());
                summary.completion = completed.map(|at| at - summary.opened);
            }
            Kind::Unknown(_) => {}
        }
    }

    #[inline]
    fn on_close(&mut self, session: Http2Session, summary: &Summary) {
        match session.0 {
            Kind::Http1(session) => self.service.on_close(session, summary),
            Kind::Http2(multiplexed) => {
                self.core.buffered -= multiplexed.reader.buffered();
                self.core.list(&multiplexed.connection);
                for at in 0..self.core.keys.len() {
                    self.core.release(self.core.keys[at], &mut self.service, summary.clone());
                }
            }
            Kind::Unknown(_) => {}
        }
    }

    #[inline]
    fn poll(&mut self, host: &mut impl Host<Http2Session>) -> Option<Instant> {
        self.service.poll(&mut Wrapped { host, streams: &mut self.core.streams, last_woken: None })
    }

    #[inline]
    fn prefetch(&self, session: &Http2Session, depth: u8) -> bool {
        let connection = match &session.0 {
            Kind::Http1(session) => return self.service.prefetch(session, depth),
            Kind::Http2(multiplexed) => &multiplexed.connection,
            Kind::Unknown(_) => return false,
        };
        if depth == 0 {
            headstart_memory::prefetch(connection);
        } else if let Some(key) = connection.ready.peek() {
            headstart_memory::prefetch(&self.core.streams[key]);
        }
        depth == 0
    }
}

/// The core's stack, as the file service sees it.
struct Wrapped<'a, H> {
    host: &'a mut H,
    streams: &'a mut Streams,
    last_woken: Option<ConnectionId>,
}

impl<H: Host<Http2Session>> Host<Session> for Wrapped<'_, H> {
    fn now(&self) -> Instant {
        self.host.now()
    }

    fn connect(&mut self, peer: SocketAddr, new: Session) -> Result<ConnectionId, ConnectError> {
        self.host.connect(peer, Http2Session(Kind::Http1(new)))
    }

    fn wake(&mut self, id: ConnectionId) {
        if let Some(connection) = self.streams.wake(id)
            && self.last_woken.replace(connection) != Some(connection)
        {
            self.host.wake(connection);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layer_adds_nothing_to_an_idle_connection_of_http_1() {
        assert_eq!(size_of::<Http2Session>(), size_of::<Session>());
    }
}
