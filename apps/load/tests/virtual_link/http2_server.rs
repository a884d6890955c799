//! A scripted HTTP/2 server, which keeps to the client's windows and checks that the client does.

use std::collections::BTreeMap;

use headstart_http2::{
    DEFAULT_WINDOW, Encoder, ErrorCode, FieldList, Frame, MAX_PAYLOAD, PREFACE, Reader, Setting,
    StreamId, write,
};
use headstart_stack::{Instant, Service, Stream};

#[derive(Clone, Copy)]
pub enum Answer {
    Now,
    At(Instant),
    Reset(ErrorCode),
    /// GOAWAY that names this stream, which is answered if the code is NO_ERROR.
    GoAway(ErrorCode),
    /// GOAWAY that names the stream before.
    GoAwayFirst,
}

pub struct Server {
    script: Box<dyn FnMut(usize, Instant) -> Answer>,
    pub stream_limit: u32,
    pub body_len: usize,
    /// The fields of each request that was given to the script, and its connection's number.
    pub requests: Vec<(usize, Vec<String>)>,
    pub uploaded: usize,
    pub connections: usize,
    pub most_streams: usize,
    pub cancels: usize,
    pub pongs: usize,
    pub farewells: usize,
}

impl Server {
    pub fn new(script: impl FnMut(usize, Instant) -> Answer + 'static) -> Self {
        Self {
            script: Box::new(script),
            stream_limit: 128,
            body_len: 5,
            requests: Vec::new(),
            uploaded: 0,
            connections: 0,
            most_streams: 0,
            cancels: 0,
            pongs: 0,
            farewells: 0,
        }
    }
}

struct Exchange {
    fields: Vec<String>,
    due: Instant,
    /// What is left of the body, once the head is sent.
    left: Option<usize>,
    window: usize,
    unacknowledged: u32,
}

pub struct Visit {
    number: usize,
    preface: usize,
    reader: Reader,
    encoder: Encoder,
    streams: BTreeMap<StreamId, Exchange>,
    last_stream: StreamId,
    initial_window: usize,
    window: usize,
    unacknowledged: u32,
}

/// Counts uploaded bytes against a window, which opens again only when it is used up.
fn charge(unacknowledged: &mut u32, bytes: u32, stream: StreamId, out: &mut Vec<u8>) {
    *unacknowledged += bytes;
    assert!(*unacknowledged <= DEFAULT_WINDOW, "stream {stream} overran its window");
    if *unacknowledged == DEFAULT_WINDOW {
        write::window_update(stream, std::mem::take(unacknowledged), out);
    }
}

impl Server {
    fn decide(&mut self, visit: &mut Visit, id: StreamId, now: Instant, out: &mut Vec<u8>) {
        let mut exchange = visit.streams.remove(&id).unwrap();
        let answer = (self.script)(self.requests.len(), now);
        self.requests.push((visit.number, std::mem::take(&mut exchange.fields)));
        let mut go_away = |last_stream, code| {
            visit.last_stream = last_stream;
            write::go_away(last_stream, code, "calm\n", out);
        };
        exchange.due = match answer {
            Answer::Now => now,
            Answer::At(time) => time,
            Answer::Reset(code) => return write::reset(id, code, out),
            Answer::GoAway(ErrorCode::NO_ERROR) => (go_away(id, ErrorCode::NO_ERROR), now).1,
            Answer::GoAway(code) => return go_away(id, code),
            Answer::GoAwayFirst => return go_away(id.saturating_sub(2), ErrorCode::NO_ERROR),
        };
        visit.streams.insert(id, exchange);
    }

