//! A connection whose peer is the test. Offsets count each stream's bytes from zero.

use std::ops::Range;

pub use headstart_tcp::*;
pub use headstart_units::{Bandwidth, Duration, Instant};
pub use headstart_wire::{Ecn, Flags, SackBlocks, Segment, SeqNumber, Tcp, Timestamps};

/// Both streams wrap their sequence numbers within a few segments.
pub const ISS: SeqNumber = SeqNumber(u32::MAX - 2500);
pub const IRS: SeqNumber = SeqNumber(u32::MAX - 150);
pub const RTT: u64 = 100;

#[derive(Default)]
pub struct Cache {
    pub entry: Option<PathEntry>,
    pub lookups: u32,
    pub writes: u32,
    /// The peer's other connections that are sending.
    pub others: u32,
    /// The rate of the peer's prefix.
    pub prefix: Option<Bandwidth>,
}

impl PathCache for Cache {
    fn lookup(&mut self) -> Option<PathEntry> {
        self.lookups += 1;
        self.entry
    }

    fn write(&mut self, entry: PathEntry) {
        (self.entry, self.writes) = (Some(entry), self.writes + 1);
    }

    fn forget(&mut self) {
        self.entry = None;
    }

    fn prefix_rate(&self, _: Duration) -> Option<Bandwidth> {
        self.prefix
    }

    fn tell_prefix(&mut self, rate: Option<Bandwidth>, _: bool, _: Duration) {
        self.prefix = rate;
    }

    fn set_sending(&mut self, _: bool) {}

    fn senders(&self) -> u32 {
        1 + self.others
    }
}

/// The handshake's terms. By default: Reno without the cache, 1000-byte segments, a 1 MB window,
/// and no pacing, SACK, timestamps or ECN.
pub struct Setup {
    pub config: Config,
    pub syn: Tcp,
    pub window: u32,
    pub entry: Option<PathEntry>,
}

