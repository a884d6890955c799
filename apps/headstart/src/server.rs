//! What `serve` and `proxy` share: the device, what runs beside its cores, and signals.

mod args;
mod flags;
mod probe;
mod reload;
mod signals;

use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread;

use anyhow::{Context as _, Result};
use headstart_http::{AccessLog, LogFormat};
use headstart_ops::{
    Account, Context, ControlServer, MetricsServer, Probe, Purger, Recording, Redis, Sharing,
    StateFile,
};
use headstart_runtime::{ChunkSource, Core, Runtime, Service};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub use self::args::ServerArgs;
pub use self::flags::Flags;
use self::probe::Status;
pub use self::reload::Reload;
use self::reload::Reloader;
use crate::args::device;
use crate::args::operation::OperationArgs;
use crate::failure::usage;

/// An open device, ready to run a service.
pub struct Server {
    runtime: Runtime,
    operation: OperationArgs,
    ports: Vec<u16>,
    example: String,
    account: Option<Account>,
    redis: Option<Redis>,
    metrics: Option<TcpListener>,
    signals: Signals,
    flags: Flags,
    access_log: Option<(PathBuf, LogFormat, AccessLog)>,
    purger: Option<Purger>,
}

impl Server {
    /// Does what may need root. A signal that arrives from now on is handled by [`Server::run`].
    pub fn open(args: &ServerArgs, flags: Flags, ports: &[u16]) -> Result<Self> {
        let signals = Signals::new([SIGHUP, SIGINT, SIGTERM]).context("cannot catch signals")?;
        let mut config = args.config()?;
        config.stack.listen = ports.to_vec();
        let operation = args.operation.clone();
        let (redis, account) = (operation.redis()?, args.account()?);
        let metrics = operation.metrics.map(bind_metrics).transpose()?;
        let runtime = Runtime::open(config).map_err(device::failed)?;
        let (ports, example) = (ports.to_vec(), String::new());
        Ok(Self {
            runtime,
            operation,
            ports,
            example,
            account,
            redis,
            metrics,
            signals,
            flags,
            access_log: None,
            purger: None,
        })
    }

    pub fn chunks(&self) -> Arc<dyn ChunkSource> {
        self.runtime.chunks()
    }

    pub fn cores(&self) -> usize {
        self.runtime.cores()
    }

    /// Has the responses that the cores put into the result appended to `path`.
    pub fn log_responses(&mut self, path: &Path, format: LogFormat) -> AccessLog {
        let log = AccessLog::new(self.cores());
        self.access_log = Some((path.to_owned(), format, log.clone()));
        log
    }

    /// Has `headstart purge` answered by `purge`.
    pub fn purge_with(&mut self, purge: impl Fn(&str) -> io::Result<u64> + Send + Sync + 'static) {
        self.purger = Some(Arc::new(purge));
    }

    /// Has the `curl` line of a TAP device ask for this file, in place of `/`.
    pub fn suggest(&mut self, file_name: &str) {
        const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
        self.example = utf8_percent_encode(file_name, ENCODED).to_string();
    }

    /// Runs a service on each core until a signal stops it, then prints the completion times.
    /// `reload` and `probe` are called off the poll cores.
    pub fn run<S: Service>(
        self,
        reload: impl Reload + 'static,
        probe: impl Probe,
        service: impl Fn(&Core) -> S + Sync,
    ) -> Result<()> {
        let Self { runtime, operation, account, redis, metrics, mut signals, flags, .. } = self;
        // Files are opened after this, so that the user can reopen and replace them.
        account.map(|account| account.assume()).transpose().map_err(explain)?;
        let status = Arc::new(Status::default());
        let probe = probe::Cores {
            handle: runtime.handle(),
            clock: runtime.clock(),
            status: status.clone(),
            service: Box::new(probe),
        };
        let metrics = metrics.map(|socket| (socket, probe));
        let mut parts =
            Parts::start(&runtime, &operation, redis, metrics, self.purger).map_err(explain)?;
        if let Some((path, format, log)) = self.access_log {
            let mut reader = log.reader(format);
            let lines = move |clocks, out: &mut Vec<u8>| reader.read(clocks, out);
            parts.recording.add_access_log(&path, lines, log.dropped()).map_err(explain)?;
        }
        announce(&runtime, &self.ports, &self.example);
        let reloader = Reloader {
            service: Box::new(reload),
            cores: runtime.handle(),
            status,
            at_start: flags.clone(),
            applied: flags,
            ports: self.ports,
            drain: operation.drain,
            drain_delay: operation.drain_delay,
        };

        let (listening, recording) = (signals.handle(), &parts.recording);
        let outcome = thread::scope(|scope| {
            // A channel can be waited on with a deadline.
            let (caught, queue) = mpsc::sync_channel(0);
            let catch = move || signals.forever().try_for_each(|signal| caught.send(signal));
            let obey = move || signals::obey(&queue, reloader, recording);
            let thread = || thread::Builder::new().name("signals".into());
            thread().spawn_scoped(scope, obey).context("cannot start a thread")?;
            thread().spawn_scoped(scope, catch).context("cannot start a thread")?;
            let outcome = runtime.run(|core| (service(core), recording.recorder(core.index())));
            listening.close();
            outcome.map_err(device::failed)
        });
        parts.finish();
        outcome
    }
}

