//! Guarded startup: the draft's jump, made safe for real paths. docs/startup.md gives the reasons.
//!
//! The unit is the transfer: it begins when more than an initial window is waiting, and ends when
//! all is acknowledged. Each transfer reads the cache, may jump, and writes what it learned.

mod jump;
mod meter;
mod train;

use headstart_units::{Bandwidth, Duration, Instant};

use self::jump::{Jump, Verdict};
use self::meter::Meter;
use super::{Path, Policy, worth_keeping};
use crate::congestion::{Ack, Handover, Signal};
use crate::{Context, PathEntry};

/// The entry fits the path while the RTT is within this factor of its own, or within [`NEAR`].
const RTT_FACTOR: u64 = 3;
const NEAR: Duration = Duration::from_millis(1);
/// A pause shorter than this leaves the connection's own window in charge.
const PAUSE: Duration = Duration::from_millis(1);
/// A receiver is trusted past its window only on a path this long, and only if its first window
/// and its scale show a buffer that tunes itself.
const OVERRIDE_RTT: Duration = Duration::from_millis(2);
const OVERRIDE_WINDOW: u32 = 32 << 10;
const OVERRIDE_SCALE: u8 = 5;
/// Transfers for which the window is obeyed after a reader was overrun, and after a lesser sign:
/// a loss, or a window that collapsed. A reader that stays slow renews the second each time.
const OVERRUN_CAUTION: u8 = 4;
const BRIEF_CAUTION: u8 = 1;
/// The part of the measured window that a retreat keeps.
const RETREAT: f64 = 0.7;
/// A rise of the RTT by this part of it means that the path limited the rate.
const QUEUE_DIVISOR: u64 = 8;
/// An entry promises a window of at most this many times what the transfer delivered.
const MOST_EXTRAPOLATION: u64 = 16;
/// How often a long transfer writes its entry: after this many round trips, and this much time,
/// which doubles a few times as the entry settles.
const PUBLISH_ROUNDS: u64 = 4;
const PUBLISH_DOUBLINGS: u8 = 3;
const PUBLISH_INTERVAL: Duration = Duration::from_millis(250);

pub struct Guarded<'a> {
    pub history: &'a mut History,
    pub transfer: &'a mut Transfer,
}

/// What a connection remembers between its transfers.
#[derive(Debug, Default)]
pub struct History {
    /// The handshake or an earlier transfer lost packets, and no idle period has passed since.
    recent_loss: bool,
    pub jumped: bool,
}

/// In the order of use: outside a jump, a departure reads only [`Transfer::HOT`] bytes.
#[derive(Debug, Default)]
#[repr(C)]
pub struct Transfer {
    /// How far past SND.UNA the jump may send, whatever the receiver offers.
    pub rwnd_override: u32,
    /// It still counts among the connections that are sending to the peer.
    sending: bool,
    /// The path, and not the sender, limited the measured rate.
    path_limited: bool,
    /// The jump met loss or ECN.
    lost: bool,
    /// The path showed room for twice the entry's rate.
    has_headroom: bool,
    phase: Phase,
    meter: Meter,
    /// When the peer's connections are next counted, and the entry written if that is due.
    review_at: Instant,
    publish_at: Instant,
    /// SND.UNA at the start.
    start: u64,
    /// What the cache held at the start, if it fits this path.
    entry: Option<PathEntry>,
    /// The most connections that were sending to the peer at once.
    most_senders: u32,
    /// What this transfer adds to the entry's caution.
    caution: u8,
    /// How often it has written its entry.
    published: u8,
}

#[derive(Debug, Default)]
#[repr(u8)]
enum Phase {
    /// There is no transfer, and the other fields mean nothing.
    #[default]
    Idle,
    /// The controller steers, and the transfer only measures.
    Measuring,
    Jumping(Jump),
    /// Recovering from congestion during the jump, at no more than the rate that caused it.
    Retreating {
        ceiling: Bandwidth,
        carried: Option<Bandwidth>,
        rate: Bandwidth,
    },
}

