//! The bounds on disk and memory, the hit ratio beside LRU, and a start with a full folder.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use headstart_benches::{Bench, Row, Server};
use headstart_lab::{Duration, Site, wait_until};

use crate::edge::{Edge, connect, direct, expect, metric, serve};

const MIB: f64 = (1 << 20) as f64;
const CLIENTS: usize = 16;

/// Has several clients fetch the objects with these numbers, each one of `files` under its own URL.
fn fetch(server: &Server, files: &[Vec<u8>], numbers: std::ops::Range<usize>) -> Result<()> {
    let share = |first: usize| {
        let mut client = connect(server)?;
        let mut own = numbers.clone().skip(first).step_by(CLIENTS);
        own.try_for_each(|number| {
            let file = number % files.len();
            expect(&mut client, &format!("{file}?{number}"), &files[file])
        })
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..CLIENTS).map(|first| scope.spawn(move || share(first))).collect();
        threads.into_iter().try_for_each(|it| it.join().map_err(|_| anyhow!("a client failed"))?)
    })
}

fn add_files(site: &Site, sizes: &[usize]) -> Result<Vec<Vec<u8>>> {
    sizes.iter().enumerate().map(|(at, &size)| site.add(&at.to_string(), size)).collect()
}

/// As `du` counts. A file that goes meanwhile counts as nothing.
fn disk_usage(path: &Path) -> u64 {
    let inside = fs::read_dir(path).into_iter().flatten().flatten();
    let own = path.metadata().map_or(0, |it| it.blocks() * 512);
    own + inside.map(|entry| disk_usage(&entry.path())).sum::<u64>()
}

pub fn bounds(bench: &Bench) -> Result<()> {
    const CASE: &str = "bounds, ten times the cache";
    const DISK: usize = 256;
    const MEMORY: usize = 64;
    if !bench.wants(CASE) {
        return Ok(());
    }
    let (site, cache) = (Site::new()?, Site::new()?);
    let sizes = [1 << 10, 5 << 10, 20 << 10, 60 << 10, 200 << 10, 700 << 10, 3 << 20];
    let files = add_files(&site, &sizes)?;
    let flags = [format!("--cache-size={DISK}MiB"), format!("--store-memory={MEMORY}MiB")];
    let Edge { server, .. } = &Edge::start(direct(), &site, &cache, &[&flags[0], &flags[1]])?;
    let (idle, mut most) = (server.process.resident_bytes()? as f64, [0.0f64; 3]);
    let objects = 10 * (DISK << 20) / sizes.iter().sum::<usize>() * sizes.len();
    // A pause for each look, since a folder that changes cannot be added up.
    for first in (0..objects).chain(0..objects).step_by(70) {
        (0..2).try_for_each(|_| fetch(server, &files, first..first + 70))?;
        let now = [
            disk_usage(cache.path()) as f64,
            metric(server, "store_memory_bytes")?,
            server.process.resident_bytes()? as f64,
        ];
        most = std::array::from_fn(|at| most[at].max(now[at] / MIB));
    }
    let [disk, store, resident] = most;
    let note = format!("the most that du saw, with {objects} objects of 1 KiB to 3 MiB");
    bench.report(Row::new(CASE, disk, "MiB of disk").at_most(DISK as f64).note(note));
    let note = format!("the process grew by {:.0} MiB, to {resident:.0}", resident - idle / MIB);
    bench.report(Row::new(CASE, store, "MiB in the store").at_most(MEMORY as f64).note(note));
    Ok(())
}

/// Requests for objects whose popularity follows Zipf's law, with a scan after each 5,000.
fn workload() -> Vec<usize> {
    const OBJECTS: usize = 20_000;
    const EXPONENT: f64 = 0.9;
    let add = |sum: &mut f64, rank: usize| {
        *sum += (rank as f64).powf(-EXPONENT);
        Some(*sum)
    };
    let sums: Vec<f64> = (1..=OBJECTS).scan(0.0, add).collect();
    let (mut random, mut unseen, mut requests) =
        (fastrand::Rng::with_seed(1), OBJECTS.., Vec::new());
    for _ in 0..10 {
        let draws = std::iter::repeat_with(|| random.f64() * sums[OBJECTS - 1]);
        requests.extend(draws.take(5000).map(|draw| sums.partition_point(|&sum| sum < draw)));
        requests.extend(unseen.by_ref().take(1500));
    }
    requests
}

