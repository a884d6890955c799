//! The life of a connection: requests in order, and back-pressure.

mod deadlines;
mod forwarding;

use std::sync::Arc;

use headstart_stack::{Duration, Host, Instant, Service, Stream, Summary};

pub(crate) use self::deadlines::MIN_PROGRESS;
use self::deadlines::tick;
use crate::answer::{Answer, Responder};
use crate::forward::Forward;
use crate::head::Persistence;
use crate::request::{MAX_HEAD, Request};
use crate::responses::{Counts, Cut, Tracker};
use crate::session::{Exchange, Hold, Millis, Phase, Pool, Session};
use crate::status::Status;
use crate::store::{Index, Missing, Priority, Requester};
use crate::syntax;
use crate::transfer::Progress;
use crate::{AccessLog, Config};

/// Serves the files of a [`Store`](crate::Store) on one poll core.
pub struct FileService {
    responder: Responder,
    tracker: Tracker,
    pool: Pool,
    tick: Duration,
}

impl FileService {
    pub(crate) fn new(index: Index, counts: Arc<Counts>) -> Self {
        let (tick, has_edge) = (tick(index.config()), index.has_edge());
        let (tracker, pool) = (Tracker::new(counts, has_edge), Pool::new(has_edge));
        Self { responder: Responder::new(index), tracker, pool, tick }
    }

    /// Logs each response, as the core with this index. Call it before any is sent.
    ///
    /// # Panics
    /// If the log has no such core.
    pub fn log_to(&mut self, log: &AccessLog, core: usize) {
        self.tracker.log_to(log.writer(core));
    }

    #[inline]
    pub(crate) fn config(&self) -> &Config {
        self.responder.index.config()
    }

    pub(crate) fn count(&self, cut: Cut) {
        self.tracker.count(cut);
    }

    /// Answers from `input`, which had come by `arrived`, until something holds the connection
    /// up. Returns the bytes used.
    #[inline]
    fn run(
        &mut self,
        session: &mut Session,
        exchange: &mut Exchange,
        stream: &mut impl Stream,
        (input, arrived): (&[u8], Instant),
    ) -> usize {
        let (before, now) = (stream.unacknowledged(), stream.now());
        let mut requester =
            Requester { id: stream.id(), now, arrived: now, priority: exchange.priority };
        let mut rest = input;
        while self.step(session, exchange, stream, &mut requester, (&mut rest, arrived)) {}
        exchange.priority = requester.priority;
        self.watch(session, stream);
        let written = stream.unacknowledged().saturating_sub(before);
        session.owed = session.owed.saturating_add(u32::try_from(written).unwrap_or(u32::MAX));
        input.len() - rest.len()
    }

    /// Finishes one body or answers one request. Returns whether there may be more to do.
    #[inline]
    fn step(
        &mut self,
        session: &mut Session,
        exchange: &mut Exchange,
        stream: &mut impl Stream,
        requester: &mut Requester,
        (input, arrived): (&mut &[u8], Instant),
    ) -> bool {
        if exchange.transfer.is_some() {
            return self.send_body(session, exchange, stream, requester);
        }
        if exchange.forward.is_some() {
            return self.forward(session, exchange, stream, requester, input);
        }
        let phase = &mut session.phase;
        *input = &input[syntax::empty_lines(input)..];
        if input.is_empty() {
            exchange.hold = Hold::None;
            if *phase != Phase::Open {
                close(phase, stream);
            }
            return false;
        }
        if stream.room() == 0 {
            exchange.hold = Hold::None;
            return false;
        }
        let (mut request, began) =
            (Request::unread(input), exchange.began.take().unwrap_or(arrived));
        match request.parse(session.is_http2) {
            Ok(true) => {}
            Ok(false) if *phase != Phase::InputEnded => {
                if !matches!(exchange.hold, Hold::Request(_)) {
                    exchange.hold = Hold::Request(requester.now);
                }
                exchange.began = Some(began);
                return false;
            }
            // RFC 9112 §9.3.2: a client repeats the pipelined requests that got no answer.
            Ok(false) => return close(phase, stream),
            Err(status) => return self.give_up(status, (input, began), session, stream),
        }
        if *phase == Phase::LastResponse {
            request.persistence = Persistence::Close;
        }
        requester.arrived =
            if let Hold::Store(since) = exchange.hold { since } else { requester.now };
        match self.responder.answer(&mut request, stream, requester) {
            Answer::Wait => {
                (exchange.hold, exchange.began) = (Hold::Store(requester.arrived), Some(began));
                return false;
            }
            Answer::Forward => {
                match Forward::start(&request, began, &self.responder.index, stream) {
                    Ok(forward) => exchange.forward = Some(forward),
                    Err(status) => return self.give_up(status, (input, began), session, stream),
                }
                (exchange.hold, *input) = (Hold::Origin, &input[request.head.len()..]);
                return true;
            }
            Answer::Sent(outline) => {
                requester.priority = Priority::New;
                if let Some(id) = self.tracker.begin(outline, began, || request.text(), stream) {
                    self.tracker.finish(id, &mut session.outstanding, stream);
                }
            }
            Answer::Started(outline, transfer) => {
                (exchange.transfer, requester.priority) = (Some(transfer), Priority::UnderWay);
                exchange.response = self.tracker.begin(outline, began, || request.text(), stream);
            }
        }
        exchange.hold = Hold::None;
        *input = &input[request.head.len()..];
        if request.persistence == Persistence::Close {
            (*phase, *input) = (Phase::LastResponse, &[]);
        }
        true
    }

