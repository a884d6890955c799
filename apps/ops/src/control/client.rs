//! The client's end of the control socket.

use std::fmt::Display;
use std::io::{self, BufReader, BufWriter, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use headstart_cache::Record;
use ipnet::IpNet;

use super::export;
use super::protocol::{END, ERROR, OK, Request, read_line};
use crate::Error;
use crate::context::unix_millis;

/// How long the server may be silent. Flushing a large cache through Redis takes a while.
const TIMEOUT: Duration = Duration::from_secs(120);

/// Makes requests to a running server.
#[derive(Debug)]
pub struct ControlClient(PathBuf);

/// The outcome of an import.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Imported {
    /// Entries given to the cache, which evicts as usual if they do not all fit.
    pub taken: u64,
    /// Entries older than the server's `--cache-max-age`.
    pub expired: u64,
}

impl ControlClient {
    /// For the socket that the server was given as `--control`.
    pub fn new(socket: impl Into<PathBuf>) -> Self {
        Self(socket.into())
    }

    fn connect(&self) -> Result<UnixStream, Error> {
        let path = &self.0;
        let connect = || {
            let stream = UnixStream::connect(path)?;
            stream.set_read_timeout(Some(TIMEOUT))?;
            stream.set_write_timeout(Some(TIMEOUT)).map(|()| stream)
        };
        connect().map_err(|error| {
            let fix = match error.kind() {
                ErrorKind::PermissionDenied => "run this as the server's user, or as root",
                _ => "start the server with the same --control",
            };
            Error::failed(format_args!("no server answers at {}: {error}\n  {fix}", path.display()))
        })
    }

    /// Gives `each` every fresh entry, with its line in the export format, and counts them.
    pub fn export(
        &self,
        prefix: Option<IpNet>,
        mut each: impl FnMut(&Record, &str) -> io::Result<()>,
    ) -> Result<u64, Error> {
        let stream = self.connect()?;
        writeln!(&stream, "{}", Request::Export(prefix)).map_err(broken)?;
        answer(&stream, |line| {
            let record = export::parse(line, 0).map_err(broken)?;
            each(&record, line).map_err(|e| Error::failed(format_args!("cannot write: {e}")))
        })
    }

    /// Removes entries, and counts them.
    pub fn flush(&self, prefix: Option<IpNet>) -> Result<u64, Error> {
        let stream = self.connect()?;
        writeln!(&stream, "{}", Request::Flush(prefix)).map_err(broken)?;
        answer(&stream, |_| Ok(()))
    }

    /// Removes the responses that a caching edge has stored for a URL or a prefix, and counts them.
    pub fn purge(&self, url: &str) -> Result<u64, Error> {
        let stream = self.connect()?;
        // For a prefix the server reads every stored head, which takes as long as it takes.
        stream.set_read_timeout(None).map_err(broken)?;
        writeln!(&stream, "{}", Request::Purge(url.to_owned())).map_err(broken)?;
        answer(&stream, |_| Ok(()))
    }

    /// Imports the lines of an export, or none of them if one is wrong. `name` stands before
    /// the number of a wrong line.
    pub fn import(&self, name: impl Display, text: &str) -> Result<Imported, Error> {
        let now = unix_millis();
        let records = || {
            let lines = (1u64..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty());
            lines.map(|(number, line)| export::parse(line, now).map_err(|cause| (number, cause)))
        };
        let total = records().try_fold(0, |count: u64, record| record.map(|_| count + 1));
        let total = total.map_err(|(number, cause)| {
            Error::usage(format_args!("{name}:{number}: {cause}\n  nothing was imported"))
        })?;
        let stream = self.connect()?;
        let send = || {
            let mut out = BufWriter::with_capacity(64 << 10, &stream);
            writeln!(out, "{}", Request::Import)?;
            records().flatten().try_for_each(|r| export::write(&mut out, &r, Some(now)))?;
            writeln!(out, "{END}")?;
            out.flush()
        };
        // A server that stopped reading has said why.
        let sent = send();
        let taken = answer(&stream, |_| Ok(()))?;
        sent.map_err(broken)?;
        Ok(Imported { taken, expired: total.saturating_sub(taken) })
    }
}

fn answer(
    stream: &UnixStream,
    mut each: impl FnMut(&str) -> Result<(), Error>,
) -> Result<u64, Error> {
    let (mut input, mut line) = (BufReader::with_capacity(64 << 10, stream), String::new());
    loop {
        let line = read_line(&mut input, &mut line).map_err(broken)?;
        if let Some(count) = line.strip_prefix(OK) {
            return count.parse().map_err(broken);
        }
        if let Some(cause) = line.strip_prefix(ERROR) {
            return Err(Error::failed(format_args!("the server refused: {cause}")));
        }
        each(line)?;
    }
}

fn broken(cause: impl Display) -> Error {
    Error::failed(format_args!("the server's answer is missing or incomplete: {cause}"))
}
