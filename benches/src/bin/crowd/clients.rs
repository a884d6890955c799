//! Downloading clients on a virtual clock. Each has its own address, access link and round trip,
//! acknowledges every second segment, and asks for another file when one is complete.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use headstart_stack::{Bandwidth, Checksums, Duration, Flow, Instant, Mac};
use headstart_wire::{Address, Ethernet, Flags, Ip, Segment, SeqNumber, Tcp, Timestamps};
use rustls::ClientConfig;

use crate::device::Sent;
use crate::reader::{Next, Reader};

pub const SERVER: &str = "198.18.0.1/15";
pub const PORT: u16 = 80;
pub const MSS: usize = 1448;
const HEADERS: usize = 66;
const FIRST_CLIENT: u32 = 0x6440_0001;
const SCALE: u8 = 7;
/// The checksum of one frame in this many is verified.
const SAMPLE: u64 = 1024;

/// What every client is like.
#[derive(Clone, Copy)]
pub struct Shape {
    pub rate: Bandwidth,
    pub rtt: Duration,
    pub files: usize,
    pub file_size: usize,
}

#[derive(Default)]
struct Client {
    link_free: Instant,
    expected: u32,
    sent: u32,
    echo: u32,
    unacknowledged: u8,
    reader: Reader,
}

/// A segment on its way to the server.
struct Departure {
    client: u32,
    seq: u32,
    ack: u32,
    echo: u32,
    payload: Option<Box<[u8]>>,
}

pub struct Clients {
    shape: Shape,
    tls: Option<Arc<ClientConfig>>,
    clients: Vec<Client>,
    /// What reaches the server in this step of the clock, and in each later one.
    calendar: VecDeque<Vec<Departure>>,
    step: Duration,
    rng: fastrand::Rng,
    pub now: Instant,
    /// Segments of new data, and of data that had arrived before.
    pub frames: u64,
    pub repeats: u64,
}

impl Clients {
    /// They connect one by one over `ramp`, and the clock moves by `step`.
    pub fn new(
        count: u32,
        shape: Shape,
        tls: Option<Arc<ClientConfig>>,
        (ramp, step): (Duration, Duration),
    ) -> Self {
        let mut this = Self {
            shape,
            tls,
            clients: (0..count).map(|_| Client::default()).collect(),
            calendar: VecDeque::new(),
            step,
            rng: fastrand::Rng::with_seed(1),
            now: Instant::ZERO,
            frames: 0,
            repeats: 0,
        };
        for client in 0..count {
            this.send(client, this.now + ramp * client.into() / count.into(), None);
        }
        this
    }

    /// Moves the clock one step on, and gives `frames` what reaches the server in it.
    pub fn advance(&mut self, frames: &mut Frames) {
        self.now += self.step;
        frames.clear();
        let Some(mut due) = self.calendar.pop_front() else { return };
        let window = (2 * self.shape.rate.bytes_in(self.shape.rtt)).max(64_240) >> SCALE;
        let value = (self.now - Instant::ZERO).as_millis() as u32 + 1;
        for Departure { client, seq, ack, echo, payload } in due.drain(..) {
            let mut tcp = Tcp {
                seq: SeqNumber(seq),
                ack: SeqNumber(ack),
                flags: Flags::ACK,
                window: window.min(0xffff) as u16,
                timestamps: Some(Timestamps { value, echo }),
                ..Tcp::default()
            };
            if self.clients[client as usize].sent == 0 {
                (tcp.flags, tcp.window, tcp.mss) = (Flags::SYN, 64_240, Some(1460));
                (tcp.window_scale, tcp.sack_permitted) = (Some(SCALE), true);
            }
            for (index, payload) in pieces(payload.as_deref().unwrap_or_default()).enumerate() {
                let tcp = Tcp { seq: tcp.seq + (index * MSS) as u32, ..tcp };
                frames.push(client, &Segment { tcp, payload, ..Segment::default() });
            }
        }
    }

    fn send(&mut self, index: u32, arrival: Instant, payload: Option<Vec<u8>>) {
        let client = &mut self.clients[index as usize];
        let steps = ((arrival - self.now).as_nanos() / self.step.as_nanos()) as usize;
        if steps >= self.calendar.len() {
            self.calendar.resize_with(steps + 1, Vec::new);
        }
        let (seq, ack, echo) = (client.sent, client.expected, client.echo);
        client.sent = seq.wrapping_add(payload.as_ref().map_or(0, Vec::len) as u32);
        client.unacknowledged = 0;
        let payload = payload.map(Vec::into_boxed_slice);
        self.calendar[steps].push(Departure { client: index, seq, ack, echo, payload });
    }

