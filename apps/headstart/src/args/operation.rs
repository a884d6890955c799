//! The flags for running a server.

use std::net::SocketAddr;
use std::path::PathBuf;

use headstart_input::{parse_time, read_pem};
use headstart_ops::{Redis, check_appendable, check_replaceable};
use headstart_units::Duration;

use crate::failure::usage;

const SHORTEST_STATE_INTERVAL: Duration = Duration::from_millis(1);

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Operation")]
pub struct OperationArgs {
    /// Append a line of JSON for each finished connection; SIGHUP reopens it
    #[arg(long, value_name = "FILE")]
    pub log: Option<PathBuf>,

    /// Append completion times as an HdrHistogram interval log, with hits and misses beside it
    #[arg(long, value_name = "FILE")]
    pub hdr_log: Option<PathBuf>,

    /// Serve Prometheus /metrics and /health on this address of the kernel's
    #[arg(long, value_name = "IP:PORT")]
    pub metrics: Option<SocketAddr>,

    /// Listen for `headstart cache` and `headstart purge` on this Unix socket
    #[arg(long, value_name = "SOCKET")]
    pub control: Option<PathBuf>,

    /// Keep the state cache in this file across restarts
    #[arg(long, value_name = "FILE")]
    pub state_file: Option<PathBuf>,

    /// How often to save the state file
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_interval)]
    pub state_interval: Duration,

    /// Share the state cache with other servers: redis://[[USER]:PASSWORD@]HOST[:PORT][/DB],
    /// rediss://… for TLS, or unix:///PATH
    #[arg(long, value_name = "URL")]
    redis: Option<String>,

    /// Trust these certificates for rediss://, in place of the system's
    #[arg(long, value_name = "PEM")]
    redis_ca: Option<PathBuf>,

    /// How long open connections may go on after SIGTERM
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_time)]
    pub drain: Duration,

    /// After SIGTERM, fail /health for this long while still serving new clients, and then drain
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_time)]
    pub drain_delay: Duration,

    /// Check the settings, files and certificates, and exit without touching a device
    #[arg(long)]
    pub check: bool,

    /// Become this user once the device is open
    #[arg(long, value_name = "NAME")]
    pub user: Option<String>,
}

impl OperationArgs {
    pub fn redis(&self) -> anyhow::Result<Option<Redis>> {
        let Some(url) = &self.redis else {
            return match self.redis_ca {
                Some(_) => Err(usage("--redis-ca needs --redis rediss://HOST")),
                None => Ok(None),
            };
        };
        let authorities = self.redis_ca.as_ref().map(read_pem);
        Redis::new(url, authorities.transpose().map_err(usage)?.as_deref()).map(Some).map_err(usage)
    }

    /// Checks that this user could open the outputs.
    pub fn check_outputs(&self) -> anyhow::Result<()> {
        let logs = [("--log", &self.log), ("--hdr-log", &self.hdr_log)];
        for (flag, path) in logs {
            path.iter().try_for_each(|path| check_appendable(flag, path)).map_err(usage)?;
        }
        for (flag, path) in [("--control", &self.control), ("--state-file", &self.state_file)] {
            path.iter().try_for_each(|path| check_replaceable(flag, path)).map_err(usage)?;
        }
        Ok(())
    }

    /// Each file that the server writes, with its flag.
    pub fn outputs<'a>(
        &'a self,
        access_log: &'a Option<PathBuf>,
    ) -> impl Iterator<Item = (&'static str, &'a PathBuf)> {
        let paths = [
            ("--access-log", access_log),
            ("--log", &self.log),
            ("--hdr-log", &self.hdr_log),
            ("--control", &self.control),
            ("--state-file", &self.state_file),
        ];
        paths.into_iter().filter_map(|(flag, path)| Some((flag, path.as_ref()?)))
    }

    /// Two outputs in one file would destroy each other.
    pub fn check_paths_differ(&self, access_log: &Option<PathBuf>) -> anyhow::Result<()> {
        let mut seen: Vec<(&str, PathBuf)> = Vec::new();
        for (flag, path) in self.outputs(access_log) {
            let path = path.canonicalize().or_else(|_| std::path::absolute(path)).map_err(usage)?;
            if let Some((other, _)) = seen.iter().find(|(_, earlier)| *earlier == path)
                && (path.is_file() || !path.exists())
            {
                let path = path.display();
                return Err(usage(format_args!("{other} and {flag} are both {path}")));
            }
            seen.push((flag, path));
        }
        Ok(())
    }
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    match parse_time(text).map_err(|error| error.to_string())? {
        time if time < SHORTEST_STATE_INTERVAL => Err("give at least 1ms".into()),
        time => Ok(time),
    }
}
