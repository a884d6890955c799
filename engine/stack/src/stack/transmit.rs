//! The rest of a turn: timers, the service's own work, and sending.

use headstart_tcp::{End, Flights, State, Transmit, TxBudget};
use headstart_units::{Duration, Instant};
use headstart_wire::Flags;

use super::connect::View;
use super::prefetch::PREFETCH_FROM;
use super::{Core, Stack, enqueue};
use crate::interface::Interface;
use crate::neighbours::{RETRY, TRIES};
use crate::record::{Origin, Record};
use crate::table::Slot;
use crate::wheel::Wheel;
use crate::{Burst, Counter, Observer, Service, Transmitter};

/// Frames sent and connections visited in one poll. More would delay the reading of ACKs.
const WORK_PER_POLL: usize = 256;
/// Frames that one connection sends before the next has its turn.
const FRAMES_PER_TURN: usize = 44;
/// In a longer queue, connections wait until their state has left the CPU's cache.
const COLD_QUEUE: usize = 192;
/// Those in a shorter one came with this burst, and may be overtaken by the rest of it.
const SHORT_QUEUE: usize = 32;

impl<S: Service> Stack<S> {
    /// Runs what is due and sends what the device has room for. Returns when to call again at
    /// the latest: `now` if work is left, and [`Instant::NEVER`] if there is none.
    pub fn poll(
        &mut self,
        now: Instant,
        device: &mut impl Transmitter,
        observer: &mut impl Observer,
    ) -> Instant {
        self.core.context.cache.poll(now);
        self.run_timers(now);
        let service_deadline = self.poll_service(now);
        self.core.resume_resolved();

        let called_back = self.transmit(now, device, observer);
        let core = &mut self.core;
        if core.interface.has_work() {
            core.interface.flush(device);
        }
        let time_wait = core.config.tcp.time_wait;
        if core.time_waits.oldest() + time_wait <= now {
            core.time_waits.expire(now - time_wait);
        }
        // A call of the service since its poll may have given it more to do.
        if called_back
            || !core.new_flows.is_empty()
            || !core.old_flows.is_empty()
            || core.interface.has_work()
        {
            return now;
        }
        service_deadline
            .min(core.wheel.deadline())
            .min(core.time_waits.oldest() + time_wait)
            .max(now)
    }

    #[inline]
    fn run_timers(&mut self, now: Instant) {
        let Core { wheel, due, .. } = &mut self.core;
        due.clear();
        wheel.expire(now, |index| due.push(index));
        for at in 0..self.core.due.len() {
            if self.core.table.len() >= PREFETCH_FROM {
                self.prefetch_line(now, at == 0, |core, place| core.due.get(at + place).copied());
            }
            let (index, core) = (self.core.due[at], &mut self.core);
            let Some(Slot { record, session }) = core.table.get_mut(index) else { continue };
            record.wakes_at = Instant::NEVER;
            record
                .with_tcp(now, &mut core.context, |tcp, flights, cx| tcp.handle_timer(flights, cx));
            if record.service_timer <= now && record.tcp.end().is_none() {
                record.service_timer = Instant::NEVER;
                if let Some(session) = session {
                    self.service.on_timer(session, &mut record.stream(now, &mut core.context));
                }
            }
            if record.tcp.is_stalled()
                && record.origin != Origin::HalfOpen
                && let Some(hop) = core.interface.next_hop(record.flow.peer)
            {
                core.interface.neighbours.resolve(hop, now, true);
            }
            enqueue(record, index, &mut core.new_flows);
        }
    }

    #[inline]
    fn poll_service(&mut self, now: Instant) -> Instant {
        let core = &mut self.core;
        let mut deadline = self.service.poll(&mut View { now, core }).unwrap_or(Instant::NEVER);
        for id in core.wakes.drain(..) {
            if let Some(Slot { record, session: Some(session) }) = core.table.get_mut(id.index)
                && record.id == id
                && record.tcp.end().is_none()
            {
                self.service.on_wake(session, &mut record.stream(now, &mut core.context));
                enqueue(record, id.index, &mut core.new_flows);
                deadline = now;
            }
        }
        deadline
    }

