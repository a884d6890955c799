//! The HTTP load generator.
//!
//! A [`Plan`] becomes a [`Run`], which gives each core a [`Client`]. The clients hand their
//! histograms to a [`Collector`] each second, and it makes the [`Results`]. Nothing here reads a
//! clock or starts a thread, so a run works the same on a virtual link.

mod client;
mod collector;
mod error;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod history;
mod http2;
mod mix;
mod plan;
mod request;
mod response;
mod results;
mod run;
mod schedule;
mod search;
mod spectrum;
mod tally;
mod threshold;
mod url;

pub use client::{Client, Session};
pub use collector::{Collector, Interval};
use error::ErrorKind;
pub use error::InputError;
pub use http2::Http2;
pub use mix::Mix;
pub use plan::{Plan, parse_duration, parse_request_rate, parse_start};
pub use request::Header;
pub use results::Results;
pub use run::Run;
pub use search::Search;
pub use tally::Series;
pub use threshold::Threshold;
pub use url::{Resolve, Url};
