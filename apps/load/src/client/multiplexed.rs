//! The life of an open HTTP/2 connection.
//!
//! A connection with a free stream waits in the client's queue of idle ones. It takes its requests
//! when it is woken, so those of one turn share a write.

use std::mem;
use std::sync::atomic::Ordering::SeqCst;

use headstart_http2::{ConnectionError, ErrorCode, write};
use headstart_stack::{Instant, Stream};

use super::job::{Job, Role};
use super::{BACK_OFF, Client, Phase, ask_for_rest};
use crate::http2::{Connection, Event};
use crate::{ErrorKind, Http2, Series};

/// The most bytes of frames other than DATA that wait for a server that does not read.
const MAX_BACKLOG: usize = 16 << 20;

pub(super) struct Multiplexed {
    connection: Connection<Job>,
    /// `None` once it takes no more requests, and another connection may open in its place.
    seat: Option<Role>,
    /// It has had the only request that it may carry.
    is_spent: bool,
    /// It is in the queue of idle connections.
    is_queued: bool,
    has_served: bool,
    last_heard: Instant,
    /// What has been written since TCP last had room.
    backlog: usize,
}

/// Whether a connection goes on after a call. If it is over, pass it to `end_multiplexed`.
#[must_use]
pub(super) enum Outcome {
    Open,
    /// Its remaining requests have failed in this way.
    Over(ErrorKind),
}

impl Client {
    pub(super) fn open_multiplexed(
        &mut self,
        options: Http2,
        role: Role,
        now: Instant,
    ) -> Box<Multiplexed> {
        let mut multiplexed = Box::new(Multiplexed {
            connection: Connection::new(options, self.requests.is_head, &mut self.frames),
            seat: Some(role),
            is_spent: false,
            is_queued: false,
            has_served: false,
            last_heard: now,
            backlog: 0,
        });
        if let Role::Single(job) = role {
            self.open_stream(&mut multiplexed, job, now);
        }
        multiplexed
    }

    fn has_free_stream(&self, multiplexed: &Multiplexed) -> bool {
        let Multiplexed { connection, seat, is_spent, .. } = multiplexed;
        // Where the server allows none, one is still tried, so that its refusal is counted.
        let allowed = connection.stream_limit().unwrap_or(self.usual_stream_limit).max(1);
        matches!(seat, Some(Role::Pooled))
            && !is_spent
            && connection.takes_requests()
            && connection.open_streams() < self.streams.min(allowed) as usize
    }

    #[inline]
    fn open_stream(&mut self, multiplexed: &mut Multiplexed, job: Job, now: Instant) {
        let body_len = self.requests.body.len() as u32;
        let request = (self.requests.fields(job.url), body_len);
        multiplexed.connection.send(job, request, now, &mut self.frames);
        multiplexed.is_spent = self.requests.is_last;
    }

    pub(super) fn on_multiplexed_wake(
        &mut self,
        multiplexed: &mut Multiplexed,
        stream: &mut impl Stream,
    ) -> Outcome {
        multiplexed.is_queued = false;
        for _ in 0..self.batch {
            if !self.has_free_stream(multiplexed) {
                break;
            }
            let Some(job) = self.retries.pop_front().or_else(|| self.next_job(stream.now())) else {
                break;
            };
            self.open_stream(multiplexed, job, stream.now());
        }
        self.flush(multiplexed, stream)
    }

    pub(super) fn on_multiplexed_data(
        &mut self,
        multiplexed: &mut Multiplexed,
        stream: &mut impl Stream,
        data: &[u8],
    ) -> Outcome {
        let now = stream.now();
        (self.busy.0, multiplexed.last_heard) = (true, now);
        self.recorder.advance(now);
        self.recorder.counts(now).read_bytes += data.len() as u64;
        let mut frames = mem::take(&mut self.frames);
        let received = multiplexed.connection.receive(data, &mut frames, |job, event| {
            multiplexed.has_served |= matches!(event, Event::Complete { .. });
            self.on_event(job, event, now);
        });
        self.frames = frames;
        if !multiplexed.is_quiet() {
            ask_for_rest(stream, data);
        }
        if let Some(limit) = multiplexed.connection.stream_limit() {
            self.usual_stream_limit = limit;
        }
        match received {
            Ok(()) => self.flush(multiplexed, stream),
            Err(error) => self.on_fault(multiplexed, error, stream),
        }
    }

    #[inline]
    fn on_event(&mut self, job: Job, event: Event, now: Instant) {
        match event {
            Event::FirstByte => {
                self.recorder.time(Series::FirstByte, job.began, now);
                self.note_answer();
            }
            Event::Body(len) => self.recorder.counts(job.began).body_bytes += len as u64,
            Event::Complete { status, sent } => {
                self.in_progress -= 1;
                self.recorder.complete(
                    status,
                    job.began,
                    (sent - job.began).as_nanos() as f32,
                    now,
                );
            }
            Event::Refused if now - job.began < self.timeout && self.phase != Phase::Done => {
                self.retry(job);
            }
            Event::Refused => self.fail(job, ErrorKind::RefusedStream, now),
            Event::Reset(code) => {
                let cause = || format!("the server reset the stream with {code}");
                self.shared.explain(ErrorKind::StreamReset, cause);
                self.fail(job, ErrorKind::StreamReset, now);
            }
            Event::Malformed(fault) => {
                self.shared.explain(ErrorKind::Malformed, || format!("the server sent {fault}"));
                self.fail(job, ErrorKind::Malformed, now);
            }
        }
    }

