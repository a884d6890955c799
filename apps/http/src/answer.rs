//! Choosing and starting the response to one request (RFC 9110).

mod conditional;
mod refusal;
mod stored;

use std::ops::Range;

use headstart_origin::CacheStatus;
use headstart_stack::{Bytes, Stream};

use self::conditional::Subject;
use crate::head::{Calendar, Persistence};
use crate::path;
use crate::range::MAX_RANGES;
use crate::request::{Field, Method, Request};
use crate::responses::Outline;
use crate::status::Status;
use crate::store::{Index, Missing, Requester, write_key};
use crate::transfer::{Source, Transfer};

const STATUS_LINE_LEN: usize = "HTTP/1.1 200 OK\r\n".len();

pub(crate) enum Answer {
    /// The whole response is written.
    Sent(Outline),
    /// The head is written, and this is the body.
    Started(Outline, Transfer),
    /// Nothing is written. The connection will be woken.
    Wait,
    /// Nothing is written. The request is for the edge.
    Forward,
}

/// Answers requests from one core's index. Its buffers are reused, so it does not allocate.
pub(crate) struct Responder {
    pub index: Index,
    pub buffer: Vec<u8>,
    calendar: Calendar,
    path: Vec<u8>,
    ranges: Vec<Range<u64>>,
}

impl Responder {
    pub fn new(index: Index) -> Self {
        Self {
            index,
            buffer: Vec::with_capacity(1024),
            calendar: Calendar::new(),
            path: Vec::with_capacity(path::MAX_PATH),
            ranges: Vec::with_capacity(MAX_RANGES),
        }
    }

    /// A request that cannot be understood is changed to be its connection's last.
    #[inline]
    pub fn answer(
        &mut self,
        request: &mut Request<'_>,
        stream: &mut impl Stream,
        requester: &mut Requester,
    ) -> Answer {
        let outcome =
            self.find(request, requester).and_then(|at| self.send(at, request, stream, requester));
        let status = match outcome {
            Ok(answer) => return answer,
            Err(Missing::Wait) => return Answer::Wait,
            Err(Missing::Uncached) => return Answer::Forward,
            Err(Missing::Overloaded | Missing::Lost) => Status::Unavailable,
            Err(Missing::Refused(status)) => status,
        };
        if matches!(status, Status::BadRequest | Status::UriTooLong) {
            request.persistence = Persistence::Close;
        }
        Answer::Sent(self.refuse(status, request, None, stream))
    }

    #[inline]
    fn find(&mut self, request: &Request<'_>, requester: &mut Requester) -> Result<usize, Missing> {
        if self.index.has_edge() {
            return self.find_stored(request, requester);
        }
        if matches!(request.method, Method::Options | Method::Other) {
            return Err(Missing::Refused(self.status_of_other_method(request)));
        }
        let path = path::resolve(request.target, &mut self.path).map_err(Missing::Refused)?;
        let with_body = request.method == Method::Get && !request.is_conditional();
        let (index, key) = (&mut self.index, &mut self.buffer);
        match find_variant(index, (path, key), request, with_body, requester) {
            Err(Missing::Refused(Status::NotFound)) => {
                self.find_fallback(request, with_body, requester)
            }
            found => found,
        }
    }

    /// The fallback is cached under its own path, so missing paths cannot fill the cache with it.
    #[cold]
    fn find_fallback(
        &mut self,
        request: &Request<'_>,
        with_body: bool,
        requester: &mut Requester,
    ) -> Result<usize, Missing> {
        let fallback = self.index.config().fallback.as_ref();
        self.path.clear();
        self.path.extend(fallback.ok_or(Missing::Refused(Status::NotFound))?.as_bytes());
        find_variant(&mut self.index, (&self.path, &mut self.buffer), request, with_body, requester)
    }

    #[inline]
    fn send(
        &mut self,
        at: usize,
        request: &Request<'_>,
        stream: &mut impl Stream,
        requester: &mut Requester,
    ) -> Result<Answer, Missing> {
        if request.is_conditional()
            && let Some(answer) =
                self.send_conditionally(&mut Subject::Entry(at), request, stream, requester)?
        {
            return Ok(answer);
        }
        let entry = self.index.entry(at);
        let size = if request.method == Method::Get { entry.size } else { 0 };
        let outline = Outline { status: entry.status, size, cache: entry.cache };
        let mut answer = Answer::Sent(outline);
        if request.method == Method::Get && !entry.is_inline() {
            let file = entry.file.clone();
            // Until the head is out, a changed or unreadable file can still get a clean answer.
            self.index.require(&file, 0, requester)?;
            let source = Source::chunks_of(&file);
            answer = Answer::Started(outline, Transfer::new(file, source, 0..size));
        }
        let entry = self.index.entry(at);
        let (bytes, head_len) = (&entry.prebuilt.bytes, entry.prebuilt.head_len);
        let end = if request.method == Method::Get { bytes.len() } else { head_len };
        let fits = request.persistence == Persistence::Implied || entry.status == Status::Ok.code();
        if requester.now >= entry.prebuilt_until || !fits {
            let date = self.calendar.date(requester.now);
            entry.file.write_head((date, CacheStatus::HIT), request.persistence, &mut self.buffer);
            self.buffer.extend_from_slice(&bytes[head_len..end]);
            stream.write_copy(&self.buffer);
            return Ok(answer);
        }
        let start: &[u8] = match request.persistence {
            Persistence::Implied => {
                stream.write(bytes.slice(..end));
                return Ok(answer);
            }
            Persistence::KeepAlive => b"HTTP/1.1 200 OK\r\nConnection: keep-alive\r\n",
            Persistence::Close => b"HTTP/1.1 200 OK\r\nConnection: close\r\n",
        };
        stream.write(Bytes::from_static(start));
        stream.write(bytes.slice(STATUS_LINE_LEN..end));
        Ok(answer)
    }
}

/// The file at `path`, or the compressed copy of it that the client likes best. `key` is scratch.
#[inline(always)]
fn find_variant(
    index: &mut Index,
    (path, key): (&[u8], &mut Vec<u8>),
    request: &Request<'_>,
    with_body: bool,
    requester: &mut Requester,
) -> Result<usize, Missing> {
    let original = index.find(path, with_body, requester)?;
    let codings = index.entry(original).codings;
    if codings.is_empty() {
        return Ok(original);
    }
    let accepted = request.field(Field::AcceptEncoding).unwrap_or_default();
    let Some(coding) = codings.choose(accepted) else { return Ok(original) };
    write_key(path, coding, key);
    match index.find(key, with_body, requester) {
        Err(Missing::Refused(_)) => index.find(path, with_body, requester),
        found => found,
    }
}