    /// New flows go first, so that a short answer or a paced packet does not queue
    /// behind bulk transfers. Those get a turn ahead of them in each poll, and so never starve.
    /// Returns whether the service was called.
    #[inline]
    fn transmit(
        &mut self,
        now: Instant,
        device: &mut impl Transmitter,
        observer: &mut impl Observer,
    ) -> bool {
        let (mut work, mut called_back) = (0, false);
        while work < WORK_PER_POLL
            && !(self.core.new_flows.is_empty() && self.core.old_flows.is_empty())
        {
            let Core { new_flows, old_flows, .. } = &mut self.core;
            let mut room = device.room().min(FRAMES_PER_TURN);
            let queue = match (new_flows.is_empty(), old_flows.is_empty()) {
                _ if room == 0 => break,
                (true, _) => old_flows,
                (false, false) if work == 0 && (room > 1 || now.as_nanos() & 1 == 0) => {
                    room = room.div_ceil(2);
                    old_flows
                }
                _ => new_flows,
            };
            let Some(index) = queue.pop_front() else { break };
            if self.core.new_flows.len() > COLD_QUEUE {
                self.prefetch_line(now, work == 0, |core, place| {
                    core.new_flows.get(place).copied()
                });
            } else {
                self.prefetch_sessions();
            }
            let turn = self.take_turn(index, now, room, device);
            work += turn.frames.max(1);
            called_back |= turn.called_back || turn.ended;
            if turn.ended {
                self.retire(index, now, observer);
            }
        }
        called_back
    }

    /// Gives a connection that an ACK has just queued its turn now, while its state is in the
    /// CPU's nearest cache. One that needs the service waits for that state to arrive too.
    #[inline(always)]
    pub(super) fn transmit_at_once(
        &mut self,
        index: u32,
        now: Instant,
        device: &mut impl Transmitter,
    ) {
        let Core { table, new_flows, old_flows, .. } = &mut self.core;
        let is_steady = |slot: &Slot<_>| {
            slot.record.tcp.state() == State::Established && !slot.record.tcp.needs_service_soon()
        };
        if new_flows.back() == Some(&index)
            && new_flows.len() < SHORT_QUEUE
            && old_flows.is_empty()
            && table.get(index).is_some_and(is_steady)
            && let room @ 1.. = device.room().min(FRAMES_PER_TURN)
        {
            new_flows.pop_back();
            if self.take_turn(index, now, room, device).ended
                && let Some(Slot { record, .. }) = self.core.table.get_mut(index)
            {
                enqueue(record, index, &mut self.core.new_flows);
            }
        }
    }

    #[inline(never)]
    fn take_turn(
        &mut self,
        index: u32,
        now: Instant,
        room: usize,
        device: &mut impl Transmitter,
    ) -> Turn {
        let (core, mut turn) = (&mut self.core, Turn::default());
        let Some(Slot { record, session }) = core.table.get_mut(index) else { return turn };
        record.queued = false;
        if record.next_hop.is_none()
            || record.neighbours_version != core.interface.neighbours.version
        {
            find_next_hop(record, now, &mut core.interface);
            if record.next_hop.is_none() && record.tcp.end().is_none() {
                if !std::mem::replace(&mut record.awaiting_neighbour, true) {
                    core.awaiting_neighbour.push(record.id);
                }
                let tcp =
                    record.tcp.deadline(&core.context.flights, &core.config.tcp, Duration::ZERO);
                wake_by(tcp.min(now + RETRY), record, index, &mut core.wheel);
                return turn;
            }
        }
        let (horizon, mut held_back) = (device.horizon(), false);
        loop {
            if record.tcp.take_writable()
                && let Some(session) = session
            {
                self.service.on_writable(session, &mut record.stream(now, &mut core.context));
                (turn.called_back, held_back) = (true, false);
            }
            if held_back || !record.tcp.may_transmit() {
                break;
            }
            if turn.frames >= room {
                enqueue(record, index, &mut core.old_flows);
                break;
            }
            let budget = TxBudget {
                room: (room - turn.frames) as u32,
                segments: device.segments(),
                horizon,
            };
            let Some(transmit) = record.with_tcp(now, &mut core.context, |tcp, flights, cx| {
                tcp.poll_transmit(budget, flights, cx)
            }) else {
                break;
            };
            (turn.frames, held_back) = (turn.frames + transmit.segments as usize, transmit.last);
            emit(record, &transmit, &mut core.context.flights, &mut core.interface, device);
        }
        // The peer has all that we sent. A reset could make it discard what it has not yet read.
        if core.draining && record.tcp.state() == State::FinWait2 {
            record.tcp.drop_silently(End::Closed);
        }
        turn.ended = record.tcp.end().is_some() && !record.queued;
        if !turn.ended {
            let tcp = record.tcp.deadline(&core.context.flights, &core.config.tcp, horizon);
            wake_by(tcp, record, index, &mut core.wheel);
        }
        turn
    }

