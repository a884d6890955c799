//! A fixed number of requests, odd statuses, several addresses, and wrk2's output.

use std::net::SocketAddr;

use headstart_load::{Plan, Run};
use headstart_sim::{SERVER, SERVER_V6, Setup};
use headstart_stack::{Duration, Instant, Service, Stream};
use serde_json::json;

use crate::harness::{OK, Reply, SECOND, Server, Test, link, plan};
use crate::{CLOSING, http2, ok};

#[test]
fn exactly_the_number_of_requests_is_sent() {
    for (close, rate) in [(false, None), (true, None), (false, Some(500.0)), (true, Some(500.0))] {
        for requests in [1, 777] {
            let plan = plan(|plan| {
                (plan.close, plan.rate, plan.poisson) = (close, rate, close && rate.is_some());
                (plan.requests, plan.duration) = (Some(requests), SECOND * 3600);
            });
            let closing = |index, _| match index % 50 {
                49 => Reply::SendAndClose(CLOSING),
                _ => Reply::Send(OK),
            };
            let outcome = Test::new(plan, closing).finish();
            let counts = [outcome.count("/requests"), outcome.server.requests.len() as u64];
            assert_eq!((counts, outcome.count("/errors")), ([requests; 2], 0), "{close} {rate:?}");
            let (first, last) =
                (outcome.server.requests[0].0, outcome.server.requests[counts[1] as usize - 1].0);
            let idle = outcome.json["seconds"].as_f64().unwrap() - (last - first).as_secs_f64();
            assert!(idle < 0.02 && outcome.took < SECOND * 3, "{idle} {}", outcome.took);
        }
    }
}

#[test]
fn the_cores_share_a_number_of_requests() {
    for (connections, requests) in [(10, 1000), (2, 7), (10, 1)] {
        let plan = plan(|plan| (plan.connections, plan.requests) = (connections, Some(requests)));
        let (run, _collector) = Run::new(plan, 3).unwrap();
        let mut pairs =
            [0, 1, 2].map(|core| Setup::new(link(), 1).pair(Server::new(ok), run.client(core)));
        while !run.is_done() {
            pairs.iter_mut().for_each(|pair| pair.run_for(SECOND / 200));
        }
        let served: usize = pairs.iter().map(|pair| pair.server.service().requests.len()).sum();
        assert_eq!(served as u64, requests);
        assert!(pairs[0].now() < Instant::ZERO + SECOND / 2);
    }
}

#[test]
fn requests_that_a_dead_server_leaves_unsent_are_counted() {
    for rate in [None, Some(1000.0)] {
        let plan = plan(|plan| {
            (plan.requests, plan.rate, plan.duration) = (Some(100_000), rate, SECOND * 3600);
        });
        let mut test = Test::new(plan, ok);
        test.run_for(SECOND / 5);
        let now = test.pair.now();
        test.pair.server.stack.drain(now);
        test.pair.server.stack.abort_all();
        let outcome = test.finish();
        assert_eq!(outcome.count("/sent") + outcome.errors("unsent"), 100_000);
        assert!(outcome.count("/requests") > 100 && outcome.took < SECOND * 15, "{}", outcome.json);
    }
}

#[test]
fn statuses_are_counted_by_code_and_one_above_599_is_a_5xx() {
    let script = |index, _| match index % 10 {
        0 => Reply::Send("HTTP/1.1 999 Denied\r\nContent-Length: 0\r\n\r\n"),
        1 | 2 => Reply::Send("HTTP/1.1 429 Later\r\nContent-Length: 0\r\n\r\n"),
        _ => Reply::Send(OK),
    };
    let outcome = Test::new(plan(|plan| plan.requests = Some(100)), script).finish();
    assert_eq!(outcome.json["status_codes"], json!({"200": 70, "429": 20, "999": 10}));
    assert_eq!((outcome.count("/status/5xx"), outcome.count("/errors")), (10, 0));
}

