//! Private networks for tests, benchmarks and the demo.
//!
//! A [`Network`] joins a server's and a client's [`Namespace`], directly or through an emulated
//! [`Link`]. The namespaces have no names and no route out, and every [`Process`] dies with this
//! one, so the kernel removes all of it even after SIGKILL.
//!
//! ```no_run
//! use headstart_lab::{Bandwidth, Curl, Duration, Network, Shape, Site};
//!
//! headstart_lab::rootless!();
//!
//! # fn main() -> anyhow::Result<()> {
//! let site = Site::new()?;
//! let content = site.add("file", 1 << 20)?;
//! let shape = Shape::new(Bandwidth::from_mbps(100), Duration::from_millis(50)).loss(0.02);
//! let network = Network::shaped(shape)?;
//! let server = network.serve("target/release/headstart", site.path(), &["--startup", "off"])?;
//! assert!(Curl::new(&network.url("file")).run(network.client())?.body == content);
//! server.stop()?;
//! # Ok(())
//! # }
//! ```

mod chromium;
mod client;
mod curl;
mod link;
mod namespace;
mod network;
mod nginx;
mod packet;
mod privilege;
mod process;
mod site;

pub use chromium::chromium;
pub use client::Client;
pub use curl::{Curl, Download};
pub use headstart_units::{Bandwidth, Duration};
pub use link::{Link, LinkCounters, Shape};
pub use namespace::{Namespace, Offloads};
pub use network::{
    CLIENT_V4, CLIENT_V6, INTERFACE, KernelCongestion, Network, NetworkBuilder, SERVER_V4,
    SERVER_V6,
};
pub use nginx::Nginx;
pub use packet::{Frame, PacketSocket};
pub use privilege::{gain_privilege, private_directory};
pub use process::{Finished, Process, Signal, allowed_cpus, command, pin, pin_thread, wait_until};
pub use site::{Certificate, Site, content};
