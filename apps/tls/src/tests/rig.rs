//! Certificates, a service to wrap, and a client that is plain rustls.

use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, LazyLock};
use std::task::Waker;

use bytes::Bytes;
use headstart_sim::{Link, Node, Pair, SERVER};
use headstart_stack::{ConnectionId, Duration, End, Host, Instant, Service, Stream, Summary};
use rustls::crypto::CryptoProvider;
use rustls::{ClientConfig, ClientConnection, RootCertStore, SupportedCipherSuite};
use tempfile::TempDir;

use crate::{Acceptor, Identity, Tls, pem, provider};

pub const SECURE: SocketAddr = SocketAddr::new(SERVER.ip(), 443);
pub const EC: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256";
pub const LEAF: &str = "-addext basicConstraints=critical,CA:FALSE";

pub static CONTENT: LazyLock<Bytes> = LazyLock::new(|| {
    let mut bytes = vec![0; 2 << 20];
    fastrand::Rng::with_seed(7).fill(&mut bytes);
    bytes.into()
});

/// A self-signed certificate and its key.
pub struct Files(TempDir);

impl Files {
    pub fn new(name: &str) -> Self {
        Self::with(name, &format!("{EC} {LEAF}"))
    }

    pub fn with(name: &str, flags: &str) -> Self {
        let files = Self(TempDir::new().unwrap());
        let names = format!("-subj /CN=test -addext subjectAltName=DNS:{name}");
        files.openssl(&format!("req -x509 -nodes -out cert.pem -keyout key.pem {names} {flags}"));
        files
    }

    pub fn openssl(&self, words: &str) {
        let mut command = Command::new("openssl");
        let output = command.args(words.split_whitespace()).current_dir(self.0.path()).output();
        let output = output.expect("openssl is installed");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn identity(&self) -> Identity {
        Identity::new(self.path("cert.pem"), self.path("key.pem"))
    }

    pub fn acceptor(&self) -> Acceptor {
        Acceptor::new(vec![self.identity()], 1).unwrap()
    }

    /// A client that trusts only this certificate.
    pub fn client(&self, suites: &[SupportedCipherSuite]) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(pem::certificates(&self.path("cert.pem")).unwrap());
        let provider = CryptoProvider { cipher_suites: suites.into(), ..(*provider()).clone() };
        let builder = ClientConfig::builder_with_provider(provider.into());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let mut config = builder.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        config.into()
    }
}

/// Keeps what it hears. When the client has finished, it sends [`CONTENT`] in uneven pieces as
/// room allows, and closes.
#[derive(Default)]
pub struct Origin {
    pub accepted: usize,
    pub heard: Vec<u8>,
    pub eofs: usize,
    pub ends: Vec<End>,
    /// As far as the marks after its pieces have told it.
    pub acknowledged: usize,
    pub alpn: Option<&'static [u8]>,
    /// It writes only what is about to leave.
    pub is_late: bool,
}

impl Service for Origin {
    type Session = Bytes;

    fn accept(&mut self, stream: &mut impl Stream) -> Bytes {
        self.accepted += 1;
        self.alpn = stream.alpn();
        CONTENT.clone()
    }

    fn on_data(&mut self, _: &mut Bytes, _: &mut impl Stream, data: &[u8]) {
        self.heard.extend(data);
    }

    fn on_eof(&mut self, rest: &mut Bytes, stream: &mut impl Stream) {
        self.eofs += 1;
        self.on_writable(rest, stream);
    }

    fn on_writable(&mut self, rest: &mut Bytes, stream: &mut impl Stream) {
        let mut rng = fastrand::Rng::with_seed(rest.len() as u64);
        while if self.is_late { stream.demand() } else { stream.room() } > 0 && !rest.is_empty() {
            let limit = rng.choice([1, 100, 5000, 20_000, stream.room(), 300_000]).unwrap();
            match rest.split_to(limit.min(rest.len())) {
                piece if piece.len() <= 5000 => stream.write_copy(&piece),
                piece => stream.write(piece),
            }
            assert_eq!(stream.mark(), (CONTENT.len() - rest.len()) as u64);
        }
        if rest.is_empty() {
            stream.close();
        }
    }

    fn on_acknowledged(&mut self, _: &mut Bytes, _: &mut impl Stream, offset: u64) -> Option<u64> {
        self.acknowledged = offset as usize;
        None
    }

    fn on_close(&mut self, _: Bytes, summary: &Summary) {
        self.ends.push(summary.end);
    }
}

/// One TCP connection, driven from outside.
#[derive(Default)]
pub struct Wire {
    pub outgoing: Vec<u8>,
    pub close: bool,
    pub incoming: Vec<u8>,
    pub end: Option<End>,
    id: Option<ConnectionId>,
}

impl Service for Wire {
    type Session = ();

