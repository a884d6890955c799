//! How a body is divided.

/// A body is checksummed, read and kept in memory in pieces of this size. A body of one chunk is
/// stored in the file of its head.
pub const CHUNK: usize = 64 << 10;
/// A longer body is fetched, stored and evicted in pieces of this size, each a file.
pub(crate) const SLICE: u64 = 1 << 20;
pub(crate) const CHUNKS_PER_SLICE: u64 = SLICE / CHUNK as u64;
/// What follows each chunk in a slice's file.
pub(crate) const CHECKSUM_LEN: u64 = 4;
/// Slices are numbered in 32 bits.
pub(crate) const MAX_SIZE: u64 = (u32::MAX as u64 - 1) * SLICE;

pub(crate) fn is_embedded(size: u64) -> bool {
    size <= CHUNK as u64
}

/// The bytes of a body of `size` that the slice with this number holds.
pub(crate) fn slice_len(size: u64, slice: u64) -> u64 {
    size.saturating_sub(slice * SLICE).min(SLICE)
}

/// The length of a slice's file, for `len` bytes of a body.
pub(crate) fn file_len(len: u64) -> u64 {
    len + len.div_ceil(CHUNK as u64) * CHECKSUM_LEN
}
