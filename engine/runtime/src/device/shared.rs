//! A NIC that the kernel goes on using, such as a ConnectX.
//!
//! Flow rules give us the IP packets for our addresses, and the kernel keeps all else. A rule moves
//! a frame and does not copy it, and cannot read ARP's target. So neighbours' questions and answers
//! stay with the kernel, and a packet socket gives us copies.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use headstart_dpdk::FlowRule;
use headstart_stack::AddressRange;
use headstart_wire::{Steering, steer};
use ipnet::{IpNet, Ipv4Subnets, Ipv6Subnets};

use super::negotiate::RSS_KEY;
use crate::inbox::Mailbox;
use crate::linux::NeighbourSocket;

/// The rules that claim exactly our addresses.
pub(super) fn rules(
    stack: &headstart_stack::Config,
    queues: usize,
) -> impl Iterator<Item = FlowRule> {
    stack.addresses.iter().flat_map(prefixes).map(move |prefix| FlowRule {
        mac: stack.mac.0,
        vlan: stack.vlan,
        prefix: prefix.addr(),
        prefix_len: prefix.prefix_len(),
        queues: queues as u16,
        rss_key: &RSS_KEY,
    })
}

/// At most 46, as a range has at most 2^24 addresses.
fn prefixes(range: &AddressRange) -> Vec<IpNet> {
    match (range.first(), range.last()) {
        (IpAddr::V4(a), IpAddr::V4(b)) => Ipv4Subnets::new(a, b, 0).map(IpNet::V4).collect(),
        (IpAddr::V6(a), IpAddr::V6(b)) => Ipv6Subnets::new(a, b, 0).map(IpNet::V6).collect(),
        _ => Vec::new(),
    }
}

/// A thread that gives the cores the socket's frames, until it is dropped.
pub(super) struct NeighbourRelay {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl NeighbourRelay {
    pub(super) fn start(
        socket: NeighbourSocket,
        mailboxes: Arc<[Mailbox]>,
    ) -> std::io::Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let relay = move || {
            while !stopped.load(Ordering::Relaxed) {
                let Some(frame) = socket.receive(Duration::from_millis(100)) else { continue };
                let cores = if steer(&frame) == Steering::Every { mailboxes.len() } else { 1 };
                mailboxes[..cores].iter().for_each(|mailbox| mailbox.post(&frame));
            }
        };
        let thread = std::thread::Builder::new().name("neighbours".into()).spawn(relay)?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for NeighbourRelay {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn the_prefixes_of_a_range_hold_its_addresses_and_no_other() {
        let mut random = fastrand::Rng::with_seed(9);
        let nth = |host: u32| IpAddr::from(Ipv4Addr::from_bits(0xc612_0000 + host));
        for _ in 0..200 {
            let first = random.u32(1..1000);
            let last = random.u32(first..1000);
            let prefixes = prefixes(&format!("{}-{}/16", nth(first), nth(last)).parse().unwrap());
            for host in 0..1100 {
                let claims = prefixes.iter().filter(|prefix| prefix.contains(&nth(host))).count();
                assert_eq!(claims, usize::from((first..=last).contains(&host)), "{first}-{last}");
            }
        }
    }
}
