//! The two servers, each with HTTP/2 in the clear on port 80 and over TLS on port 443.

use anyhow::Result;
use headstart_benches::Cpus;
use headstart_lab::{
    Certificate, KernelCongestion, Network, Nginx, Offloads, Process, SERVER_V4, Shape, Site,
};

pub struct Files {
    pub site: Site,
    pub certificate: Certificate,
}

impl Files {
    pub fn new() -> Result<Self> {
        Ok(Self { site: Site::new()?, certificate: Certificate::generate()? })
    }
}

#[derive(Clone, Copy)]
pub enum Kind {
    Headstart,
    Nginx,
}

pub struct Server {
    pub process: Process,
    pub network: Network,
}

impl Server {
    /// Without a `shape`, the network is a veth pair.
    pub fn start(kind: Kind, shape: Option<&Shape>, files: &Files) -> Result<Self> {
        let (cpus, Files { site, certificate }) = (Cpus::choose()?, files);
        let network = match shape {
            Some(shape) => Network::builder().link(shape.clone()).link_cpu(cpus.link).build()?,
            None => Network::direct(Offloads::Off)?,
        };
        let process = match kind {
            Kind::Headstart => {
                let core = format!("--cores={}", cpus.server);
                let chain = format!("--tls-cert={}", certificate.certificate().display());
                let key = format!("--tls-key={}", certificate.key().display());
                network.serve(
                    headstart_benches::headstart()?,
                    site.path(),
                    &[&core, &chain, &key],
                )?
            }
            Kind::Nginx => {
                network.use_kernel_server(KernelCongestion::Cubic)?;
                let nginx =
                    Nginx::new(site.path()).listen("80 http2").listen_tls("443", certificate);
                let types = "types { text/html html; text/javascript js; image/bmp bmp; }";
                nginx.directives(types).cpu(cpus.server).start(network.server())?
            }
        };
        Ok(Self { process, network })
    }

    pub fn url(&self, scheme: &str, name: &str) -> String {
        format!("{scheme}://{SERVER_V4}/{name}")
    }
}
