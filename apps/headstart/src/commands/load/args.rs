//! The flags of `load`, and the plan that they make.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, ensure};
use clap::value_parser;
use headstart_input::parse_size;
use headstart_load::{
    Header, Mix, Plan, Resolve, Threshold, Url, parse_duration, parse_request_rate, parse_start,
};
use headstart_runtime::Config;
use headstart_stack::Bytes;
use headstart_tls::{Connector, Identity, SetupError, Trust};
use headstart_units::Duration;

use super::foreign::ForeignArgs;
use super::protocol::ProtocolArgs;
use super::route;
use crate::args::device::DeviceArgs;
use crate::args::tcp::TcpArgs;

/// How long each rate of --find-rate is measured by default.
const TRIAL: Duration = Duration::from_secs(2);
const FIRST_TRIAL_RATE: f64 = 100.0;

#[derive(clap::Args)]
pub struct Args {
    /// What to request. With --urls, only the server of the list's paths
    #[arg(required_unless_present = "urls")]
    url: Option<Url>,
    #[command(flatten, next_help_heading = "Load")]
    pub(super) load: LoadArgs,
    #[command(flatten, next_help_heading = "Requests")]
    request: RequestArgs,
    #[command(flatten, next_help_heading = "HTTP/2")]
    protocol: ProtocolArgs,
    #[command(flatten, next_help_heading = "HTTPS")]
    pub(super) tls: TlsArgs,
    #[command(flatten, next_help_heading = "Results")]
    pub(super) output: OutputArgs,
    #[command(flatten)]
    pub(super) device: DeviceArgs,
    #[command(flatten)]
    pub(super) tcp: TcpArgs,
    #[command(flatten)]
    _foreign: ForeignArgs,
}

