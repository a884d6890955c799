//! The framing of a request's body (RFC 9112 §6 and §7.1).

use crate::request::MAX_HEAD;

/// The chunked coding is broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Invalid;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// So much is left of the body, or of its chunk.
    Data(u64),
    DataEnd,
    /// The digits of a chunk's size so far.
    Size(Option<u64>),
    /// White space after a size.
    SizeEnd(u64),
    Extension(u64),
    TrailerStart,
    Trailer,
    Done,
}

/// Takes a body out of a connection's input. Extensions and trailers are dropped.
pub(crate) struct Decoder {
    state: State,
    is_chunked: bool,
    /// A CR has been read, and `state` begins after its LF.
    needs_lf: bool,
    /// The bytes since the last ones of data.
    framing: usize,
}

impl Decoder {
    /// Without a `length` the body is chunked.
    pub fn new(length: Option<u64>) -> Self {
        let state = match length {
            Some(0) => State::Done,
            Some(length) => State::Data(length),
            None => State::Size(None),
        };
        Self { state, is_chunked: length.is_none(), needs_lf: false, framing: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.state == State::Done && !self.needs_lf
    }

    /// Moves data from `input` to `out`, until that has `limit` bytes or the body ends.
    pub fn decode(
        &mut self,
        input: &mut &[u8],
        out: &mut Vec<u8>,
        limit: usize,
    ) -> Result<(), Invalid> {
        while let [byte, rest @ ..] = *input
            && out.len() < limit
            && !self.is_done()
        {
            match self.state {
                State::Data(left) if !self.needs_lf => {
                    let len = left.min(input.len().min(limit - out.len()) as u64);
                    out.extend_from_slice(input.split_off(..len as usize).unwrap_or_default());
                    self.framing = 0;
                    self.state = match left - len {
                        0 if self.is_chunked => State::DataEnd,
                        0 => State::Done,
                        left => State::Data(left),
                    };
                }
                _ => {
                    self.take_framing(*byte)?;
                    *input = rest;
                }
            }
        }
        Ok(())
    }

    /// Only CRLF ends a line, as a proxy in front may not agree on anything else.
    fn take_framing(&mut self, byte: u8) -> Result<(), Invalid> {
        use State::*;
        self.framing += 1;
        if self.framing > MAX_HEAD
            || std::mem::replace(&mut self.needs_lf, byte == b'\r') != (byte == b'\n')
        {
            return Err(Invalid);
        }
        self.state = match (self.state, byte) {
            (state, b'\n') => state,
            (Size(Some(0)) | SizeEnd(0) | Extension(0) | Trailer, b'\r') => TrailerStart,
            (Size(Some(size)) | SizeEnd(size) | Extension(size), b'\r') => Data(size),
            (DataEnd, b'\r') => Size(None),
            (TrailerStart, b'\r') => Done,
            (Size(Some(size)) | SizeEnd(size), b' ' | b'\t') => SizeEnd(size),
            (Size(Some(size)) | SizeEnd(size), b';') | (Extension(size), _) => Extension(size),
            (Size(size), _) => {
                let digit = char::from(byte).to_digit(16).ok_or(Invalid)?;
                Size(Some(size.unwrap_or(0).checked_mul(16).ok_or(Invalid)? + u64::from(digit)))
            }
            (TrailerStart | Trailer, _) => Trailer,
            _ => return Err(Invalid),
        };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The body and what follows it, from input that comes `step` bytes at a time.
    fn decode(text: &str, step: usize) -> Result<Option<(String, String)>, Invalid> {
        let (mut decoder, mut out, mut rest) = (Decoder::new(None), Vec::new(), Vec::new());
        for mut piece in text.as_bytes().chunks(step) {
            decoder.decode(&mut piece, &mut out, usize::MAX)?;
            rest.extend(piece);
        }
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ok(decoder.is_done().then(|| (text(out), text(rest))))
    }

    #[test]
    fn a_body_is_the_same_however_it_arrives() {
        let text = "3\r\nabc\r\n00A ;a=\"b\"\r\n\r\n0\r\n\r\n123\r\n0;c\r\nT: v\r\n\r\nGET";
        for step in 1..=text.len() {
            assert_eq!(decode(text, step), Ok(Some(("abc\r\n0\r\n\r\n123".into(), "GET".into()))));
        }
        assert_eq!(decode("0\r\n\r", 1), Ok(None));
    }

    #[test]
    fn doubtful_framing_is_refused() {
        let endless = format!("1;{}", "a".repeat(MAX_HEAD));
        for text in [
            "\r\n",
            "1\na",
            "1\r\r\n",
            "1;a\nb\r\n",
            "1\r\nab",
            "1\r\na\n",
            "+1\r\n",
            "0x1\r\n",
            " 1\r\n",
            "1 1\r\n",
            "10000000000000000\r\n",
            "0\r\nT: v\n\n",
            &endless,
        ] {
            assert_eq!(decode(text, 1), Err(Invalid), "{text:.20?}");
        }
    }
}
