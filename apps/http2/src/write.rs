//! Appending frames to a buffer. [`Encoder`](crate::Encoder) writes HEADERS.

use crate::error::ErrorCode;
use crate::frame::{HEADER_LEN, Header, StreamId, flag, kind};
use crate::settings::{SETTING_LEN, Setting};

/// The header of a DATA frame, for the caller to follow with `len` bytes.
#[inline]
pub fn data_header(stream: StreamId, len: usize, end_stream: bool) -> [u8; HEADER_LEN] {
    let flags = if end_stream { flag::END_STREAM } else { 0 };
    Header { len, kind: kind::DATA, flags, stream }.to_bytes()
}

/// RST_STREAM.
pub fn reset(stream: StreamId, code: ErrorCode, out: &mut Vec<u8>) {
    frame((kind::RST_STREAM, 0), stream, &[&code.0.to_be_bytes()], out);
}

/// SETTINGS.
pub fn settings(settings: &[Setting], out: &mut Vec<u8>) {
    let len = settings.len() * SETTING_LEN;
    out.extend(Header { len, kind: kind::SETTINGS, flags: 0, stream: 0 }.to_bytes());
    out.extend(settings.iter().flat_map(|setting| setting.to_bytes()));
}

/// The answer to SETTINGS.
pub fn settings_ack(out: &mut Vec<u8>) {
    frame((kind::SETTINGS, flag::ACK), 0, &[], out);
}

/// PING, or the answer to one.
pub fn ping(data: [u8; 8], ack: bool, out: &mut Vec<u8>) {
    frame((kind::PING, if ack { flag::ACK } else { 0 }), 0, &[&data], out);
}

/// GOAWAY, with a few words as its debug data.
pub fn go_away(last_stream: StreamId, code: ErrorCode, debug: &str, out: &mut Vec<u8>) {
    let parts: [&[u8]; 3] = [&last_stream.to_be_bytes(), &code.0.to_be_bytes(), debug.as_bytes()];
    frame((kind::GOAWAY, 0), 0, &parts, out);
}

/// WINDOW_UPDATE.
pub fn window_update(stream: StreamId, increment: u32, out: &mut Vec<u8>) {
    frame((kind::WINDOW_UPDATE, 0), stream, &[&increment.to_be_bytes()], out);
}

pub(crate) fn frame((kind, flags): (u8, u8), stream: StreamId, parts: &[&[u8]], out: &mut Vec<u8>) {
    let len = parts.iter().map(|part| part.len()).sum();
    out.extend(Header { len, kind, flags, stream }.to_bytes());
    parts.iter().for_each(|part| out.extend_from_slice(part));
}
