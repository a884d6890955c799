//! The settings of an edge, and what can be wrong with them.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::Origin;

const MIN_CACHE_SIZE: u64 = 1 << 20;

/// Where responses come from, and how many are kept.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The only servers that are ever contacted.
    pub origins: Vec<Origin>,
    /// The most bytes in the cache's folder.
    pub cache_size: u64,
    /// How long an origin may be silent.
    pub timeout: Duration,
    /// Send an origin the client's Host, in place of its own.
    pub preserve_host: bool,
    /// Which HTTPS origins are trusted. Without it, none is.
    pub tls: Option<Arc<rustls::ClientConfig>>,
    /// The ports on which clients use TLS.
    pub tls_ports: Vec<u16>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            origins: Vec::new(),
            cache_size: 10 << 30,
            timeout: Duration::from_secs(30),
            preserve_host: false,
            tls: None,
            tls_ports: Vec::new(),
        }
    }
}

impl Config {
    /// Checks that an edge can run with these settings.
    pub fn validate(&self) -> Result<(), Error> {
        let refuse = |reason: String| Err(Error::Setting(reason));
        if self.cache_size < MIN_CACHE_SIZE {
            return refuse(format!("--cache-size must be at least {}MiB", MIN_CACHE_SIZE >> 20));
        }
        if self.timeout.is_zero() {
            return refuse("--origin-timeout must be more than zero".into());
        }
        for (at, origin) in self.origins.iter().enumerate() {
            if let Some(first) = self.origins[..at].iter().find(|it| it.host == origin.host) {
                let host = origin.host.as_deref().unwrap_or("every host");
                return refuse(format!(
                    "both {first} and {origin} are the origin for {host}\n  \
                     give each its own host: --origin HOST=URL"
                ));
            }
        }
        Ok(())
    }
}

/// Why an edge cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The folder cannot be made, read or written, or is not a cache of this format.
    #[error("cannot keep a cache in {}: {cause}", path.display())]
    Folder {
        /// The folder as it was named.
        path: PathBuf,
        /// What is wrong with it.
        cause: io::Error,
    },
    /// A setting is out of range.
    #[error("{0}")]
    Setting(String),
    /// The system refused a thread.
    #[error("cannot start a thread to reach the origin: {0}")]
    Thread(io::Error),
}
