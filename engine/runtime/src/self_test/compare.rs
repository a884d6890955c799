//! Compares the frames that came back with those of the software path.

use headstart_stack::Checksums;
use headstart_wire::{Error, Ethernet, Flags, Ip, Segment, Tcp};

use super::station::Arrival;

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Mismatch {
    #[error("{missing} of {sent} segments did not come back")]
    Missing { missing: usize, sent: usize },
    #[error("a segment came back with {0}")]
    Wrong(&'static str),
    #[error("the driver refused a frame")]
    Refused,
}

impl Mismatch {
    /// Nothing came back.
    pub(super) fn is_silence(&self) -> bool {
        matches!(self, Self::Missing { missing, sent } if missing == sent)
    }
}

/// What neither a router nor a second port changes.
struct Parsed<'a> {
    vlan: u16,
    /// In order of size.
    addresses: [u128; 2],
    segment: Segment<'a>,
}

fn parse(frame: &[u8], checksums: Checksums) -> Result<Parsed<'_>, Mismatch> {
    let wrong = |checksum| {
        move |error| {
            Mismatch::Wrong(if error == Error::Checksum { checksum } else { "malformed headers" })
        }
    };
    let (ethernet, kind, packet) = Ethernet::parse(frame).map_err(wrong(""))?;
    let (ip, bytes) = Ip::parse(kind, packet, checksums).map_err(wrong("a wrong IP checksum"))?;
    let (_, segment) =
        Segment::parse(&ip, bytes, checksums).map_err(wrong("a wrong TCP checksum"))?;
    let mut addresses = [ip.source.to_bits(), ip.destination.to_bits()];
    addresses.sort_unstable();
    Ok(Parsed { vlan: ethernet.vlan, addresses, segment })
}

/// The header without what depends on where the bursts began and ended.
fn essence(tcp: Tcp) -> Tcp {
    let timestamps = tcp.timestamps.map(|stamps| headstart_wire::Timestamps { value: 0, ..stamps });
    Tcp { flags: tcp.flags.without(Flags::PSH), timestamps, ..tcp }
}

pub(super) fn compare(expected: &[Vec<u8>], arrivals: &[Arrival]) -> Result<(), Mismatch> {
    let expected = expected.iter().map(|frame| parse(frame, Checksums::Verified));
    let expected = expected.collect::<Result<Vec<_>, _>>()?;
    let mut is_back = vec![false; expected.len()];
    for arrival in arrivals {
        // The kernel merges segments on their way to a packet socket, and may leave sums unfinished.
        let via_kernel = arrival.checksums == Checksums::MaybeUnfinished;
        let trust = if via_kernel { arrival.checksums } else { Checksums::Unverified };
        let Parsed { vlan, addresses, segment } = parse(&arrival.bytes, trust)?;
        let first = expected.iter().position(|sent| sent.segment.tcp.seq == segment.tcp.seq);
        let first = first.ok_or(Mismatch::Wrong("a wrong sequence number"))?;
        let sent = &expected[first];
        if vlan != sent.vlan {
            return Err(Mismatch::Wrong("a wrong VLAN tag"));
        } else if (addresses, essence(segment.tcp)) != (sent.addresses, essence(sent.segment.tcp)) {
            return Err(Mismatch::Wrong("a wrong header"));
        }
        let (mut rest, most) = (segment.payload, if via_kernel { usize::MAX } else { 1 });
        for (sent, is_back) in expected.iter().zip(&mut is_back).skip(first).take(most) {
            let part = rest.split_off(..sent.segment.payload.len());
            if part.ok_or(Mismatch::Wrong("a wrong length"))? != sent.segment.payload {
                return Err(Mismatch::Wrong("wrong payload"));
            }
            *is_back = true;
            if rest.is_empty() {
                break;
            }
        }
        if !rest.is_empty() {
            return Err(Mismatch::Wrong("a wrong length"));
        }
    }
    match is_back.iter().filter(|&&is_back| !is_back).count() {
        0 if !expected.is_empty() => Ok(()),
        missing => Err(Mismatch::Missing { missing, sent: expected.len() }),
    }
}

#[cfg(test)]
mod tests {
    use headstart_stack::Mac;

    use super::super::circuit::Route;
    use super::super::transfer::{LEN, Transfer};
    use super::*;

    #[test]
    fn any_damage_is_found_and_any_order_is_not() {
        let mut random = fastrand::Rng::with_seed(11);
        for (source, destination) in [("198.18.0.1", "198.18.0.2"), ("2001:2::1", "2001:2::2")] {
            let ethernet = Ethernet { destination: Mac([2; 6]), source: Mac([4; 6]), vlan: 7 };
            let (source, destination) = (source.parse().unwrap(), destination.parse().unwrap());
            let chunks = [headstart_lab::content(LEN).into()];
            let sent = Transfer::new(&Route { source, destination, ethernet }, 9, 1500, &chunks)
                .into_frames();
            let headers = 18 + if source.is_ipv4() { 20 } else { 40 } + 32;
            assert_eq!(sent.iter().map(|frame| frame.len() - headers).sum::<usize>(), LEN);
            for _ in 0..300 {
                let arrival = |bytes: &Vec<u8>| Arrival {
                    bytes: bytes.clone(),
                    queue: 0,
                    checksums: Checksums::Verified,
                };
                let mut arrivals: Vec<_> = sent.iter().map(arrival).collect();
                random.shuffle(&mut arrivals);
                assert_eq!(compare(&sent, &arrivals), Ok(()));
                let frame = &mut arrivals[0].bytes;
                // From the IP addresses on, every bit is covered.
                let end = if random.bool() { headers } else { frame.len() };
                let at = random.usize(18 + 12..end);
                match random.u8(..3) {
                    0 => frame[at] ^= 1 << random.u8(..8),
                    1 => frame.truncate(at),
                    _ => drop(arrivals.pop()),
                }
                assert!(compare(&sent, &arrivals).is_err());
            }
        }
    }
}
