//! An edge and its origin.

use anyhow::{Context, Result};
use headstart_benches::{ORIGIN, Sender, Server, start_origin};
use headstart_lab::{Client, Curl, Network, NetworkBuilder, Offloads, Process, SERVER_V4, Site};

const METRICS: &str = "127.0.0.1:9464";

pub struct Edge {
    pub server: Server,
    _origin: Process,
}

pub fn direct() -> NetworkBuilder {
    Network::builder().offloads(Offloads::On)
}

/// A server that keeps its cache in `cache`, whether or not its origin is up.
pub fn serve(network: NetworkBuilder, cache: &Site, flags: &[&str]) -> Result<Server> {
    let flags = [&["--origin", ORIGIN, "--metrics", METRICS], flags].concat();
    Server::on(network, Sender::Headstart(&flags), cache)
}

impl Edge {
    pub fn start(
        network: NetworkBuilder,
        site: &Site,
        cache: &Site,
        flags: &[&str],
    ) -> Result<Self> {
        let server = serve(network, cache, flags)?;
        Ok(Self { _origin: start_origin(site, server.network.server())?, server })
    }
}

pub fn connect(server: &Server) -> Result<Client> {
    Client::connect(server.network.client(), (SERVER_V4, 80))
}

pub fn metric(server: &Server, name: &str) -> Result<f64> {
    let page = Curl::new(&format!("http://{METRICS}/metrics")).run(server.network.server())?.body;
    let (page, name) = (String::from_utf8(page)?, format!("headstart_{name} "));
    let value = page.lines().find_map(|line| line.strip_prefix(&name));
    Ok(value.with_context(|| format!("the metrics have no {name}"))?.parse()?)
}

/// Downloads `path`, which must arrive as `content`.
pub fn expect(client: &mut Client, path: &str, content: &[u8]) -> Result<()> {
    let mut rest = Some(content);
    client.get(path, |piece| rest = rest.and_then(|rest| rest.strip_prefix(piece)))?;
    rest.filter(|rest| rest.is_empty()).map(drop).with_context(|| format!("{path} has wrong bytes"))
}
