//! Loading the state of the connections whose turn is about to come.
//!
//! With thousands of connections, each finds its state gone from the CPU's cache. That state is
//! three loads deep: the record, the flight that it names, and what the flight points to. While
//! one connection is worked on, each of these loads is begun for another one further down the
//! line, so that none is waited for. The service's state is loaded in the same way.

use std::collections::VecDeque;

use headstart_units::Instant;

use super::{Core, Stack};
use crate::Service;

/// With fewer connections than this, all of their state stays in the CPU's cache.
pub const PREFETCH_FROM: u32 = 128;
/// The connections that are worked on while one load is under way.
const STRIDE: usize = 4;
/// The most sessions that are being loaded at once.
const MOST_SESSIONS: usize = 64;

/// The sessions that the service is loading, each with its next depth and the step at which the
/// last one has arrived.
pub struct Sessions {
    loading: VecDeque<(u32, u8, u32)>,
    step: u32,
}

impl Default for Sessions {
    fn default() -> Self {
        Self { loading: VecDeque::with_capacity(MOST_SESSIONS), step: 0 }
    }
}

impl Sessions {
    #[inline]
    fn add(&mut self, index: u32, depth: u8) {
        if self.loading.len() < MOST_SESSIONS {
            self.loading.push_back((index, depth, self.step.wrapping_add(STRIDE as u32)));
        }
    }
}

impl<T> Core<T> {
    #[inline(always)]
    fn prefetch_record(&self, index: u32) {
        self.table.peek(index).inspect(|slot| slot.prefetch_hot());
    }

    #[inline(always)]
    fn prefetch_flight(&mut self, now: Instant, index: u32) {
        let Some(slot) = self.table.peek(index) else { return };
        slot.record.tcp.prefetch_flight(&self.context.flights);
        if slot.record.tcp.needs_service_soon() || slot.record.service_timer <= now {
            slot.prefetch_cold();
            self.sessions.add(index, 0);
        }
    }

    #[inline(always)]
    fn prefetch_data(&self, now: Instant, index: u32) {
        let cx = &self.context;
        if let Some(record) = self.table.peek(index).map(|slot| &slot.record)
            && record.tcp.prefetch_data(now, &cx.flights, &cx.tcp)
            && let Some(share) = record.path.share
        {
            cx.cache.prefetch_senders(share);
        }
    }
}

impl<S: Service> Stack<S> {
    /// Call before the work on each connection in a line. `nth` gives the index of the one that
    /// is so many places further on, and `first` says that the line has just begun.
    #[inline(always)]
    pub(super) fn prefetch_line(
        &mut self,
        now: Instant,
        first: bool,
        nth: impl Fn(&Core<S::Session>, usize) -> Option<u32>,
    ) {
        if first {
            self.begin_line(now, &nth);
        }
        let core = &mut self.core;
        nth(core, 3 * STRIDE).inspect(|&index| core.prefetch_record(index));
        nth(core, 2 * STRIDE).inspect(|&index| core.prefetch_flight(now, index));
        nth(core, STRIDE).inspect(|&index| core.prefetch_data(now, index));
        self.prefetch_sessions();
    }

    #[inline(never)]
    fn begin_line(&mut self, now: Instant, nth: &impl Fn(&Core<S::Session>, usize) -> Option<u32>) {
        let core = &mut self.core;
        for place in 0..3 * STRIDE {
            nth(core, place).inspect(|&index| core.prefetch_record(index));
        }
        for place in 0..2 * STRIDE {
            nth(core, place).inspect(|&index| core.prefetch_flight(now, index));
        }
        for place in 0..STRIDE {
            nth(core, place).inspect(|&index| core.prefetch_data(now, index));
        }
    }

    /// Call between pieces of work, to take the sessions that are being loaded a step further.
    #[inline(always)]
    pub(super) fn prefetch_sessions(&mut self) {
        let Core { sessions, table, .. } = &mut self.core;
        sessions.step = sessions.step.wrapping_add(1);
        while let Some((index, depth, _)) =
            sessions.loading.pop_front_if(|it| it.2 == sessions.step)
        {
            let session = table.peek(index).and_then(|slot| slot.session.as_ref());
            if session.is_some_and(|session| self.service.prefetch(session, depth)) {
                sessions.add(index, depth.saturating_add(1));
            }
        }
    }
}
