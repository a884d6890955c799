//! A request's head (RFC 9112).
//!
//! A request that may have a body is the last on its connection unless the body is passed on to an
//! origin, so a body can never be taken for another request.

use crate::access::RequestText;
use crate::head::Persistence;
use crate::status::Status;
use crate::syntax::{Reader, Stop, Version, byte_set, list, number};

/// The most bytes in a request's line and fields.
pub(crate) const MAX_HEAD: usize = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Method {
    Get,
    Head,
    Options,
    Other,
}

/// The fields whose values are kept. Each may come once, except the first four.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    AcceptEncoding,
    Referer,
    UserAgent,
    /// Authorization, Cache-Control or Pragma, which may keep a cache from using what it has.
    CacheRestriction,
    Host,
    ContentLength,
    TransferEncoding,
    // From here on, they can make the response something other than the whole file.
    Range,
    IfRange,
    IfMatch,
    IfNoneMatch,
    IfModifiedSince,
    IfUnmodifiedSince,
}

impl Field {
    const COUNT: usize = Self::IfUnmodifiedSince as usize + 1;

    #[inline(always)]
    fn named(name: &[u8]) -> Option<Self> {
        Some(match name.len() {
            4 if is(name, b"host") => Self::Host,
            5 if is(name, b"range") => Self::Range,
            6 if is(name, b"pragma") => Self::CacheRestriction,
            7 if is(name, b"referer") => Self::Referer,
            8 if is(name, b"if-match") => Self::IfMatch,
            8 if is(name, b"if-range") => Self::IfRange,
            10 if is(name, b"user-agent") => Self::UserAgent,
            13 if is(name, b"if-none-match") => Self::IfNoneMatch,
            13 if is(name, b"authorization") || is(name, b"cache-control") => {
                Self::CacheRestriction
            }
            14 if is(name, b"content-length") => Self::ContentLength,
            15 if is(name, b"accept-encoding") => Self::AcceptEncoding,
            17 if is(name, b"transfer-encoding") => Self::TransferEncoding,
            17 if is(name, b"if-modified-since") => Self::IfModifiedSince,
            19 if is(name, b"if-unmodified-since") => Self::IfUnmodifiedSince,
            _ => return None,
        })
    }
}

/// Whether `text`, which has no CR, is `lower` in any case. `lower` has only letters
/// and hyphens.
#[inline(always)]
fn is<const N: usize>(text: &[u8], lower: &[u8; N]) -> bool {
    matches!(<[u8; N]>::try_from(text), Ok(text) if text.map(|byte| byte | 0x20) == *lower)
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Request<'a> {
    pub head: &'a [u8],
    pub target: &'a [u8],
    pub method: Method,
    pub version: Version,
    pub persistence: Persistence,
    /// What that would be if the body were read.
    pub persistence_after_body: Persistence,
    /// That of the first line without its end, once it has been read.
    line_len: u16,
    /// A bit for each [`Field`] that is there.
    present: u16,
    /// Where each one's value starts and ends in `head`.
    values: [[u16; 2]; Field::COUNT],
}

const _: () = assert!(MAX_HEAD <= u16::MAX as usize);

impl<'a> Request<'a> {
    /// What is known of the request that `input` starts before any of it is read: enough to
    /// refuse it.
    #[inline]
    pub fn unread(input: &'a [u8]) -> Self {
        Self {
            head: &input[..input.len().min(MAX_HEAD)],
            target: &[],
            method: if input.starts_with(b"HEAD ") { Method::Head } else { Method::Other },
            version: Version::Http10,
            persistence: Persistence::Close,
            persistence_after_body: Persistence::Close,
            line_len: 0,
            present: 0,
            values: [[0; 2]; Field::COUNT],
        }
    }

    /// As much as can be read of a request that is refused, and is its connection's last.
    #[cold]
    pub fn refused(input: &'a [u8]) -> Self {
        let mut request = Self::unread(input);
        let _ = request.read(true);
        Self { persistence: Persistence::Close, ..request }
    }

    /// Reads the request. Returns whether its head is complete. Only a stream of HTTP/2 may
    /// name that protocol.
    #[inline]
    pub fn parse(&mut self, is_http2: bool) -> Result<bool, Status> {
        match self.read(is_http2) {
            Ok(()) => Ok(true),
            Err(Stop::Invalid) => Err(Status::BadRequest),
            Err(Stop::Incomplete) if self.head.len() < MAX_HEAD => Ok(false),
            Err(Stop::Incomplete) if self.target.is_empty() => Err(Status::UriTooLong),
            Err(Stop::Incomplete) => Err(Status::FieldsTooLarge),
        }
    }

