//! One core's recycled memory, so that a record costs no allocation.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};
use headstart_stack::Chunk;

use crate::record::MAX_RECORD;
use crate::stock::RecordBuffers;

/// Each chunk has a buffer to itself, so that a stalled peer pins no memory but its own. Larger
/// chunks take one for a full record.
const SIZES: [usize; 3] = [384, 2048, 8192 + 512];
/// Buffers of each size that are tracked while in flight. Further ones are freed when done.
const MAX_LENT: usize = 4096;
/// Unused buffers that are kept of each size.
const MAX_FREE: usize = 128;
/// How many lent buffers are looked at for each one taken.
const PROBES: usize = 4;
/// Copied plaintext is carved from blocks of this size.
const COPY_BLOCK: usize = 4096;

#[derive(Default)]
pub(crate) struct Buffers {
    pools: [Pool; SIZES.len()],
    pub(crate) records: RecordBuffers,
    incoming: Vec<Vec<u8>>,
    copies: BytesMut,
}

#[derive(Default)]
struct Pool {
    /// A stack, so that the buffer most likely to be in the CPU's cache goes first.
    free: Vec<BytesMut>,
    /// Empty handles on buffers whose bytes TCP may still hold.
    lent: VecDeque<BytesMut>,
}

impl Buffers {
    /// A chunk of at most `limit` bytes, of which `fill` returns how many it wrote.
    pub(crate) fn chunk<E>(
        &mut self,
        limit: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<usize, E>,
    ) -> Result<Chunk, E> {
        let Some(class) = SIZES.iter().position(|&size| size >= limit) else {
            return self.records.chunk(fill);
        };
        let pool = &mut self.pools[class];
        pool.collect(SIZES[class]);
        let mut buffer = pool.free.pop().unwrap_or_else(|| BytesMut::with_capacity(SIZES[class]));
        buffer.resize(limit, 0);
        let len = fill(&mut buffer)?;
        buffer.truncate(len);
        let chunk = buffer.split().freeze();
        if pool.lent.len() == MAX_LENT {
            pool.lent.pop_front();
        }
        pool.lent.push_back(buffer);
        Ok(chunk.into())
    }

    pub(crate) fn copy(&mut self, data: &[u8]) -> Bytes {
        if self.copies.capacity() < data.len() && !self.copies.try_reclaim(data.len()) {
            self.copies = BytesMut::with_capacity(data.len().max(COPY_BLOCK));
        }
        self.copies.extend_from_slice(data);
        self.copies.split().freeze()
    }

    /// Space to gather and decrypt one record in.
    pub(crate) fn take_incoming(&mut self) -> Vec<u8> {
        self.incoming.pop().unwrap_or_else(|| Vec::with_capacity(MAX_RECORD))
    }

    pub(crate) fn return_incoming(&mut self, buffer: Vec<u8>) {
        if self.incoming.len() < MAX_FREE {
            self.incoming.push(buffer);
        }
    }
}

impl Pool {
    fn collect(&mut self, size: usize) {
        for _ in 0..PROBES.min(self.lent.len()) {
            let Some(mut buffer) = self.lent.pop_front() else { break };
            if !buffer.try_reclaim(size) {
                self.lent.push_back(buffer);
                if !self.free.is_empty() {
                    break;
                }
            } else if self.free.len() < MAX_FREE {
                self.free.push(buffer);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn memory_is_reused_but_never_while_tcp_holds_it() {
        let (mut buffers, mut rng) = (Buffers::default(), fastrand::Rng::with_seed(1));
        let (mut in_flight, mut addresses) = (Vec::new(), HashSet::new());
        for round in 0..20_000 {
            let (length, byte) = (rng.usize(3000..16_000), round as u8);
            let fill = |out: &mut [u8]| {
                out[..length].fill(byte);
                Ok::<_, ()>(length)
            };
            in_flight.push((buffers.chunk(length, fill).unwrap(), byte));
            if in_flight.len() > 20 {
                let (chunk, byte) = in_flight.swap_remove(rng.usize(..in_flight.len()));
                assert_eq!([chunk[0], chunk[chunk.len() - 1]], [byte; 2]);
                addresses.insert(chunk.as_ptr());
            }
        }
        let pool = &buffers.pools[SIZES.len() - 1];
        assert!(addresses.len() < 120 && pool.free.len() + pool.lent.len() < 100);
    }
}
