//! What a transfer has learned, and the entry that it makes of the old one.

use headstart_units::{Bandwidth, Duration};

use super::note::{Hazard, Note};
use super::opening::rate_of;

/// An entry promises a window of at most this many times what the transfer delivered.
const MOST_EXTRAPOLATION: u64 = 16;

/// A transfer that met no limit leaves up to this many times its rate, if the link has the room.
const HEADROOM: f64 = 8.0;

/// A transfer so far.
#[derive(Clone, Copy, Debug)]
pub struct Lesson {
    pub rtt: Duration,
    /// The bytes delivered, and the time since the first left.
    pub delivered: u64,
    pub age: Duration,
    /// The best rate of a run of data, and the rate that a burst's ACKs showed.
    pub measured: Bandwidth,
    pub capacity: Option<Bandwidth>,
    /// The most connections that were sending to the peer at once.
    pub senders: u32,
    /// A queue or a loss showed that the path, and not the sender, limited the rate.
    pub limited: bool,
    pub lost: bool,
    /// The gravest hazard that the transfer met.
    pub met: Option<Note>,
}

fn is_radio(note: Option<Note>) -> bool {
    note.is_some_and(|note| note.hazard == Hazard::Radio)
}

impl Lesson {
    /// The entry's rate, which was `known` with the `note`.
    pub fn rate(&self, known: Option<Bandwidth>, note: Option<Note>) -> Bandwidth {
        let most = rate_of(self.delivered.saturating_mul(MOST_EXTRAPOLATION), self.rtt);
        let (measured, old) = (self.measured.min(most), known.unwrap_or_default());
        // Connections that share the path each see a part of it.
        let ceiling = self.capacity.unwrap_or_default().max(old);
        let whole = measured.mul_f64(self.senders.into()).min(ceiling).max(measured);
        let midway = |rate: Bandwidth| Bandwidth::from_bps(rate.as_bps().midpoint(old.as_bps()));
        if !self.limited {
            // Pacing hid the rest of the link from the meter.
            let next = self.capacity.unwrap_or_default().min(whole.mul_f64(HEADROOM)).min(most);
            next.max(whole).max(old)
        } else if self.senders > 1 && known.is_some() && !self.lost {
            whole.max(old)
        } else if is_radio(self.met) || is_radio(note) {
            // Its best run is a burst, and its rate is another one at each visit.
            let bytes = self.delivered.saturating_mul(self.senders.into());
            let mean = rate_of(bytes, self.age - self.rtt).min(whole);
            if known.is_some() { midway(mean) } else { mean }
        } else if self.lost || whole < old.mul_f64(0.5) {
            whole
        } else {
            // A path that wavers keeps half of its history.
            midway(whole).max(whole)
        }
    }

    /// The graver of the entry's note and the transfer's. Stalls explain what an earlier transfer
    /// took for other flows' queue.
    pub fn note(&self, held: Option<Note>) -> Option<Note> {
        held.filter(|held| held.hazard != Hazard::Contended || !is_radio(self.met)).max(self.met)
    }
}
