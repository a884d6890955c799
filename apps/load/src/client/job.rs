//! A request that has begun, and what a connection is for.

use headstart_stack::Instant;

/// A request that has begun. It is packed, which keeps a session within 40 bytes.
#[derive(Clone, Copy, Debug)]
#[repr(Rust, packed(4))]
pub(super) struct Job {
    pub began: Instant,
    pub url: u32,
}

/// What a connection is opened for.
#[derive(Clone, Copy, Debug)]
pub(super) enum Role {
    Pooled,
    Parked,
    Single(Job),
}
