//! The grammar of a request's head (RFC 9112 §2 to §5), and of common field values.
//!
//! Reading takes one pass and stores nothing. With httparse it was half the cost of a request.

use std::ops::Range;

/// Why reading stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    Incomplete,
    Invalid,
}

/// The bytes of a method or a field's name (RFC 9110 §5.6.2).
pub(crate) const TOKEN: [bool; 256] = byte_set(b"!#$%&'*+-.^_`|~");

/// A table that is true for letters, digits and `others`.
pub(crate) const fn byte_set(others: &[u8]) -> [bool; 256] {
    let mut set = [false; 256];
    let mut at = 0;
    while at < set.len() {
        set[at] = (at as u8).is_ascii_alphanumeric();
        at += 1;
    }
    at = 0;
    while at < others.len() {
        set[others[at] as usize] = true;
        at += 1;
    }
    set
}

/// The protocol that a request names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Version {
    Http10,
    Http11,
    /// Only the HTTP/2 layer writes this, as it passes a stream's request on.
    Http2,
}

/// A field's name, and where its value is with the white space around it.
pub(crate) type FieldLine<'a> = (&'a [u8], Range<usize>);

/// Reads the parts of a head in order.
pub(crate) struct Reader<'a> {
    input: &'a [u8],
    /// How many bytes have been read.
    pub at: usize,
}

impl<'a> Reader<'a> {
    pub fn new(input: &'a [u8]) -> Self {
        Self { input, at: 0 }
    }

    #[inline(always)]
    pub fn method(&mut self) -> Result<&'a [u8], Stop> {
        match self.input {
            [b'G', b'E', b'T', b' ', ..] => {
                self.at = 4;
                Ok(b"GET")
            }
            // Half of an empty line.
            [b'\r'] => Err(Stop::Incomplete),
            _ => self.token(b' '),
        }
    }

    #[inline(always)]
    pub fn target(&mut self) -> Result<&'a [u8], Stop> {
        let start = self.at;
        self.skip_text(b'!');
        self.word(start, b' ')
    }

    /// The rest of the first line.
    #[inline(always)]
    pub fn version(&mut self) -> Result<Version, Stop> {
        match self.rest().first_chunk() {
            Some([b'H', b'T', b'T', b'P', b'/', b'1', b'.', minor @ b'0'..=b'9']) => {
                self.at += 8;
                self.line_end()
                    .map(|()| if *minor == b'0' { Version::Http10 } else { Version::Http11 })
            }
            Some(b"HTTP/2.0") => {
                self.at += 8;
                self.line_end().map(|()| Version::Http2)
            }
            None if b"HTTP/1.".starts_with(self.rest()) => Err(Stop::Incomplete),
            _ => Err(Stop::Invalid),
        }
    }

    /// `None` at the head's end.
    #[inline(always)]
    pub fn field(&mut self) -> Result<Option<FieldLine<'a>>, Stop> {
        if let [b'\r' | b'\n', ..] = self.rest() {
            return self.line_end().map(|()| None);
        }
        let name = self.token(b':')?;
        let start = self.at;
        self.skip_text(b' ');
        while let [b'\t', ..] = self.rest() {
            self.at += 1;
            self.skip_text(b' ');
        }
        let value = start..self.at;
        self.line_end().map(|()| Some((name, value)))
    }

    #[inline(always)]
    fn rest(&self) -> &'a [u8] {
        &self.input[self.at..]
    }

    #[inline(always)]
    fn token(&mut self, delimiter: u8) -> Result<&'a [u8], Stop> {
        let start = self.at;
        self.at += self.rest().iter().take_while(|&&byte| TOKEN[usize::from(byte)]).count();
        self.word(start, delimiter)
    }

    /// What was read since `start`, which must be something and be followed by `delimiter`.
    #[inline(always)]
    fn word(&mut self, start: usize, delimiter: u8) -> Result<&'a [u8], Stop> {
        if *self.rest().first().ok_or(Stop::Incomplete)? != delimiter || self.at == start {
            return Err(Stop::Invalid);
        }
        self.at += 1;
        Ok(&self.input[start..self.at - 1])
    }

    #[inline(always)]
    fn line_end(&mut self) -> Result<(), Stop> {
        self.at += match self.rest() {
            [b'\r', b'\n', ..] => 2,
            [b'\n', ..] => 1,
            [] | [b'\r'] => return Err(Stop::Incomplete),
            _ => return Err(Stop::Invalid),
        };
        Ok(())
    }

    /// Moves to the next DEL or byte below `least`, eight bytes at a time.
    #[inline(always)]
    fn skip_text(&mut self, least: u8) {
        let each = |byte: u8| u64::from_ne_bytes([byte; 8]);
        // A borrow can mark a wrong byte only after a right one.
        let below = |word: u64, limit: u8| word.wrapping_sub(each(limit)) & !word & each(0x80);
        while let Some(bytes) = self.rest().first_chunk() {
            let word = u64::from_le_bytes(*bytes);
            let marks = below(word, least) | below(word ^ each(0x7f), 1);
            if marks != 0 {
                self.at += marks.trailing_zeros() as usize / 8;
                return;
            }
            self.at += 8;
        }
        self.at += self.rest().iter().take_while(|&&byte| byte >= least && byte != 0x7f).count();
    }
}

/// The items of a comma-separated value (RFC 9110 §5.6.1).
pub(crate) fn list(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

/// Decimal digits, saturating: a huge position is still past the end (RFC 9110 §14.1.2).
pub(crate) fn number(digits: &[u8]) -> Option<u64> {
    let push =
        |sum: u64, digit: &u8| sum.saturating_mul(10).saturating_add(u64::from(digit - b'0'));
    (!digits.is_empty() && digits.iter().all(u8::is_ascii_digit))
        .then(|| digits.iter().fold(0, push))
}

/// The length of the empty lines that may come before a request (RFC 9112 §2.2).
#[inline]
pub(crate) fn empty_lines(input: &[u8]) -> usize {
    let mut rest = input;
    while let [b'\r', b'\n', after @ ..] | [b'\n', after @ ..] = rest {
        rest = after;
    }
    input.len() - rest.len()
}
