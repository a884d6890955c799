//! The server's end of the control socket.

use std::fs;
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use headstart_cache::Record;
use ipnet::IpNet;
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};
use nix::sys::stat::{Mode, fchmod};

use super::export;
use super::protocol::{END, ERROR, OK, Request, read_line};
use crate::context::unix_millis;
use crate::listener::Listener;
use crate::{Context, Error};

/// How long a client may keep us waiting for a line.
const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// How long it may leave our answer unread, as it does behind a pager.
const WRITE_TIMEOUT: Duration = Duration::from_secs(600);

/// Answers on a Unix socket that only this user can open, and removes it when dropped.
pub struct ControlServer {
    path: PathBuf,
    inode: u64,
    _listener: Listener,
}

impl ControlServer {
    /// Replaces a socket that a dead server left, and nothing else.
    pub fn start(context: &Context, path: &Path) -> Result<Self, Error> {
        let refuse = |cause: &dyn std::fmt::Display| {
            format!("cannot listen on {}: {cause}\n  give --control another path", path.display())
        };
        if let Ok(found) = fs::symlink_metadata(path) {
            if !found.file_type().is_socket() {
                return Err(Error::usage(refuse(&"it exists, and is not a socket")));
            }
            match UnixStream::connect(path) {
                Ok(_) => return Err(Error::failed(refuse(&"another server is using it"))),
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
                Err(error) => Err(error),
            }
            .map_err(|error| Error::usage(refuse(&error)))?;
        }
        let (listener, inode) = bind(path).map_err(|error| Error::usage(refuse(&error)))?;
        let (name, context) = (("control", context.clone()), context.clone());
        let serve = move |stream| serve(&context, &stream);
        let _listener = Listener::start(name, listener, UnixListener::accept, serve)?;
        Ok(Self { path: path.to_owned(), inode, _listener })
    }
}

impl Drop for ControlServer {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|found| found.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn bind(path: &Path) -> io::Result<(UnixListener, u64)> {
    let flags = SockFlag::SOCK_CLOEXEC;
    let socket = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
    // Linux gives the file this mode at bind, so it is never open to others.
    fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
    socket::bind(socket.as_raw_fd(), &UnixAddr::new(path)?)?;
    socket::listen(&socket, Backlog::MAXCONN)?;
    Ok((socket.into(), fs::symlink_metadata(path)?.ino()))
}

fn serve(context: &Context, stream: &UnixStream) -> io::Result<()> {
    stream.set_read_timeout(Some(READ_TIMEOUT))?;
    stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
    let mut out = BufWriter::with_capacity(64 << 10, stream);
    match answer(context, &mut BufReader::new(stream), &mut out) {
        Ok(count) => writeln!(out, "{OK}{count}")?,
        Err(error) => writeln!(out, "{ERROR}{}", error.to_string().replace(char::is_control, " "))?,
    }
    out.flush()
}

/// Returns how many entries were exported, removed or taken.
fn answer(context: &Context, input: &mut impl BufRead, out: &mut impl Write) -> io::Result<u64> {
    let (cache, mut line, mut count) = (&context.cache, String::new(), 0);
    let (wall, now) = (unix_millis(), context.now());
    let within = |prefix: Option<IpNet>| {
        let matches = move |record: &Record| prefix.is_none_or(|net| net.contains(&record.peer));
        cache.records(now).filter(matches)
    };
    match Request::parse(read_line(input, &mut line)?).map_err(io::Error::other)? {
        Request::Export(prefix) => {
            for record in within(prefix) {
                export::write(out, &record, Some(wall))?;
                count += 1;
            }
            return Ok(count);
        }
        Request::Flush(prefix) => {
            cache.settle().map_err(io::Error::other)?;
            for record in within(prefix) {
                cache.remove(record.peer).map_err(io::Error::other)?;
                count += 1;
            }
        }
        Request::Purge(url) => {
            let no_cache = || io::Error::other("it keeps no responses, as it has no --origin");
            return context.purger.as_ref().ok_or_else(no_cache)?(&url);
        }
        Request::Import => {
            while let text = read_line(input, &mut line)?
                && text != END
            {
                let record = export::parse(text, wall).map_err(io::Error::other)?;
                cache.insert(&record, now).map_err(io::Error::other)?;
                count += u64::from(record.age <= cache.max_age());
            }
        }
    }
    cache.settle().map_err(io::Error::other)?;
    Ok(count)
}
