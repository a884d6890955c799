//! `--http2` against a scripted server.

use headstart_http2::ErrorCode;
use headstart_load::{Http2, Mix, Plan};
use headstart_stack::{Duration, Instant};

use crate::harness::{self, Outcome, RTT, Reply, SECOND, Test};
use crate::http2_server::{Answer, Server};

pub fn plan(connections: u32, streams: u32, change: impl FnOnce(&mut Plan)) -> Plan {
    let mut http2 = Http2::default();
    http2.streams = streams;
    harness::plan(|plan| {
        (plan.connections, plan.http2) = (connections, Some(http2));
        change(plan);
    })
}

fn counted(requests: u64) -> impl FnOnce(&mut Plan) {
    move |plan| (plan.requests, plan.duration) = (Some(requests), Plan::UNTIL_SENT)
}

fn prompt() -> Server {
    Server::new(|_, _| Answer::Now)
}

fn run(plan: Plan, server: Server) -> Outcome<Server> {
    Test::against(plan, server, |_| {}).finish()
}

#[test]
fn a_closed_loop_fills_the_streams_that_both_sides_allow() {
    for (wanted, allowed) in [(8, 128), (100, 8)] {
        let mut server = prompt();
        server.stream_limit = allowed;
        let outcome = run(plan(2, wanted, |_| {}), server);
        let requests = outcome.count("/requests");
        assert!((7900..=8000).contains(&requests), "{requests}");
        assert_eq!(outcome.server.requests.len() as u64, requests);
        assert_eq!((outcome.count("/body_bytes"), outcome.count("/errors")), (5 * requests, 0));
        outcome.assert_millis("/latency_us/p99", 2.0);
        outcome.assert_millis("/first_byte_us/p50", 2.0);
        let Server { most_streams, connections, pongs, farewells, .. } = outcome.server;
        assert!(most_streams <= 8);
        assert_eq!([connections, pongs, farewells], [2; 3]);
    }
}

#[test]
fn a_stall_shows_in_the_percentiles_however_few_the_streams() {
    for streams in [5, 128] {
        let stall = Instant::ZERO + SECOND * 2..Instant::ZERO + SECOND * 3;
        let script =
            move |_, now| if stall.contains(&now) { Answer::At(stall.end) } else { Answer::Now };
        let open = |plan: &mut Plan| (plan.rate, plan.duration) = (Some(200.0), SECOND * 5);
        let outcome = run(plan(4, streams, open), Server::new(script));
        assert_eq!((outcome.count("/requests"), outcome.count("/errors")), (1000, 0));
        outcome.assert_millis("/latency_us/p90", 505.0);
        outcome.assert_millis("/latency_us/p50", 2.0);
        let on_first = outcome.server.requests.iter().filter(|request| request.0 == 0).count();
        assert!(on_first.abs_diff(250) < 10, "the connections take turns: {on_first}");
    }
}

#[test]
fn requests_past_a_goaway_and_refused_ones_are_sent_again_whatever_their_method() {
    let script = |number, _| match number % 20 {
        7 => Answer::Reset(ErrorCode::REFUSED_STREAM),
        19 => Answer::GoAway(ErrorCode::NO_ERROR),
        _ => Answer::Now,
    };
    for close in [false, true] {
        let plan = plan(2, 30, |plan| {
            counted(380)(plan);
            (plan.method, plan.close) = (Some("POST".into()), close);
        });
        let outcome = run(plan, Server::new(script));
        assert_eq!(["/sent", "/requests", "/errors"].map(|at| outcome.count(at)), [380, 380, 0]);
        assert_eq!(outcome.server.requests.len(), 400);
        assert!(outcome.count("/retries") >= if close { 20 } else { 100 }, "{}", outcome.json);
        assert_eq!(close, outcome.server.connections == 400);
    }
}

#[test]
fn a_request_that_is_always_refused_is_counted() {
    for refusal in [Answer::Reset(ErrorCode::REFUSED_STREAM), Answer::GoAwayFirst] {
        let script = move |number, _| if number < 10 { Answer::Now } else { refusal };
        let plan = plan(1, 4, |plan| {
            counted(16)(plan);
            plan.timeout = SECOND / 10;
        });
        let outcome = run(plan, Server::new(script));
        assert_eq!((outcome.count("/requests"), outcome.errors("refused_stream")), (10, 6));
        assert_eq!((outcome.count("/errors"), outcome.count("/latency_us/count")), (6, 16));
    }
}

