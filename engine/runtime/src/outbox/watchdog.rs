//! Notices a transmit queue that has a link and takes no frames.
//!
//! A driver has one answer for a full ring, for a frame that it will never take, and for a device
//! that hangs. Only time tells them apart.

/// In ticks of 100 ms. They are counted, not timed, so a pause of the process is no evidence.
const SUSPECT_FRAME: u32 = 10;
const STUCK: u32 = 50;

#[derive(Default)]
pub(super) struct Watchdog {
    sent: u64,
    /// The ticks at which frames were waiting, since the last one left.
    waited: u32,
}

impl Watchdog {
    /// Takes the count of frames that have left. Returns whether those in the way should go.
    pub(super) fn tick(&mut self, sent: u64, is_waiting: bool, has_link: bool) -> bool {
        if std::mem::replace(&mut self.sent, sent) != sent || !has_link {
            self.waited = 0;
            return false;
        }
        self.waited = self.waited.saturating_add(is_waiting.into());
        is_waiting && self.waited.is_multiple_of(SUSPECT_FRAME)
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.waited >= STUCK
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_frames_that_wait_on_a_link_count() {
        let mut watchdog = Watchdog::default();
        for tick in 0..1000 {
            // Slow, then idle, then without a link.
            let (sent, is_waiting) = (tick.min(300) / 9, !(300..600).contains(&tick));
            assert!(!watchdog.tick(sent, is_waiting, tick < 600) && !watchdog.is_stuck(), "{tick}");
        }
        let drops = (0..STUCK).filter(|_| watchdog.tick(33, true, true)).count();
        assert!(drops == 5 && watchdog.is_stuck());
        watchdog.tick(34, true, true);
        assert!(!watchdog.is_stuck());
    }
}