#[test]
fn live_addresses_share_the_load_and_dead_ones_cost_no_request() {
    for dead in ["198.18.0.1:81", "198.18.0.9:80", "198.19.0.1:80"] {
        for close in [false, true] {
            let plan = plan(|plan| {
                (plan.server, plan.more_servers) = (dead.parse().unwrap(), vec![SERVER, SERVER_V6]);
                (plan.close, plan.rate, plan.duration) = (close, Some(200.0), SECOND * 5);
            });
            let outcome = Test::new(plan, ok).finish();
            let counts = (outcome.count("/requests"), outcome.count("/errors"));
            assert_eq!(counts, (1000, 0), "{dead} {close}: {}", outcome.json);
            let peers = &outcome.server.peers;
            let over_v4 = peers.iter().copied().filter(SocketAddr::is_ipv4).count();
            assert!((2 * over_v4).abs_diff(peers.len()) <= 2, "{over_v4} of {}", peers.len());
            assert!(outcome.results.warnings().iter().any(|warning| warning.starts_with(dead)));
        }
    }
    let dead = ["198.18.0.1:81", "198.18.0.1:82"].map(|dead| dead.parse().unwrap());
    let plan = plan(|plan| (plan.server, plan.more_servers) = (dead[0], vec![dead[1]]));
    assert!(Test::new(plan, ok).finish().results.failure().unwrap().contains("refused"));
}

#[test]
fn a_stall_shows_in_wrk2s_recorded_latency_and_not_in_its_uncorrected() {
    let stall = Instant::ZERO + SECOND..Instant::ZERO + SECOND * 2;
    let script = move |_, now| match stall.contains(&now) {
        true => Reply::SendAt(stall.end, OK),
        false => Reply::Send(OK),
    };
    let plan = plan(|plan| {
        (plan.rate, plan.duration, plan.uncorrected) = (Some(100.0), Duration::from_secs(5), true);
    });
    let mut text = Vec::new();
    Test::new(plan, script).finish().results.write_wrk2(&mut text).unwrap();
    let text = String::from_utf8(text).unwrap();
    let millis =
        |line: &str| line.strip_prefix(" 90.000%")?.trim().strip_suffix("ms")?.parse().ok();
    let p90: Vec<f64> = text.lines().filter_map(millis).collect();
    assert!((480.0..530.0).contains(&p90[0]) && p90[1] < 2.1, "{text}");
    for line in [
        "  Latency Distribution (HdrHistogram - Recorded Latency)\n 50.000%    2.00ms\n",
        "     1.000000          500          inf\n",
        "  500 requests in 5.00s, 21.00KB read\nRequests/sec:    100.00\nTransfer/sec:      4.20KB\n",
    ] {
        assert!(text.contains(line), "{line}: {text}");
    }
}

/// Sends a greeting. Answers once, later, with the first part, and with the second when that is acknowledged.
struct Nagle(&'static [u8], [&'static [u8]; 2]);

impl Service for Nagle {
    type Session = bool;

    fn accept(&mut self, stream: &mut impl Stream) -> bool {
        stream.write_copy(self.0);
        false
    }

    fn on_data(&mut self, has_answered: &mut bool, stream: &mut impl Stream, _: &[u8]) {
        if !std::mem::replace(has_answered, true) {
            stream.set_timer(Some(stream.now() + SECOND / 2));
        }
    }

    fn on_timer(&mut self, _: &mut bool, stream: &mut impl Stream) {
        stream.write_copy(self.1[0]);
        stream.mark();
    }

    fn on_acknowledged(&mut self, _: &mut bool, stream: &mut impl Stream, _: u64) -> Option<u64> {
        stream.write_copy(self.1[1]);
        None
    }

    fn on_eof(&mut self, _: &mut bool, stream: &mut impl Stream) {
        stream.close();
    }
}

#[test]
fn a_server_that_waits_for_an_ack_is_not_charged_with_its_delay() {
    let once = |plan: &mut Plan| (plan.connections, plan.requests) = (1, Some(1));
    let (head, body) = OK.as_bytes().split_at(OK.len() - 5);
    let settings = &b"\0\0\0\x04\0\0\0\0\0"[..];
    let headers = b"\0\0\x01\x01\x04\0\0\0\x01\x88";
    let data = b"\0\0\x01\0\x01\0\0\0\x01x";
    for (plan, greeting, parts) in
        [(plan(once), &[][..], [head, body]), (http2::plan(1, 1, once), settings, [headers, data])]
    {
        let json = Test::against(plan, Nagle(greeting, parts), |_| {}).finish().json;
        let [first, last] = ["first_byte_us", "latency_us"].map(|it| json[it]["max"].as_f64());
        assert!(json["requests"] == 1 && last.unwrap() - first.unwrap() < 3000.0, "{json}");
    }
}
