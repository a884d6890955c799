//! One connection's streams, and what each frame does to them.

use std::collections::VecDeque;
use std::ops::Range;

use headstart_http2::{
    ConnectionError, DEFAULT_WINDOW, Encoder, ErrorCode, FieldList, Frame, HEADER_LEN, MAX_PAYLOAD,
    PREFACE, Reader, Setting, Settings, StreamId, write,
};
use headstart_stack::Instant;

use super::options::{DEFAULT_TABLE_SIZE, Http2};
use super::response::{Progress, Response};
use super::window::Window;

/// The most bytes of a response's fields.
const MAX_FIELDS_SIZE: u32 = 64 << 10;
/// A client's streams have the odd numbers up to this.
const LAST_STREAM: StreamId = i32::MAX as StreamId;

/// What has happened to a request. After any but the first two, its stream is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    FirstByte,
    Body(usize),
    Complete {
        status: u16,
        sent: Instant,
    },
    /// The server has not processed it, so it can be sent again whatever its method (§8.7).
    Refused,
    Reset(ErrorCode),
    Malformed(&'static str),
}

/// Why the server has sent GOAWAY.
pub(crate) struct GoAway {
    pub code: ErrorCode,
    /// The start of its debug data, in printable ASCII.
    pub debug: String,
}

struct Stream<T> {
    id: StreamId,
    request: T,
    sent: Instant,
    /// The part of the request's body that is still to be sent.
    upload: Range<u32>,
    send_window: Window,
    receive_window: Window,
    response: Response,
    is_heard: bool,
}

/// A connection whose requests the caller knows by a `T`. Frames to send are appended to `out`.
pub(crate) struct Connection<T> {
    reader: Reader,
    state: State<T>,
}

struct State<T> {
    options: Http2,
    /// The requests are HEAD.
    bodiless: bool,
    encoder: Encoder,
    /// In the order of their numbers, which is also that of their deadlines.
    streams: VecDeque<Stream<T>>,
    /// How many of them have a part of a body to send.
    uploading: usize,
    next_id: StreamId,
    send_window: Window,
    receive_window: Window,
    /// The server's settings. It has no stream limit until they have come.
    initial_window: u32,
    stream_limit: Option<u32>,
    go_away: Option<GoAway>,
}

impl<T: Copy> Connection<T> {
    /// Writes the preface (§3.4).
    pub fn new(options: Http2, bodiless: bool, out: &mut Vec<u8>) -> Self {
        let settings = [
            Setting::EnablePush(false),
            Setting::InitialWindowSize(options.stream_window),
            Setting::MaxHeaderListSize(MAX_FIELDS_SIZE),
            Setting::HeaderTableSize(options.header_table_size),
        ];
        out.extend_from_slice(PREFACE);
        let has_default_table = options.header_table_size == DEFAULT_TABLE_SIZE;
        write::settings(&settings[..settings.len() - usize::from(has_default_table)], out);
        let mut state = State {
            options,
            bodiless,
            encoder: Encoder::default(),
            streams: VecDeque::new(),
            uploading: 0,
            next_id: 1,
            send_window: Window::new(DEFAULT_WINDOW),
            receive_window: Window::new(DEFAULT_WINDOW),
            initial_window: DEFAULT_WINDOW,
            stream_limit: None,
            go_away: None,
        };
        state.encoder.limit_table(options.encoder_table_size);
        state.charge_connection(0, out);
        Self { reader: Reader::new(MAX_FIELDS_SIZE as usize), state }
    }

    /// How many streams the server allows, once its SETTINGS have come.
    pub fn stream_limit(&self) -> Option<u32> {
        self.state.stream_limit
    }

    pub fn go_away(&self) -> Option<&GoAway> {
        self.state.go_away.as_ref()
    }

    pub fn open_streams(&self) -> usize {
        self.state.streams.len()
    }

    /// When the oldest open stream began.
    pub fn oldest(&self) -> Option<Instant> {
        self.state.streams.front().map(|stream| stream.sent)
    }

    /// The server has not sent GOAWAY, and a stream number is left.
    pub fn takes_requests(&self) -> bool {
        self.state.go_away.is_none() && self.state.next_id <= LAST_STREAM
    }

    /// Opens a stream. A body of `body_len` bytes follows through [`Connection::next_upload`].
    pub fn send(
        &mut self,
        request: T,
        (fields, body_len): (&FieldList, u32),
        now: Instant,
        out: &mut Vec<u8>,
    ) {
        let state = &mut self.state;
        state.encoder.write_headers(state.next_id, fields, body_len == 0, out);
        state.streams.push_back(Stream {
            id: state.next_id,
            request,
            sent: now,
            upload: 0..body_len,
            send_window: Window::new(state.initial_window),
            receive_window: Window::new(state.options.stream_window),
            response: Response::default(),
            is_heard: false,
        });
        state.uploading += usize::from(body_len > 0);
        state.next_id += 2;
    }

