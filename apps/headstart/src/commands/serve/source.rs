//! What `serve` takes its responses from: a folder, or origins and a cache.

use std::path::Path;
use std::thread;

use anyhow::Result;
use headstart_http::{Config, Folder, Store};
use headstart_origin::{CacheFolder, Edge};

use super::args::Args;
use super::site;
use crate::failure::usage;
use crate::server::Server;

pub enum Source {
    Folder(Folder),
    Origins(headstart_origin::Config),
}

impl Source {
    /// Checks the flags and the folder, and changes nothing.
    pub fn new(args: &Args, config: &Config) -> Result<Self> {
        let Some(origins) = args.origins.config(args.https.ports())? else {
            let folder = open_folder(&args.dir)?;
            folder.check(config).map_err(usage)?;
            site::warn_of_secrets(&args.dir, config);
            return Ok(Self::Folder(folder));
        };
        CacheFolder::check(&args.dir).map_err(usage)?;
        let resolve = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
        for (flag, path) in args.server.operation.outputs(&args.access_log) {
            let folder = std::path::absolute(path).ok().and_then(|path| resolve(path.parent()?));
            if folder == resolve(&args.dir) {
                return Err(usage(format!("{flag} cannot be in the cache's folder")));
            }
        }
        Ok(Self::Origins(origins))
    }

    /// Takes a cache's folder for this server. Call it before the device is opened, which would
    /// disturb a server that uses both.
    pub fn claim(self, args: &Args) -> Result<Claimed> {
        Ok(match self {
            Self::Folder(folder) => Claimed::Folder(folder),
            Self::Origins(origins) => {
                let owner = args.server.account()?.map(|account| account.ids());
                Claimed::Cache(CacheFolder::open(&args.dir, owner).map_err(usage)?, origins)
            }
        })
    }
}

pub enum Claimed {
    Folder(Folder),
    Cache(CacheFolder, headstart_origin::Config),
}

impl Claimed {
    pub fn into_store(self, args: &Args, config: Config, server: &mut Server) -> Result<Store> {
        let (chunks, cores) = (server.chunks(), server.cores());
        match self {
            Self::Folder(folder) => {
                site::example_file(&args.dir, &config.index).inspect(|name| server.suggest(name));
                Ok(Store::new(folder, config, chunks, cores)?)
            }
            Self::Cache(folder, origins) => {
                let threads = thread::available_parallelism().map_or(1, usize::from).min(2 * cores);
                let edge = Edge::new(folder, origins, threads, config.disk_threads)?;
                let store = Store::of_edge(edge, config, chunks, cores)?;
                let purged = store.clone();
                server.purge_with(move |text| {
                    let purge = text.parse().map_err(std::io::Error::other)?;
                    purged.edge().map_or(Ok(0), |edge| edge.purge(&purge))
                });
                Ok(store)
            }
        }
    }
}

/// A cache's files hold what clients sent, so they are not for download.
pub fn open_folder(dir: &Path) -> Result<Folder> {
    if CacheFolder::is_at(dir) {
        return Err(usage(format!(
            "{} is the folder of a cache\n  add --origin URL",
            dir.display()
        )));
    }
    Folder::open(dir).map_err(usage)
}
