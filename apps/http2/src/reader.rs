//! Reading frames from a connection's bytes, however those are cut (RFC 9113 §4 and §6).

use std::sync::Arc;

use ringline_h2::H2Error;
use ringline_h2::hpack::{Decoder, HeaderField as Field};

use crate::error::{ConnectionError, ErrorCode};
use crate::frame::{Frame, HEADER_LEN, Header, MAX_PAYLOAD, StreamId, flag, kind, u31};
use crate::indexed::IndexedBlock;
use crate::settings::Settings;

/// The most CONTINUATION frames after one HEADERS.
const MAX_CONTINUATIONS: u8 = 16;
/// The default size of HPACK's table, which we never change for the peer.
const TABLE_SIZE: usize = 4096;
/// What a field counts for in a list's size, beside its name and value (§6.5.2).
const FIELD_OVERHEAD: usize = 32;
/// The largest list of fields that is kept in case the next block is the same.
const MAX_KEPT_SIZE: usize = 1024;
/// A priority in the form of RFC 7540: a stream and a weight.
const PRIORITY_LEN: usize = 5;

type Read<'a> = Result<Option<Frame<'a>>, ConnectionError>;
/// A frame's header, and its bytes unless they are in [`Reader::partial`].
type Gathered<'a> = (Header, Option<&'a [u8]>);

/// Reads what follows the client's preface, or all that a server sends.
pub struct Reader {
    /// The start of a frame, or a whole one that came in pieces and was last returned.
    partial: Vec<u8>,
    partial_is_spent: bool,
    data: UnreadData,
    fields: FieldReader,
    has_settings: bool,
}

/// What is left of a DATA frame.
#[derive(Default)]
struct UnreadData {
    stream: StreamId,
    len: usize,
    padding: usize,
    end_stream: bool,
}

/// Gathers and decodes field blocks.
struct FieldReader {
    decoder: Decoder,
    max_size: usize,
    /// The HEADERS whose block is incomplete, and how many CONTINUATION frames have followed.
    open: Option<(Header, u8)>,
    block: Vec<u8>,
    depends_on_itself: bool,
    /// The latest block and its fields, if the same block would mean the same again.
    latest: Option<(IndexedBlock, Arc<Vec<Field>>)>,
}

impl Reader {
    /// A message's fields may take `max_fields_size` bytes, as
    /// [`Setting::MaxHeaderListSize`](crate::Setting::MaxHeaderListSize) counts them.
    pub fn new(max_fields_size: usize) -> Self {
        let fields = FieldReader {
            decoder: Decoder::new(TABLE_SIZE),
            max_size: max_fields_size,
            open: None,
            block: Vec::new(),
            depends_on_itself: false,
            latest: None,
        };
        let (partial, data) = Default::default();
        Self { partial, partial_is_spent: false, data, fields, has_settings: false }
    }

    /// The memory that it holds for a frame or a field block that is incomplete.
    pub fn buffered(&self) -> usize {
        self.partial.capacity() + self.fields.block.capacity()
    }

    /// Whether a frame other than DATA, or a field block, has begun and not ended.
    pub fn is_within_frame(&self) -> bool {
        !self.partial.is_empty() || self.fields.open.is_some()
    }

    /// Takes the next frame from the start of `input`. `None` means that all of `input` is used.
    /// After an error, nothing more can be read.
    #[inline]
    pub fn read<'a, 'input: 'a>(&'a mut self, input: &mut &'input [u8]) -> Read<'a> {
        loop {
            if self.partial_is_spent {
                (self.partial, self.partial_is_spent) = (Vec::new(), false);
            }
            if self.data.len == 0 {
                self.data.padding -= take(input, self.data.padding).len();
            }
            if input.is_empty() {
                return Ok(None);
            }
            if self.data.len > 0 {
                return Ok(Some(self.data.next_piece(input, None)));
            }
            let Some((header, whole)) = self.gather(input)? else { return Ok(None) };
            if matches!(header.kind, kind::HEADERS | kind::CONTINUATION) {
                match self.fields.read(header, &whole.unwrap_or(&self.partial)[HEADER_LEN..])? {
                    Some(frame) => return Ok(Some(frame)),
                    None => continue,
                }
            }
            let payload = &whole.unwrap_or(&self.partial)[HEADER_LEN..];
            if header.kind != kind::DATA {
                return control_frame(header, payload).map(Some);
            }
            self.data = UnreadData::new(header, payload.first().copied())?;
            return Ok(Some(self.data.next_piece(input, Some(header.len as u32))));
        }
    }

