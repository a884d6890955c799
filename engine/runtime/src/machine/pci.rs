//! What the machine must have before `--pci` can work.

use super::sysfs::{Machine, Nic};
use crate::Error;

impl Machine {
    pub(super) fn check_hugepages(&self, needed: u64) -> Result<(), Error> {
        let free = self.free_hugepages();
        if free >= needed {
            return Ok(());
        }
        let (free, needed) = (free >> 20, needed.div_ceil(1 << 20));
        Err(Error::new(format!("--pci needs {needed} MiB of hugepages, and {free} MiB are free"))
            .fix(format!(
                "run: sudo dpdk-hugepages.py --pagesize 2M --setup {}G",
                (needed + 512).div_ceil(1024)
            )))
    }

    pub(super) fn find_nic(&self, address: &str) -> Result<Nic, Error> {
        let domain = if address.matches(':').count() == 1 { "0000:" } else { "" };
        let address = format!("{domain}{}", address.trim().to_ascii_lowercase());
        let mut nics = self.nics();
        if let Some(at) = nics.iter().position(|nic| nic.address == address) {
            return Ok(nics.swap_remove(at));
        }
        let known: Vec<&str> = nics.iter().map(|nic| &*nic.address).take(16).collect();
        let error =
            Error::usage(format!("there is no network device at the PCI address {address:?}"));
        Err(match known.is_empty() {
            true => error.fix("this machine has none on PCI; name a kernel interface with --iface"),
            false => error.fix(format!("this machine has: {}", known.join(", "))),
        })
    }

    /// Checks that DPDK can take the NIC and `memory` bytes. Returns its address in full.
    pub(crate) fn check_pci(&self, address: &str, memory: u64) -> Result<String, Error> {
        let nic = self.find_nic(address)?;
        self.check_binding(&nic)?;
        self.check_hugepages(memory)?;
        Ok(nic.address)
    }

    /// What the NIC's driver lacks, as a reason why DPDK did not attach it. This is no check to
    /// make beforehand, since arguments to the EAL can load drivers from anywhere.
    pub(crate) fn driver_fault(&self, address: &str) -> Option<Error> {
        self.check_driver(&self.find_nic(address).ok()?).err()
    }

    /// A NIC's model and kernel driver, for a bug report.
    pub(crate) fn describe_nic(&self, address: &str) -> Option<String> {
        let Nic { id: (vendor, device), driver, .. } = self.find_nic(address).ok()?;
        Some(format!("PCI ID {vendor:04x}:{device:04x} on {}", driver?))
    }

    /// Whether a device is still on the bus. Only vfio tells its user of a removal.
    pub(crate) fn has_device(&self, address: &str) -> bool {
        self.exists(format!("sys/bus/pci/devices/{address}"))
    }

    pub(crate) fn warn_of_far_cpus(&self, cpus: &[usize], node: Option<u32>) {
        let Some(node) = node else { return };
        let folder = format!("sys/devices/system/node/node{node}");
        let Some(near) = self.read(format!("{folder}/cpulist")) else { return };
        let is_far = |cpu: &&usize| !self.exists(format!("{folder}/cpu{cpu}"));
        if let Some(cpu) = cpus.iter().find(is_far) {
            tracing::warn!(
                "CPU {cpu} is not on the NIC's NUMA node, which costs speed; choose --cores from {near}"
            );
        }
    }
}
