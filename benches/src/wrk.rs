//! One run of the system's wrk.

use std::fmt;

use anyhow::{Context, Result, ensure};
use headstart_lab::{Duration, Network, Process};

use crate::Cpus;

/// What a server did under wrk or h2load.
#[derive(Clone, Copy, Debug, Default)]
pub struct WrkRun {
    /// Requests per second.
    pub per_second: f64,
    /// Microseconds of the server's CPU for each request.
    pub cpu: f64,
}

impl fmt::Display for WrkRun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.0}/s at {:.1} µs of CPU", self.per_second, self.cpu)
    }
}

/// Loads `server` from the client's CPU. Any failed request is an error.
pub fn wrk(
    network: &Network,
    server: &Process,
    url: &str,
    connections: u32,
    seconds: u64,
) -> Result<WrkRun> {
    let mut command = network.client().command("wrk");
    command.args(["-t1", &format!("-c{connections}"), &format!("-d{seconds}s"), url]);
    headstart_lab::pin(&mut command, Cpus::choose()?.client);
    let before = server.cpu_time()?;
    let report =
        Process::spawn(command)?.wait(Duration::from_secs(seconds + 30))?.success()?.text();
    let cpu = server.cpu_time()? - before;
    ensure!(!report.contains("Socket errors") && !report.contains("Non-2xx"), "wrk:\n{report}");
    let number = |marker: &str, column: usize| -> Result<f64> {
        let line = report.lines().find(|line| line.contains(marker));
        let word = line.and_then(|line| line.split_whitespace().nth(column));
        word.and_then(|word| word.parse().ok()).with_context(|| format!("wrk printed:\n{report}"))
    };
    let cpu = cpu.as_secs_f64() * 1e6 / number("requests in", 0)?;
    Ok(WrkRun { per_second: number("Requests/sec:", 1)?, cpu })
}
