//! The axum example on the kernel's sockets, on a poll core, and on a thread beside one.

#[path = "../../../apps/net/examples/axum/app.rs"]
mod app;

use std::process::ExitCode;
use std::{env, io};

use anyhow::{Context, Result, ensure};
use axum::serve::Listener;
use headstart_benches::{Bench, Cpus, Millis, Row, h2load, headstart, median, ratio, wrk};
use headstart_lab::{
    Bandwidth, Certificate, Curl, Duration, INTERFACE, KernelCongestion, Network, Offloads,
    Process, SERVER_V4, Shape,
};
use headstart_net::{Config, Device, InterfaceDriver, TcpListener};

/// The variable that makes this program a server, and says which. Its arguments are then a
/// certificate and a key.
const ROLE: &str = "HEADSTART_AXUM";

#[derive(clap::Args)]
struct Options {
    /// The length of each run, in seconds
    #[arg(long, default_value_t = 2)]
    seconds: u64,
}

/// Loads a server for some seconds, and gives its requests per second.
type Load = fn(&Network, &Process, u64) -> Result<f64>;

fn main() -> ExitCode {
    if let Ok(role) = env::var(ROLE) {
        return serve(&role).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    let title = "The axum example on one server CPU; medians of alternating runs";
    headstart_benches::run_with(title, |bench, Options { seconds }| {
        let certificate = Certificate::generate()?;
        let cases: [(&str, &str, Load); 4] = [
            ("wrk, 1 KiB", "on", http1),
            ("load, 1 KiB", "on", generator),
            ("h2load, 1 KiB", "on", http2),
            ("tasks on a thread beside the core", "beside", http1),
        ];
        for (case, role, load) in cases.into_iter().filter(|case| bench.wants(case.0)) {
            let rate = |role| {
                let network = Network::direct(Offloads::On)?;
                load(&network, &start(&network, role, &certificate)?, seconds)
            };
            let rounds = (0..bench.runs(5)).map(|_| Ok([rate(role)?, rate("kernel")?]));
            let rounds = rounds.collect::<Result<Vec<_>>>()?;
            let [ours, kernel] = [0, 1].map(|i| median(rounds.iter().map(|round| round[i])));
            let row = Row::new(case, median(rounds.iter().map(|it| it[0] / it[1])), "x tokio")
                .note(format!("{ours:.0}/s; tokio's sockets {kernel:.0}/s"));
            bench.report(if role == "on" { row.at_least(1.5) } else { row });
        }
        let case = "return visit, HTTP/2 over TLS";
        if bench.wants(case) {
            bench.report(return_visit(bench, case, &certificate)?);
        }
        Ok(())
    })
}

fn http1(network: &Network, server: &Process, seconds: u64) -> Result<f64> {
    Ok(wrk(network, server, &network.url("1KiB"), 64, seconds)?.per_second)
}

/// The same requests as wrk's, from a client that needs less of its own CPU for each.
fn generator(network: &Network, _: &Process, seconds: u64) -> Result<f64> {
    let mut command = network.client().command(headstart()?);
    command.args(["load", &network.url("1KiB"), "--iface", INTERFACE, "--addr", "198.18.0.3/24"]);
    command.args(["--json", "-c64", "--fail-if", "errors>0", "--fail-if", "2xx<100%"]);
    command.args([format!("-d{seconds}"), format!("--cores={}", Cpus::choose()?.client)]);
    let output = Process::spawn(command)?.wait(Duration::from_secs(seconds + 30))?.success()?;
    let results: serde_json::Value = output.text().parse()?;
    results["requests_per_second"].as_f64().context("load printed no rate")
}

fn http2(network: &Network, server: &Process, seconds: u64) -> Result<f64> {
    Ok(h2load(network, server, &network.url("1KiB"), &format!("-c4 -m100 -D{seconds}"))?.per_second)
}

/// 1 MiB at 100 Mbit/s and 50 ms, with a queue of one BDP.
fn return_visit(bench: &Bench, case: &str, certificate: &Certificate) -> Result<Row> {
    let (shape, cpus) =
        (Shape::new(Bandwidth::from_mbps(100), Duration::from_millis(50)), Cpus::choose()?);
    let curl = Curl::new(&format!("https://{SERVER_V4}/1MiB")).cpu(cpus.client);
    let curl = curl.args(["--http2", "--cacert"]).args([certificate.certificate()]);
    // A new server has an empty cache.
    let visit_twice = |role| -> Result<[Duration; 2]> {
        let network = Network::builder().link(shape.clone()).link_cpu(cpus.link).build()?;
        let _server = start(&network, role, certificate)?;
        let visit = || {
            let download = curl.run(network.client())?;
            ensure!(download.body == [b'x'; 1 << 20], "the body arrived with wrong bytes");
            // The server must see the connection end.
            std::thread::sleep(Duration::from_millis(200).into());
            Ok(download.time)
        };
        Ok([visit()?, visit()?])
    };
    let runs =
        (0..bench.runs(5)).map(|_| Ok([visit_twice("on")?, visit_twice("kernel")?].concat()));
    let runs = runs.collect::<Result<Vec<_>>>()?;
    let [first, again, kernel] = [0, 1, 3].map(|i| median(runs.iter().map(|run| run[i])));
    let floor = shape.floor(1 << 20, 3);
    let row = Row::new(case, ratio(again, floor), "x floor").at_most(1.1);
    let [again, floor, first, kernel] = [again, floor, first, kernel].map(Millis);
    Ok(row.note(format!("{again}; floor {floor}; first visit {first}; tokio's sockets {kernel}")))
}

fn start(network: &Network, role: &str, certificate: &Certificate) -> Result<Process> {
    if role == "kernel" {
        network.use_kernel_server(KernelCongestion::Cubic)?;
    }
    let mut command = network.server().command(env::current_exe()?);
    command.env(ROLE, role).args([certificate.certificate(), certificate.key()]);
    headstart_lab::pin(&mut command, Cpus::choose()?.server);
    let server = Process::spawn(command)?;
    server.wait_for_output("listening")?;
    Ok(server)
}

fn serve(role: &str) -> io::Result<()> {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build();
    if role == "kernel" {
        let bind = |port| tokio::net::TcpListener::bind(("0.0.0.0", port));
        return runtime()?.block_on(async { serve_on(bind(80).await?, bind(443).await?).await });
    }
    let mut config = Config::default();
    config.device = Device::Interface(INTERFACE.into(), InterfaceDriver::Auto);
    config.stack.addresses = vec![format!("{SERVER_V4}/24").parse().map_err(io::Error::other)?];
    let is_beside = role == "beside";
    headstart_net::run(config, || async move {
        let server = serve_on(TcpListener::bind(80)?, TcpListener::bind(443)?);
        match is_beside {
            true => tokio::task::spawn_blocking(move || runtime()?.block_on(server)).await?,
            false => server.await,
        }
    })
}

async fn serve_on<L: Listener<Addr: std::fmt::Debug>>(plain: L, secure: L) -> io::Result<()> {
    if let [_, chain, key] = &env::args_os().collect::<Vec<_>>()[..] {
        tokio::spawn(app::serve_tls(secure, app::acceptor(chain.as_ref(), key.as_ref())?));
    }
    println!("listening");
    axum::serve(plain, app::router()).await
}
