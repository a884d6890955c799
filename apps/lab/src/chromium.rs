//! The system's Chromium.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use anyhow::Result;

use crate::{Namespace, Site};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run \
    --disable-background-networking --disable-component-update --disable-sync --no-proxy-server \
    --ignore-certificate-errors";

/// A headless browser that keeps its cache and settings in `profile`.
pub fn chromium(namespace: &Namespace, profile: &Site) -> Result<Command> {
    let mut chromium = namespace.command("chromium");
    chromium.args(FLAGS.split(' ')).env("HOME", profile.path());
    // Chromium does not start as root otherwise.
    if profile.path().metadata()?.uid() == 0 {
        chromium.arg("--no-sandbox");
    }
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    Ok(chromium)
}