/// The hits of a cache that spends its `room` on bodies alone.
fn lru_hits(requests: &[usize], size_of: impl Fn(usize) -> usize, room: usize) -> usize {
    let (mut last_use, mut by_use, mut used) = (HashMap::new(), BTreeMap::new(), 0);
    let is_hit = |&(now, &object): &(usize, &usize)| {
        let was_there =
            last_use.insert(object, now).and_then(|then| by_use.remove(&then)).is_some();
        by_use.insert(now, object);
        used += if was_there { 0 } else { size_of(object) };
        while used > room {
            used -= by_use.pop_first().map_or(used, |(_, oldest)| size_of(oldest));
        }
        was_there
    };
    requests.iter().enumerate().filter(is_hit).count()
}

pub fn zipf(bench: &Bench) -> Result<()> {
    const CASE: &str = "hit ratio, Zipf with scans";
    const DISK: usize = 64 << 20;
    if !bench.wants(CASE) {
        return Ok(());
    }
    let (site, cache, requests) = (Site::new()?, Site::new()?, workload());
    let files = add_files(&site, &[4_000, 10_000, 25_000, 50_000, 120_000])?;
    let flags = [&format!("--cache-size={}MiB", DISK >> 20), "--store-memory=16MiB"];
    let Edge { server, .. } = &Edge::start(direct(), &site, &cache, &flags)?;
    let mut client = connect(server)?;
    for number in &requests {
        let file = number % files.len();
        expect(&mut client, &format!("{file}?{number}"), &files[file])?;
    }
    let ours = 1.0 - metric(server, "origin_latency_seconds_count")? / requests.len() as f64;
    let size_of = |number: usize| files[number % files.len()].len();
    let lru = lru_hits(&requests, size_of, DISK) as f64 / requests.len() as f64;
    let note =
        format!("{:.1}% of {} requests; LRU {:.1}%", 100.0 * ours, requests.len(), 100.0 * lru);
    bench.report(Row::new(CASE, ours / lru, "x LRU's").at_least(1.0).note(note));
    Ok(())
}

/// A million objects take 4 GiB of temporary space.
pub fn start(bench: &Bench) -> Result<()> {
    let (site, cache, mut stored) = (Site::new()?, Site::new()?, 0);
    let files = add_files(&site, &[1 << 10])?;
    for objects in [1, 100_000, 1_000_000] {
        let case = format!("start, {objects} stored");
        if !bench.wants(&case) {
            continue;
        }
        let filling = Instant::now();
        fetch(&Edge::start(direct(), &site, &cache, &[])?.server, &files, stored..objects)?;
        let rate = (objects - stored) as f64 / filling.elapsed().as_secs_f64();
        stored = objects;

        // That server was killed, and this one has no origin.
        let began = Instant::now();
        let server = serve(direct(), &cache, &[])?;
        expect(&mut connect(&server)?, &format!("0?{}", objects / 2), &files[0])?;
        let first_hit = began.elapsed();
        let is_listed = || (metric(&server, "edge_listed").ok()? == 1.0).then_some(began.elapsed());
        let listed = wait_until("the listing", Duration::from_secs(600), is_listed)?;
        ensure!(metric(&server, "edge_files")? == objects as f64, "objects were lost");
        let note = format!(
            "all listed after {listed:.1?}, with {:.0} MiB resident; filled at {rate:.0}/s",
            server.process.resident_bytes()? as f64 / MIB
        );
        bench.report(Row::new(case, first_hit.as_secs_f64() * 1e3, "ms to a hit").note(note));
    }
    Ok(())
}