    /// A connection error (RFC 9113 §5.4.1).
    #[cold]
    fn on_fault(
        &mut self,
        multiplexed: &Multiplexed,
        error: ConnectionError,
        stream: &mut impl Stream,
    ) -> Outcome {
        self.go_away(error.code, error.reason, stream);
        if multiplexed.connection.stream_limit().is_none() {
            self.note_no_http2();
            return Outcome::Over(ErrorKind::NoHttp2);
        }
        self.shared.explain(ErrorKind::Malformed, || format!("the server sent {error}"));
        Outcome::Over(ErrorKind::Malformed)
    }

    /// Ends the run at once, unless another address or an earlier answer gives hope.
    pub(super) fn note_no_http2(&mut self) {
        if self.shared.servers.len() == 1 && !self.shared.answered.load(SeqCst) {
            self.shared.stop.store(true, SeqCst);
        }
    }

    pub(super) fn on_multiplexed_timer(
        &mut self,
        multiplexed: &mut Multiplexed,
        stream: &mut impl Stream,
    ) -> Outcome {
        let now = stream.now();
        while let Some(sent) = multiplexed.connection.oldest()
            && now - sent >= self.timeout
            && let Some(job) = multiplexed.connection.cancel_oldest(&mut self.frames)
        {
            self.fail(job, ErrorKind::Timeout, now);
            // A connection that was silent for so long is replaced.
            if multiplexed.last_heard <= sent {
                self.vacate(multiplexed, now);
            }
        }
        self.flush(multiplexed, stream)
    }

    /// Ends each call: writes the frames that it made and what there is room for of the bodies, and
    /// has the connection wait for what comes next.
    #[inline]
    pub(super) fn flush(
        &mut self,
        multiplexed: &mut Multiplexed,
        stream: &mut impl Stream,
    ) -> Outcome {
        if !self.frames.is_empty() {
            let waiting = multiplexed.backlog + self.frames.len();
            multiplexed.backlog = if stream.room() > 0 { 0 } else { waiting };
            if multiplexed.backlog > MAX_BACKLOG {
                let error = ConnectionError::excessive("frames, and did not read our answers");
                return self.on_fault(multiplexed, error, stream);
            }
            stream.write_copy(&self.frames);
            self.frames.clear();
        }
        while stream.room() > 0
            && let Some((job, header, part)) = multiplexed.connection.next_upload()
        {
            multiplexed.backlog = 0;
            self.recorder.counts(job.began).uploaded_bytes += part.len() as u64;
            stream.write_copy(&header);
            stream.write(self.requests.body.slice(part));
        }
        if !multiplexed.connection.takes_requests() {
            self.vacate(multiplexed, stream.now());
        }
        match multiplexed.connection.oldest() {
            Some(sent) => stream.set_timer(Some(sent + self.timeout)),
            None if multiplexed.seat.is_none() || multiplexed.is_spent => {
                self.go_away(ErrorCode::NO_ERROR, "", stream);
                return Outcome::Over(ErrorKind::Closed);
            }
            None => {}
        }
        if !multiplexed.is_queued && self.has_free_stream(multiplexed) {
            multiplexed.is_queued = true;
            self.idle.push_back(stream.id());
        }
        Outcome::Open
    }

    /// Closes the connection, and gives the server a time-out's length to do the same.
    pub(super) fn go_away(&mut self, code: ErrorCode, debug: &str, stream: &mut impl Stream) {
        write::go_away(0, code, debug, &mut self.frames);
        stream.write_copy(&self.frames);
        self.frames.clear();
        stream.close();
        stream.set_timer(Some(stream.now() + self.timeout));
    }

    /// Lets another connection open in this one's place.
    fn vacate(&mut self, multiplexed: &mut Multiplexed, now: Instant) {
        let Some(role) = multiplexed.seat.take() else { return };
        self.seats(role).taken -= 1;
        let was_of_use = multiplexed.has_served || multiplexed.connection.open_streams() > 0;
        if !was_of_use && !matches!(role, Role::Single(_)) {
            self.next_connect = now + BACK_OFF;
        }
    }

    /// The connection's open requests fail with `kind`, or with a better cause if there is one.
    pub(super) fn end_multiplexed(
        &mut self,
        mut multiplexed: Multiplexed,
        mut kind: ErrorKind,
        now: Instant,
    ) {
        self.vacate(&mut multiplexed, now);
        let connection = multiplexed.connection;
        if matches!(kind, ErrorKind::Closed | ErrorKind::Reset) {
            if let Some(go_away) = connection.go_away().filter(|it| it.code != ErrorCode::NO_ERROR)
            {
                kind = ErrorKind::GoAway;
                self.shared.explain(kind, || {
                    let text =
                        format!("the server sent GOAWAY with {} {}", go_away.code, go_away.debug);
                    text.trim_end().to_owned()
                });
            } else if connection.stream_limit().is_none() && connection.open_streams() > 0 {
                let cause = "the server closed before its SETTINGS: it may not speak HTTP/2";
                self.shared.explain(kind, || cause.to_owned());
            }
        }
        let is_fault =
            matches!(kind, ErrorKind::GoAway | ErrorKind::Malformed | ErrorKind::NoHttp2);
        if is_fault && connection.open_streams() == 0 && self.phase != Phase::Done {
            self.recorder.counts(now).errors[kind as usize] += 1;
        }
        connection.into_requests().for_each(|job| self.fail(job, kind, now));
    }

    /// Gives up the refused requests that no connection has taken within the time-out.
    pub(super) fn expire_retries(&mut self, now: Instant) {
        for _ in 0..self.retries.len() {
            match self.retries.pop_front() {
                Some(job) if now - job.began < self.timeout => self.retries.push_back(job),
                Some(job) => self.fail(job, ErrorKind::RefusedStream, now),
                None => {}
            }
        }
    }
}

impl Multiplexed {
    pub fn is_quiet(&self) -> bool {
        self.connection.open_streams() == 0
    }
}
