//! One transfer's phases, and its dealings with the controller and the cache.

use headstart_units::{Bandwidth, Duration, Instant};

use super::jump::{Jump, Verdict};
use super::lesson::Lesson;
use super::meter::Meter;
use super::note::{Hazard, Note};
use super::opening::rate_of;
use super::probe::{Probe, Spacing};
use super::retreat::Retreat;
use crate::congestion::{Ack, Handover, Signal};
use crate::startup::path::Path;
use crate::{Context, PathEntry};

/// On a shorter path slow start costs next to nothing, and a reader's pause outlasts a round trip.
pub const LONG_PATH: Duration = Duration::from_millis(2);
/// The entry fits the path while the RTT is within this factor of its own, or within [`NEAR`].
const RTT_FACTOR: u64 = 3;
const NEAR: Duration = Duration::from_millis(1);
/// The notes for a reader that was overrun, and for one whose window only collapsed. A reader that
/// stays slow renews the second each time.
const OVERRUN: Note = Note { hazard: Hazard::SlowReader, turns: 4 };
const COLLAPSE: Note = Note { hazard: Hazard::SlowReader, turns: 1 };
/// A rise of the smoothed RTT by this part of it means that the path limited the rate.
const QUEUE_DIVISOR: u64 = 8;
/// A policer drops what a queue would have delayed by this part of the RTT.
const POLICER_DIVISOR: u64 = 20;
/// Random loss takes a segment here and there. A retreat suspects a policer from this many on, and
/// the entry notes one after a segment more, if that is also this part of the transfer.
const POLICED_SEGMENTS: u64 = 3;
const POLICED_DIVISOR: u64 = 25;
/// Rounds within which loss on a radio link shows that its queue is not deep.
const EARLY_ROUNDS: u8 = 2;
/// How often a long transfer writes its entry: after this many round trips, and this much time,
/// which doubles a few times as the entry settles.
const PUBLISH_ROUNDS: u64 = 4;
const PUBLISH_DOUBLINGS: u8 = 3;
const PUBLISH_INTERVAL: Duration = Duration::from_millis(250);

/// In the order of use: outside a jump, a departure reads only [`Transfer::HOT`] bytes.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Transfer {
    /// How far past SND.UNA the jump may send, whatever the receiver offers.
    pub rwnd_override: u32,
    /// The segments that may leave now without pacing.
    pub burst: u8,
    /// It still counts among the connections that are sending to the peer.
    sending: bool,
    /// The latest RTT sample showed a queue.
    queueing: bool,
    /// The first sign of congestion.
    congestion: Option<Congestion>,
    phase: Phase,
    meter: Meter,
    /// It also times the bursts of answers that are too small to be transfers.
    pub(super) probe: Probe,
    /// When the peer's connections are next counted, and the entry written if that is due.
    review_at: Instant,
    publish_at: Instant,
    /// The time, SND.UNA and the connection's resent bytes at the start.
    began: Instant,
    start: u64,
    resent_before: u64,
    /// The most connections that were sending to the peer at once.
    most_senders: u16,
    /// The entry's note at the start, and the gravest hazard that this transfer has met.
    note: Option<Note>,
    met: Option<Note>,
    /// The jump saw a queue, and it saw bunched ACKs.
    queued: bool,
    bunched: bool,
    /// The peer had no entry at the start, and its prefix has not heard of it yet.
    newcomer: bool,
    /// How often the transfer has written its entry.
    published: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Congestion {
    /// Loss came without a queue before it: at random, or from a policer.
    Unexplained,
    Explained,
}

#[derive(Debug, Default)]
#[repr(u8)]
enum Phase {
    /// There is no transfer, and only the probe means anything.
    #[default]
    Idle,
    /// The controller steers, and the transfer only measures.
    Measuring,
    Jumping(Jump),
    Retreating(Retreat),
}

/// The peer's entry, unless its RTT shows another path.
pub fn fitting_entry(rtt: Duration, cx: &mut Context<'_>) -> Option<PathEntry> {
    cx.cache
        .lookup()
        .filter(|entry| rtt.max(entry.rtt_min) <= rtt.min(entry.rtt_min) * RTT_FACTOR + NEAR)
}

impl Transfer {
    /// Up to the tag of the phase.
    pub const HOT: usize = std::mem::offset_of!(Self, phase) + 1;

