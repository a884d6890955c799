//! The head of the service's response as a stream's fields (RFC 9113 §8.3.2).

use headstart_http2::FieldList;

use super::pipe::Outbox;
use super::request::is_connection_specific;
use crate::syntax::{Reader, Stop, number};

/// What follows a head.
#[derive(Clone, Copy)]
pub(super) enum Sequel {
    /// Another head, as this one's status is 1xx.
    Head,
    /// A body of this length, or one that lasts until the service closes the stream.
    Body(Option<u64>),
}

/// A core's latest head. A popular file has the same one for a second, and it is parsed only once.
#[derive(Default)]
pub(super) struct ResponseHead {
    pub fields: FieldList,
    text: Vec<u8>,
    /// `None` unless `fields` are those of `text`.
    sequel: Option<Sequel>,
}

impl ResponseHead {
    /// Replaces it with the head at the start of `outbox`, and removes that.
    #[inline]
    pub fn take_from(&mut self, outbox: &mut Outbox) -> Result<Sequel, Stop> {
        if let Some(sequel) = self.sequel.filter(|_| outbox.first().starts_with(&self.text)) {
            outbox.skip(self.text.len());
            return Ok(sequel);
        }
        self.sequel = None;
        self.text.clear();
        if let Ok((len, sequel)) = parse(outbox.first(), &mut self.fields) {
            self.text.extend_from_slice(&outbox.first()[..len]);
            outbox.skip(len);
            return Ok(*self.sequel.insert(sequel));
        }
        while !self.text.ends_with(b"\r\n\r\n") {
            let mut lines = outbox.first().split_inclusive(|&byte| byte == b'\n');
            let line = lines.next().ok_or(Stop::Incomplete)?;
            self.text.extend_from_slice(line);
            outbox.skip(line.len());
        }
        Ok(*self.sequel.insert(parse(&self.text, &mut self.fields)?.1))
    }
}

/// Gives the length of the head that `text` starts with.
fn parse(text: &[u8], fields: &mut FieldList) -> Result<(usize, Sequel), Stop> {
    const STATUS_AT: usize = "HTTP/1.1 ".len();
    let status = text.get(STATUS_AT..STATUS_AT + 3).ok_or(Stop::Incomplete)?;
    fields.clear();
    fields.push(b":status", status);
    let (mut reader, mut length) = (Reader::new(text), None);
    reader.at = text.iter().position(|&byte| byte == b'\n').ok_or(Stop::Incomplete)? + 1;
    while let Some((name, value)) = reader.field()? {
        let value = text[value].trim_ascii();
        if name.eq_ignore_ascii_case(b"content-length") {
            length = number(value);
        }
        if !is_connection_specific(name) {
            fields.push(name, value);
        }
    }
    let sequel = match status {
        [b'1', ..] => Sequel::Head,
        b"204" | b"304" => Sequel::Body(Some(0)),
        _ => Sequel::Body(length),
    };
    Ok((reader.at, sequel))
}
