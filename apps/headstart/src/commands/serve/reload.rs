//! What SIGHUP changes of `serve`.

use anyhow::{Result, ensure};
use headstart_http::Store;
use headstart_tls::Acceptor;

use super::args::Args;
use super::{origin, site, source};
use crate::server::{Flags, Reload};

const KEYS: [&str; 14] = [
    "dir",
    "disk-timeout",
    "fallback",
    "follow-symlinks",
    "header",
    "hide-dot-files",
    "idle-timeout",
    "index",
    "listen",
    "no-precompressed",
    "portable-etags",
    "request-timeout",
    "revalidate",
    "send-timeout",
];
/// These change too, on a server that started with HTTPS.
const TLS_KEYS: [&str; 2] = ["tls-cert", "tls-key"];

pub struct Reloading {
    pub store: Store,
    pub acceptor: Option<Acceptor>,
    pub tls_ports: Vec<u16>,
    pub cores: usize,
}

impl Reload for Reloading {
    fn can_change(&self, key: &str) -> bool {
        if self.store.edge().is_some() && (key == "dir" || origin::KEYS.contains(&key)) {
            return key != "dir";
        }
        KEYS.contains(&key) || (self.acceptor.is_some() && TLS_KEYS.contains(&key))
    }

    fn apply(&mut self, flags: &Flags, changed: &[String]) -> Result<Vec<u16>> {
        let has_changed = |keys: &[&str]| changed.iter().any(|key| keys.contains(&&**key));
        let args: Args = flags.parse()?;
        let (ports, config) = (args.ports(&self.tls_ports)?, args.config(self.cores)?);
        let is_edge = self.store.edge().is_some();
        ensure!(args.origins.is_given() == is_edge, "a restart is needed to add or remove origin");
        // After `--user`, the way to the folder or the certificates in use may be closed.
        let has_moved = !is_edge && has_changed(&["dir"]);
        let folder = has_moved.then(|| source::open_folder(&args.dir)).transpose()?;
        let in_use = self.store.folder();
        folder.as_ref().or(in_use.as_deref()).map(|folder| folder.check(&config)).transpose()?;
        let origins = has_changed(&origin::KEYS).then(|| args.origins.config(&self.tls_ports));
        let origins = origins.transpose()?.flatten();
        let identities = args.https.identities()?;
        if let Some(acceptor) = self.acceptor.as_ref().filter(|_| has_changed(&TLS_KEYS)) {
            ensure!(!identities.is_empty(), "a restart is needed to remove tls-cert");
            acceptor.replace(identities)?;
        }
        if !is_edge && has_changed(&["dir", "hide-dot-files"]) {
            site::warn_of_secrets(&args.dir, &config);
        }
        match origins {
            Some(origins) => self.store.reconfigure_edge(origins, config)?,
            None => self.store.reconfigure(folder, config),
        }
        Ok(ports)
    }

    fn refresh(&mut self) {
        match self.acceptor.as_ref().map(Acceptor::reload) {
            Some(Ok(())) => tracing::info!("certificates reloaded"),
            Some(Err(error)) => tracing::warn!("the old certificates stay in use: {error}"),
            None => {}
        }
    }
}
