//! Byte buffers of one size, cut from regions of hugepages.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::{Buf, Bytes, BytesMut};

use crate::{CACHE_LINE, advice};

/// A region is reserved at once, and takes memory only as its buffers are used.
const REGION: usize = 64 << 20;
/// The unused buffers that keep their memory. The pages of further ones go back to the kernel.
const KEPT_BYTES: usize = 8 << 20;

/// Lends buffers to any thread. Taking and dropping one both lock the pool for a moment.
#[derive(Clone)]
pub struct BufferPool {
    size: usize,
    stock: Arc<Mutex<Stock>>,
}

#[derive(Default)]
struct Stock {
    resident: Vec<BytesMut>,
    released: Vec<BytesMut>,
    /// What is left of the latest region.
    uncut: BytesMut,
}

/// Memory that returns to its pool when dropped. It begins on a cache line.
pub struct Buffer {
    bytes: BytesMut,
    len: usize,
    pool: BufferPool,
}

impl BufferPool {
    /// A pool of buffers that hold up to `size` bytes.
    pub fn new(size: usize) -> Self {
        Self { size: size.next_multiple_of(CACHE_LINE), stock: Arc::default() }
    }

    /// A buffer of `len` bytes, which may hold an earlier user's. `None` if that is more than the
    /// pool's size, or if memory has run out.
    pub fn take(&self, len: usize) -> Option<Buffer> {
        if len > self.size {
            return None;
        }
        let mut bytes = self.stock().take(self.size)?;
        bytes.resize(self.size, 0);
        Some(Buffer { bytes, len, pool: self.clone() })
    }

    fn stock(&self) -> MutexGuard<'_, Stock> {
        self.stock.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Stock {
    fn take(&mut self, size: usize) -> Option<BytesMut> {
        if let Some(bytes) = self.resident.pop().or_else(|| self.released.pop()) {
            return Some(bytes);
        }
        if self.uncut.capacity() < size {
            let mut region = Vec::<u8>::new();
            region.try_reserve_exact(REGION.max(size + CACHE_LINE)).ok()?;
            advice::use_hugepages(region.spare_capacity_mut());
            let lead = region.as_ptr().addr().wrapping_neg() % CACHE_LINE;
            region.resize(lead, 0);
            self.uncut = Bytes::from(region).into();
            self.uncut.advance(lead);
        }
        let rest = self.uncut.split_off(size);
        Some(std::mem::replace(&mut self.uncut, rest))
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.len]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut bytes = std::mem::take(&mut self.bytes);
        let mut stock = self.pool.stock();
        if stock.resident.len() * self.pool.size < KEPT_BYTES {
            return stock.resident.push(bytes);
        }
        drop(stock);
        advice::release(&mut bytes);
        self.pool.stock().released.push(bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_apart_and_are_used_again() {
        const SIZE: usize = 67_001;
        let pool = BufferPool::new(SIZE);
        let fill = |index: usize| {
            let mut buffer = pool.take(SIZE).unwrap();
            buffer.as_mut().fill(index as u8);
            (buffer, index as u8)
        };
        let addresses = |buffers: &[(Buffer, u8)]| {
            let mut all: Vec<_> = buffers.iter().map(|(b, _)| b.as_ref().as_ptr().addr()).collect();
            all.sort();
            all
        };
        // More than a region, and half of them go back between neighbours that stay.
        let mut buffers: Vec<_> = (0..1100).map(fill).collect();
        let before = addresses(&buffers);
        assert_eq!(before[1] - before[0], SIZE.next_multiple_of(CACHE_LINE));
        buffers.retain(|(_, byte)| byte % 2 == 1);
        buffers.extend((0..550).map(fill));
        assert_eq!(addresses(&buffers), before);
        assert!(before.iter().all(|address| address % CACHE_LINE == 0));
        assert!(buffers.iter().all(|(buffer, byte)| *buffer.as_ref() == [*byte; SIZE]));
        assert!(pool.take(SIZE + CACHE_LINE).is_none());
    }
}
