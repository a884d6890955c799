//! The flags that choose between HTTP/1.1 and HTTP/2, with those of h2load.

use anyhow::ensure;
use clap::value_parser;
use headstart_load::Http2;

#[derive(clap::Args)]
pub(super) struct ProtocolArgs {
    /// Speak HTTP/2: by ALPN for https, and with prior knowledge for http. Each flag below implies it
    #[arg(long, alias = "http2-prior-knowledge")]
    http2: bool,
    /// Requests that each connection carries at once, if the server allows as many [default: 1]
    #[arg(short = 'm', long, alias = "max-concurrent-streams", value_name = "N")]
    streams: Option<u32>,
    /// Let the server send 2^N-1 bytes of each response ahead [default: 30]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u32).range(1..=31))]
    window_bits: Option<u32>,
    /// The same for all the responses of a connection [default: 30]
    #[arg(short = 'W', long, value_name = "N", value_parser = value_parser!(u32).range(1..=31))]
    connection_window_bits: Option<u32>,
    #[arg(long, hide = true, value_parser = parse_h2load_size)]
    header_table_size: Option<u32>,
    #[arg(long, hide = true, value_parser = parse_h2load_size)]
    encoder_header_table_size: Option<u32>,
    #[arg(short = 'f', long, hide = true, value_parser = parse_frame_size)]
    max_frame_size: Option<u32>,
    #[arg(long, hide = true, conflicts_with = "http2")]
    h1: bool,
    #[arg(short = 'p', long, hide = true, value_parser = parse_protocols)]
    no_tls_proto: Option<Version>,
    #[arg(long, alias = "npn-list", hide = true, value_parser = parse_protocols)]
    alpn_list: Option<Version>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Version {
    Http1,
    Http2,
}

impl ProtocolArgs {
    /// `None` for HTTP/1.1.
    pub fn http2(&self, is_tls: bool) -> anyhow::Result<Option<Http2>> {
        let listed = if is_tls { self.alpn_list } else { self.no_tls_proto };
        if self.h1 || listed == Some(Version::Http1) {
            ensure!(!self.http2, "--http2 contradicts the choice of http/1.1");
            ensure!(
                self.streams.is_none_or(|streams| streams == 1),
                "HTTP/1.1 requests are not pipelined: raise --connections in place of --streams"
            );
            return Ok(None);
        }
        let window = |bits: Option<u32>| bits.map(|bits| (1 << bits) - 1);
        let (mut http2, mut is_wanted) = (Http2::default(), self.http2 || listed.is_some());
        for (setting, given) in [
            (&mut http2.streams, self.streams),
            (&mut http2.stream_window, window(self.window_bits)),
            (&mut http2.connection_window, window(self.connection_window_bits)),
            (&mut http2.header_table_size, self.header_table_size),
            (&mut http2.encoder_table_size, self.encoder_header_table_size),
        ] {
            *setting = given.unwrap_or(*setting);
            is_wanted |= given.is_some();
        }
        Ok((is_wanted || self.max_frame_size.is_some()).then_some(http2))
    }
}

/// The first of a list of ALPN names that we speak.
fn parse_protocols(list: &str) -> Result<Version, &'static str> {
    let known = list.split(',').find_map(|name| match name.trim() {
        "h2" | "h2c" => Some(Version::Http2),
        "http/1.1" => Some(Version::Http1),
        _ => None,
    });
    known.ok_or("`load` speaks h2, h2c and http/1.1")
}

/// h2load's K and M are powers of 1024.
fn parse_h2load_size(text: &str) -> Result<u32, String> {
    let text = text.trim();
    let unit = if text.ends_with(['k', 'K', 'm', 'M']) { "iB" } else { "" };
    let size = headstart_input::parse_size(&format!("{text}{unit}"));
    u32::try_from(size.map_err(|error| error.to_string())?).map_err(|_| "it is too large".into())
}

fn parse_frame_size(text: &str) -> Result<u32, String> {
    match parse_h2load_size(text)? {
        size @ 0x4000 => Ok(size),
        _ => Err("frames are at most 16K, HTTP/2's default: leave it out".into()),
    }
}
