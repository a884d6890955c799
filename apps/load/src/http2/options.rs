//! The settings of a run's HTTP/2 connections.

use headstart_http2::MAX_WINDOW;

use crate::InputError;
use crate::error::invalid;

/// The most streams of one connection. Finding one of them takes a binary search.
const MAX_STREAMS: u32 = 10_000;
/// HPACK's table has this size unless a setting changes it (RFC 9113 §6.5.2).
pub(super) const DEFAULT_TABLE_SIZE: u32 = 4096;

/// How HTTP/2 is spoken.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Http2 {
    /// How many requests a connection carries at once, if the server allows as many.
    pub streams: u32,
    /// The bytes of one response that the server may send ahead.
    pub stream_window: u32,
    /// The same for all the responses of a connection.
    pub connection_window: u32,
    /// The most bytes of the server's HPACK table.
    pub header_table_size: u32,
    /// The most bytes of ours.
    pub encoder_table_size: u32,
}

impl Default for Http2 {
    /// One stream, and windows of 1 GiB, which hold back no download.
    fn default() -> Self {
        Self {
            streams: 1,
            stream_window: MAX_WINDOW / 2,
            connection_window: MAX_WINDOW / 2,
            header_table_size: DEFAULT_TABLE_SIZE,
            encoder_table_size: DEFAULT_TABLE_SIZE,
        }
    }
}

impl Http2 {
    pub(crate) fn check(&self) -> Result<(), InputError> {
        let is_window = |size| (1..=MAX_WINDOW).contains(&size);
        if !(1..=MAX_STREAMS).contains(&self.streams) {
            Err(invalid!("--streams is from 1 to {MAX_STREAMS}"))
        } else if !is_window(self.stream_window) || !is_window(self.connection_window) {
            Err(invalid!("a flow-control window is from 1 to {MAX_WINDOW} bytes"))
        } else if self.header_table_size > DEFAULT_TABLE_SIZE {
            Err(invalid!("--header-table-size is at most {DEFAULT_TABLE_SIZE}"))
        } else {
            Ok(())
        }
    }
}
