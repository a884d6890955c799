//! Hits beside a folder and nginx, a returning client's miss, and a crowd on one cold object.

use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use anyhow::{Result, anyhow};
use headstart_benches::{
    Bench, Cpus, Millis, ORIGIN, Row, Sender, Server, median, ratio, start_origin, wrk,
};
use headstart_lab::{Bandwidth, Duration, KernelCongestion, Network, Nginx, Offloads, Shape, Site};

use crate::edge::{Edge, connect, direct, expect, metric};

/// What a hit's head has and a file's lacks. It takes the client time to read.
const FIELDS_OF_A_HIT: [&str; 6] = [
    "--header=Age: 10",
    "--header=Cache-Status: headstart; hit",
    "--header=Server: nginx/1.22.1",
    "--header=Expires: Thu, 01 Jan 2026 00:00:00 GMT",
    "--header=Cache-Control: max-age=86400",
    "--header=Via: 1.1 headstart",
];

pub fn hits(bench: &Bench) -> Result<()> {
    for (name, size, connections) in [("1 KiB", 1 << 10, 64), ("1 MiB", 1 << 20, 8)] {
        let case = format!("hits, wrk {name}");
        if !bench.wants(&case) {
            continue;
        }
        let (site, cache) = (Site::new()?, Site::new()?);
        let content = site.add("file", size)?;
        let veth = || Network::builder().offloads(Offloads::Off);
        let edge = Edge::start(veth(), &site, &cache, &[])?;
        let folder = Server::on(veth(), Sender::Headstart(&[]), &site)?;
        let same_head = Server::on(veth(), Sender::Headstart(&FIELDS_OF_A_HIT), &site)?;
        let kernel = veth().build()?;
        kernel.use_kernel_server(KernelCongestion::Cubic)?;
        let origin = start_origin(&site, kernel.server())?;
        let nginx = Nginx::new(site.path()).cache_of(ORIGIN).cpu(Cpus::choose()?.server);
        let nginx = nginx.start(kernel.server())?;
        edge.server.curl("file", &content)?;
        headstart_lab::Curl::new(&kernel.url("file")).run(kernel.client())?;
        // From here on, a miss of nginx is an error.
        drop(origin);

        let servers = [
            (&edge.server.network, &edge.server.process),
            (&folder.network, &folder.process),
            (&kernel, &nginx),
            (&same_head.network, &same_head.process),
        ];
        let load = |(network, process): (&Network, _)| {
            wrk(network, process, &network.url("file"), connections, 1).map(|run| run.per_second)
        };
        let runs = (0..bench.runs(9)).map(|_| servers.into_iter().map(load).collect());
        let runs = runs.collect::<Result<Vec<Vec<_>>>>()?;
        let rate = |at: usize| median(runs.iter().map(|run| run[at]));
        let beside = |at: usize, unit| {
            let row = Row::new(&case, median(runs.iter().map(|run| run[0] / run[at])), unit);
            row.note(format!("{:.0}/s beside {:.0}/s", rate(0), rate(at)))
        };
        bench.report(beside(1, "x a folder's rate").at_least(0.95));
        bench.report(beside(3, "x one with its head"));
        bench.report(beside(2, "x proxy_cache"));
    }
    Ok(())
}

pub fn misses(bench: &Bench) -> Result<()> {
    for (mbps, rtt, kib) in
        [(100, 50, 1024), (100, 50, 128), (20, 50, 1024), (100, 100, 4096), (500, 100, 1024)]
    {
        let case = format!("miss, {mbps}mbit {rtt}ms {kib}KiB");
        if !bench.wants(&case) {
            continue;
        }
        let shape = Shape::new(Bandwidth::from_mbps(mbps), Duration::from_millis(rtt));
        let site = Site::new()?;
        let content = site.add("file", kib << 10)?;
        let mut times = Vec::new();
        for _ in 0..bench.runs(5) {
            let link = Network::builder().link(shape.clone()).link_cpu(Cpus::choose()?.link);
            let cache = Site::new()?;
            let edge = Edge::start(link, &site, &cache, &[])?;
            edge.server.curl("file?first", &content)?;
            times.push(edge.server.curl("file?second", &content)?);
        }
        let (time, floor) = (median(times), shape.floor(content.len() as u64, 2));
        let row = Row::new(case, ratio(time, floor), "x floor").at_most(1.15);
        bench.report(row.note(format!("{}; floor {}", Millis(time), Millis(floor))));
    }
    Ok(())
}

pub fn herd(bench: &Bench) -> Result<()> {
    const CASE: &str = "1,000 clients, one cold 100 MiB";
    const CLIENTS: usize = 1000;
    if !bench.wants(CASE) {
        return Ok(());
    }
    let (site, cache) = (Site::new()?, Site::new()?);
    let content = site.add("film", 100 << 20)?;
    let edge = Edge::start(direct(), &site, &cache, &[])?;
    // One kernel has the memory for all these clients, and drops their data when it runs short.
    edge.server.network.client().sysctl("net.ipv4.tcp_rmem", "4096 131072 262144")?;
    let clients = (0..CLIENTS).map(|_| connect(&edge.server)).collect::<Result<Vec<_>>>()?;
    let (start, began) = (Barrier::new(CLIENTS), Instant::now());
    let download = |mut client| {
        start.wait();
        expect(&mut client, "film", &content)
    };
    thread::scope(|scope| {
        let threads: Vec<_> = clients.into_iter().map(|it| scope.spawn(|| download(it))).collect();
        threads.into_iter().try_for_each(|it| it.join().map_err(|_| anyhow!("a client failed"))?)
    })?;
    let copies = metric(&edge.server, "origin_bytes_total")? / content.len() as f64;
    let requests = metric(&edge.server, "origin_latency_seconds_count")?;
    let note = format!("in {requests} request(s); all bytes exact after {:.0?}", began.elapsed());
    bench.report(Row::new(CASE, copies, "x from the origin").at_most(1.0).note(note));
    Ok(())
}
