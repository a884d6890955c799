//! Flow control of request bodies (RFC 9113 §5.2).

/// The most bytes of bodies that the service holds for one stream, and for one connection.
pub(super) const STREAM_WINDOW: u32 = 256 << 10;
pub(super) const CONNECTION_WINDOW: u32 = 1 << 20;
/// WINDOW_UPDATE waits until it can give this much.
const MIN_INCREMENT: u32 = 32 << 10;

/// A window of `SIZE` that we give to the client.
#[derive(Default)]
pub(super) struct ReceiveWindow<const SIZE: u32> {
    /// What the client has sent and not been given back.
    used: u32,
    /// The part of that which the service still holds.
    pub held: u32,
}

impl<const SIZE: u32> ReceiveWindow<SIZE> {
    /// Returns whether `len` more bytes fit.
    pub fn charge(&mut self, len: u32) -> bool {
        let fits = len <= SIZE - self.used;
        self.used += if fits { len } else { 0 };
        fits
    }

    pub fn used(&self) -> u32 {
        self.used
    }

    /// The increment for a WINDOW_UPDATE, if one is due.
    #[inline]
    pub fn take_update(&mut self) -> Option<u32> {
        let increment = Some(self.used - self.held).filter(|&free| free >= MIN_INCREMENT)?;
        self.used = self.held;
        Some(increment)
    }
}
