//! What each of the client's frames does (RFC 9113 §5 and §6).

use std::io::Write;

use headstart_http2::{
    ConnectionError, ErrorCode, Field, Frame, MAX_WINDOW, Setting, Settings, StreamId, write,
};
use headstart_stack::{Service, Stream};

use super::connection::{MAX_STREAMS, Phase};
use super::priority::Priority;
use super::request;
use super::streams::{Exchange, Key};
use super::turn::{DRAIN_PING, Turn};

/// The most responses that are written and not acknowledged. A client that waits for a response
/// before it uses that stream's place has at most [`MAX_STREAMS`], unless it resets them.
const MAX_UNACKNOWLEDGED: usize = 8 * MAX_STREAMS;
/// A request allows the client this many more control frames, such as changes of priority.
const CONTROL_FRAMES_PER_REQUEST: u32 = 4;

type Outcome = Result<(), ConnectionError>;

impl<T: Stream> Turn<'_, T> {
    #[inline]
    pub fn on_frame(&mut self, frame: Frame<'_>) -> Outcome {
        match frame {
            Frame::Headers { stream, fields, end_stream } if self.connection.is_idle(stream) => {
                self.on_request(stream, &fields, end_stream)
            }
            Frame::Headers { stream, fields, end_stream } => {
                self.on_trailers(stream, &fields, end_stream)
            }
            Frame::Data { stream, data, charged, end_stream } => {
                self.on_body(stream, (data, charged), end_stream)
            }
            control => self.count_control_frame().and_then(|()| self.on_control_frame(control)),
        }
    }

    fn on_control_frame(&mut self, frame: Frame<'_>) -> Outcome {
        let is_draining = matches!(self.connection.phase, Phase::Draining(_));
        match frame {
            Frame::WindowUpdate { stream, increment } => {
                self.on_window_update(stream, increment)?
            }
            Frame::Reset { stream, .. } if self.open_stream(stream)?.is_some() => {
                self.count_reset()?;
                self.cancel(stream);
            }
            Frame::Settings(settings) => self.on_settings(settings)?,
            Frame::SettingsAck => self.connection.settings_acknowledged = true,
            Frame::Ping { data, ack: false } => write::ping(data, true, &mut self.core.out),
            Frame::Ping { data: DRAIN_PING, ack: true } if is_draining => self.go_away(),
            Frame::GoAway { .. } => self.connection.phase = Phase::Finishing,
            Frame::PriorityUpdate { stream, value } => self.on_priority_update(stream, value)?,
            // §6.4 allows no RST_STREAM for an idle stream.
            Frame::Invalid { stream, code } if self.connection.is_idle(stream) => {
                return Err(ConnectionError { code, reason: "a faulty frame on an idle stream" });
            }
            Frame::Invalid { stream, code } => self.stream_error(stream, code)?,
            _ => {}
        }
        Ok(())
    }

    fn count_control_frame(&mut self) -> Outcome {
        let is_allowed = self.connection.control_frames.spend(self.tcp.now());
        is_allowed.then_some(()).ok_or(ConnectionError::excessive("too many control frames"))
    }

    fn count_reset(&mut self) -> Outcome {
        let is_allowed = self.connection.resets.spend(self.tcp.now());
        is_allowed.then_some(()).ok_or(ConnectionError::excessive("too many reset streams"))
    }

    /// §5.4.2. Making us reset a stream costs a client as much as resetting it.
    #[cold]
    fn stream_error(&mut self, id: StreamId, code: ErrorCode) -> Outcome {
        if !self.connection.recently_reset.contains(&id) {
            self.reset(id, code);
        }
        self.count_reset()
    }

    /// `None` if the stream is closed.
    fn open_stream(&self, id: StreamId) -> Result<Option<Key>, ConnectionError> {
        if self.connection.is_idle(id) {
            return Err(ConnectionError::protocol("a frame on an idle stream"));
        }
        Ok(self.connection.find(id))
    }

    /// Whether the client may not yet have known that the stream is closed (§5.1 and §6.8).
    fn is_ignored(&self, id: StreamId) -> bool {
        let is_late = self.connection.phase == Phase::Finishing && id > self.connection.last_taken;
        is_late || self.connection.recently_reset.contains(&id)
    }

    #[inline]
    fn on_request(&mut self, id: StreamId, fields: &[Field], end_stream: bool) -> Outcome {
        let connection = &mut *self.connection;
        if id.is_multiple_of(2) {
            return Err(ConnectionError::protocol("a request on an even stream"));
        }
        if id > std::mem::replace(&mut connection.highest_id, id) + 2 {
            connection.unbroken_from = id;
        }
        let early = connection.early_priorities.extract_if(.., |&mut (early, _)| early <= id);
        let early = early.filter(|&(early, _)| early == id).last();
        if connection.phase == Phase::Finishing {
            return self.count_reset();
        }
        if connection.open.len() >= MAX_STREAMS {
            // §5.1.2. Until it has our SETTINGS, a client cannot know the limit.
            self.stream_error(id, ErrorCode::REFUSED_STREAM)?;
            let is_excused = !self.connection.settings_acknowledged;
            return is_excused.then_some(()).ok_or(ConnectionError::excessive("too many streams"));
        }
        if connection.unacknowledged.len() >= MAX_UNACKNOWLEDGED {
            return Err(ConnectionError::excessive("too many responses that are not read"));
        }
        let Ok(mut outline) = request::write_head(fields, end_stream, &mut self.core.text) else {
            return self.stream_error(id, ErrorCode::PROTOCOL_ERROR);
        };
        outline.priority = early.map_or(outline.priority, |(_, priority)| priority);
        let mut exchange = Exchange::new(self.tcp.id(), id, outline, connection.initial_window);
        exchange.is_receiving = !end_stream;
        let Some(key) = self.core.streams.insert(exchange) else {
            return self.stream_error(id, ErrorCode::REFUSED_STREAM);
        };
        connection.open.push_back((id, key));
        connection.last_taken = id;
        connection.control_frames.earn(CONTROL_FRAMES_PER_REQUEST);
        let text = std::mem::take(&mut self.core.text);
        self.call(key, false, |service, session, pipe| service.on_data(session, pipe, &text));
        self.core.text = text;
        self.settle(key);
        Ok(())
    }

    /// Trailers end a request, and are dropped (§8.1).
    fn on_trailers(&mut self, id: StreamId, fields: &[Field], end_stream: bool) -> Outcome {
        let Some(key) = self.connection.find(id) else {
            return match self.is_ignored(id) {
                true => self.count_control_frame(),
                false if id < self.connection.unbroken_from => {
                    Err(ConnectionError::protocol("a stream id below an earlier one"))
                }
                false => Err(ConnectionError {
                    code: ErrorCode::STREAM_CLOSED,
                    reason: "HEADERS on a closed stream",
                }),
            };
        };
        if !self.core.streams[key].is_receiving {
            return self.stream_error(id, ErrorCode::STREAM_CLOSED);
        }
        if !end_stream || fields.iter().try_for_each(request::check).is_err() {
            return self.stream_error(id, ErrorCode::PROTOCOL_ERROR);
        }
        self.pass_body(key, &[], true)
    }

    fn on_body(
        &mut self,
        id: StreamId,
        (data, charged): (&[u8], Option<u32>),
        end_stream: bool,
    ) -> Outcome {
        let key = self.open_stream(id)?;
        if !self.connection.receive_window.charge(charged.unwrap_or(0)) {
            return Err(ConnectionError::flow_control("DATA beyond the connection's window"));
        }
        let Some(key) = key.filter(|&key| self.core.streams[key].is_receiving) else {
            return match charged {
                None => Ok(()),
                Some(_) if self.is_ignored(id) => self.count_control_frame(),
                Some(_) => self.stream_error(id, ErrorCode::STREAM_CLOSED),
            };
        };
        if !self.core.streams[key].receive_window.charge(charged.unwrap_or(0)) {
            return self.stream_error(id, ErrorCode::FLOW_CONTROL_ERROR);
        }
        if data.is_empty() && !end_stream && charged.is_some_and(is_only_padding) {
            self.count_control_frame()?;
        }
        self.pass_body(key, data, end_stream)
    }

    /// Gives the service a part of a request's body, which must match its length (§8.1.1).
    fn pass_body(&mut self, key: Key, data: &[u8], is_last: bool) -> Outcome {
        let exchange = &mut self.core.streams[key];
        let (id, is_chunked) = (exchange.id, exchange.request_left.is_none());
        if let Some(left) = &mut exchange.request_left {
            match left.checked_sub(data.len() as u64) {
                Some(rest) if rest == 0 || !is_last => *left = rest,
                _ => return self.stream_error(id, ErrorCode::PROTOCOL_ERROR),
            }
        }
        exchange.is_receiving = !is_last;
        if exchange.response.is_none() {
            if is_last {
                self.cancel(id);
            } else if exchange.is_lingering {
                self.linger(key);
            }
            return Ok(());
        }
        let mut text = std::mem::take(&mut self.core.text);
        let body = if is_chunked { as_chunk(data, is_last, &mut text) } else { data };
        if !body.is_empty() {
            self.call(key, false, |service, session, pipe| service.on_data(session, pipe, body));
        }
        self.core.text = text;
        self.settle(key);
        Ok(())
    }

    /// §6.9
    fn on_window_update(&mut self, id: StreamId, increment: u32) -> Outcome {
        if id == 0 {
            let window =
                Some(self.connection.send_window + increment).filter(|&it| it <= MAX_WINDOW);
            self.connection.send_window = window.ok_or(WINDOW_OVERFLOW)?;
        } else if let Some(key) = self.open_stream(id)?
            && !self.grow_window(key, increment.into())
        {
            return self.stream_error(id, ErrorCode::FLOW_CONTROL_ERROR);
        }
        Ok(())
    }

    /// Returns whether the stream's window stays within its range.
    fn grow_window(&mut self, key: Key, change: i64) -> bool {
        self.core.streams[key].send_window += change;
        self.schedule(key);
        self.core.streams[key].send_window <= MAX_WINDOW.into()
    }

    /// §6.5.3 and §6.9.2
    fn on_settings(&mut self, settings: Settings<'_>) -> Outcome {
        let before = self.connection.initial_window;
        for setting in settings.iter() {
            match setting {
                Setting::HeaderTableSize(size) => self.connection.encoder.limit_table(size),
                Setting::InitialWindowSize(size) => self.connection.initial_window = size,
                _ => {}
            }
        }
        let change = i64::from(self.connection.initial_window) - i64::from(before);
        for at in 0..self.connection.open.len() {
            if !self.grow_window(self.connection.open[at].1, change) {
                return Err(WINDOW_OVERFLOW);
            }
        }
        write::settings_ack(&mut self.core.out);
        Ok(())
    }

    /// RFC 9218 §7.1
    fn on_priority_update(&mut self, id: StreamId, value: &[u8]) -> Outcome {
        let (connection, priority) = (&mut *self.connection, Priority::SIGNALLED.with(value));
        if id.is_multiple_of(2) {
            return Err(ConnectionError::protocol("PRIORITY_UPDATE for a pushed stream"));
        }
        if connection.is_idle(id) {
            connection.early_priorities.retain(|&(early, _)| early != id);
            connection.early_priorities.push((id, priority));
            if connection.early_priorities.len() + connection.open.len() > MAX_STREAMS {
                return Err(ConnectionError::protocol("PRIORITY_UPDATE for too many streams"));
            }
        } else if let Some(key) = connection.find(id) {
            let exchange = &mut self.core.streams[key];
            (exchange.priority, exchange.is_scheduled) = (priority, false);
            connection.ready.remove(id);
            self.schedule(key);
        }
        Ok(())
    }
}

const WINDOW_OVERFLOW: ConnectionError = ConnectionError::flow_control("a window past 2^31-1");

/// Whether a DATA frame of this length, whose first piece is empty, may have no data at all.
fn is_only_padding(len: u32) -> bool {
    len <= 1 + u32::from(u8::MAX)
}

/// `data` in the chunked coding (RFC 9112 §7.1).
fn as_chunk<'a>(data: &[u8], is_last: bool, text: &'a mut Vec<u8>) -> &'a [u8] {
    text.clear();
    if !data.is_empty() {
        let _ = write!(text, "{:x}\r\n", data.len());
        text.extend_from_slice(data);
        text.extend_from_slice(b"\r\n");
    }
    if is_last {
        text.extend_from_slice(b"0\r\n\r\n");
    }
    text
}
