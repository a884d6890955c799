//! What the machine must have before a NIC can be used.

mod binding;
mod cpus;
mod diagnosis;
mod drivers;
mod pci;
mod sysfs;

pub(crate) use self::cpus::{allowed_cpus, check_cpus, vacate};
pub use self::diagnosis::{Finding, Verdict, diagnose};
pub(crate) use self::sysfs::Machine;
#[cfg(feature = "fuzzing")]
pub(crate) use self::{binding::default_routes, drivers::driver_in};
