//! `headstart load` to `headstart serve` over memif, beside what testpmd moves through it.

use std::fs;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use headstart_benches::{Cpus, ORIGIN, Row, median, start_origin};
use headstart_lab::{CLIENT_V4, Duration, Namespace, Process, SERVER_V4, Site};

const PAYLOAD: f64 = 1448.0;
const MIB: usize = 1 << 20;
/// Enough source addresses that no port is needed again while in TIME-WAIT.
const MANY_ADDRESSES: &str = "198.18.0.100-198.18.0.199/24";

#[derive(clap::Args)]
struct Options {
    /// The length of each run, in seconds
    #[arg(long, default_value_t = 2)]
    seconds: u64,
    /// More flags for the server, as one argument
    #[arg(long, default_value = "", allow_hyphen_values = true)]
    flags: String,
}

struct Case {
    name: &'static str,
    size: usize,
    files: usize,
    connections: u32,
    close: bool,
    target: Option<f64>,
}

#[derive(Clone, Copy, PartialEq)]
enum Source {
    Folder,
    /// A caching edge, with nginx behind it.
    Origin,
}

fn main() -> ExitCode {
    let title = "load to serve over memif, one core each; the best of alternating runs";
    headstart_benches::run_with(title, |bench, options: Options| {
        let case = |name, size, files, connections, close, target| Case {
            name,
            size,
            files,
            connections,
            close,
            target,
        };
        for case in [
            case("memif 1 MiB", MIB, 1, 4, false, Some(0.5)),
            case("memif 1 MiB, files past the cache", MIB, files_past_the_cache(), 4, false, None),
            case("memif 1 KiB, keep-alive", 1024, 1, 256, false, Some(16.0)),
            case("memif new connections", 64, 1, 256, true, Some(38.0)),
        ] {
            if bench.wants(case.name) {
                bench.report(measure(&case, bench.runs(3), &options)?);
            }
        }
        let hits = case("memif 1 KiB, hits of --origin", 1024, 1, 256, false, Some(0.95));
        if bench.wants(hits.name) {
            bench.report(measure_hits(&hits, bench.runs(7), &options)?);
        }
        Ok(())
    })
}

/// Four times the CPU's last-level cache, in MiB.
fn files_past_the_cache() -> usize {
    let text = fs::read_to_string("/sys/devices/system/cpu/cpu0/cache/index3/size");
    let kib = text.ok().and_then(|text| text.trim().strip_suffix('K')?.parse::<usize>().ok());
    (kib.unwrap_or(0) * 4 / 1024).max(128)
}

/// The case's files, and their list.
fn site_for(case: &Case) -> Result<Site> {
    let (site, mut list) = (Site::new()?, String::new());
    for file in 0..case.files {
        site.add(&file.to_string(), case.size)?;
        list += &format!("/{file}\n");
    }
    fs::write(site.file("urls"), list)?;
    Ok(site)
}

fn measure_hits(case: &Case, runs: u32, options: &Options) -> Result<Row> {
    let site = site_for(case)?;
    let rate = |source| headstart(case, &site, source, options);
    let pairs = (0..runs).map(|_| Ok((rate(Source::Origin)?, rate(Source::Folder)?)));
    let pairs = pairs.collect::<Result<Vec<_>>>()?;
    let note = format!(
        "the median pair; {:.2} M/s, and {:.2} M/s from a folder",
        median(pairs.iter().map(|pair| pair.0)) / 1e6,
        median(pairs.iter().map(|pair| pair.1)) / 1e6,
    );
    let ratio = median(pairs.iter().map(|(hits, files)| hits / files));
    let row = Row::new(case.name, ratio, "x a folder's rate").note(note);
    Ok(case.target.into_iter().fold(row, Row::at_least))
}

fn measure(case: &Case, runs: u32, options: &Options) -> Result<Row> {
    let (site, bulk) = (site_for(case)?, case.size == MIB);
    let (mut requests, mut frames) = (0.0f64, 0.0f64);
    for _ in 0..runs {
        frames = frames.max(testpmd(if bulk { 1514 } else { 64 }, options.seconds)?);
        requests = requests.max(headstart(case, &site, Source::Folder, options)?);
    }

    let peer = format!("testpmd {:.1} Mpps", frames / 1e6);
    Ok(if bulk {
        let bytes = requests * case.size as f64;
        let row = Row::new(case.name, bytes / PAYLOAD / frames, "x testpmd's frames");
        let note = format!("{:.1} Gbit/s from {} MiB; {peer}", bytes * 8e-9, case.files);
        case.target.into_iter().fold(row.note(note), Row::at_least)
    } else {
        let row = Row::new(case.name, frames / requests, "of its frames each");
        let note = format!("{:.2} M/s of {} bytes; {peer}", requests / 1e6, case.size);
        case.target.into_iter().fold(row.note(note), Row::at_most)
    })
}

