//! One core of `load` against one of `serve`, with no kernel between them. Every figure includes
//! the server's share, so it is a bound on the generator's own.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};
use headstart_benches::{Bench, Cpus, Row, Sender, Server, h2load, headstart, median};
use headstart_lab::{Network, Offloads, Process, Site, command};

use crate::{Results, start};

struct Rig {
    site: Site,
    _server: Process,
}

impl Rig {
    fn new() -> Result<Self> {
        let site = Site::new()?;
        site.add("file", 1024)?;
        let mut serve = command(headstart()?);
        serve.arg("serve").arg(site.path()).args(["--addr", "198.18.0.1/24"]);
        serve.args(["--cores", &Cpus::choose()?.server.to_string()]);
        serve.args(["--vdev", &format!("net_memif0,role=server,socket={}", site.file("memif"))]);
        // A million connections each wait long for their turn.
        serve.args(["--request-timeout", "10min", "--idle-timeout", "10min"]);
        let server = Process::spawn(serve)?;
        server.wait_for_output("198.18.0.1")?;
        Ok(Self { site, _server: server })
    }

    fn load(&self, flags: &str) -> Result<Process> {
        let mut load = command(headstart()?);
        load.args(["load", "http://198.18.0.1/file", "--addr", "198.18.0.100-198.18.0.199/24"]);
        load.args([
            "--vdev",
            &format!("net_memif0,role=client,socket={}", self.site.file("memif")),
        ]);
        start(load, flags)
    }

    /// The most resident memory during a run, in MiB.
    fn memory(&self, flags: &str) -> Result<(f64, Results)> {
        let (load, mut most) = (self.load(flags)?, 0);
        while load.is_running() {
            most = most.max(load.resident_bytes().unwrap_or(0));
            sleep(Duration::from_millis(100));
        }
        Ok((most as f64 / f64::from(1 << 20), Results::of(load)?))
    }

    /// The run with the greatest `score`.
    fn best(&self, runs: u32, flags: &str, score: fn(&Results) -> Result<f64>) -> Result<Results> {
        let mut scored = Vec::new();
        for _ in 0..runs {
            let results =
                Results::of(self.load(&format!("{flags} --warmup 200ms --duration 2s"))?)?;
            scored.push((score(&results)?, results));
        }
        Ok(scored.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).context("no run")?.1)
    }
}

/// h2load has only the kernel's sockets, so its best device is a veth with offloads.
fn beside_h2load(bench: &Bench, case: &str) -> Result<Row> {
    let round = |_| -> Result<[f64; 2]> {
        let rig = Rig::new()?;
        let ours = Results::of(rig.load("--http2 --connections 4 --streams 100 --duration 2s")?)?;
        let Rig { site, _server: on_memif } = rig;
        drop(on_memif);
        let veth = Network::builder().offloads(Offloads::On);
        let server = Server::on(veth, Sender::Headstart(&[]), &site)?;
        let url = server.network.url("file");
        let theirs = h2load(&server.network, &server.process, &url, "-c4 -m100 -D2")?.per_second;
        Ok([ours.get("/requests_per_second")?, theirs])
    };
    let rounds = (0..bench.runs(5)).map(round).collect::<Result<Vec<_>>>()?;
    let [ours, theirs] = [0, 1].map(|i| median(rounds.iter().map(|round| round[i])));
    let row = Row::new(case, median(rounds.iter().map(|it| it[0] / it[1])), "x h2load");
    Ok(row.at_least(1.5).note(format!("{ours:.0}/s; h2load {theirs:.0}/s")))
}

pub fn run(bench: &Bench) -> Result<()> {
    for (case, flags) in [
        ("memif: latency floor, closed loop", "--connections 1"),
        ("memif: latency floor, 100k/s", "--rate 100k"),
    ] {
        if bench.wants(case) {
            let best =
                Rig::new()?.best(bench.runs(3), flags, |run| Ok(-run.get("/latency_us/p50")?))?;
            let (min, p99) = (best.get("/latency_us/min")?, best.get("/latency_us/p99")?);
            let row = Row::new(case, best.get("/latency_us/p50")?, "µs at p50");
            bench.report(row.note(format!("min {min:.2}, p99 {p99:.2} µs")));
        }
    }
    for (case, flags, unit) in [
        ("memif: requests of 1 KiB", "--connections 256", "M requests/s"),
        ("memif: connections", "--connections 256 --close", "M connections/s"),
    ] {
        if bench.wants(case) {
            let best =
                Rig::new()?.best(bench.runs(3), flags, |run| run.get("/requests_per_second"))?;
            let row = Row::new(case, best.get("/requests_per_second")? / 1e6, unit);
            bench.report(row.note(format!("busy {:.0}%", 100.0 * best.get("/generator/busy")?)));
        }
    }
    let case = "memif: HTTP/2 requests of 1 KiB";
    if bench.wants(case) {
        bench.report(beside_h2load(bench, case)?);
    }
    for (case, flag) in [("memif: memory, kept alive", ""), ("memif: memory, --close", "--close")] {
        if bench.wants(case) {
            let rig = Rig::new()?;
            let run =
                |seconds| rig.memory(&format!("{flag} --connections 256 --duration {seconds}s"));
            let (short, long) = (run(2)?.0, run(20)?.0);
            let row = Row::new(case, long / short, "x in 10 x the time").at_most(1.02);
            bench.report(row.note(format!("{short:.1} MiB in 2 s, {long:.1} MiB in 20 s")));
        }
    }
    let case = "memif: 1,000,000 connections";
    if bench.wants(case) {
        let rig = Rig::new()?;
        let few = rig.memory("--connections 1000 --rate 100k --duration 1s")?.0;
        // Each connection carries one request.
        let (many, results) = rig.memory("--connections 1000000 --rate 100k --duration 10s")?;
        let row = Row::new(case, (many - few) * f64::from(1 << 20) / 999_000.0, "bytes each");
        let (opened, requests) = (results.get("/connections")?, results.get("/requests")?);
        bench.report(row.note(format!("{opened} opened, {requests} requests")));
    }
    Ok(())
}
