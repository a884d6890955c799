//! The engine without a device: the file service and a client stack, joined in memory, with
//! checksums in software.

mod idle;
mod pair;

use std::hint::black_box;
use std::ops::Range;
use std::process::ExitCode;
use std::sync::{Arc, Barrier};

use anyhow::{Context, Result, ensure};
use headstart_benches::{Bench, Row};
use headstart_cache::{Cache, Shard};
use headstart_http::{Folder, Store};
use headstart_stack::{Bandwidth, Duration, Heap};
use headstart_wire::checksum::Sum;

use self::pair::{Pair, Tally, Work};

const SMALL: Work = Work {
    name: "small",
    files: 1,
    size: 1 << 10,
    connections: 64,
    close: false,
    loss: 0.0,
    max_rate: None,
};
const BULK: Work = Work { name: "bulk", size: 1 << 20, connections: 8, ..SMALL };
/// More than any CPU's cache.
const COLD: Work = Work { files: 160, ..BULK };
const WARM_UP: Duration = Duration::from_millis(300);
const SLICE: Duration = Duration::from_millis(200);

fn shards(count: usize) -> Result<Vec<Shard>> {
    let config = headstart_cache::Config {
        entries: 1024,
        max_age: Duration::MAX,
        shards: count,
        key: [1; 16],
    };
    Ok(Cache::new(config)?.1)
}

fn warm_pair(work: Work, store: &Store, server: Shard, host: u8) -> Result<Pair> {
    let mut pair = Pair::new(work, host, store, [server, shards(1)?.remove(0)]);
    while pair.run(WARM_UP).responses == 0.0 && work.max_rate.is_none() {
        ensure!(pair.now().as_nanos() < 10_000_000_000, "no response in 10 s");
    }
    Ok(pair)
}

fn alone(work: Work, store: &Store) -> Result<Pair> {
    warm_pair(work, store, shards(1)?.remove(0), 2)
}

/// The slice in which the server took least time for each frame.
fn best(pair: &mut Pair, bench: &Bench) -> Result<Tally> {
    let cost = |tally: &Tally| tally.server_ns / tally.frames;
    (0..bench.runs(5))
        .map(|_| pair.run(SLICE))
        .min_by(|a, b| cost(a).total_cmp(&cost(b)))
        .context("no runs")
}

fn costs(bench: &Bench, store: &Store) -> Result<()> {
    let lossy = Work { loss: 0.001, connections: 64, ..BULK };
    // More than the thread can carry, so that each frame finds its connection out of the cache.
    let crowded = Work { connections: 10_000, max_rate: Some(Bandwidth::from_mbps(4)), ..BULK };
    for (case, work) in [
        ("engine bulk", BULK),
        ("engine bulk, 160 MiB of files", COLD),
        ("engine bulk, 0.1% loss", lossy),
        ("engine bulk, 10,000 connections", crowded),
    ] {
        if bench.wants(case) {
            let tally = best(&mut alone(work, store)?, bench)?;
            let rate = tally.payload * 8.0 / tally.server_ns;
            let note = format!(
                "{rate:.0} Gbit/s of server time; receiver {:.1} ns",
                tally.client_ns / tally.frames
            );
            bench.report(Row::new(case, tally.server_ns / tally.frames, "ns/frame").note(note));
        }
    }
    for (case, work) in [
        ("engine 1 KiB, keep-alive", SMALL),
        ("engine 1 KiB, new connection", Work { close: true, ..SMALL }),
    ] {
        if bench.wants(case) {
            let tally = best(&mut alone(work, store)?, bench)?;
            bench.report(
                Row::new(case, tally.server_ns / tally.responses, "ns/request")
                    .note("HTTP included"),
            );
        }
    }
    Ok(())
}

fn checksum(bench: &Bench) {
    let (from, mut to) = ([7; 1448], [0; 1448]);
    let mut time = |kernel: fn(&mut [u8], &[u8]) -> Sum| {
        let start = std::time::Instant::now();
        (0..2_000_000).for_each(|_| _ = black_box(kernel(black_box(&mut to), black_box(&from))));
        start.elapsed().as_nanos() as f64 / 2e6
    };
    let vector = time(Sum::copying);
    let scalar = time(|to, from| {
        to.copy_from_slice(from);
        Sum::scalar(from)
    });
    let note = format!("{vector:.1} ns beside {scalar:.1} for 1448 bytes");
    bench.report(Row::new("engine copy and checksum", scalar / vector, "x portable").note(note));
}

