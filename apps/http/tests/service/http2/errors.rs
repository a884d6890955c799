//! Connection errors and stream errors (§5.4), by the section that names them.

use headstart_http2::{ErrorCode, MAX_WINDOW, PREFACE};

use super::client::kind::*;
use super::client::{BLOCK, Client, END_HEADERS, END_STREAM, PADDED, frame, rig_with};

const PROTOCOL: ErrorCode = ErrorCode::PROTOCOL_ERROR;
const SIZE: ErrorCode = ErrorCode::FRAME_SIZE_ERROR;
const FLOW: ErrorCode = ErrorCode::FLOW_CONTROL_ERROR;
const CLOSED: ErrorCode = ErrorCode::STREAM_CLOSED;
const WHOLE: u8 = END_HEADERS | END_STREAM;

type Case<'a> = (&'a str, &'a [Vec<u8>], ErrorCode);

/// A request whose response stays open, as the client gives no window.
fn get(stream: u32) -> Vec<u8> {
    frame(HEADERS, WHOLE, stream, BLOCK)
}

/// The same, without END_STREAM.
fn open(stream: u32) -> Vec<u8> {
    frame(HEADERS, END_HEADERS, stream, BLOCK)
}

/// A request whose stream closes at once.
fn head(stream: u32) -> Vec<u8> {
    frame(HEADERS, WHOLE, stream, b"\x02\x04HEAD\x86\x84\x01\x01a")
}

fn setting(id: u8, value: u32) -> Vec<u8> {
    frame(SETTINGS, 0, 0, &[&[0, id][..], &value.to_be_bytes()].concat())
}

fn update(stream: u32, increment: u32) -> Vec<u8> {
    frame(WINDOW_UPDATE, 0, stream, &increment.to_be_bytes())
}

