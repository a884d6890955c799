//! Safe owning types over DPDK.

#![allow(unsafe_code, reason = "this crate is the fence around DPDK")]

mod device;
mod dma;
mod eal;
mod emulation;
mod ethdev;
mod events;
mod gate;
mod iommu;
mod mbuf;
mod memif;
mod pool;
mod port;
mod queue;
mod settings;
mod tsc;

pub use dma::{Dma, DmaBuffer, Mapped};
pub use eal::{Eal, Lcore, driver_folder, version};
pub use emulation::{EmulatedQueue, Requests};
pub use ethdev::Ethdev;
pub use events::Health;
pub use iommu::check_mappings;
pub use mbuf::{Batch, Chain, Headers, Mbuf};
pub use memif::{Memif, MemifQueue};
pub use pool::Pool;
pub use port::Port;
pub use queue::{Queue, Refusal};
pub use settings::{Capabilities, Features, FlowRule, Rss, Setup, Statistics};
pub use tsc::{Calibration, Tsc};

use std::ffi::{CStr, c_int};
use std::io;

/// A call into DPDK failed.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {}", self.cause())]
pub struct Error {
    action: &'static str,
    code: i32,
    log: Vec<String>,
}

impl Error {
    /// A failure to do `action`, for the reason that an error number names.
    pub fn from_code(action: &'static str, code: i32) -> Self {
        Self { action, code, log: Vec::new() }
    }

    /// The kind of the error number that DPDK gave.
    pub fn kind(&self) -> io::ErrorKind {
        io::Error::from_raw_os_error(self.code).kind()
    }

    /// Whether DPDK's messages about the failure contain `text`.
    pub fn mentions(&self, text: &str) -> bool {
        self.log.iter().any(|line| line.contains(text))
    }

    /// DPDK's first message names the cause, and the later ones only its consequences.
    fn cause(&self) -> String {
        self.log.first().cloned().unwrap_or_else(|| {
            // SAFETY: the result is a string in this thread's storage, and is copied at once.
            unsafe { CStr::from_ptr(dpdk_sys::rte_strerror(self.code)) }.to_string_lossy().into()
        })
    }

    fn new(action: &'static str, code: c_int) -> Self {
        Self { action, code: code.abs(), log: eal::take_log() }
    }

    fn from_io(action: &'static str) -> impl Fn(io::Error) -> Self {
        move |error| match error.raw_os_error() {
            Some(code) => Self::from_code(action, code),
            None => Self { action, code: libc::EPROTO, log: vec![error.to_string()] },
        }
    }

    fn from_errno(action: &'static str) -> Self {
        // SAFETY: reads a thread-local number.
        Self::new(action, unsafe { dpdk_sys::hs_errno() })
    }
}

/// Turns a negative error number into an error. Success discards the call's messages, so that a
/// later failure is not blamed on them.
fn check(action: &'static str, result: c_int) -> Result<(), Error> {
    if result < 0 {
        return Err(Error::new(action, result));
    }
    eal::take_log();
    Ok(())
}
