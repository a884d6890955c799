//! Finds the end of an HTTP/1 response, in whatever pieces it arrives. Bodies are only counted.

mod head;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod replay;
#[cfg(test)]
mod tests;

use head::{Framing, Partial};
pub(crate) use head::{Heads, decimal};

use crate::ErrorKind;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Head,
    Body,
    UntilClose,
    ChunkStart,
    ChunkSize,
    ChunkSpace,
    ChunkExtension,
    Chunk,
    ChunkEnd,
    TrailerStart,
    Trailer,
    Done,
}

/// One response in progress.
#[derive(Debug, Default)]
pub(crate) struct Reader {
    remaining: u64,
    partial: Partial,
    status: u16,
    state: State,
    keep_alive: bool,
}

impl Reader {
    /// Takes the response's part of `data`, adds its body bytes to `body`, and returns the rest.
    #[inline]
    pub fn read<'a>(
        &mut self,
        heads: &mut Heads,
        url: u32,
        mut data: &'a [u8],
        body: &mut u64,
    ) -> Result<&'a [u8], ErrorKind> {
        while let [byte, rest @ ..] = data {
            data = match self.state {
                State::Done => break,
                State::Head => self.read_head(heads, url, data)?,
                State::Body | State::Chunk => {
                    let taken = self.remaining.min(data.len() as u64);
                    *body += taken;
                    self.remaining -= taken;
                    if self.remaining == 0 {
                        let whole = self.state == State::Body;
                        self.state = if whole { State::Done } else { State::ChunkEnd };
                    }
                    &data[taken as usize..]
                }
                State::UntilClose => {
                    *body += data.len() as u64;
                    &[]
                }
                _ => {
                    self.state = self.after_chunk_byte(*byte).ok_or(ErrorKind::Malformed)?;
                    rest
                }
            };
        }
        Ok(data)
    }

    #[inline]
    fn read_head<'a>(
        &mut self,
        heads: &mut Heads,
        url: u32,
        data: &'a [u8],
    ) -> Result<&'a [u8], ErrorKind> {
        let Some((head, len)) = heads.read(&mut self.partial, url, data)? else { return Ok(&[]) };
        // RFC 9110 §15.2: interim responses precede the real one. After 101 no more HTTP follows.
        if head.status >= 200 || head.status == 101 {
            (self.status, self.keep_alive) = (head.status, head.keep_alive);
            (self.state, self.remaining) = match head.framing {
                Framing::Length(0) => (State::Done, 0),
                Framing::Length(length) => (State::Body, length),
                Framing::Chunked => (State::ChunkStart, 0),
                Framing::UntilClose => (State::UntilClose, 0),
            };
        }
        Ok(&data[len..])
    }

    /// RFC 9112 §7.1, and a bare LF also ends a line.
    fn after_chunk_byte(&mut self, byte: u8) -> Option<State> {
        use State::*;
        Some(match (self.state, byte) {
            (ChunkStart | ChunkSize, _) if byte.is_ascii_hexdigit() => {
                let digit = char::from(byte).to_digit(16)?;
                self.remaining = self.remaining.checked_mul(16)? + u64::from(digit);
                ChunkSize
            }
            (ChunkSize | ChunkSpace | ChunkExtension, b'\n') if self.remaining > 0 => Chunk,
            (ChunkSize | ChunkSpace | ChunkExtension | Trailer, b'\n') => TrailerStart,
            (ChunkSize | ChunkSpace, b'\r' | b' ' | b'\t') => ChunkSpace,
            (ChunkSize | ChunkSpace, b';') | (ChunkExtension, _) => ChunkExtension,
            (ChunkEnd | TrailerStart, b'\r') => self.state,
            (ChunkEnd, b'\n') => ChunkStart,
            (TrailerStart, b'\n') => Done,
            (TrailerStart | Trailer, _) => Trailer,
            _ => return None,
        })
    }

    pub fn is_done(&self) -> bool {
        self.state == State::Done
    }

    /// The server's FIN would complete the response, not cut it short.
    pub fn ends_with_close(&self) -> bool {
        self.state == State::UntilClose
    }

    /// The final status, once its head has been read.
    pub fn status(&self) -> Option<u16> {
        (self.status != 0).then_some(self.status)
    }

    pub fn keep_alive(&self) -> bool {
        self.keep_alive
    }

    /// Gives back the memory of a response that will not finish.
    pub fn abandon(&mut self, heads: &mut Heads) {
        heads.release(&mut self.partial);
    }
}
