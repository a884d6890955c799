//! A shared HTTP cache on disk (RFC 9111), and its client for origin servers.
//!
//! An [`Edge`] does its work on threads of its own. A poll core hands it each [`Request`] that it
//! cannot answer from memory, and is woken for the [`Reply`]. Nothing here knows how a client's
//! connection is framed.

mod cache_status;
mod catalog;
mod client;
mod config;
mod context;
mod directives;
mod disk;
mod edge;
mod fetch;
mod fields;
mod fill;
mod flights;
mod follow;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod head;
mod key;
mod layout;
mod lookup;
mod object;
mod origin;
mod pipe;
mod purge;
mod range;
mod reader;
mod record;
mod relay;
mod reply;
mod request;
mod resolver;
mod resource;
mod statistics;
mod sync;

pub use cache_status::{CacheStatus, Outcome};
pub use config::{Config, Error};
pub use disk::CacheFolder;
pub use edge::{Edge, Pending};
pub use fields::Fields;
pub use head::Head;
pub use key::{write_selector, write_url};
pub use layout::CHUNK;
pub use object::{Available, Object};
pub use origin::Origin;
pub use pipe::{Cut, PipeReader, PipeWriter, pipe};
pub use purge::Purge;
pub use reader::Reader;
pub use reply::{Relayed, Reply, Stored};
pub use request::{Request, Wanted};
pub use statistics::Statistics;
