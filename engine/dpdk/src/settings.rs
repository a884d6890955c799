//! What a device says of itself, and what it is told.

use std::net::IpAddr;
use std::sync::Arc;

use crate::Pool;

/// Work that a device can do, or is asked to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// Verifies IP and TCP checksums.
    pub rx_checksums: bool,
    /// Fills in TCP checksums.
    pub tx_checksums: bool,
    /// Fills in IPv4 checksums too.
    pub ip_checksums: bool,
    /// Cuts TCP payload into segments.
    pub segmentation: bool,
    /// Sends a frame from a chain of buffers.
    pub chains: bool,
    /// Holds a frame until its departure time.
    pub pacing: bool,
    /// Spreads TCP flows over its queues.
    pub rss: bool,
}

/// What a device says of itself. Some of it changes when the port starts.
#[derive(Clone, Debug, Default)]
pub struct Capabilities {
    /// The driver's name, such as `net_ice`.
    pub driver: String,
    /// Its Ethernet address.
    pub mac: [u8; 6],
    /// The kernel's interface behind it, if there is one.
    pub interface: Option<u32>,
    /// The NUMA node that it is attached to.
    pub numa_node: Option<u32>,
    /// The most pairs of rings.
    pub queues: u16,
    /// The largest IP packet.
    pub mtu: u16,
    /// The most buffers in a frame that is sent as it is.
    pub buffers_per_frame: u16,
    /// The most buffers in a frame that the device segments.
    pub buffers_per_burst: u16,
    /// The bytes in its RSS key.
    pub rss_key_len: u8,
    /// The entries in its RSS table.
    pub rss_table_len: u16,
    /// It may drop the frames of a VLAN that it has not been told of.
    pub filters_vlans: bool,
    /// What it offers.
    pub features: Features,
    /// A bond's members.
    pub members: Vec<Capabilities>,
}

/// How a port is set up.
#[derive(Clone)]
pub struct Setup {
    /// The largest IP packet.
    pub mtu: u16,
    /// The descriptors wanted in each ring; the device's limits win.
    pub descriptors: u16,
    /// What to turn on.
    pub features: Features,
    /// The tag to let in, on a device that filters them.
    pub vlan: Option<u16>,
    /// A key in place of the driver's own.
    pub rss_key: Option<&'static [u8]>,
    /// The driver may receive a frame into a chain, though one buffer would hold it.
    pub scatters: bool,
    /// The device receives its own frames, and sends none to the link.
    pub loopback: bool,
    /// The pool of each queue.
    pub pools: Vec<Arc<Pool>>,
}

/// Claims the packets that are sent to a prefix, on an isolated port.
#[derive(Clone, Copy, Debug)]
pub struct FlowRule {
    /// The frames' destination.
    pub mac: [u8; 6],
    /// Their tag.
    pub vlan: Option<u16>,
    /// The first address.
    pub prefix: IpAddr,
    /// The bits of it that count.
    pub prefix_len: u8,
    /// RSS spreads TCP flows over so many queues in turn.
    pub queues: u16,
    /// The key that it does so with.
    pub rss_key: &'static [u8],
}

/// How a device chooses the queue of a TCP flow.
#[derive(Clone, Debug)]
pub struct Rss {
    /// The Toeplitz key.
    pub key: Vec<u8>,
    /// The queue for each value of the hash, modulo the length.
    pub table: Vec<u16>,
}

/// A device's own counts of what it lost.
#[derive(Clone, Copy, Debug, Default)]
pub struct Statistics {
    /// Frames that found the receive ring full.
    pub missed: u64,
    /// Frames received damaged.
    pub receive_errors: u64,
    /// Frames that could not be sent.
    pub transmit_errors: u64,
    /// Times that the driver found the pool empty.
    pub no_buffer: u64,
}
