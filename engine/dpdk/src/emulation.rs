//! The driver's side of a queue, for a test's model of a device.

use dpdk_sys as sys;

use crate::{Headers, Mbuf};

/// What a driver does with one queue's frames.
pub trait EmulatedQueue: Send {
    /// The next frame that has arrived, and whether its checksums were found right.
    fn receive(&mut self) -> Option<(Mbuf, bool)>;

    /// Whether `rte_eth_tx_prepare` lets the frame through; if not, its error number.
    fn prepare(&mut self, frame: &Mbuf, requests: Requests) -> Result<(), i32>;

    /// Takes the frame, or gives it back as `rte_eth_tx_burst` does when the ring is full.
    fn transmit(&mut self, frame: Mbuf, requests: Requests) -> Option<Mbuf>;

    /// Frees the buffers of the frames that have left.
    fn poll_completions(&mut self);

    /// The device's clock.
    fn read_clock(&self) -> Option<u64>;
}

/// What a frame asks of the device.
#[derive(Clone, Copy, Debug)]
pub struct Requests {
    /// To fill in the checksums of these headers.
    pub checksums: Option<Headers>,
    /// To cut the payload into segments of this size.
    pub mss: Option<u16>,
    /// To hold the frame until its clock shows this.
    pub departure: Option<u64>,
}

fn raw(frame: &Mbuf) -> *mut sys::rte_mbuf {
    // SAFETY: the type is a transparent wrapper of this pointer.
    unsafe { std::ptr::from_ref(frame).cast::<*mut sys::rte_mbuf>().read() }
}

impl Requests {
    /// `departure` is the offset of the departure time in a buffer, and its flag.
    pub(crate) fn of(frame: &Mbuf, departure: Option<(usize, u64)>) -> Self {
        // SAFETY: the buffer is alive.
        let asked = unsafe { sys::hs_requests_of(raw(frame)) };
        let has = |flag: u64| asked.flags & flag != 0;
        // SAFETY: the field was registered at this offset, and its flag says that it is set.
        let time = |(offset, _)| unsafe { raw(frame).byte_add(offset).cast::<u64>().read() };
        Self {
            checksums: has(sys::HS_MBUF_F_TX_TCP_CKSUM).then(|| Headers {
                ethernet: asked.l2_len as u8,
                ip: asked.l3_len as u8,
                tcp: asked.l4_len as u8,
                is_v4: has(sys::HS_MBUF_F_TX_IPV4),
                ip_checksum: has(sys::HS_MBUF_F_TX_IP_CKSUM),
            }),
            mss: has(sys::HS_MBUF_F_TX_TCP_SEG).then_some(asked.mss),
            departure: departure.filter(|&(_, flag)| has(flag)).map(time),
        }
    }
}

pub(crate) fn mark_verified(frame: &mut Mbuf) {
    // SAFETY: the buffer is alive, and ours alone.
    unsafe { sys::hs_add_flags(raw(frame), sys::HS_MBUF_F_RX_L4_CKSUM_GOOD) }
}
