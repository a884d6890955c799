//! Floods, limits, and frames that no client should send.

use headstart_stack::*;
use headstart_wire::{Ethernet, Flags, Ip, Segment, SeqNumber, Tcp, Timestamps};

use crate::net::*;

fn frame(from: &str, to: &str, tcp: Tcp) -> Vec<u8> {
    let ethernet =
        Ethernet { destination: Mac([2, 0, 0, 0, 0, 1]), source: Mac([2, 0, 0, 0, 0, 9]), vlan: 0 };
    let mut frame = vec![0; 200];
    let flow = Flow::new(from.parse().unwrap(), to.parse().unwrap());
    let len = Segment { tcp, ..Segment::default() }.write(&ethernet, &flow, &mut frame);
    frame[..len].to_vec()
}

pub fn header(frame: &[u8]) -> Option<(Tcp, usize)> {
    let (_, kind, packet) = Ethernet::parse(frame).ok()?;
    let (ip, payload) = Ip::parse(kind, packet, Checksums::Unverified).ok()?;
    Segment::parse(&ip, payload, Checksums::Unverified)
        .ok()
        .map(|(_, segment)| (segment.tcp, segment.payload.len()))
}

fn syn() -> Tcp {
    Tcp { seq: SeqNumber(99), flags: Flags::SYN, window: 1000, ..Tcp::default() }
}

fn flood(net: &mut Net, count: u32) {
    for n in 0..count {
        net.inject(&frame(&format!("198.19.{}.{}:999", n / 250 % 250, n % 250 + 1), SERVER, syn()));
    }
}

#[test]
fn a_flood_of_syns_takes_bounded_room_and_downloads_go_on_as_fast() {
    let completion = |flooded: bool, timestamps: bool, startup: StartupMode| {
        let mut net = Net::new(
            |server| (server.limits.half_open, server.tcp.startup) = (100, startup),
            |client| client.tcp.timestamps = timestamps,
        );
        flood(&mut net, if flooded { 5000 } else { 0 });
        assert_eq!(net.server.connections(), if flooded { 100 } else { 0 });
        net.fetch(SERVER, 2_000_000);
        net.run(Duration::from_secs(40));
        assert_eq!(net.server.counters().get(Counter::CookiesAccepted), u64::from(flooded));
        assert_eq!(
            net.server.counters().get(Counter::HandshakesTimedOut),
            100 * u64::from(flooded)
        );
        assert_eq!(net.server.connections(), 0);
        let closed = net.client.service().closed[0].0.closed;
        assert_eq!(net.outcomes(), [(End::Closed, 2_000_000)]);
        closed
    };
    // Without the client's MSS and window scale it would take many more round trips.
    // Without timestamps a cookie's handshake cannot be timed, so it gets slow start.
    for (timestamps, peer) in [(true, StartupMode::Guarded), (false, StartupMode::Off)] {
        let flooded = completion(true, timestamps, StartupMode::Guarded);
        let calm = completion(false, timestamps, peer);
        assert_eq!(flooded, calm);
    }
}

#[test]
fn a_cookie_keeps_the_options_and_cannot_be_forged_or_kept() {
    let offer = Tcp { mss: Some(1400), window_scale: Some(7), sack_permitted: true, ..syn() };
    for (forge, wait, accepted) in [(0, 1, true), (1, 1, false), (1 << 8, 1, false), (0, 70, false)]
    {
        let mut net = Net::new(|server| server.limits.half_open = 0, |_| ());
        let (answer, _) = header(&net.inject(&frame("198.18.0.9:999", SERVER, offer))[0]).unwrap();
        assert!(
            answer.sack_permitted && answer.window_scale.is_some() && net.server.connections() == 0
        );
        net.run(Duration::from_secs(wait));
        let ack = Tcp {
            seq: offer.seq + 1,
            ack: SeqNumber(answer.seq.0 ^ forge) + 1,
            flags: Flags::ACK,
            ..Tcp::default()
        };
        let replies = net.inject(&frame("198.18.0.9:999", SERVER, ack));
        assert_eq!(net.server.connections(), usize::from(accepted));
        assert_eq!(
            replies.iter().any(|reply| header(reply).unwrap().0.flags.has(Flags::RST)),
            !accepted
        );
    }
}

