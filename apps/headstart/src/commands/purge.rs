//! `headstart purge`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use headstart_ops::ControlClient;
use headstart_origin::Purge;

use crate::server::explain;

#[derive(clap::Args)]
pub struct Args {
    /// A URL, or a path on every host. With a final / or * it is a prefix; with a final $ it is not
    #[arg(value_name = "URL|PREFIX", required = true)]
    url: Vec<Purge>,

    /// The socket that the server was given as --control
    #[arg(long, value_name = "SOCKET")]
    control: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let server = ControlClient::new(args.control);
    let counts = args.url.iter().map(|purge| server.purge(&purge.to_string()));
    let count: u64 = counts.sum::<Result<_, _>>().map_err(explain)?;
    // The purge has been made, whether or not anybody reads this.
    let _ = writeln!(io::stdout(), "purged {count} response{}", if count == 1 { "" } else { "s" });
    Ok(())
}