impl Guarded<'_> {
    #[inline(never)]
    fn begin(&mut self, idle: Option<Duration>, path: &mut Path<'_>, cx: &mut Context<'_>) {
        let rtt = path.rtt.min().unwrap_or(Duration::MAX);
        let entry = fitting_entry(rtt, cx);
        let publish_at = cx.now + (rtt * PUBLISH_ROUNDS).max(PUBLISH_INTERVAL);
        let new =
            Transfer { start: path.una, entry, sending: true, publish_at, ..Transfer::default() };
        let transfer = &mut *self.transfer;
        *transfer = Transfer { phase: Phase::Measuring, ..new };
        cx.cache.set_sending(true);
        transfer.count_senders(cx);

        let rested = idle.is_some_and(|idle| idle > path.rtt.rto(cx.shared.config.min_rto, 0));
        self.history.recent_loss &= !rested;
        let window = &path.control.window;
        let running = self.history.jumped && idle.is_none_or(|idle| idle < PAUSE);
        if let Some(entry) =
            entry.filter(|_| !self.history.recent_loss && !running && !path.recovering)
        {
            let largest = Bandwidth::of(cx.shared.config.max_jump.into(), rtt).unwrap_or_default();
            let own = if rested { None } else { Bandwidth::of(window.cwnd().into(), rtt) };
            let rate =
                entry.bandwidth.min(largest).min(cx.shared.config.max_rate.unwrap_or(largest));
            if rate.bytes_in(rtt) >= 2 * u64::from(window.initial)
                && own.is_none_or(|own| own < rate.mul_f64(2.0))
            {
                let peer = path.peer;
                let tunes_itself =
                    peer.sack && peer.largest >= OVERRIDE_WINDOW && peer.scale >= OVERRIDE_SCALE;
                if tunes_itself && entry.caution == 0 && rtt >= OVERRIDE_RTT {
                    transfer.rwnd_override = 0xffff << peer.scale;
                }
                let open = path.next..peer.edge.max(path.una + u64::from(transfer.rwnd_override));
                let mut jump = Jump::new(rate, rtt, open, window);
                jump.doubtful = rtt.abs_diff(entry.rtt_min) > rtt / (2 * QUEUE_DIVISOR);
                transfer.phase = Phase::Jumping(jump);
                self.history.jumped = true;
                cx.shared.tally.jumps += 1;
            }
        }
    }

    fn finish(&mut self, path: &mut Path<'_>, cx: &mut Context<'_>) {
        let Some(transfer) = self.transfer.active() else { return };
        if transfer.is_steering() {
            // Only the part of the jump that the path carried is the connection's to keep.
            let carried = transfer.meter.window(path.rtt.min().unwrap_or_default()).unwrap_or(0);
            let window = &path.control.window;
            let cwnd = carried
                .min(path.una - transfer.start)
                .max(window.initial.into())
                .min(window.cwnd().into());
            transfer.hand_over(cwnd as u32, None, path, cx.now);
        }
        transfer.publish(path, cx);
        cx.cache.set_sending(false);
        (transfer.phase, transfer.rwnd_override) = (Phase::Idle, 0);
    }
}

