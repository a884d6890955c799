//! The file service and a client, each on its own stack, joined by rings in memory.

use std::net::SocketAddr;
use std::task::Waker;
use std::time::Instant as Clock;

use headstart_cache::Shard;
use headstart_http::{Http2, Store};
use headstart_stack::*;

/// Frames that a ring holds, and the distance between them, as with mbufs.
const RING: usize = 128;
const STRIDE: usize = 2176;
pub const SERVER: &str = "198.18.0.1:80";

pub struct Ring {
    memory: Vec<u8>,
    lens: Vec<usize>,
}

impl Ring {
    pub fn new() -> Self {
        Self { memory: vec![0; RING * STRIDE], lens: Vec::with_capacity(RING) }
    }

    pub fn drain(&mut self) -> impl Iterator<Item = &[u8]> {
        self.memory.chunks(STRIDE).zip(self.lens.drain(..)).map(|(buffer, len)| &buffer[..len])
    }
}

impl Transmitter for Ring {
    fn room(&mut self) -> usize {
        RING - self.lens.len()
    }

    fn send_frame(&mut self, frame: &[u8]) {
        self.memory[self.lens.len() * STRIDE..][..frame.len()].copy_from_slice(frame);
        self.lens.push(frame.len());
    }

    #[inline]
    fn send_burst(&mut self, mut burst: Burst<'_>) {
        let template = burst.template();
        while burst.segments() > 0 {
            let len = burst.write_frame(&template, &mut self.memory[self.lens.len() * STRIDE..]);
            self.lens.push(len);
        }
    }
}

/// What the client does.
#[derive(Clone, Copy)]
pub struct Work {
    /// It asks for `/NAME.0` to `/NAME.(files - 1)` in turn.
    pub name: &'static str,
    pub files: usize,
    pub size: usize,
    pub connections: usize,
    pub close: bool,
    pub loss: f64,
    pub max_rate: Option<Bandwidth>,
}

/// One connection's progress.
#[derive(Clone, Copy, Default)]
pub struct Fetch {
    /// Body bytes still to come.
    left: usize,
    /// The arrivals since [`Client::measure_from`]: first, last, and the bytes after the first.
    pub first: Option<Instant>,
    pub last: Instant,
    pub bytes: u64,
}

pub struct Client {
    work: Work,
    requests: Vec<Bytes>,
    server: SocketAddr,
    open: usize,
    next: usize,
    pub responses: u64,
    pub measure_from: Instant,
    pub finished: Vec<Fetch>,
}

impl Client {
    fn ask(&mut self, stream: &mut impl Stream) {
        self.next = (self.next + 1) % self.requests.len();
        stream.write(self.requests[self.next].clone());
    }
}

impl Service for Client {
    type Session = Fetch;

    fn accept(&mut self, _: &mut impl Stream) -> Fetch {
        Fetch::default()
    }

    fn on_connect(&mut self, _: &mut Fetch, stream: &mut impl Stream) {
        self.ask(stream);
    }

    fn on_data(&mut self, fetch: &mut Fetch, stream: &mut impl Stream, mut data: &[u8]) {
        if stream.now() >= self.measure_from {
            fetch.bytes += fetch.first.map_or(0, |_| data.len() as u64);
            fetch.last = stream.now();
            fetch.first.get_or_insert(fetch.last);
        }
        if fetch.left == 0 {
            assert!(data.starts_with(b"HTTP/1.1 200"), "the server refused a request");
            let head = data
                .windows(4)
                .position(|four| four == b"\r\n\r\n")
                .expect("the head fits a segment");
            (fetch.left, data) = (self.work.size, &data[head + 4..]);
        }
        fetch.left -= data.len();
        if fetch.left == 0 {
            self.responses += 1;
            if !self.work.close {
                self.ask(stream);
            }
        }
    }

    fn on_close(&mut self, fetch: Fetch, _: &Summary) {
        self.open -= 1;
        self.finished.extend(fetch.first.map(|_| fetch));
    }

    fn poll(&mut self, host: &mut impl Host<Fetch>) -> Option<Instant> {
        while self.open < self.work.connections
            && host.connect(self.server, Fetch::default()).is_ok()
        {
            self.open += 1;
        }
        None
    }
}

/// What a stretch of running did.
pub struct Tally {
    pub seconds: f64,
    /// Nanoseconds spent in each stack.
    pub server_ns: f64,
    pub client_ns: f64,
    /// What the server sent.
    pub frames: f64,
    pub payload: f64,
    pub responses: f64,
}

pub struct Pair {
    pub server: Stack<Http2>,
    pub client: Stack<Client>,
    to_client: Ring,
    to_server: Ring,
    origin: Clock,
    rng: fastrand::Rng,
}

impl Pair {
    /// `host` is the client's address, and `shards` are the server's and the client's.
    pub fn new(work: Work, host: u8, store: &Store, shards: [Shard; 2]) -> Self {
        let config = |host: u8| {
            let mut config = Config::default();
            config.mac = Mac([2, 0, 0, 0, 0, host]);
            config.addresses = vec![format!("198.18.0.{host}/24").parse().expect("an address")];
            config
        };
        let (mut server, client) = (config(1), config(host));
        (server.listen, server.tcp.max_rate) = (vec![80], work.max_rate);
        let close = if work.close { "Connection: close\r\n" } else { "" };
        let request = |file: usize| {
            format!("GET /{}.{file} HTTP/1.1\r\nHost: bench\r\n{close}\r\n", work.name).into()
        };
        let service = Client {
            work,
            requests: (0..work.files).map(request).collect(),
            server: SERVER.parse().expect("an address"),
            open: 0,
            next: 0,
            responses: 0,
            measure_from: Instant::NEVER,
            finished: Vec::new(),
        };
        let files = Http2::new(store.service(Waker::noop().clone()), true);
        let [server_shard, client_shard] = shards;
        Self {
            server: Stack::new(server, server_shard, files),
            client: Stack::new(client, client_shard, service),
            to_client: Ring::new(),
            to_server: Ring::new(),
            origin: Clock::now(),
            rng: fastrand::Rng::with_seed(1),
        }
    }

    pub fn now(&self) -> Instant {
        Instant::ZERO + self.origin.elapsed().into()
    }

    pub fn run(&mut self, span: Duration) -> Tally {
        let counts = |pair: &Self| {
            let sent = |counter| pair.server.counters().get(counter);
            (sent(Counter::FramesSent), sent(Counter::PayloadSent), pair.client.service().responses)
        };
        let (before, start) = (counts(self), self.now());
        let loss = self.client.service().work.loss;
        let (mut now, mut in_server) = (start, Duration::ZERO);
        while now < start + span {
            for frame in self.to_server.drain() {
                self.server.receive(now, frame, Checksums::Unverified, &mut self.to_client);
            }
            self.server.poll(now, &mut self.to_client, &mut ());
            let between = self.now();
            in_server += between - now;
            for frame in self.to_client.drain().filter(|_| loss == 0.0 || self.rng.f64() >= loss) {
                self.client.receive(between, frame, Checksums::Unverified, &mut self.to_server);
            }
            self.client.poll(between, &mut self.to_server, &mut ());
            now = self.now();
        }
        let after = counts(self);
        Tally {
            seconds: (now - start).as_secs_f64(),
            server_ns: in_server.as_nanos() as f64,
            client_ns: (now - start - in_server).as_nanos() as f64,
            frames: (after.0 - before.0) as f64,
            payload: (after.1 - before.1) as f64,
            responses: (after.2 - before.2) as f64,
        }
    }
}
