//! The schedule, a stall and a search, as nginx sees them over veth.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use headstart_benches::{Bench, Cpus, Row, headstart, median};
use headstart_lab::{CLIENT_V4, Network, Nginx, Offloads, Process, Signal, Site};

use crate::{Results, start};

/// The requests each second that nginx allows during a search.
const CAPACITY: u32 = 730;

struct Rig {
    network: Network,
    site: Site,
    nginx: Process,
}

impl Rig {
    /// It speaks HTTP/2 on port 81.
    fn new() -> Result<Self> {
        Self::with(|nginx| nginx)
    }

    fn with(configure: impl FnOnce(Nginx) -> Nginx) -> Result<Self> {
        let (network, site) = (Network::direct(Offloads::Off)?, Site::new()?);
        site.add("file", 1024)?;
        let nginx = configure(Nginx::new(site.path())).access_log(site.file("log").as_ref());
        let nginx = nginx
            .listen("80")
            .listen("81 http2")
            .cpu(Cpus::choose()?.server)
            .start(network.client())?;
        Ok(Self { network, site, nginx })
    }

    fn start(&self, http2: bool, flags: &str) -> Result<Process> {
        let (port, protocol) = if http2 { (81, "-c5 --http2 --streams 10") } else { (80, "-c50") };
        let url = format!("http://{CLIENT_V4}:{port}/file");
        let command = self.network.headstart_command(headstart()?, &["load", &url]);
        start(command, &format!("{protocol} {flags}"))
    }

    /// Starts a run of five seconds, and returns after its first.
    fn load(&self, rate: u32, http2: bool) -> Result<Process> {
        let load = self.start(http2, &format!("--duration 5s --rate {rate}"))?;
        load.wait_for_output("req/s")?;
        Ok(load)
    }

    fn logged_bytes(&self) -> Result<(u64, Instant)> {
        Ok((fs::metadata(self.site.file("log"))?.len(), Instant::now()))
    }

    /// The run's results, if its count is that of the access log.
    fn finish(&self, load: Process) -> Result<Results> {
        let results = Results::of(load)?;
        let (counted, log) =
            (results.get("/requests")?, fs::read_to_string(self.site.file("log"))?);
        let logged = log.lines().count();
        ensure!(counted == logged as f64, "counted {counted} requests, and nginx logged {logged}");
        Ok(results)
    }
}

pub fn run(bench: &Bench) -> Result<()> {
    for rate in [1000, 20_000] {
        let case = format!("nginx: offered rate, {rate}/s");
        if bench.wants(&case) {
            // The log's lines are equally long, so its growth gives the rate by another clock.
            let rig = Rig::new()?;
            let load = rig.load(rate, false)?;
            let sample = |_| {
                sleep(Duration::from_millis(100));
                rig.logged_bytes()
            };
            let samples = (0..34).map(sample).collect::<Result<Vec<_>>>()?;
            let requests = rig.finish(load)?.get("/requests")?;
            let line = rig.logged_bytes()?.0 as f64 / requests;
            let spans = samples.iter().zip(&samples[20..]);
            let seen =
                median(spans.map(|(from, to)| {
                    (to.0 - from.0) as f64 / line / (to.1 - from.1).as_secs_f64()
                }));
            let row = Row::new(case, 100.0 * (seen / f64::from(rate) - 1.0).abs(), "% off");
            let note = format!("nginx saw {seen:.1}/s; both counted {requests}");
            bench.report(row.at_most(0.5).note(note));
        }
    }
    let stalls = [("nginx: stopped for 1 s of 5", false), ("nginx: the same, HTTP/2", true)];
    for (case, http2) in stalls.into_iter().filter(|(case, _)| bench.wants(case)) {
        let rig = Rig::new()?;
        let load = rig.load(1000, http2)?;
        rig.nginx.signal(Signal::STOP)?;
        sleep(Duration::from_secs(1));
        rig.nginx.signal(Signal::CONT)?;
        let results = rig.finish(load)?;
        let [p50, p90, max] =
            ["p50", "p90", "max"].map(|key| results.get(&format!("/latency_us/{key}")));
        let (p50, p90, max) = (p50? / 1e3, p90? / 1e3, max? / 1e3);
        // It lies a little above, by the time that nginx takes to work off half of the backlog.
        let row = Row::new(case, (p90 - 500.0).abs(), "ms from 500").at_most(50.0);
        bench.report(row.note(format!("p50 {p50:.2}, p90 {p90:.0}, max {max:.0} ms")));
    }
    let searches = [("nginx: --find-rate", false), ("nginx: --find-rate, HTTP/2", true)];
    for (case, http2) in searches.into_iter().filter(|(case, _)| bench.wants(case)) {
        let rig = Rig::with(|nginx| nginx.capacity(CAPACITY))?;
        let search = rig.start(http2, "--find-rate p99<20ms")?;
        let rate = Results::parse(search)?.get("/rate")?;
        let row = Row::new(case, 100.0 * (rate / f64::from(CAPACITY) - 1.0).abs(), "% off");
        bench.report(row.at_most(5.0).note(format!("found {rate}/s; nginx allows {CAPACITY}/s")));
    }
    Ok(())
}
