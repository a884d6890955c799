//! The flags that choose and set up the device.

use std::net::IpAddr;
use std::path::PathBuf;

use headstart_runtime::{AddressRange, BondMode, Config, Device, InterfaceDriver, Offloads};

#[derive(clap::Args)]
#[command(next_help_heading = "Device")]
pub struct DeviceArgs {
    /// A NIC bound to DPDK, such as 0000:3b:00.0 [default: a new TAP device]
    #[arg(long, value_name = "ADDRESS", conflicts_with_all = ["iface", "vdev"])]
    pci: Vec<String>,

    /// A kernel interface that does not hold our address itself
    #[arg(long, value_name = "NAME", conflicts_with = "vdev")]
    iface: Vec<String>,

    /// A DPDK virtual device, such as net_memif0,role=server,socket=PATH
    #[arg(long, value_name = "SPEC")]
    vdev: Vec<String>,

    /// Use several --pci, --iface or --vdev as one device
    #[arg(long, value_name = "MODE")]
    bond: Option<Bond>,

    /// Our address, or a range such as 198.18.0.100-198.18.0.199/24; repeatable
    #[arg(long, value_name = "CIDR")]
    addr: Vec<AddressRange>,

    /// The router for peers outside our subnets; one each for IPv4 and IPv6
    #[arg(long, value_name = "IP")]
    gateway: Vec<IpAddr>,

    /// The VLAN tag of every frame
    #[arg(long, value_name = "ID")]
    vlan: Option<u16>,

    /// The largest IP packet [default: the interface's, or 1500]
    #[arg(long, value_name = "N")]
    mtu: Option<u16>,

    /// The CPUs to poll on, such as 0 or 2-5 [default: one core, not pinned]
    #[arg(long, value_name = "LIST", value_parser = parse_cpus)]
    cores: Option<Cpus>,

    /// The most device queues; further cores get their frames in software [default: one for each
    /// core, and 1 on memif]
    #[arg(long, value_name = "N")]
    queues: Option<u16>,

    /// How DPDK reaches the --iface
    #[arg(long, value_name = "DRIVER", default_value = "auto")]
    iface_driver: Driver,

    /// Work to do in software though the device offers it
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    no_offload: Vec<Offload>,

    /// Write every frame to this pcap file
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,

    /// Passed on to DPDK's EAL
    #[arg(last = true, value_name = "EAL ARGS")]
    eal_args: Vec<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Driver {
    Auto,
    #[value(name = "af_packet", alias = "af-packet")]
    AfPacket,
    #[value(name = "af_xdp", alias = "af-xdp")]
    AfXdp,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Bond {
    Lacp,
    ActiveBackup,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Offload {
    RxChecksum,
    TxChecksum,
    Tso,
    ZeroCopy,
    Pacing,
    Rss,
    All,
}

#[derive(Clone, Debug, PartialEq)]
struct Cpus(Vec<usize>);

fn parse_cpus(text: &str) -> Result<Cpus, String> {
    let number = |text: &str| {
        let refuse =
            |_| format!("{:?} is not a CPU's number; write a list like 0 or 2-5,8", text.trim());
        text.trim().parse::<u16>().map(usize::from).map_err(refuse)
    };
    let mut cpus = Vec::new();
    for item in text.split(',') {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let (first, last) = (number(first)?, number(last)?);
        if last < first {
            return Err(format!("{last} comes before {first}"));
        }
        cpus.extend(first..=last);
        if cpus.len() > Config::MAX_CORES {
            return Err(format!("there are at most {} poll cores", Config::MAX_CORES));
        }
    }
    Ok(Cpus(cpus))
}

impl DeviceArgs {
    /// The runtime's settings, with TCP's at their defaults.
    pub fn config(&self) -> anyhow::Result<Config> {
        let driver = match self.iface_driver {
            Driver::Auto => InterfaceDriver::Auto,
            _ if self.iface.is_empty() => {
                return Err(crate::failure::usage("--iface-driver needs --iface"));
            }
            Driver::AfPacket => InterfaceDriver::AfPacket,
            Driver::AfXdp => InterfaceDriver::AfXdp,
        };
        let mut config = Config::default();
        let mut devices: Vec<_> = (self.pci.iter().cloned().map(Device::Pci))
            .chain(self.iface.iter().map(|name| Device::Interface(name.clone(), driver)))
            .chain(self.vdev.iter().cloned().map(Device::Virtual))
            .collect();
        config.device = match self.bond {
            Some(Bond::Lacp) => Device::Bond(BondMode::Lacp, devices),
            Some(Bond::ActiveBackup) => Device::Bond(BondMode::ActiveBackup, devices),
            None if devices.len() > 1 => {
                return Err(crate::failure::usage(
                    "several devices are given\n  join them with --bond lacp or --bond active-backup",
                ));
            }
            None => devices.pop().unwrap_or(Device::Tap),
        };
        config.cores = self.cores.clone().map_or_else(Vec::new, |cpus| cpus.0);
        config.queues = self.queues;
        config.mtu = self.mtu;
        config.pcap.clone_from(&self.pcap);
        config.eal_args.clone_from(&self.eal_args);
        config.stack.addresses.clone_from(&self.addr);
        config.stack.gateways.clone_from(&self.gateway);
        config.stack.vlan = self.vlan;
        let offloads = &mut config.offloads;
        for offload in &self.no_offload {
            match offload {
                Offload::RxChecksum => offloads.rx_checksum = false,
                Offload::TxChecksum => offloads.tx_checksum = false,
                Offload::Tso => offloads.tso = false,
                Offload::ZeroCopy => offloads.zero_copy = false,
                Offload::Pacing => offloads.pacing = false,
                Offload::Rss => offloads.rss = false,
                Offload::All => *offloads = Offloads::NONE,
            }
        }
        Ok(config)
    }
}

/// For `map_err`: gives a runtime's error its exit code.
pub fn failed(error: headstart_runtime::Error) -> anyhow::Error {
    if error.is_usage() { crate::failure::usage(error) } else { error.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_lists_read_as_linux_writes_them() {
        assert_eq!(parse_cpus("0"), Ok(Cpus(vec![0])));
        assert_eq!(parse_cpus("2-5, 8"), Ok(Cpus(vec![2, 3, 4, 5, 8])));
        for (text, fault) in
            [("", "not a CPU"), ("1-", "not a CPU"), ("5-2", "before"), ("0-999", "at most")]
        {
            assert!(parse_cpus(text).unwrap_err().contains(fault), "{text}");
        }
    }
}
