//! Sending a response's body, chunk by chunk.

use std::ops::Range;
use std::sync::Arc;
use std::task::Waker;

use headstart_origin::{Available, Reader};
use headstart_stack::{Bytes, Chunk, Stream};

use crate::head::Head;
use crate::store::{CHUNK, Cursor, File, Index, Missing, Requester};

/// A shorter part of a chunk is copied, so that tiny ranges cannot hold whole chunks.
pub(crate) const MAX_COPIED: usize = 4 << 10;
/// How far a download reads ahead at first. It grows with what has been sent, so a client
/// that stalls costs little and a fast one is never kept waiting.
const MIN_READ_AHEAD: u64 = 512 << 10;

/// The delimiters of a multipart/byteranges body (RFC 9110 §14.6).
pub(crate) struct Multipart {
    pub boundary: u64,
    /// The parts not yet begun, last first.
    parts: Vec<Range<u64>>,
}

impl Multipart {
    pub fn new(ranges: &[Range<u64>]) -> Box<Self> {
        let parts = ranges.iter().rev().cloned().collect();
        Box::new(Self { boundary: fastrand::u64(1 << 63..), parts })
    }

    /// The length of the whole body.
    pub fn len(&self, file: &File, buffer: &mut Vec<u8>) -> u64 {
        let delimiters = self.parts.iter().map(Some).chain([None]).map(|part| {
            self.write_delimiter(part, file, buffer);
            buffer.len() as u64
        });
        delimiters.chain(self.parts.iter().map(|part| part.end - part.start)).sum()
    }

    /// Writes what comes before `part`, or the end of the body.
    fn write_delimiter(&self, part: Option<&Range<u64>>, file: &File, buffer: &mut Vec<u8>) {
        buffer.clear();
        let mut head = Head(buffer);
        head.text("\r\n--").number(self.boundary);
        match part {
            Some(part) => {
                head.text("\r\n").content_type(&file.content_type);
                head.content_range(part, file.size()).text("\r\n")
            }
            None => head.text("--\r\n"),
        };
    }
}

/// Where a body's bytes come from.
pub(crate) enum Source {
    Chunks,
    /// The whole of a small file, which has no chunks.
    Inline(Chunk),
    /// Chunks too, of which the edge may have yet to fetch some. The waker is made when needed.
    Edge(Reader, Option<Waker>),
}

impl Source {
    /// For a file that is not inline.
    #[inline]
    pub fn chunks_of(file: &File) -> Self {
        file.object().map_or(Self::Chunks, |object| Self::Edge(Reader::new(object.clone()), None))
    }
}

/// The part of a body that is still to be written.
pub(crate) struct Transfer {
    file: Arc<File>,
    source: Source,
    range: Range<u64>,
    multipart: Option<Box<Multipart>>,
    written: u64,
    /// The first chunk that reading ahead has not come to.
    ahead: u64,
    cursor: Cursor,
}

#[derive(Clone, Copy)]
pub(crate) enum Progress {
    Finished,
    /// The connection wants no more for now.
    Full,
    Blocked(Missing),
    /// The next bytes are on their way from an origin, and the connection will be woken.
    Fetching,
    /// The origin did not deliver them.
    Cut,
}

impl Transfer {
    pub fn new(file: Arc<File>, source: Source, range: Range<u64>) -> Self {
        Self { file, source, range, multipart: None, written: 0, ahead: 0, cursor: Cursor::UNKNOWN }
    }

    pub fn multipart(file: Arc<File>, source: Source, parts: Box<Multipart>) -> Self {
        Self { multipart: Some(parts), ..Self::new(file, source, 0..0) }
    }

