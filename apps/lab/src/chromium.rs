//! Pages as the system's headless Chromium loads them.

use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use headstart_units::Duration;

use crate::{Namespace, Process, Site};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run \
    --disable-background-networking --disable-component-update --disable-sync --no-proxy-server \
    --ignore-certificate-errors --dump-dom";

/// The page at `url` once it has loaded, with an empty cache and any more `flags`.
pub fn browse(namespace: &Namespace, url: &str, flags: &[&str]) -> Result<String> {
    let profile = Site::new()?;
    let mut chromium = namespace.command("chromium");
    chromium.args(FLAGS.split(' ')).args(flags);
    // Chromium does not start as root otherwise.
    if profile.path().metadata()?.uid() == 0 {
        chromium.arg("--no-sandbox");
    }
    chromium.arg(format!("--user-data-dir={}", profile.path().display())).arg(url);
    chromium.env("HOME", profile.path());
    Ok(Process::spawn(chromium)?.wait(Duration::from_secs(60))?.success()?.text())
}
