//! A core's received frames: from its queue, and from and to the other cores.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_queue::ArrayQueue;
use headstart_dpdk::{Batch, Mbuf, Pool, Queue};
use headstart_wire::{Checksums, EtherType, Ethernet, Ip, Protocol, Steering, steer};

use crate::CoreStatistics;
use crate::linux::Channel;
use crate::sleep::Doorbell;
use crate::steering::{FlowMap, Trust};

/// The most frames taken from the queue, or from other cores, in one turn.
pub(crate) const BURST: usize = 64;

/// The most received frames that wait for a core. Further ones are dropped and counted.
pub(crate) const HAND_OVER: usize = 2048;

/// The most frames that wait for the core that sends them. Further ones hold their stack back.
pub(crate) const RELAY: usize = 256;

/// The longest frame that the kernel merges, with room for its Ethernet header.
const LONGEST_MERGED: usize = 65_536 + 64;

/// Where other cores leave frames for one core.
pub(crate) struct Mailbox {
    received: ArrayQueue<Parcel>,
    /// Frames of the cores that send through this one's queue.
    pub(crate) outgoing: ArrayQueue<Mbuf>,
    pub(crate) doorbell: Arc<Doorbell>,
    /// The frames of [`Mailbox::post`] that found no room.
    overflows: AtomicU64,
}

enum Parcel {
    Frame(Mbuf),
    /// Too long for a buffer, or not from the port.
    Copy(Box<[u8]>),
}

impl Mailbox {
    pub(crate) fn new(doorbell: Arc<Doorbell>) -> Self {
        let (received, outgoing) = (ArrayQueue::new(HAND_OVER), ArrayQueue::new(RELAY));
        Self { received, outgoing, doorbell, overflows: AtomicU64::new(0) }
    }

    /// Gives the core a received frame, from a thread that is no core.
    pub(crate) fn post(&self, frame: &[u8]) {
        if self.received.push(Parcel::Copy(frame.into())).is_err() {
            self.overflows.fetch_add(1, Ordering::Relaxed);
        }
        self.doorbell.ring();
    }
}

/// Passes frames to the cores that need them.
pub(crate) struct Dispatcher {
    core: usize,
    map: Arc<FlowMap>,
    mailboxes: Arc<[Mailbox]>,
    pool: Arc<Pool>,
    /// For IPv4 and IPv6.
    trust: [Trust; 2],
    /// A bit for each core that was given a frame in this burst.
    to_ring: u64,
    /// The map is the device's own.
    follows_device: bool,
    handed_over: u64,
    dropped: u64,
}

impl Dispatcher {
    pub(crate) fn new(
        core: usize,
        (map, trust): (Arc<FlowMap>, Trust),
        mailboxes: Arc<[Mailbox]>,
        pool: Arc<Pool>,
    ) -> Self {
        Self {
            core,
            map,
            mailboxes,
            pool,
            trust: [trust; 2],
            to_ring: 0,
            follows_device: trust == Trust::UNPROVEN,
            handed_over: 0,
            dropped: 0,
        }
    }

    pub(crate) fn report(&self, statistics: &mut CoreStatistics) {
        statistics.handed_over = self.handed_over;
        statistics.hand_over_dropped =
            self.dropped + self.mailboxes[self.core].overflows.load(Ordering::Relaxed);
        statistics.doubts_rss = self.follows_device && self.trust.contains(&Trust::Never);
    }

    /// The core that takes the frame. Any others that need it get a copy.
    #[inline]
    fn route(&mut self, frame: &[u8]) -> usize {
        let tcp = plain_tcp(frame);
        if tcp.is_some_and(|(family, _)| self.trust[family] == Trust::Earned) {
            return self.core;
        }
        match steer(frame) {
            Steering::Flow(flow) => {
                let owner = self.map.owner(&flow);
                if let Some((family, opens)) = tcp {
                    self.trust[family].observe(owner == self.core, opens);
                }
                return owner;
            }
            Steering::Every => self.copy_to_others(frame),
            Steering::Any => {}
        }
        self.core
    }

    #[cold]
    fn copy_to_others(&mut self, frame: &[u8]) {
        let (here, mut spare) = (self.core, Batch::<1>::default());
        for core in (0..self.mailboxes.len()).filter(|&core| core != here) {
            let fits = frame.len() <= self.pool.room() && spare.allocate(&self.pool, 1);
            let Some(mut copy) = spare.pop().filter(|_| fits) else {
                self.dropped += 1;
                continue;
            };
            copy.fill(|buffer| {
                buffer[..frame.len()].copy_from_slice(frame);
                frame.len()
            });
            self.hand_over(core, Parcel::Frame(copy));
        }
    }

    #[inline]
    fn hand_over(&mut self, core: usize, parcel: Parcel) {
        self.to_ring |= 1 << core;
        match self.mailboxes[core].received.push(parcel) {
            Ok(()) => self.handed_over += 1,
            Err(_) => self.dropped += 1,
        }
    }

    #[inline]
    fn ring(&mut self) {
        while self.to_ring != 0 {
            self.mailboxes[self.to_ring.trailing_zeros() as usize].doorbell.ring();
            self.to_ring &= self.to_ring - 1;
        }
    }
}

