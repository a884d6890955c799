//! Response heads: what they say about the body, and the memory for those that arrive in pieces.

use std::mem::{self, MaybeUninit};

use crate::ErrorKind;

/// The longest response head.
pub(super) const MAX_HEAD: usize = 64 << 10;
/// The most header fields in a response.
const MAX_FIELDS: usize = 256;
/// The bytes of unfinished heads that one core holds.
const MAX_HELD: usize = 64 << 20;
/// A finished head's buffer is kept for the next one up to this size.
const SPARE_BUFFER: usize = 4 << 10;
const MEMOS: usize = 64;
const MEMO_BYTES: usize = 1 << 10;

/// How the end of a body is found (RFC 9112 §6.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Head {
    pub status: u16,
    pub framing: Framing,
    pub keep_alive: bool,
}

/// A server repeats a URL's head until its Date changes, and comparing is cheaper than parsing.
struct Memo {
    bytes: Vec<u8>,
    head: Option<Head>,
}

/// Names the buffer of an unfinished head, if there is one.
#[derive(Debug, Default)]
pub(super) struct Partial(u32);

/// What the responses of one core share.
pub(crate) struct Heads {
    bodiless: bool,
    memos: Box<[Memo; MEMOS]>,
    buffers: Vec<Vec<u8>>,
    free: Vec<u32>,
    held: usize,
}

impl Heads {
    /// `bodiless` is true for responses to HEAD.
    pub fn new(bodiless: bool) -> Self {
        let memo = |_| Memo { bytes: Vec::with_capacity(MEMO_BYTES), head: None };
        let memos = Box::new(std::array::from_fn(memo));
        Self { bodiless, memos, buffers: vec![Vec::new()], free: Vec::new(), held: 0 }
    }

    /// The head, once it is whole, and how many bytes of `data` belonged to it.
    #[inline]
    pub(super) fn read(
        &mut self,
        partial: &mut Partial,
        url: u32,
        data: &[u8],
    ) -> Result<Option<(Head, usize)>, ErrorKind> {
        let memo = &self.memos[url as usize % MEMOS];
        match memo.head {
            Some(head) if partial.0 == 0 && data.starts_with(&memo.bytes) => {
                Ok(Some((head, memo.bytes.len())))
            }
            _ => self.read_new(partial, url, data),
        }
    }

    fn read_new(
        &mut self,
        partial: &mut Partial,
        url: u32,
        data: &[u8],
    ) -> Result<Option<(Head, usize)>, ErrorKind> {
        let before = self.buffers[partial.0 as usize].len();
        let data = &data[..data.len().min(MAX_HEAD - before)];
        if before == 0 {
            if let Some((head, len)) = parse(data, self.bodiless)? {
                if len <= MEMO_BYTES {
                    let memo = &mut self.memos[url as usize % MEMOS];
                    data[..len].clone_into(&mut memo.bytes);
                    memo.head = Some(head);
                }
                return Ok(Some((head, len)));
            }
            partial.0 = self.free.pop().unwrap_or_else(|| {
                self.buffers.push(Vec::new());
                self.buffers.len() as u32 - 1
            });
        }
        if self.held + data.len() > MAX_HELD {
            return Err(ErrorKind::Local);
        }
        self.held += data.len();
        let buffer = &mut self.buffers[partial.0 as usize];
        buffer.extend_from_slice(data);
        let parsed = if before == 0 { None } else { parse(buffer, self.bodiless)? };
        Ok(parsed.map(|(head, len)| {
            self.release(partial);
            (head, len - before)
        }))
    }

    pub(super) fn release(&mut self, partial: &mut Partial) {
        let Partial(index @ 1..) = mem::take(partial) else { return };
        let buffer = &mut self.buffers[index as usize];
        self.held -= buffer.len();
        buffer.clear();
        buffer.shrink_to(if self.free.len() < MEMOS { SPARE_BUFFER } else { 0 });
        self.free.push(index);
    }
}

fn parse(bytes: &[u8], bodiless: bool) -> Result<Option<(Head, usize)>, ErrorKind> {
    let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut response = httparse::Response::new(&mut []);
    let parsed = httparse::ParserConfig::default()
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true)
        .allow_multiple_spaces_in_response_status_delimiters(true)
        .parse_response_with_uninit_headers(&mut response, bytes, &mut fields);
    match parsed {
        Ok(httparse::Status::Complete(len)) => {
            interpret(&response, bodiless).map(|head| Some((head, len))).ok_or(ErrorKind::Malformed)
        }
        Ok(httparse::Status::Partial) if bytes.len() < MAX_HEAD => Ok(None),
        _ => Err(ErrorKind::Malformed),
    }
}

fn interpret(response: &httparse::Response, bodiless: bool) -> Option<Head> {
    // RFC 9110 §15: a status above 599 is to be taken as a 5xx.
    let status = response.code.filter(|code| (100..1000).contains(code))?;
    let (mut length, mut chunked, mut close, mut keep_alive) = (None, None, false, false);
    for field in &*response.headers {
        let is = |name: &str| field.name.eq_ignore_ascii_case(name);
        let items = field.value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
        if is("content-length") {
            // RFC 9112 §6.3: a repeated length must be the same each time.
            for item in items {
                let value = decimal(item)?;
                if *length.get_or_insert(value) != value {
                    return None;
                }
            }
        } else if is("transfer-encoding") {
            let last = items.rev().find(|item| !item.is_empty());
            chunked = last.map(|coding| coding.eq_ignore_ascii_case(b"chunked")).or(chunked);
        } else if is("connection") {
            for item in items {
                close |= item.eq_ignore_ascii_case(b"close");
                keep_alive |= item.eq_ignore_ascii_case(b"keep-alive");
            }
        }
    }
    let framing = match (chunked, length) {
        _ if bodiless || matches!(status, ..200 | 204 | 304) => Framing::Length(0),
        (Some(true), _) => Framing::Chunked,
        (None, Some(length)) => Framing::Length(length),
        _ => Framing::UntilClose,
    };
    let persistent = !close && (keep_alive || response.version == Some(1));
    let keep_alive = persistent && framing != Framing::UntilClose && status != 101;
    Some(Head { status, framing, keep_alive })
}

pub(crate) fn decimal(digits: &[u8]) -> Option<u64> {
    digits.first()?;
    digits.iter().try_fold(0u64, |value, &digit| {
        value.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?.into())
    })
}