    fn answer(&mut self, visit: &mut Visit, stream: &mut impl Stream, mut out: Vec<u8>) {
        let (now, mut head) = (stream.now(), FieldList::default());
        head.push(b":status", b"200");
        visit.streams.retain(|&id, exchange| {
            if exchange.due > now {
                return true;
            }
            let left = exchange.left.get_or_insert_with(|| {
                visit.encoder.write_headers(id, &head, false, &mut out);
                self.body_len
            });
            while let len @ 1.. = MAX_PAYLOAD.min(*left).min(exchange.window).min(visit.window) {
                (*left, exchange.window) = (*left - len, exchange.window - len);
                visit.window -= len;
                out.extend(write::data_header(id, len, *left == 0));
                out.resize(out.len() + len, b'x');
            }
            *left > 0
        });
        stream.write(out.into());
        let waiting = visit.streams.values().map(|exchange| exchange.due);
        stream.set_timer(waiting.filter(|&due| due > now && due != Instant::NEVER).min());
        if visit.last_stream != StreamId::MAX
            && visit.streams.range(..=visit.last_stream).count() == 0
        {
            stream.close();
        }
    }
}

impl Service for Server {
    type Session = Visit;

    fn accept(&mut self, stream: &mut impl Stream) -> Visit {
        let mut out = Vec::new();
        write::settings(&[Setting::MaxConcurrentStreams(self.stream_limit)], &mut out);
        write::ping(*b"are you?", false, &mut out);
        stream.write(out.into());
        self.connections += 1;
        Visit {
            number: self.connections - 1,
            preface: 0,
            reader: Reader::new(1 << 20),
            encoder: Encoder::default(),
            streams: BTreeMap::new(),
            last_stream: StreamId::MAX,
            initial_window: DEFAULT_WINDOW as usize,
            window: DEFAULT_WINDOW as usize,
            unacknowledged: 0,
        }
    }

    fn on_data(&mut self, visit: &mut Visit, stream: &mut impl Stream, mut data: &[u8]) {
        let preface = data.split_off(..data.len().min(PREFACE.len() - visit.preface)).unwrap();
        assert!(PREFACE[visit.preface..].starts_with(preface));
        visit.preface += preface.len();
        let mut out = Vec::new();
        while let Some(frame) = visit.reader.read(&mut data).unwrap() {
            let mut whole = None;
            match frame {
                Frame::Headers { stream, fields, end_stream } => {
                    let text = |bytes| String::from_utf8(bytes).unwrap();
                    let fields =
                        fields.iter().cloned().map(|it| text(it.name) + "=" + &text(it.value));
                    let (fields, due, window) =
                        (fields.collect(), Instant::NEVER, visit.initial_window);
                    let exchange = Exchange { fields, due, left: None, window, unacknowledged: 0 };
                    visit.streams.insert(stream, exchange);
                    self.most_streams = self.most_streams.max(visit.streams.len());
                    whole = end_stream.then_some(stream);
                }
                Frame::Data { stream, data, charged, end_stream } => {
                    let (exchange, charged) =
                        (visit.streams.get_mut(&stream).unwrap(), charged.unwrap_or(0));
                    charge(&mut visit.unacknowledged, charged, 0, &mut out);
                    charge(&mut exchange.unacknowledged, charged, stream, &mut out);
                    self.uploaded += data.len();
                    whole = end_stream.then_some(stream);
                }
                Frame::WindowUpdate { stream: 0, increment } => visit.window += increment as usize,
                Frame::WindowUpdate { stream, increment } => {
                    let exchange = visit.streams.get_mut(&stream);
                    exchange.into_iter().for_each(|it| it.window += increment as usize);
                }
                Frame::Settings(settings) => settings.iter().for_each(|setting| {
                    if let Setting::InitialWindowSize(size) = setting {
                        visit.initial_window = size as usize;
                    }
                }),
                Frame::Reset { stream, code: ErrorCode::CANCEL } => {
                    self.cancels += usize::from(visit.streams.remove(&stream).is_some());
                }
                Frame::Ping { data, ack: true } => self.pongs += usize::from(data == *b"are you?"),
                Frame::GoAway { code: ErrorCode::NO_ERROR, .. } => self.farewells += 1,
                other => assert_eq!(other, Frame::SettingsAck),
            }
            if let Some(id) = whole.filter(|&id| id <= visit.last_stream) {
                self.decide(visit, id, stream.now(), &mut out);
            }
        }
        self.answer(visit, stream, out);
    }

    fn on_timer(&mut self, visit: &mut Visit, stream: &mut impl Stream) {
        self.answer(visit, stream, Vec::new());
    }
}
