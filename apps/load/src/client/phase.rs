//! The course of a run on one core.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use headstart_stack::{Duration, Instant};

use super::{Arrivals, Client, PATIENCE, Recorder};
use crate::ErrorKind;
use crate::schedule::Schedule;

/// How often a core looks at what the cores share.
const CHORES: Duration = Duration::from_millis(10);
/// The run begins without the missing connections when none has opened for this long.
const STRAGGLERS: Duration = Duration::from_secs(1);
/// How long after the end a request that was due before it may still begin.
const CATCH_UP: Duration = Duration::from_secs(1);
/// How long requests in progress get when the run is stopped.
const GRACE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// The `most` connections that have been open, and `since` when.
    Connecting {
        most: u32,
        since: Instant,
    },
    Ready,
    Running {
        end: Instant,
    },
    Finishing {
        deadline: Instant,
    },
    Done,
}

impl Client {
    #[cold]
    pub(super) fn do_chores(&mut self, now: Instant) {
        if self.phase == Phase::Done && self.in_progress == 0 {
            self.take_up_next_run();
        }
        self.first_turn = self.first_turn.min(now);
        self.recorder.advance(now);
        let established = self.active.taken + self.parked.taken - self.opening;
        self.shared.cores[self.core].established.store(established, Relaxed);
        self.count_down(now, established);
        if self.pools_retries {
            self.expire_retries(now);
        }
        let stop = self.shared.stop.load(SeqCst);
        loop {
            let before = mem::discriminant(&self.phase);
            self.phase = self.next_phase(now, established, stop);
            if mem::discriminant(&self.phase) == before {
                break;
            }
        }
        self.next_chores = (now + CHORES).min(self.recorder.boundary());
    }

    fn take_up_next_run(&mut self) {
        let Some(next) = self.shared.cores[self.core].next.pop() else { return };
        self.recorder = Recorder::new(Arc::clone(&next), self.core);
        self.shared = next;
        self.arrivals = Arrivals::none();
        self.phase = Phase::Connecting { most: 0, since: Instant::NEVER };
        (self.answered, self.first_turn) = (false, Instant::NEVER);
    }

    /// Tells the other cores when this one has begun its part of a number of requests. Without a
    /// connection it never would, so then the rest are given up.
    fn count_down(&mut self, now: Instant, established: u32) {
        let is_counting = self.shared.plan.requests.is_some()
            && matches!(self.phase, Phase::Running { .. })
            && !self.is_exhausted;
        let has_seat = established > self.parked.taken || self.requests.is_last;
        if !is_counting || has_seat || self.in_progress > 0 || self.arrivals.next(now) > now {
            self.last_connected = now;
        } else if now - self.last_connected > self.timeout.max(PATIENCE) {
            self.arrivals.abandon(self.last_connected, now, &mut self.recorder);
        }
        if is_counting && self.arrivals.exhausted_at().is_some() {
            self.is_exhausted = true;
            self.shared.exhausted.fetch_add(1, SeqCst);
        }
    }

    fn next_phase(&mut self, now: Instant, established: u32, stop: bool) -> Phase {
        let start = self.shared.start();
        let all_begun = self.shared.exhausted.load(SeqCst) == self.shared.cores.len();
        match self.phase {
            Phase::Connecting { .. } | Phase::Ready if stop => self.finish(),
            Phase::Connecting { .. } | Phase::Ready if start - now <= CHORES * 5 => {
                self.begin(start)
            }
            Phase::Connecting { most, since } => {
                let since = if established > most { now } else { since };
                let pooled = self.active.wanted.min(if self.requests.is_last { 1 } else { !0 });
                let waited = now - since >= STRAGGLERS;
                let stranded = established == 0
                    && now - self.first_turn >= PATIENCE
                    && self.shared.connected.load(Relaxed);
                if established < pooled + self.parked.wanted && !waited && !stranded {
                    return Phase::Connecting { most: most.max(established), since };
                }
                if self.shared.ready.fetch_add(1, SeqCst) + 1 == self.shared.cores.len() {
                    self.shared.propose_start(now + CHORES * 2);
                }
                Phase::Ready
            }
            Phase::Running { end } if stop || now >= end || all_begun => {
                let end = self.arrivals.exhausted_at().filter(|_| all_begun).unwrap_or(end);
                self.arrivals.end_early(now, if stop { now + CHORES } else { Instant::NEVER });
                self.recorder.end_at(end.min(now));
                Phase::Finishing { deadline: self.arrivals.cutoff + self.timeout * 3 }
            }
            Phase::Finishing { deadline } => {
                let deadline = if stop { deadline.min(now + GRACE) } else { deadline };
                let is_quiet = self.in_progress == 0 && self.arrivals.next(now) == Instant::NEVER;
                if !is_quiet && now < deadline && now < self.arrivals.cutoff {
                    return Phase::Finishing { deadline };
                }
                self.arrivals.give_up(now, &mut self.recorder);
                if is_quiet || now >= deadline {
                    self.finish()
                } else {
                    Phase::Finishing { deadline }
                }
            }
            phase => phase,
        }
    }

    fn begin(&mut self, start: Instant) -> Phase {
        let plan = &self.shared.plan;
        let (measured_from, end) = (start + plan.warm_up, start + plan.warm_up + plan.duration);
        let share = f64::from(self.active.wanted) / f64::from(plan.connections);
        let working = (self.shared.cores.len() as f64).min(plan.connections.into());
        let phase = self.core as f64 / working;
        let schedule = Schedule::new(plan, start, share, phase, self.rng.u64(..));
        self.arrivals = Arrivals::new(schedule, start, end, end + CATCH_UP)
            .limited_to(self.shared.quota(self.core));
        self.recorder.begin(start, measured_from, end);
        Phase::Running { end }
    }

    fn finish(&mut self) -> Phase {
        while let Some(job) = self.retries.pop_front() {
            self.fail(job, ErrorKind::Unfinished, self.last_turn);
        }
        if self.shared.is_trial {
            self.recorder.flush();
        }
        self.shared.done.fetch_add(1, SeqCst);
        Phase::Done
    }
}
