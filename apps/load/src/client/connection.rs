//! The life of one connection.

use std::mem;
use std::sync::atomic::Ordering::Relaxed;

use headstart_http2::ErrorCode;
use headstart_stack::{End, Host, Instant, Service, Stream, Summary};
use headstart_tls::ServerName;

use super::job::{Job, Role};
use super::multiplexed::{Multiplexed, Outcome};
use super::{BACK_OFF, Client, Phase, ask_for_rest};
use crate::response::Reader;
use crate::{ErrorKind, Series};

/// TLS's alert for an ALPN offer that the server cannot take (RFC 7301 §3.2).
const NO_APPLICATION_PROTOCOL: u8 = 120;

struct Exchange {
    began: Instant,
    url: u32,
    uploaded: u32,
    /// The nanoseconds from `began` until it was sent.
    lag: f32,
    reader: Reader,
    reused: bool,
    heard: bool,
}

enum State {
    Opening {
        role: Role,
        server: u8,
        began: Instant,
    },
    Idle {
        reused: bool,
    },
    Parked,
    Busy(Exchange),
    /// HTTP/2, which takes the place of the last three.
    Multiplexed(Box<Multiplexed>),
    /// The connection has given up its seat, and only waits for its end.
    Over,
}

/// The load generator's state for one connection.
pub struct Session(State);

const _: () = assert!(size_of::<Session>() <= 40);

impl Session {
    pub(super) fn opening(role: Role, server: u8, began: Instant) -> Self {
        Self(State::Opening { role, server, began })
    }
}

impl Client {
    #[inline]
    fn send(&mut self, job: Job, reused: bool, stream: &mut impl Stream) -> State {
        let Job { began, url } = job;
        let (reader, lag) = (Reader::default(), (stream.now() - began).as_nanos() as f32);
        let mut exchange = Exchange { began, url, uploaded: 0, lag, reader, reused, heard: false };
        stream.write(self.requests.head(url));
        stream.set_timer(Some(stream.now() + self.timeout));
        self.upload(&mut exchange, stream);
        State::Busy(exchange)
    }

    #[inline]
    fn upload(&mut self, exchange: &mut Exchange, stream: &mut impl Stream) {
        let body = &self.requests.body;
        while (exchange.uploaded as usize) < body.len() && stream.room() > 0 {
            let from = exchange.uploaded as usize;
            let len = stream.room().min(body.len() - from);
            stream.write(body.slice(from..from + len));
            exchange.uploaded += len as u32;
            self.recorder.counts(exchange.began).uploaded_bytes += len as u64;
        }
    }

    #[inline]
    fn send_or_rest(&mut self, reused: bool, stream: &mut impl Stream) -> State {
        match self.next_job(stream.now()) {
            Some(job) => self.send(job, reused, stream),
            None => {
                self.idle.push_back(stream.id());
                State::Idle { reused }
            }
        }
    }

    #[inline]
    fn complete(&mut self, exchange: &Exchange, now: Instant) {
        self.in_progress -= 1;
        self.recorder.complete(
            exchange.reader.status().unwrap_or_default(),
            exchange.began,
            exchange.lag,
            now,
        );
    }

    /// Frees the connection's seat. A request in progress fails with `kind`, or is sent again.
    fn leave(&mut self, session: &mut Session, kind: ErrorKind, now: Instant) {
        match mem::replace(&mut session.0, State::Over) {
            State::Over => {}
            State::Opening { role, server, began } => {
                self.failed_to_open(role, server, kind, began, now)
            }
            State::Multiplexed(multiplexed) => self.end_multiplexed(*multiplexed, kind, now),
            State::Parked => {
                self.parked.taken -= 1;
                self.next_connect = now + BACK_OFF;
            }
            State::Idle { reused } => {
                self.active.taken -= 1;
                if !reused {
                    self.next_connect = now + BACK_OFF;
                }
            }
            State::Busy(mut exchange) => {
                self.active.taken -= 1;
                exchange.reader.abandon(&mut self.heads);
                let job = Job { began: exchange.began, url: exchange.url };
                // RFC 9112 §9.3.1: the server may have closed while the request was on its way.
                let crossed = exchange.reused
                    && !exchange.heard
                    && matches!(kind, ErrorKind::Closed | ErrorKind::Reset);
                if crossed && self.requests.is_idempotent && self.phase != Phase::Done {
                    self.retry(job);
                } else {
                    self.fail(job, kind, now);
                }
            }
        }
    }

