//! Which request comes next, and who is to blame when it begins late.

use std::collections::VecDeque;
use std::ops::Range;

use headstart_stack::{Duration, Instant};

use super::recorder::Recorder;
use crate::ErrorKind;
use crate::schedule::Schedule;
use crate::tally::Counts;

/// A request that begins later than this after its time is counted as late.
pub(crate) const LATE: Duration = Duration::from_millis(1);
/// The unsent requests are recorded in at most this many groups.
const UNSENT_GROUPS: u64 = 4096;
/// The requests of further pauses count as having waited for a connection.
const MAX_PAUSES: usize = 256;

pub(super) struct Arrivals {
    /// `None` in a closed loop.
    schedule: Option<Schedule>,
    /// The times of the requests for which a connection has been woken.
    reserved: VecDeque<Instant>,
    /// How many more requests may be reserved, or begun in a closed loop.
    left: u64,
    last_begun: Instant,
    start: Instant,
    /// No request is due from here on.
    end: Instant,
    /// No request is sent from here on, however long it has been due.
    pub cutoff: Instant,
    /// When the core has asked to run next.
    pub promised: Instant,
    /// The spans in which the core should have run and did not, while their requests wait.
    pauses: VecDeque<Range<Instant>>,
}

impl Arrivals {
    pub fn new(schedule: Option<Schedule>, start: Instant, end: Instant, cutoff: Instant) -> Self {
        let reserved = VecDeque::with_capacity(super::BURST);
        let (promised, pauses) = (start, VecDeque::with_capacity(MAX_PAUSES));
        Self {
            schedule,
            reserved,
            left: u64::MAX,
            last_begun: start,
            start,
            end,
            cutoff,
            promised,
            pauses,
        }
    }

    pub fn limited_to(self, requests: Option<u64>) -> Self {
        Self { left: requests.unwrap_or(u64::MAX), ..self }
    }

    /// When the last request began, if no more may.
    pub fn exhausted_at(&self) -> Option<Instant> {
        (self.left == 0 && self.reserved.is_empty()).then_some(self.last_begun)
    }

    /// Gives up all that is left of a limited number of requests, which has waited `since` then.
    pub fn abandon(&mut self, since: Instant, now: Instant, recorder: &mut Recorder) {
        let count = std::mem::take(&mut self.left) + self.reserved.drain(..).len() as u64;
        recorder.fail(ErrorKind::Unsent, since, now, count);
        self.last_begun = now;
    }

    pub fn none() -> Self {
        Self::new(None, Instant::NEVER, Instant::NEVER, Instant::NEVER)
    }

    pub fn end_early(&mut self, end: Instant, cutoff: Instant) {
        (self.end, self.cutoff) = (self.end.min(end), self.cutoff.min(cutoff));
    }

    /// The time of the next request that no connection has been woken for, as seen at `now`.
    #[inline]
    fn unreserved(&self, now: Instant) -> Instant {
        let due = self.schedule.as_ref().map_or(now.max(self.start), Schedule::due);
        if due < self.end && now < self.cutoff && self.left > 0 { due } else { Instant::NEVER }
    }

    /// The time of the next request, which may have passed.
    #[inline]
    pub fn next(&self, now: Instant) -> Instant {
        self.reserved.front().copied().unwrap_or_else(|| self.unreserved(now))
    }

    /// How many requests are due, up to `most`.
    #[inline]
    pub fn count_due(&mut self, most: usize, now: Instant) -> usize {
        match self.schedule {
            Some(_) => (0..most).take_while(|&count| self.reserve(count, now)).count(),
            None if self.unreserved(now) <= now => self.left.min(most as u64) as usize,
            None => 0,
        }
    }

    /// Makes sure that more than `count` requests are due, if they are.
    #[inline]
    fn reserve(&mut self, count: usize, now: Instant) -> bool {
        if count < self.reserved.len() {
            return true;
        }
        let due = self.unreserved(now);
        if let Some(schedule) = self.schedule.as_mut().filter(|_| due <= now) {
            self.reserved.push_back(due);
            self.left -= 1;
            schedule.advance();
        }
        due <= now
    }

    /// Begins a request if one is due, and gives the time that its latency runs from.
    #[inline]
    pub fn take(&mut self, now: Instant, recorder: &mut Recorder) -> Option<Instant> {
        if !self.reserve(0, now) {
            return None;
        }
        let due = self.reserved.pop_front().unwrap_or(now);
        self.left -= u64::from(self.schedule.is_none());
        self.last_begun = now;
        let counts = recorder.counts(due);
        counts.sent += 1;
        if now - due > LATE {
            self.notice_pause(due, now);
            if !blame_pause(&mut self.pauses, due, 1, counts) {
                counts.queued += 1;
            }
        }
        Some(due)
    }

    /// `oldest` is the time of the first request that has not begun.
    #[inline]
    pub fn notice_pause(&mut self, oldest: Instant, now: Instant) {
        if now - self.promised > LATE {
            forget_before(&mut self.pauses, oldest);
            if self.pauses.len() < MAX_PAUSES {
                self.pauses.push_back(self.promised..now);
            }
            self.promised = now;
        }
    }

    /// Records each request that was due and never began, with the time that it had waited.
    pub fn give_up(&mut self, now: Instant, recorder: &mut Recorder) {
        let now = now.min(self.cutoff);
        self.reserved.drain(..).for_each(|due| recorder.fail(ErrorKind::Unsent, due, now, 1));
        let Some(schedule) = &mut self.schedule else { return };
        let mut left = schedule.remaining(self.end).min(self.left);
        self.left -= left;
        let group = left.div_ceil(UNSENT_GROUPS);
        while left > 0 {
            let count = group.min(left);
            schedule.skip((count - 1) as f64);
            let due = schedule.due().min(self.end);
            recorder.fail(ErrorKind::Unsent, due, now, count);
            blame_pause(&mut self.pauses, due, count, recorder.counts(due));
            schedule.skip(1.0);
            left -= count;
        }
        self.cutoff = Instant::ZERO;
    }
}

fn forget_before(pauses: &mut VecDeque<Range<Instant>>, time: Instant) {
    while pauses.front().is_some_and(|pause| pause.end <= time) {
        pauses.pop_front();
    }
}

/// Counts requests as late, if they came due in a pause.
fn blame_pause(
    pauses: &mut VecDeque<Range<Instant>>,
    due: Instant,
    count: u64,
    counts: &mut Counts,
) -> bool {
    forget_before(pauses, due);
    let Some(pause) = pauses.front().filter(|pause| pause.contains(&due)) else { return false };
    counts.late += count;
    counts.max_lag = counts.max_lag.max(pause.end - due);
    true
}
