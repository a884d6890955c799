//! One run of the system's h2load.

use anyhow::{Context, Result, ensure};
use headstart_lab::{Duration, Network, Process};

use crate::Cpus;

/// The requests per second that `url` gets from the client's CPU, on 4 connections of 100 streams.
/// Any failed request is an error.
pub fn h2load(network: &Network, url: &str, seconds: u64) -> Result<f64> {
    let mut command = network.client().command("h2load");
    command.args(["-c4", "-m100", &format!("-D{seconds}"), url]);
    headstart_lab::pin(&mut command, Cpus::choose()?.client);
    let report =
        Process::spawn(command)?.wait(Duration::from_secs(seconds + 30))?.success()?.text();
    ensure!(report.contains(" 0 failed, 0 errored"), "h2load:\n{report}");
    let rate = report.split(", ").find_map(|part| part.strip_suffix(" req/s")?.parse().ok());
    rate.with_context(|| format!("h2load printed:\n{report}"))
}
