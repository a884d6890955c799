//! One TLS connection on its core, from the handshake to the close.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use headstart_stack::{ConnectionId, Duration, End, Service, Stream, Summary};
use rustls::AlertDescription;

use crate::Error;
use crate::acceptor::Tally;
use crate::buffers::Buffers;
use crate::channel::{Channel, Event};
use crate::handshake::{Finished, Handshake};
use crate::outbox::{Outbox, Plaintext, State};
use crate::record::MAX_PLAINTEXT;
use crate::stock::Stock;
use crate::workers::Line;

/// The most records that one call encrypts: about 6 µs with AES-GCM.
const RECORDS_PER_CALL: usize = 2;
/// How long a client has for its handshake, from the end of TCP's.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a failed connection has to deliver its alert before it is reset.
const LINGER: Duration = Duration::from_secs(1);
/// Bytes that one core keeps for connections whose handshake is with a worker.
const MAX_HELD: usize = 64 << 20;

/// What one core's TLS connections share.
pub(crate) struct Core<S: Service> {
    pub(crate) line: Line,
    /// Connections with more to encrypt, each at most once.
    pub(crate) unfinished: VecDeque<ConnectionId>,
    buffers: Buffers,
    held: usize,
    tally: Arc<Tally>,
    report: fn(&mut S, &mut S::Session, &Error),
}

impl<S: Service> Core<S> {
    pub(crate) fn new(
        line: Line,
        (tally, stock): (Arc<Tally>, Option<Arc<Stock>>),
        report: fn(&mut S, &mut S::Session, &Error),
    ) -> Self {
        let (unfinished, mut buffers) = (VecDeque::new(), Buffers::default());
        buffers.records.stock = stock;
        Self { line, unfinished, buffers, held: 0, tally, report }
    }

    fn release(&mut self, phase: Phase) {
        match phase {
            Phase::Handshake(Opening { handshake, held, .. }) => {
                self.held -= held.len();
                handshake.into_iter().for_each(|handshake| handshake.abandon(&self.line));
            }
            Phase::Open(channel) => self.line.discard(channel),
            Phase::Failed => {}
        }
    }
}

/// Which of the service's methods is due.
#[derive(Clone, Copy)]
pub(crate) enum Call {
    Connect,
    Eof,
    Writable,
    Timer,
    Wake,
    Drain,
}

impl Call {
    #[inline]
    pub(crate) fn make<S: Service>(
        self,
        service: &mut S,
        session: &mut S::Session,
        stream: &mut impl Stream,
    ) {
        match self {
            Self::Connect => service.on_connect(session, stream),
            Self::Eof => service.on_eof(session, stream),
            Self::Writable => service.on_writable(session, stream),
            Self::Timer => service.on_timer(session, stream),
            Self::Wake => service.on_wake(session, stream),
            Self::Drain => service.on_drain(session, stream),
        }
    }
}

enum Phase {
    Handshake(Opening),
    Open(Box<Channel>),
    Failed,
}

#[derive(Default)]
struct Opening {
    /// `None` while a worker has it.
    handshake: Option<Box<Handshake>>,
    /// What arrived meanwhile.
    held: Vec<u8>,
    fin: bool,
    draining: bool,
}

pub(crate) struct Connection<T> {
    /// A server's service first hears of a connection when its handshake is done.
    session: Option<T>,
    phase: Phase,
    outbox: Outbox,
    /// The service ran out of room, and is owed `on_writable`.
    blocked: bool,
    /// It is in [`Core::unfinished`].
    queued: bool,
}

impl<T> Connection<T> {
    pub(crate) fn new(session: Option<T>, handshake: Box<Handshake>) -> Box<Self> {
        let phase = Phase::Handshake(Opening { handshake: Some(handshake), ..Opening::default() });
        Box::new(Self { session, phase, outbox: Outbox::default(), blocked: false, queued: false })
    }

    pub(crate) fn accepted(handshake: Box<Handshake>, tcp: &mut impl Stream) -> Box<Self> {
        tcp.set_timer(Some(tcp.now() + HANDSHAKE_TIMEOUT));
        Self::new(None, handshake)
    }