    fn accept(&mut self, _: &mut impl Stream) {}

    fn on_connect(&mut self, (): &mut (), stream: &mut impl Stream) {
        self.on_wake(&mut (), stream);
    }

    fn on_data(&mut self, (): &mut (), _: &mut impl Stream, data: &[u8]) {
        self.incoming.extend(data);
    }

    fn on_wake(&mut self, (): &mut (), stream: &mut impl Stream) {
        stream.write(std::mem::take(&mut self.outgoing).into());
        if std::mem::take(&mut self.close) {
            stream.close();
        }
    }

    fn on_close(&mut self, (): (), summary: &Summary) {
        self.end = Some(summary.end);
    }

    fn poll(&mut self, host: &mut impl Host<()>) -> Option<Instant> {
        let id = *self.id.get_or_insert_with(|| host.connect(SECURE, ()).unwrap());
        if self.close || !self.outgoing.is_empty() {
            host.wake(id);
        }
        None
    }
}

pub fn server(acceptor: &Acceptor) -> Tls<Origin> {
    Tls::server(Origin::default(), acceptor, &[SECURE.port()], Waker::noop().clone())
}

pub fn link() -> Link {
    Link::new(headstart_stack::Bandwidth::from_mbps(1000), Duration::from_millis(1))
}

/// Virtual time passes no faster than real time, which the workers run in.
pub fn tick<S: Service, C: Service>(pair: &mut Pair<Node<S>, Node<C>>) {
    assert!(pair.now() < Instant::ZERO + Duration::from_secs(30), "no progress");
    pair.run_for(Duration::from_millis(1));
    std::thread::sleep(Duration::from_millis(1).into());
}

/// A rustls client connected to the layer.
pub struct Rig {
    pub pair: Pair<Node<Tls<Origin>>, Node<Wire>>,
    pub tls: ClientConnection,
    pub received: Vec<u8>,
    pub close_notified: bool,
    pub error: Option<rustls::Error>,
}

impl Rig {
    pub fn new(acceptor: &Acceptor, client: &Arc<ClientConfig>, name: &'static str) -> Self {
        let mut tls = ClientConnection::new(client.clone(), name.try_into().unwrap()).unwrap();
        tls.set_buffer_limit(None);
        let pair = Pair::new(server(acceptor), Wire::default(), link());
        Self { pair, tls, received: Vec::new(), close_notified: false, error: None }
    }

    /// As `new`, with the handshake done on both sides or failed.
    pub fn open(acceptor: &Acceptor, client: &Arc<ClientConfig>, name: &'static str) -> Self {
        let mut rig = Self::new(acceptor, client, name);
        rig.until(|rig| {
            rig.error.is_some() || rig.origin().accepted > 0 && !rig.tls.is_handshaking()
        });
        rig
    }

    pub fn origin(&self) -> &Origin {
        self.pair.server.service().inner()
    }

    pub fn wire(&mut self) -> &mut Wire {
        self.pair.client.service_mut()
    }

    pub fn send(&mut self, data: &[u8]) {
        self.tls.writer().write_all(data).unwrap();
    }

    /// What rustls wants to send, for a test to pass on as it likes.
    pub fn records(&mut self) -> Vec<u8> {
        let mut records = Vec::new();
        while self.tls.wants_write() {
            self.tls.write_tls(&mut records).unwrap();
        }
        records
    }

    /// Runs the stacks, and gives rustls what has arrived.
    pub fn listen(&mut self) {
        tick(&mut self.pair);
        let incoming = std::mem::take(&mut self.wire().incoming);
        let mut incoming = incoming.as_slice();
        while !incoming.is_empty() && self.error.is_none() && !self.close_notified {
            self.tls.read_tls(&mut incoming).unwrap();
            self.error = self.tls.process_new_packets().err();
            match self.tls.reader().read_to_end(&mut self.received) {
                Ok(_) => self.close_notified = true,
                Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock),
            }
        }
        assert!(self.error.is_some() || self.origin().acknowledged <= self.received.len());
    }

    pub fn until(&mut self, done: impl Fn(&Self) -> bool) {
        while !done(self) {
            let records = self.records();
            self.wire().outgoing.extend(records);
            self.listen();
        }
    }

    pub fn run_out(&mut self) {
        self.until(|rig| {
            rig.pair.client.service().end.is_some() && rig.pair.server.stack.connections() == 0
        });
    }

    /// Ends the request, and checks the whole answer.
    pub fn finish(&mut self) {
        self.tls.send_close_notify();
        self.run_out();
        assert_eq!(self.error, None);
        assert!(self.received == *CONTENT && self.close_notified);
        assert_eq!(self.origin().acknowledged, CONTENT.len());
        assert_eq!((self.origin().eofs, self.origin().ends.as_slice()), (1, &[End::Closed][..]));
    }
}