#[test]
fn resets_and_a_goaway_with_an_error_are_counted_and_named() {
    let script = |number, _| match number {
        3 => Answer::Reset(ErrorCode::INTERNAL_ERROR),
        9 => Answer::GoAway(ErrorCode::ENHANCE_YOUR_CALM),
        _ => Answer::Now,
    };
    let outcome = run(plan(1, 4, counted(50)), Server::new(script));
    assert_eq!(["stream_reset", "goaway"].map(|kind| outcome.errors(kind)), [1, 1]);
    assert_eq!((outcome.count("/requests"), outcome.server.requests.len()), (48, 50));
    let table = outcome.results.to_string();
    assert!(table.contains("with INTERNAL_ERROR") && table.contains("ENHANCE_YOUR_CALM calm\\n"));
}

#[test]
fn a_time_out_cancels_one_stream_and_replaces_only_a_silent_connection() {
    for (streams, connections) in [(4, 1), (1, 2)] {
        let script =
            |number, _| if number == 20 { Answer::At(Instant::NEVER) } else { Answer::Now };
        let outcome = run(plan(1, streams, |plan| plan.timeout = SECOND / 4), Server::new(script));
        assert_eq!((outcome.errors("timeout"), outcome.count("/errors")), (1, 1));
        outcome.assert_millis("/latency_us/max", 250.0);
        assert_eq!((outcome.server.cancels, outcome.server.connections), (1, connections));
    }
}

#[test]
fn bodies_keep_to_the_servers_windows() {
    let plan = plan(2, 3, |plan| {
        counted(12)(plan);
        plan.body = Some(vec![7; 200_000].into());
    });
    let outcome = run(plan, prompt());
    assert_eq!((outcome.count("/requests"), outcome.count("/uploaded_bytes")), (12, 2_400_000));
    assert_eq!(outcome.server.uploaded, 2_400_000);
}

#[test]
fn only_a_window_that_was_asked_for_holds_back_a_download() {
    let download = |stream_window: Option<u32>, connection_window: Option<u32>| {
        let mut server = prompt();
        server.body_len = 4 << 20;
        let mut plan = plan(1, 1, counted(2));
        let http2 = plan.http2.as_mut().unwrap();
        http2.stream_window = stream_window.unwrap_or(http2.stream_window);
        http2.connection_window = connection_window.unwrap_or(http2.connection_window);
        let outcome = run(plan, server);
        assert_eq!((outcome.count("/body_bytes"), outcome.count("/errors")), (8 << 20, 0));
        let fastest = outcome.json["latency_us"]["min"].as_f64().unwrap();
        fastest / RTT.as_micros() as f64
    };
    assert!(download(None, None) < 8.0);
    for round_trips in [download(Some(16_383), None), download(None, Some(16_383))] {
        assert!((250.0..520.0).contains(&round_trips), "{round_trips}");
    }
}

#[test]
fn headers_and_a_list_of_urls_become_fields() {
    let list = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&list, "http://server.test/a\n/b?c\n").unwrap();
    let long = format!("Cookie: {}", "\u{e9}".repeat(20_000));
    let plan = plan(1, 2, |plan| {
        counted(20)(plan);
        plan.mix = Mix::read(list.path(), None).unwrap();
        let headers = [&*long, "Connection: keep-alive", ":authority: b.test", ":method: delete"];
        plan.headers = headers.map(|header| header.parse().unwrap()).into();
    });
    let mut heads: Vec<_> =
        run(plan, prompt()).server.requests.into_iter().map(|it| it.1).collect();
    heads.sort();
    heads.dedup();
    let rest = ":method=DELETE :scheme=http :authority=b.test user-agent=headstart cookie=";
    let expected = ["/a", "/b?c"].map(|path| format!(":path={path} {rest}{}", &long[8..]));
    assert!(heads.iter().map(|fields| fields.join(" ")).eq(expected));

    let upgrade = |plan: &mut Plan| plan.headers = vec!["Upgrade: websocket".parse().unwrap()];
    assert!(
        self::plan(1, 1, upgrade).check().is_err() && self::plan(1, 0, |_| {}).check().is_err()
    );
}

#[test]
fn idle_connections_answer_pings_and_carry_no_request() {
    let outcome = run(plan(1, 1, |plan| plan.idle_connections = 3), prompt());
    assert!(
        outcome.server.requests.iter().all(|request| request.0 == outcome.server.requests[0].0)
    );
    assert_eq!((outcome.server.pongs, outcome.count("/errors")), (4, 0));
}

#[test]
fn a_server_of_http_1_ends_the_run_at_once() {
    let script = |_, _| Reply::SendAndClose("HTTP/1.1 400 Bad Request\r\n\r\n");
    let outcome = Test::new(plan(3, 10, |plan| plan.duration = SECOND * 10), script).finish();
    assert!(outcome.results.failure().unwrap().contains("does not speak HTTP/2"));
    assert!(outcome.took < Duration::from_millis(100), "{}", outcome.took);
}
