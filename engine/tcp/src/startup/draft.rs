//! draft-lee-tcpm-stateful-tcp-00 §5, as written.

use headstart_units::Bandwidth;

use super::{Path, Policy, worth_keeping};
use crate::congestion::{Ack, Handover};
use crate::{Context, PathEntry};

/// Packed, so that it makes no connection larger.
#[derive(Debug, Default)]
#[repr(Rust, packed(2))]
pub struct Draft {
    /// bw_est, which paces the Hit branch of the Startup phase.
    rate: Bandwidth,
    starting: bool,
    pub hit: bool,
}

impl Draft {
    #[inline]
    pub fn pacing_rate(&self) -> Option<Bandwidth> {
        self.starting.then_some(self.rate)
    }
}

impl Policy for Draft {
    fn on_established(
        &mut self,
        entry: Option<PathEntry>,
        _clean: bool,
        path: &mut Path<'_>,
        cx: &mut Context<'_>,
    ) {
        if let Some(entry) = entry {
            let window = &mut path.control.window;
            window.jump(entry.bdp().max(window.initial.into()));
            cx.shared.tally.jumps += 1;
            *self = Self { rate: entry.bandwidth, starting: true, hit: true };
        }
    }

    fn on_ack(&mut self, ack: &Ack<'_>, path: &mut Path<'_>, _cx: &mut Context<'_>) -> bool {
        let starting = self.starting;
        if starting && ack.advanced > 0 {
            let cwnd = ack.in_flight.max(path.control.window.initial);
            path.control.hand_over(Handover { now: ack.now, cwnd, ssthresh: None });
            // This is a window of the path's size too, however little of it the service used.
            path.control.window.on_flight_size(cwnd);
            self.starting = false;
        }
        starting
    }

    fn on_close(&mut self, estimate: Option<Bandwidth>, path: &mut Path<'_>, cx: &mut Context<'_>) {
        if let Some(entry) = worth_keeping(estimate, path) {
            cx.cache.write(entry);
        }
    }
}
