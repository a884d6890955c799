//! The receiving half: RCV.NXT, the offered window, and which ACK is owed.

use std::num::NonZeroU32;
use std::ops::Range;

use headstart_units::{Duration, Instant};
use headstart_wire::{SackBlocks, SeqNumber};

use crate::reassembly::Reassembly;
use crate::{Config, Rules, Shared};

/// Segments of one receive burst share an ACK, as with GRO, up to this many.
const COALESCED_SEGMENTS: u8 = 16;
/// RFC 5681 §4.2.
const MAX_ACK_DELAY: Duration = Duration::from_millis(500);

/// How soon an ACK must leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ack {
    /// None is owed, or it waits for its timer.
    Later,
    /// At the end of this receive burst.
    Soon,
    /// Before the next segment is handled.
    Now,
}

/// State that only loss or duplication calls for.
#[derive(Debug, Default)]
struct Disorder {
    buffer: Reassembly,
    /// Data that arrived twice and is not yet reported (RFC 2883).
    duplicate: Option<Range<u64>>,
    /// The offset of a FIN that arrived ahead of a hole.
    fin: Option<u64>,
}

/// What became of a segment's data.
#[derive(Debug, Default)]
pub struct Accepted<'a> {
    /// New bytes in order. More may follow from [`Receiver::pop_reassembled`].
    pub data: &'a [u8],
    /// The stream is now complete.
    pub fin: bool,
    /// There was no memory to hold it.
    pub no_room: bool,
}

#[derive(Debug)]
pub struct Receiver {
    /// The sequence number of byte 0.
    origin: SeqNumber,
    /// RCV.NXT, which counts the FIN.
    next: u64,
    /// RCV.WND: from there to the furthest right edge ever offered (RFC 7323 §2.4).
    window: u32,
    /// How many nanoseconds after the latest segment a delayed ACK is due.
    ack_delay_ns: Option<NonZeroU32>,
    disorder: Option<Box<Disorder>>,
    /// Last.ACK.sent.
    last_ack: SeqNumber,
    unread: u32,
    /// Rcv.Wind.Shift.
    pub scale: u8,
    unacknowledged_segments: u8,
    pub ack: Ack,
    pub finished: bool,
}

impl Receiver {
    pub fn new(config: &Config) -> Self {
        let bits = u32::BITS - Self::capacity(config).leading_zeros();
        Self {
            origin: SeqNumber(0),
            next: 0,
            window: Self::syn_window(config).into(),
            ack_delay_ns: None,
            disorder: None,
            last_ack: SeqNumber(0),
            unread: 0,
            scale: bits.saturating_sub(16) as u8,
            unacknowledged_segments: 0,
            ack: Ack::Later,
            finished: false,
        }
    }

    #[inline]
    fn capacity(config: &Config) -> u32 {
        config.receive_window.clamp(1, 0xffff << 14)
    }

    /// The window of a SYN, which is never scaled.
    pub fn syn_window(config: &Config) -> u16 {
        Self::capacity(config).min(0xffff) as u16
    }

    pub fn synchronize(&mut self, syn: SeqNumber) {
        self.origin = syn + 1;
        self.last_ack = self.origin;
    }

    #[inline]
    pub fn next_seq(&self) -> SeqNumber {
        self.origin + self.next as u32
    }

    pub fn bytes_received(&self) -> u64 {
        self.next - u64::from(self.finished)
    }

    /// RCV.WND.
    #[inline]
    pub fn window(&self) -> u64 {
        self.window.into()
    }

    #[inline]
    fn advance(&mut self, next: u64) {
        (self.window, self.next) = (self.window.saturating_sub((next - self.next) as u32), next);
    }

    /// When a delayed ACK is due, given when the peer was last heard.
    #[inline]
    pub fn ack_deadline(&self, heard: Instant) -> Instant {
        self.ack_delay_ns.map_or(Instant::NEVER, |ns| heard + Duration::from_nanos(ns.get().into()))
    }

