//! Proves a device's offloads before it carries traffic.

mod circuit;
mod compare;
mod report;
mod station;
mod survey;
mod transfer;
mod trials;

use std::net::IpAddr;

use headstart_dpdk::{Calibration, Queue};
use headstart_stack::AddressRange;
use headstart_wire::Ethernet;

use self::circuit::{Circuit, Route};
#[cfg(feature = "fuzzing")]
pub(crate) use self::circuit::{answer, owner_of, reflect};
pub use self::report::SelfTest;
use self::station::Station;
use self::survey::{FAMILIES, Survey};
use crate::device::{self, Opened};
use crate::machine::Machine;
use crate::{Config, Device, Error, Offloads};

/// For a cable or a loopback, where any addresses will do. They are for benchmarks (RFC 2544, 5180).
const SPARE_ADDRESSES: [&str; 2] =
    ["198.19.255.1-198.19.255.2/24", "2001:2:0:ffff::1-2001:2:0:ffff::2/64"];

/// Sends frames with each of a device's offloads, and compares what comes back with the frames
/// that software builds. It takes the device for itself, for a few seconds.
///
/// The frames come back through `second_port` if there is one, else through the gateways of
/// `config`, which route them, and else through the device's loopback. A family's first two
/// addresses are their two ends; without gateways, none need be given.
pub fn self_test(config: Config, second_port: Option<Device>) -> Result<SelfTest, Error> {
    self_test_with(config, second_port, device::open)
}

pub(crate) fn self_test_with(
    mut config: Config,
    second_port: Option<Device>,
    mut open: impl FnMut(&mut Config, bool) -> Result<(Opened, Vec<Queue>), Error>,
) -> Result<SelfTest, Error> {
    let gateways = if second_port.is_some() { Vec::new() } else { config.stack.gateways.clone() };
    let ends = prepare(&mut config, &gateways)?;
    let clock = Calibration::begin().finish();
    let is_loopback = second_port.is_none() && gateways.is_empty();
    let near = Station::new(open(&mut config, is_loopback)?, config.stack.mac, clock);
    let open_second = |device| {
        let (mtu, cores) = (Some(config.stack.mtu), Vec::new());
        let mut config = Config { device, mtu, cores, offloads: Offloads::NONE, ..config.clone() };
        Ok::<_, Error>(Station::new(open(&mut config, false)?, config.stack.mac, clock))
    };
    let far = second_port.map(open_second).transpose()?;

    let way = match &far {
        Some(far) => format!("the second port {}", far.device.name),
        None if is_loopback => "its loopback".into(),
        None => "a peer that routes".into(),
    };
    let (name, vlan) = (near.device.name.clone(), config.stack.vlan.unwrap_or(0));
    let circumstances = describe(&near, &config, &way);
    let addresses = ends.iter().flatten().flatten().copied().collect();
    let mut circuit = Circuit::new(near, far, addresses, !gateways.is_empty());
    let routes = [0, 1].map(|family| {
        let gateway = gateways.iter().find(|gateway| usize::from(gateway.is_ipv6()) == family);
        let ends = ends[family].filter(|_| gateway.is_some() || gateways.is_empty());
        let [first, second] =
            ends.ok_or(format!("give --addr and --gateway for {}", FAMILIES[family]))?;
        let ethernet = Ethernet { destination: circuit.near.mac, source: circuit.near.mac, vlan };
        let mut route = Route { source: second, destination: first, ethernet };
        if let Some(far) = &circuit.far {
            (route.source, route.destination, route.ethernet.destination) =
                (first, second, far.mac);
        } else if let Some(&gateway) = gateway {
            let mac = circuit.resolve(&route, gateway);
            route.ethernet.destination = mac.ok_or(format!("{gateway} does not answer"))?;
        }
        Ok(route)
    });
    if let [Err(one), Err(other)] = &routes {
        let reason = if gateways.iter().any(IpAddr::is_ipv4) { one } else { other };
        return Err(
            Error::new(format!("{name}: {reason}")).fix("check the cable, --gateway and --vlan")
        );
    }
    let rows = Survey::run(circuit, routes, (config.stack.mtu, config.offloads), clock);
    let rows = rows.ok_or_else(|| {
        let tagged = if vlan == 0 { String::new() } else { format!(" of VLAN {vlan}") };
        Error::new(format!(
            "no frame{tagged} came back to {name} through {way}, so nothing was tested"
        ))
        .fix("put a loopback plug into its port, or cable it to another and give --second-port")
        .fix("or give two --addr, and as --gateway a router or a Linux host that forwards")
    })?;
    Ok(SelfTest { rows, circumstances })
}

/// Completes and checks the settings. Returns the two addresses of each family that has any.
fn prepare(config: &mut Config, gateways: &[IpAddr]) -> Result<[Option<[IpAddr; 2]>; 2], Error> {
    if config.device == Device::Tap {
        return Err(Error::usage("the self-test needs a device").fix("give --pci ADDRESS"));
    }
    // This thread polls every queue, and RSS needs two.
    config.cores = (0..config.core_count().max(2)).collect();
    let mut ends = [None; 2];
    for (family, spare) in SPARE_ADDRESSES.into_iter().enumerate() {
        let in_family = |range: &&AddressRange| usize::from(range.first().is_ipv6()) == family;
        let fits = family == 0 || config.mtu.is_none_or(|mtu| mtu >= 1280);
        let addresses = &mut config.stack.addresses;
        if gateways.is_empty() && fits && !addresses.iter().any(|range| in_family(&range)) {
            addresses.extend(spare.parse::<AddressRange>());
        }
        let mut given =
            addresses.iter().filter(in_family).flat_map(|range| [range.first(), range.last()]);
        let Some(first) = given.next() else { continue };
        let second = given.find(|&other| other != first).ok_or_else(|| {
            Error::usage(format!("the self-test needs a second {} address", FAMILIES[family]))
                .fix("give --addr again with another free one, as frames go from one to the other")
        })?;
        ends[family] = Some([first, second]);
    }
    config.check().map(|()| ends)
}

fn describe(near: &Station, config: &Config, way: &str) -> Vec<String> {
    let (machine, device) = (Machine::this(), &near.device);
    let models = device.devices.iter().filter_map(|address| machine.describe_nic(address));
    let (version, dpdk) = (env!("CARGO_PKG_VERSION"), headstart_dpdk::version());
    let vlan = config.stack.vlan.map(|id| format!(", VLAN {id}")).unwrap_or_default();
    vec![
        format!("headstart {version}, {dpdk}, Linux {}", machine.kernel_release()),
        [device.name.clone()].into_iter().chain(models).collect::<Vec<_>>().join(", "),
        format!("queues {}, MTU {}{vlan}, through {way}", near.queue_count(), config.stack.mtu),
    ]
}
