//! Frames that the device finishes: checksums, segmentation, and payload read in place.

use headstart_dpdk::{Batch, Chain, Dma, Headers, Mbuf};
use headstart_stack::{Burst, Layout};
use headstart_wire::checksum::Sum;

use super::SPARE;

/// A shorter payload costs less to copy than to attach.
const LEAST_ATTACHED: usize = 512;

/// The buffers kept back from the stack, so that even a last lone segment can be attached.
pub(super) const RESERVE: usize = 2;

/// What a device does for the segments of one IP family.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct FamilyOffloads {
    pub(crate) checksum: bool,
    /// Only with `checksum`.
    pub(crate) tso: bool,
}

/// Builds frames for a device that fills in checksums.
#[derive(Clone)]
pub(crate) struct Offloader {
    /// For IPv4 and for IPv6.
    pub(crate) families: [FamilyOffloads; 2],
    /// The most buffers in a frame that is sent as it is.
    pub(crate) buffers_per_frame: usize,
    /// The most buffers in a frame that the device segments.
    pub(crate) buffers_per_burst: usize,
    /// The device fills in IPv4 checksums as well as TCP's; virtio does not.
    pub(crate) ip_checksum: bool,
    /// The bytes in a buffer: at least a whole frame.
    pub(crate) room: usize,
    /// Finds the payload that the device can read in place.
    pub(crate) dma: Option<Dma>,
}

impl Offloader {
    #[inline]
    pub(super) fn segments(&self) -> bool {
        self.families[0].tso || self.families[1].tso
    }

    /// What holds for a burst until its first frame has shown its family.
    #[inline]
    pub(super) fn in_any_family(&self) -> FamilyOffloads {
        let [v4, v6] = self.families;
        FamilyOffloads { checksum: true, tso: v4.tso && v6.tso }
    }

    /// Builds one frame from as many of the burst's segments as `family` lets the device take at
    /// once, and sets `family` to the burst's own.
    ///
    /// A copied frame needs no more buffers than it has segments. So given a spare buffer for each
    /// further segment, this always succeeds, and attaches only with buffers beyond those.
    pub(super) fn build(
        &self,
        burst: &mut Burst<'_>,
        mut head: Mbuf,
        spare: &mut Batch<SPARE>,
        family: &mut FamilyOffloads,
    ) -> Mbuf {
        // Intel's drivers refuse to segment below 256 bytes.
        let most = if family.tso && burst.mss() >= 256 { self.buffers_per_burst } else { 1 };
        let segments = burst.segments().min(most);
        let mss = (segments > 1).then_some(burst.mss() as u16);
        let mut payload = 0;
        let mut headers =
            Headers { ethernet: 0, ip: 0, tcp: 0, is_v4: true, ip_checksum: self.ip_checksum };
        head.fill(|buffer| {
            let layout;
            (layout, payload) = burst.write_headers(segments, buffer);
            *family = self.families[usize::from(!layout.is_v4)];
            if !family.checksum {
                return finish_in_software(burst, &layout, payload, buffer);
            }
            match self.ip_checksum {
                true => layout.finish_for_offload(mss.is_some(), buffer),
                false => finish_tcp_only(&layout, mss.is_some(), buffer),
            }
            headers = Headers {
                ethernet: layout.ip as u8,
                ip: (layout.tcp - layout.ip) as u8,
                tcp: (layout.payload - layout.tcp) as u8,
                is_v4: layout.is_v4,
                ..headers
            };
            layout.payload
        });
        if !family.checksum {
            return head;
        }
        head.offload(headers, mss);

        let limit = if mss.is_some() { most } else { self.buffers_per_frame };
        let budget = limit.min(1 + spare.len().saturating_sub(burst.segments()));
        // Intel's devices also read at most 8 buffers for any one segment.
        let least = LEAST_ATTACHED.max(burst.mss() / 2);
        let mut chain = Chain::new(head);
        while payload > 0 {
            let (chunk, mut bytes) = burst.take_payload(payload);
            while let Some(dma) = self.dma.as_ref().filter(|_| bytes.len() >= least) {
                let Some(run) = dma.map(chunk, bytes) else { break };
                let len = run.bytes().len();
                if len < least || chain.buffers() + 1 + (payload - len).div_ceil(self.room) > budget
                {
                    break;
                }
                let Some(buffer) = spare.pop() else { break };
                chain.attach(buffer, run);
                (bytes, payload) = (&bytes[len..], payload - len);
            }
            payload -= bytes.len();
            bytes = chain.copy(bytes);
            while !bytes.is_empty() {
                chain.append(
                    spare.pop().expect("the stack sends no more segments than there is room for"),
                );
                bytes = chain.copy(bytes);
            }
        }
        chain.finish()
    }
}

/// Adds `len` bytes of payload and the checksum to headers, and returns the frame's length.
fn finish_in_software(
    burst: &mut Burst<'_>,
    layout: &Layout,
    len: usize,
    frame: &mut [u8],
) -> usize {
    let (mut at, end) = (layout.payload, layout.payload + len);
    while at < end {
        let (_, bytes) = burst.take_payload(end - at);
        frame[at..at + bytes.len()].copy_from_slice(bytes);
        at += bytes.len();
    }
    layout.finish(Sum::of(&frame[layout.payload..end]), frame);
    end
}

/// Leaves the TCP checksum to a device, and keeps the IPv4 one.
pub(super) fn finish_tcp_only(layout: &Layout, segmenting: bool, frame: &mut [u8]) {
    let at = layout.ip + 10;
    let kept = [frame[at], frame[at + 1]];
    layout.finish_for_offload(segmenting, frame);
    frame[at..at + 2].copy_from_slice(&kept);
}
