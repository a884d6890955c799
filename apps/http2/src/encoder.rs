//! Writing fields as HEADERS and CONTINUATION frames (RFC 9113 §4.3).

use ringline_h2::hpack::{self, HeaderField as Field};

use crate::frame::{HEADER_LEN, Header, MAX_PAYLOAD, StreamId, flag, kind};
use crate::write;

/// The size of HPACK's table in our direction. It holds the fields that messages share, and is
/// short enough to search and to keep for each connection.
const TABLE_SIZE: u32 = 1024;

/// The fields of one message. A list that is cleared and filled again does not allocate.
#[derive(Default)]
pub struct FieldList {
    fields: Vec<Field>,
    len: usize,
}

impl FieldList {
    /// Removes every field.
    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Adds a field, with its name in lower case.
    pub fn push(&mut self, name: &[u8], value: &[u8]) {
        if self.len == self.fields.len() {
            self.fields.push(Field::new(Vec::new(), Vec::new()));
        }
        let field = &mut self.fields[self.len];
        field.name.clear();
        field.name.extend(name.iter().map(u8::to_ascii_lowercase));
        field.value.clear();
        field.value.extend_from_slice(value);
        self.len += 1;
    }
}

/// One connection's HPACK state for sending. Frames must leave in the order that it writes them.
pub struct Encoder(hpack::Encoder);

impl Default for Encoder {
    fn default() -> Self {
        let mut encoder = Self(hpack::Encoder::new(TABLE_SIZE as usize));
        encoder.limit_table(TABLE_SIZE);
        encoder
    }
}

impl Encoder {
    /// Applies the peer's [`Setting::HeaderTableSize`](crate::Setting::HeaderTableSize).
    pub fn limit_table(&mut self, size: u32) {
        self.0.update_max_table_size(size.min(TABLE_SIZE) as usize);
    }

    /// Appends HEADERS, and as many CONTINUATION frames as the fields need.
    pub fn write_headers(
        &mut self,
        stream: StreamId,
        fields: &FieldList,
        end_stream: bool,
        out: &mut Vec<u8>,
    ) {
        let block = out.len() + HEADER_LEN;
        out.resize(block, 0);
        self.0.encode(&fields.fields[..fields.len], out);
        let len = (out.len() - block).min(MAX_PAYLOAD);
        let rest = out.split_off(block + len);
        let ending = |is_last: bool| if is_last { flag::END_HEADERS } else { 0 };
        let flags = ending(rest.is_empty()) | if end_stream { flag::END_STREAM } else { 0 };
        let header = Header { len, kind: kind::HEADERS, flags, stream };
        out[block - HEADER_LEN..block].copy_from_slice(&header.to_bytes());
        let mut parts = rest.chunks(MAX_PAYLOAD).peekable();
        while let Some(part) = parts.next() {
            write::frame(
                (kind::CONTINUATION, ending(parts.peek().is_none())),
                stream,
                &[part],
                out,
            );
        }
    }
}