    #[inline]
    pub fn field(&self, field: Field) -> Option<&'a [u8]> {
        let [start, end] = self.values[field as usize].map(usize::from);
        (self.present & 1 << field as u8 != 0).then(|| self.head[start..end].trim_ascii())
    }

    /// The value of a field that is not kept.
    #[cold]
    pub fn other_field(&self, name: &str) -> Option<&'a [u8]> {
        let mut reader = Reader::new(self.head);
        let _ = (reader.method().ok()?, reader.target().ok()?, reader.version().ok()?);
        let mut fields = std::iter::from_fn(|| reader.field().ok()?);
        let (_, value) = fields.find(|(found, _)| found.eq_ignore_ascii_case(name.as_bytes()))?;
        Some(self.head[value].trim_ascii())
    }

    /// What the access log tells of it.
    #[inline(always)]
    pub fn text(&self) -> RequestText<'a> {
        let line = match self.line_len {
            0 => self.head.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default(),
            len => &self.head[..len.into()],
        };
        let host = self.field(Field::Host).unwrap_or_default();
        let referer = self.field(Field::Referer).unwrap_or_default();
        RequestText {
            line,
            host,
            referer,
            user_agent: self.field(Field::UserAgent).unwrap_or_default(),
        }
    }

    /// What follows its first line.
    #[inline]
    pub fn field_lines(&self) -> &'a [u8] {
        &self.head[self.line_len.into()..]
    }

    /// The length of its body, unless that is chunked.
    #[inline]
    pub fn body_length(&self) -> Option<u64> {
        let length = self.field(Field::ContentLength).and_then(number).unwrap_or(0);
        self.field(Field::TransferEncoding).is_none().then_some(length)
    }

    /// Whether a fresh response in a cache answers it, whatever else is true of that response.
    #[inline]
    pub fn suits_any_cache(&self) -> bool {
        const RESTRICTING: u16 = 1 << Field::CacheRestriction as u8
            | 1 << Field::IfMatch as u8
            | 1 << Field::IfUnmodifiedSince as u8;
        matches!(self.method, Method::Get | Method::Head)
            && self.present & RESTRICTING == 0
            && self.body_length() == Some(0)
    }

    /// Whether it has a range or a condition.
    #[inline]
    pub fn is_conditional(&self) -> bool {
        self.present >> Field::Range as u8 != 0
    }

    #[inline(always)]
    fn read(&mut self, is_http2: bool) -> Result<(), Stop> {
        let mut reader = Reader::new(self.head);
        match reader.method()? {
            b"GET" => self.method = Method::Get,
            b"OPTIONS" => self.method = Method::Options,
            _ => {}
        }
        self.target = reader.target()?;
        let line_len = reader.at + "HTTP/1.1".len();
        self.version = reader.version()?;
        if self.version == Version::Http2 && !is_http2 {
            return Err(Stop::Invalid);
        }
        let http_11 = self.version != Version::Http10;
        self.line_len = line_len as u16;
        let (mut close, mut keep_alive) = (false, http_11);
        while let Some((name, value)) = reader.field()? {
            if let Some(field) = Field::named(name) {
                if self.present & 1 << field as u8 != 0 && field as u8 >= Field::Host as u8 {
                    return Err(Stop::Invalid);
                }
                self.present |= 1 << field as u8;
                self.values[field as usize] = [value.start as u16, value.end as u16];
            } else if is(name, b"connection") {
                for option in list(&self.head[value]) {
                    close |= is(option, b"close");
                    keep_alive |= is(option, b"keep-alive");
                }
            }
        }
        self.head = &self.head[..reader.at];
        // §3.2
        if !self.field(Field::Host).map_or(!http_11, is_host) {
            return Err(Stop::Invalid);
        }
        // A proxy in front may not agree that a bare LF ends the head (§2.2).
        if keep_alive && !close && self.head.ends_with(b"\r\n\r\n") {
            self.persistence_after_body =
                if http_11 { Persistence::Implied } else { Persistence::KeepAlive };
        }
        if !self.has_body(http_11)? {
            self.persistence = self.persistence_after_body;
        }
        Ok(())
    }

    /// §6.1 and §6.3.
    #[inline(always)]
    fn has_body(&self, http_11: bool) -> Result<bool, Stop> {
        let ends_chunked = |codings| list(codings).last().is_some_and(|last| is(last, b"chunked"));
        match (self.field(Field::ContentLength), self.field(Field::TransferEncoding)) {
            (None, None) => Ok(false),
            (Some(length), None) => Ok(number(length).ok_or(Stop::Invalid)? > 0),
            (None, Some(codings)) if http_11 && ends_chunked(codings) => Ok(true),
            _ => Err(Stop::Invalid),
        }
    }
}

