//! The order and the fields of one response's frames (RFC 9113 §8.1 to §8.3).

use headstart_http2::Field;

use crate::response::decimal;

/// §8.2.2
const CONNECTION_FIELDS: [&[u8]; 5] =
    [b"connection", b"keep-alive", b"proxy-connection", b"transfer-encoding", b"upgrade"];

/// The final status if the response is complete, or what makes it malformed.
pub(super) type Progress = Result<Option<u16>, &'static str>;

#[derive(Debug, Default)]
pub(super) struct Response {
    /// The final status, once it has come.
    status: Option<u16>,
    /// What is left of the Content-Length.
    remaining: Option<u64>,
}

impl Response {
    /// `bodiless` is true for a response to HEAD.
    pub fn on_headers(&mut self, fields: &[Field], end_stream: bool, bodiless: bool) -> Progress {
        if self.status.is_some() {
            fields.iter().try_for_each(check)?;
            return if end_stream {
                self.end()
            } else {
                Err("trailers that do not end their stream")
            };
        }
        let (first, rest) = match fields {
            [first, rest @ ..] if first.name == b":status" => (first, rest),
            _ => return Err("a response that does not begin with :status"),
        };
        let status = decimal(&first.value).filter(|&code| first.value.len() == 3 && code >= 100);
        let status = status.filter(|&code| code != 101).ok_or("an invalid :status")? as u16;
        let mut length = None;
        for field in rest {
            check(field)?;
            if field.name == b"content-length" {
                let value =
                    decimal(&field.value).filter(|&value| length.is_none_or(|n| n == value));
                length = Some(value.ok_or("an invalid content-length")?);
            }
        }
        if status >= 200 {
            self.status = Some(status);
            self.remaining = if bodiless || matches!(status, 204 | 304) { Some(0) } else { length };
        }
        if end_stream { self.end() } else { Ok(None) }
    }

    #[inline]
    pub fn on_data(&mut self, len: usize, end_stream: bool) -> Progress {
        self.status.ok_or("DATA before a final status")?;
        if let Some(remaining) = &mut self.remaining {
            *remaining = remaining.checked_sub(len as u64).ok_or("a body that is too long")?;
        }
        if end_stream { self.end() } else { Ok(None) }
    }

    fn end(&self) -> Progress {
        match self.remaining {
            Some(1..) => Err("a body shorter than its content-length"),
            _ => self.status.map(Some).ok_or("a stream that ends without a final status"),
        }
    }
}

/// §8.2.1. A colon also marks a pseudo-header that is out of place.
fn check(Field { name, value }: &Field) -> Result<(), &'static str> {
    let is_allowed =
        |&byte: &u8| byte.is_ascii_graphic() && !byte.is_ascii_uppercase() && byte != b':';
    // Without an early exit, the compiler tests many bytes at once.
    let breaks_line =
        value.iter().fold(false, |found, byte| found | matches!(byte, 0 | b'\n' | b'\r'));
    let is_space = |byte| matches!(byte, Some(&(b' ' | b'\t')));
    if name.is_empty() || !name.iter().all(is_allowed) {
        Err("an invalid field name")
    } else if breaks_line || is_space(value.first()) || is_space(value.last()) {
        Err("an invalid field value")
    } else if CONNECTION_FIELDS.contains(&&name[..]) {
        Err("a field of HTTP/1 connections")
    } else {
        Ok(())
    }
}
