//! What each family of drivers does without stating it, or states wrongly. Every fact is from the
//! source of DPDK 22.11, and names the function that shows it.

use headstart_dpdk::{Capabilities, Features};

/// The drivers that differ from a NIC's in how they are set up and waited for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Driver {
    AfPacket,
    AfXdp,
    Tap,
    Memif,
    Other,
}

impl Driver {
    pub(super) fn is_kernel(self) -> bool {
        matches!(self, Self::AfPacket | Self::AfXdp | Self::Tap)
    }
}

/// One family of drivers.
pub(super) struct Profile {
    /// What the driver's name starts with, and so a virtual device's.
    prefix: &'static str,
    pub(super) driver: Driver,
    /// The kernel goes on using the device. A port that is not isolated takes all its frames, and
    /// the port's MTU is the kernel's.
    pub(super) is_shared: bool,
    /// The driver does not tell its RSS key, so it gets ours.
    pub(super) needs_rss_key: bool,
    /// The device can receive its own frames with no plug in its port.
    pub(super) has_loopback: bool,
    /// The driver promises an interrupt when the link changes, and none may come.
    pub(super) misses_link_changes: bool,
    queues_are_power_of_two: bool,
    /// Turns what the driver states into what it can do.
    correct: fn(&mut Capabilities),
}

/// A driver that states its limits rightly.
const PLAIN: Profile = Profile {
    prefix: "",
    driver: Driver::Other,
    is_shared: false,
    needs_rss_key: false,
    has_loopback: false,
    misses_link_changes: false,
    queues_are_power_of_two: false,
    correct: |_| {},
};

const PROFILES: &[Profile] = &[
    // `mlx5_traffic_enable` claims the port's address and broadcasts unless the port is isolated,
    // and `mlx5_dev_configure` sets the kernel's MTU. `mlx5_dev_ops_isolate` has no calls for RSS.
    Profile { prefix: "mlx5", is_shared: true, needs_rss_key: true, ..PLAIN },
    // `mlx4_rss_attach` takes only a power of two of queues.
    Profile {
        prefix: "net_mlx4",
        is_shared: true,
        needs_rss_key: true,
        queues_are_power_of_two: true,
        ..PLAIN
    },
    // Intel's three state their limits. Those that they cannot state, 8 buffers for each segment,
    // 16 KiB in a buffer and 256 bytes in a segment, the outbox keeps for every device. In safe
    // mode `ice_dev_info_get` offers TSO without checksums, which is then not used.
    Profile { prefix: "net_ice", ..PLAIN },
    Profile { prefix: "net_iavf", ..PLAIN },
    // `i40e_dev_start` turns on the MAC's loopback.
    Profile { prefix: "net_i40e", has_loopback: true, ..PLAIN },
    // `bnxt_start_xmit` leaves a frame of over 32 descriptors as if its ring were full, and one
    // of them holds the offloads. It writes their number into 5 bits, so 31 are the most.
    Profile { prefix: "net_bnxt", correct: |device| limit_buffers(device, 30), ..PLAIN },
    // `eth_ena_prep_pkts` refuses a chain of just the length that `ena_infos_get` states. Which IP
    // family has which offload shows only in what it refuses, so start-up asks it.
    Profile {
        prefix: "net_ena",
        correct: |device| limit_buffers(device, device.buffers_per_frame.saturating_sub(1)),
        ..PLAIN
    },
    // `gve_tx_burst_ra` gives a chain's first buffer the whole frame's length, and
    // `gve_tx_burst_qpl` does not copy a payload that lies in one later buffer. `gve_rx_burst` joins
    // no buffers, and the device fills 2 KiB of each, after 2 bytes of padding.
    Profile {
        prefix: "net_gve",
        correct: |device| {
            limit_buffers(device, 1);
            device.mtu = device.mtu.min(2048 - 2 - 18);
        },
        ..PLAIN
    },
    // `virtio_dev_tx_queue_setup` cuts the ring to the host's size, 256 by default, and a longer
    // chain would never find room. Its VLAN filter is on even when it was not asked for.
    Profile { prefix: "net_virtio", correct: |device| limit_buffers(device, 64), ..PLAIN },
    // `vmxnet3_dev_configure` takes only a power of two of queues before version 6 of the device.
    Profile { prefix: "net_vmxnet3", needs_rss_key: true, queues_are_power_of_two: true, ..PLAIN },
    // `eth_em_start` gives the link's interrupt no MSI-X vector, which vfio uses on an 82574.
    Profile { prefix: "net_e1000_em", misses_link_changes: true, ..PLAIN },
    Profile { prefix: "net_af_packet", driver: Driver::AfPacket, ..PLAIN },
    Profile { prefix: "net_af_xdp", driver: Driver::AfXdp, ..PLAIN },
    Profile { prefix: "net_memif", driver: Driver::Memif, ..PLAIN },
    // It imitates its offloads, more slowly than the stack does the work.
    Profile {
        prefix: "net_tap",
        driver: Driver::Tap,
        correct: |device| device.features = Features::default(),
        ..PLAIN
    },
    // It has no clock, and its members' clocks differ.
    Profile { prefix: "net_bonding", correct: |device| device.features.pacing = false, ..PLAIN },
];

fn limit_buffers(device: &mut Capabilities, most: u16) {
    device.buffers_per_frame = device.buffers_per_frame.min(most).max(1);
    device.buffers_per_burst = device.buffers_per_burst.min(most).max(1);
}

impl Profile {
    /// From a driver's name, or from a virtual device's.
    pub(super) fn named(name: &str) -> &'static Self {
        PROFILES.iter().find(|profile| name.starts_with(profile.prefix)).unwrap_or(&PLAIN)
    }

    /// The profiles of a port and of its members.
    pub(super) fn all(device: &Capabilities) -> impl Iterator<Item = &'static Self> {
        device.members.iter().chain([device]).map(|device| Self::named(&device.driver))
    }

    /// The most queues that the driver takes, up to `wanted`.
    pub(super) fn fit_queues(&self, wanted: usize) -> usize {
        if self.queues_are_power_of_two { 1 << wanted.max(1).ilog2() } else { wanted }
    }
}

/// What a device can do, given what it states. A bond can do what all its members can.
pub(super) fn corrected(mut device: Capabilities) -> Capabilities {
    (Profile::named(&device.driver).correct)(&mut device);
    device.members = device.members.into_iter().map(corrected).collect();
    for member in &device.members {
        device.mtu = device.mtu.min(member.mtu);
        device.buffers_per_frame = device.buffers_per_frame.min(member.buffers_per_frame);
        device.buffers_per_burst = device.buffers_per_burst.min(member.buffers_per_burst);
        device.features.rx_checksums &= member.features.rx_checksums;
        device.features.tx_checksums &= member.features.tx_checksums;
        device.features.rss &= member.features.rss;
    }
    device
}