    /// The next DATA frame that flow control allows, oldest request first: its request, its header,
    /// and the part of the body that must follow that.
    #[inline]
    pub fn next_upload(&mut self) -> Option<(T, [u8; HEADER_LEN], Range<usize>)> {
        let State { streams, uploading: uploading @ 1.., send_window, .. } = &mut self.state else {
            return None;
        };
        let most = Some(send_window.available().min(MAX_PAYLOAD)).filter(|&most| most > 0)?;
        let (len, stream) = streams.iter_mut().find_map(|stream| {
            let len = most.min(stream.upload.len()).min(stream.send_window.available());
            (len > 0).then_some((len, stream))
        })?;
        let from = stream.upload.start as usize;
        stream.upload.start += len as u32;
        stream.send_window.consume(len);
        send_window.consume(len);
        *uploading -= usize::from(stream.upload.is_empty());
        let header = write::data_header(stream.id, len, stream.upload.is_empty());
        Some((stream.request, header, from..from + len))
    }

    /// Gives up the oldest open stream.
    pub fn cancel_oldest(&mut self, out: &mut Vec<u8>) -> Option<T> {
        let stream = self.state.remove(0)?;
        write::reset(stream.id, ErrorCode::CANCEL, out);
        Some(stream.request)
    }

    /// The requests that are left when the connection has ended.
    pub fn into_requests(self) -> impl Iterator<Item = T> {
        self.state.streams.into_iter().map(|stream| stream.request)
    }

    /// Takes the server's next bytes. After an error the connection is of no more use.
    #[inline]
    pub fn receive(
        &mut self,
        mut data: &[u8],
        out: &mut Vec<u8>,
        mut report: impl FnMut(T, Event),
    ) -> Result<(), ConnectionError> {
        while let Some(frame) = self.reader.read(&mut data)? {
            self.state.handle_frame(frame, out, &mut report)?;
        }
        Ok(())
    }
}

impl<T: Copy> State<T> {
    #[inline]
    fn handle_frame(
        &mut self,
        frame: Frame<'_>,
        out: &mut Vec<u8>,
        report: &mut impl FnMut(T, Event),
    ) -> Result<(), ConnectionError> {
        match frame {
            Frame::Data { stream, data, charged, end_stream } => {
                let charged = charged.unwrap_or(0) as usize;
                self.charge_connection(charged, out);
                let Some((index, stream)) = find(&mut self.streams, stream, self.next_id)? else {
                    return Ok(());
                };
                stream.receive_window.consume(charged);
                let progress = stream.response.on_data(data.len(), end_stream);
                if progress.is_ok() {
                    report(stream.request, Event::Body(data.len()));
                }
                if progress == Ok(None)
                    && let Some(increment) =
                        stream.receive_window.replenish(self.options.stream_window)
                {
                    write::window_update(stream.id, increment, out);
                }
                self.advance(index, progress, out, report);
            }
            Frame::Headers { stream, fields, end_stream } => {
                if let Some((index, stream)) = find(&mut self.streams, stream, self.next_id)? {
                    if !std::mem::replace(&mut stream.is_heard, true) {
                        report(stream.request, Event::FirstByte);
                    }
                    let progress = stream.response.on_headers(&fields, end_stream, self.bodiless);
                    self.advance(index, progress, out, report);
                }
            }
            Frame::Reset { stream, code } => {
                let found = find(&mut self.streams, stream, self.next_id)?.map(|found| found.0);
                if let Some(stream) = found.and_then(|index| self.remove(index)) {
                    let is_refused = code == ErrorCode::REFUSED_STREAM && !stream.is_heard;
                    let event = if is_refused { Event::Refused } else { Event::Reset(code) };
                    report(stream.request, event);
                }
            }
            Frame::Invalid { stream, code } => {
                if let Some((index, _)) = find(&mut self.streams, stream, self.next_id)? {
                    self.reject(index, (code, "an invalid frame on a stream"), out, report);
                }
            }
            Frame::WindowUpdate { stream: 0, increment } => {
                self.send_window.adjust(increment.into()).ok_or(WINDOW_OVERFLOW)?;
            }
            Frame::WindowUpdate { stream, increment } => {
                if let Some((index, stream)) = find(&mut self.streams, stream, self.next_id)?
                    && stream.send_window.adjust(increment.into()).is_none()
                {
                    self.reject(index, (WINDOW_OVERFLOW.code, WINDOW_OVERFLOW.reason), out, report);
                }
            }
            Frame::Settings(settings) => {
                self.apply(settings)?;
                write::settings_ack(out);
            }
            Frame::Ping { data, ack: false } => write::ping(data, true, out),
            Frame::GoAway { last_stream, code, debug } => {
                self.handle_go_away(last_stream, code, debug, report);
            }
            // RFC 9218 §7.1
            Frame::PriorityUpdate { .. } => {
                return Err(ConnectionError::protocol("PRIORITY_UPDATE"));
            }
            Frame::Ping { ack: true, .. } | Frame::SettingsAck | Frame::Ignored => {}
        }
        Ok(())
    }

