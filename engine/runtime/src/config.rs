//! What a runtime is opened with.

use std::path::PathBuf;

use headstart_stack::Duration;

use crate::Error;

/// The settings of a [`Runtime`](crate::Runtime).
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The port to run on.
    pub device: Device,
    /// The CPUs to poll on. Empty means one core that is not pinned.
    pub cores: Vec<usize>,
    /// The most device queues to use. By default each core has one, where the device allows.
    pub queues: Option<u16>,
    /// The largest IP packet. By default a kernel interface's own, and otherwise 1500.
    pub mtu: Option<u16>,
    /// The work that may be left to a device that offers it.
    pub offloads: Offloads,
    /// Further arguments for DPDK's EAL. A process has one EAL, set up by its first runtime.
    pub eal_args: Vec<String>,
    /// A pcap file to write every frame to.
    pub pcap: Option<PathBuf>,
    /// Each core's stack. The runtime sets its `mac`, `mtu`, `announce` and `owns_flow`.
    pub stack: headstart_stack::Config,
    /// How many peers the state cache holds.
    pub cache_entries: usize,
    /// How long an entry of the state cache stays usable.
    pub cache_max_age: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            device: Device::Tap,
            cores: Vec::new(),
            queues: None,
            mtu: None,
            offloads: Offloads::default(),
            eal_args: Vec::new(),
            pcap: None,
            stack: headstart_stack::Config::default(),
            cache_entries: 1 << 20,
            cache_max_age: Duration::from_secs(3600),
        }
    }
}

impl Config {
    /// The most poll cores.
    pub const MAX_CORES: usize = 64;
    /// The least MTU: what every IPv4 host must take (RFC 791).
    pub const MIN_MTU: u16 = 576;
    /// The greatest MTU.
    pub const MAX_MTU: u16 = 9600;
    const MAX_BOND_MEMBERS: usize = 8;

    pub(crate) fn core_count(&self) -> usize {
        self.cores.len().max(1)
    }

    /// Refuses what no device could make work.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let refuse = |text: String| Err(Error::usage(text));
        if self.cores.len() > Self::MAX_CORES {
            return refuse(format!("--cores names more than {} CPUs", Self::MAX_CORES));
        }
        for (at, cpu) in self.cores.iter().enumerate() {
            if self.cores[..at].contains(cpu) {
                return refuse(format!("--cores names CPU {cpu} twice"));
            }
        }
        if self.queues == Some(0) {
            return refuse("--queues must be at least 1".into());
        }
        if let Some(vlan) = self.stack.vlan.filter(|id| !(1..=4094).contains(id)) {
            return refuse(format!("--vlan {vlan} is not between 1 and 4094"));
        }
        if let Device::Bond(_, members) = &self.device {
            let is_member = |device: &Device| match device {
                Device::Interface(_, driver) => *driver != InterfaceDriver::AfXdp,
                Device::Pci(_) | Device::Virtual(_) => true,
                Device::Tap | Device::Bond(..) => false,
            };
            if !(2..=Self::MAX_BOND_MEMBERS).contains(&members.len()) {
                let cause = format!("--bond joins 2 to {} devices", Self::MAX_BOND_MEMBERS);
                return Err(Error::usage(cause).fix("give --pci, --iface or --vdev once for each"));
            } else if !members.iter().all(is_member) {
                return refuse(
                    "a bond's members are NICs, virtual devices or af_packet interfaces".into(),
                );
            }
        }
        let addresses = &self.stack.addresses;
        if addresses.is_empty() && self.device != Device::Tap {
            let fix = "give a free one of the device's network, such as --addr 198.18.0.1/24";
            return Err(Error::usage("the device has no address").fix(fix));
        }
        for (at, gateway) in self.stack.gateways.iter().enumerate() {
            let link_local =
                matches!(gateway, std::net::IpAddr::V6(v6) if v6.is_unicast_link_local());
            let reaches = |range: &headstart_stack::AddressRange| {
                range.subnet().contains(gateway) || link_local && range.first().is_ipv6()
            };
            if addresses.iter().any(|range| range.contains(*gateway)) {
                return refuse(format!("--gateway {gateway} is one of our own addresses"));
            } else if !addresses.iter().any(reaches) {
                return refuse(format!("--gateway {gateway} is not in the subnet of any --addr"));
            } else if self.stack.gateways[..at].iter().any(|g| g.is_ipv4() == gateway.is_ipv4()) {
                return refuse("give at most one --gateway for IPv4 and one for IPv6".into());
            }
        }
        self.mtu.map_or(Ok(()), |mtu| self.check_mtu(mtu))
    }

    pub(crate) fn check_mtu(&self, mtu: u16) -> Result<(), Error> {
        // RFC 8200 §5.
        let least = if self.has_ipv6() { 1280 } else { Self::MIN_MTU };
        if (least..=Self::MAX_MTU).contains(&mtu) {
            return Ok(());
        }
        let family = if self.has_ipv6() { " with IPv6" } else { "" };
        let most = Self::MAX_MTU;
        Err(Error::usage(format!("an MTU of {mtu} is not between {least} and {most}{family}")))
    }

    pub(crate) fn has_ipv4(&self) -> bool {
        self.stack.addresses.iter().any(|range| range.first().is_ipv4())
    }

    pub(crate) fn has_ipv6(&self) -> bool {
        self.stack.addresses.iter().any(|range| range.first().is_ipv6())
    }
}

