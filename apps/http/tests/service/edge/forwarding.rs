//! What an origin is told, and what passes through.

use std::time::Duration;

use headstart_http::LogFormat;

use super::origin::Origin;
use super::{Edge, FRESH, MIB, cache_status};
use crate::rig::{SECOND, content, request};

const POST: &str = "POST /form HTTP/1.1\r\nHost: test\r\n";

#[test]
fn the_origin_hears_of_the_client_but_not_of_its_hop_or_its_claims() {
    let mut edge = Edge::new();
    edge.origin.say("200|Via: 1.1 inner");
    let dropped = "Connection: X-Hop|X-Hop: 1|Keep-Alive: 1|TE: trailers|Upgrade: websocket|\
        Proxy-Authorization: a|Forwarded: host=b|X_Forwarded_Host: b|X-Original-URL: /b";
    let kept = "Cookie: a=1|Via: 1.0 outer|X-Forwarded-For: 198.51.100.1|X-Forwarded-Host: b";
    let response = edge.fetch("/a%2fb?c", &format!("{dropped}|{kept}|X-Forwarded-Proto: https"));
    assert_eq!(response.field("Via"), Some("1.1 inner, 1.1 headstart"));
    let asked = edge.origin.last();
    assert_eq!(asked.line, "GET /a%2fb?c");
    for line in dropped.to_ascii_lowercase().split('|') {
        assert_eq!(asked.field(line.split_once(':').unwrap().0), None);
    }
    let names = ["cookie", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto"];
    let values = names.map(|name| asked.field(name).unwrap());
    assert_eq!(values, ["a=1", "198.51.100.1, 192.0.2.2", "test", "http"]);
    assert_eq!(asked.field("host"), edge.origin.url().strip_prefix("http://"));

    // RFC 9110 §7.6.3
    let via = asked.field("via").unwrap();
    assert!(via.starts_with("1.0 outer, 1.1 headstart-"), "{via}");
    assert_eq!(edge.fetch("/", &format!("Via: {via}, 1.1 next")).status, 508);
}

#[test]
fn only_configured_origins_are_contacted() {
    let (mut edge, other) = (Edge::with(|config| config.preserve_host = true), Origin::start());
    let url = other.url();
    let host = url.strip_prefix("http://").unwrap();
    edge.origin.say(&format!("302|Location: {url}/"));
    for (line, host, status) in [
        ("GET /".into(), host, 421),
        (format!("GET {url}/"), "test", 421),
        (format!("GET http://test@{host}/"), "test", 400),
        (format!("GET @{host}/"), "test", 400),
        (format!("CONNECT {host}"), "test", 501),
        (format!("GET //{host}/"), "test", 302),
        ("GET /".into(), &host.replace("127.0.0.1", "test"), 302),
    ] {
        let response = edge.ask(format!("{line} HTTP/1.1\r\nHost: {host}\r\n\r\n"));
        assert_eq!(response.status, status, "{line}");
    }
    assert_eq!((edge.origin.count(), other.connections()), (2, 0));
    assert!(edge.origin.last().field("host").unwrap().starts_with("test:"));
}

#[test]
fn a_redirect_leads_to_the_edge_and_one_to_its_own_url_is_not_kept() {
    let mut edge = Edge::new();
    edge.origin.say(&format!("301|{FRESH}|Location: {}/a/", edge.origin.url()));
    assert_eq!(edge.get("/a").field("Location"), Some("/a/"));
    edge.origin.say(&format!("301|{FRESH}|Location: https://test/b"));
    assert!(!edge.hits("/b", "") && !edge.hits("/b", "") && edge.hits("/a", ""));
}

#[test]
fn bodies_pass_both_ways_on_one_connection() {
    let (mut edge, body) = (Edge::new(), content(MIB + 1, 1));
    edge.origin.script(|asked, reply| _ = reply.whole(&format!("200|{FRESH}"), &asked.body));
    let sized = format!("{POST}Content-Length: {}\r\n\r\n", body.len());
    let chunked = format!("{POST}Transfer-Encoding: chunked\r\n\r\n{:x}\r\n", body.len());
    let get = request("/", "Content-Length: 1\r\n");
    let input =
        [sized.as_bytes(), &body, chunked.as_bytes(), &body, b"\r\n0\r\n\r\n", get.as_bytes()];
    let client = edge.connect();
    input.concat().chunks(50_000).for_each(|piece| edge.send(client, piece));
    edge.send(client, "a");
    for (expected, reason) in [(&body[..], "method"), (&body, "method"), (b"a", "bypass")] {
        let response = edge.response(client, true);
        assert!(response.body == expected);
        assert_eq!(cache_status(&response), format!("fwd={reason}; fwd-status=200"));
    }
    assert_eq!((edge.pipes[client].closed, edge.files().len()), (false, 0));
}

#[test]
fn a_broken_or_stalled_upload_never_reaches_the_origin_whole() {
    let mut edge = Edge::new();
    edge.origin.say("200");
    let broken = edge.ask(format!("{POST}Transfer-Encoding: chunked\r\n\r\n1\r\na\r\nz\r\n"));
    assert_eq!((broken.status, broken.field("Connection")), (400, Some("close")));
    let client = edge.connect();
    edge.send(client, format!("{POST}Expect: 100-continue\r\nContent-Length: 2\r\n\r\na"));
    edge.advance(SECOND * 62);
    let received = String::from_utf8(edge.finish(client).received.clone()).unwrap();
    assert!(received.starts_with("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 408 "), "{received}");
    assert_eq!(edge.origin.count(), 0);
}

#[test]
fn an_origin_that_is_wrong_gives_502_and_a_silent_one_504() {
    let mut edge = Edge::new();
    let long = format!("HTTP/1.1 200 OK\r\nA: {}\r\n\r\n", "a".repeat(MIB));
    for text in [
        "SSH-2.0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        "HTTP/1.1 200 OK\r\nA: b\rSet-Cookie: c\r\n\r\n",
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: a\r\n\r\n",
        "HTTP/1.1 999 Odd\r\n\r\n",
        &long,
    ] {
        let answer = text.to_owned();
        edge.origin.script(move |_, reply| _ = reply.raw(&answer).close());
        assert_eq!(edge.get("/").status, 502, "{text:.80}");
    }
    let mut edge = Edge::with(|config| config.timeout = Duration::from_millis(200));
    edge.origin.script(|_, _| {});
    let clients = [(); 3].map(|()| edge.begin("/", ""));
    assert_eq!(clients.map(|client| edge.response(client, true).status), [504; 3]);
}

#[test]
fn connections_are_pooled_and_one_that_was_closed_is_replaced() {
    let mut edge = Edge::new();
    edge.origin.say(&format!("200|{FRESH}"));
    (0..20).for_each(|number| _ = edge.get(&format!("/{number}")));
    assert!(edge.origin.connections() < 10);
    edge.origin.script(|asked, reply| match asked.number {
        21 | 23 => _ = reply.close(),
        _ => _ = reply.whole("200", b"again"),
    });
    assert_eq!(edge.get("/").body, b"again");
    // RFC 9110 §9.2.2
    assert_eq!(edge.ask(format!("{POST}\r\n")).status, 502);
}

#[test]
fn the_access_log_tells_how_each_response_came_about() {
    let mut edge = Edge::new();
    let log = edge.log();
    edge.origin.say(&format!("200|{FRESH}"));
    for text in [request("/", ""), request("/", ""), format!("{POST}\r\n"), "?\r\n\r\n".into()] {
        edge.ask(text);
    }
    let lines = edge.lines(&log, LogFormat::Combined);
    let words: Vec<_> = lines.iter().filter_map(|line| line.rsplit(' ').next()).collect();
    assert_eq!(words, ["miss", "hit", "pass", "-"]);
    edge.get("/");
    assert!(edge.lines(&log, LogFormat::Json)[0].contains(r#""status":200,"cache":"hit","#));
}