    /// Makes a call on an HTTP/2 connection, and frees its seat if that ends it.
    fn multiplex<S: Stream>(
        &mut self,
        session: &mut Session,
        stream: &mut S,
        call: impl FnOnce(&mut Self, &mut Multiplexed, &mut S) -> Outcome,
    ) {
        if let State::Multiplexed(multiplexed) = &mut session.0
            && let Outcome::Over(kind) = call(self, multiplexed, stream)
        {
            self.leave(session, kind, stream.now());
        }
    }

    /// Bytes that no request asked for.
    #[cold]
    fn on_surplus(&mut self, session: &mut Session, stream: &mut impl Stream, data: &[u8]) {
        if data.trim_ascii().is_empty() || matches!(session.0, State::Over) {
            return;
        }
        // RFC 9110 §15.5.9: some servers announce that they close an idle connection.
        if data.get(8..12) != Some(b" 408") {
            self.recorder.counts(stream.now()).errors[ErrorKind::Malformed as usize] += 1;
        }
        self.leave(session, ErrorKind::Malformed, stream.now());
        stream.abort();
    }
}

impl Service for Client {
    type Session = Session;

    fn accept(&mut self, stream: &mut impl Stream) -> Session {
        stream.abort();
        Session(State::Over)
    }

    fn on_connect(&mut self, session: &mut Session, stream: &mut impl Stream) {
        let State::Opening { role, server, began } = session.0 else { return };
        self.servers.accepted(server);
        self.opening -= 1;
        if !self.answered {
            self.shared.connected.store(true, Relaxed);
        }
        self.recorder.advance(stream.now());
        self.recorder.time(Series::Connect, began, stream.now());
        if let Some(options) = self.shared.plan.http2 {
            session.0 = State::Multiplexed(self.open_multiplexed(options, role, stream.now()));
            return self.multiplex(session, stream, Self::flush);
        }
        session.0 = match role {
            Role::Single(job) => self.send(job, false, stream),
            Role::Pooled => self.send_or_rest(false, stream),
            Role::Parked => State::Parked,
        };
    }

    #[inline]
    fn on_data(&mut self, session: &mut Session, stream: &mut impl Stream, data: &[u8]) {
        let exchange = match &mut session.0 {
            State::Busy(exchange) => exchange,
            State::Multiplexed(_) => {
                return self.multiplex(session, stream, |client, multiplexed, stream| {
                    client.on_multiplexed_data(multiplexed, stream, data)
                });
            }
            _ => return self.on_surplus(session, stream, data),
        };
        let now = stream.now();
        self.busy.0 = true;
        self.recorder.advance(now);
        if !mem::replace(&mut exchange.heard, true) {
            self.recorder.time(Series::FirstByte, exchange.began, now);
        }
        let counts = self.recorder.counts(exchange.began);
        counts.read_bytes += data.len() as u64;
        let body = &mut counts.body_bytes;
        let read = exchange.reader.read(&mut self.heads, exchange.url, data, body);
        if exchange.reader.status().is_some() {
            self.note_answer();
        }
        let surplus = match read {
            Ok(_) if !exchange.reader.is_done() => return ask_for_rest(stream, data),
            Ok(surplus) => surplus,
            Err(kind) => {
                self.leave(session, kind, now);
                return stream.abort();
            }
        };
        self.complete(exchange, now);
        let interrupted = (exchange.uploaded as usize) < self.requests.body.len();
        let keep_alive = exchange.reader.keep_alive();
        if !surplus.trim_ascii().is_empty() {
            session.0 = State::Idle { reused: true };
            self.on_surplus(session, stream, surplus);
        } else if keep_alive && !self.requests.is_last && !interrupted {
            session.0 = self.send_or_rest(true, stream);
        } else {
            self.active.taken -= 1;
            session.0 = State::Over;
            // A server that said it would close goes first, which leaves TIME-WAIT with it.
            if interrupted {
                stream.abort();
            } else if keep_alive {
                stream.close();
            }
        }
    }