    /// Writes as much as the connection wants and the store has.
    pub fn send(
        &mut self,
        stream: &mut impl Stream,
        index: &mut Index,
        requester: &mut Requester,
        buffer: &mut Vec<u8>,
    ) -> Progress {
        while !self.range.is_empty() || self.begin_part(stream, buffer) {
            if stream.room() == 0 {
                return Progress::Full;
            }
            let number = self.range.start / CHUNK as u64;
            if let Source::Edge(reader, waker) = &mut self.source
                && !reader.is_all_on_disk()
            {
                match index.locate(&self.file, (reader, waker), self.range.clone(), requester.id) {
                    Available::OnDisk => {}
                    Available::Memory(bytes) => {
                        match self.send_piece(bytes, stream, index, requester) {
                            Ok(()) => continue,
                            Err(missing) => return Progress::Blocked(missing),
                        }
                    }
                    Available::Pending => return Progress::Fetching,
                    Available::End | Available::Lost => return Progress::Cut,
                }
            }
            let chunk = match &self.source {
                Source::Inline(body) => body,
                _ => match index.chunk(&self.file, (number, &mut self.cursor), requester) {
                    Ok(chunk) => chunk,
                    Err(missing) => return Progress::Blocked(missing),
                },
            };
            let base = number * CHUNK as u64;
            let end = (self.range.end - base).min(chunk.len() as u64) as usize;
            let part = (self.range.start - base) as usize..end;
            self.range.start += part.len() as u64;
            self.written += part.len() as u64;
            if part.len() < chunk.len().min(MAX_COPIED) {
                stream.write_copy(&chunk[part]);
            } else {
                stream.write_chunk(chunk.slice(part));
            }
        }
        Progress::Finished
    }

    /// Writes bytes that have come from an origin and are not yet in a chunk.
    #[cold]
    fn send_piece(
        &mut self,
        mut bytes: Bytes,
        stream: &mut impl Stream,
        index: &mut Index,
        requester: &mut Requester,
    ) -> Result<(), Missing> {
        bytes.truncate(usize::try_from(self.range.end - self.range.start).unwrap_or(usize::MAX));
        match bytes.len() {
            ..MAX_COPIED => stream.write_copy(&bytes),
            _ => stream.write_chunk(index.hold(&bytes, requester)?),
        }
        self.range.start += bytes.len() as u64;
        self.written += bytes.len() as u64;
        Ok(())
    }

    /// The bytes of the file that have been written.
    pub fn written(&self) -> u64 {
        self.written
    }

    /// See [`Index::prefetch`].
    #[inline]
    pub fn prefetch(&self, index: &Index, loaded: bool) {
        index.prefetch(&self.file, self.cursor, loaded);
    }

    fn begin_part(&mut self, stream: &mut impl Stream, buffer: &mut Vec<u8>) -> bool {
        let Some(multipart) = &mut self.multipart else { return false };
        let part = multipart.parts.pop();
        multipart.write_delimiter(part.as_ref(), &self.file, buffer);
        stream.write_copy(buffer);
        self.ahead = 0;
        part.map(|part| self.range = part).is_some()
    }

    /// Orders the chunks that come next, as one of `downloads` on this core.
    pub fn read_ahead(&mut self, index: &mut Index, requester: &Requester, downloads: usize) {
        if matches!(self.source, Source::Inline(_)) {
            return;
        }
        let bytes = (2 * self.written).max(MIN_READ_AHEAD).min(index.read_ahead_limit(downloads));
        let (next, window) = (self.range.start / CHUNK as u64, bytes / CHUNK as u64);
        self.ahead = self.ahead.max(next);
        // Ordering in batches spares the core most wake-ups of the disk threads.
        if self.ahead - next <= window - window / 4 {
            let mut end = (next + window).min(self.range.end.div_ceil(CHUNK as u64));
            if let Source::Edge(reader, _) = &mut self.source
                && !reader.is_all_on_disk()
            {
                end = index.fetch_ahead(reader, self.range.clone(), end);
            }
            let end = end.max(self.ahead);
            self.ahead = index.read_ahead(&self.file, self.ahead..end, requester.now);
        }
    }
}
