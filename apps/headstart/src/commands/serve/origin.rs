//! The flags that make `serve` a caching edge.

use std::env;
use std::path::PathBuf;
use std::sync::Arc;

use headstart_input::{parse_size, parse_time};
use headstart_origin::{Config, Origin};
use headstart_tls::Trust;
use headstart_units::Duration;

use crate::failure::usage;

/// The keys of these flags in a `--config` file.
pub const KEYS: [&str; 5] =
    ["cache-size", "origin", "origin-ca", "origin-timeout", "preserve-host"];

#[derive(clap::Args)]
#[command(next_help_heading = "Caching edge")]
pub struct OriginArgs {
    /// Fetch from this server, and keep its responses in DIR; repeatable, for each HOST or *.HOST
    #[arg(long, value_name = "[HOST=]URL")]
    origin: Vec<Origin>,
    /// The most disk space for the cache
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "origin")]
    #[arg(default_value = format!("{}GiB", Config::default().cache_size >> 30))]
    cache_size: u64,
    /// How long an origin may be silent
    #[arg(long, value_name = "TIME", value_parser = parse_time, requires = "origin")]
    #[arg(default_value_t = Config::default().timeout.into())]
    origin_timeout: Duration,
    /// Trust these certificates for HTTPS origins, in place of the system's
    #[arg(long, value_name = "PEM", requires = "origin")]
    origin_ca: Option<PathBuf>,
    /// Send origins the client's Host, in place of their own
    #[arg(long, requires = "origin")]
    preserve_host: bool,
}

impl OriginArgs {
    pub fn is_given(&self) -> bool {
        !self.origin.is_empty()
    }

    /// `None` without an origin. Clients use TLS on `tls_ports`.
    pub fn config(&self, tls_ports: &[u16]) -> anyhow::Result<Option<Config>> {
        if !self.is_given() {
            return Ok(None);
        }
        let mut config = Config::default();
        config.origins.clone_from(&self.origin);
        config.cache_size = self.cache_size;
        config.timeout = self.origin_timeout.into();
        config.preserve_host = self.preserve_host;
        config.tls_ports = tls_ports.to_vec();
        config.validate().map_err(usage)?;
        if self.origin.iter().any(Origin::is_secure) {
            config.tls = Some(Arc::new(self.trust()?));
        } else if self.origin_ca.is_some() {
            return Err(usage("--origin-ca needs an --origin with https://"));
        }
        Ok(Some(config))
    }

    fn trust(&self) -> anyhow::Result<rustls::ClientConfig> {
        // As a file, it may hold an origin's own self-signed certificate.
        let only_file =
            env::var_os("SSL_CERT_FILE").filter(|_| env::var_os("SSL_CERT_DIR").is_none());
        let file = self.origin_ca.clone().or(only_file.map(PathBuf::from));
        file.map_or(Trust::System, Trust::File).client_config().map_err(|error| match error {
            headstart_tls::SetupError::NoRoots => usage(
                "the system trusts no certificates\n  install ca-certificates, or give --origin-ca",
            ),
            error => usage(error),
        })
    }
}
