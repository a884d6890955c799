//! What a NIC's hardware does to frames, written without the product's own code for it.

use headstart_dpdk::Requests;

use super::families::Defect;

fn sum(bytes: &[u8], start: u32) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let total = bytes.chunks(2).map(word).sum::<u32>() + start;
    let folded = (total & 0xffff) + (total >> 16);
    (folded + (folded >> 16)) as u16
}

fn put(frame: &mut [u8], at: usize, value: u16) {
    frame[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// The frames that go onto the wire. Like Intel's devices, it adds to the sum that it finds in the
/// TCP checksum's place.
pub(super) fn finish(frame: Vec<u8>, asks: Requests, defect: Option<Defect>) -> Vec<Vec<u8>> {
    let Some(headers) = asks.checksums else { return vec![frame] };
    let ip = usize::from(headers.ethernet);
    let tcp = ip + usize::from(headers.ip);
    let (head, payload) = frame.split_at(tcp + usize::from(headers.tcp));
    let pieces: Vec<&[u8]> = match asks.mss {
        Some(_) if defect == Some(Defect::Ipv6Tso) && !headers.is_v4 => Vec::new(),
        Some(mss) => payload.chunks(mss.into()).collect(),
        None => vec![payload],
    };
    let segment = |(index, piece): (usize, &&[u8])| {
        let mut frame = [head, piece].concat();
        let (tcp_len, mut unsummed) = (frame.len() - tcp, 0);
        if let Some(mss) = asks.mss {
            match headers.is_v4 {
                true => put(&mut frame, ip + 2, (tcp_len + tcp - ip) as u16),
                false => put(&mut frame, ip + 4, tcp_len as u16),
            }
            let repeats = defect == Some(Defect::Ipv4Tso) && headers.is_v4;
            let offset = if repeats { 0 } else { index as u32 * u32::from(mss) };
            let seq = u32::from_be_bytes(head[tcp + 4..tcp + 8].try_into().unwrap());
            frame[tcp + 4..tcp + 8].copy_from_slice(&seq.wrapping_add(offset).to_be_bytes());
            // FIN and PSH go on the last segment, and CWR on the first.
            frame[tcp + 13] &= if index + 1 < pieces.len() { !0x09 } else { !0 };
            frame[tcp + 13] &= if index > 0 { !0x80 } else { !0 };
            unsummed = tcp_len as u32;
        }
        if headers.is_v4 && (headers.ip_checksum || asks.mss.is_some()) {
            put(&mut frame, ip + 10, 0);
            let checksum = !sum(&frame[ip..tcp], (defect == Some(Defect::Ipv4HeaderSum)).into());
            put(&mut frame, ip + 10, checksum);
        }
        unsummed += u32::from(defect == Some(Defect::Ipv6TcpSum) && !headers.is_v4);
        let checksum = !sum(&frame[tcp..], unsummed);
        put(&mut frame, tcp + 16, checksum);
        frame
    };
    pieces.iter().enumerate().map(segment).collect()
}

/// An IP packet in a received frame.
pub(super) struct Packet<'a> {
    pub(super) vlan: Option<u16>,
    header: &'a [u8],
    /// The source and the destination.
    addresses: &'a [u8],
    tcp: Option<&'a [u8]>,
}

impl<'a> Packet<'a> {
    pub(super) fn of(frame: &'a [u8]) -> Option<Self> {
        let number = |at: usize| u16::from_be_bytes([frame[at], frame[at + 1]]);
        let vlan = (number(12) == 0x8100).then(|| number(14) & 0xfff);
        let ip = if vlan.is_some() { 18 } else { 14 };
        let (header, addresses, protocol, end) = match number(ip - 2) {
            0x0800 => (20, 12, 9, usize::from(number(ip + 2))),
            0x86dd => (40, 8, 6, usize::from(number(ip + 4)) + 40),
            _ => return None,
        };
        let (header, payload) = frame.get(ip..ip + end)?.split_at(header);
        let tcp = (header[protocol] == 6).then_some(payload);
        Some(Self { vlan, header, addresses: &header[addresses..], tcp })
    }

    pub(super) fn destination(&self) -> std::net::IpAddr {
        let bytes = &self.addresses[self.addresses.len() / 2..];
        <[u8; 4]>::try_from(bytes)
            .map_or_else(|_| <[u8; 16]>::try_from(bytes).unwrap().into(), Into::into)
    }

    pub(super) fn has_right_checksums(&self) -> bool {
        let pseudo = |tcp: &[u8]| u32::from(sum(self.addresses, 6 + tcp.len() as u32));
        (self.header.len() == 40 || sum(self.header, 0) == 0xffff)
            && self.tcp.is_some_and(|tcp| sum(tcp, pseudo(tcp)) == 0xffff)
    }

    /// The Toeplitz hash, a bit at a time.
    pub(super) fn hash(&self, key: &[u8], with_ports: bool) -> Option<u32> {
        let input = [self.addresses, &self.tcp?[..if with_ports { 4 } else { 0 }]].concat();
        let bit = |bytes: &[u8], at: usize| u32::from(bytes[at / 8] >> (7 - at % 8) & 1);
        let window = |at: usize| (at..at + 32).fold(0, |window, at| window << 1 | bit(key, at));
        Some(
            (0..input.len() * 8)
                .filter(|&at| bit(&input, at) == 1)
                .fold(0, |hash, at| hash ^ window(at)),
        )
    }
}