    /// As [`Service::prefetch`], for what lies `depth` pointers behind the connection.
    #[inline]
    pub(crate) fn prefetch(&self, service: &impl Service<Session = T>, depth: u8) -> bool {
        if depth < 2 {
            self.outbox.prefetch(depth == 1);
        }
        if let (Phase::Open(channel), 0) = (&self.phase, depth) {
            channel.prefetch();
            self.outbox.marks.prefetch();
        }
        let session = self.session.as_ref().filter(|_| is_low(&self.outbox));
        session.is_some_and(|session| service.prefetch(session, depth)) || depth == 0
    }

    /// Makes TCP's summary tell of the service's bytes, and not of close_notify.
    pub(crate) fn amend(&self, service: &impl Service<Session = T>, summary: &mut Summary) {
        let Outbox { state, written, sealed, ref marks, .. } = self.outbox;
        summary.bytes_unacknowledged += written - sealed;
        if let Some(completed) = marks.passed_at(written) {
            summary.completion = Some(completed - summary.opened);
            // A client that has all it wants closes without reading our close_notify, and its
            // kernel then answers that with a reset.
            if state == State::Closed && summary.end == End::Reset {
                summary.end = End::Closed;
            }
        } else if written == 0 || sealed < written {
            summary.completion = None;
        }
        self.session.iter().for_each(|session| service.amend(session, summary));
    }

    pub(crate) fn close<S>(self, service: &mut S, core: &mut Core<S>, summary: &Summary)
    where
        S: Service<Session = T>,
    {
        if matches!(self.phase, Phase::Handshake(_)) {
            core.tally.failed.fetch_add(1, Ordering::Relaxed);
        }
        core.release(self.phase);
        if let Some(session) = self.session {
            service.on_close(session, summary);
        }
    }
}

/// A connection with all that it needs during one call from the stack.
pub(crate) struct Turn<'a, S: Service, T> {
    pub(crate) connection: &'a mut Connection<S::Session>,
    pub(crate) service: &'a mut S,
    pub(crate) core: &'a mut Core<S>,
    pub(crate) tcp: &'a mut T,
}

