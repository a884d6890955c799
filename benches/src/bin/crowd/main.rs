//! Thousands of slow clients on one core, in memory, so that no driver hides the stack.

mod cipher;
mod clients;
mod device;
mod reader;
mod server;

use std::io::Read;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Result;
use headstart_benches::{Bench, ORIGIN, Row, median, start_origin};
use headstart_http::{Folder, Store};
use headstart_lab::{Namespace, Site};
use headstart_origin::{CacheFolder, Edge};
use headstart_stack::{Bandwidth, Bytes, ChunkSource, Duration, HugeHeap};

use self::clients::{MSS, Shape};
use self::server::{Cost, Crowd, Mode};

/// One core's time for a frame at 100 Gbit/s, in nanoseconds.
const BUDGET: f64 = 123.0;
/// The virtual time of one measurement.
const SLICE: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
struct Options {
    /// The clients in the crowd; the row on growth sets ten times as many beside a tenth
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(10..=100_000))]
    clients: u32,
    /// Each client's link, in Mbit/s
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..))]
    mbit: u64,
    /// Each client's round trip, in milliseconds
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..))]
    rtt: u64,
    /// How many files there are
    #[arg(long, default_value_t = 128, value_parser = clap::value_parser!(u32).range(1..))]
    files: u32,
    /// The bytes in each file
    #[arg(long, default_value_t = 2 << 20, value_parser = clap::value_parser!(u32).range(1..))]
    file_size: u32,
}

struct Setup<'a> {
    bench: &'a Bench,
    clients: u32,
    shape: Shape,
    site: Site,
    store: Store,
    files: Vec<Bytes>,
}

fn main() -> ExitCode {
    let title = "A crowd in memory: the server's time for a frame, the median of several slices";
    headstart_benches::run_with(title, |bench, options: Options| {
        let shape = Shape {
            rate: Bandwidth::from_mbps(options.mbit),
            rtt: Duration::from_millis(options.rtt),
            files: options.files as usize,
            file_size: options.file_size as usize,
        };
        let (site, source) = (Site::new()?, Arc::new(HugeHeap::default()));
        let mut files = Vec::new();
        for file in 0..shape.files {
            let content = site.add(&file.to_string(), shape.file_size)?;
            for piece in content.chunks(64 << 10) {
                files.push(source.chunk(piece.len(), &mut |to| (&mut &*piece).read_exact(to))?);
            }
        }
        // The store reads a file again if it was written in the last second.
        std::thread::sleep(std::time::Duration::from_millis(1100));
        let store = Store::new(Folder::open(site.path())?, store_config(), source, 1)?;
        let setup = Setup { bench, clients: options.clients, shape, site, store, files };
        setup.plain("crowd, software checksums", Mode::Software)?;
        setup.plain("crowd, offloads", Mode::Offloads)?;
        setup.growth()?;
        setup.edge()?;
        setup.tls()
    })
}

fn store_config() -> headstart_http::Config {
    let mut config = headstart_http::Config::default();
    config.memory = 2 << 30;
    config
}

