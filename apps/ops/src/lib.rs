//! What a server needs around its poll cores: logs, metrics, and keeping and sharing the cache.
//!
//! Each part runs on its own thread, so a disk or a Redis that stalls holds up nothing else. All
//! start from one [`Context`].

mod account;
mod completions;
mod connection_log;
mod context;
mod control;
mod error;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod histogram_logs;
mod interval_log;
mod line_file;
mod line_log;
mod listener;
mod metrics;
mod output_path;
mod recording;
mod sharing;
mod state;
mod validate;
mod worker;

pub use account::Account;
pub use context::{Context, Purger};
pub use control::{ControlClient, ControlServer, Imported};
pub use error::Error;
pub use interval_log::IntervalLog;
pub use line_log::Lines;
pub use metrics::{Exposition, MetricsServer, Probe};
pub use output_path::{check_appendable, check_replaceable};
pub use recording::{Recorder, Recording};
pub use sharing::{Redis, Sharing};
pub use state::StateFile;