/// Whether `value` has only the bytes of a host and port (RFC 3986 §3.2.2).
#[inline]
fn is_host(value: &[u8]) -> bool {
    const ALLOWED: [bool; 256] = byte_set(b"-._~%!$&'()*+,;=:[]");
    value.iter().all(|&byte| ALLOWED[usize::from(byte)])
}

/// The request at the start of `input`, or `None` until its head is complete.
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) fn parse(input: &[u8]) -> Result<Option<Request<'_>>, Status> {
    let mut request = Request::unread(input);
    Ok(request.parse(false)?.then_some(request))
}

#[cfg(test)]
mod tests {
    use super::Persistence::*;
    use super::*;

    fn outcome(version: &str, fields: &str) -> Result<Persistence, Status> {
        let text = format!("GET / HTTP/{version}\r\n{fields}\r\n");
        parse(text.as_bytes()).map(|request| request.unwrap().persistence)
    }

    #[test]
    fn persistence_follows_the_version_and_the_options() {
        // RFC 9112 §9.3
        assert_eq!(outcome("1.1", "Host: a\r\n"), Ok(Implied));
        assert_eq!(outcome("1.1", "Host: a\r\nconnection: TE, Close\r\n"), Ok(Close));
        assert_eq!(outcome("1.0", ""), Ok(Close));
        assert_eq!(outcome("1.0", "Connection: Keep-Alive\r\n"), Ok(KeepAlive));
        assert_eq!(outcome("1.0", "Connection: keep-alive\r\nConnection: close\r\n"), Ok(Close));
    }

    #[test]
    fn a_request_that_may_have_a_body_is_the_last() {
        assert_eq!(outcome("1.1", "Host: a\r\nContent-Length: 00\r\n"), Ok(Implied));
        assert_eq!(outcome("1.1", "Host: a\r\nContent-Length: 1\r\n"), Ok(Close));
        assert_eq!(outcome("1.1", "Host: a\r\nTransfer-Encoding: gzip, chunked\r\n"), Ok(Close));
        assert_eq!(outcome("1.1", "Host: a\n"), Ok(Close));
    }

    #[test]
    fn ambiguous_framing_is_refused() {
        for fields in [
            "Content-Length: 1\r\nTransfer-Encoding: chunked",
            "Content-Length: 0\r\nContent-Length: 5",
            "Content-Length: 0, 5",
            "Content-Length: +5",
            "Content-Length: -0",
            "Content-Length: 0x5",
            "Content-Length:",
            "Content-Length : 5",
            " Content-Length: 5",
            "A: b\r\n Content-Length: 5",
            "A: b\rContent-Length: 5",
            "A: b\0",
            "Transfer-Encoding: chunked, gzip",
            "Transfer-Encoding: xchunked",
            "Transfer-Encoding: \x0bchunked",
            "Transfer-Encoding:",
            "Host: b",
        ] {
            let fields = format!("Host: a\r\n{fields}\r\n");
            assert_eq!(outcome("1.1", &fields), Err(Status::BadRequest), "{fields:?}");
        }
        assert_eq!(outcome("1.0", "Transfer-Encoding: chunked\r\n"), Err(Status::BadRequest));
    }

    #[test]
    fn http_11_needs_one_valid_host() {
        // RFC 9112 §3.2
        assert_eq!(outcome("1.1", ""), Err(Status::BadRequest));
        assert_eq!(outcome("1.1", "Host: a b\r\n"), Err(Status::BadRequest));
        assert_eq!(outcome("1.1", "Host: a/b\r\n"), Err(Status::BadRequest));
        assert_eq!(outcome("1.1", "Host: [2001:db8::1]:80\r\n"), Ok(Implied));
    }

    #[test]
    fn only_a_stream_may_name_http_2() {
        assert_eq!(outcome("2.0", "Host: a\r\n"), Err(Status::BadRequest));
        assert_eq!(Request::unread(b"GET / HTTP/2.0\r\nHost: a\r\n\r\n").parse(true), Ok(true));
    }

    #[test]
    fn a_head_is_bounded() {
        let long = "a".repeat(MAX_HEAD);
        assert_eq!(parse(format!("GET /{long}").as_bytes()), Err(Status::UriTooLong));
        assert_eq!(outcome("1.0", &format!("A: {long}\r\n")), Err(Status::FieldsTooLarge));
        let fits = &long["GET / HTTP/1.0\r\nA: \r\n\r\n".len()..];
        assert_eq!(outcome("1.0", &format!("A: {fits}\r\n")), Ok(Close));
    }
}
