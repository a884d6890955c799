//! Copies of the ARP and neighbour discovery frames that the kernel receives.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use libc::{BPF_ABS, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::RecvFlags;

use super::channel::filtered_socket;

/// Longer than any such frame that the stack reads.
const LONGEST: usize = 512;

pub(crate) struct NeighbourSocket {
    socket: OwnedFd,
    vlan: Option<u16>,
}

impl NeighbourSocket {
    /// For the frames that come in on an interface with this tag, or with none.
    pub(crate) fn open(interface: u32, vlan: Option<u16>) -> io::Result<Self> {
        let op = |code: u32, k| libc::sock_filter { code: code as u16, jt: 0, jf: 0, k };
        let load = |size, at| op(BPF_LD | size | BPF_ABS, at);
        let about = |what: i32| load(BPF_W, (libc::SKF_AD_OFF + what) as u32);
        // Skips `jt` instructions if the value is `k`, and `jf` if not.
        let test = |k, jt, jf| libc::sock_filter { jt, jf, ..op(BPF_JMP | BPF_JEQ, k) };
        let mut filter = [
            about(libc::SKF_AD_PKTTYPE),
            test(libc::PACKET_OUTGOING.into(), 14, 0),
            about(libc::SKF_AD_VLAN_TAG_PRESENT),
            test(0, 2, 0),
            about(libc::SKF_AD_VLAN_TAG),
            op(BPF_ALU | BPF_AND, 0xfff),
            test(vlan.unwrap_or(0).into(), 0, 9),
            load(BPF_H, 12),
            test(libc::ETH_P_ARP as u32, 6, 0),
            test(libc::ETH_P_IPV6 as u32, 0, 6),
            load(BPF_B, 14 + 6),
            test(libc::IPPROTO_ICMPV6 as u32, 0, 4),
            load(BPF_B, 14 + 40),
            // A solicitation or an advertisement (RFC 4861 §4.3, §4.4).
            test(135, 1, 0),
            test(136, 0, 1),
            op(BPF_RET, LONGEST as u32),
            op(BPF_RET, 0),
        ];
        Ok(Self { socket: filtered_socket(interface, &mut filter)?, vlan })
    }

    /// The next frame, as it was on the wire, if one comes within `wait`.
    pub(crate) fn receive(&self, wait: Duration) -> Option<Vec<u8>> {
        let wait = Timespec::try_from(wait).unwrap_or_default();
        poll(&mut [PollFd::new(&self.socket, PollFlags::IN)], Some(&wait)).ok()?;
        let mut buffer = [0; LONGEST];
        let (len, _) = rustix::net::recv(&self.socket, &mut buffer, RecvFlags::DONTWAIT).ok()?;
        let (addresses, rest) = buffer[..len].split_at_checked(12)?;
        // The kernel has taken the tag off.
        let tag = self.vlan.map(|id| [[0x81, 0], id.to_be_bytes()].concat());
        Some([addresses, &tag.unwrap_or_default(), rest].concat())
    }
}
