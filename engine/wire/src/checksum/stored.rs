//! Sums that are kept behind their payload, so that the checksum of any part of it costs two
//! blocks to read, whatever its length and alignment.
//!
//! The payload is padded to whole blocks. After it comes, for each block from the last to the
//! first, the sum of all the blocks before that one. The memory's end thus locates the sums.

use super::Sum;

/// One cache line.
const BLOCK: usize = 64;

/// Ones for the first n bytes of a block, from offset `BLOCK - n`.
const MASKS: [u8; 2 * BLOCK] = {
    let mut masks = [0; 2 * BLOCK];
    let mut at = 0;
    while at < BLOCK {
        (masks[at], at) = (0xff, at + 1);
    }
    masks
};

/// The payload's end lies in a block too.
const fn blocks(payload: usize) -> usize {
    payload / BLOCK + 1
}

/// The memory that `payload` bytes take with their sums.
pub const fn len_with_sums(payload: usize) -> usize {
    blocks(payload) * (BLOCK + 2)
}

/// Writes the sums behind the first `payload` bytes of `memory`, which has [`len_with_sums`] bytes.
pub fn write_sums(memory: &mut [u8], payload: usize) {
    let (data, sums) = memory.split_at_mut(blocks(payload) * BLOCK);
    let mut before = Sum::ZERO;
    for (block, sum) in data.as_chunks().0.iter().zip(sums.as_chunks_mut().0.iter_mut().rev()) {
        *sum = before.fold().to_le_bytes();
        before = before + native_sum(block, BLOCK);
    }
}

/// The sum of the first `len` bytes of a block, as little-endian words.
#[inline]
fn native_sum(block: &[u8; BLOCK], len: usize) -> u32 {
    let masks = MASKS[BLOCK - len..][..BLOCK].as_chunks().0;
    let lanes = block.as_chunks().0.iter().zip(masks);
    let lanes = lanes.map(|(lane, mask)| u32::from_le_bytes(*lane) & u32::from_le_bytes(*mask));
    lanes.map(|lane| (lane & 0xffff) + (lane >> 16)).sum()
}

/// Where the sum of the blocks before `offset` lies.
#[inline]
fn position(memory: &[u8], offset: usize) -> usize {
    memory.len() - 2 * blocks(offset)
}

/// The two addresses that [`sum`] reads for a range that starts or ends at `offset`.
#[inline]
pub fn addresses(memory: &[u8], offset: usize) -> [usize; 2] {
    [offset, position(memory, offset)].map(|at| memory.as_ptr().addr() + at)
}

/// The sum of `range` of the payload in `memory`.
///
/// # Panics
/// If the range is not within the payload.
#[inline]
pub fn sum(memory: &[u8], range: std::ops::Range<usize>) -> Sum {
    let before = |offset: usize| {
        let at = position(memory, offset);
        let blocks = u16::from_le_bytes([memory[at], memory[at + 1]]);
        u32::from(blocks) + native_sum(&memory.as_chunks().0[offset / BLOCK], offset % BLOCK)
    };
    // In ones' complement, adding the inverse subtracts.
    let native = Sum::ZERO + before(range.end) + !before(range.start);
    if range.start.is_multiple_of(2) { native.at_odd_offset() } else { native }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_has_the_sum_of_its_bytes() {
        let mut rng = fastrand::Rng::with_seed(1071);
        for len in (0..200).chain([65_535, 65_536, 300_001]) {
            let byte = [None, None, Some(0), Some(0xff)][rng.usize(..4)];
            let mut memory: Vec<u8> = (0..len_with_sums(len)).map(|_| rng.u8(..)).collect();
            byte.inspect(|&byte| memory[..len].fill(byte));
            write_sums(&mut memory, len);
            for _ in 0..200 {
                let start = rng.usize(..=len);
                let range = start..[len, rng.usize(start..=len)][rng.usize(..2)];
                // Zero has two forms, which agree once a header is added.
                let (stored, read) = (sum(&memory, range.clone()), Sum::of(&memory[range.clone()]));
                assert_eq!((stored + 6).fold(), (read + 6).fold(), "{range:?} of {len}");
            }
        }
    }
}
