//! One call from the stack: the life of streams and of their connection.

use bytes::BytesMut;
use headstart_http2::{
    ConnectionError, DEFAULT_WINDOW, ErrorCode, MAX_PAYLOAD, MAX_WINDOW, Setting, StreamId, write,
};
use headstart_stack::{Duration, Instant, PathInfo, Service, Stream, Summary};

use super::connection::{Connection, MAX_STREAMS, Phase};
use super::pipe::Pipe;
use super::response::{ResponseHead, Sequel};
use super::streams::{Key, Streams};
use super::window::{CONNECTION_WINDOW, STREAM_WINDOW};
use crate::request::MAX_HEAD;
use crate::responses::Cut;
use crate::{FileService, Session};

/// How long a client has to answer a drain's PING, or to read an error's GOAWAY.
const GRACE: Duration = Duration::from_secs(2);
pub(super) const DRAIN_PING: [u8; 8] = *b"draining";

/// What one core's HTTP/2 connections share.
#[derive(Default)]
pub(super) struct CoreContext {
    pub streams: Streams,
    /// The memory that holds incomplete frames.
    pub buffered: usize,
    /// Frames that the current turn has yet to give to TCP.
    pub out: Vec<u8>,
    pub head: ResponseHead,
    // The rest is scratch.
    pub text: Vec<u8>,
    pub keys: Vec<Key>,
    pub copies: BytesMut,
}

impl CoreContext {
    /// Replaces `keys` with the streams of `connection`.
    pub fn list(&mut self, connection: &Connection) {
        self.keys.clear();
        self.keys.extend(connection.keys(|key| self.streams[key].is_unacknowledged()));
    }

    /// Ends a stream for the service. `summary` is that of its connection so far.
    #[inline]
    pub fn release(&mut self, key: Key, service: &mut FileService, mut summary: Summary) {
        let exchange = &self.streams[key];
        let unsent = exchange.endpoint.outbox.len() as u64;
        // Other streams may own some of what is in flight, so this one's count may be short.
        summary.bytes_unacknowledged += unsent;
        summary.id = exchange.service_id(key);
        if let Some(session) = self.streams.remove(key) {
            service.on_close(session, &summary);
        }
    }
}

/// A connection with all that it needs during one call.
pub(super) struct Turn<'a, T> {
    pub connection: &'a mut Connection,
    pub core: &'a mut CoreContext,
    pub service: &'a mut FileService,
    pub tcp: &'a mut T,
}

