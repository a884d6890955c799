//! A handshake, which travels between its core and the workers.

use std::sync::{Arc, Mutex};

use headstart_stack::ConnectionId;
use rustls::client::UnbufferedClientConnection;
use rustls::server::UnbufferedServerConnection;
use rustls::unbuffered::{ConnectionState, EncodeError, EncodeTlsData, UnbufferedStatus};
use rustls::{ClientConfig, CommonState, HandshakeKind, ServerConfig};

use crate::channel::{Channel, Schedule};
use crate::workers::Line;
use crate::{Error, PROTOCOLS, ServerName, record, rsa_pss};

/// The most that a peer may send in the records of one handshake.
const MAX_HANDSHAKE_BYTES: usize = 256 << 10;

pub(crate) enum Side {
    Server(Arc<ServerConfig>),
    Client(Arc<ClientConfig>, ServerName),
}

pub(crate) struct Finished {
    pub(crate) channel: Box<Channel>,
    pub(crate) resumed: bool,
    /// What ALPN agreed on, as its place in [`PROTOCOLS`].
    pub(crate) protocol: Option<u8>,
}

pub(crate) struct Handshake {
    pub(crate) id: ConnectionId,
    side: Side,
    connection: Option<Box<Connection>>,
    /// From the peer. After the handshake, what is left is the start of its traffic.
    pub(crate) input: Vec<u8>,
    /// rustls has seen this much of the input, and still refers to it.
    seen: usize,
    seen_in_all: usize,
    /// For the peer.
    pub(crate) output: Vec<u8>,
    /// A flight has been sent, so giving up would waste work.
    pub(crate) under_way: bool,
    pub(crate) outcome: Option<Result<Finished, Error>>,
}

impl Handshake {
    pub(crate) fn new(id: ConnectionId, side: Side) -> Box<Self> {
        Box::new(Self {
            id,
            side,
            connection: None,
            input: Vec::new(),
            seen: 0,
            seen_in_all: 0,
            output: Vec::new(),
            under_way: false,
            outcome: None,
        })
    }

    /// The length of the next record that rustls has not seen, if all of it is here.
    pub(crate) fn next_record(&self) -> Result<Option<usize>, Error> {
        let unseen = &self.input[self.seen..];
        Ok(record::length(unseen)?.filter(|&length| length <= unseen.len()))
    }

    /// Ends it on its core.
    pub(crate) fn abandon(self, line: &Line) {
        if let Some(connection) = self.connection {
            line.discard(connection);
        }
        if let Some(Ok(Finished { channel, .. })) = self.outcome {
            line.discard(channel);
        }
    }

    /// Goes as far as the input allows. This is the costly part, for a worker.
    pub(crate) fn advance(&mut self) {
        self.outcome = self.try_advance().transpose();
        self.under_way |= !self.output.is_empty();
    }

    fn try_advance(&mut self) -> Result<Option<Finished>, Error> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => Box::new(Connection::new(&self.side).map_err(Error::from_rustls)?),
        };
        // One record at a time, so that rustls stops short of the traffic that follows.
        let mut start = 0;
        loop {
            let records = &mut self.input[start..self.seen];
            start += connection.process(records, &mut self.output)?;
            if !connection.common().is_handshaking() {
                if start < self.seen {
                    return Err(Error::Unexpected("part of a message after Finished"));
                }
                self.input.drain(..start);
                return connection.finish().map(Some);
            }
            let Some(length) = self.next_record()? else { break };
            if matches!(self.side, Side::Client(..)) {
                rsa_pss::alias(&mut self.input[self.seen..][..length]);
            }
            self.seen += length;
            self.seen_in_all += length;
            if self.seen_in_all > MAX_HANDSHAKE_BYTES {
                return Err(Error::Overflow);
            }
        }
        self.input.drain(..start);
        self.seen -= start;
        self.connection = Some(connection);
        Ok(None)
    }
}

enum Connection {
    Server(UnbufferedServerConnection),
    Client(UnbufferedClientConnection),
}

impl Connection {
    fn new(side: &Side) -> Result<Self, rustls::Error> {
        match side {
            Side::Server(config) => {
                UnbufferedServerConnection::new(Arc::clone(config)).map(Self::Server)
            }
            Side::Client(config, ServerName(name)) => {
                let name = name.as_ref().clone();
                UnbufferedClientConnection::new(Arc::clone(config), name).map(Self::Client)
            }
        }
    }

    fn common(&self) -> &CommonState {
        match self {
            Self::Server(connection) => connection,
            Self::Client(connection) => connection,
        }
    }

    /// Returns how much of `records` rustls is done with.
    fn process(&mut self, records: &mut [u8], output: &mut Vec<u8>) -> Result<usize, Error> {
        let mut done = 0;
        let mut failure = None;
        // After a failure, only the alert that rustls has queued is fetched.
        while failure.is_none() || self.common().wants_write() {
            let records = &mut records[done..];
            let (discard, more) = match self {
                Self::Server(connection) => act(connection.process_tls_records(records), output),
                Self::Client(connection) => act(connection.process_tls_records(records), output),
            };
            done += discard;
            match more {
                Ok(true) => {}
                Err(error) if failure.is_none() => failure = Some(error),
                Ok(false) | Err(_) => break,
            }
        }
        failure.map_or(Ok(done), Err)
    }

    fn finish(self) -> Result<Finished, Error> {
        let resumed = self.common().handshake_kind() == Some(HandshakeKind::Resumed);
        let agreed = self.common().alpn_protocol();
        let protocol = PROTOCOLS.iter().position(|&name| Some(name) == agreed).map(|at| at as u8);
        let (secrets, suite, schedule) = match self {
            Self::Server(connection) => {
                connection.dangerous_into_kernel_connection().map(|(secrets, rest)| {
                    (secrets, rest.negotiated_cipher_suite(), Schedule::Server(Box::new(rest)))
                })
            }
            Self::Client(connection) => {
                connection.dangerous_into_kernel_connection().map(|(secrets, rest)| {
                    let suite = rest.negotiated_cipher_suite();
                    (secrets, suite, Schedule::Client(Arc::new(Mutex::new(rest))))
                })
            }
        }
        .map_err(Error::from_rustls)?;
        Ok(Finished {
            channel: Box::new(Channel::new(secrets, suite, schedule)?),
            resumed,
            protocol,
        })
    }
}

/// Does what rustls asks. Returns the bytes to discard, and whether to ask it again.
fn act<D>(
    status: UnbufferedStatus<'_, '_, D>,
    output: &mut Vec<u8>,
) -> (usize, Result<bool, Error>) {
    let more = match status.state {
        Ok(ConnectionState::EncodeTlsData(data)) => encode(data, output).map(|()| true),
        Ok(ConnectionState::TransmitTlsData(data)) => {
            data.done();
            Ok(true)
        }
        Ok(ConnectionState::BlockedHandshake | ConnectionState::WriteTraffic(_)) => Ok(false),
        Ok(ConnectionState::PeerClosed | ConnectionState::Closed) => Err(Error::Truncated),
        Ok(_) => Err(Error::Unexpected("data during the handshake")),
        Err(error) => Err(Error::from_rustls(error)),
    };
    (status.discard, more)
}

fn encode<D>(mut data: EncodeTlsData<'_, D>, output: &mut Vec<u8>) -> Result<(), Error> {
    let start = output.len();
    loop {
        match data.encode(&mut output[start..]) {
            Ok(_) => return Ok(()),
            Err(EncodeError::InsufficientSize(size)) => {
                output.resize(start + size.required_size, 0);
            }
            Err(error) => return Err(Error::Handshake(error.to_string())),
        }
    }
}
