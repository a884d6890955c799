//! Chromium's time to load a page of 50 objects.

use std::fs;

use anyhow::{Context, Result};
use headstart_benches::{Bench, Cpus, Millis, Row, median, ratio};
use headstart_lab::{Bandwidth, Duration, Process, Shape, Site, chromium, content};

use crate::servers::{Files, Kind, Server};

const SCRIPTS: usize = 10;
const IMAGES: usize = 40;

/// From the first SYN to the load event, if every object has come whole over HTTP/2.
const REPORT: &str = "<script>onload = () => {
    const [page] = performance.getEntriesByType('navigation');
    const whole = it => it.nextHopProtocol == 'h2' && it.encodedBodySize == sizes[it.name.split('/')[3]];
    const count = performance.getEntriesByType('resource').filter(whole).length;
    console.log(`loaded ${count} objects in ${performance.now() - page.connectStart} ms`);
}</script>";

/// Medians at 100 Mbit/s. Each load has an empty browser cache, so only the server knows a
/// returning client.
pub fn measure(bench: &Bench, files: &Files, rtt: Duration) -> Result<()> {
    let case = format!("page at {rtt}");
    if !bench.wants(&case) {
        return Ok(());
    }
    let (size, shape) = (write_page(files)?, Shape::new(Bandwidth::from_mbps(100), rtt));
    let mut runs = Vec::new();
    for _ in 0..bench.runs(5) {
        let mut times = Vec::new();
        for kind in [Kind::Headstart, Kind::Nginx] {
            let server = Server::start(kind, Some(&shape), files)?;
            times.extend([load(&server)?, load(&server)?]);
        }
        runs.push(times);
    }
    for (visit, at) in [("first", 0), ("returning", 1)] {
        let [ours, nginx] = [at, at + 2].map(|i| median(runs.iter().map(|run| run[i])));
        let row = Row::new(format!("{case}, {visit}"), ratio(ours, nginx), "x nginx").at_most(1.0);
        bench.report(row.note(format!("{}; nginx {}; {size} bytes", Millis(ours), Millis(nginx))));
    }
    Ok(())
}

/// The browser has the client's CPU, and finishes starting before it goes to the page.
fn load(server: &Server) -> Result<Duration> {
    let (profile, url) = (Site::new()?, server.url("https", "page.html"));
    let start = format!("<script>setTimeout(() => location = '{url}', 2000)</script>");
    fs::write(profile.file("start.html"), start)?;
    let mut command = chromium(server.network.client(), &profile)?;
    command.args(["--enable-logging=stderr", &format!("file://{}", profile.file("start.html"))]);
    headstart_lab::pin(&mut command, Cpus::choose()?.client);
    let browser = Process::spawn(command)?;
    browser.wait_for_output(" objects in ")?;
    let log = browser.stderr();
    let told = log.split_once("loaded 50 objects in ").and_then(|(_, it)| it.split(' ').next());
    let millis: f64 = told.and_then(|it| it.parse().ok()).with_context(|| log.clone())?;
    Ok(Duration::from_secs_f64(millis / 1e3))
}

/// Returns the size of all the objects.
fn write_page(files: &Files) -> Result<usize> {
    let script = |n: usize| {
        let (name, text) = (format!("{n}.js"), format!("//{}", "x".repeat(6000 * (n + 1))));
        (format!("<script src={name}></script>"), name, text.into_bytes())
    };
    let image = |n: usize| (format!("<img src={n}.bmp>"), format!("{n}.bmp"), bitmap(2 * n + 1));
    let (mut tags, mut sizes, mut total) = (String::new(), String::new(), 0);
    for (tag, name, bytes) in (0..SCRIPTS).map(script).chain((0..IMAGES).map(image)) {
        fs::write(files.site.file(&name), &bytes)?;
        tags += &tag;
        sizes += &format!("'{name}': {},", bytes.len());
        total += bytes.len();
    }
    let head = format!("<link rel=icon href=data:,><script>const sizes = {{{sizes}}}</script>");
    fs::write(files.site.file("page.html"), format!("<!doctype html>{head}{REPORT}<body>{tags}"))?;
    Ok(total)
}

/// A valid image, as a browser abandons one that it cannot decode. Each row takes 1 KiB.
fn bitmap(rows: usize) -> Vec<u8> {
    const HEAD: u32 = 54;
    let (size, one_plane_of_32_bits) = (HEAD + 1024 * rows as u32, 32 << 16 | 1);
    let head = [size, 0, HEAD, 40, 256, rows as u32, one_plane_of_32_bits, 0, 0, 0, 0, 0, 0];
    [b"BM", head.map(u32::to_le_bytes).as_flattened(), &content(1024 * rows)].concat()
}
