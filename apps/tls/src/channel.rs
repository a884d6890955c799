//! A connection after its handshake: data, alerts, key updates and session tickets.

use std::mem;
use std::sync::{Arc, Mutex, PoisonError};

use headstart_stack::{Chunk, Duration, Instant};
use rustls::client::ClientConnectionData;
use rustls::kernel::KernelConnection;
use rustls::server::ServerConnectionData;
use rustls::{
    AlertDescription, ConnectionTrafficSecrets, ContentType, ExtractedSecrets, HandshakeType,
    SupportedCipherSuite,
};

use crate::Error;
use crate::buffers::Buffers;
use crate::outbox::Outbox;
use crate::record::{self, Body, HEADER, Key, MAX_OVERHEAD, MAX_PLAINTEXT};

/// A peer can use no byte of a record until all of it has arrived, and a full one is larger
/// than the initial window. So a connection's first records are short.
const SHORT_RECORD: usize = 4096;
const SHORT_RECORDS: u64 = 10;

/// Key updates, tickets and warnings that a peer may send in one second.
const MAX_CONTROL_RATE: u8 = 32;
/// The longest handshake message after the handshake.
const MAX_MESSAGE: usize = 1 << 16;

/// RFC 8446 §4.6.3, with `update_not_requested`.
const KEY_UPDATE: [u8; 5] = [24, 0, 0, 1, 0];
const WARNING: u8 = 1;
const FATAL: u8 = 2;

/// What rustls keeps of a connection: the means to derive its next keys.
pub(crate) enum Schedule {
    Server(Box<KernelConnection<ServerConnectionData>>),
    /// Shared with the worker that stores a ticket. The core locks it only to update a key.
    Client(Arc<Mutex<KernelConnection<ClientConnectionData>>>),
}

type Secrets = Result<(u64, ConnectionTrafficSecrets), rustls::Error>;

impl Schedule {
    fn next_key(&mut self, sending: bool) -> Result<Key, Error> {
        fn next<D>(connection: &mut KernelConnection<D>, sending: bool) -> Secrets {
            if sending { connection.update_tx_secret() } else { connection.update_rx_secret() }
        }
        let secrets = match self {
            Self::Server(connection) => next(connection, sending),
            Self::Client(shared) => {
                next(&mut shared.lock().unwrap_or_else(PoisonError::into_inner), sending)
            }
        };
        Key::new(secrets.map_err(Error::from_rustls)?, true)
    }
}

/// A NewSessionTicket, for a worker to store.
pub(crate) struct Ticket {
    connection: Arc<Mutex<KernelConnection<ClientConnectionData>>>,
    body: Vec<u8>,
}

impl Ticket {
    pub(crate) fn store(self) {
        let mut connection = self.connection.lock().unwrap_or_else(PoisonError::into_inner);
        // A ticket that cannot be used costs only a full handshake.
        let _ = connection.handle_new_session_ticket(&self.body);
    }
}

/// What a record held.
pub(crate) enum Event<'a> {
    Data(&'a [u8]),
    Ticket(Ticket),
    CloseNotify,
}

/// What sending needs comes first.
#[repr(C)]
pub(crate) struct Channel {
    pub(crate) sending: Key,
    /// Bytes that one key may encrypt (RFC 8446 §5.5), and how many of them it has.
    pub(crate) key_limit: u64,
    key_used: u64,
    update_requested: bool,
    receiving: Key,
    schedule: Schedule,
    /// The start of a record. It has memory only while it has bytes.
    partial: Vec<u8>,
    /// The start of a handshake message.
    message: Vec<u8>,
    control_count: u8,
    control_since: Instant,
    /// The peer will send no more.
    ended: bool,
}

impl Channel {
    pub(crate) fn new(
        secrets: ExtractedSecrets,
        suite: SupportedCipherSuite,
        schedule: Schedule,
    ) -> Result<Self, Error> {
        let (tls13, records) = match suite {
            SupportedCipherSuite::Tls12(suite) => (false, suite.common.confidentiality_limit),
            SupportedCipherSuite::Tls13(suite) => (true, suite.common.confidentiality_limit),
        };
        Ok(Self {
            sending: Key::new(secrets.tx, tls13)?,
            receiving: Key::new(secrets.rx, tls13)?,
            schedule,
            key_limit: records.saturating_mul(MAX_PLAINTEXT as u64),
            key_used: 0,
            update_requested: false,
            partial: Vec::new(),
            message: Vec::new(),
            control_count: 0,
            control_since: Instant::ZERO,
            ended: false,
        })
    }

    /// Encrypts the start of the outbox: one full record or as many short ones, and their lead.
    pub(crate) fn seal_step(
        &mut self,
        outbox: &mut Outbox,
        buffers: &mut Buffers,
    ) -> Result<Chunk, Error> {
        let lengths @ [lead, len] = outbox.next_records();
        let records = usize::from(lead > 0) + len.div_ceil(SHORT_RECORD) + 1;
        let limit = lead + len + records * MAX_OVERHEAD + KEY_UPDATE.len();
        buffers.chunk(limit, |out| {
            let mut written = 0;
            if self.update_requested || self.key_used + limit as u64 > self.key_limit {
                written = self.update_sending_key(out)?;
            }
            self.key_used += limit as u64;
            for mut left in lengths {
                while left > 0 {
                    let early = self.sending.sequence() < SHORT_RECORDS;
                    let count = left.min(if early { SHORT_RECORD } else { MAX_PLAINTEXT });
                    let kind = ContentType::ApplicationData;
                    written += outbox
                        .take(count, |body| self.sending.seal(kind, body, &mut out[written..]))?;
                    left -= count;
                }
            }
            Ok(written)
        })
    }

