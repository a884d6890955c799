//! HTTP/2, with a client that can break every rule. Section numbers are those of RFC 9113.

mod bounds;
mod client;
mod errors;
mod flow;
mod life;
mod priorities;
mod responses;
