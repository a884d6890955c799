//! Sending a response that comes from an origin for one client.

use std::io::Write;
use std::task::{Poll, Waker};

use headstart_origin::{PipeReader, Relayed};
use headstart_stack::{Bytes, Stream};

use crate::Config;
use crate::forwarded::ForwardedFields;
use crate::head::{Head, Persistence};
use crate::request::Request;
use crate::responses::Outline;
use crate::store::{Index, Requester};
use crate::syntax::Version;
use crate::transfer::{MAX_COPIED, Progress};

/// The part of such a body that is still to be written.
pub(crate) struct Relay {
    pipe: PipeReader,
    /// One that waits for memory.
    piece: Option<Bytes>,
    is_chunked: bool,
    length: Option<u64>,
    pub written: u64,
}

impl Relay {
    /// Writes the head. A body that only the connection's end can delimit changes the request to
    /// be the last.
    pub fn start(
        relayed: Relayed,
        request: &mut Request<'_>,
        (config, buffer): (&Config, &mut Vec<u8>),
        stream: &mut impl Stream,
    ) -> (Outline, Option<Self>) {
        let Relayed { status, fields, length, body, cache_status } = relayed;
        let fields = ForwardedFields::new(&fields, config, request.target, false);
        let mut head = Head::start_forwarded(buffer, status);
        fields.for_each(|name, value| _ = head.raw_field(name, value));
        head.cache_status(&fields.earlier_statuses(), cache_status);
        let is_chunked = length.is_none() && request.version == Version::Http11;
        match length {
            Some(length) => _ = head.content_length(length),
            None if body.is_none() => {}
            None if is_chunked => _ = head.field("Transfer-Encoding", "chunked"),
            None => request.persistence = Persistence::Close,
        }
        stream.write_copy(head.end(request.persistence).0);
        let size = length.filter(|_| body.is_some()).unwrap_or(0);
        let outline = Outline { status, size, cache: Some(cache_status.outcome()) };
        (outline, body.map(|pipe| Self { pipe, piece: None, is_chunked, length, written: 0 }))
    }

    /// Writes as much as the connection wants and the origin has sent.
    pub fn send(
        &mut self,
        stream: &mut impl Stream,
        (index, buffer): (&mut Index, &mut Vec<u8>),
        requester: &mut Requester,
        waker: &Waker,
    ) -> Progress {
        while stream.room() > 0 {
            let held = self.piece.take().map(|piece| Poll::Ready(Ok(Some(piece))));
            let piece = match held.unwrap_or_else(|| self.pipe.poll(waker)) {
                Poll::Ready(Ok(Some(piece))) => piece,
                Poll::Ready(Ok(None)) => {
                    if self.is_chunked {
                        stream.write_copy(b"0\r\n\r\n");
                    }
                    return Progress::Finished;
                }
                Poll::Ready(Err(_)) => return Progress::Cut,
                Poll::Pending => return Progress::Fetching,
            };
            let chunk = match (piece.len() >= MAX_COPIED)
                .then(|| index.hold(&piece, requester))
                .transpose()
            {
                Ok(chunk) => chunk,
                Err(missing) => {
                    self.piece = Some(piece);
                    return Progress::Blocked(missing);
                }
            };
            if self.is_chunked {
                buffer.clear();
                // Writing to a vector cannot fail.
                let _ = write!(buffer, "{:x}\r\n", piece.len());
                stream.write_copy(buffer);
            }
            match chunk {
                Some(chunk) => stream.write_chunk(chunk),
                None => stream.write_copy(&piece),
            }
            if self.is_chunked {
                stream.write_copy(b"\r\n");
            }
            self.written += piece.len() as u64;
            // HTTP/2 ends the stream with this byte, and gives no more room.
            if Some(self.written) == self.length {
                return Progress::Finished;
            }
        }
        Progress::Full
    }
}
