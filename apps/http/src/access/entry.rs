//! What the access log is told of one response.

use std::net::{IpAddr, SocketAddr};

use headstart_origin::Outcome;
use headstart_stack::{Instant, PathInfo};

const FIELDS: usize = 4;
/// The most bytes that are logged of a field. Together they keep a combined line within the
/// 4,096 bytes that GoAccess reads.
pub(super) const MAX_LINE: usize = 2048;
const MAX_HOST: usize = 256;
pub(super) const MAX_REFERER: usize = 1024;
pub(super) const MAX_USER_AGENT: usize = 512;
pub(super) const MAX_TEXT: usize = MAX_LINE + MAX_HOST + MAX_REFERER + MAX_USER_AGENT;
/// What ends a request's line.
const VERSION_LEN: usize = " HTTP/1.1".len();

/// The client's own words, which may be any bytes. What it did not send is empty.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RequestText<'a> {
    /// Such as `GET /a?b HTTP/1.1`, or whatever came in its place.
    pub line: &'a [u8],
    pub host: &'a [u8],
    pub referer: &'a [u8],
    pub user_agent: &'a [u8],
}

impl<'a> RequestText<'a> {
    /// The method, the target and the protocol. A line that lacks them is all target.
    #[inline]
    pub fn split_line(&self) -> [&'a [u8]; 3] {
        let (start, version) = self.line.split_at(self.line.len().saturating_sub(VERSION_LEN));
        match start.iter().position(|&byte| byte == b' ') {
            Some(at) if version.starts_with(b" HTTP/") => {
                [&start[..at], &start[at + 1..], &version[1..]]
            }
            _ => [&[], self.line, &[]],
        }
    }
}

/// The lengths of a [`RequestText`]'s fields, which lie one after another.
#[derive(Clone, Copy, Default)]
pub(crate) struct Lens([u16; FIELDS]);

impl Lens {
    /// Takes those fields off the start of `bytes`. The second result is all of them together.
    #[inline]
    pub fn take<'a>(self, bytes: &mut &'a [u8]) -> (RequestText<'a>, &'a [u8]) {
        let before = *bytes;
        let [line, host, referer, user_agent] =
            self.0.map(|len| bytes.split_off(..len.into()).unwrap_or_default());
        let all = &before[..before.len() - bytes.len()];
        (RequestText { line, host, referer, user_agent }, all)
    }
}

/// A copy of a [`RequestText`], in memory that is used again for the next.
#[derive(Default)]
pub(crate) struct Strings {
    pub bytes: Vec<u8>,
    pub lens: Lens,
}

impl Strings {
    /// Returns by how much its memory grew. Unless that `may_grow`, the text is cut to fit.
    #[inline(always)]
    pub fn fill(&mut self, request: RequestText<'_>, may_grow: bool) -> usize {
        let capacity = self.bytes.capacity();
        let room = if may_grow { MAX_TEXT } else { capacity };
        self.bytes.clear();
        self.lens = Lens([
            self.push(request.line, MAX_LINE, room),
            self.push(request.host, MAX_HOST, room),
            self.push(request.referer, MAX_REFERER, room),
            self.push(request.user_agent, MAX_USER_AGENT, room),
        ]);
        // A line that is cut keeps its protocol.
        if let Some(version) = request.line.last_chunk::<VERSION_LEN>()
            && let kept @ VERSION_LEN.. = usize::from(self.lens.0[0])
            && kept < request.line.len()
        {
            self.bytes[kept - VERSION_LEN..kept].copy_from_slice(version);
        }
        self.bytes.capacity() - capacity
    }

    #[inline(always)]
    fn push(&mut self, field: &[u8], limit: usize, room: usize) -> u16 {
        if field.is_empty() {
            return 0;
        }
        let len = field.len().min(limit).min(room - self.bytes.len());
        self.bytes.extend_from_slice(&field[..len]);
        len as u16
    }
}

/// One line's facts, apart from the request's text.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub peer: IpAddr,
    pub peer_port: u16,
    pub local: IpAddr,
    pub local_port: u16,
    /// With the bytes that were sent again during this response alone.
    pub path: PathInfo,
    pub began: Instant,
    pub ended: Instant,
    pub status: u16,
    /// `None` on a server without a cache.
    pub cache: Option<Option<Outcome>>,
    pub size: u64,
    pub bytes_acked: u64,
    /// Its last byte was acknowledged at `ended`.
    pub is_complete: bool,
    pub lens: Lens,
}

impl Entry {
    /// With only what is known of the connection.
    #[inline]
    pub fn new((peer, local): (SocketAddr, SocketAddr), path: PathInfo, ended: Instant) -> Self {
        Self {
            peer: peer.ip(),
            peer_port: peer.port(),
            local: local.ip(),
            local_port: local.port(),
            path,
            began: ended,
            ended,
            status: 200,
            cache: None,
            size: 0,
            bytes_acked: 0,
            is_complete: false,
            lens: Lens::default(),
        }
    }
}
