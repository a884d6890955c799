//! HTTP/2 (RFC 9113), as a layer below the file service.
//!
//! The service sees each stream as a connection that carries one request in HTTP/1.1's syntax.
//! So both protocols share every rule about files, and the same counts and logs.

mod allowance;
mod connection;
mod deadlines;
mod layer;
mod pipe;
mod priority;
mod receive;
mod request;
mod response;
mod send;
mod streams;
mod turn;
mod window;

pub use layer::{Http2, Http2Session};