    /// The peer is heard again after `silence`, which a delayed ACK has already waited.
    #[inline]
    pub fn on_heard(&mut self, silence: Duration) {
        if let Some(ns) = self.ack_delay_ns {
            self.delay_ack(Duration::from_nanos(ns.get().into()) - silence);
        }
    }

    #[inline]
    fn delay_ack(&mut self, delay: Duration) {
        self.ack_delay_ns = NonZeroU32::new(delay.min(MAX_ACK_DELAY).as_nanos().max(1) as u32);
    }

    /// The delayed ACK's time has come.
    pub fn end_ack_delay(&mut self) {
        self.ack_delay_ns = None;
        self.owe(Ack::Soon);
    }

    /// The test of RFC 9293 §3.10.7.4. The right edge itself counts as inside, so that a full
    /// window still lets ACKs and a FIN through.
    #[inline]
    pub fn is_acceptable(&self, seq: SeqNumber, len: u32) -> bool {
        let ahead = seq - self.next_seq();
        ahead == 0 || (ahead <= self.window() as i64 && ahead + i64::from(len) > 0)
    }

    /// Whether a segment's timestamp is the one to echo (RFC 7323 §4.3).
    #[inline]
    pub fn is_echoed(&self, seq: SeqNumber) -> bool {
        seq - self.last_ack <= 0
    }

    /// Notes the part of a segment that lies before RCV.NXT, for a D-SACK.
    pub fn note_duplicate(&mut self, seq: SeqNumber, len: usize) {
        if let Some(start) = self.next.checked_add_signed(seq - self.next_seq())
            && start < self.next
            && len > 0
        {
            self.disorder.get_or_insert_default().duplicate =
                Some(start..self.next.min(start + len as u64));
        }
    }

