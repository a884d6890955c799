//! What the benchmarks share. Each file in `src/bin` is one benchmark:
//!
//! ```no_run
//! use headstart_benches::Row;
//!
//! fn main() -> std::process::ExitCode {
//!     headstart_benches::run("What is measured", |bench| {
//!         if bench.wants("small") {
//!             let (ours, theirs) = (3.0, 1.5);
//!             let row = Row::new("small", ours / theirs, "x peer").at_least(1.5);
//!             bench.report(row.note(format!("{ours} beside {theirs}")));
//!         }
//!         Ok(())
//!     })
//! }
//! ```

mod h2load;
mod harness;
mod machine;
mod pacing;
mod row;
mod server;
mod wrk;

pub use h2load::h2load;
pub use harness::{Bench, run, run_with};
pub use machine::{Cpus, build, headstart};
pub use pacing::Pacing;
pub use row::Row;
pub use server::{Millis, ORIGIN, Sender, Server, ratio, start_origin};
pub use wrk::{WrkRun, wrk};

/// The middle value; of an even count, the upper of the two. Panics if there is none.
pub fn median<T: PartialOrd + Copy>(values: impl IntoIterator<Item = T>) -> T {
    quantile(values, 0.5)
}

/// The value that `fraction` of the others lie below. Panics if there is none.
pub fn quantile<T: PartialOrd + Copy>(values: impl IntoIterator<Item = T>, fraction: f64) -> T {
    let mut values: Vec<T> = values.into_iter().collect();
    values.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    values[((values.len() as f64 * fraction) as usize).min(values.len() - 1)]
}
