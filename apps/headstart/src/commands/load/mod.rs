//! `headstart load`.

mod args;
mod files;
mod foreign;
mod monitor;
mod protocol;
mod route;
mod wire;

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::{Context, bail, ensure};
pub use args::Args;
use files::Files;
use headstart_load::{Results, Run, Search};
use headstart_ops::{Recorder, Recording};
use headstart_runtime::{Observer, Runtime, Summary};
use headstart_tls::Tls;
use headstart_units::Duration;
use monitor::{Ends, Monitor, on_clock};
use signal_hook::consts::{SIGINT, SIGTERM};
use wire::Wire;

use crate::args::device;
use crate::failure::usage;

/// The time to close the connections at the end, before the rest are reset.
const DRAIN: Duration = Duration::from_millis(400);
const DRAIN_EACH: Duration = Duration::from_micros(10);

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut config = args.device.config()?;
    let mut plan = args.plan(&mut config).map_err(usage)?;
    args.tcp.apply(&mut config)?;
    // The default TAP has no address until it is open.
    if !config.stack.addresses.is_empty() {
        plan.check_sources(&config.stack.addresses).map_err(usage)?;
    }
    let conditions = Some(args.load.find_rate.clone()).filter(|all| !all.is_empty());
    let search = conditions.map(|conditions| Search::new(plan.clone(), conditions));
    let search = search.transpose().map_err(usage)?;
    let cores = config.cores.len().max(1);
    let connector = plan.mix.server().is_tls().then(|| args.tls.connector(&plan, cores));
    let connector = connector.transpose().map_err(usage)?;
    let files = Files::check(&args.output).map_err(usage)?;
    if let Some(late) = args.load.start_at.and_then(|start| start.elapsed().ok()) {
        let late = late.as_secs_f64();
        return Err(usage(format!("--start-at was {late:.1} s ago, by this machine's clock")));
    }
    let signalled = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&signalled))?;
    }

    let runtime = Runtime::open(config).map_err(device::failed)?;
    plan.check_sources(runtime.addresses()).map_err(usage)?;
    let (clock, handle) = (runtime.clock(), runtime.handle());
    let recording = args.output.log.as_deref().map(|path| {
        let context = headstart_ops::Context::new(runtime.cache(), move || clock.now());
        Recording::start(&context, cores, Some(path), None)
    });
    let recording = recording.transpose().map_err(usage)?;
    plan.start = args.load.start_at.map(|start| on_clock(clock, start));
    let drain = DRAIN + DRAIN_EACH * u64::from(plan.connections + plan.idle_connections);
    let prepare = if search.is_some() { Run::trial } else { Run::new };
    let (run, collector) = prepare(plan, cores).map_err(usage)?;

    // Runs the cores until `follow`, on a thread of its own, returns.
    let drive = |follow: Follow| {
        let cores_ended = AtomicBool::new(false);
        let ends = Ends { signalled: &signalled, cores_ended: &cores_ended };
        let ran = thread::scope(|scope| {
            scope.spawn(|| {
                follow(&ends);
                recording.iter().for_each(|recording| recording.expect_stop(drain));
                handle.drain(drain);
            });
            let ran = runtime.run(|core| {
                let client = run.client(core.index());
                let service = match &connector {
                    Some(connector) => Tls::client(client, connector, core.waker()),
                    None => Tls::plain(client),
                };
                (service, Log(recording.as_ref().map(|recording| recording.recorder(core.index()))))
            });
            cores_ended.store(true, Ordering::Relaxed);
            ran
        });
        recording.map(Recording::finish);
        ran.map_err(device::failed)
    };

    if let Some(mut search) = search {
        let mut searched = Ok(());
        let first = (run.clone(), collector);
        drive(Box::new(|ends| searched = monitor::search(&args, &mut search, first, ends)))?;
        return searched.and_then(|()| conclude_search(&args, &search));
    }
    let mut monitor = Monitor::new(&args, clock, handle.clone(), collector, files);
    drive(Box::new(|ends| monitor.watch(&run, ends)))?;
    let (results, wire, written) = monitor.finish();
    print(&args, &results, &wire).context("cannot print the results")?;
    written?;
    if let Some(failure) = results.failure() {
        bail!(failure);
    }
    let breaches: Vec<_> = args.output.fail_if.iter().filter_map(|t| t.breach(&results)).collect();
    ensure!(breaches.is_empty(), "--fail-if {}", breaches.join("\n  and "));
    Ok(())
}

type Follow<'a> = Box<dyn FnOnce(&Ends) + Send + 'a>;

fn conclude_search(args: &Args, search: &Search) -> anyhow::Result<()> {
    let text = if args.output.json { search.json() } else { search.to_string() };
    writeln!(io::stdout(), "{text}").context("cannot print the results")?;
    search.warning().inspect(|warning| tracing::warn!("{warning}"));
    ensure!(search.rate().is_some(), "--find-rate: no rate that was tried holds the condition");
    Ok(())
}

fn print(args: &Args, results: &Results, wire: &Wire) -> io::Result<()> {
    // In one write, so that a reader such as `head` does not leave half way.
    let (output, mut out) = (&args.output, Vec::new());
    match output.json {
        true => writeln!(out, "{}", results.json())?,
        false => writeln!(out, "{results}\n\n{wire}")?,
    }
    if output.latency || output.u_latency {
        writeln!(out)?;
        results.write_wrk2(&mut out)?;
    }
    io::stdout().write_all(&out)?;
    results.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(())
}

/// The cores' way into `--log`, if there is one.
struct Log(Option<Recorder>);

impl Observer for Log {
    #[inline]
    fn finished(&mut self, summary: &Summary) {
        self.0.iter_mut().for_each(|recorder| recorder.finished(summary));
    }
}