    /// Writes a connection's last response, to the request that `input` starts or would start.
    /// Returns `false`: there is no more to do.
    #[cold]
    fn give_up(
        &mut self,
        status: Status,
        (input, began): (&[u8], Instant),
        session: &mut Session,
        stream: &mut impl Stream,
    ) -> bool {
        let request = Request::refused(input);
        let outline = self.responder.refuse(status, &request, None, stream);
        if let Some(id) = self.tracker.begin(outline, began, || request.text(), stream) {
            self.tracker.finish(id, &mut session.outstanding, stream);
        }
        close(&mut session.phase, stream)
    }

    fn send_body(
        &mut self,
        session: &mut Session,
        exchange: &mut Exchange,
        stream: &mut impl Stream,
        requester: &mut Requester,
    ) -> bool {
        let Some(transfer) = &mut exchange.transfer else { return true };
        let Responder { index, buffer, .. } = &mut self.responder;
        let before = stream.unacknowledged();
        let progress = transfer.send(stream, index, requester, buffer);
        if !matches!(progress, Progress::Finished) {
            transfer.read_ahead(index, requester, self.pool.in_use());
        }
        self.note_progress((progress, before), session, exchange, stream, requester)
    }

    /// Follows a try to write a body, `before` which so many bytes were unacknowledged. Returns
    /// whether there may be more to do.
    #[inline(always)]
    fn note_progress(
        &mut self,
        (progress, before): (Progress, u64),
        session: &mut Session,
        exchange: &mut Exchange,
        stream: &mut impl Stream,
        requester: &mut Requester,
    ) -> bool {
        exchange.hold = match (progress, exchange.hold) {
            (Progress::Finished, _) => {
                if let Some(id) = exchange.response {
                    self.tracker.finish(id, &mut session.outstanding, stream);
                }
                (*exchange, requester.priority) = (Exchange::default(), Priority::New);
                return session.phase != Phase::LastResponse || close(&mut session.phase, stream);
            }
            (Progress::Fetching, _) => Hold::Origin,
            (Progress::Full, _) => Hold::None,
            (Progress::Blocked(Missing::Wait), hold @ Hold::Store(_))
                if stream.unacknowledged() == before =>
            {
                hold
            }
            (Progress::Blocked(Missing::Wait), _) => Hold::Store(requester.now),
            // A reset, unlike a FIN, is an error also to a client that ignores Content-Length.
            (Progress::Blocked(_) | Progress::Cut, _) => {
                let cut = match progress {
                    Progress::Blocked(Missing::Overloaded) => Cut::DiskQueue,
                    Progress::Cut => Cut::Origin,
                    _ => Cut::FileLost,
                };
                self.abandon(session, exchange);
                self.abort(cut, session, stream);
                return false;
            }
        };
        false
    }

    /// Goes on with a connection that has unfinished work.
    fn resume(&mut self, session: &mut Session, stream: &mut impl Stream) {
        let Some(mut busy) = session.busy.take() else { return };
        let held = busy.input.unread().len();
        let input = (busy.input.unread(), busy.input.arrived);
        let used = self.run(session, &mut busy.exchange, stream, input);
        busy.input.consume(used);
        let finished = used == held && !busy.exchange.is_under_way();
        if held > 0 {
            stream.set_unread(if session.phase == Phase::Closed { 0 } else { held - used });
        }
        if finished || session.phase == Phase::Closed {
            self.pool.give_back(busy);
        } else {
            session.busy = Some(busy);
        }
    }

    /// Keeps `data` for later, as far as the bounds allow.
    fn keep(&mut self, session: &mut Session, stream: &mut impl Stream, data: &[u8]) {
        let Some(busy) = &mut session.busy else { return };
        busy.input.arrived = stream.now();
        if !self.pool.append(&mut busy.input, data) {
            self.tracker.count(Cut::Pipelining);
            session.phase = Phase::InputEnded;
        }
        stream.set_unread(busy.input.unread().len());
    }

    fn abort(&mut self, cut: Cut, session: &mut Session, stream: &mut impl Stream) {
        self.tracker.count(cut);
        session.phase = Phase::Closed;
        stream.abort();
        self.release(session);
    }

    /// Gives up the body that is being written, if there is one.
    fn abandon(&mut self, session: &mut Session, exchange: &mut Exchange) {
        let Some(id) = exchange.response.take() else { return };
        let written = match (&exchange.transfer, &exchange.forward) {
            (Some(transfer), _) => transfer.written(),
            (None, forward) => forward.as_ref().map_or(0, |forward| forward.written()),
        };
        self.tracker.abandon(id, &mut session.outstanding, written);
    }

