//! The bursts in flight that no loss, reordering or timer has touched, in eight bytes each.
//!
//! They are the newest part of the flight. When recovery needs to know of single segments, the
//! oldest bursts move to the [`Scoreboard`](super::Scoreboard).

use headstart_memory::{Key, Slab};
use headstart_units::Instant;

use super::Delivery;

/// The bursts in a block, which then fills a cache line.
const BLOCK: u8 = 7;

#[derive(Debug, Default)]
#[repr(align(64))]
pub struct Block {
    bursts: [Packed; BLOCK as usize],
    next: Option<Key>,
}

/// The blocks of all of a core's connections.
pub type Blocks = Slab<Block>;

/// How many segments carry `len` bytes; one, if there are none.
#[inline]
pub fn segments_in(len: u32, mss: u32) -> u32 {
    if len <= 2 * mss { 1 + u32::from(len > mss) } else { len.div_ceil(mss) }
}

/// New data that left at one time, in segments of the sender's MSS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SentBurst {
    pub sent: Instant,
    /// Its payload.
    pub len: u16,
    pub fin: bool,
    /// Each segment ended beyond the receiver's window.
    pub past_window: bool,
}

impl SentBurst {
    #[inline]
    pub fn sequence_len(&self) -> u32 {
        u32::from(self.len) + u32::from(self.fin)
    }

    #[inline]
    fn segments(&self, mss: u32) -> u32 {
        segments_in(self.len.into(), mss)
    }
}

/// The send time keeps 46 bits, which reach nine hours back. A timer moves a burst long before.
#[derive(Clone, Copy, Debug, Default)]
struct Packed(u64);

impl Packed {
    const TIME_SHIFT: u32 = 18;

    #[inline]
    fn new(SentBurst { sent, len, fin, past_window }: SentBurst) -> Self {
        let flags = u64::from(past_window) << 17 | u64::from(fin) << 16;
        Self(sent.as_nanos() << Self::TIME_SHIFT | flags | u64::from(len))
    }

    #[inline]
    fn get(self, now: Instant) -> SentBurst {
        let offset = self.0.wrapping_sub(now.as_nanos() << Self::TIME_SHIFT) as i64;
        SentBurst {
            sent: Instant::from_nanos(
                now.as_nanos().wrapping_add_signed(offset >> Self::TIME_SHIFT),
            ),
            len: self.0 as u16,
            fin: self.0 >> 16 & 1 != 0,
            past_window: self.0 >> 17 & 1 != 0,
        }
    }
}

/// A queue of bursts that ends at SND.NXT.
#[derive(Debug, Default)]
pub struct Bursts {
    /// The first block and the last, unless the queue is empty.
    ends: Option<(Key, Key)>,
    /// The first block's `next`, for prefetching.
    second: Option<Key>,
    /// The first burst's place in its block, and the place after the last one's.
    head: u8,
    tail: u8,
    /// The sequence space of them all.
    len: u32,
    segments: u32,
}

impl Bursts {
    #[inline]
    pub fn sequence_len(&self) -> u32 {
        self.len
    }

    #[inline]
    pub fn segments(&self) -> u32 {
        self.segments
    }

    /// Prefetches what [`Bursts::acknowledge`] reads.
    #[inline]
    pub fn prefetch_oldest(&self, blocks: &Blocks) {
        for key in self.ends.map(|(first, _)| first).into_iter().chain(self.second) {
            blocks.prefetch(key, size_of::<Block>());
        }
    }

    /// Prefetches what [`Bursts::push`] writes.
    #[inline]
    pub fn prefetch_newest(&self, blocks: &Blocks) {
        self.ends.inspect(|(_, last)| blocks.prefetch(*last, size_of::<Block>()));
    }

    #[inline(always)]
    pub fn push(&mut self, burst: SentBurst, mss: u32, blocks: &mut Blocks) {
        let last = match self.ends {
            Some((_, last)) if self.tail < BLOCK => last,
            ends => {
                let new = blocks.take();
                if let Some((_, last)) = ends {
                    blocks[last].next = Some(new);
                    self.second.get_or_insert(new);
                }
                (self.ends, self.tail) = (Some((ends.map_or(new, |(first, _)| first), new)), 0);
                new
            }
        };
        blocks[last].bursts[usize::from(self.tail)] = Packed::new(burst);
        self.tail += 1;
        self.len += burst.sequence_len();
        self.segments += burst.segments(mss);
    }

