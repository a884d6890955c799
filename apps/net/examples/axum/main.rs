//! An axum server on a new TAP device. Only this file differs from one on the kernel's sockets,
//! which would have `#[tokio::main]` in place of `run`, and tokio's `TcpListener`.
//!
//! ```text
//! cargo build -p headstart-net --example axum
//! unshare -Urn sh -c 'target/debug/examples/axum & sleep 1; curl 198.18.0.1/hello/you; kill $!'
//! ```
//!
//! With the arguments `CERT.pem KEY.pem`, it also serves HTTPS on port 443.

mod app;

use std::{env, io};

use headstart_net::{Config, TcpListener};

fn main() -> io::Result<()> {
    let tls = match &env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => None,
        [chain, key] => Some(app::acceptor(chain.as_ref(), key.as_ref())?),
        _ => return Err(io::Error::other("give no arguments, or CERT.pem and KEY.pem")),
    };
    headstart_net::run(Config::default(), || {
        let tls = tls.clone();
        async move {
            if let Some(tls) = tls {
                tokio::spawn(app::serve_tls(TcpListener::bind(443)?, tls));
            }
            let listener = TcpListener::bind(80)?;
            println!("listening on {}", listener.local_addr());
            axum::serve(listener, app::router()).await
        }
    })
}