    fn release(&mut self, session: &mut Session) {
        if let Some(mut busy) = session.busy.take() {
            self.abandon(session, &mut busy.exchange);
            self.pool.give_back(busy);
        }
    }

    /// Moves an open connection to `phase`, in which it closes when it has nothing left to do.
    fn wind_down(&mut self, session: &mut Session, stream: &mut impl Stream, phase: Phase) {
        if session.phase == Phase::Closed {
            return;
        }
        if session.phase == Phase::Open || phase == Phase::LastResponse {
            session.phase = phase;
        }
        match hold(session) {
            None => _ = close(&mut session.phase, stream),
            Some(Hold::Request(_) | Hold::Body(_)) => self.resume(session, stream),
            Some(Hold::None | Hold::Store(_) | Hold::Origin) => {}
        }
    }
}

fn hold(session: &Session) -> Option<Hold> {
    session.busy.as_ref().map(|busy| busy.exchange.hold)
}

/// Returns `false`: there is no more to do.
fn close(phase: &mut Phase, stream: &mut impl Stream) -> bool {
    *phase = Phase::Closed;
    stream.close();
    false
}

impl Service for FileService {
    type Session = Session;

    #[inline]
    fn accept(&mut self, stream: &mut impl Stream) -> Session {
        let now = stream.now();
        stream.set_timer(Some(now + self.config().idle_timeout));
        Session {
            busy: None,
            progressed: Millis::at(now),
            owed: 0,
            outstanding: Default::default(),
            watched: false,
            phase: Phase::Open,
            is_http2: false,
        }
    }

    #[inline]
    fn on_data(&mut self, session: &mut Session, stream: &mut impl Stream, data: &[u8]) {
        let Some(busy) = &mut session.busy else {
            if session.phase != Phase::Open {
                return;
            }
            let mut exchange = Exchange::default();
            let input = (data, stream.now());
            let rest = &data[self.run(session, &mut exchange, stream, input)..];
            if session.phase != Phase::Closed && (!rest.is_empty() || exchange.is_under_way()) {
                session.busy.insert(self.pool.take()).exchange = exchange;
                self.keep(session, stream, rest);
            }
            return;
        };
        let incomplete = matches!(busy.exchange.hold, Hold::Request(_));
        // Parsing again only at a line's end keeps a request sent byte by byte from costing
        // the square of its length.
        let may_end = data.contains(&b'\n') || busy.input.unread().len() + data.len() >= MAX_HEAD;
        let is_uploading = busy.exchange.is_uploading();
        let is_needed = (incomplete || is_uploading) && !busy.input.has_gap;
        if session.phase == Phase::Open || (session.phase == Phase::LastResponse && is_needed) {
            self.keep(session, stream, data);
            if is_uploading || (incomplete && (may_end || session.phase == Phase::InputEnded)) {
                self.resume(session, stream);
            }
        } else {
            busy.input.has_gap = true;
        }
    }

    fn on_eof(&mut self, session: &mut Session, stream: &mut impl Stream) {
        self.wind_down(session, stream, Phase::InputEnded);
    }

    fn on_writable(&mut self, session: &mut Session, stream: &mut impl Stream) {
        if matches!(hold(session), Some(Hold::None | Hold::Body(_))) {
            self.resume(session, stream);
        }
    }

    #[inline]
    fn on_acknowledged(
        &mut self,
        session: &mut Session,
        stream: &mut impl Stream,
        offset: u64,
    ) -> Option<u64> {
        self.tracker.acknowledged(&mut session.outstanding, stream, offset)
    }

    fn on_wake(&mut self, session: &mut Session, stream: &mut impl Stream) {
        self.resume(session, stream);
    }

    fn on_timer(&mut self, session: &mut Session, stream: &mut impl Stream) {
        self.check_deadlines(session, stream);
    }

    fn on_close(&mut self, mut session: Session, summary: &Summary) {
        self.release(&mut session);
        self.tracker.close(&mut session.outstanding, summary);
    }

    #[inline]
    fn poll(&mut self, host: &mut impl Host<Session>) -> Option<Instant> {
        if self.responder.index.reconfigure() {
            self.tick = tick(self.config());
        }
        let store = self.responder.index.poll(host.now(), |id| host.wake(id));
        store.into_iter().chain(self.tracker.poll(host.now())).min()
    }

    fn on_drain(&mut self, session: &mut Session, stream: &mut impl Stream) {
        self.wind_down(session, stream, Phase::LastResponse);
    }

    #[inline]
    fn prefetch(&self, session: &Session, depth: u8) -> bool {
        if depth == 0 {
            self.tracker.prefetch(&session.outstanding);
        }
        let Some(busy) = &session.busy else { return false };
        if depth == 0 {
            headstart_memory::prefetch(&**busy);
        } else if let Some(transfer) = &busy.exchange.transfer {
            transfer.prefetch(&self.responder.index, depth > 1);
        }
        depth < 2
    }
}