    /// The next frame once it is whole, or for DATA what comes before the data.
    #[inline]
    fn gather<'input>(
        &mut self,
        input: &mut &'input [u8],
    ) -> Result<Option<Gathered<'input>>, ConnectionError> {
        if self.partial.is_empty()
            && let Some(header) = input.first_chunk().map(Header::parse)
            && let Some(whole) = input.split_off(..self.check(header)?)
        {
            return Ok(Some((header, Some(whole))));
        }
        self.partial.extend_from_slice(take(input, HEADER_LEN.saturating_sub(self.partial.len())));
        let Some(header) = self.partial.first_chunk().map(Header::parse) else { return Ok(None) };
        let missing = self.check(header)? - self.partial.len();
        self.partial_is_spent = input.len() >= missing;
        self.partial.extend_from_slice(take(input, missing));
        Ok(self.partial_is_spent.then_some((header, None)))
    }

    /// Checks what a header alone shows. Returns how many of the frame's bytes to gather.
    #[inline]
    fn check(&mut self, header: Header) -> Result<usize, ConnectionError> {
        // §3.4
        self.has_settings |= header.kind == kind::SETTINGS && !header.has(flag::ACK);
        if !self.has_settings {
            return Err(ConnectionError::protocol("a first frame that is not SETTINGS"));
        }
        if header.len > MAX_PAYLOAD {
            return Err(ConnectionError::frame_size("a frame longer than 16384 bytes"));
        }
        // §6.10
        let continued = (header.kind == kind::CONTINUATION).then_some(header.stream);
        if continued != self.fields.open.map(|(first, _)| first.stream) {
            return Err(ConnectionError::protocol("a field block's frames out of sequence"));
        }
        let is_for_stream = match header.kind {
            kind::DATA | kind::HEADERS | kind::PRIORITY | kind::RST_STREAM => Some(true),
            kind::SETTINGS | kind::PING | kind::GOAWAY | kind::PRIORITY_UPDATE => Some(false),
            _ => None,
        };
        if is_for_stream == Some(header.stream == 0) {
            return Err(ConnectionError::protocol("a frame on the wrong kind of stream"));
        }
        let pad_length = usize::from(header.has(flag::PADDED)).min(header.len);
        Ok(HEADER_LEN + if header.kind == kind::DATA { pad_length } else { header.len })
    }
}

/// Removes up to `count` bytes from the start of `input`.
#[inline]
fn take<'a>(input: &mut &'a [u8], count: usize) -> &'a [u8] {
    input.split_off(..count.min(input.len())).unwrap_or_default()
}

/// How many bytes at a padded frame's start and end are not its content (§6.1).
#[inline]
fn padding(header: Header, first: Option<u8>) -> Result<(usize, usize), ConnectionError> {
    match first.map(usize::from) {
        _ if !header.has(flag::PADDED) => Ok((0, 0)),
        None => Err(ConnectionError::frame_size("a padded frame without a length of padding")),
        Some(padding) if padding < header.len => Ok((1, padding)),
        Some(_) => Err(ConnectionError::protocol("padding as long as its frame")),
    }
}

impl UnreadData {
    #[inline]
    fn new(header: Header, first: Option<u8>) -> Result<Self, ConnectionError> {
        let (before, padding) = padding(header, first)?;
        let (len, end_stream) = (header.len - before - padding, header.has(flag::END_STREAM));
        Ok(Self { stream: header.stream, len, padding, end_stream })
    }

    #[inline]
    fn next_piece<'a>(&mut self, input: &mut &'a [u8], charged: Option<u32>) -> Frame<'a> {
        let data = take(input, self.len);
        self.len -= data.len();
        let end_stream = self.end_stream && self.len == 0;
        Frame::Data { stream: self.stream, data, charged, end_stream }
    }
}

