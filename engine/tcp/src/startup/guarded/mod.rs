//! Guarded startup: the draft's jump, made safe for real paths. docs/startup.md gives the reasons.
//!
//! The unit is the transfer: it begins when more than an initial window is waiting, and ends when
//! all is acknowledged. It goes through these modules in order:
//!
//! 1. [`opening`] plans the first round trip from the cache's entry, its [`note`] and the [`probe`].
//! 2. [`jump`] steers the window by the [`model`] of the path, until the controller takes over.
//! 3. [`retreat`] steers instead if the jump meets loss.
//! 4. [`lesson`] makes the next entry from what the [`meter`] has measured.

mod jump;
mod lesson;
mod meter;
mod model;
mod note;
mod opening;
mod probe;
mod retreat;
mod transfer;

use headstart_units::{Bandwidth, Duration};

use self::jump::Jump;
use self::note::Hazard;
use self::opening::Prior;
use self::probe::Spacing;
pub use self::transfer::Transfer;
use self::transfer::{LONG_PATH, fitting_entry};
use super::{Path, Policy};
use crate::congestion::{Ack, Signal};
use crate::{Context, PathEntry};

/// A pause shorter than this leaves the connection's own window in charge.
const PAUSE: Duration = Duration::from_millis(1);
/// A receiver is trusted past its window only if its first window and its scale show a buffer that
/// tunes itself.
const OVERRIDE_WINDOW: u32 = 32 << 10;
const OVERRIDE_SCALE: u8 = 5;
/// An RTT that differs from the entry's by this part of it, and this much more, is another user's.
const SHARED_DIVISOR: u64 = 5;
const SHARED_MARGIN: Duration = Duration::from_millis(10);

pub struct Guarded<'a> {
    pub history: &'a mut History,
    pub transfer: &'a mut Transfer,
}

/// What a connection remembers between its transfers.
#[derive(Debug, Default)]
pub struct History {
    spacing: Spacing,
    /// The handshake or an earlier transfer lost packets, and no idle period has passed since.
    recent_loss: bool,
    /// A transfer has begun with a jump, and one has done so at a cached rate.
    pub opened: bool,
    pub jumped: bool,
}

