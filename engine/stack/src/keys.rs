//! Keyed hashes, so that no peer can choose a collision or guess a sequence number.

use std::hash::Hasher;

use headstart_wire::{Address, Flow};
use siphasher::sip::SipHasher13;

use crate::index::Hash;

/// What a hash is for. Each use has its own key.
#[derive(Clone, Copy)]
pub enum Purpose {
    Table,
    Sequence,
    Cookie,
    Peer,
}

#[derive(Clone, Copy)]
pub struct Keys(u64, u64);

impl Keys {
    pub fn new(secret: [u8; 16]) -> Self {
        let secret = u128::from_le_bytes(secret);
        Self((secret >> 64) as u64, secret as u64)
    }

    #[inline]
    fn hasher(self, purpose: Purpose) -> SipHasher13 {
        SipHasher13::new_with_keys(self.0, self.1 ^ purpose as u64)
    }

    /// The hash of a flow and one more word.
    #[inline]
    pub fn flow(self, purpose: Purpose, flow: &Flow, extra: u32) -> u64 {
        let mut hasher = self.hasher(purpose);
        let (local, peer) = (flow.local.to_bits(), flow.peer.to_bits());
        if flow.local.is_v4() {
            hasher.write_u64((local as u64) << 32 | u64::from(peer as u32));
        } else {
            [local >> 64, local, peer >> 64, peer]
                .into_iter()
                .for_each(|word| hasher.write_u64(word as u64));
        }
        hasher.write_u64(
            u64::from(extra) << 32 | u64::from(flow.local_port) << 16 | u64::from(flow.peer_port),
        );
        hasher.finish()
    }

    #[inline]
    pub fn word(self, purpose: Purpose, word: u64) -> u64 {
        let mut hasher = self.hasher(purpose);
        hasher.write_u64(word);
        hasher.finish()
    }
}

/// One subscriber: an IPv4 address, or an IPv6 /64.
#[inline]
pub fn subscriber(peer: Address) -> u64 {
    (if peer.is_v4() { peer.to_bits() } else { peer.to_bits() >> 64 }) as u64
}

/// The hash of the connection tables, which runs for every segment and whose values no peer sees.
///
/// It multiplies each word of the flow by a secret and keeps the top of the sum. That is strongly
/// universal (Dietzfelbinger, 1996): any two flows collide only by chance. SipHash takes five
/// times as long.
pub struct FlowHasher([u64; 10]);

impl FlowHasher {
    pub fn new(keys: Keys) -> Self {
        Self(std::array::from_fn(|index| keys.word(Purpose::Table, index as u64)))
    }

    #[inline]
    pub fn hash(&self, flow: &Flow) -> Hash {
        let (local, peer) = (flow.local.to_bits(), flow.peer.to_bits());
        let term = |key: usize, word: u32| self.0[key].wrapping_mul(word.into());
        let pair = |at: usize| {
            term(2 * at, (local >> (32 * at)) as u32)
                .wrapping_add(term(2 * at + 1, (peer >> (32 * at)) as u32))
        };
        let ports = u32::from(flow.local_port) << 16 | u32::from(flow.peer_port);
        let mut sum = self.0[9].wrapping_add(term(8, ports)).wrapping_add(pair(0));
        if !flow.local.is_v4() {
            sum = (1..4).map(pair).fold(sum, u64::wrapping_add);
        }
        // Neighbouring flows give evenly spaced sums, which for some secrets fill few buckets.
        let top = (sum >> 32) as u32;
        let mixed = (top ^ top >> 16).wrapping_mul(0x9e37_79b1);
        Hash::new(mixed ^ mixed >> 15)
    }
}