/// Each case gets GOAWAY, whether it arrives whole or byte by byte, and a neighbour goes on.
fn assert_connection_errors(cases: &[Case<'_>]) {
    let (mut rig, _) = rig_with(100);
    let mut neighbour = Client::new(&mut rig);
    for (name, frames, code) in cases {
        for piece in [usize::MAX, 1] {
            let mut client = Client::with_window(&mut rig, 0);
            frames.concat().chunks(piece).for_each(|piece| client.send(&mut rig, piece));
            assert_eq!(client.failure(&mut rig), Some(*code), "{name}");
        }
    }
    neighbour.assert_works(&mut rig, 1);
}

/// Each case gets RST_STREAM for stream 1, and its connection goes on.
fn assert_stream_errors(cases: &[Case<'_>]) {
    let (mut rig, _) = rig_with(100_000);
    for (name, frames, code) in cases {
        for piece in [usize::MAX, 1] {
            let mut client = Client::with_window(&mut rig, 0);
            frames.concat().chunks(piece).for_each(|piece| client.send(&mut rig, piece));
            assert_eq!(client.failure(&mut rig), None, "{name}");
            assert_eq!(client.streams.get(&1).and_then(|it| it.reset), Some(*code), "{name}");
            client.assert_works(&mut rig, 101);
        }
    }
}

#[test]
fn section_3_4_the_preface() {
    let (mut rig, _) = rig_with(100);
    for (alpn, start) in [
        (None, [&PREFACE[..], &frame(PING, 0, 0, &[0; 8])].concat()),
        (None, [&PREFACE[..], &frame(SETTINGS, 1, 0, b"")].concat()),
        (Some(&b"h2"[..]), b"GET / HTTP/1.1\r\n".to_vec()),
    ] {
        rig.alpn = alpn;
        let mut client = Client::silent(&mut rig);
        client.send(&mut rig, start);
        assert_eq!(client.failure(&mut rig), Some(PROTOCOL));
    }
}

#[test]
fn section_4_frames_and_field_blocks() {
    let compression = ErrorCode::COMPRESSION_ERROR;
    let block = |block: &[u8]| [frame(HEADERS, WHOLE, 1, block)];
    assert_connection_errors(&[
        ("4.2 long DATA", &[open(1), frame(DATA, 0, 1, &[0; 16385])], SIZE),
        ("4.2 long HEADERS", &block(&[0x82; 16385]), SIZE),
        ("4.2 long unknown frame", &[frame(99, 0, 0, &[0; 16385])], SIZE),
        ("4.3 index 0", &block(b"\x80"), compression),
        ("4.3 index past the table", &block(b"\xc0"), compression),
        ("4.3 cut integer", &block(b"\xff\x80"), compression),
        ("4.3 huge integer", &block(&[0xff; 20]), compression),
        ("4.3 cut string", &block(b"\x40\x05a"), compression),
        ("4.3 no value", &block(b"\x41"), compression),
        ("4.3 Huffman's EOS", &block(b"\x41\x84\xff\xff\xff\xff"), compression),
        ("4.3 padding of zeros", &block(b"\x41\x81\x00"), compression),
        ("4.3.1 table too large", &block(b"\x3f\xe2\x1f\x82"), compression),
        ("4.3.1 late size update", &block(b"\x82\x20"), compression),
    ]);
}

#[test]
fn section_5_1_states_and_identifiers() {
    let reset = frame(RST_STREAM, 0, 1, &[0, 0, 0, 8]);
    assert_connection_errors(&[
        ("idle: DATA", &[frame(DATA, 0, 1, b"a")], PROTOCOL),
        ("idle: RST_STREAM", std::slice::from_ref(&reset), PROTOCOL),
        ("idle: WINDOW_UPDATE", &[update(1, 1)], PROTOCOL),
        ("idle: an even stream", &[get(3), update(2, 1)], PROTOCOL),
        ("closed: HEADERS", &[head(1), get(1)], CLOSED),
        ("reset: HEADERS", &[open(1), reset.clone(), get(1)], CLOSED),
        ("5.1.1 an even id", &[get(2)], PROTOCOL),
        ("5.1.1 a lower id", &[get(5), get(3)], PROTOCOL),
    ]);
    assert_stream_errors(&[
        ("half-closed: DATA", &[get(1), frame(DATA, 0, 1, b"ab")], CLOSED),
        ("half-closed: HEADERS", &[get(1), get(1)], CLOSED),
        ("closed: DATA", &[head(1), frame(DATA, 0, 1, b"ab")], CLOSED),
        ("reset: DATA", &[open(1), reset, frame(DATA, 0, 1, b"ab")], CLOSED),
    ]);
}

#[test]
fn section_6_each_type_of_frame() {
    let begun = frame(HEADERS, 0, 1, BLOCK);
    assert_connection_errors(&[
        ("6.1 on stream 0", &[frame(DATA, 0, 0, b"a")], PROTOCOL),
        ("6.1 padding", &[open(1), frame(DATA, PADDED, 1, &[2, 0])], PROTOCOL),
        ("6.1 no pad length", &[open(1), frame(DATA, PADDED, 1, b"")], SIZE),
        ("6.2 on stream 0", &[get(0)], PROTOCOL),
        ("6.2 padding", &[frame(HEADERS, WHOLE | PADDED, 1, &[2, 0x82])], PROTOCOL),
        (
            "6.2 padding over the priority",
            &[frame(HEADERS, 0x2d, 1, &[1, 0, 0, 0, 0, 0])],
            PROTOCOL,
        ),
        ("6.2 short priority", &[frame(HEADERS, WHOLE | 0x20, 1, &[0; 4])], SIZE),
        ("6.2 depends on itself", &[frame(HEADERS, WHOLE | 0x20, 1, &[0, 0, 0, 1, 0])], PROTOCOL),
        ("6.3 on stream 0", &[frame(PRIORITY, 0, 0, &[0, 0, 0, 1, 0])], PROTOCOL),
        ("6.3 length, idle", &[frame(PRIORITY, 0, 1, &[0; 4])], SIZE),
        ("6.4 on stream 0", &[frame(RST_STREAM, 0, 0, &[0; 4])], PROTOCOL),
        ("6.4 length", &[get(1), frame(RST_STREAM, 0, 1, &[0; 3])], SIZE),
        ("6.5 ACK with a payload", &[frame(SETTINGS, 1, 0, &[0; 6])], SIZE),
        ("6.5 on a stream", &[frame(SETTINGS, 0, 1, b"")], PROTOCOL),
        ("6.5 length", &[frame(SETTINGS, 0, 0, &[0; 7])], SIZE),
        ("6.5.2 ENABLE_PUSH", &[setting(2, 2)], PROTOCOL),
        ("6.5.2 INITIAL_WINDOW_SIZE", &[setting(4, 1 << 31)], FLOW),
        ("6.5.2 small MAX_FRAME_SIZE", &[setting(5, 16383)], PROTOCOL),
        ("6.5.2 large MAX_FRAME_SIZE", &[setting(5, 1 << 24)], PROTOCOL),
        ("6.6 and 8.4", &[open(1), frame(PUSH_PROMISE, END_HEADERS, 1, &[0, 0, 0, 2])], PROTOCOL),
        ("6.7 on a stream", &[frame(PING, 0, 1, &[0; 8])], PROTOCOL),
        ("6.7 length", &[frame(PING, 0, 0, &[0; 7])], SIZE),
        ("6.8 on a stream", &[frame(GOAWAY, 0, 1, &[0; 8])], PROTOCOL),
        ("6.8 length", &[frame(GOAWAY, 0, 0, &[0; 7])], SIZE),
        ("6.9 zero", &[update(0, 0)], PROTOCOL),
        ("6.9 length", &[frame(WINDOW_UPDATE, 0, 0, &[1; 3])], SIZE),
        ("6.9.1 overflow", &[update(0, MAX_WINDOW)], FLOW),
        ("6.9.2 overflow", &[open(1), update(1, 1000), setting(4, MAX_WINDOW)], FLOW),
        ("6.10 without HEADERS", &[frame(CONTINUATION, END_HEADERS, 1, BLOCK)], PROTOCOL),
        ("6.10 after END_HEADERS", &[open(1), frame(CONTINUATION, END_HEADERS, 1, b"")], PROTOCOL),
        (
            "6.10 another stream",
            &[begun.clone(), frame(CONTINUATION, END_HEADERS, 3, b"")],
            PROTOCOL,
        ),
        ("6.10 another frame", &[begun.clone(), frame(DATA, 0, 1, b"")], PROTOCOL),
        ("5.5 an extension in a block", &[begun, frame(99, 0, 1, b"")], PROTOCOL),
    ]);
    assert_stream_errors(&[
        ("6.3 length", &[get(1), frame(PRIORITY, 0, 1, &[0; 4])], SIZE),
        ("6.3 depends on itself", &[get(1), frame(PRIORITY, 0, 1, &[0, 0, 0, 1, 0])], PROTOCOL),
        ("6.9 zero", &[get(1), update(1, 0)], PROTOCOL),
        ("6.9.1 overflow", &[get(1), update(1, MAX_WINDOW), update(1, MAX_WINDOW)], FLOW),
    ]);
}

#[test]
fn section_8_malformed_requests() {
    let literal = |(name, value): &(&str, &str)| {
        [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
    };
    let block = |fields: &[(&str, &str)]| fields.iter().flat_map(literal).collect::<Vec<_>>();
    let only = |fields: &[(&str, &str)]| [frame(HEADERS, WHOLE, 1, &block(fields))];
    let begin = |flags, more: &[_]| frame(HEADERS, flags, 1, &[BLOCK, &block(more)].concat());
    let with = |name, value| [begin(WHOLE, &[(name, value)])];
    let (method, scheme, path) = ((":method", "GET"), (":scheme", "http"), (":path", "/"));
    let sized = begin(END_HEADERS, &[("content-length", "2")]);
    let cases: &[(&str, &[Vec<u8>])] = &[
        ("8.1 trailers without END_STREAM", &[open(1), frame(HEADERS, END_HEADERS, 1, b"")]),
        ("8.1 a pseudo-header in trailers", &[open(1), get(1)]),
        ("8.1.1 a long body", &[sized.clone(), frame(DATA, 0, 1, b"abc")]),
        ("8.1.1 a short body", &[sized, frame(DATA, END_STREAM, 1, b"a")]),
        ("8.1.1 no body", &with("content-length", "1")),
        ("8.1.1 not a length", &with("content-length", "+0")),
        ("8.1.1 two lengths", &[begin(WHOLE, &[("content-length", "0"); 2])]),
        ("8.2.1 upper case", &with("Accept", "a")),
        ("8.2.1 no name", &with("", "a")),
        ("8.2.1 a colon in a name", &with("a:b", "c")),
        ("8.2.1 a space in a name", &with("a b", "c")),
        ("8.2.1 CR", &with("a", "b\rc")),
        ("8.2.1 LF", &with("cookie", "b\nc: d")),
        ("8.2.1 NUL", &with("a", "b\0")),
        ("8.2.1 a leading space", &with("a", " b")),
        ("8.2.1 a trailing tab", &with("a", "b\t")),
        ("8.2.2 Connection", &with("connection", "close")),
        ("8.2.2 Transfer-Encoding", &with("transfer-encoding", "chunked")),
        ("8.2.2 Upgrade", &with("upgrade", "h2c")),
        ("8.2.2 TE", &with("te", "gzip")),
        ("8.3 an unknown pseudo-header", &with(":other", "a")),
        ("8.3 a response's", &with(":status", "200")),
        ("8.3 twice", &with(":path", "/")),
        ("8.3 late", &only(&[method, scheme, ("a", "b"), path])),
        ("8.3.1 no fields", &only(&[])),
        ("8.3.1 no method", &only(&[scheme, path])),
        ("8.3.1 no scheme", &only(&[method, path])),
        ("8.3.1 no path", &only(&[method, scheme])),
        ("8.3.1 an empty path", &only(&[method, scheme, (":path", "")])),
        ("8.3.1 a URL as path", &only(&[method, scheme, (":path", "http://a/")])),
        ("8.3.1 an asterisk", &only(&[method, scheme, (":path", "*")])),
        ("8.3.1 a line in a path", &only(&[method, scheme, (":path", "/ HTTP/1.1\r\na: b")])),
        ("8.3.1 a space in a method", &only(&[(":method", "GET /a"), scheme, path])),
        ("8.3.1 another Host", &with("host", "b")),
        ("8.5 CONNECT with a path", &only(&[(":method", "CONNECT"), scheme, path])),
        ("8.5 CONNECT to nowhere", &only(&[(":method", "CONNECT")])),
    ];
    let cases: Vec<_> = cases.iter().map(|&(name, frames)| (name, frames, PROTOCOL)).collect();
    assert_stream_errors(&cases);
}

#[test]
fn rfc_9218_section_7_1_priority_update() {
    assert_connection_errors(&[
        ("on a stream", &[get(1), frame(PRIORITY_UPDATE, 0, 1, &[0, 0, 0, 1])], PROTOCOL),
        ("for stream 0", &[frame(PRIORITY_UPDATE, 0, 0, &[0; 4])], PROTOCOL),
        ("for a push", &[frame(PRIORITY_UPDATE, 0, 0, &[0, 0, 0, 2])], PROTOCOL),
        ("length", &[frame(PRIORITY_UPDATE, 0, 0, &[0; 3])], SIZE),
        ("2.1 NO_RFC7540_PRIORITIES", &[setting(9, 2)], PROTOCOL),
    ]);
}

#[test]
fn what_is_unknown_or_late_is_ignored() {
    let (mut rig, content) = rig_with(100);
    let mut client = Client::new(&mut rig);
    let padded = [&[2, 0, 0, 0, 0, 9][..], &BLOCK[..2], &[0, 0]].concat();
    let frames = [
        frame(99, 0xff, 7, b"5.5"),
        setting(0x77, 1),
        frame(PING, 0xfe, 1 << 31, b"4.1 flag"),
        frame(PING, 1, 0, b"not ours"),
        frame(PRIORITY, 0, 9, &[0, 0, 0, 0, 1]),
        frame(HEADERS, END_STREAM | PADDED | 0x20, 1, &padded),
        frame(CONTINUATION, 0, 1, b""),
        frame(CONTINUATION, END_HEADERS, 1, &BLOCK[2..]),
        head(3),
        update(3, 1),
        frame(RST_STREAM, 0, 3, &[0xff; 4]),
        // The server resets this stream, and the client sends more before it knows.
        frame(HEADERS, END_HEADERS, 5, b"\x82"),
        frame(DATA, 0, 5, b"late"),
        frame(HEADERS, WHOLE, 5, b""),
    ];
    client.send(&mut rig, frames.concat());
    assert_eq!(client.response(&mut rig, 1).body, content);
    client.assert_works(&mut rig, 7);
    assert_eq!(client.pings, [(*b"4.1 flag", true)]);
}