    /// Takes the data and FIN of an acceptable segment.
    #[inline]
    pub fn accept<'a>(
        &mut self,
        seq: SeqNumber,
        data: &'a [u8],
        fin: bool,
        shared: &mut Shared,
    ) -> Accepted<'a> {
        if seq != self.next_seq() || data.len() as u64 > self.window() || self.disorder.is_some() {
            return self.accept_irregular(seq, data, fin, shared);
        }
        self.advance(self.next + data.len() as u64 + u64::from(fin));
        self.finished = fin;
        self.unacknowledged_segments = self.unacknowledged_segments.saturating_add(1);
        let most = if shared.config.rules == Rules::Rfc2581 { 2 } else { COALESCED_SEGMENTS };
        if self.unacknowledged_segments >= most {
            self.ack = Ack::Now;
        } else if self.unacknowledged_segments >= 2 || fin || self.window() < data.len() as u64 {
            self.owe(Ack::Soon);
        } else {
            self.delay_ack(shared.config.ack_delay);
        }
        Accepted { data, fin, no_room: false }
    }

    /// Data out of order, twice, beyond the window or into a hole: each gets its ACK at once
    /// (RFC 5681 §4.2).
    #[cold]
    fn accept_irregular<'a>(
        &mut self,
        seq: SeqNumber,
        data: &'a [u8],
        fin: bool,
        shared: &mut Shared,
    ) -> Accepted<'a> {
        self.ack = Ack::Now;
        self.note_duplicate(seq, data.len());
        let ahead = seq - self.next_seq();
        let start = self.next + ahead.max(0) as u64;
        let data = data.get((-ahead).max(0) as usize..).unwrap_or_default();
        let (mut next, edge) = (self.next, self.next + self.window());
        let disorder = self.disorder.get_or_insert_default();
        let limit = disorder.fin.unwrap_or(edge);
        let fits = data.len().min(limit.saturating_sub(start) as usize);
        let (fin, data) = (fin && fits == data.len() && start <= limit, &data[..fits]);
        let end = start + data.len() as u64;

        let mut accepted = Accepted::default();
        let buffer = &mut disorder.buffer;
        if start == self.next && buffer.first().is_none_or(|first| end <= first) {
            (accepted.data, next) = (data, end);
        } else if !data.is_empty() {
            let own = (2 * Self::capacity(&shared.config) as usize + 4096)
                .saturating_sub(buffer.memory());
            let spare =
                own.min(shared.config.reassembly_memory.saturating_sub(shared.reassembly_bytes));
            // Data that fills the hole is always taken, or a full buffer could never drain.
            if start != self.next && !buffer.has_room(start, data.len(), spare) {
                return Accepted { no_room: true, ..accepted };
            }
            let before = buffer.memory();
            let duplicate = buffer.insert(start, data, spare);
            disorder.duplicate = disorder.duplicate.take().or(duplicate);
            shared.reassembly_bytes += buffer.memory() - before;
        }
        if fin && buffer.blocks().all(|block| block.end <= end) {
            disorder.fin.get_or_insert(end);
        }
        next = buffer.advance(next);
        if disorder.fin == Some(next) {
            (next, self.finished, accepted.fin, disorder.fin) = (next + 1, true, true, None);
        }
        self.advance(next);
        accepted
    }

    /// The next bytes that a filled hole has released.
    #[inline]
    pub fn pop_reassembled(&mut self, shared: &mut Shared) -> Option<Vec<u8>> {
        let buffer = &mut self.disorder.as_mut()?.buffer;
        let before = buffer.memory();
        let piece = buffer.pop(self.next);
        shared.reassembly_bytes -= before - buffer.memory();
        piece
    }

    pub fn release(&mut self, shared: &mut Shared) {
        shared.reassembly_bytes -=
            self.disorder.take().map_or(0, |disorder| disorder.buffer.memory());
    }

    #[inline]
    pub fn owe(&mut self, ack: Ack) {
        self.ack = self.ack.max(ack);
    }

    /// The window to offer. Its edge moves only by a worthwhile step (RFC 9293 §3.8.6.2.2).
    #[inline]
    fn offer(&self, config: &Config, mss: u32) -> u64 {
        let capacity = Self::capacity(config).min(0xffff << self.scale);
        let free = u64::from(Self::capacity(config).saturating_sub(self.unread).min(capacity));
        let step = u64::from((capacity / 2).min(mss.max(1 << self.scale)));
        if free >= self.window() + step { free } else { self.window() }
    }

    pub fn set_unread(&mut self, bytes: usize, config: &Config, mss: u32) {
        let before = std::mem::replace(&mut self.unread, u32::try_from(bytes).unwrap_or(u32::MAX));
        if self.unread < before && !self.finished && self.offer(config, mss) > 2 * self.window() {
            self.owe(Ack::Soon);
        }
    }

    /// The ACK and window fields of a segment that is about to leave.
    #[inline]
    pub fn acknowledge(&mut self, config: &Config, mss: u32) -> (SeqNumber, u16) {
        let window = self.offer(config, mss);
        self.window = window as u32;
        self.last_ack = self.next_seq();
        (self.ack, self.ack_delay_ns, self.unacknowledged_segments) = (Ack::Later, None, 0);
        (self.last_ack, (window >> self.scale).min(0xffff) as u16)
    }

    /// Whether the next ACK has more to say than fits beside data.
    #[inline]
    pub fn is_disordered(&self) -> bool {
        self.disorder.is_some()
    }

    /// At most `limit` blocks for an ACK that is about to leave, a D-SACK first.
    pub fn take_sack_blocks(&mut self, limit: usize) -> SackBlocks {
        let mut blocks = SackBlocks::default();
        if let Some(disorder) = &mut self.disorder {
            for block in
                disorder.duplicate.take().into_iter().chain(disorder.buffer.blocks()).take(limit)
            {
                blocks.push(self.origin + block.start as u32, self.origin + block.end as u32);
            }
        }
        self.disorder.take_if(|disorder| disorder.buffer.is_empty() && disorder.fin.is_none());
        blocks
    }
}
