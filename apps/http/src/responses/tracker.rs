//! One core's outstanding responses.

use std::num::NonZeroU32;
use std::sync::Arc;

use headstart_memory::{HugeVec, prefetch};
use headstart_origin::Outcome;
use headstart_stack::{Instant, PathInfo, Stream, Summary};

use super::counts::{Counts, Cut};
use crate::access::{Entry, RequestText, Strings, Writer};
use crate::status::Status;

/// The most outstanding responses of one core: two for each connection that it has by default.
const MAX_OUTSTANDING: usize = 1 << 21;
/// The most memory that their requests' text takes. Past it, the text is cut short.
const MAX_TEXT_BYTES: usize = 256 << 20;
/// The mark of a response that will never be written to its end.
const NEVER: u64 = u64::MAX;

/// What a response's head says.
#[derive(Clone, Copy)]
pub(crate) struct Outline {
    pub status: u16,
    /// The length of the body that follows.
    pub size: u64,
    /// `None` unless it comes from a cache or an origin.
    pub cache: Option<Outcome>,
}

impl Outline {
    #[inline]
    pub fn new(status: Status, size: u64) -> Self {
        Self { status: status.code(), size, cache: None }
    }
}

/// Names a response from its head on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ResponseId(NonZeroU32);

impl ResponseId {
    #[inline]
    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// A connection's responses that are written and not yet acknowledged. They form a ring, of
/// which this is the newest.
#[derive(Default)]
pub(crate) struct Outstanding(Option<ResponseId>);

#[repr(align(32))]
struct Response {
    began: Instant,
    /// From [`Stream::mark`], at its end.
    mark: u64,
    size: u64,
    /// In its connection's ring, or among the unused ones.
    next: Option<ResponseId>,
    status: u16,
    cache: Option<Outcome>,
}

/// What only the access log needs of a response.
#[derive(Default)]
struct Details {
    strings: Strings,
    /// The bytes of the body that were written.
    written: u64,
    /// The connection's count when it began, or when the one before it ended.
    retransmitted: u64,
}

struct Log {
    writer: Writer,
    /// One for each of the tracker's `responses`.
    details: HugeVec<Details>,
    text_bytes: usize,
}

pub(crate) struct Tracker {
    responses: HugeVec<Response>,
    unused: Option<ResponseId>,
    counts: Arc<Counts>,
    log: Option<Box<Log>>,
    /// Log lines tell of the cache.
    has_cache: bool,
}

impl Tracker {
    pub fn new(counts: Arc<Counts>, has_cache: bool) -> Self {
        Self {
            responses: HugeVec::new(MAX_OUTSTANDING),
            unused: None,
            counts,
            log: None,
            has_cache,
        }
    }

    /// Call before the first response.
    pub fn log_to(&mut self, writer: Writer) {
        let details = HugeVec::new(MAX_OUTSTANDING);
        self.log = Some(Box::new(Log { writer, details, text_bytes: 0 }));
    }

    pub fn count(&self, cut: Cut) {
        self.counts.cuts[cut as usize].add(1);
    }

    /// The head of a response has been written, to a request that arrived at `began`. Unless the
    /// result is `None`, pass it to [`Tracker::finish`] or [`Tracker::abandon`].
    #[inline]
    pub fn begin<'a>(
        &mut self,
        Outline { status, size, cache }: Outline,
        began: Instant,
        request: impl FnOnce() -> RequestText<'a>,
        stream: &impl Stream,
    ) -> Option<ResponseId> {
        self.counts.add_status(status);
        cache.iter().for_each(|&outcome| self.counts.cache_responses[outcome as usize].add(1));
        let id = self.unused.or_else(|| self.grow())?;
        let response = &mut self.responses[id.index()];
        self.unused = response.next;
        *response = Response { began, mark: NEVER, size, next: None, status, cache };
        if let Some(log) = &mut self.log {
            let details = &mut log.details[id.index()];
            log.text_bytes += details.strings.fill(request(), log.text_bytes < MAX_TEXT_BYTES);
            (details.written, details.retransmitted) = (size, stream.path().bytes_retransmitted);
        }
        Some(id)
    }

    #[cold]
    fn grow(&mut self) -> Option<ResponseId> {
        let has_room = self.responses.len() < MAX_OUTSTANDING
            && self.responses.reserve()
            && self.log.as_mut().is_none_or(|log| log.details.reserve());
        if !has_room {
            self.counts.untimed.add(1);
            self.log.iter().for_each(|log| log.writer.drop_line());
            return None;
        }
        self.responses.push(Response {
            began: Instant::ZERO,
            mark: NEVER,
            size: 0,
            next: None,
            status: 0,
            cache: None,
        });
        self.log.iter_mut().for_each(|log| log.details.push(Details::default()));
        NonZeroU32::new(self.responses.len() as u32).map(ResponseId)
    }

    /// For a body whose length was not known when it began.
    pub fn set_size(&mut self, id: ResponseId, size: u64) {
        self.responses[id.index()].size = size;
        self.log.iter_mut().for_each(|log| log.details[id.index()].written = size);
    }

