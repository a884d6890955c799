//! The lines of the access log. They are written by hand because a core can finish a response in
//! less time than a general serializer takes for its line.

use std::net::IpAddr;

use headstart_origin::Outcome;
use headstart_stack::Instant;

use super::entry::{Entry, MAX_LINE, MAX_REFERER, MAX_TEXT, MAX_USER_AGENT, RequestText};
use super::line::{Line, Memo};
use crate::head::Date;

/// Room for the longest line: JSON whose every byte of text is escaped.
const LONGEST: usize = 6 * MAX_TEXT + 1024;
/// Lines are gathered in the CPU's nearest cache, and passed on in pieces of about this size.
const PIECE: usize = 8 << 10;

/// How the access log is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    /// Apache's combined format, followed by the seconds that the response took.
    Combined,
    /// An object of JSON.
    Json,
}

pub(crate) struct Formatter {
    format: LogFormat,
    buffer: Box<[u8]>,
    memos: Memos,
}

#[derive(Default)]
struct Memos {
    time: Memo<u64>,
    peer: Memo<IpAddr>,
    local: Memo<IpAddr>,
}

/// All that one line tells.
struct Facts<'a> {
    entry: &'a Entry,
    request: RequestText<'a>,
    unix_ms: u64,
    /// None of the request's text needs an escape.
    plain: bool,
}

impl Formatter {
    pub fn new(format: LogFormat) -> Self {
        Self { format, buffer: vec![0; PIECE + LONGEST].into(), memos: Memos::default() }
    }

    /// Appends a line for each of `entries`, whose strings lie one after another in `text`.
    pub fn write(
        &mut self,
        (entries, mut text): (&[Entry], &[u8]),
        (now, unix_ms): (Instant, u64),
        out: &mut Vec<u8>,
    ) {
        let (all_plain, mut len) = (is_plain(text), 0);
        for entry in entries {
            let (request, own) = entry.lens.take(&mut text);
            let unix_ms = unix_ms.saturating_sub((now - entry.ended).as_millis());
            let facts = Facts { entry, request, unix_ms, plain: all_plain || is_plain(own) };
            let room = &mut self.buffer[len..];
            len += match self.format {
                LogFormat::Combined => combined(&facts, &mut self.memos, room),
                LogFormat::Json => json(&facts, &mut self.memos, room),
            };
            if len > PIECE {
                out.extend_from_slice(&self.buffer[..std::mem::take(&mut len)]);
            }
        }
        out.extend_from_slice(&self.buffer[..len]);
    }
}

#[inline(always)]
fn combined(facts: &Facts<'_>, memos: &mut Memos, room: &mut [u8]) -> usize {
    #[inline(always)]
    fn field(line: &mut Line<'_>, text: &[u8], plain: bool, limit: usize) {
        match text {
            [] => line.text("-"),
            _ if plain => line.bytes(text),
            _ => line.with(|line| escape_combined(text, limit, line)),
        };
    }
    let (Facts { entry, request, unix_ms, plain }, line) = (facts, &mut Line::new(room));
    line.memoized(&mut memos.peer, entry.peer, write_address);
    line.memoized(&mut memos.time, unix_ms / 1000, write_date);
    field(line, request.line, *plain, MAX_LINE);
    line.text("\" ").digits(entry.status.into(), 3).text(" ").number(entry.bytes_acked);
    field(line.text(" \""), request.referer, *plain, MAX_REFERER);
    field(line.text("\" \""), request.user_agent, *plain, MAX_USER_AGENT);
    let millis = ((entry.ended - entry.began).as_micros() + 500) / 1000;
    line.text("\" ").number(millis / 1000).text(".").digits(millis, 3);
    if let Some(outcome) = entry.cache {
        line.text(" ").text(outcome.map_or("-", Outcome::name));
    }
    line.text("\n").len
}

