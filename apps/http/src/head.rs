//! Writing a response's status line and fields.

use std::io::Write;
use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

use headstart_origin::CacheStatus;
use headstart_stack::{Duration, Instant};

use crate::status::Status;

/// What follows the response (RFC 9112 §9.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Persistence {
    /// The default of HTTP/1.1.
    Implied,
    /// An HTTP/1.0 client asked to keep the connection, and must be told that it may.
    KeepAlive,
    Close,
}

/// Appends to a response's head, or to other text.
pub(crate) struct Head<'a>(pub &'a mut Vec<u8>);

impl<'a> Head<'a> {
    /// Replaces what `buffer` holds with the lines that every response starts with.
    pub fn start(buffer: &'a mut Vec<u8>, status: Status, date: &Date) -> Self {
        buffer.clear();
        let mut head = Self(buffer);
        head.text("HTTP/1.1 ").text(status.text()).text("\r\nDate: ").bytes(&date.0).text("\r\n");
        head
    }

    /// Replaces what `buffer` holds with the first line of a response from an origin.
    pub fn start_forwarded(buffer: &'a mut Vec<u8>, code: u16) -> Self {
        let reason = http::StatusCode::from_u16(code).ok().and_then(|it| it.canonical_reason());
        buffer.clear();
        let mut head = Self(buffer);
        head.text("HTTP/1.1 ").number(code.into()).text(" ").text(reason.unwrap_or_default());
        head.text("\r\n");
        head
    }

    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    #[inline]
    pub fn text(&mut self, text: &str) -> &mut Self {
        self.bytes(text.as_bytes())
    }

    #[inline]
    pub fn number(&mut self, number: u64) -> &mut Self {
        self.text(itoa::Buffer::new().format(number))
    }

    pub fn field(&mut self, name: &str, value: &str) -> &mut Self {
        self.text(name).text(": ").text(value).text("\r\n")
    }

    pub fn raw_field(&mut self, name: &[u8], value: &[u8]) -> &mut Self {
        self.bytes(name).text(": ").bytes(value).text("\r\n")
    }

    /// An origin's response may have none, and then `value` is empty.
    pub fn content_type(&mut self, value: &[u8]) -> &mut Self {
        if value.is_empty() { self } else { self.raw_field(b"Content-Type", value) }
    }

    /// `earlier` has the members of other caches, each followed by a comma (RFC 9211 §2).
    pub fn cache_status(&mut self, earlier: &[u8], status: CacheStatus) -> &mut Self {
        // Writing to a vector cannot fail.
        let _ = write!(self.text("Cache-Status: ").bytes(earlier).0, "{status}\r\n");
        self
    }

    pub fn content_length(&mut self, length: u64) -> &mut Self {
        self.text("Content-Length: ").number(length).text("\r\n")
    }

    pub fn content_range(&mut self, range: &Range<u64>, size: u64) -> &mut Self {
        self.text("Content-Range: bytes ").number(range.start).text("-").number(range.end - 1);
        self.text("/").number(size).text("\r\n")
    }

    pub fn end(&mut self, persistence: Persistence) -> &mut Self {
        self.text(match persistence {
            Persistence::Implied => "\r\n",
            Persistence::KeepAlive => "Connection: keep-alive\r\n\r\n",
            Persistence::Close => "Connection: close\r\n\r\n",
        })
    }
}

/// A time as HTTP writes it (RFC 9110 §5.6.7).
#[derive(Clone, Copy)]
pub(crate) struct Date(pub [u8; 29]);

impl Date {
    pub fn at(unix_seconds: u64) -> Self {
        const END_OF_9999: u64 = 253_402_300_799;
        let time = UNIX_EPOCH + std::time::Duration::from_secs(unix_seconds.min(END_OF_9999));
        let mut text = [b' '; 29];
        // The format has a fixed length, so this cannot fail.
        let _ = write!(&mut text[..], "{}", httpdate::HttpDate::from(time));
        Self(text)
    }

    pub fn now() -> Self {
        Self::at(since_1970().as_secs())
    }
}

pub(crate) fn since_1970() -> std::time::Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// The current [`Date`], without reading the wall clock for each response.
pub(crate) struct Calendar {
    date: Date,
    expires: Instant,
}

impl Calendar {
    pub fn new() -> Self {
        Self { date: Date::now(), expires: Instant::ZERO }
    }

    pub fn date(&mut self, now: Instant) -> &Date {
        if now >= self.expires {
            let wall = since_1970();
            let rest_of_second = 1_000_000_000 - u64::from(wall.subsec_nanos());
            self.date = Date::at(wall.as_secs());
            self.expires = now + Duration::from_nanos(rest_of_second);
        }
        &self.date
    }
}
