//! Several devices as one, through DPDK's bonding driver.

use headstart_dpdk::{Capabilities, Eal, Ethdev, Port};

use super::plan::{Plan, unique_name};
use super::profile::{Driver, Profile};
use crate::error::cannot;
use crate::linux::Netlink;
use crate::{BondMode, Error};

pub(super) fn plan(mode: BondMode, members: Vec<Plan>) -> Result<Plan, Error> {
    let names: Vec<&str> = members.iter().map(|member| &*member.name).collect();
    if let Some(at) = (1..names.len()).find(|&at| names[..at].contains(&names[at])) {
        return Err(Error::usage(format!("--bond names {} twice", names[at])));
    }
    let mtu = members.iter().map(|member| member.mtu).min().unwrap_or(1500);
    let plan = Plan::new(&names.join("+"), unique_name("net_bonding"), mtu);
    let is_pci = members.iter().all(|member| member.is_pci);
    Ok(Plan { is_pci, bond: Some((mode, members)), ..plan })
}

/// Attaches the members, and joins them.
pub(super) fn attach(
    eal: Eal,
    plan: &Plan,
    mode: BondMode,
    netlink: &Netlink,
) -> Result<Ethdev, Error> {
    let attach = |member: &Plan| {
        let port = Ethdev::probe(eal, &member.specification);
        let port = port.map_err(|error| member.fail_to_attach(&error))?;
        let device = port.capabilities().map_err(|error| member.fail(&error))?;
        check_member(&member.name, &device, plan.mtu, netlink)?;
        if Profile::named(&device.driver).misses_link_changes {
            port.disown_link_interrupt().map_err(|error| member.fail(&error))?;
        }
        Ok(port)
    };
    let members = plan.devices().iter().map(attach).collect::<Result<_, Error>>()?;
    Ethdev::bond(&plan.specification, mode == BondMode::Lacp, members)
        .map_err(|error| plan.fail(&error))
}

fn check_member(
    name: &str,
    device: &Capabilities,
    mtu: u16,
    netlink: &Netlink,
) -> Result<(), Error> {
    let profile = Profile::named(&device.driver);
    if profile.is_shared {
        return Err(Error::usage(format!(
            "the kernel shares {name}, so only it can bond that NIC"
        ))
        .fix("bond the card's ports with `ip link add type bond`")
        .fix("then give --pci the first port's address, without --bond"));
    }
    let Some(index) = device.interface.filter(|_| profile.driver == Driver::AfPacket) else {
        return Ok(());
    };
    // The bond sets each member's MTU, which here is the kernel's, and to no more than 1500.
    let kernel =
        netlink.interface(index).map_err(cannot(format!("find the interface of {name}")))?;
    let mtu = mtu.min(device.mtu);
    if kernel.mtu == u32::from(mtu) {
        return Ok(());
    }
    Err(Error::usage(format!(
        "the bond's MTU is {mtu}, and that of {} is {}",
        kernel.name, kernel.mtu
    ))
    .fix(format!("run: sudo ip link set {} mtu {mtu}", kernel.name))
    .fix("or bond the interfaces in the kernel, and give that bond to --iface"))
}
