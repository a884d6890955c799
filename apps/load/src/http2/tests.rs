//! What the client makes of a server's frames, by the sections of RFC 9113.

use headstart_http2::{Encoder, ErrorCode, FieldList, MAX_WINDOW, Setting, StreamId, write};
use headstart_stack::Instant;

use super::replay::{Fate, Replay, replay};
use super::{Event, Http2};

const OK: (&str, &str) = (":status", "200");

/// A server's bytes, from its SETTINGS on.
struct Server(Vec<u8>, Encoder);

fn server() -> Server {
    Server(Vec::new(), Encoder::default()).with(|out| write::settings(&[], out))
}

impl Server {
    fn with(mut self, write: impl FnOnce(&mut Vec<u8>)) -> Self {
        write(&mut self.0);
        self
    }

    fn headers(mut self, stream: StreamId, fields: &[(&str, &str)], end_stream: bool) -> Self {
        let mut list = FieldList::default();
        fields.iter().for_each(|(name, value)| list.push(name.as_bytes(), value.as_bytes()));
        self.1.write_headers(stream, &list, end_stream, &mut self.0);
        self
    }

    fn data(mut self, stream: StreamId, len: usize, end_stream: bool) -> Self {
        self.0.extend(write::data_header(stream, len, end_stream));
        self.with(|out| out.resize(out.len() + len, b'x'))
    }

    /// The outcome, which must not depend on how the bytes are cut.
    fn read(&self) -> Replay {
        let whole = replay(Http2::default(), 10, [&self.0[..]]);
        let bytewise = replay(Http2::default(), 10, self.0.chunks(1));
        assert_eq!(whole.fates.map(|fate| fate.end), bytewise.fates.map(|fate| fate.end));
        assert_eq!(whole.error, bytewise.error);
        whole
    }
}

fn complete(status: u16, body: usize) -> Fate {
    Fate { body, end: Some(Event::Complete { status, sent: Instant::ZERO }) }
}

#[test]
fn responses_interleave_and_may_have_interim_heads_and_trailers() {
    // §8.1
    let outcome = server()
        .headers(3, &[(":status", "103")], false)
        .headers(1, &[OK, ("content-length", "7")], false)
        .headers(3, &[(":status", "999")], false)
        .data(1, 3, false)
        .headers(5, &[(":status", "304"), ("content-length", "7")], true)
        .data(3, 16_384, false)
        .data(1, 4, true)
        .headers(3, &[("grpc-status", "0")], true)
        .read();
    assert_eq!(outcome.fates, [complete(200, 7), complete(999, 16_384), complete(304, 0)]);
}

#[test]
fn a_malformed_response_ends_only_its_stream() {
    // §8.1.1, §8.2 and §8.3.2
    let head = |fields: &[_]| server().headers(1, fields, true);
    let sized = || server().headers(1, &[OK, ("content-length", "5")], false);
    let upper_case = [0, 0, 5, 1, 5, 0, 0, 0, 1, 0x88, 0, 1, b'X', 0];
    for (index, faulty) in [
        head(&[("server", "a"), OK]),
        head(&[OK, OK]),
        head(&[(":status", "0200")]),
        head(&[(":status", "100")]),
        head(&[OK, ("connection", "close")]),
        head(&[OK, ("server", "a\r\nb")]),
        head(&[OK, ("server", "a ")]),
        head(&[OK, ("content-length", "-1")]),
        head(&[OK, ("content-length", "1"), ("content-length", "0")]),
        server().headers(1, &[(":status", "101")], false),
        server().with(|out| out.extend(upper_case)),
        server().data(1, 1, true),
        sized().data(1, 4, true),
        sized().data(1, 6, false),
        sized().data(1, 5, false).headers(1, &[("a", "b")], false),
        server().with(|out| write::window_update(1, MAX_WINDOW, out)),
    ]
    .into_iter()
    .enumerate()
    {
        let Replay { fates, error } = faulty.data(1, 1, true).headers(3, &[OK], true).read();
        assert!(matches!(fates[0].end, Some(Event::Malformed(_))), "{index}: {fates:?}");
        assert_eq!((fates[1], error), (complete(200, 0), None), "{index}");
    }
}

#[test]
fn only_a_request_that_was_not_processed_is_refused() {
    // §8.7
    let ends = |server: Server| server.read().fates.map(|fate| fate.end);
    let go_away = |last| move |out: &mut _| write::go_away(last, ErrorCode::NO_ERROR, "", out);
    let refused = Some(Event::Refused);
    assert_eq!(ends(server().with(go_away(MAX_WINDOW))), [None; 3]);
    assert_eq!(ends(server().with(go_away(MAX_WINDOW)).with(go_away(1))), [None, refused, refused]);

    let resets = server().headers(3, &[OK], false).with(|out| {
        write::reset(1, ErrorCode::REFUSED_STREAM, out);
        write::reset(3, ErrorCode::REFUSED_STREAM, out);
        write::reset(5, ErrorCode::CANCEL, out);
    });
    let reset = |code| Some(Event::Reset(code));
    assert_eq!(ends(resets), [refused, reset(ErrorCode::REFUSED_STREAM), reset(ErrorCode::CANCEL)]);
}

#[test]
fn some_faults_end_the_connection() {
    let settings = |setting| move |out: &mut _| write::settings(&[setting], out);
    let (protocol, flow_control) = (ErrorCode::PROTOCOL_ERROR, ErrorCode::FLOW_CONTROL_ERROR);
    for (faulty, code) in [
        // §5.1
        (server().headers(7, &[OK], true), protocol),
        (server().data(2, 1, true), protocol),
        // §6.5.2
        (server().with(settings(Setting::EnablePush(true))), protocol),
        // §6.9.1 and §6.9.2
        (server().with(|out| write::window_update(0, MAX_WINDOW, out)), flow_control),
        (
            server()
                .with(|out| write::window_update(1, 100, out))
                .with(settings(Setting::InitialWindowSize(MAX_WINDOW))),
            flow_control,
        ),
    ] {
        assert_eq!(faulty.read().error.map(|error| error.code), Some(code));
    }
}

#[test]
fn no_damage_to_a_servers_bytes_loses_a_request() {
    let valid = server()
        .with(|out| write::ping([7; 8], false, out))
        .headers(1, &[OK, ("content-length", "9")], false)
        .with(|out| write::window_update(3, 100_000, out))
        .data(1, 9, true)
        .with(|out| write::reset(3, ErrorCode::REFUSED_STREAM, out))
        .with(|out| write::go_away(3, ErrorCode::NO_ERROR, "bye", out));
    let options = Http2 { stream_window: 4, connection_window: 4, ..Http2::default() };
    let mut rng = fastrand::Rng::with_seed(1);
    let mut ended = 0;
    for _ in 0..2000 {
        let mut bytes = valid.0.clone();
        (0..rng.usize(1..4)).for_each(|_| bytes[rng.usize(..valid.0.len())] = rng.u8(..16));
        let fates = replay(options, 30_000, bytes.chunks(rng.usize(1..40))).fates;
        ended += fates.iter().filter(|fate| fate.end.is_some()).count();
    }
    assert!(ended > 1000, "{ended}");
}
