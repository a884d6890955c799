//! The kernel's side of a device.

mod bpf;
mod channel;
mod ethtool;
mod neighbours;
mod netlink;

pub(crate) use bpf::{bpf_program, can_link_xdp, link_xdp};
pub(crate) use channel::{Channel, Descriptors, Membership, can_lock, segmenting_socket};
pub(crate) use ethtool::{offloads, receive_queues};
pub(crate) use neighbours::NeighbourSocket;
pub(crate) use netlink::{Interface, Netlink};
