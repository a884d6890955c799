//! `headstart serve`.

mod args;
mod metrics;
mod origin;
mod reload;
mod site;
mod source;

use headstart_http::Http2;
use headstart_tls::{Acceptor, Tls};

pub use self::args::Args;
use self::metrics::Metrics;
use self::reload::Reloading;
use self::source::Source;
use crate::server::{Flags, Server};

pub fn run(args: Args, flags: Flags) -> anyhow::Result<()> {
    let (tls_ports, cores) = (args.https.ports(), args.server.cores()?);
    let ports = args.ports(tls_ports)?;
    let config = args.config(cores)?;
    let source = Source::new(&args, &config)?;
    let acceptor = args.https.acceptor(cores)?;
    args.server.operation.check_paths_differ(&args.access_log)?;
    if args.server.operation.check {
        return args.server.check(args.access_log.as_deref());
    }

    let source = source.claim(&args)?;
    let mut server = Server::open(&args.server, flags, &ports)?;
    let store = source.into_store(&args, config, &mut server)?;
    let acceptor = acceptor.map(|acceptor| acceptor.with_memory(server.chunks()));
    let acceptor = if args.no_http2 { acceptor } else { acceptor.map(Acceptor::with_http2) };
    let reloading = Reloading {
        store: store.clone(),
        acceptor: acceptor.clone(),
        tls_ports: tls_ports.to_vec(),
        cores,
    };
    let metrics = Metrics { store: store.clone(), acceptor: acceptor.clone() };
    let log = args.access_log.as_ref().map(|path| server.log_responses(path, args.log_format()));
    server.run(reloading, metrics, |core| {
        let mut files = store.service(core.waker());
        log.iter().for_each(|log| files.log_to(log, core.index()));
        let files = Http2::new(files, !args.no_http2);
        match &acceptor {
            Some(acceptor) => Tls::server(files, acceptor, tls_ports, core.waker()),
            None => Tls::plain(files),
        }
    })
}