impl FieldReader {
    /// `None` if CONTINUATION must follow.
    fn read(&mut self, header: Header, payload: &[u8]) -> Read<'static> {
        let (first, continuations, fragment) = match self.open.take() {
            Some((first, continuations)) => (first, continuations + 1, payload),
            None => (header, 0, self.first_fragment(header, payload)?),
        };
        if continuations > MAX_CONTINUATIONS {
            return Err(ConnectionError::excessive("more than 16 CONTINUATION frames"));
        }
        if self.block.len() + fragment.len() > self.max_size {
            return Err(TOO_LARGE);
        }
        if !header.has(flag::END_HEADERS) {
            self.block.extend_from_slice(fragment);
            self.open = Some((first, continuations));
            return Ok(None);
        }
        let fields = match std::mem::take(&mut self.block) {
            block if block.is_empty() => self.decode(fragment)?,
            block => self.decode(&[&block, fragment].concat())?,
        };
        let (stream, end_stream) = (first.stream, first.has(flag::END_STREAM));
        Ok(Some(match self.depends_on_itself {
            true => Frame::Invalid { stream, code: ErrorCode::PROTOCOL_ERROR },
            false => Frame::Headers { stream, fields, end_stream },
        }))
    }

    /// §6.2
    fn first_fragment<'a>(
        &mut self,
        header: Header,
        payload: &'a [u8],
    ) -> Result<&'a [u8], ConnectionError> {
        let (before, after) = padding(header, payload.first().copied())?;
        let start = before + if header.has(flag::PRIORITY) { PRIORITY_LEN } else { 0 };
        let priority = payload.get(before..start);
        let priority =
            priority.ok_or(ConnectionError::frame_size("HEADERS without its priority"))?;
        self.depends_on_itself = priority.first_chunk().copied().map(u31) == Some(header.stream);
        let fragment = payload.get(start..payload.len() - after);
        fragment.ok_or(ConnectionError::protocol("padding longer than a field block"))
    }

    fn decode(&mut self, block: &[u8]) -> Result<Arc<Vec<Field>>, ConnectionError> {
        if let Some((_, fields)) = self.latest.as_ref().filter(|it| it.0.as_bytes() == block) {
            return Ok(Arc::clone(fields));
        }
        let fields = self.decoder.decode(block).map_err(|error| match error {
            H2Error::MaxSizeExceeded(_) => TOO_LARGE,
            _ => ConnectionError {
                code: ErrorCode::COMPRESSION_ERROR,
                reason: "a field block that is not HPACK",
            },
        })?;
        let size = |field: &Field| field.name.len() + field.value.len() + FIELD_OVERHEAD;
        let (size, fields) = (fields.iter().map(size).sum::<usize>(), Arc::new(fields));
        if size > self.max_size {
            return Err(TOO_LARGE);
        }
        let kept = IndexedBlock::new(block).filter(|_| size <= MAX_KEPT_SIZE);
        self.latest = kept.map(|block| (block, Arc::clone(&fields)));
        Ok(fields)
    }
}

const TOO_LARGE: ConnectionError = ConnectionError::excessive("too many or too large fields");

/// Reads a frame that has no data and no fields.
fn control_frame(header: Header, payload: &[u8]) -> Result<Frame<'_>, ConnectionError> {
    const WRONG_LENGTH: ConnectionError = ConnectionError::frame_size("a frame of a wrong length");
    let (stream, ack) = (header.stream, header.has(flag::ACK));
    let word = || <[u8; 4]>::try_from(payload).or(Err(WRONG_LENGTH));
    let code = |bytes| ErrorCode(u32::from_be_bytes(bytes));
    Ok(match header.kind {
        kind::PRIORITY => match *payload {
            [a, b, c, d, _] if u31([a, b, c, d]) != stream => Frame::Ignored,
            [_, _, _, _, _] => Frame::Invalid { stream, code: ErrorCode::PROTOCOL_ERROR },
            _ => Frame::Invalid { stream, code: ErrorCode::FRAME_SIZE_ERROR },
        },
        kind::RST_STREAM => Frame::Reset { stream, code: code(word()?) },
        kind::SETTINGS if ack && payload.is_empty() => Frame::SettingsAck,
        kind::SETTINGS if ack => return Err(WRONG_LENGTH),
        kind::SETTINGS => Frame::Settings(Settings::parse(payload)?),
        // A client never sends it, and ours turns it off (§8.4).
        kind::PUSH_PROMISE => return Err(ConnectionError::protocol("PUSH_PROMISE")),
        kind::PING => Frame::Ping { data: payload.try_into().or(Err(WRONG_LENGTH))?, ack },
        kind::GOAWAY => {
            let (&[a, b, c, d, error @ ..], debug) =
                payload.split_first_chunk::<8>().ok_or(WRONG_LENGTH)?;
            Frame::GoAway { last_stream: u31([a, b, c, d]), code: code(error), debug }
        }
        kind::WINDOW_UPDATE => match (u31(word()?), stream) {
            (0, 0) => return Err(ConnectionError::protocol("WINDOW_UPDATE by zero")),
            (0, _) => Frame::Invalid { stream, code: ErrorCode::PROTOCOL_ERROR },
            (increment, _) => Frame::WindowUpdate { stream, increment },
        },
        kind::PRIORITY_UPDATE => match payload.split_first_chunk().ok_or(WRONG_LENGTH)? {
            (&id, value) if u31(id) > 0 => Frame::PriorityUpdate { stream: u31(id), value },
            _ => return Err(ConnectionError::protocol("PRIORITY_UPDATE for stream 0")),
        },
        _ => Frame::Ignored,
    })
}
