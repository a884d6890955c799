//! What is settled about a device before DPDK starts.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicU32, Ordering};

use headstart_dpdk::Pool;

use super::profile::{Driver, Profile};
use crate::machine::Machine;
use crate::{BondMode, Error, inbox, outbox};

pub(crate) struct Plan {
    /// The device, as the user knows it.
    pub(super) name: String,
    /// The same for DPDK.
    pub(super) specification: String,
    /// The MTU, unless the device has its own idea of it.
    pub(super) mtu: u16,
    /// The file that the specification names.
    pub(super) xdp_program: Option<std::fs::File>,
    /// It is a NIC, or a bond of NICs.
    pub(super) is_pci: bool,
    /// The device is to receive its own frames, if it can.
    pub(super) loopback: bool,
    pub(super) bond: Option<(BondMode, Vec<Plan>)>,
}

impl Plan {
    pub(super) fn new(name: &str, specification: String, mtu: u16) -> Self {
        let name = name.into();
        Self {
            name,
            specification,
            mtu,
            xdp_program: None,
            is_pci: false,
            loopback: false,
            bond: None,
        }
    }

    pub(crate) fn pci(address: &str, arguments: &str, mtu: u16) -> Self {
        Self { is_pci: true, ..Self::new(address, format!("{address}{arguments}"), mtu) }
    }

    pub(super) fn of_virtual(specification: &str, mtu: u16) -> Result<Self, Error> {
        let name = specification.split(',').next().unwrap_or_default();
        if name.is_empty() {
            return Err(
                Error::usage("--vdev names no device").fix("write it like net_memif0,role=server")
            );
        }
        let mut plan = Self::new(name, specification.into(), mtu);
        let unset = |key: &str| !specification.contains(&format!(",{key}="));
        let size = frame_size(mtu);
        plan.specification += &match Profile::named(name).driver {
            // DPDK's chaining of a frame over several of its buffers is not reliable.
            Driver::Memif if unset("bsize") && size > 2048 => format!(",bsize={size}"),
            Driver::AfPacket if unset("framesz") && size > 2048 => {
                format!(",framesz={size},blocksz={}", 4 * u32::from(size))
            }
            _ => String::new(),
        };
        Ok(plan)
    }

    /// The devices that DPDK attaches: this one, or a bond's members.
    pub(super) fn devices(&self) -> &[Self] {
        self.bond.as_ref().map_or(std::slice::from_ref(self), |(_, members)| members)
    }

    /// Explains why the device could not be attached.
    pub(super) fn fail_to_attach(&self, error: &headstart_dpdk::Error) -> Error {
        let nics = self.devices().iter().filter(|device| device.is_pci);
        let mut faults = nics.filter_map(|nic| Machine::this().driver_fault(&nic.name));
        faults.next().unwrap_or_else(|| self.fail(error))
    }

    pub(super) fn fail(&self, error: &headstart_dpdk::Error) -> Error {
        let name = &self.name;
        let is_memif = Profile::named(name).driver == Driver::Memif;
        if error.mentions("Failed to connect socket")
            || is_memif && error.kind() == ErrorKind::ConnectionRefused
        {
            Error::new(format!("{name}: no memif server is listening on that socket"))
                .fix("start the side with role=server first, with the same socket=PATH")
        } else if error.mentions("Failed to setup socket") && error.mentions("in use")
            || is_memif && error.kind() == ErrorKind::AddrInUse
        {
            Error::new(format!("{name}: the memif socket is in use"))
                .fix("give another socket=PATH")
        } else if error.mentions("failed to parse device") {
            Error::usage(format!("DPDK has no driver for the device {name}"))
                .fix("a device is named after its driver, like net_memif0,role=server,socket=PATH")
        } else if error.mentions("DMA remapping") {
            Error::new(format!("{name}: {error}")).fix(LOCK_LIMIT_FIX)
        } else {
            Error::dpdk(name, error)
        }
    }
}

pub(super) const LOCK_LIMIT_FIX: &str =
    "lift the limit on locked memory: `ulimit -l unlimited`, or LimitMEMLOCK=infinity in a unit";

/// Room for a whole frame with the header of a packet socket's ring. Some NICs round down to 1 KiB.
pub(super) fn frame_size(mtu: u16) -> u16 {
    (mtu + 18 + 80).next_multiple_of(1024).max(2048)
}

/// A name for a virtual device that no other runtime of this process has.
pub(super) fn unique_name(driver: &str) -> String {
    static SERIAL: AtomicU32 = AtomicU32::new(0);
    format!("{driver}_hs{}", SERIAL.fetch_add(1, Ordering::Relaxed))
}

/// The buffers in each queue's pool: enough to fill every ring, queue and cache at once.
pub(super) fn pool_size(cores: usize, queues: usize, ports: usize) -> u32 {
    // An XDP socket has the longest rings: fill, transmit and completion, of 2048 each. They equal
    // those of two NICs, one of which may have a second ring for received payload.
    let rings = 3 * 1024 * ports.max(2);
    let held = outbox::HELD + inbox::BURST + inbox::RELAY;
    let handed = if cores > 1 { inbox::HAND_OVER } else { 0 };
    (rings + cores.div_ceil(queues) * (held + handed)) as u32 + cores as u32 * Pool::MOST_CACHED
}
