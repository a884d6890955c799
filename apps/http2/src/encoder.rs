//! Writing fields as HEADERS and CONTINUATION frames (RFC 9113 §4.3).

use std::sync::atomic::{AtomicU64, Ordering};

use ringline_h2::hpack::{self, HeaderField as Field};

use crate::frame::{HEADER_LEN, Header, MAX_PAYLOAD, StreamId, flag, kind};
use crate::indexed::IndexedBlock;
use crate::write;

/// The size of HPACK's table in our direction. It holds the fields that messages share, and is
/// short enough to search and to keep for each connection.
const TABLE_SIZE: u32 = 1024;

/// The fields of one message. A list that is cleared and filled again does not allocate, and
/// one that is sent again unchanged is seldom encoded again.
pub struct FieldList {
    fields: Vec<Field>,
    len: usize,
    version: Version,
}

/// Tells a list's contents from those of any other list, and from its own at any other time.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Version {
    list: u64,
    edits: u64,
}

impl Default for FieldList {
    fn default() -> Self {
        static LISTS: AtomicU64 = AtomicU64::new(0);
        let version = Version { list: LISTS.fetch_add(1, Ordering::Relaxed), edits: 0 };
        Self { fields: Vec::new(), len: 0, version }
    }
}

impl FieldList {
    /// Removes every field.
    pub fn clear(&mut self) {
        self.len = 0;
        self.version.edits += 1;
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
        self.version.edits += 1;
    }
}

/// One connection's HPACK state for sending. Frames must leave in the order that it writes them.
pub struct Encoder {
    hpack: hpack::Encoder,
    /// The latest block, if it can be sent again, and the list that it stands for.
    latest: Option<(Version, IndexedBlock)>,
}

impl Default for Encoder {
    fn default() -> Self {
        let mut encoder = Self { hpack: hpack::Encoder::new(TABLE_SIZE as usize), latest: None };
        encoder.limit_table(TABLE_SIZE);
        encoder
    }
}

impl Encoder {
    /// Applies the peer's [`Setting::HeaderTableSize`](crate::Setting::HeaderTableSize).
    pub fn limit_table(&mut self, size: u32) {
        self.latest = None;
        self.hpack.update_max_table_size(size.min(TABLE_SIZE) as usize);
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
        match &self.latest {
            Some((version, same)) if *version == fields.version => out.extend(same.as_bytes()),
            _ => {
                self.hpack.encode(&fields.fields[..fields.len], out);
                self.latest = IndexedBlock::new(&out[block..]).map(|new| (fields.version, new));
            }
        }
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
