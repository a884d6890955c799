//! The flags of `serve`.

use std::path::{Path, PathBuf};

use clap::value_parser;
use headstart_http::{Config, Header, LogFormat};
use headstart_input::{parse_size, parse_time};
use headstart_tls::{Acceptor, Identity};
use headstart_units::Duration;

use super::origin::OriginArgs;
use super::site;
use crate::failure::usage;
use crate::server::ServerArgs;

#[derive(clap::Args)]
pub struct Args {
    /// The folder to serve; with --origin, the folder for the cache
    pub dir: PathBuf,
    /// The port for HTTP; repeatable
    #[arg(long, value_name = "PORT", default_value = "80", value_parser = value_parser!(u16).range(1..))]
    listen: Vec<u16>,
    /// Speak only HTTP/1.1
    #[arg(long)]
    pub no_http2: bool,
    /// Append a line for each response, with the time that it took; SIGHUP reopens it
    #[arg(long, value_name = "FILE")]
    pub access_log: Option<PathBuf>,
    /// The form of those lines [default: json for a FILE.json or FILE.jsonl, and else combined]
    #[arg(long, value_name = "FORMAT", requires = "access_log", ignore_case = true)]
    access_log_format: Option<Format>,
    #[command(flatten)]
    files: FileArgs,
    #[command(flatten)]
    pub origins: OriginArgs,
    #[command(flatten)]
    pub https: HttpsArgs,
    #[command(flatten)]
    pub server: ServerArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Combined,
    Json,
}

impl Args {
    pub fn log_format(&self) -> LogFormat {
        let ending = self.access_log.as_deref().and_then(Path::extension).unwrap_or_default();
        match self.access_log_format {
            Some(Format::Json) => LogFormat::Json,
            None if ending == "json" || ending == "jsonl" => LogFormat::Json,
            Some(Format::Combined) | None => LogFormat::Combined,
        }
    }

    /// The ports for HTTP, and then `tls_ports`.
    pub fn ports(&self, tls_ports: &[u16]) -> anyhow::Result<Vec<u16>> {
        match self.listen.iter().find(|port| tls_ports.contains(port)) {
            Some(port) => Err(usage(format!(
                "port {port} cannot serve both HTTP and HTTPS\n  change --listen or --tls-listen"
            ))),
            None => Ok([&self.listen, tls_ports].concat()),
        }
    }

