//! What an edge answers.

use std::sync::Arc;

use crate::{CacheStatus, Fields, Head, PipeReader, Reader};

/// The answer to a [`Request`](crate::Request).
pub enum Reply {
    /// The request's conditions and ranges have yet to be applied to it.
    Stored(Stored),
    /// It is sent as it is.
    Relayed(Relayed),
    /// The edge's own status.
    Refused(u16),
}

/// A response in the cache, of which some bytes may have yet to arrive.
pub struct Stored {
    /// Other requests may use it only while [`Head::is_current`].
    pub head: Arc<Head>,
    /// The body.
    pub reader: Reader,
    /// Its length.
    pub size: u64,
    /// How it was come by.
    pub cache_status: CacheStatus,
}

/// A response for one client.
pub struct Relayed {
    /// The status code.
    pub status: u16,
    /// Without those that frame it.
    pub fields: Fields,
    /// What Content-Length says.
    pub length: Option<u64>,
    /// `None` if the method or the status allows none.
    pub body: Option<PipeReader>,
    /// How it was come by.
    pub cache_status: CacheStatus,
}
