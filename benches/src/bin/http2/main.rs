//! HTTP/2 in `serve`, beside nginx.

mod page;
mod servers;
mod urgent;

use std::process::ExitCode;

use anyhow::{Result, ensure};
use headstart_benches::{Bench, Cpus, Millis, Row, WrkRun, h2load, median, ratio};
use headstart_lab::{Bandwidth, Curl, Duration, Shape};

use servers::{Files, Kind, Server};

fn main() -> ExitCode {
    headstart_benches::run("HTTP/2, on one server CPU", |bench| {
        let files = Files::new()?;
        let shape = Shape::new(Bandwidth::from_mbps(100), Duration::from_millis(50));
        return_visits(bench, &files, &shape)?;
        // On the shorter path, a browser with one CPU is the limit.
        page::measure(bench, &files, Duration::from_millis(50))?;
        page::measure(bench, &files, Duration::from_millis(200))?;
        urgent::measure(bench, &files)?;
        requests(bench, &files)
    })
}

/// curl's second download, also when a client with small windows has come in between. Medians.
fn return_visits(bench: &Bench, files: &Files, shape: &Shape) -> Result<()> {
    let content = files.site.add("1MiB", 1 << 20)?;
    let time = |server: &Server| {
        let curl = Curl::new(&server.url("https", "1MiB")).args(["--http2", "-k"]);
        let download = curl.cpu(Cpus::choose()?.client).run(server.network.client())?;
        ensure!(download.body == content, "the file arrived with wrong bytes");
        std::thread::sleep(Duration::from_millis(200).into());
        Ok(download.time)
    };
    for (case, window_bits) in [
        ("return, curl", None),
        ("return after 16 KiB windows", Some(14)),
        ("return after 64 KiB windows", Some(16)),
        ("return after 256 KiB windows", Some(18)),
    ] {
        if !bench.wants(case) {
            continue;
        }
        let nginx = Server::start(Kind::Nginx, Some(shape), files)?;
        let mut runs = Vec::new();
        for _ in 0..bench.runs(if window_bits.is_some() { 3 } else { 5 }) {
            // A new server has an empty cache.
            let ours = Server::start(Kind::Headstart, Some(shape), files)?;
            let first = time(&ours)?;
            if let Some(bits) = window_bits {
                let (url, flags) = (ours.url("https", "1MiB"), format!("-n1 -w{bits}"));
                h2load(&ours.network, &ours.process, &url, &flags)?;
            }
            runs.push([first, time(&ours)?, time(&nginx)?]);
        }
        let [first, again, nginx] = [0, 1, 2].map(|i| median(runs.iter().map(|run| run[i])));
        let floor = shape.floor(content.len() as u64, 3);
        let row = Row::new(case, ratio(again, floor), "x floor").at_most(1.1);
        let [again, floor, first, nginx] = [again, floor, first, nginx].map(Millis);
        bench.report(
            row.note(format!("{again}; floor {floor}; first visit {first}; nginx {nginx}")),
        );
    }
    Ok(())
}

/// The best of alternating runs over veth.
fn requests(bench: &Bench, files: &Files) -> Result<()> {
    files.site.add("1KiB", 1 << 10)?;
    for (scheme, streams) in [("https", "-m100"), ("http", "-m100"), ("https", "-m10")] {
        let case = format!("h2load 1 KiB, {scheme} -c4 {streams}");
        if !bench.wants(&case) {
            continue;
        }
        let mut best = [WrkRun::default(); 2];
        for _ in 0..bench.runs(3) {
            for (kind, best) in [Kind::Headstart, Kind::Nginx].into_iter().zip(&mut best) {
                let server = Server::start(kind, None, files)?;
                let (url, flags) = (server.url(scheme, "1KiB"), format!("-D2 -c4 {streams}"));
                let run = h2load(&server.network, &server.process, &url, &flags)?;
                *best = if run.per_second > best.per_second { run } else { *best };
            }
        }
        let [ours, nginx] = best;
        let row = Row::new(case, ours.per_second / nginx.per_second, "x nginx").at_least(1.5);
        bench.report(row.note(format!("{ours}; nginx {nginx}")));
    }
    Ok(())
}
