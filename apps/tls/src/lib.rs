//! TLS 1.2 and 1.3 as a layer around any [`Service`](headstart_stack::Service).
//!
//! rustls runs each handshake on a worker thread and then gives up the traffic keys. The poll
//! core protects records itself, in recycled buffers, a few microseconds at a time.
//!
//! ```no_run
//! # use headstart_stack::Service;
//! # use headstart_tls::{Acceptor, Identity, Tls};
//! # fn wrap(service: impl Service, waker: std::task::Waker) -> Result<(), headstart_tls::SetupError> {
//! let acceptor = Acceptor::new(vec![Identity::new("cert.pem", "key.pem")], 1)?;
//! // On each core: TLS on port 443, and every other port as it was.
//! let service = Tls::server(service, &acceptor, &[443], waker);
//! # Ok(())
//! # }
//! ```

mod acceptor;
mod buffers;
mod channel;
mod cipher;
mod connection;
mod connector;
mod error;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod handshake;
mod identity;
mod layer;
mod marks;
mod outbox;
mod p521;
mod pem;
mod record;
mod rsa_pss;
mod stock;
#[cfg(test)]
mod tests;
mod workers;

pub use acceptor::{Acceptor, Counts};
pub use connector::{Connector, ServerName, Trust};
pub use error::{Error, SetupError};
pub use identity::Identity;
pub use layer::{Client, Session, Tls};

/// The protocol that ALPN offers unless HTTP/2 is asked for.
const ALPN: &[u8] = b"http/1.1";
/// Every protocol that ALPN may agree on, in a server's order of preference.
const PROTOCOLS: [&[u8]; 3] = [b"h2", ALPN, b"http/1.0"];

fn provider() -> std::sync::Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}