    fn on_eof(&mut self, session: &mut Session, stream: &mut impl Stream) {
        let now = stream.now();
        if let State::Busy(exchange) = &session.0
            && exchange.reader.ends_with_close()
        {
            self.recorder.advance(now);
            self.complete(exchange, now);
            session.0 = State::Idle { reused: true };
        }
        self.leave(session, ErrorKind::Closed, now);
        if stream.unacknowledged() > 0 { stream.abort() } else { stream.close() }
    }

    fn on_writable(&mut self, session: &mut Session, stream: &mut impl Stream) {
        match &mut session.0 {
            State::Busy(exchange) => self.upload(exchange, stream),
            _ => self.multiplex(session, stream, Self::flush),
        }
    }

    fn on_timer(&mut self, session: &mut Session, stream: &mut impl Stream) {
        // A request's timer is left running when its connection goes idle, as that is cheaper.
        let kind = match session.0 {
            State::Idle { .. } | State::Parked => return,
            State::Multiplexed(_) => {
                return self.multiplex(session, stream, Self::on_multiplexed_timer);
            }
            State::Opening { .. } => ErrorKind::TlsTimeout,
            State::Busy(_) | State::Over => ErrorKind::Timeout,
        };
        self.leave(session, kind, stream.now());
        stream.abort();
    }

    #[inline]
    fn on_wake(&mut self, session: &mut Session, stream: &mut impl Stream) {
        match session.0 {
            State::Idle { reused } => session.0 = self.send_or_rest(reused, stream),
            // TCP's own deadline comes first, so that a silent host is not blamed on TLS.
            State::Opening { began, .. } => stream.set_timer(Some(began + self.timeout + BACK_OFF)),
            _ => self.multiplex(session, stream, Self::on_multiplexed_wake),
        }
    }

    fn on_close(&mut self, mut session: Session, summary: &Summary) {
        let kind = match (&session.0, summary.end) {
            (State::Over, _) => return,
            _ if self.phase == Phase::Done => ErrorKind::Unfinished,
            (State::Opening { .. }, End::NoNeighbour) => ErrorKind::NoNeighbour,
            (State::Opening { .. }, End::Refused) => ErrorKind::Refused,
            (State::Opening { .. }, End::Unreachable) => ErrorKind::Unreachable,
            (State::Opening { .. }, End::HandshakeTimeout) => ErrorKind::ConnectTimeout,
            (State::Opening { .. }, _) if self.shared.server_name.is_some() => ErrorKind::Tls,
            (_, End::Reset) => ErrorKind::Reset,
            (_, End::Timeout | End::NoNeighbour) => ErrorKind::Timeout,
            _ => ErrorKind::Closed,
        };
        self.leave(&mut session, kind, summary.closed);
    }

    #[inline]
    fn poll(&mut self, host: &mut impl Host<Session>) -> Option<Instant> {
        Some(self.turn(host))
    }

    fn on_drain(&mut self, session: &mut Session, stream: &mut impl Stream) {
        match &session.0 {
            State::Idle { .. } | State::Parked | State::Over => stream.close(),
            State::Multiplexed(multiplexed) if multiplexed.is_quiet() => {
                self.go_away(ErrorCode::NO_ERROR, "", stream);
            }
            _ => stream.abort(),
        }
        self.leave(session, ErrorKind::Unfinished, stream.now());
    }
}

impl headstart_tls::Client for Client {
    fn server_name(&self, _session: &Session) -> Option<ServerName> {
        self.shared.server_name.clone()
    }

    fn on_tls_error(&mut self, session: &mut Session, error: &headstart_tls::Error) {
        if self.shared.plan.http2.is_some()
            && *error == headstart_tls::Error::Alert(NO_APPLICATION_PROTOCOL)
        {
            self.note_no_http2();
            return self.leave(session, ErrorKind::NoHttp2, self.last_turn);
        }
        if !matches!(session.0, State::Over) {
            self.shared.explain(ErrorKind::Tls, || error.to_string());
        }
        self.leave(session, ErrorKind::Tls, self.last_turn);
    }
}
