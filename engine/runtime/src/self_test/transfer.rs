//! One short download by the real stack, on a virtual clock. It can be played twice, so that the
//! same segments are built once in software and once for the device.

use headstart_stack::{
    Bytes, Checksums, Duration, Instant, Service, Stack, StartupMode, Stream, Transmitter,
};
use headstart_wire::{Ethernet, Flags, Flow, Ip, Segment, Tcp, Timestamps};

use super::circuit::Route;
use crate::Cache;

/// The longest burst, and a short one after it.
pub(super) const LEN: usize = 66_001;

const RTT: Duration = Duration::from_millis(1);
const STEP: Duration = Duration::from_micros(10);

struct Source(Vec<Bytes>);

impl Service for Source {
    type Session = ();

    fn accept(&mut self, stream: &mut impl Stream) {
        self.0.drain(..).for_each(|chunk| stream.write(chunk));
    }

    fn on_data(&mut self, (): &mut (), _: &mut impl Stream, _: &[u8]) {}
}

pub(super) struct Transfer {
    stack: Stack<Source>,
    now: Instant,
}

/// A whole frame, built in software.
pub(super) fn frame(ethernet: &Ethernet, flow: &Flow, tcp: Tcp, payload: &[u8]) -> Vec<u8> {
    let mut frame = vec![0; 128 + payload.len()];
    let len = Segment { tcp, payload, ..Segment::default() }.write(ethernet, flow, &mut frame);
    frame.truncate(len);
    frame
}

impl Transfer {
    /// A connection whose handshake is over, and which has `chunks` to send.
    pub(super) fn new(route: &Route, port: u16, mtu: u16, chunks: &[Bytes]) -> Self {
        let mut config = headstart_stack::Config::default();
        config.addresses = format!("{}/0", route.source).parse().into_iter().collect();
        config.vlan = Some(route.ethernet.vlan).filter(|&id| id != 0);
        (config.mac, config.mtu, config.listen) = (route.ethernet.source, mtu, vec![port]);
        (config.announce, config.secret) = (false, [1; 16]);
        (config.tcp.startup, config.tcp.initial_window) = (StartupMode::Off, 200);
        // The pacer would cut the longest burst into short ones.
        config.tcp.pacing = false;
        let cache = headstart_cache::Config { entries: 8, max_age: RTT, shards: 1, key: [0; 16] };
        let shard = Cache::new(cache).expect("these settings are valid").1.remove(0);
        let mut stack = Stack::new(config, shard, Source(chunks.into()));

        let Ethernet { destination, source, vlan } = route.ethernet;
        let ethernet = Ethernet { destination: source, source: destination, vlan };
        let flow =
            Route { source: route.destination, destination: route.source, ethernet }.flow(port);
        let timestamps = Some(Timestamps { value: 1, echo: 0 });
        let tcp = Tcp { window: u16::MAX, timestamps, ..Tcp::default() };
        let syn = Tcp { flags: Flags::SYN, mss: Some(mtu), window_scale: Some(7), ..tcp };
        let (mut now, mut replies) = (Instant::ZERO + RTT, Vec::new());
        stack.receive(now, &frame(&ethernet, &flow, syn, &[]), Checksums::Verified, &mut replies);
        stack.poll(now, &mut replies, &mut ());
        now += RTT;
        if let Some(reply) = replies.iter().find_map(|reply| header_of(reply)) {
            let timestamps =
                reply.timestamps.map(|theirs| Timestamps { value: 2, echo: theirs.value });
            let ack =
                Tcp { seq: reply.ack, ack: reply.seq + 1, flags: Flags::ACK, timestamps, ..tcp };
            stack.receive(
                now,
                &frame(&ethernet, &flow, ack, &[]),
                Checksums::Verified,
                &mut replies,
            );
        }
        Self { stack, now }
    }

    /// Runs one turn. Returns false after one round trip, when all has been sent and nothing twice.
    pub(super) fn step(&mut self, device: &mut impl Transmitter) -> bool {
        self.stack.poll(self.now, device, &mut ());
        self.now += STEP;
        self.now < Instant::ZERO + RTT * 3
    }

    /// The frames of the software path.
    pub(super) fn into_frames(mut self) -> Vec<Vec<u8>> {
        let mut frames = Vec::new();
        while self.step(&mut frames) {}
        frames
    }
}

fn header_of(frame: &[u8]) -> Option<Tcp> {
    let (_, kind, packet) = Ethernet::parse(frame).ok()?;
    let (ip, bytes) = Ip::parse(kind, packet, Checksums::Verified).ok()?;
    Some(Segment::parse(&ip, bytes, Checksums::Verified).ok()?.1.tcp)
}
