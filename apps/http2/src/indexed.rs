//! Field blocks that can be used again without HPACK's work.

/// The most fields of such a block.
const MAX_FIELDS: usize = 23;

/// A block in which each byte names an entry of HPACK's tables (RFC 7541 §6.1). It changes no table,
/// so it stands for the same fields until another block does.
#[derive(Clone, Copy)]
pub(crate) struct IndexedBlock {
    bytes: [u8; MAX_FIELDS],
    len: u8,
}

impl IndexedBlock {
    /// `None` for any other block.
    pub fn new(block: &[u8]) -> Option<Self> {
        let mut bytes = [0; MAX_FIELDS];
        bytes.get_mut(..block.len())?.copy_from_slice(block);
        // 0xff begins an index of several bytes.
        let is_indexed = block.iter().all(|byte| (0x81..0xff).contains(byte));
        is_indexed.then_some(Self { bytes, len: block.len() as u8 })
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}
