//! The load generator on the real stack and a virtual clock, where every figure can be predicted.

mod cores;
mod failures;
mod harness;
mod http2;
mod http2_server;
mod labs;
mod search;

use std::collections::HashSet;

use harness::{OK, RTT, Reply, SECOND, Test, plan};
use headstart_sim::SERVER_V6;
use headstart_stack::{Bandwidth, Duration, Instant, Lookup};

const CLOSING: &str = "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 5\r\n\r\nhello";

fn ok(_: usize, _: Instant) -> Reply {
    Reply::Send(OK)
}

#[test]
fn a_closed_loop_asks_once_in_each_round_trip() {
    let outcome = Test::new(plan(|plan| plan.server = SERVER_V6), ok).finish();
    let requests = outcome.count("/requests");
    assert!((4950..=5000).contains(&requests), "{requests}");
    assert_eq!(requests, outcome.server.requests.len() as u64);
    assert_eq!(outcome.count("/body_bytes"), 5 * requests);
    assert_eq!((outcome.count("/connections"), outcome.count("/errors")), (10, 0));
    outcome.assert_millis("/latency_us/p99", 2.0);
    assert_eq!((outcome.results.failure(), outcome.results.warnings()), (None, vec![]));
}

#[test]
fn an_open_loop_keeps_its_schedule_from_the_start_time() {
    let start = Instant::ZERO + SECOND * 2;
    let plan = plan(|plan| {
        (plan.rate, plan.start, plan.duration) = (Some(1000.0), Some(start), SECOND * 3);
    });
    let outcome = Test::new(plan, ok).finish();
    assert_eq!(outcome.count("/requests"), 3000);
    for (index, (arrival, _)) in (0..).zip(&outcome.server.requests) {
        let late = *arrival - (start + Duration::from_millis(index));
        assert!(late.abs_diff(RTT / 2) < Duration::from_micros(2), "request {index}: {late}");
    }
    let offsets: Vec<_> = outcome.intervals.iter().map(|interval| interval.0).collect();
    assert_eq!(offsets, [0, 1, 2].map(Duration::from_secs));
    assert_eq!(outcome.intervals[1], (SECOND, SECOND, 1000));
}

#[test]
fn a_stalled_server_cannot_hide() {
    let plan = plan(|plan| {
        (plan.rate, plan.duration, plan.connections) = (Some(1000.0), SECOND * 5, 200);
    });
    let stall = Instant::ZERO + SECOND * 2..Instant::ZERO + SECOND * 3;
    let script = move |_, now| match stall.contains(&now) {
        true => Reply::SendAt(stall.end, OK),
        false => Reply::Send(OK),
    };
    let mut test = Test::new(plan, script);
    // Short pauses of the generator do not make it answer for the stall between them.
    for span in [SECOND * 2, SECOND / 2, SECOND / 4] {
        test.run_for(span);
        test.pause(SECOND / 60);
    }
    let outcome = test.finish();
    assert_eq!(outcome.count("/requests"), 5000);
    assert!((1..=50).contains(&outcome.count("/generator/late")), "{}", outcome.json);
    outcome.assert_millis("/latency_us/p90", 500.0);
    outcome.assert_millis("/latency_us/max", 1000.0);
    assert_eq!(outcome.json["generator"]["fell_behind"], false);
    assert!(outcome.results.warnings()[0].contains("waiting for a free connection"));
}

#[test]
fn a_paused_generator_blames_itself() {
    let mut test =
        Test::new(plan(|plan| (plan.rate, plan.duration) = (Some(1000.0), SECOND * 3)), ok);
    test.run_for(SECOND);
    test.pause(SECOND / 4);
    let outcome = test.finish();
    assert_eq!(outcome.count("/requests"), 3000);
    assert!(outcome.count("/generator/late").abs_diff(250) <= 2, "{}", outcome.json);
    outcome.assert_millis("/generator/max_lag_us", 250.0);
    assert_eq!(outcome.json["generator"]["fell_behind"], true);
    assert!(outcome.results.warnings()[0].contains("the generator fell behind"));
}