    fn request(&mut self, index: u32) -> Result<Vec<u8>> {
        let file = self.rng.usize(..self.shape.files);
        let request = format!("GET /{file} HTTP/1.1\r\nHost: crowd\r\n\r\n");
        self.clients[index as usize].reader.encode(request)
    }

    /// Takes what the server sent.
    pub fn receive(&mut self, sent: &Sent<'_>, offloaded: bool) -> Result<()> {
        let frame = sent.frame;
        if frame[12..14] != [8, 0] {
            return Ok(());
        }
        if !offloaded && self.frames.is_multiple_of(SAMPLE) {
            verify(frame).ok().context("a checksum is wrong")?;
        }
        let word = |at: usize| u32::from_be_bytes([0, 1, 2, 3].map(|byte| frame[at + byte]));
        let (index, seq, flags) = (word(30) - FIRST_CLIENT, word(38), Flags(frame[47]));
        ensure!(!flags.has(Flags::RST | Flags::FIN), "the server ended a connection");
        let client = &mut self.clients[index as usize];
        client.echo = word(58);
        if flags.has(Flags::SYN) {
            (client.sent, client.expected) = (1, seq.wrapping_add(1));
            client.reader = Reader::new(self.tls.as_ref())?;
            let request = self.request(index)?;
            self.send(index, self.now + self.shape.rtt, Some(request));
            return Ok(());
        }
        let mut runs = [&frame[HEADERS..]].into_iter().chain(sent.attached());
        let mut left: usize = runs.clone().map(<[u8]>::len).sum();
        if left > 0 && seq != client.expected {
            self.repeats += left.div_ceil(MSS) as u64;
            self.send(index, self.now + self.shape.rtt, None);
            return Ok(());
        }
        let mut run: &[u8] = &[];
        while left > 0 {
            let len = left.min(MSS);
            left -= len;
            self.frames += 1;
            let client = &mut self.clients[index as usize];
            let on_link = self.shape.rate.time_for((HEADERS + len) as u64);
            client.link_free = client.link_free.max(self.now) + on_link;
            client.expected = client.expected.wrapping_add(len as u32);
            client.unacknowledged += 1;
            let (mut unread, mut next) = (len, Next::Read);
            while unread > 0 {
                while run.is_empty() {
                    run = runs.next().context("a burst is short")?;
                }
                let data = run.split_off(..unread.min(run.len())).unwrap_or_default();
                next = client.reader.read(data, self.shape.file_size)?;
                unread -= data.len();
            }
            let arrival = client.link_free + self.shape.rtt;
            match next {
                Next::Read if client.unacknowledged < 2 => {}
                Next::Read => self.send(index, arrival, None),
                Next::Send(bytes) => self.send(index, arrival, Some(bytes)),
                Next::Ask => {
                    let request = self.request(index)?;
                    self.send(index, arrival, Some(request));
                }
            }
        }
        Ok(())
    }
}

/// `payload` in segments; one, if it is empty.
fn pieces(payload: &[u8]) -> impl Iterator<Item = &[u8]> {
    payload.chunks(MSS).chain(payload.is_empty().then_some(payload))
}

fn verify(frame: &[u8]) -> Result<(), headstart_wire::Error> {
    let (_, kind, packet) = Ethernet::parse(frame)?;
    let (ip, payload) = Ip::parse(kind, packet, Checksums::Unverified)?;
    Segment::parse(&ip, payload, Checksums::Unverified).map(drop)
}

/// Frames for the server.
#[derive(Default)]
pub struct Frames {
    bytes: Vec<u8>,
    /// Each starts on a cache line, as in an mbuf.
    spans: Vec<std::ops::Range<usize>>,
}

impl Frames {
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> + Clone {
        self.spans.iter().map(|span| &self.bytes[span.clone()])
    }

    fn clear(&mut self) {
        self.spans.clear();
    }

    fn push(&mut self, client: u32, segment: &Segment<'_>) {
        let mac = |last| Mac([2, 0, 0, 0, 0, last]);
        let ethernet = Ethernet { destination: mac(1), source: mac(2), vlan: 0 };
        let flow = Flow {
            local: Address::v4(FIRST_CLIENT + client),
            peer: Address::v4(0xc612_0001),
            local_port: 40_000,
            peer_port: PORT,
        };
        let start = self.spans.last().map_or(0, |span| span.end.next_multiple_of(64));
        self.bytes.resize(self.bytes.len().max(start + 2048), 0);
        let len = segment.write(&ethernet, &flow, &mut self.bytes[start..]);
        self.spans.push(start..start + len);
    }
}
