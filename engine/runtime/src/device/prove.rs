//! What a running port turns out to do of the offloads that it offered.

use headstart_dpdk::{Batch, Headers, Pool, Port, Queue, Rss};
use headstart_stack::Mac;
use headstart_wire::{Ecn, Ethernet, Flow, Layout, Tcp};

use super::negotiate::RSS_KEY;
use super::profile::Profile;
use crate::Offloads;
use crate::outbox::FamilyOffloads;
use crate::steering::FlowMap;

/// The offloads that the driver takes for IPv4 and for IPv6. It offers one if either family has
/// it, so it is shown a frame of each kind, which is not sent.
pub(super) fn families(
    queue: &mut Queue,
    pool: &Pool,
    offloads: Offloads,
    ip_checksum: bool,
) -> [FamilyOffloads; 2] {
    const MSS: u16 = 500;
    let ends = [["198.18.0.1:1", "198.18.0.2:1"], ["[2001:2::1]:1", "[2001:2::2]:1"]];
    ends.map(|ends| {
        let [local, peer] = ends.map(|end| end.parse().expect("these are addresses"));
        let mut accepts = |mss: Option<u16>| {
            let mut spare = Batch::<1>::default();
            spare.allocate(pool, 1);
            let Some(mut frame) = spare.pop() else { return false };
            let len = usize::from(mss.map_or(MSS, |mss| 2 * mss));
            let ethernet = Ethernet { destination: Mac([2; 6]), source: Mac([2; 6]), vlan: 0 };
            let flow = Flow::new(local, peer);
            frame.fill(|buffer| {
                Layout::write(&ethernet, &flow, &Tcp::default(), Ecn::NotEct, len, buffer).payload
                    + len
            });
            let is_v4 = local.is_ipv4();
            let ip = if is_v4 { 20 } else { 40 };
            frame.offload(Headers { ethernet: 14, ip, tcp: 20, is_v4, ip_checksum }, mss);
            queue.accepts(frame)
        };
        let checksum = offloads.tx_checksum && accepts(None);
        FamilyOffloads { checksum, tso: checksum && offloads.tso && accepts(Some(MSS)) }
    })
}

/// How the device spreads flows over a queue for each of `cores`, if that can be known.
pub(super) fn flow_map(port: &dyn Port, profile: &Profile, cores: usize) -> Option<FlowMap> {
    // mlx5 and vmxnet3 size their tables only as they start.
    let device = port.capabilities().ok()?;
    let key = match profile.needs_rss_key {
        true => RSS_KEY.into(),
        false => port.rss_key(device.rss_key_len)?,
    };
    let table = match profile.is_shared {
        // A flow rule has a table of its own, which its queues fill in turn.
        true if cores.is_power_of_two() => (0..cores as u16).collect(),
        true => (0..device.rss_table_len).map(|slot| slot % cores as u16).collect(),
        false => port.rss_table(device.rss_table_len)?,
    };
    FlowMap::of_device(&Rss { key, table }, cores)
}
