//! A server under test, on a network of its own.

use std::fmt;
use std::fs;

use anyhow::{Result, ensure};
use headstart_lab::{
    Curl, KernelCongestion, Namespace, Network, NetworkBuilder, Nginx, Process, Shape, Site,
    wait_until,
};
use headstart_units::Duration;

use crate::Cpus;

/// Where [`start_origin`] listens.
pub const ORIGIN: &str = "http://127.0.0.1:8080";

/// nginx as the origin of a caching edge in `namespace`. Its responses are fresh for a day.
pub fn start_origin(site: &Site, namespace: &Namespace) -> Result<Process> {
    let nginx = Nginx::new(site.path()).listen(ORIGIN.trim_start_matches("http://"));
    nginx.directives("expires 1d;").cpu(Cpus::choose()?.client).start(namespace)
}

/// Which server.
#[derive(Clone, Copy, Debug)]
pub enum Sender<'a> {
    /// `headstart serve` with these flags.
    Headstart(&'a [&'a str]),
    /// The system's nginx.
    Nginx(KernelCongestion),
}

/// A running server, on its own CPU.
pub struct Server {
    /// The server's process.
    pub process: Process,
    /// Its network.
    pub network: Network,
    cpus: Cpus,
}

impl Server {
    /// Serves `site` through an emulated link.
    pub fn behind(shape: &Shape, sender: Sender<'_>, site: &Site) -> Result<Self> {
        let link = Network::builder().link(shape.clone()).link_cpu(Cpus::choose()?.link);
        Self::on(link, sender, site)
    }

    /// Serves `site` on any network.
    pub fn on(network: NetworkBuilder, sender: Sender<'_>, site: &Site) -> Result<Self> {
        let (network, cpus) = (network.build()?, Cpus::choose()?);
        let process = match sender {
            Sender::Headstart(flags) => {
                let core = cpus.server.to_string();
                let flags = [&["--cores", &core], flags].concat();
                network.serve(crate::headstart()?, site.path(), &flags)?
            }
            Sender::Nginx(congestion) => {
                network.use_kernel_server(congestion)?;
                Nginx::new(site.path()).cpu(cpus.server).start(network.server())?
            }
        };
        Ok(Self { process, network, cpus })
    }

    /// The time that curl takes for `name`, which must arrive as `content`.
    pub fn curl(&self, name: &str, content: &[u8]) -> Result<Duration> {
        let curl = Curl::new(&self.network.url(name)).cpu(self.cpus.client);
        let download = curl.run(self.network.client())?;
        ensure!(download.body == content, "{name} arrived with wrong bytes");
        self.settle()?;
        Ok(download.time)
    }

    /// Waits until the client's connections have closed, so that the server has ended them too.
    pub fn settle(&self) -> Result<()> {
        const TIME_WAIT: &str = "06";
        let table =
            || self.network.client().enter(|| fs::read_to_string("/proc/thread-self/net/tcp"));
        let closed = |row: &str| row.split_whitespace().nth(3) == Some(TIME_WAIT);
        wait_until("the connections to close", Duration::from_secs(60), || {
            table().ok()?.lines().skip(1).all(closed).then_some(())
        })
    }
}

/// Shows a time in whole milliseconds.
#[derive(Clone, Copy, Debug)]
pub struct Millis(pub Duration);

impl fmt::Display for Millis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.0} ms", self.0.as_secs_f64() * 1e3)
    }
}

/// `time` as a multiple of `base`.
pub fn ratio(time: Duration, base: Duration) -> f64 {
    time.as_secs_f64() / base.as_secs_f64()
}
