//! Responses that an edge has stored.

use std::sync::Arc;

use headstart_origin::{CacheStatus, Reader, write_url};
use headstart_stack::Stream;

use super::conditional::Subject;
use super::{Answer, Responder};
use crate::request::{Field, Method, Request};
use crate::responses::Outline;
use crate::store::{File, Missing, Requester};
use crate::transfer::{Source, Transfer};

impl Responder {
    /// The position of a response that this core has in memory, and that the request may have.
    #[inline]
    pub(super) fn find_stored(
        &mut self,
        request: &Request<'_>,
        requester: &Requester,
    ) -> Result<usize, Missing> {
        let host = request.field(Field::Host).unwrap_or_default();
        if !request.suits_any_cache() || !write_url(host, request.target, &mut self.buffer) {
            return Err(Missing::Uncached);
        }
        let is_whole = request.field(Field::Range).is_none();
        let found = self.index.find_stored(
            &mut self.buffer,
            request.field_lines(),
            is_whole,
            requester.now,
        );
        found.ok_or(Missing::Uncached)
    }

    /// Starts a response that the edge has just given for `request`.
    pub fn send_stored(
        &mut self,
        (file, reader, cache_status): (Arc<File>, Reader, CacheStatus),
        request: &Request<'_>,
        stream: &mut impl Stream,
        requester: &mut Requester,
    ) -> (Outline, Option<Transfer>) {
        let mut subject = Subject::Reply(file.clone(), cache_status, Source::Edge(reader, None));
        match self.send_conditionally(&mut subject, request, stream, requester) {
            Ok(Some(Answer::Sent(outline))) => return (outline, None),
            Ok(Some(Answer::Started(outline, transfer))) => return (outline, Some(transfer)),
            _ => {}
        }
        let date = self.calendar.date(requester.now);
        file.write_head((date, cache_status), request.persistence, &mut self.buffer);
        stream.write_copy(&self.buffer);
        let size = if request.method == Method::Get { file.size() } else { 0 };
        let outline = Outline { status: file.status(), size, cache: Some(cache_status.outcome()) };
        let source = subject.take_source(0, &mut self.index, requester).ok();
        (outline, source.map(|source| Transfer::new(file, source, 0..size)))
    }
}