    #[inline]
    pub fn first(&self, now: Instant, blocks: &Blocks) -> Option<SentBurst> {
        self.ends.map(|(first, _)| blocks[first].bursts[usize::from(self.head)].get(now))
    }

    /// Removes `burst`, which is [`Bursts::first`].
    #[inline(always)]
    pub fn pop(&mut self, burst: &SentBurst, mss: u32, blocks: &mut Blocks) {
        let Some((first, last)) = self.ends else { return };
        self.len -= burst.sequence_len();
        self.segments -= burst.segments(mss);
        self.head += 1;
        if self.len == 0 || self.head == BLOCK {
            self.ends = blocks[first].next.take().map(|second| (second, last));
            (self.head, self.second) = (0, self.ends.and_then(|(first, _)| blocks[first].next));
            blocks.give(first);
        }
    }

    /// Takes a cumulative ACK up to `una`, where `next` is SND.NXT. Returns false if it ends
    /// inside a segment, which only the scoreboard can record; that burst is then left whole.
    #[inline]
    pub fn acknowledge(
        &mut self,
        (una, next): (u64, u64),
        (now, mss): (Instant, u32),
        delivery: &mut Delivery,
        blocks: &mut Blocks,
    ) -> bool {
        while let Some((first, _)) = self.ends.filter(|_| next - u64::from(self.len) < una) {
            let start = next - u64::from(self.len);
            let place = &mut blocks[first].bursts[usize::from(self.head)];
            let (burst, covered) = (place.get(now), (una - start) as u32);
            if covered >= burst.sequence_len() {
                let len = burst.sequence_len();
                delivery.add_original(burst.sent, start + u64::from(len), len);
                self.pop(&burst, mss, blocks);
            } else if covered < burst.len.into() && covered % mss == 0 {
                *place = Packed::new(SentBurst { len: burst.len - covered as u16, ..burst });
                self.len -= covered;
                self.segments -= covered / mss;
                delivery.add_original(burst.sent, una, covered);
            } else {
                return false;
            }
        }
        true
    }

    #[inline]
    pub fn clear(&mut self, blocks: &mut Blocks) {
        let mut block = std::mem::take(self).ends.map(|(first, _)| first);
        while let Some(key) = block {
            block = blocks[key].next.take();
            blocks.give(key);
        }
    }
}

#[cfg(test)]
mod tests {
    use headstart_units::Duration;

    use super::super::Scoreboard;
    use super::*;

    /// The scoreboard, with a record for every segment, is the plain model.
    #[test]
    fn acks_deliver_what_they_deliver_on_the_scoreboard() {
        const MSS: u32 = 1000;
        let (mut rng, mut blocks) = (fastrand::Rng::with_seed(8), Blocks::new(0));
        let (mut bursts, mut board) = (Bursts::default(), Scoreboard::default());
        // The packed times wrap during the test.
        let (mut now, mut next) = (Instant::from_nanos((3 << 46) - 10_000_000_000), 0);
        let mut ends = std::collections::VecDeque::new();
        for _ in 0..50_000 {
            now += Duration::from_nanos(rng.u64(..1_000_000));
            if rng.bool() {
                let len = [MSS * rng.u32(1..5), rng.u32(1..64_000)][usize::from(rng.u8(..9) == 0)];
                let sent = now + Duration::from_nanos(rng.u64(..50_000));
                let burst =
                    SentBurst { sent, len: len as u16, fin: false, past_window: rng.bool() };
                bursts.push(burst, MSS, &mut blocks);
                let end = next + u64::from(len);
                board.push(next..end, false, MSS, sent, false);
                ends.extend((next + u64::from(MSS)..end).step_by(MSS as usize).chain([end]));
                next = end;
            } else if let Some(una) = ends.drain(..rng.usize(..13).min(ends.len())).next_back() {
                let [mut ours, mut plain] = [(); 2].map(|()| Delivery::new(now));
                assert!(bursts.acknowledge((una, next), (now, MSS), &mut ours, &mut blocks));
                board.acknowledge(una, &mut plain);
                assert_eq!(ours, plain);
            }
            assert_eq!(bursts.segments() as usize, board.segments());
            assert!(blocks.in_use() <= 2 + ends.len() / usize::from(BLOCK));
        }
        bursts.clear(&mut blocks);
        assert_eq!(blocks.in_use(), 0);
    }
}
