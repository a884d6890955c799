//! A scripted client on one of the rig's connections.

use std::collections::BTreeMap;

use headstart_http2::{
    Encoder, ErrorCode, FieldList, Frame, MAX_WINDOW, PREFACE, Reader, Setting, StreamId, write,
};

use crate::rig::Rig;

pub const END_STREAM: u8 = 1;
pub const END_HEADERS: u8 = 4;
pub const PADDED: u8 = 8;

pub mod kind {
    pub const DATA: u8 = 0;
    pub const HEADERS: u8 = 1;
    pub const PRIORITY: u8 = 2;
    pub const RST_STREAM: u8 = 3;
    pub const SETTINGS: u8 = 4;
    pub const PUSH_PROMISE: u8 = 5;
    pub const PING: u8 = 6;
    pub const GOAWAY: u8 = 7;
    pub const WINDOW_UPDATE: u8 = 8;
    pub const CONTINUATION: u8 = 9;
    pub const PRIORITY_UPDATE: u8 = 16;
}

/// `GET http:///` from HPACK's static table, with the authority `a`.
pub const BLOCK: &[u8] = b"\x82\x86\x84\x01\x01a";

pub fn frame(kind: u8, flags: u8, stream: StreamId, payload: &[u8]) -> Vec<u8> {
    let len = (payload.len() as u32).to_be_bytes();
    [&len[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

#[derive(Debug, Default)]
pub struct Response {
    pub fields: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub ended: bool,
    pub reset: Option<ErrorCode>,
}

impl Response {
    pub fn field(&self, name: &str) -> Option<&str> {
        self.fields.iter().find(|field| field.0 == name).map(|field| &*field.1)
    }

    pub fn status(&self) -> u16 {
        self.field(":status").unwrap().parse().unwrap()
    }
}

pub struct Client {
    pub pipe: usize,
    pub streams: BTreeMap<StreamId, Response>,
    /// The stream of each DATA frame.
    pub order: Vec<StreamId>,
    pub settings: Vec<Setting>,
    pub pings: Vec<([u8; 8], bool)>,
    pub go_aways: Vec<(StreamId, ErrorCode)>,
    pub window_updates: Vec<(StreamId, u32)>,
    pub encoder: Encoder,
    reader: Reader,
}

impl Client {
    /// Has exchanged SETTINGS, and never limits the server.
    pub fn new(rig: &mut Rig) -> Self {
        let mut client = Self::with_window(rig, 1 << 30);
        client.grant(rig, 0, MAX_WINDOW / 2);
        client
    }

    /// Each stream starts with `window`, and the connection with the default.
    pub fn with_window(rig: &mut Rig, window: u32) -> Self {
        let mut client = Self::silent(rig);
        client.send(rig, PREFACE);
        client.set_window(rig, window);
        client.send(rig, frame(kind::SETTINGS, 1, 0, b""));
        client
    }

    pub fn silent(rig: &mut Rig) -> Self {
        let (streams, order, settings, pings, go_aways, window_updates, encoder) =
            Default::default();
        let (pipe, reader) = (rig.connect(), Reader::new(1 << 20));
        Self { pipe, streams, order, settings, pings, go_aways, window_updates, encoder, reader }
    }

    pub fn send(&mut self, rig: &mut Rig, bytes: impl AsRef<[u8]>) {
        rig.send(self.pipe, bytes);
    }

    pub fn set_window(&mut self, rig: &mut Rig, window: u32) {
        let mut out = Vec::new();
        write::settings(&[Setting::InitialWindowSize(window)], &mut out);
        self.send(rig, out);
    }

    pub fn grant(&mut self, rig: &mut Rig, stream: StreamId, increment: u32) {
        self.send(rig, frame(kind::WINDOW_UPDATE, 0, stream, &increment.to_be_bytes()));
    }

    pub fn cancel(&mut self, rig: &mut Rig, stream: StreamId) {
        self.send(rig, frame(kind::RST_STREAM, 0, stream, &[0, 0, 0, 8]));
    }

    pub fn headers(&mut self, stream: StreamId, fields: &[(&str, &str)], is_last: bool) -> Vec<u8> {
        let (mut list, mut out) = (FieldList::default(), Vec::new());
        fields.iter().for_each(|(name, value)| list.push(name.as_bytes(), value.as_bytes()));
        self.encoder.write_headers(stream, &list, is_last, &mut out);
        out
    }

    /// `line` is a method and a path.
    pub fn request(
        &mut self,
        id: StreamId,
        line: &str,
        more: &[(&str, &str)],
        end: bool,
    ) -> Vec<u8> {
        let (method, path) = line.split_once(' ').unwrap();
        let pseudo =
            [(":method", method), (":scheme", "http"), (":authority", "test"), (":path", path)];
        self.headers(id, &[&pseudo, more].concat(), end)
    }

    pub fn get(&mut self, rig: &mut Rig, stream: StreamId, path: &str, more: &[(&str, &str)]) {
        let request = self.request(stream, &format!("GET {path}"), more, true);
        self.send(rig, request);
    }

    /// Reads the frames that have arrived.
    pub fn absorb(&mut self, rig: &mut Rig) {
        let received = std::mem::take(&mut rig.pipes[self.pipe].received);
        let mut input = &received[..];
        while let Some(frame) = self.reader.read(&mut input).unwrap() {
            match frame {
                Frame::Headers { stream, fields, end_stream } => {
                    let text = |bytes| String::from_utf8(bytes).unwrap();
                    let response = self.streams.entry(stream).or_default();
                    response.fields =
                        fields.iter().cloned().map(|it| (text(it.name), text(it.value))).collect();
                    response.ended = end_stream;
                }
                Frame::Data { stream, data, charged, end_stream } => {
                    let response = self.streams.get_mut(&stream).unwrap();
                    assert!(!response.ended && response.reset.is_none(), "DATA after the end");
                    response.body.extend_from_slice(data);
                    response.ended = end_stream;
                    self.order.extend(charged.and(Some(stream)));
                }
                Frame::Reset { stream, code } => {
                    let earlier = self.streams.entry(stream).or_default().reset.replace(code);
                    assert_eq!(earlier, None, "a second RST_STREAM");
                }
                Frame::Settings(settings) => self.settings.extend(settings.iter()),
                Frame::Ping { data, ack } => self.pings.push((data, ack)),
                Frame::GoAway { last_stream, code, .. } => self.go_aways.push((last_stream, code)),
                Frame::WindowUpdate { stream, increment } => {
                    self.window_updates.push((stream, increment));
                }
                other => assert_eq!(other, Frame::SettingsAck),
            }
        }
    }

    /// Reads all that the server has written or will write without the disk.
    pub fn catch_up(&mut self, rig: &mut Rig) {
        while rig.read(self.pipe, usize::MAX) > 0 {}
        self.absorb(rig);
    }

    #[track_caller]
    pub fn run_until(&mut self, rig: &mut Rig, done: impl Fn(&Self) -> bool) {
        rig.run_until(|rig| {
            self.absorb(rig);
            assert!(done(self) || !rig.pipes[self.pipe].aborted, "the connection was reset");
            done(self)
        });
    }

    pub fn received(&self, stream: StreamId) -> usize {
        self.streams.get(&stream).map_or(0, |response| response.body.len())
    }

    /// Waits until the stream ends or is reset.
    #[track_caller]
    pub fn response(&mut self, rig: &mut Rig, stream: StreamId) -> &Response {
        let is_over = |it: &Response| it.ended || it.reset.is_some();
        self.run_until(rig, |client| client.streams.get(&stream).is_some_and(is_over));
        &self.streams[&stream]
    }

    /// The code of the GOAWAY with which the server has closed the connection.
    pub fn failure(&mut self, rig: &mut Rig) -> Option<ErrorCode> {
        self.catch_up(rig);
        assert_eq!(rig.pipes[self.pipe].closed, !self.go_aways.is_empty());
        self.go_aways.last().map(|&(_, code)| code)
    }

    /// A request on `stream` is answered.
    #[track_caller]
    pub fn assert_works(&mut self, rig: &mut Rig, stream: StreamId) {
        self.grant(rig, 0, 100);
        self.get(rig, stream, "/missing", &[]);
        self.grant(rig, stream, 100);
        assert_eq!(self.response(rig, stream).body, b"404 Not Found\n");
        assert_eq!(self.go_aways, []);
    }
}

/// A rig with one file of `size` bytes, which is in memory so that no test waits for the disk.
pub fn rig_with(size: usize) -> (Rig, Vec<u8>) {
    let mut rig = Rig::new();
    let content = rig.add("index.html", size);
    assert!(rig.get("/").body == content);
    (rig, content)
}