/// For TCP straight after a bare IP header, which is what RSS hashes: the index of its family,
/// and whether it has the SYN flag.
#[inline]
fn plain_tcp(frame: &[u8]) -> Option<(usize, bool)> {
    let (_, kind, packet) = Ethernet::parse(frame).ok()?;
    let (family, protocol, flags) = match kind {
        EtherType::IPV4 if packet.first() == Some(&0x45) => (0, 9, 20 + 13),
        EtherType::IPV6 => (1, 6, 40 + 13),
        _ => return None,
    };
    let opens = headstart_wire::Flags(*packet.get(flags)?).has(headstart_wire::Flags::SYN);
    (Protocol(packet[protocol]) == Protocol::TCP).then_some((family, opens))
}

/// The receiving side of a core.
pub(crate) struct Inbox {
    batch: Batch<BURST>,
    /// What is known of a frame that the device did not verify.
    checksums: Checksums,
    /// Frames longer than this were merged by the kernel, and may have been cut short.
    longest_plain: usize,
    merged: Vec<u8>,
    pub(crate) channel: Option<Channel>,
    pub(crate) dispatcher: Option<Dispatcher>,
}

impl Inbox {
    pub(crate) fn new(
        mtu: u16,
        checksums: Checksums,
        channel: Option<Channel>,
        dispatcher: Option<Dispatcher>,
    ) -> Self {
        let merges = channel.as_ref().is_some_and(Channel::is_packet_socket);
        let longest_plain = if merges { usize::from(mtu) + 18 } else { usize::MAX };
        let merged = vec![0; if merges { LONGEST_MERGED } else { 0 }];
        Self { batch: Batch::default(), checksums, longest_plain, merged, channel, dispatcher }
    }

    /// Takes a burst from the queue, and returns its size.
    #[inline]
    pub(crate) fn fetch(&mut self, queue: &mut Queue) -> usize {
        queue.receive(&mut self.batch);
        self.batch.len()
    }

    /// Gives `take` this core's frames, from the burst and from other cores. Returns how many
    /// those had left.
    #[inline]
    pub(crate) fn deliver(&mut self, mut take: impl FnMut(Frames<'_>)) -> usize {
        let Self { batch, checksums, longest_plain, merged, channel, dispatcher } = self;
        let checksums = *checksums;
        let is_merged = |frame: &Mbuf| frame.data().len() > *longest_plain;
        if let Some(dispatcher) = dispatcher {
            batch.sift(|frame| match dispatcher.route(frame.data()) {
                // The whole of a merged frame is only on this core's socket.
                _ if is_merged(&frame) => Some(frame),
                core if core == dispatcher.core => Some(frame),
                core => {
                    dispatcher.hand_over(core, Parcel::Frame(frame));
                    None
                }
            });
        }
        for run in batch.split_inclusive(is_merged) {
            let (plain, last) =
                run.split_at(run.len() - usize::from(is_merged(&run[run.len() - 1])));
            take(Frames::Buffers(plain.iter(), checksums));
            let [frame] = last else { continue };
            let bytes = complete(frame.data(), channel.as_ref(), merged);
            if let Some(dispatcher) = dispatcher {
                let core = dispatcher.route(bytes);
                if core != dispatcher.core {
                    dispatcher.hand_over(core, Parcel::Copy(bytes.into()));
                    continue;
                }
            }
            take(Frames::One(Some((bytes, known(frame, checksums)))));
        }
        batch.clear();

        let Some(dispatcher) = dispatcher else { return 0 };
        dispatcher.ring();
        let mut handed = 0;
        let mailbox = &dispatcher.mailboxes[dispatcher.core].received;
        for parcel in std::iter::from_fn(|| mailbox.pop()).take(BURST) {
            handed += 1;
            match parcel {
                Parcel::Frame(frame) => batch.push(frame),
                Parcel::Copy(bytes) => {
                    take(Frames::Buffers(batch.iter(), checksums));
                    batch.clear();
                    take(Frames::One(Some((&bytes, checksums))));
                }
            }
        }
        if !batch.is_empty() {
            take(Frames::Buffers(batch.iter(), checksums));
            batch.clear();
        }
        handed
    }
}

/// Received frames, each with what is known of its checksums.
#[derive(Clone)]
pub(crate) enum Frames<'a> {
    Buffers(std::slice::Iter<'a, Mbuf>, Checksums),
    One(Option<(&'a [u8], Checksums)>),
}

impl<'a> Iterator for Frames<'a> {
    type Item = (&'a [u8], Checksums);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Buffers(frames, otherwise) => {
                frames.next().map(|frame| (frame.data(), known(frame, *otherwise)))
            }
            Self::One(frame) => frame.take(),
        }
    }
}

#[inline(always)]
fn known(frame: &Mbuf, otherwise: Checksums) -> Checksums {
    if frame.checksums_verified() { Checksums::Verified } else { otherwise }
}

/// The whole of a frame that the packet socket's ring may have cut short. If the socket had no
/// room for it either, the result is that of a lost frame: the stump, or the next whole one.
#[cold]
fn complete<'a>(stump: &'a [u8], channel: Option<&Channel>, buffer: &'a mut [u8]) -> &'a [u8] {
    let Ok((ethernet, kind, packet)) = Ethernet::parse(stump) else { return stump };
    if Ip::parse(kind, packet, Checksums::Verified).is_ok() {
        return stump;
    }
    // The kernel's copy has lost its VLAN tag, which the driver put back into the stump.
    let tag = ethernet.header_len() - 14;
    let Some(len) = channel.and_then(|channel| channel.receive_whole(packet, &mut buffer[tag..]))
    else {
        return stump;
    };
    buffer.copy_within(tag..tag + 12, 0);
    buffer[12..12 + tag].copy_from_slice(&stump[12..12 + tag]);
    &buffer[..tag + len]
}
