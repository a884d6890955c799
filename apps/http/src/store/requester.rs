//! Who asks the store, and why it may have no answer.

use headstart_stack::{ConnectionId, Instant};

use crate::status::Status;

/// The connection on whose behalf the store is asked.
pub(crate) struct Requester {
    pub id: ConnectionId,
    pub now: Instant,
    /// When the request was first looked at. The answer must be fresh as of then.
    pub arrived: Instant,
    pub priority: Priority,
}

/// A response's claim on memory when there is too little.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Priority {
    #[default]
    New,
    /// It found no memory to start with, and may no longer use the reserve.
    Starved,
    /// Its head is sent.
    UnderWay,
}

/// Why the store has no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Missing {
    /// The connection will be woken, and should then ask again.
    Wait,
    /// Too many connections wait already.
    Overloaded,
    /// The path has no file to send.
    Refused(Status),
    /// Only the edge can tell what to answer.
    Uncached,
    /// This version of the file can no longer be read.
    Lost,
}
