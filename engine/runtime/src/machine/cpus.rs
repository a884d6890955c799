//! The CPUs that this process's threads run on.

use rustix::thread::CpuSet;

use super::sysfs::Machine;
use crate::Error;

/// The CPUs that this thread may run on.
pub(crate) fn allowed_cpus() -> Vec<usize> {
    let allowed = rustix::thread::sched_getaffinity(None).unwrap_or_default();
    (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect()
}

/// Checks that a thread can be pinned to each CPU. An isolated one is outside the usual
/// affinity, so only trying tells.
pub(crate) fn check_cpus(cpus: &[usize]) -> Result<(), Error> {
    let usable = |cpu: usize| {
        let mut only = CpuSet::new();
        cpu < CpuSet::MAX_CPU && {
            only.set(cpu);
            rustix::thread::sched_setaffinity(None, &only).is_ok()
        }
    };
    let (before, allowed) = (rustix::thread::sched_getaffinity(None), allowed_cpus());
    let unusable = cpus.iter().find(|&&cpu| !allowed.contains(&cpu) && !usable(cpu));
    let _ = before.and_then(|cpus| rustix::thread::sched_setaffinity(None, &cpus));
    let Some(cpu) = unusable else { return Ok(()) };
    let (first, last) = (allowed.first().unwrap_or(&0), allowed.last().unwrap_or(&0));
    Err(Error::usage(format!("--cores names CPU {cpu}, which this process cannot run on"))
        .fix(format!("its CPUs lie between {first} and {last}")))
}

/// Moves this process's threads, and so those that they start, off the CPUs of the poll cores,
/// where one time slice would ruin the pacing. A thread with no other CPU stays.
pub(crate) fn vacate(cpus: &[usize]) {
    for thread in Machine::this().list("proc/self/task") {
        let Some(id) = thread.parse().ok().and_then(rustix::thread::Pid::from_raw) else {
            continue;
        };
        let Ok(mut rest) = rustix::thread::sched_getaffinity(Some(id)) else { continue };
        cpus.iter().for_each(|&cpu| rest.unset(cpu));
        // The kernel refuses an empty set.
        let _ = rustix::thread::sched_setaffinity(Some(id), &rest);
    }
}
