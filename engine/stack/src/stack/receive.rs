//! From a received frame to its connection and the service.

use headstart_tcp::{AckDue, End, Received, Refusal};
use headstart_units::Instant;
use headstart_wire::{
    Arp, Checksums, Error, EtherType, Ethernet, Flags, Icmp, Ip, Protocol, Quote, Segment,
};

use super::listen::Arrival;
use super::transmit::emit;
use super::{Stack, stir};
use crate::record::{Origin, Record};
use crate::table::Slot;
use crate::{Counter, DropReason, Service, Transmitter};

impl From<Error> for DropReason {
    fn from(error: Error) -> Self {
        match error {
            Error::Malformed => Self::Malformed,
            Error::Checksum => Self::Checksum,
            Error::Unsupported => Self::Unsupported,
            Error::Fragment => Self::Fragment,
        }
    }
}

impl<S: Service> Stack<S> {
    /// Takes a burst of frames, as [`Stack::receive`] takes each.
    #[inline]
    pub fn receive_burst<'a>(
        &mut self,
        now: Instant,
        frames: impl Iterator<Item = (&'a [u8], Checksums)> + Clone,
        device: &mut impl Transmitter,
    ) {
        frames.for_each(|(frame, checksums)| self.receive(now, frame, checksums, device));
    }

    /// Takes one frame. Only replies that cannot wait leave here; call [`Stack::poll`] after
    /// each burst.
    #[inline]
    pub fn receive(
        &mut self,
        now: Instant,
        frame: &[u8],
        checksums: Checksums,
        device: &mut impl Transmitter,
    ) {
        self.core.interface.counters.add(Counter::FramesReceived, 1);
        if let Err(reason) = self.dispatch(now, frame, checksums, device) {
            self.core.interface.counters.drop_frame(reason);
        }
    }

    #[inline]
    fn dispatch(
        &mut self,
        now: Instant,
        frame: &[u8],
        checksums: Checksums,
        device: &mut impl Transmitter,
    ) -> Result<(), DropReason> {
        let interface = &mut self.core.interface;
        let (ethernet, kind, packet) = Ethernet::parse(frame)?;
        if !interface.hears(&ethernet) {
            return Err(DropReason::NotForUs);
        }
        if kind == EtherType::ARP {
            return interface.handle_arp(now, &Arp::parse(packet)?, device);
        }
        let (ip, payload) = Ip::parse(kind, packet, checksums)?;
        if ip.protocol != Protocol::TCP {
            return self.handle_icmp(now, frame, device);
        }
        if ethernet.destination.is_group() {
            return Err(DropReason::NotForUs);
        }
        let mut segment = Segment::default();
        let flow = segment.read(&ip, payload, checksums)?;
        let arrival = Arrival { now, from: ethernet.source, flow: &flow, segment: &segment };
        let core = &mut self.core;
        let same = core
            .table
            .get(core.latest)
            .is_some_and(|slot| slot.record.flow == flow && slot.record.tcp.end().is_none());
        if !same {
            let Some(index) = self.find(&arrival, device)? else { return Ok(()) };
            self.core.latest = index;
        }
        self.handle_segment(self.core.latest, &arrival, device)
    }

    #[inline]
    fn find(
        &mut self,
        arrival: &Arrival<'_>,
        device: &mut impl Transmitter,
    ) -> Result<Option<u32>, DropReason> {
        let core = &mut self.core;
        let hash = core.hash(arrival.flow);
        if let Some(index) = core.table.find(arrival.flow, hash) {
            // A connection that ended in this burst is not yet retired, and must not cost the
            // next one on its flow a timeout.
            let ended =
                || core.table.get(index).is_some_and(|slot| slot.record.tcp.end().is_some());
            if !(arrival.segment.tcp.flags.has(Flags::SYN) && ended()) {
                return Ok(Some(index));
            }
            core.release_flow(index, arrival.now);
        }
        core.handle_stranger(arrival, hash, device)
    }