/// The peer's entry, unless its RTT shows another path.
fn fitting_entry(rtt: Duration, cx: &mut Context<'_>) -> Option<PathEntry> {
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
            Phase::Jumping(jump) => Some(jump.pacing_rate()),
            Phase::Retreating { rate, .. } => Some(*rate),
        }
    }

    #[inline]
    fn active(&mut self) -> Option<&mut Self> {
        Some(self).filter(|transfer| !matches!(transfer.phase, Phase::Idle))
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

    /// Counts the peer's connections, which all cores change.
    fn count_senders(&mut self, cx: &Context<'_>) -> u32 {
        let senders = cx.cache.senders();
        self.most_senders = self.most_senders.max(senders);
        senders
    }

    fn hand_over(&mut self, cwnd: u32, ssthresh: Option<u32>, path: &mut Path<'_>, now: Instant) {
        path.control.hand_over(Handover { now, cwnd, ssthresh });
        (self.phase, self.rwnd_override) = (Phase::Measuring, 0);
    }

    fn steer(&mut self, ack: &Ack<'_>, path: &mut Path<'_>) {
        let rtt = ack.rtt.min().unwrap_or_default();
        let window = &path.control.window;
        let Phase::Jumping(jump) = &mut self.phase else { return self.retreat(path) };
        let verdict = jump.on_ack(ack, self.meter.window(rtt), window);
        self.path_limited |= jump.too_fast || ack.rtt.smoothed() > rtt + rtt / QUEUE_DIVISOR;
        let cwnd = window.cwnd();
        match verdict {
            Verdict::Continue => {}
            Verdict::AtCapacity => self.hand_over(cwnd, Some(cwnd), path, ack.now),
            Verdict::Contested => self.hand_over(cwnd, None, path, ack.now),
            Verdict::HasHeadroom => {
                // Slow start ends in loss, which past the window would cost far more.
                let limit = self.rwnd_override.min(cwnd.saturating_mul(2));
                self.hand_over(cwnd, None, path, ack.now);
                path.control.window.on_flight_size(cwnd);
                (self.rwnd_override, self.has_headroom) = (limit, true);
            }
        }
    }

    /// Follows the measured rate, which improves as the rest of the flight is acknowledged.
    fn retreat(&mut self, path: &mut Path<'_>) {
        let Phase::Retreating { ceiling, carried, rate } = &mut self.phase else { return };
        let safe = ceiling.mul_f64(RETREAT);
        *carried = self.meter.rate().max(*carried).min(Some(*ceiling));
        *rate = carried.map_or(safe, |carried| carried.min(safe));
        let window = &mut path.control.window;
        window
            .set(rate.bytes_in(path.rtt.min().unwrap_or_default()).max(4 * u64::from(window.mss)));
        *rate = (*rate)
            .max(Bandwidth::of(window.cwnd().into(), path.rtt.smoothed()).unwrap_or_default());
    }

    /// A window that collapses outside recovery means that the reader is not keeping up.
    fn watch_reader(&mut self, ack: &Ack<'_>, path: &Path<'_>) {
        let offered = path.peer.edge.saturating_sub(ack.una);
        if offered < u64::from(path.peer.largest / 4)
            && !ack.recovering
            && ack.advanced == ack.delivered
        {
            (self.rwnd_override, self.caution) = (0, self.caution.max(BRIEF_CAUTION));
        }
    }

    fn publish(&mut self, path: &Path<'_>, cx: &mut Context<'_>) {
        let Some(rtt) = path.rtt.min() else { return };
        let interval = PUBLISH_INTERVAL * (1 << self.published.min(PUBLISH_DOUBLINGS));
        self.publish_at = cx.now + (rtt * PUBLISH_ROUNDS).max(interval);
        self.published = self.published.saturating_add(1);
        let most =
            Bandwidth::of((path.una - self.start) * MOST_EXTRAPOLATION, rtt).unwrap_or_default();
        let Some(measured) = self.meter.rate().map(|rate| rate.min(most)) else { return };
        // Another connection may have written since this one began.
        let entry = fitting_entry(rtt, cx);
        let known = entry.map_or(Bandwidth::ZERO, |entry| entry.bandwidth);
        // Connections that share the path each see a part of it.
        let whole = measured.mul_f64(self.most_senders.max(1).into()).min(known).max(measured);
        let bandwidth = match (self.path_limited, self.has_headroom) {
            (true, _) if self.lost || whole < known.mul_f64(0.5) => whole,
            // A path that wavers keeps half of its history.
            (true, _) => Bandwidth::from_bps(whole.as_bps().midpoint(known.as_bps())).max(whole),
            (false, true) => self
                .entry
                .map_or(known, |entry| entry.bandwidth.mul_f64(1.5).min(most))
                .max(known)
                .max(measured),
            (false, false) => measured.max(known),
        };
        // A transfer that began under caution has served one turn of it.
        let held = entry.map_or(0, |entry| entry.caution);
        let served = self.entry.is_some_and(|entry| entry.caution == held);
        let caution = held.saturating_sub(served.into()).max(self.caution);
        match worth_keeping(Some(bandwidth), path) {
            Some(entry) => cx.cache.write(PathEntry { caution, ..entry }),
            None if entry.is_some() => cx.cache.forget(),
            None => {}
        }
    }
}