impl Setup<'_> {
    fn crowd(&self, clients: u32, mode: Mode) -> Result<Crowd> {
        Crowd::warm(clients, self.shape, mode, &self.store)
    }

    fn slices<T>(&self, mut measure: impl FnMut() -> Result<T>) -> Result<Vec<T>> {
        (0..self.bench.runs(9)).map(|_| measure()).collect()
    }

    fn plain(&self, case: &str, mode: Mode) -> Result<()> {
        if !self.bench.wants(case) {
            return Ok(());
        }
        let mut crowd = self.crowd(self.clients, mode)?;
        let costs = self.slices(|| crowd.run(SLICE))?;
        let cost = median(costs.iter().map(|cost| cost.frame_ns));
        let note = format!(
            "{:.0} Gbit/s of payload; 100G allows {BUDGET} ns; the clients' links were {:.0}% full",
            MSS as f64 * 8.0 / cost,
            100.0 * median(costs.iter().map(|cost| cost.filled)),
        );
        self.bench.report(Row::new(case, cost, "ns/frame").note(note));
        Ok(())
    }

    fn growth(&self) -> Result<()> {
        const CASE: &str = "crowd, 100 times the clients";
        if !self.bench.wants(CASE) {
            return Ok(());
        }
        let (few, many) = (self.clients / 10, self.clients * 10);
        let (mut small, mut large) =
            (self.crowd(few, Mode::Offloads)?, self.crowd(many, Mode::Offloads)?);
        let costs = self.slices(|| Ok((small.run(SLICE)?.frame_ns, large.run(SLICE)?.frame_ns)))?;
        let note = format!(
            "{:.0} ns with {many} clients, {:.0} ns with {few}",
            median(costs.iter().map(|cost| cost.1)),
            median(costs.iter().map(|cost| cost.0)),
        );
        let ratio = median(costs.iter().map(|(small, large)| large / small));
        self.bench.report(Row::new(CASE, ratio, "x the cost").at_most(1.5).note(note));
        Ok(())
    }

    fn edge(&self) -> Result<()> {
        const CASE: &str = "crowd, hits of --origin";
        if !self.bench.wants(CASE) {
            return Ok(());
        }
        let (host, folder) = (Namespace::new()?, Site::new()?);
        let _origin = start_origin(&self.site, &host)?;
        let mut config = headstart_origin::Config::default();
        config.origins.push(ORIGIN.parse().map_err(anyhow::Error::msg)?);
        // Its threads stay in the namespace in which they start.
        let edge =
            host.enter(|| Edge::new(CacheFolder::open(folder.path(), None)?, config, 2, 8))?;
        let store = Store::of_edge(edge, store_config(), Arc::new(HugeHeap::default()), 1)?;
        let warm = || Crowd::warm(self.clients, self.shape, Mode::Offloads, &store);
        // The first crowd fills the cache.
        let (mut hits, mut files) =
            (warm().map(drop).and_then(|()| warm())?, self.crowd(self.clients, Mode::Offloads)?);
        let slices = self.slices(|| Ok((hits.run(SLICE)?, files.run(SLICE)?)))?;
        let note = format!(
            "{:.0} ns a frame, {:.0} from a folder; the clients' links were {:.0}% full",
            median(slices.iter().map(|(hits, _)| hits.frame_ns)),
            median(slices.iter().map(|(_, files)| files.frame_ns)),
            100.0 * median(slices.iter().map(|(hits, _)| hits.filled)),
        );
        let ratio = median(slices.iter().map(|(hits, files)| files.frame_ns / hits.frame_ns));
        self.bench.report(Row::new(CASE, ratio, "x a folder's rate").at_least(0.95).note(note));
        Ok(())
    }

    fn tls(&self) -> Result<()> {
        const CASE: &str = "crowd, TLS";
        if !self.bench.wants(CASE) {
            return Ok(());
        }
        let (mut plain, mut secure) =
            (self.crowd(self.clients, Mode::Offloads)?, self.crowd(self.clients, Mode::Tls)?);
        let slices = self.slices(|| {
            let Cost { frame_ns, filled } = secure.run(SLICE)?;
            let ciphers = [cipher::aws_lc(&self.files)?, cipher::ring(&self.files)?];
            let extra = frame_ns - plain.run(SLICE)?.frame_ns;
            let ratio = extra / ciphers[0].min(ciphers[1]);
            Ok([frame_ns, filled, extra, ciphers[0], ciphers[1], ratio])
        })?;
        let [cost, filled, extra, aws_lc, ring, ratio] =
            std::array::from_fn(|column| median(slices.iter().map(|slice| slice[column])));
        let note = format!(
            "{:.0} Gbit/s; the clients' links were {:.0}% full",
            MSS as f64 * 8.0 / cost,
            100.0 * filled
        );
        self.bench.report(Row::new(CASE, cost, "ns/frame").note(note));
        let note = format!("{extra:.0} ns more; aws-lc-rs alone takes {aws_lc:.0}, ring {ring:.0}");
        let row = Row::new("crowd, what TLS adds", ratio, "x the bare cipher");
        self.bench.report(row.at_most(1.3).note(note));
        Ok(())
    }
}
