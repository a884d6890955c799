//! Segments without a connection: TIME-WAIT, listeners, cookies and resets.

use headstart_tcp::{Connection, TimeWaitAction, reset_for};
use headstart_units::{Duration, Instant};
use headstart_wire::{Flags, Flow, Mac, Segment, Tcp};

use super::{Core, Plan};
use crate::index::Hash;
use crate::{Counter, DropReason, Transmitter};

const RESTART_AFTER: Duration = Duration::from_secs(1);

/// A received segment with its addresses.
pub struct Arrival<'a> {
    pub now: Instant,
    pub from: Mac,
    pub flow: &'a Flow,
    pub segment: &'a Segment<'a>,
}

impl<T> Core<T> {
    /// Returns the connection that a cookie has opened, which must still be given the segment.
    pub(super) fn handle_stranger(
        &mut self,
        arrival: &Arrival<'_>,
        hash: Hash,
        device: &mut impl Transmitter,
    ) -> Result<Option<u32>, DropReason> {
        let Arrival { now, from, flow, segment } = *arrival;
        if !self.interface.is_ours(flow.local) || !self.interface.can_answer(flow.peer) {
            return Err(DropReason::NotForUs);
        }
        let waiting = self.time_waits.get_mut(flow, hash);
        let since = waiting.as_ref().map_or(now, |old| old.since);
        let judged = waiting.map(|old| (old.state.handle_segment(now, segment), old.state));
        let old = judged.map(|(_, state)| state);
        match judged {
            None | Some((TimeWaitAction::Reopen, _)) => {}
            Some((TimeWaitAction::Ignore, _)) => return Ok(None),
            Some((TimeWaitAction::Challenge(ack), _)) => {
                self.reply(arrival, ack, device)?;
                return Err(DropReason::Unacceptable);
            }
            Some((TimeWaitAction::Acknowledge(ack), state)) => {
                // Each restart takes a new record, so a stream of FINs must not push others out.
                if self.reply(arrival, ack, device)? && now - since > RESTART_AFTER {
                    self.time_waits.insert(*flow, hash, state, now, self.config.limits.time_wait);
                }
                return Ok(None);
            }
        }
        let listening = !self.draining && self.config.listen.contains(&flow.local_port);
        let control = segment.tcp.flags & (Flags::SYN | Flags::ACK | Flags::RST);
        if listening && control == Flags::SYN && !segment.tcp.flags.has(Flags::FIN) {
            if !self.has_place() {
                return Err(DropReason::TableFull);
            }
            let mut plan = self.plan(now, *flow, hash);
            let to = self.interface.return_path(flow.peer, from, now);
            if let Some(old) = old {
                plan.opening.iss = old.next_initial_seq();
                self.time_waits.remove(flow, hash);
            }
            // Handshakes that never finish may take only half the table.
            if self.half_open
                >= self.config.limits.half_open.min(self.config.limits.connections.div_ceil(2))
            {
                return self.send_cookie(arrival, plan, to, device).map(|()| None);
            }
            self.insert(&plan, Some(to), None, |shared| {
                Connection::accept(&segment.tcp, &plan.opening, now, shared)
            });
            return Ok(None);
        }
        if listening
            && control == Flags::ACK
            && let Some(syn) = self.cookies.check(now, flow, &segment.tcp)
        {
            if !self.has_place() {
                return Err(DropReason::TableFull);
            }
            let mut plan = self.plan(now, *flow, hash);
            plan.opening.iss = segment.tcp.ack - 1;
            let to = self.interface.return_path(flow.peer, from, now);
            self.interface.counters.add(Counter::CookiesAccepted, 1);
            let id = self.insert(&plan, Some(to), None, |shared| {
                Connection::resume(&syn, &segment.tcp, &plan.opening, now, shared)
            });
            return Ok(Some(id.index));
        }
        // RFC 9293 §3.10.7.2: a listener resets only what carries an ACK.
        // Data may have overtaken the segment that returns a cookie, and will be sent again.
        let early = self.cookies.are_out(now) && !segment.payload.is_empty();
        if !listening || (segment.tcp.flags.has(Flags::ACK) && !early) {
            self.reset(arrival, device)?;
        }
        Err(DropReason::NoConnection)
    }

    /// A cookie has no room for ECN, so the answer declines it.
    fn send_cookie(
        &mut self,
        arrival: &Arrival<'_>,
        mut plan: Plan,
        to: Mac,
        device: &mut impl Transmitter,
    ) -> Result<(), DropReason> {
        let syn = Tcp { flags: Flags::SYN, ..arrival.segment.tcp };
        plan.opening.iss =
            self.cookies.make(arrival.now, arrival.flow, &syn).ok_or(DropReason::TableFull)?;
        let answer =
            Connection::cookie_answer(&syn, &plan.opening, arrival.now, &mut self.context.tcp);
        self.interface.counters.add(Counter::CookiesSent, 1);
        self.interface.send_bare(to, arrival.flow, answer, device)
    }

    pub(super) fn reset(
        &mut self,
        arrival: &Arrival<'_>,
        device: &mut impl Transmitter,
    ) -> Result<(), DropReason> {
        if arrival.segment.tcp.flags.has(Flags::RST) || !self.may_reply(arrival.now) {
            return Ok(());
        }
        self.reset_unlimited(arrival, device)
    }

    /// As [`Core::reset`], whatever the rate limit says.
    pub(super) fn reset_unlimited(
        &mut self,
        arrival: &Arrival<'_>,
        device: &mut impl Transmitter,
    ) -> Result<(), DropReason> {
        let Some(reset) = reset_for(arrival.segment) else { return Ok(()) };
        self.send_back(arrival, reset, device)?;
        self.interface.counters.add(Counter::ResetsSent, 1);
        Ok(())
    }

    /// Returns whether the rate limit let it go.
    fn reply(
        &mut self,
        arrival: &Arrival<'_>,
        tcp: Tcp,
        device: &mut impl Transmitter,
    ) -> Result<bool, DropReason> {
        if !self.may_reply(arrival.now) {
            return Ok(false);
        }
        self.send_back(arrival, tcp, device).map(|()| true)
    }

    fn may_reply(&mut self, now: Instant) -> bool {
        let is_allowed = self.resets.allows(now);
        self.interface.counters.add(Counter::RepliesSuppressed, u64::from(!is_allowed));
        is_allowed
    }

    fn send_back(
        &mut self,
        arrival: &Arrival<'_>,
        tcp: Tcp,
        device: &mut impl Transmitter,
    ) -> Result<(), DropReason> {
        let to = self.interface.return_path(arrival.flow.peer, arrival.from, arrival.now);
        self.interface.send_bare(to, arrival.flow, tcp, device)
    }
}