impl<S: Service, T: Stream> Turn<'_, S, T> {
    pub(crate) fn on_data(&mut self, data: &[u8]) {
        let result = self.receive(data);
        self.settle(result);
    }

    pub(crate) fn on(&mut self, call: Call) {
        let result = self.dispatch(call);
        self.settle(result);
    }

    pub(crate) fn on_acknowledged(&mut self, offset: u64) -> Option<u64> {
        let Connection { session, outbox, .. } = self.connection;
        let (written, state) = (outbox.written, outbox.state);
        let offset = outbox.marks.pass(offset, self.tcp.now());
        let stream = &mut Plaintext { tcp: self.tcp, outbox, buffers: &mut self.core.buffers };
        // The layer knows all the service's marks, so it needs no reminder of the next.
        self.service.on_acknowledged(session.as_mut()?, stream, offset);
        if (outbox.written, outbox.state) != (written, state) {
            self.settle(Ok(()));
        }
        self.connection.outbox.marks.next()
    }

    /// Its turn in [`Core::unfinished`] has come.
    pub(crate) fn on_step(&mut self) {
        self.connection.queued = false;
        self.settle(Ok(()));
    }

    /// A worker has given the handshake back.
    pub(crate) fn on_handshake(&mut self, handshake: Box<Handshake>) {
        let result = self.resume(handshake);
        self.settle(result);
    }

    fn dispatch(&mut self, call: Call) -> Result<(), Error> {
        let known = self.connection.session.is_some();
        match (&mut self.connection.phase, call) {
            (Phase::Failed, Call::Timer) => self.tcp.abort(),
            // `settle` calls the service, once the outbox has drained.
            (Phase::Failed, _) | (_, Call::Writable) => {}
            (Phase::Open(channel), Call::Eof) => {
                if channel.receive_fin()? {
                    self.call(call);
                }
            }
            (Phase::Handshake(opening), Call::Connect) => {
                if let Some(handshake) = opening.handshake.take() {
                    self.core.line.send(handshake)?;
                }
            }
            (Phase::Handshake(Opening { handshake: Some(_), .. }), Call::Eof) => {
                return Err(Error::Truncated);
            }
            (Phase::Handshake(opening), Call::Eof) => opening.fin = true,
            (Phase::Handshake(_), Call::Timer) if !known => return Err(Error::Timeout),
            (Phase::Handshake(opening), Call::Drain) if !known => match &opening.handshake {
                Some(silent) if !silent.under_way && silent.input.is_empty() => {
                    return Err(Error::Truncated);
                }
                _ => opening.draining = true,
            },
            _ => self.call(call),
        }
        Ok(())
    }

    fn call(&mut self, call: Call) {
        let Connection { session: Some(session), outbox, .. } = self.connection else { return };
        if outbox.state != State::Aborted {
            let stream = &mut Plaintext { tcp: self.tcp, outbox, buffers: &mut self.core.buffers };
            call.make(self.service, session, stream);
        }
    }

    fn receive(&mut self, data: &[u8]) -> Result<(), Error> {
        let Self { connection, service, core, tcp } = self;
        let Connection { session, phase, outbox, .. } = connection;
        match (phase, session) {
            (Phase::Open(channel), Some(session)) => {
                channel.receive(data, tcp.now(), &mut core.buffers, |event, buffers| {
                    if outbox.state == State::Aborted {
                        return;
                    }
                    let stream = &mut Plaintext { tcp: *tcp, outbox, buffers };
                    match event {
                        Event::Data(data) => service.on_data(session, stream, data),
                        Event::CloseNotify => service.on_eof(session, stream),
                        Event::Ticket(ticket) => core.line.store(ticket),
                    }
                })
            }
            (Phase::Handshake(opening), _) => match opening.handshake.take() {
                Some(mut handshake) => {
                    handshake.input.extend_from_slice(data);
                    opening.carry_on(handshake, &mut core.line)
                }
                None if core.held + data.len() > MAX_HELD => Err(Error::Overloaded),
                None => {
                    core.held += data.len();
                    opening.held.extend_from_slice(data);
                    tcp.set_unread(opening.held.len());
                    Ok(())
                }
            },
            _ => Ok(()),
        }
    }

    fn resume(&mut self, mut handshake: Box<Handshake>) -> Result<(), Error> {
        let Phase::Handshake(opening) = &mut self.connection.phase else { return Ok(()) };
        let output = mem::take(&mut handshake.output);
        if !output.is_empty() {
            self.tcp.write(Bytes::copy_from_slice(&output));
        }
        if !opening.held.is_empty() {
            self.core.held -= opening.held.len();
            handshake.input.extend_from_slice(&mem::take(&mut opening.held));
            self.tcp.set_unread(0);
        }
        let Some(outcome) = handshake.outcome.take() else {
            return opening.carry_on(handshake, &mut self.core.line);
        };
        let Finished { channel, resumed, protocol } = outcome?;
        self.connection.outbox.protocol = protocol;
        let Opening { fin, draining, .. } = *opening;
        self.connection.phase = Phase::Open(channel);
        let tally = if resumed { &self.core.tally.resumed } else { &self.core.tally.full };
        tally.fetch_add(1, Ordering::Relaxed);

        if self.connection.session.is_some() {
            self.call(Call::Connect);
        } else {
            self.tcp.set_timer(None);
            let (outbox, buffers) = (&mut self.connection.outbox, &mut self.core.buffers);
            let session = self.service.accept(&mut Plaintext { tcp: self.tcp, outbox, buffers });
            self.connection.session = Some(session);
        }
        self.receive(&handshake.input)?;
        if fin {
            self.dispatch(Call::Eof)?;
        }
        if draining {
            self.call(Call::Drain);
        }
        Ok(())
    }

    /// Ends every call: sends what the service wrote, or fails the connection.
    fn settle(&mut self, result: Result<(), Error>) {
        if let Err(error) = result.and_then(|()| self.flush()) {
            self.fail(&error);
        }
    }

    /// Encrypts what is about to leave, or a part of it, and queues the connection for the rest.
    fn flush(&mut self) -> Result<(), Error> {
        self.connection.blocked |= self.connection.outbox.room(self.tcp) == 0;
        if matches!(self.connection.phase, Phase::Open(_)) && self.wants_writable() {
            self.connection.outbox.awaits_demand.set(false);
            self.call(Call::Writable);
            self.connection.blocked = self.connection.outbox.room(self.tcp) == 0;
        }
        let Connection { phase, outbox, queued, .. } = self.connection;
        let Phase::Open(channel) = phase else {
            if outbox.state == State::Closing && outbox.len() == 0 {
                outbox.state = State::Closed;
                self.tcp.close();
            }
            return Ok(());
        };
        for _ in 0..RECORDS_PER_CALL {
            if outbox.len() == 0 || *queued || self.tcp.demand() == 0 {
                break;
            }
            self.tcp.write_chunk(channel.seal_step(outbox, &mut self.core.buffers)?);
            outbox.marks.place(outbox.sealed, self.tcp);
        }
        if let Some(stock) = &self.core.buffers.records.stock {
            self.core.line.restock(stock);
        }
        if outbox.state == State::Closing && outbox.len() == 0 {
            outbox.state = State::Closed;
            let alert = AlertDescription::CloseNotify;
            self.tcp.write_chunk(channel.seal_alert(alert, &mut self.core.buffers)?);
            self.tcp.close();
        }
        // When TCP has enough for now, it calls `on_writable` instead.
        let more = (outbox.len() > 0 || self.wants_writable()) && self.tcp.demand() > 0;
        if more && !mem::replace(&mut self.connection.queued, true) {
            self.core.unfinished.push_back(self.tcp.id());
        }
        Ok(())
    }

    /// The service tops up just before the outbox runs dry, so that records stay full.
    fn wants_writable(&self) -> bool {
        let Connection { blocked, outbox, .. } = &*self.connection;
        outbox.state == State::Open
            && match outbox.awaits_demand.get() {
                true => outbox.demand(self.tcp) > 0,
                false => *blocked && is_low(outbox) && outbox.room(self.tcp) > 0,
            }
    }

    fn fail(&mut self, error: &Error) {
        let Self { connection, service, core, tcp } = self;
        match &mut connection.phase {
            Phase::Handshake(_) => {
                let tally = match error {
                    Error::Timeout => &core.tally.timed_out,
                    Error::Overloaded => &core.tally.shed,
                    _ => &core.tally.failed,
                };
                tally.fetch_add(1, Ordering::Relaxed);
            }
            Phase::Open(channel) => {
                let sealed =
                    error.alert().map(|alert| channel.seal_alert(alert, &mut core.buffers));
                if let Some(Ok(alert)) = sealed {
                    tcp.write_chunk(alert);
                }
            }
            Phase::Failed => return,
        }
        core.release(mem::replace(&mut connection.phase, Phase::Failed));
        connection.outbox.abort();
        if let Some(session) = &mut connection.session {
            (core.report)(service, session, error);
        }
        if matches!(error, Error::Timeout | Error::Overloaded) {
            tcp.abort();
        } else {
            tcp.close();
            tcp.set_timer(Some(tcp.now() + LINGER));
        }
    }
}

fn is_low(outbox: &Outbox) -> bool {
    outbox.len() < RECORDS_PER_CALL * MAX_PLAINTEXT
}

impl Opening {
    /// Gives the handshake to a worker if it has a record for one, and else waits for more.
    fn carry_on(&mut self, handshake: Box<Handshake>, line: &mut Line) -> Result<(), Error> {
        let record = handshake.next_record();
        if matches!(record, Ok(Some(_))) {
            return line.send(handshake);
        }
        self.handshake = Some(handshake);
        record?;
        if self.fin { Err(Error::Truncated) } else { Ok(()) }
    }
}