fn paced(bench: &Bench, store: &Store) -> Result<()> {
    // The clients run on the same thread, and all must fit in it.
    let rate = Bandwidth::from_bps(250_000);
    let work = Work { connections: 10_000, max_rate: Some(rate), ..BULK };
    let mut pair = alone(work, store)?;
    pair.run(Duration::from_secs(1));
    pair.client.service_mut().measure_from = pair.now();
    pair.run(Duration::from_secs(5));
    pair.client.abort_all();
    pair.run(WARM_UP);
    let fetches = &pair.client.service().finished;
    ensure!(fetches.len() == work.connections, "only {} connections got data", fetches.len());
    let error = |fetch: &pair::Fetch| {
        let achieved = fetch.first.and_then(|first| Bandwidth::of(fetch.bytes, fetch.last - first));
        (achieved.unwrap_or_default().as_bps() as f64 / rate.as_bps() as f64 - 1.0).abs() * 100.0
    };
    let worst = fetches.iter().map(error).fold(0.0, f64::max);
    bench.report(
        Row::new("10,000 paced connections", worst, "% off")
            .at_most(1.0)
            .note(format!("the worst, each at {rate} for 5 s")),
    );
    Ok(())
}

fn idle(bench: &Bench, store: &Store) -> Result<()> {
    let (mut plain, mut crowded) = (alone(SMALL, store)?, alone(SMALL, store)?);
    // Bytes and seconds for each connection.
    let mut open = |clients: Range<u32>| {
        let (memory, time, count) = (idle::resident()?, crowded.now(), clients.len() as f64);
        idle::open(&mut crowded, clients)?;
        anyhow::Ok((
            (idle::resident()? - memory) / count,
            (crowded.now() - time).as_secs_f64() / count,
        ))
    };
    let (tenth, rest) = (open(0..100_000)?, open(100_000..1_000_000)?);
    let note = format!("resident memory; {:.0} for the first 100,000", tenth.0);
    let each = 0.1 * tenth.0 + 0.9 * rest.0;
    bench.report(
        Row::new("1,000,000 idle connections", each, "bytes each").at_most(448.0).note(note),
    );
    let note = format!("{:.2} us each beside {:.2}", rest.1 * 1e6, tenth.1 * 1e6);
    bench.report(
        Row::new(
            "1,000,000 idle connections, time to open",
            rest.1 / tenth.1,
            "x the first 100,000",
        )
        .note(note),
    );
    crowded.run(Duration::from_secs(1));
    let mut rates = [0.0f64; 2];
    for _ in 0..bench.runs(5) {
        for (rate, pair) in rates.iter_mut().zip([&mut crowded, &mut plain]) {
            let tally = pair.run(SLICE);
            *rate = rate.max(tally.responses / tally.server_ns);
        }
    }
    ensure!(crowded.server.connections() > 1_000_000, "the idle connections did not last");
    bench.report(
        Row::new("1,000,000 idle connections, active ones", rates[0] / rates[1], "x alone")
            .at_least(0.8),
    );
    Ok(())
}

/// Responses each second from `cores` threads that share the cache and the store.
fn together(work: Work, store: &Store, cores: usize) -> Result<f64> {
    let (barrier, shards) = (Barrier::new(cores), shards(cores)?);
    std::thread::scope(|scope| {
        let barrier = &barrier;
        let core = move |shard: Shard, host: u8| {
            let pair = warm_pair(work, store, shard, host);
            barrier.wait();
            pair.map(|mut pair| pair.run(SLICE * 2)).map(|tally| tally.responses / tally.seconds)
        };
        let threads: Vec<_> = shards
            .into_iter()
            .zip(2..)
            .map(|(shard, host)| scope.spawn(move || core(shard, host)))
            .collect();
        threads.into_iter().map(|thread| thread.join().ok().context("a core panicked")?).sum()
    })
}

fn main() -> ExitCode {
    headstart_benches::run("The engine in memory", |bench| {
        let folder = tempfile::tempdir()?;
        for work in [SMALL, COLD] {
            for file in 0..work.files {
                std::fs::write(
                    folder.path().join(format!("{}.{file}", work.name)),
                    vec![file as u8; work.size],
                )?;
            }
        }
        let store = Store::new(
            Folder::open(folder.path())?,
            headstart_http::Config::default(),
            Arc::new(Heap),
            2,
        )?;
        costs(bench, &store)?;
        if bench.wants("engine copy and checksum") {
            checksum(bench);
        }
        if bench.wants("10,000 paced connections") {
            paced(bench, &store)?;
        }
        for (case, work) in [("two cores, 1 KiB", SMALL), ("two cores, 1 MiB", BULK)] {
            if bench.wants(case) {
                let mut rates = [0.0f64; 2];
                for cores in (0..bench.runs(3)).flat_map(|_| [1, 2]) {
                    rates[cores - 1] = rates[cores - 1].max(together(work, &store, cores)?);
                }
                bench.report(Row::new(case, rates[1] / rates[0], "x one core").at_least(1.8));
            }
        }
        if bench.wants("1,000,000 idle connections") {
            idle(bench, &store)?;
        }
        Ok(())
    })
}
