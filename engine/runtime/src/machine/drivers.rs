//! The drivers that DPDK loads when it starts, each from a package of its own.

use std::collections::BTreeSet;
use std::fs;

use super::sysfs::{Machine, Nic};
use crate::Error;

/// What every driver's library has before its description, which is JSON.
const MARKER: &[u8] = b"PMD_INFO_STRING= ";

/// The drivers for a vendor's NICs, for advice when none is installed.
const VENDORS: [(u16, &[&str]); 10] = [
    (0x1414, &["net-mana"]),
    (0x14e4, &["net-bnxt"]),
    (0x15ad, &["net-vmxnet3"]),
    (0x15b3, &["net-mlx5", "net-mlx4"]),
    (0x1924, &["net-sfc"]),
    (0x19ee, &["net-nfp"]),
    (0x1ae0, &["net-gve"]),
    (0x1af4, &["net-virtio"]),
    (0x1d0f, &["net-ena"]),
    (0x8086, &["net-ice", "net-iavf", "net-i40e", "net-ixgbe", "net-igc", "net-e1000"]),
];

const ICE_FIRMWARE: [&str; 2] =
    ["lib/firmware/updates/intel/ice/ddp", "lib/firmware/intel/ice/ddp"];

/// The name of the driver in this library that takes the device with these numbers.
pub(crate) fn driver_in(library: &[u8], (vendor, device): (u16, u16)) -> Option<String> {
    memchr::memmem::find_iter(library, MARKER).find_map(|at| {
        let text = serde_json::Deserializer::from_slice(&library[at + MARKER.len()..]);
        let description: serde_json::Value = text.into_iter().next()?.ok()?;
        let matches =
            |id: &serde_json::Value| id[0] == vendor && (id[1] == device || id[1] == 0xffff);
        description["pci_ids"].as_array()?.iter().find(|id| matches(id))?;
        Some(description["name"].as_str()?.to_owned())
    })
}

/// The advice to install those of `drivers` that are missing, as Debian names their packages.
fn install(drivers: &[&str]) -> String {
    let folder = headstart_dpdk::driver_folder();
    let abi = folder.rsplit('-').next().and_then(|abi| abi.split('.').next()).unwrap_or_default();
    let package = |driver: &&str| {
        let dash = if driver.ends_with(|last: char| last.is_ascii_digit()) { "-" } else { "" };
        format!("librte-{driver}{dash}{abi}")
    };
    format!(
        "run: sudo apt-get install {}",
        drivers.iter().map(package).collect::<Vec<_>>().join(" ")
    )
}

impl Machine {
    fn driver_files(&self) -> Vec<String> {
        self.list(headstart_dpdk::driver_folder().trim_start_matches('/'))
    }

    fn missing<'a>(&self, drivers: &[&'a str]) -> Vec<&'a str> {
        let files = self.driver_files();
        let has = |name: &str| {
            let stem = format!("librte_{}.so", name.replace('-', "_"));
            files.iter().any(|file| file.starts_with(&stem))
        };
        drivers.iter().copied().filter(|name| !has(name)).collect()
    }

    /// Checks for the drivers that need no NIC.
    pub(super) fn check_common_drivers(&self) -> Result<String, Error> {
        let (version, folder) = (headstart_dpdk::version(), headstart_dpdk::driver_folder());
        let missing =
            self.missing(&["mempool-ring", "net-af-packet", "net-af-xdp", "net-memif", "net-tap"]);
        if missing.is_empty() {
            return Ok(format!("{version}, with its drivers in {folder}"));
        }
        let cause = format!("{version} lacks these drivers in {folder}: {}", missing.join(", "));
        Err(Error::new(cause).fix(install(&missing)))
    }

    /// The name of the driver that takes the NIC, if that has all it needs.
    pub(super) fn check_driver(&self, nic: &Nic) -> Result<String, Error> {
        let (address, (vendor, device)) = (&nic.address, nic.id);
        let folder = self.root.join(headstart_dpdk::driver_folder().trim_start_matches('/'));
        let files = self.driver_files().into_iter().filter(|file| file.starts_with("librte_net_"));
        // Each library has several names.
        let libraries: BTreeSet<_> =
            files.filter_map(|file| folder.join(file).canonicalize().ok()).collect();
        let driver = libraries.iter().find_map(|path| driver_in(&fs::read(path).ok()?, nic.id));
        let Some(driver) = driver else {
            let known = VENDORS.iter().find(|known| known.0 == vendor);
            let missing = self.missing(known.map_or(&[], |known| known.1));
            let cause = format!(
                "no driver of DPDK that is installed takes {address} ({vendor:04x}:{device:04x})"
            );
            return Err(Error::new(cause).fix(match missing.is_empty() {
                true => {
                    "install all of them with: sudo apt-get install libdpdk-dev; or use --iface"
                        .into()
                }
                false => install(&missing),
            }));
        };
        // The driver also takes a file that is named after the NIC's serial number.
        let is_firmware = |file: &String| {
            file == "ice.pkg"
                || file.len() == "ice-0123456789abcdef.pkg".len() && file.ends_with(".pkg")
        };
        let has_firmware = |folder: &&str| self.list(folder).iter().any(is_firmware);
        if driver == "net_ice" && !ICE_FIRMWARE.iter().any(has_firmware) {
            let cause = format!("{address} needs /{}/ice.pkg, not compressed", ICE_FIRMWARE[1]);
            return Err(Error::new(cause).fix(
                "run: sudo apt-get install firmware-misc-nonfree, or unpack ice.pkg.zst beside itself",
            ));
        }
        Ok(driver)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_family_is_found_among_the_installed_drivers() {
        let machine = Machine::this();
        let nic = |id| Nic { address: "0000:3b:00.0".into(), id, ..Nic::default() };
        for (id, driver) in [
            ((0x15b3, 0x1021), "mlx5_eth"),
            ((0x8086, 0x1572), "net_i40e"),
            ((0x8086, 0x1889), "net_iavf"),
            ((0x14e4, 0x1750), "net_bnxt"),
            ((0x1d0f, 0xec20), "net_ena"),
            ((0x1ae0, 0x0042), "net_gve"),
        ] {
            assert_eq!(machine.check_driver(&nic(id)).unwrap(), driver);
        }
        let error = machine.check_driver(&nic((0x8086, 0x0001))).unwrap_err().to_string();
        assert!(error.contains("takes 0000:3b:00.0 (8086:0001)"), "{error}");
    }

    #[test]
    fn a_damaged_library_names_no_other_driver() {
        let whole = br#"PMD_INFO_STRING= {"name": "net_a", "pci_ids": [[1, 2, 3, 4]]}
            PMD_INFO_STRING= {"name": "net_b"} PMD_INFO_STRING= {"name": "net_c", "pci_ids": [[5, 6]]}"#;
        assert_eq!(driver_in(whole, (5, 6)).as_deref(), Some("net_c"));
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..5000 {
            let mut bytes = whole.to_vec();
            let at = random.usize(..bytes.len());
            bytes.drain(at..(at + random.usize(..4)).min(whole.len()));
            bytes.truncate(random.usize(at.min(bytes.len())..=bytes.len()));
            assert_ne!(driver_in(&bytes, (5, 6)).as_deref(), Some("net_a"));
        }
    }
}
