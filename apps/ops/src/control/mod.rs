//! `--control`: the socket that `headstart cache` and `headstart purge` talk to.

mod client;
pub(crate) mod export;
pub(crate) mod protocol;
mod server;

pub use client::{ControlClient, Imported};
pub use server::ControlServer;
