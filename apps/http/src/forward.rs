//! A request that has gone to the edge, and the passing on of its body.

use std::task::{Poll, Waker};

use headstart_origin::{Pending, PipeWriter, Wanted, pipe, write_url};
use headstart_stack::{Instant, Stream};

use crate::body::Decoder;
use crate::range::{self, Selection};
use crate::relay::Relay;
use crate::request::{Field, Method, Request};
use crate::status::Status;
use crate::store::{CHUNK, Index, Reply};
use crate::syntax::Version;

pub(crate) struct Forward {
    /// The request's.
    pub head: Vec<u8>,
    pub began: Instant,
    pub waker: Waker,
    pub stage: Stage,
    pub upload: Option<Upload>,
    /// The upload ended early, so the rest of the input is no request.
    pub is_last: bool,
}

pub(crate) enum Stage {
    Waiting(Pending<Reply>),
    Relaying(Relay),
}

/// The part of a request's body that is still to be passed on.
pub(crate) struct Upload {
    decoder: Decoder,
    pipe: PipeWriter,
    /// When it last went on.
    progressed: Instant,
}

/// Where an upload has stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Uploaded {
    All,
    /// It has had no input since this time.
    Starved(Instant),
    /// The origin takes no more for now. The connection will be woken.
    Full,
    /// The origin takes no more.
    Refused,
    Invalid,
}

impl Forward {
    /// An error is the status to refuse the request with.
    #[cold]
    pub fn start(
        request: &Request<'_>,
        began: Instant,
        index: &Index,
        stream: &mut impl Stream,
    ) -> Result<Box<Self>, Status> {
        let mut url = Vec::new();
        if !write_url(request.field(Field::Host).unwrap_or_default(), request.target, &mut url) {
            return Err(match request.target {
                b"*" if request.method == Method::Options => Status::NoContent,
                _ if request.head.starts_with(b"CONNECT ") => Status::NotImplemented,
                _ => Status::BadRequest,
            });
        }
        let length = request.body_length();
        let (writer, reader) = (length != Some(0)).then(pipe).unzip();
        let pending = index.forward(headstart_origin::Request {
            method: request.text().split_line()[0].to_owned(),
            url,
            fields: request.field_lines().to_owned(),
            protocol: match request.version {
                Version::Http10 => "1.0",
                Version::Http11 => "1.1",
                Version::Http2 => "2",
            },
            peer: stream.peer().ip(),
            port: stream.local().port(),
            wanted: request.field(Field::Range).map(first_range),
            body: reader.map(|reader| (reader, length)),
        });
        let stage = Stage::Waiting(pending.ok_or(Status::Unavailable)?);
        // RFC 9110 §10.1.1
        let expects = request
            .other_field("expect")
            .is_some_and(|it| it.eq_ignore_ascii_case(b"100-continue"));
        if expects && writer.is_some() && request.version != Version::Http10 {
            stream.write_copy(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
        let progressed = stream.now();
        let upload = writer.map(|pipe| Upload { decoder: Decoder::new(length), pipe, progressed });
        let (head, waker) = (request.head.to_owned(), index.waker(stream.id()));
        Ok(Box::new(Self { head, began, waker, stage, upload, is_last: false }))
    }

    /// The bytes of the response's body that have been written.
    pub fn written(&self) -> u64 {
        match &self.stage {
            Stage::Waiting(_) => 0,
            Stage::Relaying(relay) => relay.written,
        }
    }

    /// Passes on as much of the request's body as `input` has and the origin takes.
    pub fn upload(&mut self, input: &mut &[u8], now: Instant) -> Uploaded {
        let Some(upload) = &mut self.upload else { return Uploaded::All };
        let uploaded = upload.pump(input, &self.waker, now);
        if !matches!(uploaded, Uploaded::Starved(_) | Uploaded::Full) {
            (self.is_last, self.upload) = (!upload.decoder.is_done(), None);
        }
        uploaded
    }
}

impl Upload {
    pub fn is_all_read(&self) -> bool {
        self.decoder.is_done()
    }

    fn pump(&mut self, input: &mut &[u8], waker: &Waker, now: Instant) -> Uploaded {
        loop {
            if input.is_empty() && !self.decoder.is_done() {
                return Uploaded::Starved(self.progressed);
            }
            self.progressed = now;
            match self.pipe.poll_ready(waker) {
                Poll::Ready(Ok(())) => {}
                Poll::Ready(Err(_)) => return Uploaded::Refused,
                Poll::Pending => return Uploaded::Full,
            }
            if self.decoder.is_done() {
                return self.pipe.push(None).map_or(Uploaded::Refused, |()| Uploaded::All);
            }
            let mut piece = Vec::with_capacity(input.len().min(CHUNK));
            if self.decoder.decode(input, &mut piece, CHUNK).is_err() {
                return Uploaded::Invalid;
            }
            if !piece.is_empty() && self.pipe.push(Some(piece.into())).is_err() {
                return Uploaded::Refused;
            }
        }
    }
}

fn first_range(value: &[u8]) -> Wanted {
    let value = value.to_owned();
    Box::new(move |size| {
        let mut ranges = Vec::new();
        match range::select(&value, size, &mut ranges) {
            Selection::Whole => 0..size,
            Selection::Ranges | Selection::Unsatisfiable => {
                ranges.into_iter().next().unwrap_or(0..0)
            }
        }
    })
}
