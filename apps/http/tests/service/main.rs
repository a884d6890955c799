//! The service on real files and disk threads, with scripted clients and a virtual clock.
#![expect(clippy::unwrap_used, reason = "the helpers are test code too")]

mod access;
mod allocation;
mod changes;
mod deadlines;
mod edge;
mod http2;
mod overload;
mod paths;
mod protocol;
mod response;
mod rig;
