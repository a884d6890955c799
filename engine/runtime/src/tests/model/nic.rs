//! A model NIC's state, and its queues.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender};
use headstart_dpdk::{Batch, Chain, EmulatedQueue, FlowRule, Health, Mbuf, Pool, Requests, Setup};
use headstart_lab::PacketSocket;
use ipnet::IpNet;

use super::families::{Defect, Family, Shape};
use super::hardware::{Packet, finish};

pub(crate) enum Cable {
    Linux(PacketSocket),
    Memory(Sender<Vec<u8>>, Receiver<Vec<u8>>),
}

pub(crate) struct Nic {
    pub(crate) family: Family,
    pub(super) cable: Cable,
    pub(super) setup: Option<Setup>,
    pub(super) rules: Vec<FlowRule>,
    pub(super) key: Vec<u8>,
    pub(super) table: Vec<u16>,
    pub(super) rings: Vec<VecDeque<(Vec<u8>, bool)>>,
    pub(super) began: Instant,
    pub(crate) is_isolated: bool,
    pub(crate) mtu: u16,
    pub(crate) health: Health,
    /// How many more frames it takes before one that it never will.
    pub(crate) poison: Option<usize>,
    pub(crate) hangs: bool,
    /// The destination of each frame that it took from the wire, if that held an IP packet.
    pub(crate) taken: Vec<Option<std::net::IpAddr>>,
    pub(crate) segmented: usize,
    pub(crate) attached: usize,
}

/// Far from zero, as a clock that has run since the host booted.
const ORIGIN: u64 = 1 << 50;

impl Nic {
    fn clock(&self) -> u64 {
        ORIGIN + self.began.elapsed().as_nanos() as u64
    }

    fn has(&self, defect: Defect) -> bool {
        self.family.defect == Some(defect)
    }

    /// Moves frames from the cable into the receive rings.
    fn listen(&mut self) {
        let mut frames = Vec::new();
        match &mut self.cable {
            Cable::Memory(_, receiver) => frames.extend(receiver.try_iter()),
            Cable::Linux(socket) => socket.receive(|frame| {
                let tag = frame.vlan.map(|id| [[0x81, 0], id.to_be_bytes()].concat());
                frames.push(
                    [&frame.bytes[..12], &tag.unwrap_or_default(), &frame.bytes[12..]].concat(),
                );
            }),
        }
        frames.into_iter().for_each(|frame| self.accept(frame));
    }

    fn accept(&mut self, mut frame: Vec<u8>) {
        let packet = Packet::of(&frame);
        let claims = |rule: &&FlowRule| {
            let prefix = IpNet::new(rule.prefix, rule.prefix_len).unwrap();
            let matches = |packet: &Packet| {
                prefix.contains(&packet.destination())
                    && rule.vlan.is_none_or(|id| packet.vlan == Some(id))
            };
            frame[..6] == rule.mac && packet.as_ref().is_some_and(matches)
        };
        let rule = self.rules.iter().find(claims);
        if self.is_isolated && rule.is_none() || frame.len() > usize::from(self.mtu) + 18 {
            return;
        }
        let (tag, setup) =
            (packet.as_ref().and_then(|packet| packet.vlan), self.setup.as_ref().unwrap());
        if self.family.stated.filters_vlans && tag.is_some() && tag != setup.vlan {
            return;
        }
        self.taken.push(packet.as_ref().map(Packet::destination));
        let features = setup.features;
        let spreads = rule.map_or(features.rss, |rule| rule.queues > 1);
        let key = rule.map_or(&*self.key, |rule| rule.rss_key);
        let hash =
            packet.as_ref().filter(|_| spreads).and_then(|p| p.hash(key, !self.has(Defect::Rss)));
        let queue = hash.map_or(0, |hash| self.table[hash as usize % self.table.len()]);
        let is_right = packet.as_ref().is_some_and(Packet::has_right_checksums);
        let verified = features.rx_checksums && (is_right || self.has(Defect::VouchesForAll));
        if self.has(Defect::StripsTags) && frame[12..14] == [0x81, 0] {
            frame.drain(12..16);
        }
        self.rings[usize::from(queue)].push_back((frame, verified));
    }

