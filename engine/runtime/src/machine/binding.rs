//! Whether a NIC is bound so that DPDK can take it, and what to do if not.

use std::fs;
use std::io::ErrorKind;

use super::sysfs::{Machine, Nic};
use crate::Error;

/// Kernel drivers that hand a device over to DPDK without an IOMMU.
const UIO_DRIVERS: [&str; 2] = ["igb_uio", "uio_pci_generic"];

/// Kernel drivers that share their device with DPDK.
const SHARED_DRIVERS: [&str; 3] = ["mlx5_core", "mlx4_core", "mana"];

const CAP_SYS_ADMIN: u64 = 1 << 21;

/// How many interfaces may be stacked on a NIC's, such as a VLAN on a bridge on a bond.
const MOST_STACKED: u8 = 8;

pub(super) const IOMMU_FIX: &str =
    "turn the IOMMU on in the firmware, and boot with `intel_iommu=on iommu=pt`";

/// The interfaces of the default routes in the kernel's table for either IP family.
pub(crate) fn default_routes(table: &str) -> impl Iterator<Item = &str> {
    table.lines().filter_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [name, "00000000", _, _, _, _, _, "00000000", _, _, _] => Some(name),
        [_, "00", _, _, _, _, _, _, _, name] => Some(name),
        _ => None,
    })
}

impl Machine {
    pub(super) fn check_binding(&self, nic: &Nic) -> Result<(), Error> {
        let address = &nic.address;
        match nic.driver.as_deref() {
            // DPDK's driver has no flow rules with which to leave the kernel its part.
            Some("mana") if self.default_route(nic).is_some() => Err(Error::new(format!(
                "{address} carries this host's default route, and DPDK would take all its traffic"
            ))
            .fix("attach a second NIC to the machine, and give --pci that one")),
            Some(driver) if SHARED_DRIVERS.contains(&driver) => Ok(()),
            Some(driver) if UIO_DRIVERS.contains(&driver) => self.check_physical_addresses(address),
            Some("vfio-pci") => self.check_vfio(nic),
            _ => Err(self.unbound(nic)),
        }
    }

    fn unbound(&self, nic: &Nic) -> Error {
        let Nic { address, driver, interfaces, iommu_group, .. } = nic;
        let mut error = Error::new(match driver {
            Some(driver) => format!("{address} is bound to the kernel driver `{driver}`"),
            None => format!("{address} is bound to no driver"),
        });
        let routed = self.default_route(nic);
        if let Some(name) = &routed {
            error = error.fix(format!(
                "it carries this host's default route, through {name}: unbinding it cuts the host \
                 off, SSH included"
            ));
            error =
                error.fix(format!("share it with the kernel, at a lower speed: --iface {name}"));
        }
        if iommu_group.is_none() {
            error = error.fix(IOMMU_FIX);
        }
        let lead = if routed.is_some() { "or, from the console only, run" } else { "run" };
        error = error.fix(format!(
            "{lead}: sudo modprobe vfio-pci && sudo dpdk-devbind.py --bind vfio-pci {address}"
        ));
        if iommu_group.is_none() {
            error = error.fix(self.without_iommu(address));
        }
        match interfaces.first().filter(|_| routed.is_none()) {
            Some(name) => {
                error.fix(format!("or keep the kernel driver, at a lower speed: --iface {name}"))
            }
            None => error,
        }
    }

    /// The way to bind a NIC on a machine that can have no IOMMU.
    pub(super) fn without_iommu(&self, address: &str) -> String {
        let config =
            self.read(format!("boot/config-{}", self.kernel_release())).unwrap_or_default();
        let has_mode = config.lines().any(|line| line == "CONFIG_VFIO_NOIOMMU=y")
            || self.exists("sys/module/vfio/parameters/enable_unsafe_noiommu_mode");
        let command = match has_mode {
            true => "sudo modprobe vfio enable_unsafe_noiommu_mode=1, then bind to vfio-pci".into(),
            false => format!(
                "sudo modprobe uio_pci_generic && sudo dpdk-devbind.py --bind uio_pci_generic \
                 {address}; if that refuses a virtual function, igb_uio is in dpdk-kmods-dkms"
            ),
        };
        format!("in a virtual machine without an IOMMU, giving up its protection: {command}")
    }

    /// Without an IOMMU, DPDK gives the device the physical addresses that the kernel tells it.
    fn check_physical_addresses(&self, address: &str) -> Result<(), Error> {
        let status = self.read("proc/self/status").unwrap_or_default();
        let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        let effective = effective.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
        if effective.is_none_or(|mask| mask & CAP_SYS_ADMIN != 0) {
            return Ok(());
        }
        Err(Error::new(format!("{address} has no IOMMU, so using it needs CAP_SYS_ADMIN"))
            .fix("run this command with sudo")
            .fix(
                "for the service, run: sudo install -D -t /etc/systemd/system/headstart.service.d \
                 /usr/share/headstart/no-iommu.conf && sudo systemctl daemon-reload",
            ))
    }

    fn check_vfio(&self, Nic { address, iommu_group, .. }: &Nic) -> Result<(), Error> {
        let Some(group) = iommu_group else { return Ok(()) };
        let mut node = self.root.join(format!("dev/vfio/noiommu-{group}"));
        match node.exists() {
            true => self.check_physical_addresses(address)?,
            false => node.set_file_name(group),
        }
        match fs::File::options().read(true).write(true).open(&node).map_err(|error| error.kind()) {
            Err(ErrorKind::PermissionDenied) => {
                Err(Error::new(format!("this user may not open {}", node.display()))
                    .fix("run this command with sudo")
                    .fix(format!(
                        "or run: sudo chown $USER {}, and raise `ulimit -l`",
                        node.display()
                    )))
            }
            // The ports of one card may be in one group.
            Err(ErrorKind::ResourceBusy) if !self.has_open(&node) => {
                Err(Error::new(format!("another process is using {address}"))
                    .fix(format!("to see which, run: sudo fuser -v {}", node.display())))
            }
            _ => Ok(()),
        }
    }

    /// The interface of a default route that leaves through this NIC.
    fn default_route(&self, nic: &Nic) -> Option<String> {
        let tables = ["route", "ipv6_route"].map(|name| self.read(format!("proc/net/{name}")));
        let mut routed = tables.iter().flatten().flat_map(|table| default_routes(table));
        let rests_on_nic =
            |upper: &&str| nic.interfaces.iter().any(|own| self.rests_on(upper, own, MOST_STACKED));
        routed.find(rests_on_nic).map(String::from)
    }

    fn rests_on(&self, upper: &str, interface: &str, depth: u8) -> bool {
        let below = self.list(format!("sys/class/net/{upper}"));
        let mut below = below.iter().filter_map(|name| name.strip_prefix("lower_"));
        upper == interface
            || depth > 0 && below.any(|lower| self.rests_on(lower, interface, depth - 1))
    }
}
