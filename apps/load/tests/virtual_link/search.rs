//! `--find-rate` against servers whose capacity is known.

use headstart_load::{Plan, Search};
use headstart_stack::{Duration, Instant, Service};
use serde_json::Value;

use crate::harness::{OK, Reply, SECOND, Server, Test, plan};
use crate::http2_server::{self, Answer};
use crate::{http2, ok};

/// The search's JSON, and how many connections it opened.
fn search(plan: Plan, condition: &str, server: Server) -> (Value, usize) {
    let (found, server) = search_with(plan, condition, server, Duration::ZERO);
    (found, server.peers.len())
}

/// The generator's core runs only once in each `pause`.
fn search_with<S: Service>(plan: Plan, condition: &str, server: S, pause: Duration) -> (Value, S) {
    let mut search = Search::new(plan, vec![condition.parse().unwrap()]).unwrap();
    let mut test = Test::of_trial(search.plan().unwrap(), server);
    loop {
        while !test.run.is_done() {
            test.pause(pause);
            test.run_for(if pause > Duration::ZERO { pause } else { SECOND / 50 });
        }
        search.record(&test.collector.finish(|_| {}));
        let Some(plan) = search.plan() else {
            return (search.json().parse().unwrap(), test.pair.server.stack.into_service());
        };
        (test.run, test.collector) = test.run.follow(plan).unwrap();
    }
}

/// Answers one request at a time.
fn serial(capacity: u64) -> Server {
    let mut free_at = Instant::ZERO;
    Server::new(move |_, now| {
        free_at = free_at.max(now) + SECOND / capacity;
        Reply::SendAt(free_at, OK)
    })
}

fn trials(connections: u32) -> Plan {
    plan(|plan| {
        (plan.rate, plan.duration, plan.connections) = (Some(100.0), SECOND * 2, connections)
    })
}

#[test]
fn the_rate_is_within_a_twentieth_of_the_capacity() {
    for (capacity, condition) in [(730, "p99<5ms"), (730, "p99<1s"), (40, "p50<50ms")] {
        let (found, connections) = search(trials(10), condition, serial(capacity));
        let rate = found["rate"].as_f64().unwrap();
        assert!((rate / capacity as f64 - 1.0).abs() < 0.05, "{condition}: {found}");
        assert_eq!((found["limit"].as_str(), connections), (Some("server"), 10));
        let curve = found["curve"].as_array().unwrap();
        assert!(curve.len() > 4 && curve.is_sorted_by_key(|point| point["holds"] == false));
    }
}

#[test]
fn quick_refusals_do_not_count_as_capacity() {
    let mut free_at = Instant::ZERO;
    let limited = Server::new(move |_, now| {
        if now < free_at {
            return Reply::Send("HTTP/1.1 429 Later\r\nContent-Length: 0\r\n\r\n");
        }
        free_at = now + Duration::from_millis(4);
        Reply::Send(OK)
    });
    let found = search(trials(10), "p99<5ms", limited).0;
    assert!((238.0..=250.0).contains(&found["rate"].as_f64().unwrap()), "{found}");
}

#[test]
fn the_search_says_when_the_server_was_not_the_limit_or_nothing_holds() {
    let found = search(trials(2), "p99<5ms", Server::new(ok)).0;
    assert_eq!(found["limit"], "connections", "{found}");
    assert!(search(trials(2), "p99<1ms", Server::new(ok)).0["rate"].is_null());
    assert!(Search::new(trials(2), vec!["p99>5ms".parse().unwrap()]).is_err());
}

#[test]
fn a_generator_that_runs_late_is_named_as_the_limit() {
    let pause = Duration::from_millis(8);
    let found = search_with(trials(1000), "p99<5ms", Server::new(ok), pause).0;
    assert_eq!(found["limit"], "generator", "{found}");
}

#[test]
fn a_search_works_over_http2() {
    let mut free_at = Instant::ZERO;
    let serial = http2_server::Server::new(move |_, now| {
        free_at = free_at.max(now) + SECOND / 730;
        Answer::At(free_at)
    });
    let plan = http2::plan(1, 10, |plan| plan.rate = Some(100.0));
    let (found, server) = search_with(plan, "p99<5ms", serial, Duration::ZERO);
    assert!((found["rate"].as_f64().unwrap() / 730.0 - 1.0).abs() < 0.05, "{found}");
    assert_eq!((found["limit"].as_str(), server.connections), (Some("server"), 1));
}
