//! Merges the cores' measurements, off the cores.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hdrhistogram::Histogram;
use headstart_stack::{Bandwidth, Duration, Instant};
use headstart_units::format::grouped;

use crate::history::History;
use crate::results::{Results, brief};
use crate::run::RunState;
use crate::tally::{Series, Tally};

/// Receives what the cores measure. It never blocks them.
pub struct Collector {
    shared: Arc<RunState>,
    /// The next tally of each core.
    next: Vec<Option<Box<Tally>>>,
    second: Box<Tally>,
    total: Box<Tally>,
    history: History,
}

/// One second of the measurement, over all cores. It displays as a line of progress.
pub struct Interval<'a> {
    tally: &'a Tally,
    measured_from: Instant,
}

impl Collector {
    pub(crate) fn new(shared: Arc<RunState>) -> Self {
        let next = shared.cores.iter().map(|_| None).collect();
        Self {
            shared,
            next,
            second: Tally::new(),
            total: Tally::new(),
            history: History::default(),
        }
    }

    /// When the warm-up ends, once that is known.
    pub fn measured_from(&self) -> Option<Instant> {
        Some(self.shared.start() + self.shared.plan.warm_up).filter(|&from| from < Instant::NEVER)
    }

    /// What the run is doing, while it is not measuring yet.
    pub fn status(&self, now: Instant) -> Option<String> {
        let (start, plan) = (self.shared.start(), &self.shared.plan);
        let open = self.shared.cores.iter().map(|core| u64::from(core.established.load(Relaxed)));
        let open = grouped(open.sum());
        let left = |until: Instant| (until - now).as_secs_f64().ceil();
        if start == Instant::NEVER {
            Some(format!("connecting: {open} open"))
        } else if now < start {
            Some(format!("starting in {} s: {open} open", left(start)))
        } else {
            let end = start + plan.warm_up;
            (now < end).then(|| format!("warming up for {} s more", left(end)))
        }
    }

    /// The next second that every core has finished.
    pub fn poll(&mut self) -> Option<Interval<'_>> {
        self.merge(false)
    }

    /// Passes on the last seconds and gives the results, after the clients have been dropped.
    pub fn finish(mut self, mut each: impl FnMut(Interval<'_>)) -> Results {
        while let Some(interval) = self.merge(true) {
            // A run that never began has no interval.
            if interval.length() > Duration::ZERO {
                each(interval);
            }
        }
        let elapsed = self.total.until - self.measured_from().unwrap_or(Instant::NEVER);
        let cores = self.shared.cores.len().min(self.shared.plan.connections as usize);
        let mut results = Results::new(&self.shared.plan, cores, elapsed, self.total);
        results.causes = self.shared.causes.each_ref().map(|cause| cause.get().cloned());
        results.history = self.history;
        let servers =
            self.shared.servers.iter().map(|(server, count)| (*server, count.load(Relaxed)));
        results.passed_over = servers.filter(|&(_, count)| count > 0).collect();
        results
    }

    fn merge(&mut self, is_over: bool) -> Option<Interval<'_>> {
        for (next, core) in self.next.iter_mut().zip(&self.shared.cores) {
            *next = next.take().or_else(|| core.full.pop());
        }
        if !is_over && self.next.iter().any(Option::is_none) {
            return None;
        }
        let second = self.next.iter().flatten().map(|tally| tally.second).min()?;
        self.second.clear();
        self.second.second = second;
        for (next, core) in self.next.iter_mut().zip(&self.shared.cores) {
            if let Some(mut tally) = next.take_if(|tally| tally.second == second) {
                self.second.add(&tally);
                tally.clear();
                let _ = core.empty.push(tally);
            }
        }
        self.total.add(&self.second);
        let measured_from = self.measured_from().unwrap_or(Instant::NEVER);
        let interval = Interval { tally: &self.second, measured_from };
        if interval.length() > Duration::ZERO {
            self.history.add(interval.offset(), interval.length(), &self.second.measured);
        }
        Some(interval)
    }
}

impl Interval<'_> {
    /// From the end of the warm-up to the beginning of this interval.
    pub fn offset(&self) -> Duration {
        Duration::from_secs(self.tally.second)
    }

    /// One second, but for the last interval, which ends with the last response.
    pub fn length(&self) -> Duration {
        self.tally.until - (self.measured_from + self.offset())
    }

    /// The times in nanoseconds that ended in this interval.
    pub fn times(&self, series: Series) -> &Histogram<u64> {
        self.tally.times(series)
    }
}

impl fmt::Display for Interval<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (counts, length) = (&self.tally.measured, self.length());
        let time = |percentile| brief(self.tally.percentile(Series::Completion, percentile));
        write!(
            f,
            "{:>6.1} s {:>10} req/s {:>14}   p50 {:>8}   p99 {:>8}   max {:>8}   errors {}",
            (self.offset() + length).as_secs_f64(),
            grouped((counts.requests() as f64 / length.as_secs_f64()).round() as u64),
            Bandwidth::of(counts.body_bytes + counts.uploaded_bytes, length).unwrap_or_default(),
            time(50.0),
            time(99.0),
            time(100.0),
            grouped(counts.all_errors()),
        )
    }
}