#[inline(always)]
fn json(facts: &Facts<'_>, memos: &mut Memos, room: &mut [u8]) -> usize {
    #[inline(always)]
    fn string(line: &mut Line<'_>, text: &[u8], plain: bool) {
        match text {
            [] => line.text("null"),
            _ if plain => line.text("\"").bytes(text).text("\""),
            _ => line.with(|line| escape_json(text, line)),
        };
    }
    #[inline(always)]
    fn optional(line: &mut Line<'_>, number: Option<u64>) {
        match number {
            Some(number) => line.number(number),
            None => line.text("null"),
        };
    }
    #[inline(always)]
    fn boolean(line: &mut Line<'_>, value: bool) {
        let _ = if value { line.text("true") } else { line.text("false") };
    }
    let (Facts { entry, request, unix_ms, plain }, line) = (facts, &mut Line::new(room));
    let (path, micros) = (&entry.path, (entry.ended - entry.began).as_micros());
    line.text(r#"{"time_unix_ms":"#)
        .memoized(&mut memos.time, *unix_ms, |it, to| _ = to.number(it));
    line.text(r#","peer":""#).memoized(&mut memos.peer, entry.peer, write_address);
    line.text(r#"","peer_port":"#).number(entry.peer_port.into());
    line.text(r#","local":""#).memoized(&mut memos.local, entry.local, write_address);
    line.text(r#"","local_port":"#).number(entry.local_port.into());
    let [method, target, protocol] = request.split_line();
    string(line.text(r#","method":"#), method, *plain);
    string(line.text(r#","target":"#), target, *plain);
    string(line.text(r#","protocol":"#), protocol, *plain);
    string(line.text(r#","host":"#), request.host, *plain);
    string(line.text(r#","referer":"#), request.referer, *plain);
    string(line.text(r#","user_agent":"#), request.user_agent, *plain);
    line.text(r#","status":"#).digits(entry.status.into(), 3);
    if let Some(outcome) = entry.cache {
        string(line.text(r#","cache":"#), outcome.map_or("", Outcome::name).as_bytes(), true);
    }
    line.text(r#","size":"#).number(entry.size);
    line.text(r#","bytes_acked":"#).number(entry.bytes_acked);
    optional(line.text(r#","completion_us":"#), entry.is_complete.then_some(micros));
    line.text(r#","duration_us":"#).number(micros);
    line.text(r#","startup":""#).text(path.startup.name());
    boolean(line.text(r#"","held_out":"#), path.held_out);
    line.text(r#","lookup":""#).text(path.lookup.name());
    boolean(line.text(r#"","jumped":"#), path.jumped);
    optional(line.text(r#","rtt_min_us":"#), path.rtt_min.map(|rtt| rtt.as_micros()));
    line.text(r#","bytes_retransmitted":"#).number(path.bytes_retransmitted).text("}\n").len
}

/// Without an early exit, the compiler checks many bytes at once.
fn is_plain(text: &[u8]) -> bool {
    let is_plain = |byte: u8| (b' '..=b'~').contains(&byte) & (byte != b'"') & (byte != b'\\');
    text.iter().fold(true, |plain, &byte| plain & is_plain(byte))
}

fn write_address(address: IpAddr, line: &mut Line<'_>) {
    match address {
        IpAddr::V4(address) => {
            let [a, b, c, d] = address.octets().map(u64::from);
            line.number(a).text(".").number(b).text(".").number(c).text(".").number(d)
        }
        IpAddr::V6(address) => line.text(&address.to_string()),
    };
}

/// What lies between the address and the request.
fn write_date(unix_seconds: u64, line: &mut Line<'_>) {
    // Sun, 06 Nov 1994 08:49:37 GMT
    let date = Date::at(unix_seconds).0;
    line.text(" - - [").bytes(&date[5..7]).text("/").bytes(&date[8..11]).text("/");
    line.bytes(&date[12..16]).text(":").bytes(&date[17..25]).text(" +0000] \"");
}

fn hex(byte: u8) -> [u8; 2] {
    [byte >> 4, byte & 15].map(|digit| b"0123456789ABCDEF"[usize::from(digit)])
}

/// As nginx does it, in at most `limit` bytes.
#[cold]
fn escape_combined(text: &[u8], limit: usize, line: &mut Line<'_>) {
    for &byte in text {
        match is_plain(&[byte]) {
            true if line.len < limit => line.bytes(&[byte]),
            false if line.len + 4 <= limit => line.text("\\x").bytes(&hex(byte)),
            _ => return,
        };
    }
}

/// JSON cannot hold bytes that are not UTF-8, so those are written as in a URL.
#[cold]
fn escape_json(text: &[u8], line: &mut Line<'_>) {
    line.text("\"");
    for piece in text.utf8_chunks() {
        for c in piece.valid().chars() {
            let [.., high, low] = u32::from(c).to_be_bytes();
            match c {
                '"' | '\\' => line.bytes(&[b'\\', low]),
                // Some readers end a line at those two.
                _ if c.is_control() || matches!(c, '\u{2028}' | '\u{2029}') => {
                    line.text("\\u").bytes(&hex(high)).bytes(&hex(low))
                }
                _ => line.text(c.encode_utf8(&mut [0; 4])),
            };
        }
        piece.invalid().iter().for_each(|&byte| _ = line.text("%").bytes(&hex(byte)));
    }
    line.text("\"");
}
