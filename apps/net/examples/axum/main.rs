//! An axum server on a new TAP device. Only `main` differs from one on the kernel's sockets.
//!
//! ```text
//! cargo build -p headstart-net --example axum
//! unshare -Urn sh -c 'target/debug/examples/axum & sleep 1; curl 198.18.0.1/hello/you; kill $!'
//! ```

use axum::Router;
use axum::extract::Path;
use axum::routing::get;
use headstart_net::{Config, TcpListener};

fn app() -> Router {
    let hello = async |Path(name): Path<String>| format!("Hello, {name}!\n");
    Router::new().route("/hello/{name}", get(hello))
}

fn main() -> std::io::Result<()> {
    headstart_net::run(Config::default(), || async {
        let listener = TcpListener::bind(80)?;
        println!("listening on {}", listener.local_addr());
        axum::serve(listener, app()).await
    })
}