impl Setup {
    pub fn new() -> Self {
        let mut config = Config::default();
        (config.startup, config.congestion) = (StartupMode::Off, Congestion::Reno);
        config.pacing = false;
        let syn = Tcp {
            seq: IRS,
            flags: Flags::SYN,
            window: 65_535,
            mss: Some(1000),
            window_scale: Some(4),
            ..Tcp::default()
        };
        Self { config, syn, window: 1_000_000, entry: None }
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub fn sack(self) -> Self {
        self.with(|setup| setup.syn.sack_permitted = true)
    }

    pub fn timestamps(self) -> Self {
        self.with(|setup| {
            (setup.syn.timestamps, setup.syn.mss) = (Some(Timestamps::default()), Some(1012))
        })
    }

    fn script(
        self,
        open: impl FnOnce(&Tcp, &Opening, Instant, &mut Shared) -> Connection,
    ) -> Script {
        let opening = Opening {
            iss: ISS,
            timestamp_offset: 5000,
            mtu: 1500,
            is_v4: true,
            startup: self.config.startup,
        };
        let (mut shared, now) = (Shared::new(self.config), Instant::from_nanos(1_000_000_000));
        let mut script = Script {
            connection: open(&self.syn, &opening, now, &mut shared),
            flights: Flights::new(0),
            shared,
            cache: Cache { entry: self.entry, ..Cache::default() },
            now,
            window: self.window,
            scale: self.syn.window_scale.unwrap_or(0).min(14),
            timestamps: self.syn.timestamps,
            acked: 0,
            peer_next: 0,
            written: 0,
            sent: Vec::new(),
            received: Vec::new(),
            eof: false,
            room: 1,
            refused: None,
        };
        script.flush();
        script
    }

    pub fn connecting(self) -> Script {
        self.script(|_, opening, now, shared| Connection::connect(opening, now, shared))
    }

    pub fn accepting(self) -> Script {
        self.script(Connection::accept)
    }

    pub fn established(self) -> Script {
        let mut script = self.accepting();
        let answer = script.one();
        script.echo(&answer).wait(RTT).ack(0).expect_nothing();
        assert_eq!(script.connection.state(), State::Established);
        script
    }
}

/// One segment of ours.
#[derive(Clone, Debug)]
pub struct Sent {
    pub at: Instant,
    pub data: Range<i64>,
    pub ack: i64,
    pub tcp: Tcp,
    pub ecn: Ecn,
}

impl Sent {
    pub fn blocks(&self) -> Vec<Range<i64>> {
        self.tcp.sack.iter().map(|&(left, right)| left - (IRS + 1)..right - (IRS + 1)).collect()
    }
}

pub struct Script {
    pub connection: Connection,
    pub flights: Flights,
    pub shared: Shared,
    pub cache: Cache,
    pub now: Instant,
    /// The segments that the device takes at once, which then count as one [`Sent`].
    pub room: u32,
    /// What the peer's next segment carries.
    pub window: u32,
    pub timestamps: Option<Timestamps>,
    scale: u8,
    acked: u32,
    peer_next: u32,
    written: u32,
    sent: Vec<Sent>,
    pub received: Vec<u8>,
    pub eof: bool,
    pub refused: Option<Refusal>,
}

pub fn pattern(range: Range<u32>) -> Vec<u8> {
    range.map(|at| (at % 251) as u8).collect()
}

impl Script {
    pub fn call<T>(
        &mut self,
        call: impl FnOnce(&mut Connection, &mut Flights, &mut Context<'_>) -> T,
    ) -> T {
        call(
            &mut self.connection,
            &mut self.flights,
            &mut Context { now: self.now, shared: &mut self.shared, cache: &mut self.cache },
        )
    }

    pub fn flush(&mut self) -> &mut Self {
        let budget = TxBudget { room: self.room, segments: false, horizon: Duration::ZERO };
        while let Some(transmit) =
            self.call(|connection, flights, cx| connection.poll_transmit(budget, flights, cx))
        {
            let start = transmit.tcp.seq - (ISS + 1);
            let mut payload = self.connection.payload(&transmit, &mut self.flights);
            let mut bytes: Vec<u8> = Vec::new();
            while !payload.is_empty() {
                bytes.extend(payload.take(usize::MAX).1);
            }
            assert!(
                bytes.is_empty() || bytes == pattern(start as u32..start as u32 + transmit.len)
            );
            let Transmit { tcp, ecn, len, .. } = transmit;
            self.sent.push(Sent {
                at: self.now,
                data: start..start + i64::from(len),
                ack: tcp.ack - (IRS + 1),
                tcp,
                ecn,
            });
        }
        self
    }

    pub fn wait(&mut self, millis: u64) -> &mut Self {
        self.wait_for(Duration::from_millis(millis))
    }

    pub fn wait_for(&mut self, span: Duration) -> &mut Self {
        let end = self.now + span;
        loop {
            let deadline =
                self.connection.deadline(&self.flights, &self.shared.config, Duration::ZERO);
            self.now = deadline.clamp(self.now, end);
            if deadline > end || self.connection.end().is_some() {
                self.now = end;
                return self;
            }
            self.call(Connection::handle_timer);
            self.flush();
        }
    }

    pub fn write(&mut self, len: u32) -> &mut Self {
        let bytes = bytes::Bytes::from(pattern(self.written..self.written + len));
        self.connection.write(bytes.into(), &mut self.flights, &self.shared);
        self.written += len;
        self.flush()
    }

    pub fn close(&mut self) -> &mut Self {
        self.connection.close(&mut self.flights, &self.shared);
        self.flush()
    }

    pub fn window(&mut self, bytes: u32) -> &mut Self {
        self.window = bytes;
        self
    }

    pub fn clock(&mut self, value: u32) -> &mut Self {
        self.timestamps = Some(Timestamps { value, ..self.timestamps.unwrap_or_default() });
        self
    }

    /// The peer's next segments echo this one's timestamp.
    pub fn echo(&mut self, sent: &Sent) -> &mut Self {
        if let (Some(ours), Some(theirs)) = (sent.tcp.timestamps, &mut self.timestamps) {
            theirs.echo = ours.value;
        }
        self
    }

    /// The peer's next ACK.
    pub fn header(&self) -> Tcp {
        let (seq, ack) = (IRS + 1 + self.peer_next, ISS + 1 + self.acked);
        let window = (self.window >> self.scale).min(65_535) as u16;
        Tcp { seq, ack, flags: Flags::ACK, window, timestamps: self.timestamps, ..Tcp::default() }
    }

    pub fn deliver(&mut self, segment: Segment<'_>) -> &mut Self {
        let received =
            self.call(|connection, flights, cx| connection.handle_segment(&segment, flights, cx));
        self.received.extend(received.data);
        while let Some(piece) = self.connection.pop_reassembled(&mut self.shared) {
            self.received.extend(piece);
        }
        assert_eq!(self.received, pattern(0..self.received.len() as u32));
        (self.eof, self.refused) = (self.eof || received.eof, received.refused);
        self.flush()
    }

    pub fn send(&mut self, change: impl FnOnce(&mut Tcp)) -> &mut Self {
        let mut tcp = self.header();
        change(&mut tcp);
        self.deliver(Segment { tcp, ..Segment::default() })
    }

    pub fn ack(&mut self, offset: u32) -> &mut Self {
        self.sack(offset, &[])
    }

    pub fn sack(&mut self, offset: u32, blocks: &[(u32, u32)]) -> &mut Self {
        self.acked = offset;
        let mut sack = SackBlocks::default();
        blocks.iter().for_each(|&(left, right)| sack.push(ISS + 1 + left, ISS + 1 + right));
        self.send(|tcp| tcp.sack = sack)
    }

    pub fn data_with(&mut self, range: Range<u32>, flags: Flags, ecn: Ecn) -> &mut Self {
        let tcp = Tcp { seq: IRS + 1 + range.start, flags: Flags::ACK | flags, ..self.header() };
        self.peer_next = self.peer_next.max(range.end + u32::from(flags.has(Flags::FIN)));
        self.deliver(Segment { tcp, ecn, payload: &pattern(range) })
    }

    pub fn data(&mut self, range: Range<u32>) -> &mut Self {
        self.data_with(range, Flags::NONE, Ecn::NotEct)
    }

    pub fn fin(&mut self) -> &mut Self {
        self.data_with(self.peer_next..self.peer_next, Flags::FIN, Ecn::NotEct)
    }

    /// All that was sent since the last look.
    pub fn take(&mut self) -> Vec<Sent> {
        std::mem::take(&mut self.sent)
    }

    pub fn skip(&mut self) -> &mut Self {
        self.take();
        self
    }

    #[track_caller]
    pub fn one(&mut self) -> Sent {
        let mut sent = self.take();
        assert_eq!(sent.len(), 1, "{sent:#?}");
        sent.remove(0)
    }

    #[track_caller]
    pub fn expect_nothing(&mut self) -> &mut Self {
        let sent = self.take();
        assert!(sent.is_empty(), "{sent:#?}");
        self
    }

    /// Exactly these bytes were sent, in order.
    #[track_caller]
    pub fn expect_data(&mut self, range: Range<i64>) -> &mut Self {
        let sent: Vec<_> = self.take().into_iter().map(|sent| sent.data).collect();
        let joined =
            sent.iter().try_fold(range.start, |at, data| (data.start == at).then_some(data.end));
        assert!(!sent.is_empty() && joined == Some(range.end), "expected {range:?}, sent {sent:?}");
        self
    }

    #[track_caller]
    pub fn expect_ack(&mut self, offset: i64) -> &mut Self {
        let sent = self.one();
        assert_eq!((sent.tcp.flags, sent.ack, sent.data.is_empty()), (Flags::ACK, offset, true));
        self
    }

    #[track_caller]
    pub fn expect_cwnd(&mut self, cwnd: u32) -> &mut Self {
        assert_eq!(self.cwnd(), cwnd);
        self
    }

    #[track_caller]
    pub fn expect_state(&mut self, state: State) -> &mut Self {
        assert_eq!(self.connection.state(), state);
        self
    }

    pub fn report(&self) -> Report {
        self.connection.report(&self.flights)
    }

    pub fn cwnd(&self) -> u32 {
        self.report().cwnd
    }

    pub fn ssthresh(&self) -> u32 {
        self.report().ssthresh
    }

    /// Waits `rtt`, then acknowledges each segment sent since the last look.
    pub fn round(&mut self, rtt: u64) -> &mut Self {
        let sent = self.take();
        self.wait(rtt);
        for segment in sent {
            self.ack(segment.data.end as u32);
        }
        self
    }
}
