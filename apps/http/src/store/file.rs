//! One version of a file, and the fields that describe it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use headstart_origin::{CacheStatus, Object};
use headstart_stack::{Bytes, HugeHeap};

use super::budget::Lease;
use super::folder::Located;
use super::settings::Settings;
use super::stored::StoredResponse;
use crate::coding::Coding;
use crate::condition::Validators;
use crate::head::{Date, Head, Persistence, since_1970};
use crate::header::Selection;
use crate::status::Status;
use crate::{Config, cors, media_type};

/// Files are read and kept in pieces of this size.
pub(crate) const CHUNK: usize = HugeHeap::CHUNK;
const _: () = assert!(CHUNK == headstart_origin::CHUNK);
/// A file up to this size is kept in one piece with its response's head.
pub(super) const MAX_INLINE: u64 = 8 << 10;
/// What a file's records and table entries take, apart from their strings.
pub(super) const FILE_OVERHEAD: usize = 768;

/// What is looked up: a decoded path, then for a compressed copy a NUL and the coding.
pub(super) type Key = Arc<[u8]>;

/// The length of a chunk of a file that has `size` bytes.
pub(super) fn chunk_len(size: u64, number: u64) -> usize {
    size.saturating_sub(number * CHUNK as u64).min(CHUNK as u64) as usize
}

/// Writes the key of the compressed copy of `path`.
pub(crate) fn write_key(path: &[u8], coding: Coding, key: &mut Vec<u8>) {
    key.clear();
    key.extend_from_slice(path);
    key.extend([0, coding as u8]);
}

pub(super) fn split_key(key: &[u8]) -> (&[u8], Option<Coding>) {
    match key {
        [path @ .., 0, coding] => (path, Coding::ALL.get(usize::from(*coding)).copied()),
        path => (path, None),
    }
}

/// Equal for two files only if their bytes are.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct ContentId(pub u64, pub u64);

/// A file's content, and the number of a chunk in it.
pub(super) type ChunkId = (ContentId, u64);

/// Where a file's bytes are read from.
pub(super) enum Source {
    Folder {
        located: Located,
        /// The file had been at rest for a while when it was opened, so its stamp can be trusted.
        settled: bool,
    },
    Edge(StoredResponse),
}

/// A version of a file, or of a response that an edge has stored, as one core knows it.
pub(crate) struct File {
    pub(super) key: Key,
    pub(super) source: Source,
    pub(super) content: ContentId,
    pub(super) size: u64,
    /// No more of this version can be read.
    pub(super) lost: AtomicBool,
    /// The core's cache holds it.
    pub(super) cached: AtomicBool,
    /// That of the settings which its headers come from.
    pub(super) generation: u32,
    pub(super) lease: Lease,
    pub validators: Validators,
    pub content_type: Vec<u8>,
    /// The lines that a 304 has too (RFC 9110 §15.4.5).
    pub cache_lines: Vec<u8>,
    /// The other lines that describe the content, such as Content-Encoding.
    pub content_lines: Vec<u8>,
}

