//! Which of several cores needs a frame.

use crate::{Arp, Checksums, Error, EtherType, Ethernet, Flow, Icmp, Ip, Protocol, be16, split};

/// Who needs a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Steering {
    /// The core that owns this flow: a TCP segment, or an ICMP error about one.
    Flow(Flow),
    /// Every core: it tells a neighbour's link address, and calls for no answer.
    Every,
    /// Whichever core has it.
    Any,
}

/// Classifies a received frame. The TCP checksum is left to the core that takes it.
#[inline]
pub fn steer(frame: &[u8]) -> Steering {
    classify(frame).unwrap_or(Steering::Any)
}

/// The flow of a received TCP segment, before any check of it.
#[inline(always)]
pub fn tcp_flow(frame: &[u8]) -> Option<Flow> {
    let (_, kind, packet) = Ethernet::parse(frame).ok()?;
    let (ip, payload) = Ip::parse(kind, packet, Checksums::Verified).ok()?;
    flow(&ip, payload).ok().filter(|_| ip.protocol == Protocol::TCP)
}

#[inline(always)]
fn flow(ip: &Ip, tcp: &[u8]) -> Result<Flow, Error> {
    let (ports, _) = split::<4>(tcp)?;
    let (peer_port, local_port) = (be16(ports, 0), be16(ports, 2));
    Ok(Flow { local: ip.destination, peer: ip.source, local_port, peer_port })
}

#[inline]
fn classify(frame: &[u8]) -> Result<Steering, Error> {
    let (_, kind, packet) = Ethernet::parse(frame)?;
    if kind == EtherType::ARP {
        let arp = Arp::parse(packet)?;
        let asks = arp.is_request && arp.sender != arp.target;
        return Ok(if asks { Steering::Any } else { Steering::Every });
    }
    let (ip, payload) = Ip::parse(kind, packet, Checksums::Verified)?;
    if ip.protocol == Protocol::TCP {
        return flow(&ip, payload).map(Steering::Flow);
    }
    Ok(match Icmp::parse(&ip, payload)? {
        Icmp::TooBig { quote, .. } | Icmp::Unreachable(quote) => Steering::Flow(quote.flow),
        Icmp::Advertisement { .. } => Steering::Every,
        Icmp::EchoRequest(_) | Icmp::Solicitation { .. } => Steering::Any,
    })
}
