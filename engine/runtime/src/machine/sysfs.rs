//! A machine as its /sys and /proc describe it.

use std::fs;
use std::path::{Path, PathBuf};

/// A machine's /sys, /proc and /dev.
pub(crate) struct Machine {
    pub(super) root: PathBuf,
}

/// A network device on the PCI bus.
#[derive(Default)]
pub(super) struct Nic {
    pub(super) address: String,
    /// Its vendor's number and its own.
    pub(super) id: (u16, u16),
    pub(super) driver: Option<String>,
    pub(super) interfaces: Vec<String>,
    pub(super) iommu_group: Option<String>,
}

impl Machine {
    pub(crate) fn this() -> Self {
        Self { root: "/".into() }
    }

    pub(super) fn read(&self, path: impl AsRef<Path>) -> Option<String> {
        Some(fs::read_to_string(self.root.join(path)).ok()?.trim().to_owned())
    }

    pub(super) fn exists(&self, path: impl AsRef<Path>) -> bool {
        self.root.join(path).exists()
    }

    /// The names in a folder, sorted.
    pub(super) fn list(&self, path: impl AsRef<Path>) -> Vec<String> {
        let entries = fs::read_dir(self.root.join(path)).into_iter().flatten().flatten();
        let mut names: Vec<String> =
            entries.map(|entry| entry.file_name().to_string_lossy().into()).collect();
        names.sort();
        names
    }

    fn link_target(&self, path: impl AsRef<Path>) -> Option<String> {
        Some(fs::read_link(self.root.join(path)).ok()?.file_name()?.to_string_lossy().into())
    }

    /// Whether this process has a file open.
    pub(super) fn has_open(&self, file: &Path) -> bool {
        let descriptors =
            fs::read_dir(self.root.join("proc/self/fd")).into_iter().flatten().flatten();
        descriptors.filter_map(|entry| fs::read_link(entry.path()).ok()).any(|path| path == file)
    }

    pub(crate) fn kernel_release(&self) -> String {
        self.read("proc/sys/kernel/osrelease").unwrap_or_default()
    }

    pub(super) fn nics(&self) -> Vec<Nic> {
        let nic = |address: String| {
            let folder = Path::new("sys/bus/pci/devices").join(&address);
            self.read(folder.join("class")).filter(|class| class.starts_with("0x02"))?;
            // A virtio device's interface is one level further down.
            let inner = self.list(&folder).into_iter().filter(|name| name.starts_with("virtio"));
            let folders = inner.map(|name| folder.join(name)).chain([folder.clone()]);
            let number = |name| {
                u16::from_str_radix(self.read(folder.join(name))?.trim_start_matches("0x"), 16).ok()
            };
            Some(Nic {
                address,
                id: number("vendor").zip(number("device")).unwrap_or_default(),
                driver: self.link_target(folder.join("driver")),
                interfaces: folders.flat_map(|folder| self.list(folder.join("net"))).collect(),
                iommu_group: self.link_target(folder.join("iommu_group")),
            })
        };
        self.list("sys/bus/pci/devices").into_iter().filter_map(nic).collect()
    }

    /// The bytes in free hugepages of all sizes.
    pub(super) fn free_hugepages(&self) -> u64 {
        let free = |name: String| {
            let kib: u64 = name.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
            let pages: u64 = self
                .read(format!("sys/kernel/mm/hugepages/{name}/free_hugepages"))?
                .parse()
                .ok()?;
            Some((pages * kib) << 10)
        };
        self.list("sys/kernel/mm/hugepages").into_iter().filter_map(free).sum()
    }
}
