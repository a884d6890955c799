//! The application, which runs on any listener and knows nothing of Headstart.

use std::io;
use std::sync::Arc;

use axum::Router;
use axum::extract::Path;
use axum::routing::get;
use axum::serve::Listener;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

static BODY: [u8; 1 << 20] = [b'x'; 1 << 20];

pub fn router() -> Router {
    Router::new()
        .route("/hello/{name}", get(async |Path(name): Path<String>| format!("Hello, {name}!\n")))
        .route("/1KiB", get(async || &BODY[..1 << 10]))
        .route("/1MiB", get(async || &BODY[..]))
}

/// TLS with the certificates and the key in these PEM files. It offers HTTP/2 and HTTP/1.1.
pub fn acceptor(chain: &std::path::Path, key: &std::path::Path) -> io::Result<TlsAcceptor> {
    let unusable = |path: &std::path::Path, error| {
        io::Error::other(format!("cannot use {}: {error}", path.display()))
    };
    let certificates = CertificateDer::pem_file_iter(chain).and_then(Iterator::collect);
    let certificates = certificates.map_err(|error| unusable(chain, error))?;
    let key = PrivateKeyDer::from_pem_file(key).map_err(|error| unusable(key, error))?;
    let mut config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, key))
        .map_err(io::Error::other)?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(config).into())
}

/// Each handshake has a task of its own, so that a slow client holds up no other.
pub async fn serve_tls(mut listener: impl Listener, tls: TlsAcceptor) {
    let service = TowerToHyperService::new(router());
    loop {
        let (handshake, service) = (tls.accept(listener.accept().await.0), service.clone());
        tokio::spawn(async move {
            let stream = TokioIo::new(handshake.await?);
            Builder::new(TokioExecutor::new()).serve_connection(stream, service).await
        });
    }
}
