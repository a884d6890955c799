//! The way from the device under test back to itself.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use headstart_stack::{Checksums, Mac};
use headstart_wire::{Address, Arp, EtherType, Ethernet, Flow, Icmp, Ip, Steering, steer};

use super::station::{Arrival, Station};

/// How long frames may take to come back.
const TIMEOUT: Duration = Duration::from_secs(2);

/// The most frames that one trial keeps.
const MOST_ARRIVALS: usize = 1024;

/// The addresses of one IP family's frames.
#[derive(Clone, Copy)]
pub(super) struct Route {
    pub(super) source: IpAddr,
    pub(super) destination: IpAddr,
    pub(super) ethernet: Ethernet,
}

impl Route {
    pub(super) fn flow(&self, port: u16) -> Flow {
        Flow::new(SocketAddr::new(self.source, port), SocketAddr::new(self.destination, port))
    }
}

pub(super) struct Circuit {
    pub(super) near: Station,
    /// A second port, which sends each frame back with its addresses swapped.
    pub(super) far: Option<Station>,
    /// The frames go through a router.
    pub(super) has_router: bool,
    /// The addresses for which neighbours get an answer.
    addresses: Vec<IpAddr>,
    port: u16,
}

impl Circuit {
    pub(super) fn new(
        near: Station,
        far: Option<Station>,
        addresses: Vec<IpAddr>,
        has_router: bool,
    ) -> Self {
        Self { near, far, has_router, addresses, port: 20_000 }
    }

    /// A port number for a new trial, which tells its frames from all others.
    pub(super) fn next_port(&mut self) -> u16 {
        self.port += 1;
        self.port
    }

    /// The frames that have come to the device, once its neighbours are answered.
    pub(super) fn poll(&mut self) -> Vec<Arrival> {
        if let Some(far) = &mut self.far {
            for Arrival { mut bytes, .. } in far.poll() {
                if bytes.starts_with(&far.mac.0) && reflect(&mut bytes).is_some() {
                    far.send(&bytes);
                }
            }
        }
        let arrivals = self.near.poll();
        for arrival in &arrivals {
            if let Some(answer) = answer(&arrival.bytes, self.near.mac, &self.addresses) {
                self.near.send(&answer);
            }
        }
        arrivals
    }

    /// Adds the frames of the trial on `port` to `arrivals`.
    pub(super) fn collect(&mut self, port: u16, arrivals: &mut Vec<Arrival>) {
        let is_ours = |arrival: &Arrival| matches!(steer(&arrival.bytes), Steering::Flow(flow) if flow.peer_port == port);
        let room = MOST_ARRIVALS - arrivals.len();
        arrivals.extend(self.poll().into_iter().filter(is_ours).take(room));
    }

    /// Collects until `is_done` or for 2 s.
    pub(super) fn wait(
        &mut self,
        port: u16,
        arrivals: &mut Vec<Arrival>,
        is_done: impl Fn(&[Arrival]) -> bool,
    ) {
        let (began, mut seen) = (Instant::now(), usize::MAX);
        while began.elapsed() < TIMEOUT {
            self.collect(port, arrivals);
            if std::mem::replace(&mut seen, arrivals.len()) == arrivals.len() {
                std::thread::sleep(Duration::from_micros(100));
            } else if is_done(arrivals) {
                return;
            }
        }
    }

    /// Asks a neighbour for its Ethernet address, five times at most.
    pub(super) fn resolve(&mut self, route: &Route, neighbour: IpAddr) -> Option<Mac> {
        let (sender, target) = (Address::from(route.destination), Address::from(neighbour));
        let mut question = [0; 128];
        let len = if neighbour.is_ipv4() {
            let ethernet = Ethernet { destination: Mac([0xff; 6]), ..route.ethernet };
            let (sender_mac, target_mac) = (self.near.mac, Mac([0; 6]));
            Arp { is_request: true, sender_mac, sender, target_mac, target }
                .write(&ethernet, &mut question)
        } else {
            let destination = target.solicited_node().group_mac();
            let ethernet = Ethernet { destination, ..route.ethernet };
            Icmp::write_solicitation(&ethernet, sender, target, &mut question)
        };
        (0..5).find_map(|_| {
            self.near.send(&question[..len]);
            let began = Instant::now();
            while began.elapsed() < TIMEOUT / 2 {
                let told = self.poll().iter().find_map(|arrival| owner_of(target, &arrival.bytes));
                if told.is_some() {
                    return told;
                }
                std::thread::sleep(Duration::from_millis(1));
            }
            None
        })
    }
}

/// Swaps a TCP frame's addresses, which leaves its checksums as right or wrong as they were.
pub(crate) fn reflect(frame: &mut [u8]) -> Option<()> {
    let Steering::Flow(flow) = steer(frame) else { return None };
    let ip = Ethernet::parse(frame).ok()?.0.header_len();
    let (at, len) = if flow.local.is_v4() { (ip + 12, 4) } else { (ip + 8, 16) };
    frame.get_mut(at..at + 2 * len)?.rotate_left(len);
    frame[..12].rotate_left(6);
    Some(())
}

/// The Ethernet address that a frame gives for `address`.
pub(crate) fn owner_of(address: Address, frame: &[u8]) -> Option<Mac> {
    let (ethernet, kind, packet) = Ethernet::parse(frame).ok()?;
    if kind == EtherType::ARP {
        return Arp::parse(packet)
            .ok()
            .filter(|arp| arp.sender == address)
            .map(|arp| arp.sender_mac);
    }
    let (ip, payload) = Ip::parse(kind, packet, Checksums::Unverified).ok()?;
    let is_it = matches!(Icmp::parse(&ip, payload), Ok(Icmp::Advertisement { target, .. }) if target == address);
    is_it.then_some(ethernet.source)
}

/// The answer to a frame that asks for one of our addresses.
pub(crate) fn answer(frame: &[u8], mac: Mac, addresses: &[IpAddr]) -> Option<Vec<u8>> {
    let (asked, kind, packet) = Ethernet::parse(frame).ok()?;
    let ethernet = Ethernet { destination: asked.source, source: mac, vlan: asked.vlan };
    let is_ours = |target: Address| addresses.contains(&target.into());
    let mut answer = [0; 128];
    let len = if kind == EtherType::ARP {
        let arp = Arp::parse(packet).ok().filter(|arp| arp.is_request && is_ours(arp.target))?;
        let (sender, target, target_mac) = (arp.target, arp.sender, arp.sender_mac);
        Arp { is_request: false, sender_mac: mac, sender, target_mac, target }
            .write(&ethernet, &mut answer)
    } else {
        let (ip, payload) = Ip::parse(kind, packet, Checksums::Unverified).ok()?;
        match Icmp::parse(&ip, payload).ok()? {
            Icmp::Solicitation { target, .. }
                if is_ours(target) && !target.is_v4() && !ip.source.is_v4() =>
            {
                Icmp::write_advertisement(&ethernet, target, ip.source, &mut answer)
            }
            _ => return None,
        }
    };
    Some(answer[..len].into())
}