    fn retire(&mut self, index: u32, now: Instant, observer: &mut impl Observer) {
        let core = &mut self.core;
        core.release_flow(index, now);
        core.wheel.cancel(index);
        let Some(Slot { record, session }) = core.table.get_mut(index) else { return };
        let report =
            record.with_tcp(now, &mut core.context, |tcp, flights, cx| tcp.finish(flights, cx));
        let timed_out = record.tcp.end() == Some(End::HandshakeTimeout);
        core.interface.counters.add(Counter::HandshakesTimedOut, timed_out.into());
        match record.origin {
            Origin::HalfOpen => core.half_open -= 1,
            Origin::Accepted(counted) => core.peers.release(record.flow.peer, counted),
            _ => {}
        }
        if let (Some(session), Some(end)) = (session.take(), record.tcp.end()) {
            let mut summary = record.summary(now, end, &report);
            self.service.amend(&session, &mut summary);
            if record.origin != Origin::Connecting {
                observer.finished(&summary);
            }
            self.service.on_close(session, &summary);
        }
        core.table.remove(index);
        if core.awaiting_neighbour.len() > 2 * core.table.len() as usize {
            core.awaiting_neighbour
                .retain(|id| core.table.get(id.index).is_some_and(|slot| slot.record.id == *id));
        }
    }
}

#[derive(Default)]
struct Turn {
    frames: usize,
    called_back: bool,
    ended: bool,
}

impl<T> Core<T> {
    /// Frees an ended connection's flow, or moves it to TIME-WAIT.
    pub(super) fn release_flow(&mut self, index: u32, now: Instant) {
        let Some(Slot { record, .. }) = self.table.get(index) else { return };
        let (flow, hash, time_wait) =
            (record.flow, self.hash(&record.flow), record.tcp.time_wait());
        if self.table.unlink(index, hash)
            && let Some(state) = time_wait
        {
            let evicted =
                self.time_waits.insert(flow, hash, state, now, self.config.limits.time_wait);
            self.interface.counters.add(Counter::TimeWaitEvicted, evicted.into());
        }
    }

    #[inline]
    fn resume_resolved(&mut self) {
        let version = self.interface.neighbours.version;
        if std::mem::replace(&mut self.neighbours_version, version) == version {
            return;
        }
        for id in self.awaiting_neighbour.drain(..) {
            if let Some(Slot { record, .. }) =
                self.table.get_mut(id.index).filter(|slot| slot.record.id == id)
            {
                record.awaiting_neighbour = false;
                enqueue(record, id.index, &mut self.new_flows);
            }
        }
    }
}

/// Has the wheel fire by `deadline`, and by the service's timer. One that is set earlier stays so:
/// firing for nothing is cheaper than moving it for every packet.
#[inline]
fn wake_by(deadline: Instant, record: &mut Record, index: u32, wheel: &mut Wheel) {
    let deadline = deadline.min(record.service_timer);
    if deadline < record.wakes_at {
        record.wakes_at = deadline;
        wheel.schedule(index, deadline);
    }
}

#[cold]
fn find_next_hop(record: &mut Record, now: Instant, interface: &mut Interface) {
    record.neighbours_version = interface.neighbours.version;
    let Some(hop) = interface.next_hop(record.flow.peer) else { return };
    if record.next_hop.is_some() {
        record.next_hop = interface.neighbours.get(hop).or(record.next_hop);
    } else if now - record.tcp.opened() < RETRY * TRIES.into() {
        record.next_hop = interface.neighbours.resolve(hop, now, false);
    } else if record.tcp.end().is_none() {
        record.tcp.drop_silently(End::NoNeighbour);
    }
}

#[inline]
pub(super) fn emit(
    record: &Record,
    transmit: &Transmit,
    flights: &mut Flights,
    interface: &mut Interface,
    device: &mut impl Transmitter,
) {
    let Some(next_hop) = record.next_hop else { return };
    interface.counters.add(Counter::FramesSent, transmit.segments.into());
    interface.counters.add(Counter::PayloadSent, transmit.len.into());
    interface.counters.add(Counter::ResetsSent, transmit.tcp.flags.has(Flags::RST).into());
    let payload = record.tcp.payload(transmit, flights);
    let burst = Burst::new(interface.ethernet(next_hop), &record.flow, transmit, payload);
    let headers = burst.headers_len() as u64 * u64::from(transmit.segments);
    interface.counters.add(Counter::BytesSent, headers + u64::from(transmit.len));
    device.send_burst(burst);
}
