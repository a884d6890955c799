//! A hierarchical timing wheel with one timer for each connection. It holds departure times and
//! protocol timers alike, at constant cost whatever their number.

use headstart_memory::HugeVec;
use headstart_units::Instant;

/// A tick is 256 ns.
const TICK_BITS: u32 = 8;
const SLOT_BITS: u32 = 6;
const SLOTS: usize = 1 << SLOT_BITS;
const LEVELS: usize = (u64::BITS - TICK_BITS).div_ceil(SLOT_BITS) as usize;
/// The lists' heads come first among the nodes: one for each slot, and one for the timers of
/// slots whose time has come.
const PENDING: u32 = (LEVELS * SLOTS) as u32;
const HEADS: u32 = PENDING + 1;
/// Timers handled in one call, and between looks at the slots. A million timers may share a far
/// slot; the newest come first, so a departure does not wait behind them.
const STEPS: usize = 256;
const STEPS_PER_SLOT: usize = 64;
const UNSET: u64 = u64::MAX;

#[derive(Clone, Copy)]
struct Node {
    tick: u64,
    next: u32,
    previous: u32,
}

pub struct Wheel {
    nodes: HugeVec<Node>,
    occupied: [u64; LEVELS],
    /// A bit for each level that has an occupied slot.
    levels: u16,
    elapsed: u64,
}

impl Wheel {
    /// A wheel for timers numbered below `timers`.
    pub fn new(timers: usize) -> Self {
        let mut nodes = HugeVec::new(timers + HEADS as usize);
        (0..HEADS).for_each(|head| nodes.push(Node { tick: UNSET, next: head, previous: head }));
        Self { nodes, occupied: [0; LEVELS], levels: 0, elapsed: 0 }
    }

    /// Makes the timer fire no later than `deadline`. One that is set earlier stays so.
    #[inline]
    pub fn schedule(&mut self, timer: u32, deadline: Instant) {
        let (node, tick) = (timer + HEADS, deadline.as_nanos().div_ceil(1 << TICK_BITS));
        if deadline != Instant::NEVER
            && self.nodes.get(node as usize).is_none_or(|node| tick < node.tick)
        {
            while node as usize >= self.nodes.len() {
                self.nodes.push(Node { tick: UNSET, next: 0, previous: 0 });
            }
            self.cancel(timer);
            self.link(node, tick);
        }
    }

    #[inline]
    pub fn cancel(&mut self, timer: u32) {
        if self.nodes.get((timer + HEADS) as usize).is_some_and(|node| node.tick != UNSET) {
            self.unlink(timer + HEADS);
        }
    }

    fn link(&mut self, node: u32, tick: u64) {
        let mut head = PENDING;
        if tick > self.elapsed {
            let level = (tick ^ self.elapsed).ilog2() / SLOT_BITS;
            let slot = (tick >> (level * SLOT_BITS)) as u32 % SLOTS as u32;
            self.occupied[level as usize] |= 1 << slot;
            self.levels |= 1 << level;
            head = level * SLOTS as u32 + slot;
        }
        let next = std::mem::replace(&mut self.nodes[head as usize].next, node);
        self.nodes[next as usize].previous = node;
        self.nodes[node as usize] = Node { tick, next, previous: head };
    }

    fn unlink(&mut self, node: u32) -> u64 {
        let Node { tick, next, previous } = self.nodes[node as usize];
        self.nodes[node as usize].tick = UNSET;
        self.nodes[previous as usize].next = next;
        self.nodes[next as usize].previous = previous;
        if next == previous && next < PENDING {
            self.vacate(next);
        }
        tick
    }

    fn vacate(&mut self, head: u32) {
        let level = head as usize / SLOTS;
        self.occupied[level] &= !(1 << (head as usize % SLOTS));
        self.levels &= !(u16::from(self.occupied[level] == 0) << level);
    }

    /// The earliest occupied slot's head, and the tick at which it begins.
    #[inline]
    fn next_slot(&self) -> Option<(u32, u64)> {
        let level = self.levels.trailing_zeros();
        let slot = self.occupied.get(level as usize)?.trailing_zeros();
        let shift = level * SLOT_BITS;
        let base = self.elapsed >> (shift + SLOT_BITS) << SLOT_BITS;
        Some((level * SLOTS as u32 + slot, (base | u64::from(slot)) << shift))
    }

