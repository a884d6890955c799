//! A scripted server, and a run against it on a virtual clock.

use std::net::SocketAddr;

use headstart_load::{Client, Collector, Plan, Results, Run, Series, Url};
use headstart_sim::{Endpoint, Link, Node, Pair, SERVER, Setup};
use headstart_stack::{Bandwidth, Bytes, Duration, Instant, Service, Stream};
use serde_json::Value;

pub const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello";
pub const SECOND: Duration = Duration::from_secs(1);
pub const RTT: Duration = Duration::from_millis(2);

#[derive(Clone, Copy)]
pub enum Reply {
    Send(&'static str),
    SendAt(Instant, &'static str),
    SendAndClose(&'static str),
    Reset,
    Nothing,
}

/// Answers each request with what `script` makes of its number and the time.
pub struct Server {
    script: Box<dyn FnMut(usize, Instant) -> Reply>,
    pub requests: Vec<(Instant, String)>,
    pub peers: Vec<SocketAddr>,
    pub body_bytes: usize,
    /// Answer before the request's body has arrived.
    pub is_hasty: bool,
}

impl Server {
    pub fn new(script: impl FnMut(usize, Instant) -> Reply + 'static) -> Self {
        let (requests, peers, script) = (Vec::new(), Vec::new(), Box::new(script));
        Self { script, requests, peers, body_bytes: 0, is_hasty: false }
    }
}

#[derive(Default)]
pub struct Visit {
    head: Vec<u8>,
    body_left: usize,
    later: &'static str,
    is_closed: bool,
}

impl Service for Server {
    type Session = Visit;

    fn accept(&mut self, stream: &mut impl Stream) -> Visit {
        self.peers.push(stream.peer());
        Visit::default()
    }

    fn on_data(&mut self, visit: &mut Visit, stream: &mut impl Stream, mut data: &[u8]) {
        while !visit.head.ends_with(b"\r\n\r\n") {
            let [byte, rest @ ..] = data else { return };
            visit.head.push(*byte);
            data = rest;
            if visit.head.ends_with(b"\r\n\r\n") {
                let head = String::from_utf8_lossy(&visit.head);
                let length = head.lines().find_map(|line| line.strip_prefix("Content-Length: "));
                visit.body_left = length.map_or(0, |length| length.parse().unwrap());
            }
        }
        self.body_bytes += data.len();
        if !visit.head.starts_with(b"PRI") {
            visit.body_left -= data.len();
        }
        if visit.is_closed || visit.body_left > 0 && !self.is_hasty {
            return;
        }
        visit.is_closed = visit.body_left > 0;
        let head = String::from_utf8(visit.head.clone()).unwrap();
        visit.head.retain(|_| visit.is_closed);
        let reply = (self.script)(self.requests.len(), stream.now());
        self.requests.push((stream.now(), head));
        match reply {
            Reply::Send(text) => stream.write(Bytes::from(text)),
            Reply::SendAt(time, text) => {
                visit.later = text;
                stream.set_timer(Some(time));
            }
            Reply::SendAndClose(text) => {
                stream.write(Bytes::from(text));
                stream.close();
                visit.is_closed = true;
            }
            Reply::Reset => stream.abort(),
            Reply::Nothing => {}
        }
    }

    fn on_timer(&mut self, visit: &mut Visit, stream: &mut impl Stream) {
        stream.write(Bytes::from(visit.later));
    }
}

pub fn link() -> Link {
    Link::new(Bandwidth::from_mbps(10_000), RTT)
}

pub fn plan(change: impl FnOnce(&mut Plan)) -> Plan {
    let url: Url = "http://server.test/".parse().unwrap();
    let mut plan = Plan::new(url.into(), SERVER);
    (plan.duration, plan.seed) = (SECOND, 1);
    change(&mut plan);
    plan
}

/// The client's host, which can be kept from running.
pub struct Generator {
    pub node: Node<Client>,
    paused_until: Instant,
    held: Vec<Vec<u8>>,
}

impl Endpoint for Generator {
    fn receive(&mut self, _: Instant, frame: &[u8], _: &mut Vec<Vec<u8>>) {
        self.held.push(frame.to_vec());
    }

    fn poll(&mut self, now: Instant, out: &mut Vec<Vec<u8>>) -> Instant {
        if now < self.paused_until {
            return self.paused_until;
        }
        self.held.drain(..).for_each(|frame| self.node.receive(now, &frame, out));
        self.node.poll(now, out)
    }
}

pub struct Test<S: Service = Server> {
    pub pair: Pair<Node<S>, Generator>,
    pub run: Run,
    pub collector: Collector,
    /// The offset, length and count of each interval so far.
    intervals: Vec<(Duration, Duration, u64)>,
}

pub struct Outcome<S = Server> {
    pub results: Results,
    pub json: Value,
    pub server: S,
    pub intervals: Vec<(Duration, Duration, u64)>,
    pub took: Duration,
}

impl Test {
    pub fn new(plan: Plan, script: impl FnMut(usize, Instant) -> Reply + 'static) -> Self {
        Self::with(plan, script, |_| {})
    }

    pub fn with(
        plan: Plan,
        script: impl FnMut(usize, Instant) -> Reply + 'static,
        change: impl FnOnce(&mut Setup),
    ) -> Self {
        Self::against(plan, Server::new(script), change)
    }
}

impl<S: Service> Test<S> {
    pub fn against(plan: Plan, server: S, change: impl FnOnce(&mut Setup)) -> Self {
        let mut setup = Setup::new(link(), 1);
        plan.configure(&mut setup.client);
        change(&mut setup);
        Self::start(Run::new(plan, 1).unwrap(), server, setup)
    }

    pub fn of_trial(plan: Plan, server: S) -> Self {
        Self::start(Run::trial(plan, 1).unwrap(), server, Setup::new(link(), 1))
    }

    fn start((run, collector): (Run, Collector), server: S, setup: Setup) -> Self {
        let node = Node::new(setup.client, run.client(0));
        let client = Generator { node, paused_until: Instant::ZERO, held: Vec::new() };
        let pair = Pair::of(Node::new(setup.server, server), client, setup.link, setup.seed);
        Self { pair, run, collector, intervals: Vec::new() }
    }

    pub fn pause(&mut self, span: Duration) {
        self.pair.client.paused_until = self.pair.now() + span;
    }

    pub fn run_for(&mut self, span: Duration) {
        let end = self.pair.now() + span;
        while self.pair.now() < end && !self.run.is_done() {
            self.pair.run_for((end - self.pair.now()).min(SECOND / 20));
            while let Some(second) = self.collector.poll() {
                let count = second.times(Series::Completion).len();
                self.intervals.push((second.offset(), second.length(), count));
            }
        }
    }

    /// Runs to the end, and checks that no connection and no request is left unaccounted for.
    pub fn finish(mut self) -> Outcome<S> {
        self.run_for(SECOND * 100);
        assert!(self.run.is_done());
        let Self { mut pair, collector, mut intervals, .. } = self;
        let now = pair.now();
        pair.client.node.stack.drain(now);
        pair.run_for(SECOND / 2);
        pair.client.node.stack.abort_all();
        assert!(pair.run_until(SECOND, |pair| pair.client.node.stack.connections() == 0));
        drop(pair.client);
        let results = collector.finish(|second| {
            let count = second.times(Series::Completion).len();
            intervals.push((second.offset(), second.length(), count));
        });
        let json: Value = serde_json::from_str(&results.json()).unwrap();
        let server = pair.server.stack.into_service();
        let outcome = Outcome { results, json, server, intervals, took: now - Instant::ZERO };
        let (sent, requests) = (outcome.count("/sent"), outcome.count("/requests"));
        assert!(
            (requests..=requests + outcome.count("/errors")).contains(&sent),
            "{}",
            outcome.json
        );
        let logged = outcome.intervals.iter().map(|interval| interval.2).sum::<u64>();
        assert_eq!(logged, outcome.count("/latency_us/count"));
        outcome
    }
}

impl<S> Outcome<S> {
    pub fn count(&self, pointer: &str) -> u64 {
        self.json.pointer(pointer).and_then(Value::as_u64).expect(pointer)
    }

    pub fn errors(&self, kind: &str) -> u64 {
        self.count(&format!("/errors_by_kind/{kind}"))
    }

    #[track_caller]
    pub fn assert_millis(&self, pointer: &str, expected: f64) {
        let millis = self.json.pointer(pointer).and_then(Value::as_f64).expect(pointer) / 1e3;
        assert!((millis / expected - 1.0).abs() < 0.03, "{pointer} is {millis} ms: {}", self.json);
    }
}
