//! Turning what the service writes into frames, in the order of priority.

use headstart_http2::{ErrorCode, MAX_PAYLOAD, write};
use headstart_stack::{Service, Stream};

use super::connection::Phase;
use super::pipe::State;
use super::response::Sequel;
use super::streams::Key;
use super::turn::Turn;

/// A DATA frame allows the client two more control frames, and one for each so many bytes.
const BYTES_PER_CONTROL_FRAME: usize = 512;

impl<T: Stream> Turn<'_, T> {
    /// Acts on what the service has done to a stream, which may end it.
    #[inline]
    pub fn settle(&mut self, key: Key) {
        self.update_receive_window(key);
        let exchange = &self.core.streams[key];
        let (id, state) = (exchange.id, exchange.endpoint.state);
        if exchange.response.is_none() {
            return;
        }
        if state == State::Aborted || !self.send_heads(key) {
            return self.reset(id, ErrorCode::INTERNAL_ERROR);
        }
        let exchange = &self.core.streams[key];
        match (exchange.response, state == State::Closed && exchange.endpoint.outbox.is_empty()) {
            (None, _) => {}
            (Some(Sequel::Body(None)), true) => self.send_data(key, 0),
            (Some(_), true) => self.reset(id, ErrorCode::INTERNAL_ERROR),
            (Some(_), false) => {
                exchange.endpoint.timer.into_iter().for_each(|timer| self.wake_by(timer));
                self.schedule(key);
            }
        }
    }

    /// The client may send more of a body as the service lets go of it.
    #[inline]
    fn update_receive_window(&mut self, key: Key) {
        let exchange = &mut self.core.streams[key];
        let (window, total) = (&mut exchange.receive_window, &mut self.connection.receive_window);
        let held = exchange.endpoint.unread.min(window.used() as usize) as u32;
        // Bytes that the connection's window has given back are not taken again.
        let held = held.min(total.used() - (total.held - window.held));
        (total.held, window.held) = (total.held - window.held + held, held);
        if exchange.is_receiving
            && exchange.response.is_some()
            && let Some(increment) = window.take_update()
        {
            write::window_update(exchange.id, increment, &mut self.core.out);
        }
    }

    /// Heads are short and outside flow control, so they do not wait for their stream's turn.
    /// Returns `false` if the service wrote something else.
    #[inline]
    fn send_heads(&mut self, key: Key) -> bool {
        loop {
            let (core, encoder) = (&mut *self.core, &mut self.connection.encoder);
            let exchange = &mut core.streams[key];
            let outbox = &mut exchange.endpoint.outbox;
            if !matches!(exchange.response, Some(Sequel::Head)) || outbox.is_empty() {
                return true;
            }
            let Ok(sequel) = core.head.take_from(outbox) else {
                return false;
            };
            let is_last = matches!(sequel, Sequel::Body(len) if len == Some(0) || exchange.is_head);
            encoder.write_headers(exchange.id, &core.head.fields, is_last, &mut core.out);
            exchange.response = Some(sequel);
            if is_last {
                self.end_response(key);
            }
        }
    }

    /// Gives the stream a turn if it has data and a window, or if the service wants room.
    #[inline]
    pub fn schedule(&mut self, key: Key) {
        let exchange = &mut self.core.streams[key];
        let is_ready = match exchange.endpoint.outbox.is_empty() {
            true => exchange.endpoint.is_blocked.get(),
            false => exchange.send_window > 0,
        };
        if is_ready && exchange.response.is_some() && !exchange.is_scheduled {
            exchange.is_scheduled = true;
            self.connection.ready.push(exchange.id, exchange.priority, key);
        }
    }

    /// Ends every turn. Only what TCP is about to send is framed, so that a more urgent response
    /// finds little ahead of it.
    #[inline]
    pub fn finish(&mut self) {
        if !self.connection.is_live() {
            return self.core.out.clear();
        }
        while self.connection.send_window > 0
            && !self.connection.ready.is_empty()
            && self.tcp.demand() > 0
            && let Some(key) = self.connection.ready.pop()
        {
            self.take_turn(key);
        }
        if let Some(increment) = self.connection.receive_window.take_update() {
            write::window_update(0, increment, &mut self.core.out);
        }
        self.flush();
        if self.connection.phase == Phase::Finishing && self.connection.open.is_empty() {
            self.connection.phase = Phase::Closed;
            self.tcp.close();
        }
    }

    #[inline]
    fn take_turn(&mut self, key: Key) {
        let exchange = &mut self.core.streams[key];
        exchange.is_scheduled = false;
        if exchange.endpoint.outbox.is_empty() && exchange.endpoint.is_blocked.take() {
            self.call(key, true, |service, session, pipe| service.on_writable(session, pipe));
        }
        let exchange = &self.core.streams[key];
        if let (Some(Sequel::Body(left)), State::Open | State::Closed) =
            (exchange.response, exchange.endpoint.state)
        {
            let window = exchange.send_window.clamp(0, self.connection.send_window.into()) as u64;
            let most = window.min(left.unwrap_or(u64::MAX)).min(MAX_PAYLOAD as u64) as usize;
            if let len @ 1.. = exchange.endpoint.outbox.len().min(most) {
                self.send_data(key, len);
            }
        }
        self.settle(key);
    }

    #[inline]
    fn send_data(&mut self, key: Key, len: usize) {
        let exchange = &mut self.core.streams[key];
        let is_last = match &mut exchange.response {
            Some(Sequel::Body(Some(left))) => {
                *left -= len as u64;
                *left == 0
            }
            _ => exchange.endpoint.state == State::Closed && exchange.endpoint.outbox.len() == len,
        };
        exchange.send_window -= len as i64;
        self.core.out.extend(write::data_header(exchange.id, len, is_last));
        self.flush();
        self.core.streams[key].endpoint.outbox.send(len, self.tcp);
        self.connection.send_window -= len as u32;
        self.connection.written += len as u64;
        self.connection.control_frames.earn(2 + (len / BYTES_PER_CONTROL_FRAME) as u32);
        if is_last {
            self.end_response(key);
        }
    }

    /// END_STREAM has just been written.
    #[inline]
    fn end_response(&mut self, key: Key) {
        self.flush();
        self.connection.unacknowledged.push_back((self.tcp.mark(), key));
        let exchange = &mut self.core.streams[key];
        exchange.response = None;
        if std::mem::take(&mut exchange.is_scheduled) {
            self.connection.ready.remove(exchange.id);
        }
        if !exchange.is_receiving {
            self.connection.close(exchange.id);
        }
    }
}
