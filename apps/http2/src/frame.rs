//! A frame's header, and what frames say (RFC 9113 §4.1 and §6).

use std::sync::Arc;

use ringline_h2::hpack::HeaderField as Field;

use crate::error::ErrorCode;
use crate::settings::Settings;

/// The protocol's name in TLS's handshake (§3.2).
pub const ALPN: &[u8] = b"h2";
/// What a client sends first (§3.4).
pub const PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// The length of every frame's header.
pub const HEADER_LEN: usize = 9;
/// The longest payload that every peer takes, and the longest that [`Reader`](crate::Reader) does.
pub const MAX_PAYLOAD: usize = 16 << 10;
/// A flow-control window until SETTINGS or WINDOW_UPDATE change it.
pub const DEFAULT_WINDOW: u32 = 65_535;
/// The largest flow-control window.
pub const MAX_WINDOW: u32 = i32::MAX as u32;

/// Names a stream. Zero is the connection itself.
pub type StreamId = u32;

pub(crate) mod kind {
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
    /// RFC 9218 §7.1.
    pub const PRIORITY_UPDATE: u8 = 0x10;
}

pub(crate) mod flag {
    pub const ACK: u8 = 0x01;
    pub const END_STREAM: u8 = 0x01;
    pub const END_HEADERS: u8 = 0x04;
    pub const PADDED: u8 = 0x08;
    pub const PRIORITY: u8 = 0x20;
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub len: usize,
    pub kind: u8,
    pub flags: u8,
    pub stream: StreamId,
}

impl Header {
    #[inline]
    pub fn parse(&[a, b, c, kind, flags, id @ ..]: &[u8; HEADER_LEN]) -> Self {
        Self { len: u32::from_be_bytes([0, a, b, c]) as usize, kind, flags, stream: u31(id) }
    }

    #[inline]
    pub fn to_bytes(self) -> [u8; HEADER_LEN] {
        let ([_, a, b, c], [d, e, f, g]) =
            ((self.len as u32).to_be_bytes(), self.stream.to_be_bytes());
        [a, b, c, self.kind, self.flags, d, e, f, g]
    }

    #[inline]
    pub fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

/// A number whose first bit is reserved, and ignored.
#[inline]
pub(crate) fn u31(bytes: [u8; 4]) -> u32 {
    u32::from_be_bytes(bytes) & MAX_WINDOW
}

/// What the peer has sent. Only the rules that need no state of a stream have been checked.
#[derive(Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the fields have the names of RFC 9113 §6")]
pub enum Frame<'a> {
    /// As much of a DATA frame as has arrived, so that none of it is buffered. The frame's first
    /// piece has its whole length, with padding, as `charged`; later ones have `None`.
    Data { stream: StreamId, data: &'a [u8], charged: Option<u32>, end_stream: bool },
    /// HEADERS with all its CONTINUATION frames.
    Headers { stream: StreamId, fields: Arc<Vec<Field>>, end_stream: bool },
    /// RST_STREAM.
    Reset { stream: StreamId, code: ErrorCode },
    /// SETTINGS, to be acknowledged.
    Settings(Settings<'a>),
    /// The peer has applied our SETTINGS.
    SettingsAck,
    /// PING, or the answer to one.
    Ping { data: [u8; 8], ack: bool },
    /// GOAWAY.
    GoAway { last_stream: StreamId, code: ErrorCode, debug: &'a [u8] },
    /// WINDOW_UPDATE. The increment is above zero.
    WindowUpdate { stream: StreamId, increment: u32 },
    /// PRIORITY_UPDATE, with the value of a Priority field (RFC 9218 §7.1).
    PriorityUpdate { stream: StreamId, value: &'a [u8] },
    /// A frame that is a stream error (§5.4.2).
    Invalid { stream: StreamId, code: ErrorCode },
    /// PRIORITY, or a frame of an unknown type.
    Ignored,
}