    pub fn config(&self, cores: usize) -> anyhow::Result<Config> {
        let config = self.files.config(&self.dir);
        config.validate(cores).map_err(usage)?;
        if let Some(flag) = self.files.flag_for_folders().filter(|_| self.origins.is_given()) {
            return Err(usage(format!(
                "{flag} is for a folder of files, and does not go with --origin"
            )));
        }
        Ok(config)
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Files")]
struct FileArgs {
    /// The file that stands for its folder; repeatable, in order of preference
    #[arg(long, value_name = "NAME", default_values_t = Config::default().index)]
    index: Vec<String>,
    /// A response header, 'Name: value', or for some files '*.html Name: value'; repeatable
    #[arg(long, value_name = "HEADER")]
    header: Vec<Header>,
    /// Answer requests for missing paths with this file of the folder, such as index.html
    #[arg(long, value_name = "FILE")]
    fallback: Option<PathBuf>,
    /// Follow symlinks that lead out of the folder too
    #[arg(long)]
    follow_symlinks: bool,
    /// Treat names that start with a dot as missing, except /.well-known
    #[arg(long)]
    hide_dot_files: bool,
    /// Do not send NAME.br, NAME.zst or NAME.gz in place of NAME
    #[arg(long)]
    no_precompressed: bool,
    /// Make ETags from size and modification time alone, so that several servers agree
    #[arg(long)]
    portable_etags: bool,
    /// The most memory for files, counting what slow clients hold
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    #[arg(default_value = format!("{}MiB", Config::default().memory >> 20))]
    store_memory: u64,
    /// Threads that read files
    #[arg(long, value_name = "N", default_value_t = Config::default().disk_threads)]
    disk_threads: usize,
    /// How long a response may lag behind a change to its file
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    #[arg(default_value_t = Config::default().revalidate)]
    revalidate: Duration,
    /// How long a request may take from its first byte to its last
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    #[arg(default_value_t = Config::default().request_timeout)]
    request_timeout: Duration,
    /// How long a connection may stay without a request
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    #[arg(default_value_t = Config::default().idle_timeout)]
    idle_timeout: Duration,
    /// How long a client may take to accept 4 KiB more of a response
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    #[arg(default_value_t = Config::default().send_timeout)]
    send_timeout: Duration,
    /// How long a response may wait for the disk, or for store memory
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    #[arg(default_value_t = Config::default().disk_timeout)]
    disk_timeout: Duration,
}

impl FileArgs {
    /// clap is not told of these conflicts, as it would let such a flag override a file's `origin`.
    fn flag_for_folders(&self) -> Option<&'static str> {
        let default = Config::default();
        let flags = [
            ("--index", self.index != default.index),
            ("--fallback", self.fallback.is_some()),
            ("--follow-symlinks", self.follow_symlinks),
            ("--hide-dot-files", self.hide_dot_files),
            ("--no-precompressed", self.no_precompressed),
            ("--portable-etags", self.portable_etags),
            ("--revalidate", self.revalidate != default.revalidate),
        ];
        flags.into_iter().find_map(|(flag, is_given)| is_given.then_some(flag))
    }

    fn config(&self, dir: &Path) -> Config {
        let mut config = Config::default();
        config.index.clone_from(&self.index);
        config.headers.clone_from(&self.header);
        config.fallback = self.fallback.as_ref().map(|file| site::path_within(dir, file));
        config.follow_symlinks = self.follow_symlinks;
        config.hide_dot_files = self.hide_dot_files;
        config.precompressed = !self.no_precompressed;
        config.portable_etags = self.portable_etags;
        config.memory = usize::try_from(self.store_memory).unwrap_or(usize::MAX);
        config.disk_threads = self.disk_threads;
        config.revalidate = self.revalidate;
        config.request_timeout = self.request_timeout;
        config.idle_timeout = self.idle_timeout;
        config.send_timeout = self.send_timeout;
        config.disk_timeout = self.disk_timeout;
        config
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "HTTPS")]
pub struct HttpsArgs {
    /// A certificate chain; repeatable, chosen by SNI, the first by default. SIGHUP reloads it
    #[arg(long, value_name = "PEM", requires = "tls_key")]
    tls_cert: Vec<PathBuf>,
    /// The key of each --tls-cert, in the same order
    #[arg(long, value_name = "PEM", requires = "tls_cert")]
    tls_key: Vec<PathBuf>,
    /// The port for HTTPS; repeatable
    #[arg(long, value_name = "PORT", default_value = "443", requires = "tls_cert")]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    tls_listen: Vec<u16>,
    /// Threads for TLS handshakes [default: one for each core]
    #[arg(long, value_name = "N", requires = "tls_cert")]
    #[arg(value_parser = value_parser!(u16).range(1..=1024))]
    tls_workers: Option<u16>,
}

impl HttpsArgs {
    pub fn ports(&self) -> &[u16] {
        if self.tls_cert.is_empty() { &[] } else { &self.tls_listen }
    }

    pub fn identities(&self) -> anyhow::Result<Vec<Identity>> {
        if self.tls_cert.len() != self.tls_key.len() {
            return Err(usage("give one --tls-key for each --tls-cert, in the same order"));
        }
        let pairs = self.tls_cert.iter().zip(&self.tls_key);
        Ok(pairs.map(|(certificate, key)| Identity::new(certificate, key)).collect())
    }

    pub fn acceptor(&self, cores: usize) -> anyhow::Result<Option<Acceptor>> {
        let (identities, workers) =
            (self.identities()?, self.tls_workers.map_or(cores, usize::from));
        (!identities.is_empty())
            .then(|| Acceptor::new(identities, workers))
            .transpose()
            .map_err(usage)
    }
}
