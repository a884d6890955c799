//! The client's side of an HTTP/2 connection (RFC 9113), without I/O. Bodies are only counted.

mod connection;
mod options;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod replay;
mod response;
#[cfg(test)]
mod tests;
mod window;

pub(crate) use connection::{Connection, Event};
pub use options::Http2;
