//! What the fuzz target checks. Not a stable interface.

use std::sync::Arc;

use headstart_stack::{ConnectionId, Instant};
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::ALL_CIPHER_SUITES;
use rustls::{ClientConfig, ContentType, RootCertStore, SignatureAlgorithm};

use crate::buffers::Buffers;
use crate::channel::{Channel, Event};
use crate::handshake::{Handshake, Side};
use crate::record::{Body, MAX_PLAINTEXT, MAX_SEALED};
use crate::{Acceptor, Identity, pem, provider};

/// A server, and a client for each cipher suite.
pub struct Peers {
    acceptor: Acceptor,
    clients: Vec<Arc<ClientConfig>>,
}

/// One end after its handshake, and the traffic that came with the handshake's last bytes.
type End = (Box<Channel>, Vec<u8>);

#[expect(clippy::unwrap_used, reason = "a panic is how a fuzz target reports")]
impl Peers {
    /// The certificate must be for `a.test`, with an ECDSA key.
    pub fn new(certificate: &std::path::Path, key: &std::path::Path) -> Self {
        let client = |&suite| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(pem::certificates(certificate).unwrap());
            let provider = CryptoProvider { cipher_suites: vec![suite], ..(*provider()).clone() };
            let builder = ClientConfig::builder_with_provider(provider.into());
            let builder = builder.with_safe_default_protocol_versions().unwrap();
            let mut config = builder.with_root_certificates(roots).with_no_client_auth();
            config.enable_secret_extraction = true;
            Arc::new(config)
        };
        let suites = ALL_CIPHER_SUITES
            .iter()
            .filter(|suite| suite.usable_for_signature_algorithm(SignatureAlgorithm::ECDSA));
        Self {
            acceptor: Acceptor::new(vec![Identity::new(certificate, key)], 1).unwrap(),
            clients: suites.map(client).collect(),
        }
    }

    /// The first two bytes choose the suite, the direction and the size of a read. The rest is
    /// given to a server as a handshake, and then run as a script of records.
    pub fn check(&self, input: &[u8]) {
        let [choice, cut, script @ ..] = input else { return };
        let cut = usize::from(*cut) + 1;
        let mut stranger = self.server();
        for piece in script.chunks(cut) {
            if stranger.outcome.is_none() {
                stranger.input.extend(piece);
                stranger.advance();
            }
        }
        assert!(!matches!(stranger.outcome, Some(Ok(_))), "a script cannot know the keys");

        let mut ends = self.connect(usize::from(choice / 2) % self.clients.len());
        ends.rotate_left(usize::from(choice % 2));
        let [(mut sender, _), (mut receiver, mut wire)] = ends;
        let (sent, honest) = write_records(&mut sender, script, &mut wire);
        let (mut buffers, mut heard) = (Buffers::default(), Vec::new());
        let outcome = wire.chunks(cut).try_for_each(|piece| {
            receiver.receive(piece, Instant::ZERO, &mut buffers, |event, _| match event {
                Event::Data(data) => heard.extend_from_slice(data),
                Event::Ticket(ticket) => ticket.store(),
                Event::CloseNotify => {}
            })
        });
        assert!(sent.starts_with(&heard), "bytes that were never sent");
        assert!(!honest || (outcome.is_ok() && heard == sent), "{outcome:?}");
    }

    fn server(&self) -> Box<Handshake> {
        Handshake::new(ConnectionId::from_bits(0), Side::Server(self.acceptor.config.clone()))
    }

    fn connect(&self, client: usize) -> [End; 2] {
        let side = Side::Client(self.clients[client].clone(), "a.test".parse().unwrap());
        let (mut a, mut b) = (Handshake::new(ConnectionId::from_bits(0), side), self.server());
        for _ in 0..6 {
            if a.outcome.is_none() {
                a.advance();
            }
            b.input.append(&mut a.output);
            std::mem::swap(&mut a, &mut b);
        }
        [a, b].map(|side| (side.outcome.unwrap().unwrap().channel, side.input))
    }
}

/// Each step is a content type, a length and a body. A type of 128 or more writes the body
/// unprotected, and a length of 255 fills a record. Returns the data, and whether that was all.
fn write_records(sender: &mut Channel, mut script: &[u8], wire: &mut Vec<u8>) -> (Vec<u8>, bool) {
    let (mut data, mut honest) = (Vec::new(), true);
    while let [kind, length, rest @ ..] = script {
        let body;
        (body, script) = rest.split_at(usize::from(*length).min(rest.len()));
        let mut body = body.to_vec();
        if *length == u8::MAX {
            body.resize(MAX_PLAINTEXT, 1);
        }
        if *kind >= 128 {
            wire.extend(body);
            honest = false;
            continue;
        }
        let (kind, mut record) = (ContentType::from(20 + kind % 5), [0; MAX_SEALED]);
        let sealed = sender.sending.seal(kind, Body::Whole(&body), &mut record);
        assert!(sealed.is_ok());
        wire.extend_from_slice(&record[..sealed.unwrap_or(0)]);
        match kind {
            ContentType::ApplicationData => data.extend(body),
            _ => honest = false,
        }
    }
    (data, honest)
}