    #[inline]
    fn handle_segment(
        &mut self,
        index: u32,
        arrival: &Arrival<'_>,
        device: &mut impl Transmitter,
    ) -> Result<(), DropReason> {
        let (now, core) = (arrival.now, &mut self.core);
        let Slot { record, session } = core.table.get_mut(index).ok_or(DropReason::NoConnection)?;
        let Received { established, data, eof, refused } =
            record.with_tcp(now, &mut core.commons, |tcp, cx| {
                tcp.handle_segment(arrival.segment, cx)
            });
        stir(record, &mut core.stirred);
        if established {
            if let Some(session) = session {
                record.origin = Origin::Connected;
                core.interface.counters.add(Counter::Connected, 1);
                self.service.on_connect(session, &mut record.stream(now, &mut core.commons));
            } else {
                core.half_open -= 1;
                // Counted only now, so that forged SYNs cannot use up a victim's allowance.
                if !core.peers.admit(record.flow.peer) {
                    record.origin = Origin::Refused;
                    record.tcp.abort(End::Aborted);
                    return Err(DropReason::PeerLimit);
                }
                record.origin = Origin::Accepted;
                core.interface.counters.add(Counter::Accepted, 1);
                *session = Some(self.service.accept(&mut record.stream(now, &mut core.commons)));
            }
        }
        if let Some(session) = session {
            let live = |record: &Record| record.tcp.end() != Some(End::Aborted);
            if !data.is_empty() && live(record) {
                self.service.on_data(session, &mut record.stream(now, &mut core.commons), data);
            }
            while let Some(piece) =
                record.tcp.pop_reassembled(&mut core.commons.tcp).filter(|_| live(record))
            {
                self.service.on_data(session, &mut record.stream(now, &mut core.commons), &piece);
            }
            if eof && live(record) {
                self.service.on_eof(session, &mut record.stream(now, &mut core.commons));
            }
        }
        if record.tcp.ack_due() == AckDue::Now
            && device.room() > 0
            && let Some(ack) = record.with_tcp(now, &mut core.commons, |tcp, cx| tcp.poll_ack(cx))
        {
            emit(record, &ack, &mut core.interface, device);
        }
        match refused {
            None => Ok(()),
            Some(Refusal::NoRoom) => Err(DropReason::ReassemblyFull),
            Some(Refusal::Unacceptable) => Err(DropReason::Unacceptable),
            Some(Refusal::Reset) => core.reset(arrival, device).and(Err(DropReason::Unacceptable)),
        }
    }

    /// Parses the frame again. Passing its headers would keep them in memory for TCP too.
    #[cold]
    #[inline(never)]
    fn handle_icmp(
        &mut self,
        now: Instant,
        frame: &[u8],
        device: &mut impl Transmitter,
    ) -> Result<(), DropReason> {
        let (ethernet, kind, packet) = Ethernet::parse(frame)?;
        let (ip, payload) = Ip::parse(kind, packet, Checksums::Verified)?;
        match Icmp::parse(&ip, payload)? {
            Icmp::TooBig { mtu, quote } => self.handle_icmp_error(now, &quote, Some(mtu)),
            Icmp::Unreachable(quote) => self.handle_icmp_error(now, &quote, None),
            message => self.core.interface.handle_icmp(now, ethernet.source, &ip, message, device),
        }
    }

    /// `mtu` is given if the segment was too big, and not if it could not be delivered at all.
    #[cold]
    fn handle_icmp_error(
        &mut self,
        now: Instant,
        quote: &Quote,
        mtu: Option<u32>,
    ) -> Result<(), DropReason> {
        let core = &mut self.core;
        let index = core.table.find(&quote.flow, core.hash(&quote.flow));
        let Slot { record, .. } =
            index.and_then(|index| core.table.get_mut(index)).ok_or(DropReason::NoConnection)?;
        let valid = record.with_tcp(now, &mut core.commons, |tcp, cx| match mtu {
            Some(mtu) => tcp.handle_too_big(quote.seq, mtu, cx),
            None => tcp.handle_unreachable(quote.seq),
        });
        stir(record, &mut core.stirred);
        if valid { Ok(()) } else { Err(DropReason::Unacceptable) }
    }
}