impl Policy for Guarded<'_> {
    fn on_established(
        &mut self,
        _entry: Option<PathEntry>,
        clean: bool,
        _path: &mut Path<'_>,
        _cx: &mut Context<'_>,
    ) {
        self.history.recent_loss = !clean;
    }

    #[inline]
    fn before_send(&mut self, idle: Option<Duration>, path: &mut Path<'_>, cx: &mut Context<'_>) {
        if self.transfer.active().is_none()
            && path.unsent + u64::from(path.in_flight) > path.control.window.initial.into()
        {
            self.begin(idle, path, cx);
        }
        let Some(transfer) = self.transfer.active() else { return };
        let sending = (path.unsent > 0 || path.recovering) && path.peer.edge > path.una;
        if std::mem::replace(&mut transfer.sending, sending) != sending {
            cx.cache.set_sending(sending);
        }
        if sending && transfer.is_steering() {
            let senders = transfer.count_senders(cx);
            if let Phase::Jumping(jump) = &mut transfer.phase {
                let window = &mut path.control.window;
                jump.before_send(path.next, senders, window);
                let opening = if jump.is_opening() { cx.shared.config.max_jump } else { u32::MAX };
                window.jump(jump.cwnd(window).min(opening.into()));
            }
        }
    }

    #[inline]
    fn on_ack(&mut self, ack: &Ack<'_>, path: &mut Path<'_>, cx: &mut Context<'_>) -> bool {
        let Some(transfer) = self.transfer.active() else { return false };
        transfer.meter.on_ack(ack, path.control.window.mss);
        transfer.watch_reader(ack, path);
        let steering = transfer.is_steering();
        if steering {
            transfer.steer(ack, path);
        }
        if ack.now >= transfer.review_at {
            transfer.review_at = ack.now + ack.rtt.min().unwrap_or_default();
            transfer.count_senders(cx);
            if ack.now >= transfer.publish_at {
                transfer.publish(path, cx);
            }
        }
        steering
    }

    fn on_congestion(&mut self, signal: Signal, path: &mut Path<'_>, cx: &mut Context<'_>) -> bool {
        self.history.recent_loss = true;
        let Some(transfer) = self.transfer.active() else { return false };
        transfer.rwnd_override = 0;
        let ceiling = match &transfer.phase {
            Phase::Idle | Phase::Measuring => return false,
            Phase::Jumping(jump) => jump.share(),
            Phase::Retreating { rate, .. } => *rate,
        };
        (transfer.path_limited, transfer.lost) = (true, true);
        transfer.caution = transfer.caution.max(BRIEF_CAUTION);
        transfer.phase = Phase::Retreating { ceiling, carried: None, rate: ceiling };
        transfer.retreat(path);
        if signal == Signal::Timeout {
            let cwnd = path.control.window.cwnd();
            transfer.hand_over(cwnd, Some(cwnd), path, cx.now);
        }
        if transfer.meter.rate().is_some() {
            transfer.publish(path, cx);
        } else if signal == Signal::Timeout {
            cx.cache.forget();
        }
        true
    }

    /// The window returns to what the path was seen to carry, by slow start and no further.
    fn on_recovered(&mut self, path: &mut Path<'_>, cx: &mut Context<'_>) {
        if let Some(transfer) = self.transfer.active()
            && let Phase::Retreating { carried, .. } = transfer.phase
        {
            let rtt = path.rtt.min().unwrap_or_default();
            let cwnd = path.control.window.cwnd();
            let capacity = carried.unwrap_or_default().bytes_in(rtt);
            transfer.hand_over(
                cwnd,
                Some(cwnd.max(u32::try_from(capacity).unwrap_or(cwnd))),
                path,
                cx.now,
            );
        }
    }

    fn on_overrun(&mut self, path: &mut Path<'_>, cx: &mut Context<'_>) {
        let Some(transfer) = self.transfer.active() else { return };
        transfer.rwnd_override = 0;
        // Behind a hole even a quick reader overruns.
        if !path.recovering {
            transfer.caution = OVERRUN_CAUTION;
        }
        if let Some(entry) = cx.cache.lookup() {
            cx.cache.write(PathEntry { caution: entry.caution.max(transfer.caution), ..entry });
        }
    }

    #[inline]
    fn on_drained(&mut self, path: &mut Path<'_>, cx: &mut Context<'_>) {
        if self.transfer.active().is_some() {
            self.finish(path, cx);
        }
    }

    fn on_close(
        &mut self,
        _estimate: Option<Bandwidth>,
        path: &mut Path<'_>,
        cx: &mut Context<'_>,
    ) {
        self.on_drained(path, cx);
    }
}