impl File {
    /// Takes what the record needs out of `lease`.
    pub(super) fn new(
        key: Key,
        located: Located,
        (content, settled): (ContentId, bool),
        settings: &Settings,
        lease: &mut Lease,
    ) -> Self {
        let config = &settings.config;
        let validators = validators(&located, config);
        let mut content_type = media_type::of(&located.original);
        let (mut cache_lines, mut content_lines) = (Vec::new(), Vec::new());
        let mut lines = Head(&mut cache_lines);
        lines.text("Last-Modified: ").bytes(&Date::at(validators.modified).0).text("\r\n");
        lines.raw_field(b"ETag", &validators.etag);
        if !located.codings.is_empty() {
            lines.field("Vary", "Accept-Encoding");
        }
        let headers = Selection::new(&config.headers, &located.original);
        cors::write_exposed(headers, &mut lines);
        for header in headers.iter() {
            match header.name.eq_ignore_ascii_case("content-type") {
                true => content_type = &header.value,
                false => _ = lines.field(&header.name, &header.value),
            }
        }
        cache_lines.shrink_to_fit();
        if let Some(coding) = located.coding {
            Head(&mut content_lines).field("Content-Encoding", coding.name());
        }
        let content_type = content_type.as_bytes().to_owned();
        let strings = key.len() + located.original.len() + cache_lines.len() + content_type.len();
        Self {
            key,
            size: located.stamp.size,
            source: Source::Folder { located, settled },
            content,
            lost: AtomicBool::new(false),
            cached: AtomicBool::new(false),
            generation: settings.generation,
            lease: lease.split(FILE_OVERHEAD + strings),
            validators,
            content_type,
            cache_lines,
            content_lines,
        }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn located(&self) -> Option<&Located> {
        match &self.source {
            Source::Folder { located, .. } => Some(located),
            Source::Edge(_) => None,
        }
    }

    #[inline]
    pub(super) fn stored(&self) -> Option<&StoredResponse> {
        match &self.source {
            Source::Folder { .. } => None,
            Source::Edge(stored) => Some(stored),
        }
    }

    /// Its body in an edge's cache.
    #[inline]
    pub fn object(&self) -> Option<&Arc<Object>> {
        self.stored().map(|stored| &stored.object)
    }

    /// That of a response with all of it.
    pub fn status(&self) -> u16 {
        self.stored().map_or(Status::Ok.code(), |stored| stored.head.status)
    }

    /// Its path from the folder: the index file for a folder, without a coding's suffix.
    pub fn path(&self) -> Option<&[u8]> {
        self.located().map(|located| &located.original[..])
    }

    /// Whether anything holds the record but its core's cache.
    pub(super) fn is_being_sent(record: &Weak<Self>) -> bool {
        let others =
            |file: Arc<Self>| Arc::strong_count(&file) - 1 > file.cached.load(Relaxed).into();
        record.upgrade().is_some_and(others)
    }

    pub(super) fn inline_len(&self) -> usize {
        if self.size() <= MAX_INLINE { self.size() as usize } else { 0 }
    }

    pub(super) fn chunk_len(&self, number: u64) -> usize {
        chunk_len(self.size(), number)
    }

    /// Replaces what `buffer` holds with the first lines of a response. Without a `status` it has
    /// the whole file's.
    pub fn start_head<'a>(
        &self,
        buffer: &'a mut Vec<u8>,
        status: Option<Status>,
        (date, cache_status): (&Date, CacheStatus),
    ) -> Head<'a> {
        match self.stored() {
            Some(stored) => stored.start_head(buffer, status, cache_status),
            None => Head::start(buffer, status.unwrap_or_default(), date),
        }
    }

    /// Writes the head of a response with the whole file.
    pub fn write_head(
        &self,
        occasion: (&Date, CacheStatus),
        persistence: Persistence,
        buffer: &mut Vec<u8>,
    ) {
        let mut head = self.start_head(buffer, None, occasion);
        head.content_type(&self.content_type);
        if self.status() != Status::NoContent.code() {
            head.content_length(self.size());
        }
        head.bytes(&self.content_lines).bytes(&self.cache_lines);
        if self.status() == Status::Ok.code() {
            head.field("Accept-Ranges", "bytes");
        }
        head.end(persistence);
    }
}

fn validators(located: &Located, config: &Config) -> Validators {
    let stamp = &located.stamp;
    let nanos = |(seconds, nanos): (i64, i64)| {
        seconds.wrapping_mul(1_000_000_000).wrapping_add(nanos).cast_unsigned()
    };
    // The change time also tells apart two versions with one size and modification time.
    let time = if config.portable_etags { stamp.modified } else { stamp.changed };
    let inode = if config.portable_etags { 0 } else { stamp.inode.1 };
    let hash = siphasher::sip::SipHasher13::new();
    let version = hash.hash([nanos(time), inode, stamp.size].map(u64::to_le_bytes).as_flattened());
    let suffix = located.coding.map_or("", Coding::suffix);
    // RFC 9110 §8.8.2.1: never later than the response's own date.
    let modified = u64::try_from(stamp.modified.0).unwrap_or(0).min(since_1970().as_secs());
    Validators {
        etag: format!("\"{version:016x}{suffix}\"").into(),
        modified,
        is_date_strong: true,
    }
}

/// A whole file's response for HTTP/1.1, ready to send: the head, and the body too if it is inline.
#[derive(Clone)]
pub(crate) struct Prebuilt {
    pub bytes: Bytes,
    pub head_len: usize,
}
