//! The caching edge, with nginx as its origin. `crowd` and `memif` have its hits without a kernel.

mod capacity;
mod edge;
mod speed;

use std::process::ExitCode;

fn main() -> ExitCode {
    headstart_benches::run("serve --origin over veth, with nginx as the origin", |bench| {
        speed::hits(bench)?;
        speed::misses(bench)?;
        speed::herd(bench)?;
        capacity::bounds(bench)?;
        capacity::zipf(bench)?;
        capacity::start(bench)
    })
}
