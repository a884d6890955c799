//! Whether the load generator's figures can be trusted, and what one core of it can do.

mod memif;
mod nginx;
mod service;

use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};
use headstart_benches::Cpus;
use headstart_lab::{Duration, Process};
use serde_json::Value;

fn main() -> ExitCode {
    headstart_benches::run("The load generator", |bench| {
        service::run(bench)?;
        nginx::run(bench)?;
        memif::run(bench)
    })
}

/// Completes a `headstart load` command, and starts it on the client's CPU.
fn start(mut command: Command, flags: &str) -> Result<Process> {
    command.args(["--json", "--cores", &Cpus::choose()?.client.to_string()]);
    command.args(flags.split_whitespace());
    Process::spawn(command)
}

/// What `load --json` printed.
struct Results(Value);

impl Results {
    fn parse(load: Process) -> Result<Self> {
        Ok(Self(load.wait(Duration::from_secs(120))?.success()?.text().parse()?))
    }

    /// Those of a run that had no error.
    fn of(load: Process) -> Result<Self> {
        let results = Self::parse(load)?;
        let text = &results.0;
        ensure!(results.get("/errors")? == 0.0, "the run had errors: {text}");
        ensure!(results.get("/status/2xx")? == results.get("/requests")?, "not all 2xx: {text}");
        Ok(results)
    }

    fn get(&self, pointer: &str) -> Result<f64> {
        self.0.pointer(pointer).and_then(Value::as_f64).with_context(|| format!("no {pointer}"))
    }
}
