//! Responses to conditions and ranges (RFC 9110 §13 and §14).

use std::sync::Arc;

use headstart_origin::{CacheStatus, Outcome};
use headstart_stack::Stream;

use super::{Answer, Responder};
use crate::condition::{self, Verdict};
use crate::head::Persistence;
use crate::range::{self, Selection};
use crate::request::{Method, Request};
use crate::responses::Outline;
use crate::status::Status;
use crate::store::{CHUNK, File, Index, Missing, Requester};
use crate::transfer::{Multipart, Source, Transfer};

/// The file that a request is about.
pub(super) enum Subject {
    /// Its position in the index.
    Entry(usize),
    /// One that the edge has just given, and where its body comes from.
    Reply(Arc<File>, CacheStatus, Source),
}

impl Subject {
    fn file<'a>(&'a self, index: &'a Index) -> (&'a Arc<File>, CacheStatus, Option<Outcome>) {
        match self {
            Self::Entry(at) => (&index.entry(*at).file, CacheStatus::HIT, index.entry(*at).cache),
            Self::Reply(file, status, _) => (file, *status, Some(status.outcome())),
        }
    }

    /// For a body that begins at `offset`. Until the head is out, a changed or unreadable file
    /// can still get a clean answer.
    pub fn take_source(
        &mut self,
        offset: u64,
        index: &mut Index,
        requester: &mut Requester,
    ) -> Result<Source, Missing> {
        let entry = match self {
            Self::Entry(at) => index.entry(*at),
            Self::Reply(_, _, source) => return Ok(std::mem::replace(source, Source::Chunks)),
        };
        if entry.is_inline() {
            return Ok(Source::Inline(
                entry.prebuilt.bytes.slice(entry.prebuilt.head_len..).into(),
            ));
        }
        let file = entry.file.clone();
        index.require(&file, offset / CHUNK as u64, requester)?;
        Ok(Source::chunks_of(&file))
    }
}

impl Responder {
    /// `None` if the conditions leave the whole file.
    pub(super) fn send_conditionally(
        &mut self,
        subject: &mut Subject,
        request: &Request<'_>,
        stream: &mut impl Stream,
        requester: &mut Requester,
    ) -> Result<Option<Answer>, Missing> {
        let (file, cache_status, cache) = subject.file(&self.index);
        // §13.2.1: they do not apply to a redirect or an error.
        if file.status() != Status::Ok.code() {
            return Ok(None);
        }
        let refusal = match condition::evaluate(request, &file.validators) {
            // §14.2: only GET has ranges.
            Verdict::Send(Some(range)) if request.method == Method::Get => {
                match range::select(range, file.size(), &mut self.ranges) {
                    Selection::Whole => return Ok(None),
                    Selection::Ranges => {
                        let answer =
                            self.send_ranges(subject, request.persistence, stream, requester);
                        return answer.map(Some);
                    }
                    Selection::Unsatisfiable => Status::RangeNotSatisfiable,
                }
            }
            Verdict::Send(_) => return Ok(None),
            Verdict::Failed => Status::PreconditionFailed,
            Verdict::NotModified => {
                let (status, date) = (Status::NotModified, self.calendar.date(requester.now));
                let mut head =
                    file.start_head(&mut self.buffer, Some(status), (date, cache_status));
                stream.write_copy(head.bytes(&file.cache_lines).end(request.persistence).0);
                return Ok(Some(Answer::Sent(Outline { cache, ..Outline::new(status, 0) })));
            }
        };
        let file = file.clone();
        let outline = self.refuse(refusal, request, Some(&file), stream);
        Ok(Some(Answer::Sent(Outline { cache, ..outline })))
    }

    fn send_ranges(
        &mut self,
        subject: &mut Subject,
        persistence: Persistence,
        stream: &mut impl Stream,
        requester: &mut Requester,
    ) -> Result<Answer, Missing> {
        let (file, cache_status, cache) = subject.file(&self.index);
        let (file, first) = (file.clone(), self.ranges[0].clone());
        let source = subject.take_source(first.start, &mut self.index, requester)?;
        let multipart = (self.ranges.len() > 1).then(|| Multipart::new(&self.ranges));
        let length = match &multipart {
            Some(multipart) => multipart.len(&file, &mut self.buffer),
            None => first.end - first.start,
        };
        let (status, date) = (Status::PartialContent, self.calendar.date(requester.now));
        let mut head = file.start_head(&mut self.buffer, Some(status), (date, cache_status));
        match &multipart {
            Some(multipart) => {
                head.text("Content-Type: multipart/byteranges; boundary=");
                head.number(multipart.boundary).text("\r\n")
            }
            None => head.content_type(&file.content_type).content_range(&first, file.size()),
        };
        head.content_length(length).bytes(&file.content_lines).bytes(&file.cache_lines);
        stream.write_copy(head.field("Accept-Ranges", "bytes").end(persistence).0);
        Ok(Answer::Started(
            Outline { cache, ..Outline::new(status, length) },
            match multipart {
                Some(multipart) => Transfer::multipart(file, source, multipart),
                None => Transfer::new(file, source, first),
            },
        ))
    }
}