    #[inline]
    fn first_pending(&self) -> Option<u32> {
        Some(self.nodes[PENDING as usize].next).filter(|&node| node != PENDING)
    }

    /// When [`Wheel::expire`] next has work.
    #[inline]
    pub fn deadline(&self) -> Instant {
        let tick = self.first_pending().map(|_| 0).or_else(|| Some(self.next_slot()?.1));
        tick.map_or(Instant::NEVER, |tick| Instant::from_nanos(tick.saturating_mul(1 << TICK_BITS)))
    }

    /// Fires timers that are due, earliest first. Work that is left shows in [`Wheel::deadline`].
    #[inline]
    pub fn expire(&mut self, now: Instant, mut fire: impl FnMut(u32)) {
        let now = now.as_nanos() >> TICK_BITS;
        let mut steps = 0;
        while steps < STEPS {
            let due = self.next_slot().filter(|&(_, tick)| tick <= now);
            match due {
                Some((head, tick)) => self.open_slot(head, tick),
                None => self.elapsed = self.elapsed.max(now),
            }
            for _ in 0..STEPS_PER_SLOT {
                let Some(node) = self.first_pending() else { break };
                steps += 1;
                match self.unlink(node) {
                    tick if tick <= self.elapsed => fire(node - HEADS),
                    tick => self.link(node, tick),
                }
            }
            if due.is_none() && self.first_pending().is_none() {
                return;
            }
        }
    }

    /// Moves a slot's whole list to the front of the pending one.
    fn open_slot(&mut self, head: u32, tick: u64) {
        self.elapsed = tick;
        self.vacate(head);
        let empty = Node { tick: UNSET, next: head, previous: head };
        let Node { next: first, previous: last, .. } =
            std::mem::replace(&mut self.nodes[head as usize], empty);
        let older = std::mem::replace(&mut self.nodes[PENDING as usize].next, first);
        self.nodes[first as usize].previous = PENDING;
        self.nodes[last as usize].next = older;
        self.nodes[older as usize].previous = last;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn agrees_with_a_plain_map() {
        let mut rng = fastrand::Rng::with_seed(7);
        let (mut wheel, mut plain, mut now) = (Wheel::new(0), HashMap::new(), 0u64);
        let mut fired = 0;
        for _ in 0..100_000 {
            let (timer, bits) = (rng.u32(..500), rng.u32(..40));
            let span = rng.u64(..1 << bits);
            match rng.u8(..10) {
                0 => {
                    wheel.cancel(timer);
                    plain.remove(&timer);
                }
                1 => {
                    now += span / 64;
                    while wheel.deadline().as_nanos() <= now {
                        wheel.expire(Instant::from_nanos(now), |timer| {
                            assert!(plain.remove(&timer).unwrap() <= now, "early");
                            fired += 1;
                        });
                    }
                    let earliest =
                        plain.values().min().map_or(u64::MAX, |&at: &u64| at.next_multiple_of(256));
                    assert!(earliest > now && wheel.deadline().as_nanos() <= earliest, "late");
                }
                _ => {
                    wheel.schedule(timer, Instant::from_nanos(now + span));
                    plain
                        .entry(timer)
                        .and_modify(|at| *at = (now + span).min(*at))
                        .or_insert(now + span);
                }
            }
        }
        assert!(fired > 10_000);
    }

    #[test]
    fn a_departure_does_not_wait_behind_a_crowded_slot() {
        let (mut wheel, boundary) = (Wheel::new(0), 1 << 32);
        (1..100_000)
            .for_each(|timer| wheel.schedule(timer, Instant::from_nanos(boundary + 1_000_000_000)));
        wheel.schedule(0, Instant::from_nanos(boundary + 1024));
        let mut fired = Vec::new();
        wheel.expire(Instant::from_nanos(boundary + 1024), |timer| fired.push(timer));
        assert_eq!(fired, [0]);
    }
}
