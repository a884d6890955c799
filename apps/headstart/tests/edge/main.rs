//! The built binary at an edge: HTTPS, the cache, the proxy and the Debian package.

mod balancing;
mod http2;
mod https;
mod origin;
mod package;
mod relay;
mod upstreams;

use std::process::Command;

use headstart_lab::{Duration, Finished, Process};

headstart_lab::rootless!();

const BIN: &str = env!("CARGO_BIN_EXE_headstart");
const PATIENCE: Duration = Duration::from_secs(60);

fn finish(command: Command) -> Finished {
    Process::spawn(command).unwrap().wait(PATIENCE).unwrap()
}

/// The standard error of a command line that must be refused as wrong usage.
fn refusal(args: &[&str]) -> String {
    let namespace = headstart_lab::Namespace::new().unwrap();
    let finished = namespace.spawn(BIN, args).unwrap().wait(PATIENCE).unwrap();
    assert_eq!(finished.status.code(), Some(2), "{}", finished.stderr);
    finished.stderr
}