    fn emit(&mut self, frame: &Mbuf, asks: Requests, attached: &[bool]) {
        let garbles = (self.family.garbles)(&shape(frame, asks));
        let read = |(index, part): (usize, &[u8])| {
            let is_lost = garbles && index > 0 || attached[index] && self.has(Defect::Attached);
            if is_lost { vec![0; part.len()] } else { part.into() }
        };
        let mut frames =
            finish(frame.parts().enumerate().flat_map(read).collect(), asks, self.family.defect);
        let mtu = if self.has(Defect::DropsJumbo) { 1500 } else { usize::from(self.mtu) };
        frames.retain(|frame| frame.len() <= mtu + 18);
        self.segmented += usize::from(asks.mss.is_some());
        self.attached += attached.iter().filter(|&&is_attached| is_attached).count();
        match &self.cable {
            Cable::Linux(socket) => drop(socket.send(&frames)),
            Cable::Memory(sender, _) => {
                frames.into_iter().for_each(|frame| drop(sender.send(frame)))
            }
        }
    }
}

fn shape(frame: &Mbuf, asks: Requests) -> Shape {
    Shape { parts: frame.parts().map(<[u8]>::len).collect(), asks }
}

pub(super) struct ModelQueue {
    pub(super) nic: Arc<Mutex<Nic>>,
    pub(super) index: usize,
    /// The transmit ring.
    pub(super) waiting: VecDeque<(Mbuf, Requests)>,
    /// The frame that it will never take.
    pub(super) poisoned: Option<Vec<u8>>,
    pub(super) pool: Arc<Pool>,
}

impl ModelQueue {
    const RING: usize = 256;

    fn buffer(&self, bytes: &[u8]) -> Option<Mbuf> {
        let mut spare = Batch::<1>::default();
        spare.allocate(&self.pool, 1);
        let mut buffer = spare.pop()?;
        buffer.fill(|room| {
            room[..bytes.len()].copy_from_slice(bytes);
            bytes.len()
        });
        Some(buffer)
    }
}

impl EmulatedQueue for ModelQueue {
    fn receive(&mut self) -> Option<(Mbuf, bool)> {
        self.poll_completions();
        let mut nic = self.nic.lock().unwrap();
        nic.listen();
        let (bytes, verified) = nic.rings[self.index].pop_front()?;
        let (piece, chains) = nic.family.receives;
        let mut pieces = bytes.chunks(piece).take(if chains { usize::MAX } else { 1 });
        let mut chain = Chain::new(self.buffer(pieces.next()?)?);
        for piece in pieces {
            chain.append(self.buffer(piece)?);
        }
        Some((chain.finish(), verified))
    }

    fn prepare(&mut self, frame: &Mbuf, asks: Requests) -> Result<(), i32> {
        (self.nic.lock().unwrap().family.prepare)(&shape(frame, asks)).map_or(Ok(()), Err)
    }

    fn transmit(&mut self, frame: Mbuf, asks: Requests) -> Option<Mbuf> {
        let mut nic = self.nic.lock().unwrap();
        let on = nic.setup.as_ref().unwrap().features;
        let checksums = asks
            .checksums
            .is_none_or(|asks| on.tx_checksums && (on.ip_checksums || !asks.ip_checksum));
        let chains = on.chains || frame.parts().count() == 1;
        assert!(
            checksums && chains && (on.segmentation || asks.mss.is_none()),
            "{asks:?} with {on:?}"
        );
        if nic.poison.take_if(|left| std::mem::replace(left, left.saturating_sub(1)) == 0).is_some()
        {
            self.poisoned = Some(frame.data().into());
        }
        let is_full =
            self.waiting.len() == Self::RING || nic.hangs || nic.health != Health::Working;
        if is_full
            || self.poisoned.as_deref() == Some(frame.data())
            || (nic.family.leaves)(&shape(&frame, asks))
        {
            return Some(frame);
        }
        drop(nic);
        self.waiting.push_back((frame, asks));
        self.poll_completions();
        None
    }

    fn poll_completions(&mut self) {
        let mut nic = self.nic.lock().unwrap();
        let offset = if let Some(Defect::Clock(offset)) = nic.family.defect { offset } else { 0 };
        let now = nic.clock().saturating_add_signed(offset);
        while let Some((frame, asks)) =
            self.waiting.pop_front_if(|(_, asks)| asks.departure <= Some(now))
        {
            nic.emit(&frame, asks, &frame.attached_parts().collect::<Vec<_>>());
        }
    }

    fn read_clock(&self) -> Option<u64> {
        Some(self.nic.lock().unwrap().clock())
    }
}