#[test]
fn a_warm_up_is_left_out_of_the_figures() {
    let plan = plan(|plan| (plan.rate, plan.warm_up) = (Some(100.0), SECOND * 2));
    let script = |index, now| match index {
        ..150 => Reply::SendAt(now + SECOND / 20, OK),
        _ => Reply::Send(OK),
    };
    let outcome = Test::new(plan, script).finish();
    assert_eq!((outcome.count("/requests"), outcome.count("/warmup/requests")), (100, 200));
    assert_eq!((outcome.count("/connections"), outcome.count("/body_bytes")), (10, 500));
    outcome.assert_millis("/latency_us/max", 2.0);
}

#[test]
fn a_connection_for_each_request_includes_its_handshake() {
    for rate in [None, Some(500.0)] {
        let plan = plan(|plan| (plan.close, plan.rate) = (true, rate));
        let outcome = Test::new(plan, |_, _| Reply::SendAndClose(CLOSING)).finish();
        let requests = outcome.count("/requests");
        assert!(requests.abs_diff(if rate.is_some() { 500 } else { 2500 }) < 20, "{requests}");
        assert_eq!((outcome.count("/connections"), outcome.count("/errors")), (requests, 0));
        assert_eq!(outcome.server.peers.len() as u64, requests);
        outcome.assert_millis("/connect_us/p50", 2.0);
        outcome.assert_millis("/latency_us/p50", 4.0);
    }
}

#[test]
fn source_ports_are_reused_without_a_stall_while_in_time_wait() {
    // The server leaves closing to the client, which so holds every TIME-WAIT.
    let plan = plan(|plan| (plan.close, plan.connections) = (true, 300));
    let outcome = Test::new(plan, ok).finish();
    assert!(outcome.count("/requests") > 70_000, "{}", outcome.json);
    assert_eq!(outcome.count("/errors"), 0);
    assert!(outcome.json["latency_us"]["max"].as_f64().unwrap() < 5000.0, "{}", outcome.json);
}

#[test]
fn idle_connections_are_held_from_a_range_of_addresses() {
    let plan = plan(|plan| (plan.idle_connections, plan.rate) = (3000, Some(100.0)));
    let range = "198.18.0.100-198.18.0.103/24".parse().unwrap();
    let mut test = Test::with(plan, ok, |setup| setup.client.addresses = vec![range]);
    test.run_for(SECOND / 2);
    assert_eq!(test.pair.server.stack.connections(), 3010);
    let outcome = test.finish();
    let sources: HashSet<_> = outcome.server.peers.iter().map(|peer| peer.ip()).collect();
    assert_eq!((sources.len(), outcome.count("/requests"), outcome.count("/errors")), (4, 100, 0));
}

#[test]
fn a_second_upload_skips_slow_start() {
    let plan = plan(|plan| {
        (plan.body, plan.close, plan.connections) = (Some(vec![7; 1 << 20].into()), true, 1);
        plan.duration = SECOND * 2;
    });
    let mut test = Test::with(
        plan,
        |_, _| Reply::SendAndClose(CLOSING),
        |setup| {
            setup.link =
                headstart_sim::Link::new(Bandwidth::from_mbps(100), Duration::from_millis(50));
        },
    );
    test.run_for(SECOND * 2);
    assert!(
        test.pair.client.node.finished.iter().any(|done| done.lookup == Lookup::Hit && done.jumped)
    );
    let outcome = test.finish();
    assert_eq!(outcome.server.body_bytes as u64, outcome.count("/requests") << 20);
    assert_eq!(outcome.server.body_bytes as u64, outcome.count("/uploaded_bytes"));
    // The floor is 188 ms, and slow start takes over 400 ms.
    assert!(outcome.json["latency_us"]["p50"].as_f64().unwrap() < 260_000.0, "{}", outcome.json);
}