    #[inline]
    pub fn pacing_rate(&self) -> Option<Bandwidth> {
        match &self.phase {
            Phase::Idle | Phase::Measuring => None,
            Phase::Jumping(jump) => Some(jump.rate),
            Phase::Retreating(retreat) => Some(retreat.rate),
        }
    }

    #[inline]
    pub(super) fn is_active(&self) -> bool {
        !matches!(self.phase, Phase::Idle)
    }

    #[inline]
    pub fn is_steering(&self) -> bool {
        !matches!(self.phase, Phase::Idle | Phase::Measuring)
    }

    /// Whether an ACK at `now` counts the peer's connections.
    #[inline]
    pub fn reviews(&self, now: Instant) -> bool {
        self.is_steering() || (matches!(self.phase, Phase::Measuring) && now >= self.review_at)
    }

    pub(super) fn begin(
        &mut self,
        entry: Option<PathEntry>,
        rtt: Duration,
        path: &Path<'_>,
        cx: &mut Context<'_>,
    ) {
        *self = Self {
            phase: Phase::Measuring,
            sending: true,
            publish_at: cx.now + (rtt * PUBLISH_ROUNDS).max(PUBLISH_INTERVAL),
            began: cx.now,
            start: path.una,
            resent_before: *path.resent,
            note: entry.and_then(|entry| Note::decode(entry.notes)),
            newcomer: entry.is_none(),
            ..Self::default()
        };
        cx.cache.set_sending(true);
        self.count_senders(cx);
    }

    pub(super) fn jump(&mut self, jump: Jump) {
        self.phase = Phase::Jumping(jump);
    }

    /// What the entry warned of at the start.
    pub(super) fn hazard(&self) -> Option<Hazard> {
        self.note.map(|note| note.hazard)
    }

    pub(super) fn meet(&mut self, hazard: Hazard) {
        self.met = self.met.max(Some(Note::new(hazard)));
    }

    /// Counts the peer's connections, which all cores change.
    fn count_senders(&mut self, cx: &Context<'_>) -> u32 {
        let senders = cx.cache.senders();
        self.most_senders = self.most_senders.max(senders.try_into().unwrap_or(u16::MAX));
        senders
    }

    #[inline]
    pub(super) fn before_send(
        &mut self,
        spacing: Spacing,
        path: &mut Path<'_>,
        cx: &mut Context<'_>,
    ) {
        let sending = (path.unsent > 0 || path.recovering) && path.peer.edge > path.una;
        if std::mem::replace(&mut self.sending, sending) != sending {
            cx.cache.set_sending(sending);
        }
        if sending && self.is_steering() {
            let senders = self.count_senders(cx);
            if let Phase::Jumping(jump) = &mut self.phase {
                let window = &mut path.control.window;
                let burst = jump.before_send(senders, spacing.capacity().is_some(), window);
                let left = u64::from(burst).saturating_sub(path.next - self.start) as u32;
                self.burst = u8::try_from(left / window.mss).unwrap_or(u8::MAX);
            }
        }
    }

    /// Returns whether the transfer, and not the controller, has moved the window.
    #[inline]
    pub(super) fn on_ack(
        &mut self,
        ack: &Ack<'_>,
        spacing: Spacing,
        path: &mut Path<'_>,
        cx: &mut Context<'_>,
    ) -> bool {
        let rtt = ack.rtt.min().unwrap_or_default();
        self.meter.on_ack(ack, path.control.window.mss);
        if let Some(sample) = ack.sample {
            self.queueing = (sample - rtt) * POLICER_DIVISOR >= rtt;
        }
        self.watch_reader(ack, path);
        let steering = self.is_steering();
        if steering {
            self.steer(ack, spacing, path);
        }
        if ack.now >= self.review_at {
            self.review_at = ack.now + rtt;
            self.count_senders(cx);
            if ack.now >= self.publish_at {
                self.publish(spacing, path, cx);
            }
        }
        steering
    }

    /// A window that collapses outside recovery means that the reader is not keeping up.
    #[inline]
    fn watch_reader(&mut self, ack: &Ack<'_>, path: &Path<'_>) {
        let offered = path.peer.edge.saturating_sub(ack.una);
        if offered < u64::from(path.peer.largest / 4)
            && !ack.recovering
            && ack.advanced == ack.delivered
        {
            (self.rwnd_override, self.met) = (0, self.met.max(Some(COLLAPSE)));
        }
    }

