//! What the cores of a TLS client share, and whom they trust.

use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use headstart_input::FileError;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{self, CertificateDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::SingleCertAndKey;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};

use crate::p521::P521;
use crate::workers::Workers;
use crate::{ALPN, Identity, SetupError, pem, provider, rsa_pss};

/// A load generator opens all its connections at once, so many more may wait than on a server.
const QUEUE_PER_WORKER: usize = 65_536;

/// Which servers a client accepts.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Trust {
    /// Those certified by an authority that the system trusts.
    #[default]
    System,
    /// Those certified by an authority in this PEM file, or whose own certificate is in it.
    File(PathBuf),
    /// Any server. The connection is then open to interception.
    Anyone,
}

impl Trust {
    /// The settings of a rustls client that accepts these servers.
    pub fn client_config(&self) -> Result<ClientConfig, SetupError> {
        let mut provider = provider();
        Arc::make_mut(&mut provider).kx_groups.push(&P521);
        if matches!(self, Self::Anyone) {
            Arc::make_mut(&mut provider).cipher_suites.clone_from(&rsa_pss::SUITES);
        }
        let verifier = Verifier::new(self, Arc::clone(&provider))?;
        Ok(ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(SetupError::library)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth())
    }
}

/// The DNS name or IP address that a server's certificate must hold. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerName(pub(crate) Arc<pki_types::ServerName<'static>>);

impl FromStr for ServerName {
    type Err = SetupError;

    /// An IPv6 address may stand in brackets, as in a URL.
    fn from_str(text: &str) -> Result<Self, SetupError> {
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        let name = pki_types::ServerName::try_from(bare.to_owned());
        name.map(|name| Self(Arc::new(name))).map_err(|_| SetupError::Name(text.to_owned()))
    }
}

/// A client's trust, session tickets and handshake workers. Clones share them.
#[derive(Clone)]
pub struct Connector {
    pub(crate) config: Arc<ClientConfig>,
    pub(crate) workers: Arc<Workers>,
}

impl Connector {
    /// Starts `workers` threads, at least one. Sessions are resumed where the server allows it.
    pub fn new(trust: &Trust, workers: usize) -> Result<Self, SetupError> {
        let mut config = trust.client_config()?;
        config.alpn_protocols = vec![ALPN.to_vec()];
        config.enable_secret_extraction = true;
        Ok(Self { config: Arc::new(config), workers: Workers::start(workers, QUEUE_PER_WORKER)? })
    }

    /// Shows this certificate to a server that asks for one.
    pub fn with_identity(mut self, identity: &Identity) -> Result<Self, SetupError> {
        let resolver = SingleCertAndKey::from(identity.load_for_client()?);
        Arc::make_mut(&mut self.config).client_auth_cert_resolver = Arc::new(resolver);
        Ok(self)
    }

    /// Offers HTTP/2 by ALPN, in place of HTTP/1.1.
    #[must_use]
    pub fn offering_http2(mut self) -> Self {
        Arc::make_mut(&mut self.config).alpn_protocols = vec![b"h2".to_vec()];
        self
    }

    /// Makes every handshake a full one.
    #[must_use]
    pub fn without_resumption(mut self) -> Self {
        Arc::make_mut(&mut self.config).resumption = Resumption::disabled();
        self
    }
}

#[derive(Debug)]
struct Verifier {
    provider: Arc<CryptoProvider>,
    /// `None` trusts anyone, and reads no certificate: a signature by an unknown key proves nothing.
    authorities: Option<Arc<WebPkiServerVerifier>>,
    /// The certificates of [`Trust::File`].
    listed: Vec<CertificateDer<'static>>,
}

impl Verifier {
    fn new(trust: &Trust, provider: Arc<CryptoProvider>) -> Result<Self, SetupError> {
        let mut roots = RootCertStore::empty();
        let mut listed = Vec::new();
        match trust {
            Trust::Anyone => return Ok(Self { provider, authorities: None, listed }),
            Trust::System => {
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                if roots.is_empty() {
                    return Err(SetupError::NoRoots);
                }
            }
            Trust::File(path) => {
                listed = pem::certificates(path)?;
                roots.add_parsable_certificates(listed.iter().cloned());
                if roots.is_empty() {
                    return Err(FileError::new(path, None, "no certificate in it is valid").into());
                }
            }
        }
        let builder = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone());
        let authorities = Some(builder.build().map_err(SetupError::library)?);
        Ok(Self { provider, authorities, listed })
    }
}

/// `openssl req -x509` marks a self-signed certificate as an authority, which webpki refuses
/// from a server. It says so only after it has checked the dates.
fn is_an_authority(error: &rustls::Error) -> bool {
    let rustls::Error::InvalidCertificate(CertificateError::Other(cause)) = error else {
        return false;
    };
    matches!(cause.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &pki_types::ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some(authorities) = &self.authorities else {
            return Ok(ServerCertVerified::assertion());
        };
        match authorities.verify_server_cert(own, chain, name, ocsp, now) {
            Err(error) if is_an_authority(&error) => {
                if !self.listed.iter().any(|listed| listed == own) {
                    return Err(CertificateError::UnknownIssuer.into());
                }
                verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        if self.authorities.is_none() {
            return Ok(HandshakeSignatureValid::assertion());
        }
        let algorithms = &self.provider.signature_verification_algorithms;
        verify_tls12_signature(message, own, signed, algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        if self.authorities.is_none() {
            return Ok(HandshakeSignatureValid::assertion());
        }
        let algorithms = &self.provider.signature_verification_algorithms;
        verify_tls13_signature(message, own, signed, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        let mut schemes = self.provider.signature_verification_algorithms.supported_schemes();
        if self.authorities.is_none() {
            schemes.extend(rsa_pss::SCHEMES.map(SignatureScheme::from));
        }
        schemes
    }
}
