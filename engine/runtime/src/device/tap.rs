//! The default device: a TAP interface with this host's kernel at its other end.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr};

use headstart_stack::{AddressRange, Config as StackConfig};
use ipnet::IpNet;
use rustix::thread::CapabilitySet;

use super::interface;
use super::links::Carriers;
use super::opened::Opened;
use super::plan::{Plan, unique_name};
use crate::error::cannot;
use crate::linux::Netlink;
use crate::{Config, Error};

/// The kernel appends the first free number.
const NAME: &str = "headstart";

/// The /24 networks in 198.18.0.0/15, which is set aside for tests (RFC 2544).
const NETWORKS: u32 = 512;

/// So many interfaces can choose their networks at the same moment, and never the same one.
const LANES: u32 = 64;

pub(super) fn plan(config: &Config, netlink: &Netlink) -> Result<Plan, Error> {
    if config.stack.vlan.is_some() {
        return Err(Error::usage("the default TAP device has no VLAN")
            .fix("give --iface, --pci or --vdev with --vlan"));
    }
    interface::check_addresses(config, netlink)?;
    let held = held(netlink)?;
    if let Some(subnet) = config
        .stack
        .addresses
        .iter()
        .map(AddressRange::subnet)
        .find(|subnet| shadowed(subnet, &held))
    {
        return Err(Error::usage(format!(
            "the kernel already reaches {subnet} through another interface"
        ))
        .fix("to serve on that interface, name it with --iface")
        .fix("or leave --addr out, and a free network is chosen"));
    }
    check_access()?;
    let specification = format!("{},iface={NAME}%d", unique_name("net_tap"));
    Ok(Plan::new("the TAP device", specification, config.mtu.unwrap_or(1500)))
}

/// Whether this process may make a TAP device.
pub(crate) fn check_access() -> Result<(), Error> {
    let sets = rustix::thread::capabilities(None);
    if sets.is_ok_and(|sets| !sets.effective.contains(CapabilitySet::NET_ADMIN)) {
        return Err(Error::new("making a TAP device needs the capability CAP_NET_ADMIN")
            .fix("run this command with sudo")
            .fix(
                "or run it and its client in a network of their own, in a shell from: unshare -Urn",
            ));
    }
    let opened = std::fs::File::options().read(true).write(true).open("/dev/net/tun");
    opened.map(drop).map_err(|error| {
        let fix = match error.kind() {
            ErrorKind::PermissionDenied => "run: sudo chmod 666 /dev/net/tun",
            _ => "run: sudo modprobe tun (a container needs --device /dev/net/tun)",
        };
        cannot("open /dev/net/tun")(error).fix(fix)
    })
}

fn held(netlink: &Netlink) -> Result<Vec<IpNet>, Error> {
    let addresses = netlink.addresses().map_err(cannot("list the kernel's addresses"))?;
    Ok(addresses.into_iter().map(|(_, address)| address).collect())
}

/// Whether a route to `subnet` would lose to one that the kernel has. It wins over a wider one.
fn shadowed(subnet: &IpNet, held: &[IpNet]) -> bool {
    held.iter().any(|address| subnet.contains(address))
}

/// Chooses our address if none was given, and gives the kernel one in each of our subnets.
pub(super) fn connect(device: &mut Opened, stack: &mut StackConfig) -> Result<(), Error> {
    let Carriers { netlink, interface: Some(index), .. } = &device.carriers else {
        return Err(Error::new("DPDK did not name the interface of its TAP device"));
    };
    if stack.addresses.is_empty() {
        let name = netlink.interface(*index).map_err(cannot("name the TAP device"))?.name;
        let number = name.trim_start_matches(NAME).parse().unwrap_or(0);
        stack.addresses.push(free_address(number, &held(netlink)?).ok_or_else(|| {
            Error::new("no network in 198.18.0.0/15 is free").fix("give one with --addr")
        })?);
    }
    let mut subnets: Vec<IpNet> = Vec::new();
    for subnet in stack.addresses.iter().map(AddressRange::subnet) {
        if !subnets.contains(&subnet) {
            subnets.push(subnet);
        }
    }
    for subnet in subnets {
        let host =
            host_address(subnet, stack).and_then(|host| IpNet::new(host, subnet.prefix_len()).ok());
        let host = host.ok_or_else(|| {
            Error::usage(format!(
                "--addr leaves no address in {subnet} for this host's end of the TAP device"
            ))
            .fix("give a shorter prefix, such as /24")
        })?;
        netlink.add_address(*index, host).map_err(cannot(format!("give the kernel {host}")))?;
        if !stack.gateways.iter().any(|gateway| gateway.is_ipv4() == host.addr().is_ipv4()) {
            stack.gateways.push(host.addr());
        }
        device.host_address.get_or_insert(host.addr());
    }
    Ok(())
}

fn free_address(interface_number: u32, held: &[IpNet]) -> Option<AddressRange> {
    let first = Ipv4Addr::new(198, 18, 0, 1).to_bits();
    let networks = (interface_number % LANES..NETWORKS).step_by(LANES as usize);
    let ranges =
        networks.map(|network| format!("{}/24", Ipv4Addr::from_bits(first + (network << 8))));
    ranges
        .filter_map(|range| range.parse().ok())
        .find(|range: &AddressRange| !shadowed(&range.subnet(), held))
}

/// The gateway if one was given, and otherwise the first address that is not ours.
fn host_address(subnet: IpNet, stack: &StackConfig) -> Option<IpAddr> {
    let gateway = stack.gateways.iter().copied().find(|gateway| subnet.contains(gateway));
    let ours = |address| stack.addresses.iter().any(|range| range.contains(address));
    // The first of an IPv6 subnet belongs to all its routers.
    gateway.or_else(|| {
        subnet.hosts().skip(usize::from(subnet.addr().is_ipv6())).find(|&host| !ours(host))
    })
}
