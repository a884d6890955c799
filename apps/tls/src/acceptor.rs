//! What the cores of a TLS server share.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use headstart_stack::ChunkSource;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::server::{ClientHello, ResolvesServerCert, ServerSessionMemoryCache};
use rustls::sign::CertifiedKey;

use crate::identity::Certificates;
use crate::stock::Stock;
use crate::workers::Workers;
use crate::{Identity, PROTOCOLS, SetupError, provider};

/// New handshakes that may wait for each worker: about a third of a second of RSA-2048.
const QUEUE_PER_WORKER: usize = 1024;
/// Sessions kept for TLS 1.2 clients that resume by id and not by ticket.
const SESSION_IDS: usize = 16_384;

/// A server's certificates, resumption keys and handshake workers. Clones share them.
#[derive(Clone)]
pub struct Acceptor {
    resolver: Arc<Resolver>,
    pub(crate) config: Arc<ServerConfig>,
    pub(crate) workers: Arc<Workers>,
    pub(crate) tally: Arc<Tally>,
    pub(crate) stock: Option<Arc<Stock>>,
}

impl Acceptor {
    /// Loads the identities and starts `workers` threads, at least one. The first identity
    /// serves clients that give no name, or one that no certificate has.
    pub fn new(identities: Vec<Identity>, workers: usize) -> Result<Self, SetupError> {
        let current = RwLock::new(Certificates::load(&identities)?);
        let resolver = Arc::new(Resolver { identities: identities.into(), current });
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(SetupError::library)?
            .with_no_client_auth()
            .with_cert_resolver(resolver.clone());
        config.alpn_protocols = PROTOCOLS[1..].iter().map(|name| name.to_vec()).collect();
        config.ticketer = Ticketer::new().map_err(SetupError::library)?;
        config.session_storage = ServerSessionMemoryCache::new(SESSION_IDS);
        config.enable_secret_extraction = true;
        let workers = Workers::start(workers, QUEUE_PER_WORKER)?;
        Ok(Self { resolver, config: Arc::new(config), workers, tally: Arc::default(), stock: None })
    }

    /// Encrypts full records into the memory of `source`, from which its device sends them
    /// without a copy.
    #[must_use]
    pub fn with_memory(self, source: Arc<dyn ChunkSource>) -> Self {
        Self { stock: Stock::new(source), ..self }
    }

    /// Prefers HTTP/2 with clients that offer it. The service must ask
    /// [`Stream::alpn`](headstart_stack::Stream::alpn) what was agreed.
    #[must_use]
    pub fn with_http2(mut self) -> Self {
        Arc::make_mut(&mut self.config).alpn_protocols = PROTOCOLS.map(Vec::from).into();
        self
    }

    /// Reads every file again, for the handshakes that follow. After an error in any of them,
    /// all the old certificates stay in use.
    pub fn reload(&self) -> Result<(), SetupError> {
        let identities =
            self.resolver.identities.lock().unwrap_or_else(PoisonError::into_inner).clone();
        self.replace(identities)
    }

    /// As [`Acceptor::reload`], from other files.
    pub fn replace(&self, identities: Vec<Identity>) -> Result<(), SetupError> {
        let fresh = Certificates::load(&identities)?;
        *self.resolver.identities.lock().unwrap_or_else(PoisonError::into_inner) = identities;
        *self.resolver.current.write().unwrap_or_else(PoisonError::into_inner) = fresh;
        Ok(())
    }

    /// How the handshakes so far have ended, on all cores.
    pub fn counts(&self) -> Counts {
        let read = |count: &AtomicU64| count.load(Ordering::Relaxed);
        let Tally { full, resumed, failed, timed_out, shed } = &*self.tally;
        Counts {
            full: read(full),
            resumed: read(resumed),
            failed: read(failed),
            timed_out: read(timed_out),
            shed: read(shed),
        }
    }
}

/// Handshakes by outcome.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Finished with a certificate.
    pub full: u64,
    /// Finished from an earlier session.
    pub resumed: u64,
    /// Refused by either side, or cut short.
    pub failed: u64,
    /// Outlasted the deadline.
    pub timed_out: u64,
    /// Reset because the workers had too much to do.
    pub shed: u64,
}

#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) full: AtomicU64,
    pub(crate) resumed: AtomicU64,
    pub(crate) failed: AtomicU64,
    pub(crate) timed_out: AtomicU64,
    pub(crate) shed: AtomicU64,
}

/// Only workers and the thread that reloads take the lock.
#[derive(Debug)]
struct Resolver {
    identities: Mutex<Vec<Identity>>,
    current: RwLock<Certificates>,
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let current = self.current.read().unwrap_or_else(PoisonError::into_inner);
        current.choose(hello.server_name(), hello.signature_schemes())
    }
}
