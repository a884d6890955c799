//! The lines of the control socket. docs/operation.md gives the exchange.

use std::fmt;
use std::io::{self, BufRead, Read};

use ipnet::IpNet;

const VERSION: &str = "1";
/// The longest line, either way. It can hold any URL that a client may ask for.
const LINE_BYTES: u64 = 33 << 10;
/// Ends the entries of an import.
pub(crate) const END: &str = "end";
pub(crate) const OK: &str = "ok ";
pub(crate) const ERROR: &str = "error ";

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Request {
    Export(Option<IpNet>),
    Flush(Option<IpNet>),
    Import,
    Purge(String),
}

impl Request {
    pub(crate) fn parse(line: &str) -> Result<Self, String> {
        let prefix = |words: &[&str]| match words {
            [] => Ok(None),
            [word] => word.parse().map(Some).map_err(|_| format!("{word:?} is not a prefix")),
            _ => Err("give at most one prefix".to_owned()),
        };
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [VERSION, "export", ref rest @ ..] => prefix(rest).map(Self::Export),
            [VERSION, "flush", ref rest @ ..] => prefix(rest).map(Self::Flush),
            [VERSION, "import"] => Ok(Self::Import),
            [VERSION, "purge", url] => Ok(Self::Purge(url.to_owned())),
            _ => Err(format!("this server takes `{VERSION} export|flush|import|purge`")),
        }
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, prefix) = match *self {
            Self::Export(prefix) => ("export", prefix),
            Self::Flush(prefix) => ("flush", prefix),
            Self::Import => ("import", None),
            Self::Purge(ref url) => return write!(f, "{VERSION} purge {url}"),
        };
        write!(f, "{VERSION} {name}")?;
        prefix.map_or(Ok(()), |prefix| write!(f, " {prefix}"))
    }
}

/// The next whole line, without its end.
pub(crate) fn read_line<'a>(from: &mut impl BufRead, line: &'a mut String) -> io::Result<&'a str> {
    line.clear();
    match from.take(LINE_BYTES).read_line(line)? as u64 {
        _ if line.ends_with('\n') => Ok(line.trim_end()),
        LINE_BYTES => Err(io::Error::other(format!("a line is over {LINE_BYTES} bytes"))),
        _ => Err(io::Error::other("the connection was closed early")),
    }
}