    /// The response's last byte has just been written.
    #[inline]
    pub fn finish(&mut self, id: ResponseId, ring: &mut Outstanding, stream: &mut impl Stream) {
        let response = &mut self.responses[id.index()];
        response.mark = stream.mark();
        self.counts.add_cache_bytes(response.cache, response.size);
        self.push(id, ring);
    }

    /// The connection is ending, with only `written` bytes of this response's body written.
    pub fn abandon(&mut self, id: ResponseId, ring: &mut Outstanding, written: u64) {
        self.log.iter_mut().for_each(|log| log.details[id.index()].written = written);
        self.counts.add_cache_bytes(self.responses[id.index()].cache, written);
        self.push(id, ring);
    }

    #[inline]
    fn push(&mut self, id: ResponseId, ring: &mut Outstanding) {
        self.responses[id.index()].next = match ring.0.replace(id) {
            Some(newest) => self.responses[newest.index()].next.replace(id),
            None => Some(id),
        };
    }

    #[inline]
    fn oldest(&self, ring: &Outstanding) -> Option<ResponseId> {
        self.responses[ring.0?.index()].next
    }

    /// Takes `oldest` out of its ring. It can be read until the next response begins.
    #[inline]
    fn remove(&mut self, oldest: ResponseId, ring: &mut Outstanding) {
        let after = std::mem::replace(&mut self.responses[oldest.index()].next, self.unused);
        self.unused = Some(oldest);
        ring.0 = ring.0.filter(|&newest| newest != oldest);
        if let Some(newest) = ring.0 {
            self.responses[newest.index()].next = after;
        }
    }

    /// For [`Service::on_acknowledged`](headstart_stack::Service::on_acknowledged).
    #[inline]
    pub fn acknowledged(
        &mut self,
        ring: &mut Outstanding,
        stream: &impl Stream,
        offset: u64,
    ) -> Option<u64> {
        loop {
            let id = self.oldest(ring)?;
            let Response { mark, began, size, .. } = self.responses[id.index()];
            if mark > offset {
                return (mark != NEVER).then_some(mark);
            }
            self.remove(id, ring);
            let (path, now) = (stream.path(), stream.now());
            self.counts.add_time(&path, size, now - began);
            if self.log.is_some() {
                let entry = Entry::new((stream.peer(), stream.local()), path, now);
                self.write_line(id, ring, Entry { is_complete: true, bytes_acked: size, ..entry });
            }
        }
    }

    /// The connection has ended, so its outstanding responses are incomplete.
    #[inline]
    pub fn close(&mut self, ring: &mut Outstanding, summary: &Summary) {
        if ring.0.is_some() {
            self.close_incomplete(ring, summary);
        }
    }

    #[cold]
    fn close_incomplete(&mut self, ring: &mut Outstanding, summary: &Summary) {
        let written = |this: &Self, id: ResponseId| {
            this.log.as_ref().map_or(0, |log| log.details[id.index()].written)
        };
        let next =
            |id: &ResponseId| self.responses[id.index()].next.filter(|_| Some(*id) != ring.0);
        let all: u64 =
            std::iter::successors(self.oldest(ring), next).map(|id| written(self, id)).sum();
        // The framing between the bodies is taken for body, so this may be a little short.
        let mut acked = all.saturating_sub(summary.bytes_unacknowledged);
        while let Some(id) = self.oldest(ring) {
            self.remove(id, ring);
            self.counts.incomplete.add(1);
            let bytes_acked = acked.min(written(self, id));
            acked -= bytes_acked;
            let entry =
                Entry::new((summary.peer, summary.local), PathInfo::from(summary), summary.closed);
            self.write_line(id, ring, Entry { bytes_acked, ..entry });
        }
    }

    /// `entry` has what is known of the connection, and `ring` the responses that are left.
    #[inline]
    fn write_line(&mut self, id: ResponseId, ring: &Outstanding, mut entry: Entry) {
        let next = self.oldest(ring);
        let Some(log) = &mut self.log else { return };
        if let Some(next) = next {
            log.details[next.index()].retransmitted = entry.path.bytes_retransmitted;
        }
        let (response, details) = (&self.responses[id.index()], &log.details[id.index()]);
        (entry.began, entry.status, entry.size) = (response.began, response.status, response.size);
        entry.cache = self.has_cache.then_some(response.cache);
        entry.path.bytes_retransmitted =
            entry.path.bytes_retransmitted.saturating_sub(details.retransmitted);
        log.writer.write(entry, &details.strings);
    }

    /// Passes on log lines that have waited long enough. Returns when to call again.
    #[inline]
    pub fn poll(&mut self, now: Instant) -> Option<Instant> {
        self.log.as_mut()?.writer.poll(now)
    }

    /// Prefetches what [`Tracker::acknowledged`] reads for a single response.
    #[inline]
    pub fn prefetch(&self, ring: &Outstanding) {
        let Some(id) = ring.0 else { return };
        prefetch(&self.responses[id.index()]);
        self.log.iter().for_each(|log| prefetch(&log.details[id.index()]));
    }
}
