//! Ethernet, ARP, IP, ICMP and TCP formats, and their checksums.
//!
//! Parsing never panics. Writing goes into a buffer that the caller has sized.

mod address;
mod arp;
pub mod checksum;
mod ethernet;
mod icmp;
mod ip;
mod segment;
mod seq;
mod steering;
mod tcp;

pub use address::{Address, Flow, Mac};
pub use arp::Arp;
pub use ethernet::{EtherType, Ethernet};
pub use icmp::{Icmp, Quote};
pub use ip::{Ecn, Ip, Protocol};
pub use segment::{Layout, Part, Segment, Template};
pub use seq::SeqNumber;
pub use steering::{Steering, steer, tcp_flow};
pub use tcp::{Flags, SackBlocks, Tcp, Timestamps};

/// Why bytes could not be parsed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// A header is cut short or contradicts itself.
    Malformed,
    /// A checksum is wrong.
    Checksum,
    /// A protocol or message that this crate does not read.
    Unsupported,
    /// An IP fragment.
    Fragment,
}

/// What is known of a received frame's checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksums {
    /// Nothing: verify them.
    Unverified,
    /// The device verified the IP and TCP checksums.
    Verified,
    /// The frame may come from this machine's kernel with checksum offload on. A TCP checksum
    /// that holds just the pseudo-header's sum is then as good as a finished one.
    MaybeUnfinished,
}

/// The first `N` bytes and the rest.
#[inline(always)]
fn split<const N: usize>(bytes: &[u8]) -> Result<(&[u8; N], &[u8]), Error> {
    bytes.split_first_chunk().ok_or(Error::Malformed)
}

/// The `N` bytes at offset `at` of a header whose length has been checked.
#[inline(always)]
fn field<const N: usize>(header: &[u8], at: usize) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.copy_from_slice(&header[at..at + N]);
    bytes
}

#[inline(always)]
fn be16(header: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(field(header, at))
}

#[inline(always)]
fn be32(header: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(field(header, at))
}

#[inline(always)]
fn put<const N: usize>(header: &mut [u8], at: usize, bytes: [u8; N]) {
    header[at..at + N].copy_from_slice(&bytes);
}