/// Where frames come from and go to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Device {
    /// A new TAP interface, with this host's kernel at its other end.
    Tap,
    /// A NIC bound to DPDK: its PCI address, and any `,key=value` arguments for its driver.
    Pci(String),
    /// A kernel interface, by name.
    Interface(String, InterfaceDriver),
    /// A DPDK virtual device, such as `net_memif0,role=server,socket=/run/memif.sock`.
    Virtual(String),
    /// From 2 to 8 NICs, interfaces or virtual devices as one.
    Bond(BondMode, Vec<Device>),
}

/// How a bond uses its members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BondMode {
    /// All that the switch agrees to, by IEEE 802.1AX. Each flow keeps to one.
    Lacp,
    /// One, until its link goes down.
    ActiveBackup,
}

/// How DPDK reaches a kernel interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum InterfaceDriver {
    /// The faster of the two that can be used.
    #[default]
    Auto,
    /// A packet socket, which works everywhere.
    AfPacket,
    /// An XDP socket.
    AfXdp,
}

/// The work that may be left to a device. Each is done in software otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Offloads {
    /// Verifying checksums.
    pub rx_checksum: bool,
    /// Filling in checksums. `tso` and `zero_copy` need it.
    pub tx_checksum: bool,
    /// Cutting bursts into segments.
    pub tso: bool,
    /// Reading payload straight from its chunk.
    pub zero_copy: bool,
    /// Holding frames until their departure time.
    pub pacing: bool,
    /// Choosing the core of each flow.
    pub rss: bool,
}

impl Offloads {
    /// Everything in software.
    pub const NONE: Self = Self::all(false);

    const fn all(on: bool) -> Self {
        Self { rx_checksum: on, tx_checksum: on, tso: on, zero_copy: on, pacing: on, rss: on }
    }
}

impl Default for Offloads {
    fn default() -> Self {
        Self::all(true)
    }
}

impl std::fmt::Display for Offloads {
    /// The names of those that are on, as `--no-offload` spells them.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let all = [
            (self.rx_checksum, "rx-checksum"),
            (self.tx_checksum, "tx-checksum"),
            (self.tso, "tso"),
            (self.zero_copy, "zero-copy"),
            (self.pacing, "pacing"),
            (self.rss, "rss"),
        ];
        let names: Vec<&str> = all.iter().filter(|(on, _)| *on).map(|&(_, name)| name).collect();
        f.write_str(&if names.is_empty() { "none".into() } else { names.join(", ") })
    }
}
