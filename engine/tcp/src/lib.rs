//! One TCP connection, with Stateful-TCP startup.
//!
//! The crate does no I/O and reads no clock. `handle_*` takes input and `poll_*` gives output.
//! Each direction counts its bytes from zero in 64 bits; only headers hold wrapping numbers.

mod chunk;
mod config;
mod congestion;
mod connection;
mod context;
mod end;
mod gcbe;
mod pacer;
mod path_mtu;
mod reassembly;
mod receiver;
mod recovery;
mod rtt;
mod send_queue;
mod sender;
mod startup;
mod time_wait;
mod timestamps;

pub use chunk::Chunk;
pub use config::{Config, Congestion, Rules, StartupMode};
pub use connection::{
    Ack as AckDue, Connection, Opening, Received, Refusal, Report, State, Transmit, reset_for,
};
pub use context::{Context, PathCache, PathEntry, Shared, Tally};
pub use end::End;
pub use pacer::TxBudget;
pub use send_queue::Payload;
pub use sender::Flights;
pub use time_wait::{TimeWait, TimeWaitAction};
