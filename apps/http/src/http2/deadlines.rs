//! A connection's one timer, which serves its streams' deadlines and its own.

use headstart_http2::{ConnectionError, ErrorCode};
use headstart_stack::{Instant, Service, Stream};

use super::connection::Phase;
use super::turn::Turn;
use crate::responses::Cut;
use crate::service::MIN_PROGRESS;
use crate::session::Millis;

impl<T: Stream> Turn<'_, T> {
    pub fn on_timer(&mut self) {
        let now = self.tcp.now();
        self.connection.timer = Instant::NEVER;
        if let Phase::Failed(deadline) = self.connection.phase {
            return if now >= deadline { self.tcp.abort() } else { self.wake_by(deadline) };
        }
        if let Some(cut) = self.stall() {
            return self.abort(cut);
        }
        let (request_timeout, idle_timeout) =
            (self.service.config().request_timeout, self.service.config().idle_timeout);
        let incomplete_since =
            self.connection.incomplete_since.filter(|_| self.connection.is_live());
        if incomplete_since.is_some_and(|since| now - since >= request_timeout) {
            return self.fail(ConnectionError::excessive("a frame that took too long to arrive"));
        }
        self.run_stream_timers();
        let is_idle = self.connection.open.is_empty() && self.tcp.unacknowledged() == 0;
        let is_expired = is_idle && now - self.connection.idle_since >= idle_timeout;
        match self.connection.phase {
            Phase::Draining(deadline) if now >= deadline => self.go_away(),
            Phase::Draining(deadline) => self.wake_by(deadline),
            // The client has had all its data and our FIN for the whole idle time.
            Phase::Closed if is_expired => return self.abort(Cut::IdleTimeout),
            Phase::Open if is_expired => {
                self.connection.idle_since = now;
                self.go_away();
            }
            _ => {}
        }
        match is_idle && self.connection.incomplete_since.is_none() {
            true => self.wake_by(self.connection.idle_since + idle_timeout),
            false => self.watch(),
        }
    }

    /// Makes the timer tick, as the connection has work in progress.
    #[inline]
    pub fn watch(&mut self) {
        self.wake_by(self.tcp.now() + self.service.download_tick());
    }

    fn abort(&mut self, cut: Cut) {
        self.service.count(cut);
        self.connection.phase = Phase::Closed;
        self.tcp.abort();
    }

    /// Why a client that takes no data, through TCP's window or the connection's, has to go.
    fn stall(&mut self) -> Option<Cut> {
        let (connection, now) = (&mut *self.connection, self.tcp.now());
        let in_flight = self.tcp.unacknowledged();
        let taken = connection.written.saturating_sub(in_flight);
        let is_served = in_flight == 0 && connection.ready.is_empty();
        if is_served || taken >= connection.progress.0 + MIN_PROGRESS {
            connection.progress = (taken, now);
        }
        self.service.cut_for_stall(now - connection.progress.1)
    }

    fn run_stream_timers(&mut self) {
        let now = self.tcp.now();
        self.for_each_stream(|turn, key| {
            let exchange = &mut turn.core.streams[key];
            if exchange.is_lingering {
                let id = exchange.id;
                return turn.reset(id, ErrorCode::NO_ERROR);
            }
            if exchange.response.is_some()
                && exchange.endpoint.timer.take_if(|at| *at <= now).is_some()
            {
                // A stream that waits for its turn is not held up by its own window.
                let is_waiting = exchange.is_scheduled;
                turn.call(key, false, |service, session, pipe| {
                    if is_waiting {
                        session.progressed = Millis::at(now);
                    }
                    service.on_timer(session, pipe);
                });
            }
            turn.settle(key);
        });
    }
}
