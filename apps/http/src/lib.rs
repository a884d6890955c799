//! The file service, over HTTP/1.1 and HTTP/2.
//!
//! One [`Store`] reads a [`Folder`] on its own threads, and each poll core runs a [`FileService`]
//! made from it. [`Http2`] wraps that to add the newer protocol. A store can take its responses
//! from a caching [`Edge`](headstart_origin::Edge) instead of a folder.
//!
//! ```
//! use std::{sync::Arc, task::Waker};
//! use headstart_http::{Config, Folder, Store};
//!
//! let folder = Folder::open(std::env::temp_dir())?;
//! let store = Store::new(folder, Config::default(), Arc::new(headstart_stack::Heap), 1)?;
//! let service = store.service(Waker::noop().clone());
//! # Ok::<(), headstart_http::Error>(())
//! ```

mod access;
mod answer;
mod body;
mod coding;
mod condition;
mod config;
mod cors;
mod forward;
mod forwarded;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod head;
mod header;
mod http2;
mod media_type;
mod path;
mod range;
mod relay;
mod request;
mod responses;
mod service;
mod session;
mod status;
mod store;
mod syntax;
mod transfer;

pub use access::{AccessLog, LogFormat, LogReader};
pub use config::{Config, Error};
pub use header::{Header, HeaderError};
pub use http2::{Http2, Http2Session};
pub use responses::{Statistics, Times};
pub use service::FileService;
pub use session::Session;
pub use store::{Folder, Store};
