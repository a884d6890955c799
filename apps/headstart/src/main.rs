//! The command line.

mod args;
mod commands;
mod config_file;
mod failure;
mod server;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

/// A TCP sender on DPDK that remembers each client's path and skips slow start when it returns.
#[derive(Parser)]
#[command(name = "headstart", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show a first and a return visit beside a kernel server, on an emulated link
    Demo(Box<commands::demo::Args>),
    /// Serve the files of a folder, or cache the responses of origin servers
    Serve(Box<commands::serve::Args>),
    /// Relay connections to a local server
    Proxy(Box<commands::proxy::Args>),
    /// Load an HTTP server and measure its latency
    Load(Box<commands::load::Args>),
    /// Run a scenario on a virtual clock
    Sim(Box<commands::sim::Args>),
    /// Make an HTML page from logs and simulator results
    Report(Box<commands::report::Args>),
    /// List, flush, export or import a running server's state cache
    Cache(Box<commands::cache::Args>),
    /// Remove stored responses from a running `serve --origin`
    Purge(commands::purge::Args),
    /// Check this machine for DPDK, and print the fix for each problem; or test a NIC's offloads
    Doctor(Box<commands::doctor::Args>),
    /// Write the man pages and shell completions
    #[command(hide = true)]
    Manuals(commands::manuals::Args),
}

fn run() -> anyhow::Result<()> {
    let matches = config_file::parse(Cli::command())?;
    let flags = || server::Flags::new(Cli::command, &matches);
    match Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()).command {
        Command::Demo(args) => commands::demo::run(*args),
        Command::Serve(args) => commands::serve::run(*args, flags()),
        Command::Proxy(args) => commands::proxy::run(*args, flags()),
        Command::Load(args) => commands::load::run(*args),
        Command::Sim(args) => commands::sim::run(*args),
        Command::Report(args) => commands::report::run(*args),
        Command::Cache(args) => commands::cache::run(*args),
        Command::Purge(args) => commands::purge::run(args),
        Command::Doctor(args) => commands::doctor::run(*args),
        Command::Manuals(args) => commands::manuals::run(args, &Cli::command()),
    }
}

fn main() -> ExitCode {
    failure::log_to_standard_error();
    run().map_or_else(|error| failure::report(&error), |()| ExitCode::SUCCESS)
}
