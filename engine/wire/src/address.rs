//! Link and network addresses, and the four-tuple.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::checksum::Sum;

/// An Ethernet address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// Every station.
    pub const BROADCAST: Self = Self([0xff; 6]);

    /// Whether the address names a group, broadcast included.
    #[inline]
    pub fn is_group(self) -> bool {
        self.0[0] & 1 != 0
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

/// An IP address of either family as two words, IPv4 in its mapped form. It compares and sums
/// without the branches of `IpAddr`, and leaves no padding in a [`Flow`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(Rust, packed(4))]
pub struct Address {
    high: u64,
    low: u64,
}

const MAPPED: u64 = 0xffff << 32;

impl Address {
    /// `ff02::1`.
    pub const ALL_NODES: Self = Self { high: 0xff02 << 48, low: 1 };

    /// An IPv4 address from its bits.
    #[inline]
    pub fn v4(bits: u32) -> Self {
        Self { high: 0, low: MAPPED | u64::from(bits) }
    }

    /// An address from its IPv6 or mapped bits.
    #[inline]
    pub fn from_bits(bits: u128) -> Self {
        Self { high: (bits >> 64) as u64, low: bits as u64 }
    }

    /// The IPv6 or mapped bits.
    #[inline]
    pub fn to_bits(self) -> u128 {
        u128::from(self.high) << 64 | u128::from(self.low)
    }

    /// Whether this is an IPv4 address.
    #[inline]
    pub fn is_v4(self) -> bool {
        self.high == 0 && self.low >> 32 == 0xffff
    }

    /// Whether the address can name one remote host.
    #[inline]
    pub fn is_unicast(self) -> bool {
        if self.is_v4() {
            !matches!(self.low as u32 >> 24, 0 | 127 | 224..=239) && self.low as u32 != u32::MAX
        } else {
            self.high >> 56 != 0xff && (self.high != 0 || self.low > 1)
        }
    }

    /// The group that hears solicitations for this IPv6 address (RFC 4291 §2.7.1).
    pub fn solicited_node(self) -> Self {
        Self { high: 0xff02 << 48, low: 0x1_ff00_0000 | self.low & 0xff_ffff }
    }

    /// The Ethernet group of this IPv6 group (RFC 2464 §7).
    pub fn group_mac(self) -> Mac {
        let [a, b, c, d] = (self.low as u32).to_be_bytes();
        Mac([0x33, 0x33, a, b, c, d])
    }

    /// The mapped prefix is one word of all ones, which adds nothing to a checksum.
    #[inline]
    pub(crate) fn sum(self) -> Sum {
        Sum::ZERO
            + (self.high >> 32) as u32
            + self.high as u32
            + (self.low >> 32) as u32
            + self.low as u32
    }
}

impl From<IpAddr> for Address {
    #[inline]
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(v4) => Self::v4(v4.to_bits()),
            IpAddr::V6(v6) => Self::from_bits(v6.to_bits()),
        }
    }
}

impl From<Address> for IpAddr {
    #[inline]
    fn from(address: Address) -> Self {
        if address.is_v4() {
            Ipv4Addr::from_bits(address.low as u32).into()
        } else {
            Ipv6Addr::from_bits(address.to_bits()).into()
        }
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        IpAddr::from(*self).fmt(f)
    }
}

/// A connection's addresses and ports, seen from this side.
#[derive(Clone, Copy, Debug, Eq)]
#[expect(missing_docs, reason = "the names say it all")]
pub struct Flow {
    pub local: Address,
    pub peer: Address,
    pub local_port: u16,
    pub peer_port: u16,
}

/// The derived comparison becomes a call of `memcmp`, on every packet.
impl PartialEq for Flow {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        // The test in the middle keeps the compiler from vector loads of fields that were just
        // written one by one, which would stall the CPU.
        let low = (self.peer.low ^ other.peer.low) | u64::from(self.local_port ^ other.local_port);
        let rest = (self.local.low ^ other.local.low) | u64::from(self.peer_port ^ other.peer_port);
        low | (self.peer.high ^ other.peer.high) == 0
            && rest | (self.local.high ^ other.local.high) == 0
    }
}

impl Hash for Flow {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.local, self.peer, self.local_port, self.peer_port).hash(state);
    }
}

impl Flow {
    /// The flow between two socket addresses.
    pub fn new(local: SocketAddr, peer: SocketAddr) -> Self {
        Self {
            local: local.ip().into(),
            peer: peer.ip().into(),
            local_port: local.port(),
            peer_port: peer.port(),
        }
    }

    /// Our address and port.
    #[inline]
    pub fn local_socket(&self) -> SocketAddr {
        SocketAddr::new(self.local.into(), self.local_port)
    }

    /// The peer's address and port.
    #[inline]
    pub fn peer_socket(&self) -> SocketAddr {
        SocketAddr::new(self.peer.into(), self.peer_port)
    }
}
