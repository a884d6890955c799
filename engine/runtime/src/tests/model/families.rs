//! Each driver as its source in DPDK 22.11 has it: what it states, and what it refuses. None of
//! this is taken from the product's profiles, which it is there to check.

use headstart_dpdk::{Capabilities, Features, Requests};

/// A frame on its way to a driver.
pub(crate) struct Shape {
    /// The bytes in each buffer.
    pub(crate) parts: Vec<usize>,
    pub(crate) asks: Requests,
}

impl Shape {
    fn is_v6(&self) -> bool {
        self.asks.checksums.is_some_and(|headers| !headers.is_v4)
    }

    /// Within these numbers of buffers, without and with TSO.
    fn fits(&self, plain: usize, segmented: usize) -> bool {
        self.parts.len() <= if self.asks.mss.is_some() { segmented } else { plain }
    }

    /// Intel's devices hang on a segment from over 8 buffers, or a buffer of 16 KiB.
    fn hangs_intel(&self) -> bool {
        let mss = self.asks.mss.map_or(0, usize::from);
        self.parts.iter().any(|&len| len >= 16 << 10)
            || self.parts[1..].windows(7).any(|run| run[..6].iter().sum::<usize>() + 1 < mss)
    }
}

/// A way in which a device gets an offload wrong, or stops.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Defect {
    Ipv4HeaderSum,
    Ipv6TcpSum,
    /// Every segment of a burst has the first one's sequence number.
    Ipv4Tso,
    /// It drops the burst.
    Ipv6Tso,
    /// Payload outside the pool reads as zeros, as behind an IOMMU that has not mapped it.
    Attached,
    VouchesForAll,
    /// It hashes the addresses without the ports.
    Rss,
    StripsTags,
    DropsJumbo,
    /// Stamps are compared with a clock that is so many ns ahead of the one that can be read.
    Clock(i64),
}

#[derive(Clone)]
pub(crate) struct Family {
    pub(crate) stated: Capabilities,
    /// The error number of `rte_eth_tx_prepare`, if it refuses the frame.
    pub(crate) prepare: fn(&Shape) -> Option<i32>,
    /// `rte_eth_tx_burst` leaves the frame as if the ring were full.
    pub(crate) leaves: fn(&Shape) -> bool,
    /// The driver or the device sends something else.
    pub(crate) garbles: fn(&Shape) -> bool,
    pub(crate) is_shared: bool,
    pub(crate) needs_power_of_two: bool,
    /// It keeps this MTU until `rte_eth_dev_set_mtu`.
    pub(crate) initial_mtu: Option<u16>,
    /// The most bytes that it receives into one buffer, and whether it chains further ones.
    pub(crate) receives: (usize, bool),
    pub(crate) tells_rss_key: bool,
    /// The length of its RSS table once it runs with so many queues.
    pub(crate) table_len: fn(u16) -> u16,
    pub(crate) defect: Option<Defect>,
}

const ALL: Features = Features {
    rx_checksums: true,
    tx_checksums: true,
    ip_checksums: true,
    segmentation: true,
    chains: true,
    pacing: false,
    rss: true,
};

const UNSTATED: u16 = u16::MAX;

fn family(driver: &str, features: Features, mtu: u16, buffers: [u16; 2], rss: (u8, u16)) -> Family {
    Family {
        stated: Capabilities {
            driver: driver.into(),
            mac: [2, 0, 0, 0, 0, 0x42],
            queues: 8,
            mtu,
            buffers_per_frame: buffers[0],
            buffers_per_burst: buffers[1],
            rss_key_len: rss.0,
            rss_table_len: rss.1,
            features,
            ..Capabilities::default()
        },
        prepare: |_| None,
        leaves: |_| false,
        garbles: |_| false,
        is_shared: false,
        needs_power_of_two: false,
        initial_mtu: None,
        receives: (usize::MAX, false),
        tells_rss_key: true,
        table_len: |_| 0,
        defect: None,
    }
}

fn invalid_unless(is_valid: bool) -> Option<i32> {
    (!is_valid).then_some(libc::EINVAL)
}

fn cuts(shape: &Shape, sizes: std::ops::RangeInclusive<u16>) -> bool {
    shape.asks.mss.is_none_or(|mss| sizes.contains(&mss))
}

