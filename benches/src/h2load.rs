//! One run of the system's h2load.

use anyhow::{Context, Result, ensure};
use headstart_lab::{Duration, Network, Process};

use crate::{Cpus, WrkRun};

/// Loads `server` from the client's CPU, for at most a minute. Any failed request is an error.
pub fn h2load(network: &Network, server: &Process, url: &str, flags: &str) -> Result<WrkRun> {
    let mut command = network.client().command("h2load");
    headstart_lab::pin(command.args(flags.split(' ')).arg(url), Cpus::choose()?.client);
    let before = server.cpu_time()?;
    let report = Process::spawn(command)?.wait(Duration::from_secs(60))?.success()?.text();
    let cpu = server.cpu_time()? - before;
    ensure!(report.contains(" 0 failed, 0 errored"), "h2load:\n{report}");
    let before_word = |word: &str| -> Result<f64> {
        let number = report.split_once(word).and_then(|(text, _)| text.rsplit(' ').next());
        number.and_then(|it| it.parse().ok()).with_context(|| format!("h2load:\n{report}"))
    };
    let cpu = cpu.as_secs_f64() * 1e6 / before_word(" succeeded")?;
    Ok(WrkRun { per_second: before_word(" req/s")?, cpu })
}
