//! From a received frame to its connection and the service.

use headstart_tcp::{AckDue, End, Received, Refusal};
use headstart_units::Instant;
use headstart_wire::{
    Arp, Checksums, Error, EtherType, Ethernet, Flags, Icmp, Ip, Protocol, Quote, Segment, tcp_flow,
};

use super::listen::Arrival;
use super::prefetch::PREFETCH_FROM;
use super::transmit::emit;
use super::{Stack, enqueue};
use crate::index::Hash;
use crate::record::{Origin, Record};
use crate::table::Slot;
use crate::{Counter, DropReason, Service, Transmitter};

/// The most frames whose connections are looked up together.
const BURST: usize = 64;
const NO_GUESS: u32 = u32::MAX;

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
    /// Takes a burst of frames, as [`Stack::receive`] takes each. With many connections this is
    /// several times faster, since their cache misses overlap, and data may leave here already.
    #[inline]
    pub fn receive_burst<'a>(
        &mut self,
        now: Instant,
        mut frames: impl Iterator<Item = (&'a [u8], Checksums)> + Clone,
        device: &mut impl Transmitter,
    ) {
        self.core.context.tcp.copies_payload = !device.segments();
        let (mut guesses, mut count, mut at) = ([NO_GUESS; BURST], 0, 0);
        loop {
            if at == count && self.core.table.len() >= PREFETCH_FROM {
                (count, at) = (self.guess_connections(frames.clone(), &mut guesses), 0);
            }
            let Some((frame, checksums)) = frames.next() else { return };
            let line = guesses.get(at..count).unwrap_or_default();
            if let Some(&guess) = line.first() {
                self.prefetch_line(now, at == 0, |_, place| line.get(place).copied());
                (self.core.latest, at) = (guess, at + 1);
            }
            self.receive(now, frame, checksums, device);
            // The connection's next segment may change what there is to send.
            if line.first().is_some_and(|guess| line.get(1) != Some(guess)) {
                self.transmit_at_once(line[0], now, device);
            }
        }
    }

    /// Fills `guesses` with the likely connection of each of the first frames. Returns how many.
    #[inline]
    fn guess_connections<'a>(
        &self,
        frames: impl Iterator<Item = (&'a [u8], Checksums)>,
        guesses: &mut [u32; BURST],
    ) -> usize {
        let (core, mut hashes, mut count) = (&self.core, [Hash::new(0); BURST], 0);
        for (hash, (frame, _)) in hashes.iter_mut().zip(frames) {
            if let Some(flow) = tcp_flow(frame) {
                *hash = core.hash(&flow);
                core.table.prefetch(*hash);
            }
            count += 1;
        }
        for (guess, &hash) in guesses.iter_mut().zip(&hashes[..count]) {
            *guess = core.table.guess(hash).unwrap_or_else(|| {
                core.time_waits.prefetch(hash);
                NO_GUESS
            });
        }
        count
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
        self.core.interface.counters.add(Counter::BytesReceived, frame.len() as u64);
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
        let same = matches!(core.table.get(core.latest),
            Some(Slot { record, .. }) if record.flow == flow && record.tcp.end().is_none());
        if !same {
            let Some(index) = self.find(&arrival, device)? else { return Ok(()) };
            self.core.latest = index;
        }
        self.handle_segment(self.core.latest, &arrival, device)
    }

    #[inline(never)]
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

    #[inline(always)]
    fn handle_segment(
        &mut self,
        index: u32,
        arrival: &Arrival<'_>,
        device: &mut impl Transmitter,
    ) -> Result<(), DropReason> {
        let (now, core) = (arrival.now, &mut self.core);
        let Slot { record, session } = core.table.get_mut(index).ok_or(DropReason::NoConnection)?;
        let Received { established, data, eof, refused } =
            record.with_tcp(now, &mut core.context, |tcp, flights, cx| {
                tcp.handle_segment(arrival.segment, flights, cx)
            });
        enqueue(record, index, &mut core.new_flows);
        if std::mem::take(&mut core.context.tcp.passed_mark)
            && let Some(session) = session
        {
            let offset = record.tcp.acknowledged();
            let next = self.service.on_acknowledged(
                session,
                &mut record.stream(now, &mut core.context),
                offset,
            );
            next.into_iter().for_each(|mark| record.tcp.set_mark(mark, &mut core.context.flights));
        }
        if eof {
            core.time_waits.prefetch(core.hasher.hash(arrival.flow));
        }
        if established {
            if let Some(session) = session {
                record.origin = Origin::Connected;
                core.interface.counters.add(Counter::Connected, 1);
                self.service.on_connect(session, &mut record.stream(now, &mut core.context));
            } else {
                core.half_open -= 1;
                // Counted only now, so that forged SYNs cannot use up a victim's allowance.
                let Some(counted) = core.peers.admit(record.flow.peer) else {
                    record.origin = Origin::Refused;
                    record.tcp.abort(End::Aborted);
                    return Err(DropReason::PeerLimit);
                };
                record.origin = Origin::Accepted(counted);
                core.interface.counters.add(Counter::Accepted, 1);
                *session = Some(self.service.accept(&mut record.stream(now, &mut core.context)));
            }
        }
        if let Some(session) = session {
            let live = |record: &Record| record.tcp.end() != Some(End::Aborted);
            if !data.is_empty() && live(record) {
                self.service.on_data(session, &mut record.stream(now, &mut core.context), data);
            }
            while let Some(piece) =
                record.tcp.pop_reassembled(&mut core.context.tcp).filter(|_| live(record))
            {
                self.service.on_data(session, &mut record.stream(now, &mut core.context), &piece);
            }
            if eof && live(record) {
                self.service.on_eof(session, &mut record.stream(now, &mut core.context));
            }
        }
        if record.tcp.ack_due() == AckDue::Now
            && device.room() > 0
            && let Some(ack) = record
                .with_tcp(now, &mut core.context, |tcp, flights, cx| tcp.poll_ack(flights, cx))
        {
            emit(record, &ack, &mut core.context.flights, &mut core.interface, device);
        }
        match refused {
            None => Ok(()),
            Some(Refusal::NoRoom) => Err(DropReason::ReassemblyFull),
            Some(Refusal::Unacceptable) => Err(DropReason::Unacceptable),
            Some(Refusal::HalfOpen) => {
                core.reset_unlimited(arrival, device).and(Err(DropReason::Unacceptable))
            }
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
        let index = index.ok_or(DropReason::NoConnection)?;
        let Slot { record, .. } = core.table.get_mut(index).ok_or(DropReason::NoConnection)?;
        let valid = record.with_tcp(now, &mut core.context, |tcp, flights, cx| match mtu {
            Some(mtu) => tcp.handle_too_big(quote.seq, mtu, flights, cx),
            None => tcp.handle_unreachable(quote.seq),
        });
        enqueue(record, index, &mut core.new_flows);
        if valid { Ok(()) } else { Err(DropReason::Unacceptable) }
    }
}