    #[inline(never)]
    fn steer(&mut self, ack: &Ack<'_>, spacing: Spacing, path: &mut Path<'_>) {
        match &mut self.phase {
            Phase::Idle | Phase::Measuring => {}
            Phase::Jumping(jump) => {
                let delivered = self.meter.rate().unwrap_or_default();
                let verdict = jump.on_ack(ack, spacing, delivered, &mut path.control.window);
                let cwnd = path.control.window.cwnd();
                if verdict != Verdict::Continue {
                    let ssthresh = (verdict == Verdict::AtCapacity).then_some(cwnd);
                    self.hand_over(cwnd, ssthresh, path, ack.now);
                }
            }
            Phase::Retreating(retreat) => {
                retreat.delivered += u64::from(ack.delivered);
                self.retreat(spacing, path, ack.now);
            }
        }
    }

    fn retreat(&mut self, spacing: Spacing, path: &mut Path<'_>, now: Instant) {
        let Phase::Retreating(retreat) = &mut self.phase else { return };
        let sent = path.next - self.start + (*path.resent - self.resent_before);
        let lost = sent.saturating_sub(retreat.delivered + u64::from(path.in_flight));
        let window = &mut path.control.window;
        let policed = self.congestion == Some(Congestion::Unexplained)
            && lost >= POLICED_SEGMENTS * u64::from(window.mss);
        let measured = self.meter.rate().or(spacing.capacity());
        retreat.steer(measured, policed.then(|| now - self.began), path.rtt, window);
    }

    /// Keeps what the jump's model has found, which ends with the jump.
    fn keep_findings(&mut self) {
        let Phase::Jumping(Jump { model, .. }) = &self.phase else { return };
        self.queued |= model.queued;
        self.bunched |= model.is_bunched();
        if model.has_stalled() {
            self.meet(Hazard::Radio);
        } else if model.is_contended() {
            self.meet(Hazard::Contended);
        }
    }

    fn hand_over(&mut self, cwnd: u32, ssthresh: Option<u32>, path: &mut Path<'_>, now: Instant) {
        self.keep_findings();
        path.control.hand_over(Handover { now, cwnd, ssthresh });
        (self.phase, self.rwnd_override, self.burst) = (Phase::Measuring, 0, 0);
    }

    /// Returns whether a retreat steers the recovery.
    pub(super) fn on_congestion(
        &mut self,
        signal: Signal,
        spacing: Spacing,
        path: &mut Path<'_>,
        cx: &mut Context<'_>,
    ) -> bool {
        self.keep_findings();
        (self.rwnd_override, self.burst) = (0, 0);
        let (window, lost_alone) =
            (&path.control.window, signal == Signal::Loss && self.most_senders <= 1);
        let first = if lost_alone && !self.queueing {
            Congestion::Unexplained
        } else {
            Congestion::Explained
        };
        let overflowed =
            *self.congestion.get_or_insert(first) == Congestion::Explained && lost_alone;
        let retreat = match &self.phase {
            Phase::Idle | Phase::Measuring => return false,
            Phase::Retreating(retreat) => Some(Retreat::new(retreat.rate, retreat.delivered)),
            Phase::Jumping(jump) => {
                // The controller's response can be undone, which a stall calls for. It also serves
                // where the window is a small one, or a share that the meter cannot judge.
                let ordinary = signal == Signal::Timeout
                    || jump.model.has_stalled()
                    || self.most_senders > 1
                    || (self.newcomer && window.cwnd() <= 2 * window.initial);
                let rate = rate_of(window.cwnd().into(), path.rtt.min().unwrap_or_default());
                let retreat = (!ordinary).then(|| Retreat::new(rate, jump.delivered.into()));
                if overflowed && (!jump.model.is_radio() || jump.rounds < EARLY_ROUNDS) {
                    self.meet(Hazard::Shallow);
                }
                retreat
            }
        };
        self.phase = retreat.map_or(Phase::Measuring, Phase::Retreating);
        if !self.is_steering() {
            return false;
        }
        self.retreat(spacing, path, cx.now);
        if signal == Signal::Timeout {
            let cwnd = path.control.window.cwnd();
            self.hand_over(cwnd, Some(cwnd), path, cx.now);
        }
        self.publish(spacing, path, cx);
        true
    }

    /// The window returns to what the path was seen to carry, by slow start and no further.
    pub(super) fn on_recovered(&mut self, path: &mut Path<'_>, now: Instant) {
        if let Phase::Retreating(Retreat { carried, .. }) = self.phase {
            let (rtt, cwnd) = (path.rtt.min().unwrap_or_default(), path.control.window.cwnd());
            let capacity = u32::try_from(carried.unwrap_or_default().bytes_in(rtt)).unwrap_or(cwnd);
            self.hand_over(cwnd, Some(cwnd.max(capacity)), path, now);
        }
    }