    #[inline]
    fn charge_connection(&mut self, bytes: usize, out: &mut Vec<u8>) {
        self.receive_window.consume(bytes);
        if let Some(increment) = self.receive_window.replenish(self.options.connection_window) {
            write::window_update(0, increment, out);
        }
    }

    #[inline]
    fn advance(
        &mut self,
        index: usize,
        progress: Progress,
        out: &mut Vec<u8>,
        report: &mut impl FnMut(T, Event),
    ) {
        match progress {
            Ok(None) => {}
            Ok(Some(status)) => {
                let Some(stream) = self.remove(index) else { return };
                // §8.1: a server may answer before it has the whole request.
                if !stream.upload.is_empty() {
                    write::reset(stream.id, ErrorCode::CANCEL, out);
                }
                report(stream.request, Event::Complete { status, sent: stream.sent });
            }
            Err(fault) => self.reject(index, (ErrorCode::PROTOCOL_ERROR, fault), out, report),
        }
    }

    /// A stream error (§5.4.2).
    #[cold]
    fn reject(
        &mut self,
        index: usize,
        (code, fault): (ErrorCode, &'static str),
        out: &mut Vec<u8>,
        report: &mut impl FnMut(T, Event),
    ) {
        if let Some(stream) = self.remove(index) {
            write::reset(stream.id, code, out);
            report(stream.request, Event::Malformed(fault));
        }
    }

    #[inline]
    fn remove(&mut self, index: usize) -> Option<Stream<T>> {
        let stream = self.streams.remove(index)?;
        self.uploading -= usize::from(!stream.upload.is_empty());
        Some(stream)
    }

    /// §6.5.2
    fn apply(&mut self, settings: Settings<'_>) -> Result<(), ConnectionError> {
        self.stream_limit.get_or_insert(u32::MAX);
        for setting in settings.iter() {
            match setting {
                Setting::MaxConcurrentStreams(limit) => self.stream_limit = Some(limit),
                Setting::HeaderTableSize(size) => {
                    self.encoder.limit_table(size.min(self.options.encoder_table_size));
                }
                Setting::InitialWindowSize(size) => {
                    let change = i64::from(size) - i64::from(self.initial_window);
                    self.initial_window = size;
                    for stream in &mut self.streams {
                        stream.send_window.adjust(change).ok_or(WINDOW_OVERFLOW)?;
                    }
                }
                Setting::EnablePush(true) => {
                    return Err(ConnectionError::protocol("SETTINGS that enable push"));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// §6.8. A later GOAWAY may name an earlier stream.
    fn handle_go_away(
        &mut self,
        last_stream: StreamId,
        code: ErrorCode,
        debug: &[u8],
        report: &mut impl FnMut(T, Event),
    ) {
        if self.go_away.as_ref().is_none_or(|earlier| earlier.code == ErrorCode::NO_ERROR) {
            let debug = debug[..debug.len().min(100)].escape_ascii().to_string();
            self.go_away = Some(GoAway { code, debug });
        }
        let kept = self.streams.partition_point(|stream| stream.id <= last_stream);
        for stream in self.streams.drain(kept..) {
            self.uploading -= usize::from(!stream.upload.is_empty());
            let event = match stream.is_heard {
                true => Event::Malformed("GOAWAY for a stream that it was answering"),
                false => Event::Refused,
            };
            report(stream.request, event);
        }
    }
}

const WINDOW_OVERFLOW: ConnectionError = ConnectionError::flow_control("a window past 2^31-1");

/// An open stream and its place. A frame for a closed one may have crossed our reset (§5.1).
#[inline]
fn find<T>(
    streams: &mut VecDeque<Stream<T>>,
    id: StreamId,
    next_id: StreamId,
) -> Result<Option<(usize, &mut Stream<T>)>, ConnectionError> {
    if id >= next_id || id.is_multiple_of(2) {
        return Err(ConnectionError::protocol("a frame on a stream that was never opened"));
    }
    let index = match streams.front() {
        Some(oldest) if oldest.id == id => Some(0),
        _ => streams.binary_search_by_key(&id, |stream| stream.id).ok(),
    };
    Ok(index.map(|index| (index, &mut streams[index])))
}