#[derive(clap::Args)]
pub(super) struct LoadArgs {
    /// Connections that carry requests at once
    #[arg(short, long, alias = "clients", value_name = "N", default_value_t = 10)]
    connections: u32,
    /// Poll on this many CPUs, but leave one free; --cores chooses them instead [default: 1]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    threads: Option<u32>,
    /// Send exactly this many requests, unless a --duration ends first
    #[arg(short = 'n', long, value_name = "N", conflicts_with = "warmup")]
    requests: Option<u64>,
    /// Begin this many requests each second, whatever the server does, and time each from when it
    /// was due. Without it, each connection asks again as soon as it is answered
    #[arg(short = 'R', long, value_name = "PER_SECOND", value_parser = parse_request_rate)]
    rate: Option<f64>,
    /// The same as a rate for each connection
    #[arg(long, value_name = "PER_SECOND", value_parser = parse_request_rate, conflicts_with = "rate")]
    rps: Option<f64>,
    /// Search for the highest rate that holds this without errors, such as 'p99<5ms'; repeatable.
    /// Each trial lasts --duration, and the first has --rate
    #[arg(long, value_name = "CONDITION")]
    #[arg(conflicts_with_all = ["requests", "ramp_to", "start_at", "fail_if", "hdr_log", "hgrm"])]
    pub find_rate: Vec<Threshold>,
    /// Change the rate in a straight line, from --rate to this at the end
    #[arg(long, value_name = "PER_SECOND", value_parser = parse_request_rate)]
    ramp_to: Option<f64>,
    /// Space the requests of --rate at random, as independent users would
    #[arg(long)]
    poisson: bool,
    /// How long to measure; a bare number is seconds [default: 10s, or 2s for --find-rate]
    #[arg(short, short_alias = 'D', long, value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,
    /// Run this long first, without measuring
    #[arg(long, alias = "warm-up-time", value_name = "TIME", default_value = "0s", value_parser = parse_duration)]
    pub warmup: Duration,
    /// Begin at this time, such as 2030-01-31T12:00:00Z, or in seconds since 1970
    #[arg(long, value_name = "TIME", value_parser = parse_start)]
    pub start_at: Option<SystemTime>,
    /// Use a new connection for each request
    #[arg(long)]
    close: bool,
    /// How long a connection may take to open, and a response to be complete
    #[arg(short = 'T', long, value_name = "TIME", default_value = "5s", value_parser = parse_duration)]
    timeout: Duration,
    /// Also hold this many connections open that carry no request
    #[arg(long, value_name = "N", default_value_t = 0)]
    idle_connections: u32,
    /// How many kept-alive connections each core opens at once
    #[arg(long, value_name = "N", default_value_t = 256)]
    handshakes: u32,
    /// Repeat the draws of --poisson and --urls [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

#[derive(clap::Args)]
struct RequestArgs {
    /// Draw each request from a list, whose lines are `[WEIGHT] URL` or `[WEIGHT] /PATH`
    #[arg(short = 'i', long, alias = "input-file", value_name = "FILE")]
    urls: Option<PathBuf>,
    /// The method [default: GET, or POST with a body]
    #[arg(short = 'X', long)]
    method: Option<String>,
    /// Add or replace a header; repeatable
    #[arg(short = 'H', long, value_name = "NAME: VALUE")]
    header: Vec<Header>,
    /// Send this text as the body
    #[arg(long, value_name = "TEXT", conflicts_with_all = ["body_file", "body_size"])]
    body: Option<String>,
    /// Send this file's bytes as the body
    #[arg(long, alias = "data", value_name = "FILE", conflicts_with = "body_size")]
    body_file: Option<PathBuf>,
    /// Send this many random bytes as the body
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    body_size: Option<u64>,
    /// Use this address for a host name, in place of the system's resolver; repeatable, and the
    /// addresses of one name share the load
    #[arg(long, value_name = "HOST:PORT:ADDRESS")]
    resolve: Vec<Resolve>,
}

#[derive(clap::Args)]
pub(super) struct TlsArgs {
    /// Trust the certificates in this file, in place of the system's
    #[arg(long, visible_alias = "cacert", value_name = "PEM", conflicts_with = "insecure")]
    ca_cert: Option<PathBuf>,
    /// Accept any certificate
    #[arg(short = 'k', long)]
    insecure: bool,
    /// Show this certificate chain to a server that asks for one
    #[arg(long, value_name = "PEM")]
    cert: Option<PathBuf>,
    /// The key of --cert [default: in the same file]
    #[arg(long, value_name = "PEM", requires = "cert")]
    key: Option<PathBuf>,
    /// Resume no session, so that every handshake is a full one
    #[arg(long)]
    full_handshakes: bool,
}

#[derive(clap::Args)]
pub(super) struct OutputArgs {
    /// Print the results as one JSON object
    #[arg(long)]
    pub json: bool,
    /// Also print the percentiles as wrk2 does
    #[arg(short = 'L', long, conflicts_with_all = ["json", "find_rate"])]
    pub latency: bool,
    /// The same, and the times from when each request was sent, which hide a stall
    #[arg(short = 'U', long, alias = "u_latency", conflicts_with_all = ["json", "find_rate"])]
    pub u_latency: bool,
    /// Print no progress
    #[arg(short, long)]
    pub quiet: bool,
    /// Exit with 1 if this holds, such as 'p99>5ms', 'errors>0' or 'rate<10k'; repeatable
    #[arg(long, value_name = "CONDITION")]
    pub fail_if: Vec<Threshold>,
    /// Write completion times as an HdrHistogram interval log, with those of connect and first
    /// byte in files beside it
    #[arg(long, value_name = "FILE")]
    pub hdr_log: Option<PathBuf>,
    /// Write the percentiles of completion times in HdrHistogram's .hgrm format
    #[arg(long, value_name = "FILE")]
    pub hgrm: Option<PathBuf>,
    /// Append one JSON line for each finished connection
    #[arg(long, value_name = "FILE")]
    pub log: Option<PathBuf>,
}

impl Args {
    /// The plan, to which `config` is fitted. Every error is the user's to fix.
    pub(super) fn plan(&self, config: &mut Config) -> anyhow::Result<Plan> {
        let Self { load, request, .. } = self;
        let mix = match (&request.urls, self.url.clone()) {
            (Some(list), base) => Mix::read(list, base)?,
            (None, url) => url.context("give a URL")?.into(),
        };
        let mut servers = route::choose(&mix.server().resolve(&request.resolve)?, config)?;
        let mut plan = Plan::new(mix, servers.remove(0));
        plan.more_servers = servers;
        plan.method = request.method.clone();
        plan.headers = request.header.clone();
        plan.body = request.body()?;
        plan.http2 = self.protocol.http2(plan.mix.server().is_tls())?;
        plan.connections = load.connections;
        plan.idle_connections = load.idle_connections;
        plan.handshakes = load.handshakes;
        plan.close = load.close;
        plan.rate = load.rate.or(load.rps.map(|each| each * f64::from(load.connections)));
        plan.ramp_to = load.ramp_to;
        plan.poisson = load.poisson;
        plan.warm_up = load.warmup;
        plan.requests = load.requests;
        plan.uncorrected = self.output.u_latency;
        plan.duration = match load.duration {
            Some(duration) => duration,
            None if !load.find_rate.is_empty() => TRIAL,
            None if load.requests.is_some() && load.ramp_to.is_none() => Plan::UNTIL_SENT,
            None => plan.duration,
        };
        plan.timeout = load.timeout;
        plan.seed = load.seed.unwrap_or(plan.seed);
        if !load.find_rate.is_empty() {
            plan.rate.get_or_insert(FIRST_TRIAL_RATE);
        }
        plan.check()?;
        plan.configure(&mut config.stack);
        if let Some(threads) = load.threads.filter(|_| config.cores.is_empty()) {
            config.cores = cpus_for(threads, load.connections, headstart_lab::allowed_cpus()?);
        }
        Ok(plan)
    }
}

/// Which of the `allowed` CPUs --threads polls on; none stands for one core that is not pinned. A
/// poll core keeps its CPU busy, so one is left for the kernel and for a server on this host.
fn cpus_for(threads: u32, connections: u32, mut allowed: Vec<usize>) -> Vec<usize> {
    let most = allowed.len().saturating_sub(1).clamp(1, Config::MAX_CORES);
    let count = (threads.min(connections) as usize).min(most);
    if threads as usize > most {
        tracing::info!("--threads {threads}: polling on {count} of {} CPUs", allowed.len());
    }
    if count > 1 { allowed.split_off(allowed.len() - count) } else { Vec::new() }
}

impl RequestArgs {
    fn body(&self) -> anyhow::Result<Option<Bytes>> {
        if let Some(path) = &self.body_file {
            let body =
                read_body(path).with_context(|| format!("--body-file {}", path.display()))?;
            return Ok(Some(body.into()));
        }
        let Some(size) = self.body_size else { return Ok(self.body.clone().map(Bytes::from)) };
        let mut body = room_for(size).context("--body-size")?;
        body.resize(size as usize, 0);
        fastrand::Rng::with_seed(size).fill(&mut body);
        Ok(Some(body.into()))
    }
}

fn room_for(size: u64) -> anyhow::Result<Vec<u8>> {
    ensure!(size <= Plan::MAX_BODY, "a body holds at most {} bytes", Plan::MAX_BODY);
    let mut body = Vec::new();
    body.try_reserve_exact(size as usize)?;
    Ok(body)
}

fn read_body(path: &Path) -> anyhow::Result<Vec<u8>> {
    let file = File::open(path)?;
    let mut body = room_for(file.metadata()?.len())?;
    // A pipe has no length, so the plan's check refuses one that is too long.
    file.take(Plan::MAX_BODY + 1).read_to_end(&mut body)?;
    Ok(body)
}

impl TlsArgs {
    pub fn connector(&self, plan: &Plan, cores: usize) -> Result<Connector, SetupError> {
        let trust = match &self.ca_cert {
            Some(path) => Trust::File(path.clone()),
            None if self.insecure => Trust::Anyone,
            None => Trust::System,
        };
        let mut connector = Connector::new(&trust, cores)?;
        if let Some(cert) = &self.cert {
            let identity = Identity::new(cert, self.key.as_ref().unwrap_or(cert));
            connector = connector.with_identity(&identity)?;
        }
        if plan.http2.is_some() {
            connector = connector.offering_http2();
        }
        Ok(if self.full_handshakes { connector.without_resumption() } else { connector })
    }
}

#[cfg(test)]
mod tests {
    use super::cpus_for;

    #[test]
    fn threads_take_the_last_cpus_and_leave_one_free() {
        let four = || vec![0, 2, 5, 7];
        assert_eq!(cpus_for(2, 10, four()), [5, 7]);
        assert_eq!(cpus_for(64, 10, four()), [2, 5, 7]);
        assert_eq!(cpus_for(64, 2, four()), [5, 7]);
        assert!(cpus_for(1, 10, four()).is_empty() && cpus_for(8, 10, vec![0, 1]).is_empty());
    }
}