/// The two ends of a memif pair. Their socket is abstract, so it belongs to the namespace.
struct Memif {
    host: Namespace,
    cpus: Cpus,
}

impl Memif {
    const SERVER: &str = "--vdev=net_memif0,role=server,socket=/bench";
    const CLIENT: &str = "--vdev=net_memif0,role=client,socket=/bench";

    fn new() -> Result<Self> {
        Ok(Self { host: Namespace::new()?, cpus: Cpus::choose()? })
    }

    /// Starts a program, and leaves DPDK's files in `folder`.
    fn start(&self, program: &Path, folder: &Site, words: &str, paths: &[&str]) -> Result<Process> {
        let mut command = self.host.command(program);
        command.args(words.split_whitespace()).args(paths).env("RUNTIME_DIRECTORY", folder.path());
        Process::spawn(command)
    }

    fn is_listening(&self) -> bool {
        let sockets = self.host.enter(|| fs::read_to_string("/proc/thread-self/net/unix"));
        sockets.is_ok_and(|sockets| sockets.contains("/bench"))
    }
}

/// Requests per second.
fn headstart(
    case: &Case,
    site: &Site,
    source: Source,
    Options { seconds, flags }: &Options,
) -> Result<f64> {
    let (memif, binary) = (Memif::new()?, headstart_benches::headstart()?);
    let (Cpus { server, client, .. }, megabytes) = (memif.cpus, 256 + case.files);
    let serve = format!(
        "serve {} --addr {SERVER_V4}/24 --cores {server} --store-memory {megabytes}MiB {flags}",
        Memif::SERVER
    );
    let cache = Site::new()?;
    let origin = (source == Source::Origin).then(|| start_origin(site, &memif.host)).transpose()?;
    let [folder, cache_folder] = [site, &cache].map(|it| it.file(""));
    let from = match origin {
        Some(_) => &[&cache_folder, "--origin", ORIGIN][..],
        None => &[&*folder],
    };
    let server = memif.start(&binary, site, &serve, from)?;
    server.wait_ready(|| memif.is_listening())?;

    // Long enough for the store to have read every file.
    let warm_up = 500 + 3 * case.files;
    let source =
        if case.close { format!("{MANY_ADDRESSES} --close") } else { format!("{CLIENT_V4}/24") };
    let load = format!(
        "load http://{SERVER_V4}/0 {} --addr {source} --cores {client} --connections {} \
        --warmup {warm_up}ms --duration {seconds}s --json",
        Memif::CLIENT,
        case.connections
    );
    let load = memif.start(&binary, site, &load, &["--urls", &site.file("urls")])?;
    let output = load.wait(Duration::from_secs(seconds + 30))?.success()?;
    server.stop()?;
    let result: serde_json::Value = serde_json::from_slice(&output.stdout)?;
    let field = |name| result[name].as_f64().with_context(|| format!("load printed no {name}"));
    ensure!(field("errors")? == 0.0, "load had errors: {result}");
    ensure!(
        field("body_bytes")? >= field("requests")? * case.size as f64,
        "short bodies: {result}"
    );
    Ok(field("requests")? / field("seconds")?)
}

/// The frames per second that one testpmd receives from another.
fn testpmd(frame: usize, seconds: u64) -> Result<f64> {
    let (memif, folder) = (Memif::new()?, Site::new()?);
    let start = |cpu, device, mode: &str| {
        let words = format!(
            "-oL dpdk-testpmd --no-huge --no-pci --no-shconf --no-telemetry -m 256 \
            --lcores=0@{cpu},1@{cpu} {device} \
            -- --total-num-mbufs=8192 --no-flush-rx --stats-period={seconds} --forward-mode={mode}"
        );
        memif.start("stdbuf".as_ref(), &folder, &words, &[])
    };
    let sender = start(memif.cpus.server, Memif::SERVER, &format!("txonly --txpkts={frame}"))?;
    sender.wait_for_output("Tx-pps")?;
    let receiver = start(memif.cpus.client, Memif::CLIENT, "rxonly")?;
    // The first report has no period to measure.
    let rate =
        || receiver.stdout().split("Rx-pps:").nth(2)?.split_whitespace().next()?.parse().ok();
    std::thread::sleep(Duration::from_secs(seconds).into());
    receiver.wait_ready(|| rate().is_some())?;
    rate().filter(|&rate| rate > 0.0).context("testpmd received nothing")
}