/// All that runs beside the cores.
struct Parts {
    recording: Recording,
    state_file: Option<StateFile>,
    sharing: Option<Sharing>,
    control: Option<ControlServer>,
    metrics: Option<MetricsServer>,
}

impl Parts {
    fn start(
        runtime: &Runtime,
        args: &OperationArgs,
        redis: Option<Redis>,
        metrics: Option<(TcpListener, probe::Cores)>,
        purger: Option<Purger>,
    ) -> Result<Self, headstart_ops::Error> {
        let clock = runtime.clock();
        let context = &mut Context::new(runtime.cache(), move || clock.now());
        context.purger = purger;
        let context = &*context;
        let (log, hdr_log) = (args.log.as_deref(), args.hdr_log.as_deref());
        let control = args.control.as_deref().map(|path| ControlServer::start(context, path));
        let control = control.transpose()?;
        let keep = |path| StateFile::start(context, path, args.state_interval.into());
        let serve_metrics = |(socket, probe)| MetricsServer::start(context, socket, probe);
        Ok(Self {
            recording: Recording::start(context, runtime.cores(), log, hdr_log)?,
            state_file: args.state_file.as_deref().map(keep).transpose()?,
            sharing: redis.map(|redis| Sharing::start(context, redis)).transpose()?,
            metrics: metrics.map(serve_metrics).transpose()?,
            control,
        })
    }

    fn finish(self) {
        drop((self.control, self.metrics));
        self.state_file.into_iter().for_each(StateFile::finish);
        self.sharing.into_iter().for_each(Sharing::finish);
        // With standard output closed, nobody wants the table.
        let _ = io::stdout().write_all(self.recording.finish().as_bytes());
    }
}

fn bind_metrics(address: SocketAddr) -> Result<TcpListener> {
    let socket = TcpListener::bind(address).map_err(|error| {
        anyhow::anyhow!(
            "cannot listen on {address}: {error}\n  \
             give --metrics a free port on an address of the kernel's, such as 127.0.0.1:9464"
        )
    })?;
    tracing::info!("metrics at http://{}/metrics", socket.local_addr()?);
    Ok(socket)
}

fn announce(runtime: &Runtime, ports: &[u16], example: &str) {
    let addresses = runtime.addresses().iter().map(|range| range.first());
    let sockets: Vec<_> =
        addresses.flat_map(|ip| ports.iter().map(move |&port| SocketAddr::new(ip, port))).collect();
    let list = sockets.iter().map(SocketAddr::to_string).collect::<Vec<_>>().join(", ");
    tracing::info!("listening on {list} through {}", runtime.device_name());
    let reachable = |host: std::net::IpAddr| sockets.iter().find(|s| s.is_ipv4() == host.is_ipv4());
    if let Some(socket) = runtime.host_address().and_then(reachable) {
        let _ = writeln!(io::stdout(), "curl {}{example}", url(*socket));
    }
}

fn url(socket: SocketAddr) -> String {
    let text = socket.to_string();
    match socket.port() {
        80 => format!("http://{}/", text.trim_end_matches(":80")),
        443 => format!("-k https://{}/", text.trim_end_matches(":443")),
        _ => format!("http://{text}/"),
    }
}

/// Gives the error its exit code.
pub fn explain(error: headstart_ops::Error) -> anyhow::Error {
    if error.is_usage() { usage(error) } else { error.into() }
}