    pub(super) fn on_overrun(&mut self, path: &Path<'_>, cx: &mut Context<'_>) {
        self.rwnd_override = 0;
        // What the receiver discards is no sign of a policer.
        self.congestion = self.congestion.and(Some(Congestion::Explained));
        // Behind a hole even a quick reader overruns.
        if !path.recovering {
            self.met = Some(OVERRUN);
            if let Some(entry) = cx.cache.lookup() {
                cx.cache.write(PathEntry { notes: Note::encode(self.met), ..entry });
            }
        }
    }

    /// All is acknowledged.
    pub(super) fn finish(&mut self, spacing: Spacing, path: &mut Path<'_>, cx: &mut Context<'_>) {
        if self.is_steering() {
            // Only the part of the jump that the path carried is the connection's to keep.
            let carried = self.meter.window(path.rtt.min().unwrap_or_default()).unwrap_or(0);
            let window = &path.control.window;
            let cwnd = carried
                .min(path.una - self.start)
                .max(window.initial.into())
                .min(window.cwnd().into());
            self.hand_over(cwnd as u32, None, path, cx.now);
        }
        self.publish(spacing, path, cx);
        cx.cache.set_sending(false);
        (self.phase, self.rwnd_override) = (Phase::Idle, 0);
    }

    fn lesson(&mut self, spacing: Spacing, path: &Path<'_>, now: Instant) -> Option<Lesson> {
        let (rtt, delivered) = (path.rtt.min()?, path.una - self.start);
        self.keep_findings();
        let many = (POLICED_SEGMENTS + 1) * u64::from(path.control.window.mss);
        if self.congestion == Some(Congestion::Unexplained)
            && *path.resent - self.resent_before >= many.max(delivered / POLICED_DIVISOR)
            && self.met.is_none_or(|note| note.hazard != Hazard::Radio)
        {
            self.meet(Hazard::Policed);
        }
        let lost = self.congestion.is_some();
        Some(Lesson {
            rtt,
            delivered,
            age: now - self.began,
            measured: self.meter.rate()?,
            capacity: spacing.capacity().or((!self.bunched).then(|| spacing.lower_bound())),
            senders: self.most_senders.max(1).into(),
            limited: lost || self.queued || path.rtt.smoothed() > rtt + rtt / QUEUE_DIVISOR,
            lost,
            met: self.met,
        })
    }

    fn publish(&mut self, spacing: Spacing, path: &Path<'_>, cx: &mut Context<'_>) {
        let interval = PUBLISH_INTERVAL * (1 << self.published.min(PUBLISH_DOUBLINGS));
        let rounds = path.rtt.min().unwrap_or_default() * PUBLISH_ROUNDS;
        self.publish_at = cx.now + rounds.max(interval);
        let Some(lesson) = self.lesson(spacing, path, cx.now) else { return };
        // Another connection may have written since this one began.
        let entry = fitting_entry(lesson.rtt, cx);
        let mut held = entry.and_then(|entry| Note::decode(entry.notes));
        let bandwidth = lesson.rate(entry.map(|entry| entry.bandwidth), held);
        if self.published == 0 && held == self.note {
            held = held.and_then(Note::served);
        }
        self.published = self.published.saturating_add(1);
        let note = lesson.note(held);
        // A rate that any path is given says nothing, unless the path was its limit.
        let initial = u64::from(path.control.window.initial);
        let least = if lesson.rtt < LONG_PATH {
            initial
        } else {
            initial * u64::from(cx.shared.config.opening_windows)
        };
        let holds_less = lesson.rtt >= LONG_PATH && (lesson.limited || note.is_some());
        if bandwidth > Bandwidth::ZERO
            && (holds_less || entry.is_some() || bandwidth.bytes_in(lesson.rtt) >= least)
        {
            cx.cache.write(PathEntry { bandwidth, rtt_min: lesson.rtt, notes: Note::encode(note) });
            if std::mem::take(&mut self.newcomer) && lesson.rtt >= LONG_PATH {
                cx.cache.tell_prefix(
                    note.is_none().then_some(bandwidth),
                    lesson.limited,
                    lesson.rtt,
                );
            }
        }
    }
}