#[test]
fn a_full_table_sheds_counts_and_recovers() {
    let mut net = Net::new(|server| server.limits.connections = 8, |_| ());
    (0..20).for_each(|_| net.fetch(SERVER, 100_000));
    net.run(Duration::from_secs(30));
    assert!(net.server.counters().dropped(DropReason::TableFull) > 0);
    assert_eq!(net.outcomes(), [(End::Closed, 100_000); 20]);
}

#[test]
fn a_peer_over_its_limit_is_reset_and_may_come_back() {
    let mut net = Net::new(|server| server.limits.connections_per_peer = 3, |_| ());
    for _ in 0..2 {
        (0..5).for_each(|_| net.fetch(SERVER, 100_000));
        net.run(Duration::from_secs(1));
        assert_eq!(
            net.outcomes(),
            [&[(End::Reset, 0); 2][..], &[(End::Closed, 100_000); 3]].concat()
        );
    }
    assert!(net.server.counters().dropped(DropReason::PeerLimit) >= 4);
}

#[test]
fn resets_are_rate_limited() {
    let mut net = Net::new(|server| server.limits.replies_per_second = 100, |_| ());
    let knock = frame("198.18.0.9:999", "198.18.0.1:81", syn());
    let mut resets = 0;
    for _ in 0..1000 {
        resets += net.inject(&knock).len();
        net.run(MS(1));
    }
    assert!((100..=111).contains(&resets), "{resets}");
    assert_eq!(net.server.counters().get(Counter::RepliesSuppressed), 1000 - resets as u64);
}

/// RFC 9293 MUST-57 and MUST-63.
#[test]
fn syns_that_cannot_be_answered_are_dropped() {
    let mut net = Net::new(|_| (), |_| ());
    for from in
        ["0.0.0.0:9", "127.0.0.1:9", "224.0.0.1:9", "255.255.255.255:9", "198.18.0.255:9", SERVER]
    {
        assert!(net.inject(&frame(from, SERVER, syn())).is_empty(), "{from}");
    }
    assert!(net.inject(&frame("198.18.0.9:9", "198.18.0.255:80", syn())).is_empty());
    assert_eq!(net.server.counters().dropped(DropReason::NotForUs), 7);
}

/// RFC 6528, and RFC 7323 §7.1.
#[test]
fn sequence_numbers_and_timestamps_differ_by_flow_and_secret() {
    let answer = |secret: u8, port: u16, after: u64| {
        let mut net = Net::new(|server| server.secret = [secret; 16], |_| ());
        net.run(MS(after));
        let syn = Tcp { timestamps: Some(Timestamps::default()), ..syn() };
        let (tcp, _) =
            header(&net.inject(&frame(&format!("198.18.0.9:{port}"), SERVER, syn))[0]).unwrap();
        (tcp.seq, SeqNumber(tcp.timestamps.unwrap().value))
    };
    let first = answer(1, 999, 0);
    assert_eq!(answer(1, 999, 4), (first.0 + 1000, first.1 + 4));
    for other in [answer(2, 999, 0), answer(1, 1000, 0)] {
        assert!((other.0 - first.0).abs() > 100_000 && (other.1 - first.1).abs() > 100_000);
    }
}

#[test]
fn damaged_frames_are_counted_and_harm_no_download() {
    let mut net = Net::new(|_| (), |_| ());
    let mut rng = fastrand::Rng::with_seed(8);
    net.filter = Box::new(move |_, frame| {
        let at = rng.usize(14..frame.len());
        match rng.u8(..50) {
            _ if header(frame).is_none() => {}
            0 => frame.truncate(at),
            1 => frame[at] ^= 1 << rng.u8(..8),
            _ => {}
        }
        true
    });
    net.fetch(SERVER, 1_000_000);
    net.run(Duration::from_secs(100));
    assert_eq!(net.outcomes(), [(End::Closed, 1_000_000)]);
    let counters = net.client.counters();
    assert!(
        counters.dropped(DropReason::Malformed) > 0 && counters.dropped(DropReason::Checksum) > 0
    );
}
