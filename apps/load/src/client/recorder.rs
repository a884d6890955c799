//! One core's measurements, handed to the collector each second.

use std::mem;
use std::sync::Arc;

use headstart_stack::{Duration, Instant};

use crate::run::RunState;
use crate::tally::{Counts, Tally};
use crate::{ErrorKind, Series};

const SECOND: Duration = Duration::from_secs(1);

pub(super) struct Recorder {
    shared: Arc<RunState>,
    core: usize,
    tally: Box<Tally>,
    /// What begins in this span is warm-up.
    warm_up: (Instant, Instant),
    end: Instant,
    /// The end of the tally's second.
    boundary: Instant,
    uncorrected: bool,
}

impl Recorder {
    pub fn new(shared: Arc<RunState>, core: usize) -> Self {
        let never = Instant::NEVER;
        let (tally, uncorrected) = (Tally::new(), shared.plan.uncorrected);
        Self {
            shared,
            core,
            tally,
            uncorrected,
            warm_up: (never, never),
            end: never,
            boundary: never,
        }
    }

    pub fn begin(&mut self, start: Instant, measured_from: Instant, end: Instant) {
        (self.warm_up, self.end) = ((start, measured_from), end);
        self.begin_second(0);
    }

    /// The measurement lasts until `end`, or until its last response if that is later.
    pub fn end_at(&mut self, end: Instant) {
        self.tally.until = self.tally.until.max(end);
        self.boundary = Instant::NEVER;
    }

    /// The last second also takes what finishes after the end.
    fn begin_second(&mut self, second: u64) {
        let boundary = self.warm_up.1 + SECOND * (second + 1);
        self.tally.second = second;
        self.boundary = if boundary < self.end { boundary } else { Instant::NEVER };
    }

    #[inline]
    pub fn advance(&mut self, now: Instant) {
        if now >= self.boundary {
            self.hand_over(now);
        }
    }

    #[cold]
    fn hand_over(&mut self, now: Instant) {
        let core = &self.shared.cores[self.core];
        if let Some(empty) = core.empty.pop() {
            self.tally.until = self.boundary;
            // The queue has room for every tally there is.
            let _ = core.full.push(mem::replace(&mut self.tally, empty));
        }
        let last = self.end - Duration::from_nanos(1);
        self.begin_second((now.min(last) - self.warm_up.1).as_nanos() / SECOND.as_nanos());
    }

    /// Hands over the last tally now, for a run whose results are wanted while its cores go on.
    pub fn flush(&mut self) {
        let _ = self.shared.cores[self.core].full.push(self.tally.clone());
        self.tally.clear();
    }

    pub fn boundary(&self) -> Instant {
        self.boundary
    }

    #[inline]
    fn measures(&self, began: Instant) -> bool {
        began >= self.warm_up.1 || began < self.warm_up.0
    }

    /// Where the events of something that `began` then are counted.
    #[inline]
    pub fn counts(&mut self, began: Instant) -> &mut Counts {
        let measured = self.measures(began);
        self.tally.counts(measured)
    }

    #[inline]
    pub fn time(&mut self, series: Series, began: Instant, now: Instant) {
        if self.measures(began) {
            self.tally.record(series, now - began, 1);
        }
    }

    /// A request that was sent `lag` nanoseconds after it `began` has its response.
    #[inline]
    pub fn complete(&mut self, status: u16, began: Instant, lag: f32, now: Instant) {
        self.counts(began).statuses[usize::from(status / 100).min(5)] += 1;
        if self.measures(began) {
            self.tally.codes[usize::from(status)] += 1;
            if self.uncorrected {
                let time = now - began - Duration::from_nanos(lag as u64);
                self.tally.uncorrected.saturating_record(time.as_nanos());
            }
        }
        self.time(Series::Completion, began, now);
        self.tally.until = now;
    }

    /// `count` requests failed.
    pub fn fail(&mut self, kind: ErrorKind, began: Instant, now: Instant, count: u64) {
        self.advance(now);
        self.counts(began).errors[kind as usize] += count;
        if kind.cuts_a_wait_short() && self.measures(began) {
            self.tally.record(Series::Completion, now - began, count);
        }
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.flush();
    }
}