impl Guarded<'_> {
    #[inline(never)]
    fn begin(&mut self, idle: Option<Duration>, path: &Path<'_>, cx: &mut Context<'_>) {
        let rtt = path.rtt.min().unwrap_or(Duration::MAX);
        let entry = fitting_entry(rtt, cx);
        self.transfer.begin(entry, rtt, path, cx);
        let rested = idle.is_some_and(|idle| idle > path.rtt.rto(cx.shared.config.min_rto, 0));
        self.history.recent_loss &= !rested;
        let running = self.history.opened && idle.is_none_or(|idle| idle < PAUSE);
        if !self.history.recent_loss && !running && !path.recovering && rtt < Duration::MAX {
            let prior = self.prior(entry, rtt, path, cx);
            self.open(&prior, rested, path, cx);
        }
    }

    /// What the peer's entry, or else its prefix, says of this path.
    fn prior(
        &mut self,
        entry: Option<PathEntry>,
        rtt: Duration,
        path: &Path<'_>,
        cx: &Context<'_>,
    ) -> Prior {
        let (config, spacing) = (&cx.shared.config, self.history.spacing);
        let mut hazard = self.transfer.hazard();
        let margin = rtt / SHARED_DIVISOR + SHARED_MARGIN;
        if hazard != Some(Hazard::Radio)
            && entry.is_some_and(|entry| rtt.abs_diff(entry.rtt_min) > margin)
        {
            self.transfer.meet(Hazard::Shared);
            hazard = hazard.max(Some(Hazard::Shared));
        }
        let known = match entry {
            // The entry may be another user's, and only a probe would keep it within this line.
            _ if hazard == Some(Hazard::Shared) && spacing.capacity().is_none() => None,
            Some(entry) => Some(entry.bandwidth),
            None if rtt < LONG_PATH => None,
            None => cx.cache.prefix_rate(rtt),
        };
        let known = known.unwrap_or_default().min(config.max_rate.unwrap_or(Bandwidth::UNLIMITED));
        // A neighbour's rate waits until a burst has shown that this line is not a slow one.
        let (rate, deferred) = if entry.is_none() && spacing == Spacing::Unknown {
            (Bandwidth::ZERO, known.bytes_in(rtt).min(config.max_jump.into()))
        } else {
            (known, 0)
        };
        // An initial window counts with what TLS's handshake has added to it.
        let window = &path.control.window;
        let initial = window.cwnd().clamp(window.initial, window.initial + window.initial / 4);
        let windows = if rtt < LONG_PATH { 0 } else { config.opening_windows };
        let least = (u64::from(initial) * u64::from(windows)).min(config.max_jump.into());
        Prior { rtt, rate, spacing, hazard, least, deferred }
    }

    /// Begins a jump, unless the controller's own window will do.
    fn open(&mut self, prior: &Prior, rested: bool, path: &Path<'_>, cx: &mut Context<'_>) {
        let (window, config, peer) = (&path.control.window, &cx.shared.config, path.peer);
        let (initial, long) = (u64::from(window.initial), prior.rtt >= LONG_PATH);
        let own = if rested { initial } else { window.cwnd().into() };
        let mut opening = prior.opening(window);
        opening.window = opening.window.min(config.max_jump.into()).max(own.min(prior.least));
        if config.max_rate.is_some() {
            opening.burst = 0;
        }
        let cached = prior.rate > Bandwidth::ZERO || prior.deferred > 0;
        if prior.hazard == Some(Hazard::Policed)
            || own >= 2 * opening.window
            || (!long && opening.window < 2 * initial)
            || (!cached && config.opening_windows <= 1)
        {
            return;
        }
        let tunes_itself =
            peer.sack && peer.largest >= OVERRIDE_WINDOW && peer.scale >= OVERRIDE_SCALE;
        if tunes_itself && long && prior.hazard != Some(Hazard::SlowReader) {
            self.transfer.rwnd_override = 0xffff << peer.scale;
        }
        self.transfer.jump(Jump::new(prior, opening, window));
        self.history.opened = true;
        self.history.jumped |= cached;
        cx.shared.tally.jumps += u64::from(cached);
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
        if !self.transfer.is_active()
            && path.unsent + u64::from(path.in_flight) > path.control.window.initial.into()
        {
            self.begin(idle, path, cx);
        }
        if path.una == path.next {
            self.transfer.probe.begin(cx.now);
        }
        if self.transfer.is_active() {
            self.transfer.before_send(self.history.spacing, path, cx);
        }
    }

    #[inline]
    fn on_ack(&mut self, ack: &Ack<'_>, path: &mut Path<'_>, cx: &mut Context<'_>) -> bool {
        let spacing = &mut self.history.spacing;
        self.transfer.probe.on_ack(ack, path.control.window.mss, spacing);
        self.transfer.is_active() && self.transfer.on_ack(ack, *spacing, path, cx)
    }

    fn on_congestion(&mut self, signal: Signal, path: &mut Path<'_>, cx: &mut Context<'_>) -> bool {
        self.history.recent_loss = true;
        self.transfer.is_active()
            && self.transfer.on_congestion(signal, self.history.spacing, path, cx)
    }

    fn on_recovered(&mut self, path: &mut Path<'_>, cx: &mut Context<'_>) {
        self.transfer.on_recovered(path, cx.now);
    }

    fn on_overrun(&mut self, path: &mut Path<'_>, cx: &mut Context<'_>) {
        if self.transfer.is_active() {
            self.transfer.on_overrun(path, cx);
        }
    }

    #[inline]
    fn on_drained(&mut self, path: &mut Path<'_>, cx: &mut Context<'_>) {
        if self.transfer.is_active() {
            self.transfer.finish(self.history.spacing, path, cx);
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