    fn update_sending_key(&mut self, out: &mut [u8]) -> Result<usize, Error> {
        if !self.sending.is_tls13() {
            return Err(Error::KeyExhausted);
        }
        let written = self.sending.seal(ContentType::Handshake, Body::Whole(&KEY_UPDATE), out)?;
        self.sending = self.schedule.next_key(true)?;
        (self.key_used, self.update_requested) = (0, false);
        Ok(written)
    }

    pub(crate) fn seal_alert(
        &mut self,
        alert: AlertDescription,
        buffers: &mut Buffers,
    ) -> Result<Chunk, Error> {
        let level = if alert == AlertDescription::CloseNotify { WARNING } else { FATAL };
        let body = Body::Whole(&[level, alert.into()]);
        buffers.chunk(MAX_OVERHEAD + 2, |out| self.sending.seal(ContentType::Alert, body, out))
    }

    /// Prefetches what [`Channel::seal_step`] reads.
    #[inline]
    pub(crate) fn prefetch(&self) {
        headstart_memory::prefetch_start(self, mem::offset_of!(Self, receiving));
    }

    /// Decrypts every record that `data` completes.
    pub(crate) fn receive(
        &mut self,
        mut data: &[u8],
        now: Instant,
        buffers: &mut Buffers,
        mut deliver: impl FnMut(Event<'_>, &mut Buffers),
    ) -> Result<(), Error> {
        let mut record = mem::take(&mut self.partial);
        if record.is_empty() {
            record = buffers.take_incoming();
        }
        // RFC 8446 §6.1: whatever follows close_notify is ignored.
        while !data.is_empty() && !self.ended {
            let wanted = record::length(&record)?.unwrap_or(HEADER) - record.len();
            let (part, rest) = data.split_at(wanted.min(data.len()));
            record.extend_from_slice(part);
            data = rest;
            if record::length(&record)? == Some(record.len()) {
                self.open(&mut record, now, &mut |event| deliver(event, buffers))?;
                record.clear();
            }
        }
        if record.is_empty() {
            buffers.return_incoming(record);
        } else {
            self.partial = record;
        }
        Ok(())
    }

    /// Takes the peer's FIN, and tells whether that is news. Many peers send no close_notify,
    /// so a FIN between records counts as one.
    pub(crate) fn receive_fin(&mut self) -> Result<bool, Error> {
        if !self.partial.is_empty() {
            return Err(Error::Truncated);
        }
        Ok(!mem::replace(&mut self.ended, true))
    }

    fn open(
        &mut self,
        record: &mut [u8],
        now: Instant,
        deliver: &mut impl FnMut(Event<'_>),
    ) -> Result<(), Error> {
        let tls13 = self.receiving.is_tls13();
        let (kind, body) = self.receiving.open(record)?;
        if kind != ContentType::Handshake && !self.message.is_empty() {
            return Err(Error::Unexpected("a record inside a handshake message"));
        }
        match (kind, body) {
            (ContentType::ApplicationData, []) => {}
            (ContentType::ApplicationData, _) => deliver(Event::Data(body)),
            (ContentType::Alert, &[level, alert]) => match AlertDescription::from(alert) {
                AlertDescription::CloseNotify => {
                    self.ended = true;
                    deliver(Event::CloseNotify);
                }
                AlertDescription::UserCanceled => self.count_control(now)?,
                _ if level == WARNING && !tls13 => self.count_control(now)?,
                _ => return Err(Error::Alert(alert)),
            },
            (ContentType::Handshake, [_, ..]) if tls13 => self.messages(body, now, deliver)?,
            (ContentType::Handshake, [_, ..]) => return Err(Error::Unexpected("a renegotiation")),
            _ => return Err(Error::Unexpected("a malformed record")),
        }
        Ok(())
    }

    /// RFC 8446 §4.6. Messages may share a record, or span several.
    fn messages(
        &mut self,
        fragment: &[u8],
        now: Instant,
        deliver: &mut impl FnMut(Event<'_>),
    ) -> Result<(), Error> {
        let mut gathered = mem::take(&mut self.message);
        gathered.extend_from_slice(fragment);
        let mut unread = gathered.as_slice();
        while let [kind, a, b, c, ref rest @ ..] = *unread {
            let length = u32::from_be_bytes([0, a, b, c]) as usize;
            if length > MAX_MESSAGE {
                return Err(Error::Overflow);
            }
            let Some((body, rest)) = rest.split_at_checked(length) else { break };
            self.count_control(now)?;
            match (HandshakeType::from(kind), body, &self.schedule) {
                // §5.1: a change of key ends its record.
                (HandshakeType::KeyUpdate, &[request @ (0 | 1)], _) if rest.is_empty() => {
                    self.receiving = self.schedule.next_key(false)?;
                    self.update_requested |= request == 1;
                }
                (HandshakeType::NewSessionTicket, _, Schedule::Client(shared)) => {
                    let ticket = Ticket { connection: Arc::clone(shared), body: body.to_vec() };
                    deliver(Event::Ticket(ticket));
                }
                _ => return Err(Error::Unexpected("a handshake message out of place")),
            }
            unread = rest;
        }
        if !unread.is_empty() {
            let done = gathered.len() - unread.len();
            gathered.drain(..done);
            self.message = gathered;
        }
        Ok(())
    }

    /// Each costs the core far more than it costs the peer to send.
    fn count_control(&mut self, now: Instant) -> Result<(), Error> {
        if now - self.control_since >= Duration::from_secs(1) {
            (self.control_since, self.control_count) = (now, 0);
        }
        if self.control_count == MAX_CONTROL_RATE {
            return Err(Error::Unexpected("too many key updates, tickets or warnings"));
        }
        self.control_count += 1;
        Ok(())
    }
}
