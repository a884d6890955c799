//! Sharing an interface with the kernel.

use std::io;

use headstart_stack::Mac;

use super::plan::{Plan, frame_size, unique_name};
use super::{eal, negotiate, xdp};
use crate::error::cannot;
use crate::linux::{Interface, Membership, Netlink, can_lock};
use crate::{Config, Error, InterfaceDriver};

/// The frames in each ring of a packet socket, if so much memory may be locked.
const FRAMES: usize = 2048;

/// With fewer than this a ring would overflow all the time.
const LEAST_FRAMES: usize = 64;

pub(super) fn plan(
    name: &str,
    driver: InterfaceDriver,
    config: &Config,
    netlink: &Netlink,
) -> Result<Plan, Error> {
    let interface = find(name, netlink)?;
    check_addresses(config, netlink)?;
    let mtu = negotiate::host_mtu(config.mtu, &interface)?;
    config.check_mtu(mtu)?;
    Membership::new().map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => Error::new(format!(
            "using {name} needs the capability CAP_NET_RAW"
        ))
        .fix("run this command with sudo")
        .fix("or allow it once: sudo setcap cap_net_raw,cap_ipc_lock+ep $(command -v headstart)"),
        _ => cannot("open a packet socket")(error),
    })?;

    eal::raise_lock_limit();
    match driver {
        InterfaceDriver::AfXdp => return xdp::plan(&interface, mtu, config),
        InterfaceDriver::Auto if xdp::is_preferred(&interface, config, netlink) => {
            if let Ok(plan) = xdp::plan(&interface, mtu, config) {
                return Ok(plan);
            }
        }
        InterfaceDriver::Auto | InterfaceDriver::AfPacket => {}
    }
    let queues = config.queues.map_or(usize::MAX, usize::from).min(config.core_count());
    Ok(Plan::new(name, af_packet(name, queues, frame_size(mtu).into())?, mtu))
}

fn find(name: &str, netlink: &Netlink) -> Result<Interface, Error> {
    let all = netlink.interfaces().map_err(cannot("list the interfaces"))?;
    let Some(interface) = all.iter().find(|interface| interface.name == name) else {
        let ethernet = all.iter().filter(|interface| interface.mac.is_some());
        let names: Vec<&str> = ethernet.map(|interface| &*interface.name).take(16).collect();
        let error = Error::usage(format!("there is no interface {name:?}"));
        return Err(match names.is_empty() {
            true => error
                .fix("this host has no Ethernet interface; without --iface a TAP device is made"),
            false => error.fix(format!("the Ethernet interfaces are: {}", names.join(", "))),
        });
    };
    if interface.mac.is_none() {
        Err(Error::usage(format!("{name} is not an Ethernet interface"))
            .fix("to be reached from this host, leave --iface out: a TAP device is then made"))
    } else if name.contains([',', '=', '[']) {
        Err(Error::usage(format!("DPDK cannot take the interface name {name:?}"))
            .fix("rename it with `ip link set`"))
    } else if !interface.is_up {
        Err(Error::new(format!("{name} is down")).fix(format!("run: sudo ip link set {name} up")))
    } else {
        Ok(interface.clone())
    }
}

fn af_packet(name: &str, queues: usize, frame: usize) -> Result<String, Error> {
    let halves = std::iter::successors(Some(FRAMES), |frames| Some(frames / 2));
    let mut counts = halves.take_while(|&frames| frames >= LEAST_FRAMES);
    let frames = counts.find(|frames| can_lock(2 * frames * frame * queues)).ok_or_else(|| {
        Error::new(format!("too little memory may be locked for the rings of {name}"))
            .fix("run this command with sudo, or raise `ulimit -l` to 8192 or more")
    })?;
    let (device, block) = (unique_name("net_af_packet"), 32 * frame);
    Ok(format!(
        "{device},iface={name},qpairs={queues},framesz={frame},blocksz={block},framecnt={frames}"
    ))
}

/// Refuses an address of the kernel's, which would answer our peers with resets.
pub(super) fn check_addresses(config: &Config, netlink: &Netlink) -> Result<(), Error> {
    let held = netlink.addresses().map_err(cannot("list the kernel's addresses"))?;
    let ours = |address| config.stack.addresses.iter().any(|range| range.contains(address));
    let Some(&(index, address)) = held.iter().find(|(_, address)| ours(address.addr())) else {
        return Ok(());
    };
    let name = netlink.interface(index).map_err(cannot("name an interface"))?.name;
    let cause = format!(
        "the kernel also holds {}, on {name}, and would reset our connections",
        address.addr()
    );
    Err(Error::usage(cause)
        .fix("give --addr another address of that network")
        .fix(format!("or take it from the kernel: sudo ip address del {address} dev {name}")))
}

/// A locally administered address that is the same at every start.
pub(super) fn second_mac([a, b, c, d, e, f]: [u8; 6]) -> Mac {
    Mac([(a | 2) ^ 4, b, c, d, e, f])
}

/// Chooses our Ethernet address, and opens the interface's filter to what we need.
pub(super) fn share(interface: &Interface, config: &mut Config) -> Result<Membership, Error> {
    let mut join = || {
        let membership = Membership::new()?;
        if config.has_ipv6() {
            membership.add_multicast(interface.index)?;
        }
        // The kernel drops a packet that is sent to its Ethernet address but not its IP address,
        // unless it is a router: then it forwards the packet, or tells the peer that it cannot.
        if forwards("ipv4", &interface.name) || config.has_ipv6() && forwards("ipv6", "all") {
            config.stack.mac = second_mac(config.stack.mac.0);
            membership.add_unicast(interface.index, config.stack.mac.0)?;
        }
        io::Result::Ok(membership)
    };
    join().map_err(cannot(format!("set the address filter of {}", interface.name)))
}

fn forwards(family: &str, interface: &str) -> bool {
    let path = format!("/proc/sys/net/{family}/conf/{interface}/forwarding");
    std::fs::read_to_string(path).is_ok_and(|value| value.trim() != "0")
}
