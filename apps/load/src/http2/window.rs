//! Flow control (RFC 9113 §5.2 and §6.9).

use headstart_http2::MAX_WINDOW;

/// The bytes that may still be sent. A change of SETTINGS can make it negative.
#[derive(Clone, Copy, Debug)]
pub(super) struct Window(i64);

impl Window {
    pub fn new(size: u32) -> Self {
        Self(size.into())
    }

    pub fn available(self) -> usize {
        self.0.max(0) as usize
    }

    #[inline]
    pub fn consume(&mut self, bytes: usize) {
        self.0 -= bytes as i64;
    }

    /// `None` if the window has become too large.
    pub fn adjust(&mut self, by: i64) -> Option<()> {
        self.0 += by;
        (self.0 <= MAX_WINDOW.into()).then_some(())
    }

    /// Opens a window that is half used to `size` again, and gives the increment to announce.
    #[inline]
    pub fn replenish(&mut self, size: u32) -> Option<u32> {
        let increment = (i64::from(size) - self.0).min(MAX_WINDOW.into());
        (self.0 <= (size / 2).into()).then(|| {
            self.0 += increment;
            increment as u32
        })
    }
}
