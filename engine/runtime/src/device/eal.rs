//! The arguments of DPDK's environment.

use headstart_dpdk::Eal;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::plan::{LOCK_LIMIT_FIX, Plan, frame_size, pool_size};
use crate::{Config, Device, Error, machine};

/// What drivers and DPDK itself allocate.
const OVERHEAD: u64 = 32 << 20;

/// Without hugepages the heap is fixed at the start, and later runtimes of the process share it.
/// Only the pages in use take memory.
const LEAST_HEAP: u64 = 256 << 20;

/// The memory that DPDK needs for buffers with `room` bytes.
pub(super) fn memory(config: &Config, room: u16) -> u64 {
    let cores = config.core_count();
    let ports = if let Device::Bond(_, members) = &config.device { members.len() } else { 1 };
    u64::from(pool_size(cores, cores, ports)) * cores as u64 * (u64::from(room) + 448) + OVERHEAD
}

/// The user's own arguments replace ours on the same subject.
fn arguments(config: &Config, plan: &Plan, cpus: &[usize]) -> Vec<String> {
    let given = |options: &[&str]| {
        config.eal_args.iter().any(|arg| options.iter().any(|option| arg.starts_with(option)))
    };
    let mut args = vec!["--no-telemetry".to_owned()];
    if given(&["--telemetry"]) {
        args.clear();
    }
    if !given(&["--log-level"]) {
        args.push("--log-level=error".into());
    }
    // The EAL's own threads may run wherever the process may.
    if !given(&["-l", "-c", "--lcores"]) {
        let cpus: Vec<String> = cpus.iter().map(usize::to_string).collect();
        args.push(format!("--lcores=0@({})", cpus.join(",")));
    }
    let nics: Vec<&Plan> = plan.devices().iter().filter(|device| device.is_pci).collect();
    args.extend(nics.iter().flat_map(|nic| ["-a".into(), nic.specification.clone()]));
    let is_pci = !nics.is_empty();
    if !is_pci && !given(&["-a", "--allow", "-b", "--block"]) {
        args.push("--no-pci".into());
    }
    let huge = given(&["--huge", "--socket-mem", "--in-memory", "--single-file-segments"]);
    if !(is_pci || huge) || given(&["--no-huge"]) {
        args.extend(["--no-huge".into(), "--no-shconf".into()]);
        if !given(&["-m"]) {
            // An XDP buffer takes a whole page.
            let bytes = memory(config, frame_size(plan.mtu).max(4096)).max(LEAST_HEAP);
            args.extend(["-m".into(), bytes.div_ceil(1 << 20).to_string()]);
        }
    } else if !given(&["--file-prefix", "--huge-", "--legacy-mem", "--proc-type"]) {
        // Nothing on disk, so nothing for two processes to quarrel over.
        args.push("--in-memory".into());
    }
    args.extend(config.eal_args.iter().cloned());
    args
}

pub(super) fn start(config: &Config, plan: &Plan) -> Result<Eal, Error> {
    let verbose = |arg: &String| arg.starts_with("--log-level") || arg == "-h" || arg == "--help";
    let args = arguments(config, plan, &machine::allowed_cpus());
    Eal::init(&args, !config.eal_args.iter().any(verbose)).map_err(|error| {
        if config.eal_args.is_empty() || error.kind() != std::io::ErrorKind::InvalidInput {
            return plan.fail_to_attach(&error);
        }
        Error::usage(&error)
            .fix("check the arguments after `--`; `-- --help` lists those that DPDK takes")
    })
}

/// Lets the process lock as much memory as it can be allowed.
pub(super) fn raise_lock_limit() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Memlock);
    let _ = setrlimit(Resource::Memlock, Rlimit { current: maximum, maximum });
}

/// Lifts the limit altogether where the process has the right to. A NIC pins each hugepage that
/// DPDK takes, also after the process has given up root.
pub(super) fn lift_lock_limit() {
    if setrlimit(Resource::Memlock, Rlimit { current: None, maximum: None }).is_err() {
        raise_lock_limit();
    }
}

/// Whether the process may lock any amount, whichever user it becomes.
pub(super) fn may_lock_all() -> bool {
    getrlimit(Resource::Memlock).current.is_none()
}

/// Fails if any of DPDK's memory is out of the device's reach.
pub(super) fn check_mappings(eal: Eal, device: &str) -> Result<(), Error> {
    headstart_dpdk::check_mappings(eal)
        .map_err(|error| Error::new(format!("{device}: {error}")).fix(LOCK_LIMIT_FIX))
}

pub(super) fn no_memory(eal: Eal, error: &headstart_dpdk::Error) -> Error {
    Error::new(error).fix(match eal.has_hugepages() {
        true => "reserve more hugepages: sudo dpdk-hugepages.py --setup 2G",
        false => "give DPDK more memory, in MiB, at the end of the command: -- -m 2048",
    })
}