impl<T: Stream> Turn<'_, T> {
    /// Writes the server's preface (RFC 9113 §3.4).
    pub fn start(&mut self) {
        let settings = [
            Setting::MaxConcurrentStreams(MAX_STREAMS as u32),
            Setting::InitialWindowSize(STREAM_WINDOW),
            Setting::MaxHeaderListSize(MAX_HEAD as u32),
            Setting::NoRfc7540Priorities(true),
        ];
        write::settings(&settings, &mut self.core.out);
        write::window_update(0, CONNECTION_WINDOW - DEFAULT_WINDOW, &mut self.core.out);
        self.wake_by(self.tcp.now() + self.service.config().idle_timeout);
    }

    /// Calls the service for a stream. [`Turn::settle`] must follow.
    #[inline]
    pub fn call(
        &mut self,
        key: Key,
        has_turn: bool,
        event: impl FnOnce(&mut FileService, &mut Session, &mut Pipe<'_, T>),
    ) {
        let exchange = &mut self.core.streams[key];
        let pipe = &mut Pipe {
            id: exchange.service_id(key),
            may_write: has_turn || matches!(exchange.response, Some(Sequel::Head)),
            tcp: self.tcp,
            endpoint: &mut exchange.endpoint,
            copies: &mut self.core.copies,
        };
        let session = exchange
            .session
            .get_or_insert_with(|| Session { is_http2: true, ..self.service.accept(pipe) });
        event(self.service, session, pipe);
    }

    /// Runs `visit` for each of the connection's streams. It may end only the one that it gets.
    pub fn for_each_stream(&mut self, mut visit: impl FnMut(&mut Self, Key)) {
        self.core.list(self.connection);
        let keys = std::mem::take(&mut self.core.keys);
        keys.iter().for_each(|&key| visit(self, key));
        self.core.keys = keys;
    }

    #[inline]
    pub fn wake_by(&mut self, deadline: Instant) {
        if deadline < self.connection.timer {
            self.connection.timer = deadline;
            self.tcp.set_timer(Some(deadline));
        }
    }

    /// Gives TCP the frames in `out`.
    #[inline]
    pub fn flush(&mut self) {
        if !self.core.out.is_empty() {
            self.connection.written += self.core.out.len() as u64;
            self.tcp.write_copy(&self.core.out);
            self.core.out.clear();
        }
    }

    /// Sends RST_STREAM, for a stream that may or may not be open.
    pub fn reset(&mut self, id: StreamId, code: ErrorCode) {
        write::reset(id, code, &mut self.core.out);
        let recent = &mut self.connection.recently_reset;
        if recent.len() == MAX_STREAMS {
            recent.pop_front();
        }
        recent.push_back(id);
        self.cancel(id);
    }

    /// Closes a stream, if it is open. A whole response still waits for its acknowledgment.
    pub fn cancel(&mut self, id: StreamId) {
        let Some(key) = self.connection.find(id) else { return };
        self.connection.close(id);
        let exchange = &mut self.core.streams[key];
        exchange.is_receiving = false;
        if exchange.is_scheduled {
            self.connection.ready.remove(id);
        }
        if !exchange.is_unacknowledged() {
            self.release(key);
        }
    }

    #[inline]
    fn release(&mut self, key: Key) {
        let mut summary = Summary::empty(self.tcp.local(), self.tcp.peer());
        PathInfo {
            startup: summary.startup,
            held_out: summary.held_out,
            lookup: summary.lookup,
            jumped: summary.jumped,
            rtt_min: summary.rtt_min,
            bytes_retransmitted: summary.bytes_retransmitted,
            ..
        } = self.tcp.path();
        (summary.closed, summary.bytes_unacknowledged) =
            (self.tcp.now(), self.tcp.unacknowledged());
        self.connection.receive_window.held -= self.core.streams[key].receive_window.held;
        self.connection.idle_since = self.tcp.now();
        self.core.release(key, self.service, summary);
    }

    /// The client has all that was written up to `offset`.
    #[inline]
    pub fn on_acknowledged(&mut self, offset: u64) {
        while let Some((_, key)) = self.connection.unacknowledged.pop_front_if(|it| it.0 <= offset)
        {
            self.call(key, false, |service, session, pipe| {
                service.on_acknowledged(session, pipe, pipe.endpoint.written);
            });
            self.connection.completed = Some(self.tcp.now());
            match self.core.streams[key].is_receiving {
                true => self.linger(key),
                false => self.release(key),
            }
        }
    }

    /// §8.1: the rest of an answered request is not needed. Whatever follows a reset is ignored, so
    /// that waits for a long body or the next tick, and a faulty short request still gets its error.
    pub fn linger(&mut self, key: Key) {
        let exchange = &mut self.core.streams[key];
        exchange.is_lingering = true;
        if exchange.receive_window.used() >= MAX_PAYLOAD as u32 {
            self.reset(self.core.streams[key].id, ErrorCode::NO_ERROR);
        }
    }

    /// The client will send no more, so a request that is incomplete stays so.
    pub fn on_eof(&mut self) {
        if !self.connection.is_live() {
            return;
        }
        self.connection.phase = Phase::Finishing;
        self.for_each_stream(|turn, key| {
            if turn.core.streams[key].is_receiving {
                turn.reset(turn.core.streams[key].id, ErrorCode::CANCEL);
            }
        });
    }

    pub fn on_drain(&mut self) {
        if self.connection.phase == Phase::Open {
            write::go_away(MAX_WINDOW, ErrorCode::NO_ERROR, "", &mut self.core.out);
            write::ping(DRAIN_PING, false, &mut self.core.out);
            self.connection.phase = Phase::Draining(self.tcp.now() + GRACE);
            self.wake_by(self.tcp.now() + GRACE);
        }
    }

    /// Takes no more streams, and lets the open ones finish.
    pub fn go_away(&mut self) {
        write::go_away(self.connection.last_taken, ErrorCode::NO_ERROR, "", &mut self.core.out);
        self.connection.phase = Phase::Finishing;
    }

    /// §5.4.1
    #[cold]
    pub fn fail(&mut self, ConnectionError { code, reason }: ConnectionError) {
        let is_excess = code == ErrorCode::ENHANCE_YOUR_CALM;
        self.service.count(if is_excess { Cut::Http2Limit } else { Cut::Http2Error });
        tracing::debug!(peer = %self.tcp.peer(), "HTTP/2 connection error: {reason} ({code})");
        write::go_away(self.connection.last_taken, code, reason, &mut self.core.out);
        while let Some(&(id, _)) = self.connection.open.back() {
            self.cancel(id);
        }
        self.flush();
        self.tcp.close();
        self.connection.phase = Phase::Failed(self.tcp.now() + GRACE);
        self.wake_by(self.tcp.now() + GRACE);
    }
}