/// A ConnectX-7.
pub(crate) fn mlx5() -> Family {
    Family {
        is_shared: true,
        leaves: |shape| !shape.fits(40, 40),
        table_len: |queues| if queues.is_power_of_two() { queues } else { 512 },
        ..family("mlx5_pci", Features { pacing: true, ..ALL }, 9978, [40, 40], (40, 512))
    }
}

pub(crate) fn ice() -> Family {
    Family {
        prepare: |shape| invalid_unless(shape.fits(8, 1024) && cuts(shape, 64..=9728)),
        garbles: Shape::hangs_intel,
        table_len: |_| 512,
        ..family("net_ice", ALL, 9702, [8, 4096], (52, 512))
    }
}

pub(crate) fn i40e() -> Family {
    Family {
        prepare: |shape| invalid_unless(shape.fits(8, 255) && cuts(shape, 256..=9674)),
        garbles: Shape::hangs_intel,
        table_len: |_| 512,
        ..family("net_i40e", ALL, 9702, [8, 255], (52, 512))
    }
}

pub(crate) fn iavf() -> Family {
    Family {
        prepare: |shape| invalid_unless(shape.fits(8, 1024) && cuts(shape, 256..=9668)),
        garbles: Shape::hangs_intel,
        table_len: |_| 64,
        ..family("net_iavf", ALL, 9702, [8, 4096], (52, 64))
    }
}

pub(crate) fn bnxt() -> Family {
    Family {
        leaves: |shape| shape.parts.len() + usize::from(shape.asks.checksums.is_some()) > 32,
        table_len: |_| 128,
        ..family("net_bnxt", ALL, 9574, [UNSTATED; 2], (40, 128))
    }
}

/// One that has checksums and TSO for IPv4 only.
pub(crate) fn ena() -> Family {
    Family {
        prepare: |shape| {
            invalid_unless(shape.fits(16, 16)).or(shape.is_v6().then_some(libc::ENOTSUP))
        },
        initial_mtu: Some(1500),
        table_len: |_| 128,
        ..family("net_ena", ALL, 9216, [17, 17], (40, 128))
    }
}

/// One that has checksums for IPv6 too. The driver refuses TSO for it on any device.
pub(crate) fn ena_with_ipv6() -> Family {
    let prepare = |shape: &Shape| {
        let is_unsupported = shape.is_v6() && shape.asks.mss.is_some();
        invalid_unless(shape.fits(16, 16)).or(is_unsupported.then_some(libc::ENOTSUP))
    };
    Family { prepare, ..ena() }
}

/// On a network whose MTU is `mtu`.
pub(crate) fn gve(mtu: u16) -> Family {
    let features = Features { rx_checksums: false, ip_checksums: false, rss: false, ..ALL };
    Family {
        garbles: |shape| shape.parts.len() > 1,
        initial_mtu: Some(mtu.min(1460)),
        receives: (2046, false),
        ..family("net_gve", features, mtu, [UNSTATED; 2], (0, 0))
    }
}

pub(crate) fn virtio() -> Family {
    let features = Features { rx_checksums: false, ip_checksums: false, rss: false, ..ALL };
    let mut family = family("net_virtio", features, 9698, [UNSTATED; 2], (0, 0));
    family.stated.filters_vlans = true;
    Family { leaves: |shape| shape.parts.len() + 1 > 256, ..family }
}

pub(crate) fn vmxnet3() -> Family {
    let features = Features { rx_checksums: false, ip_checksums: false, ..ALL };
    Family {
        prepare: |shape| invalid_unless(shape.fits(16, usize::MAX)),
        garbles: |shape| shape.parts.iter().any(|&len| len > 16 << 10),
        needs_power_of_two: true,
        tells_rss_key: false,
        table_len: |_| 64,
        ..family("net_vmxnet3", features, 9000, [16, 255], (0, 0))
    }
}

/// Its buffers are a power of two long.
pub(crate) fn e1000e() -> Family {
    let features = Features { segmentation: false, rss: false, ..ALL };
    Family { receives: (8192, true), ..family("net_e1000_em", features, 9216, [255, 255], (0, 0)) }
}

pub(crate) fn all() -> Vec<Family> {
    let (gve, jumbo_gve) = (gve(1460), gve(8896));
    vec![
        mlx5(),
        ice(),
        i40e(),
        iavf(),
        bnxt(),
        ena(),
        ena_with_ipv6(),
        gve,
        jumbo_gve,
        virtio(),
        vmxnet3(),
        e1000e(),
    ]
}
