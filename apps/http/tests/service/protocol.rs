//! RFC 9110 and RFC 9112.

use std::fs;
use std::time::{Duration, SystemTime};

use headstart_stack::Service;

use crate::response::Response;
use crate::rig::{ROOM, Rig, SECOND, request};

#[test]
fn files_of_every_shape_are_exact_cold_and_hot() {
    let mut rig = Rig::new();
    for size in [0, 1, 8192, 8193, 65_535, 65_536, 65_537, 1 << 20, 3_000_001] {
        let content = rig.add(&format!("{size}"), size);
        for _ in 0..2 {
            let response = rig.get(&format!("/{size}"));
            assert!(response.status == 200 && response.body == content, "{size}");
        }
    }
}

#[test]
fn head_has_the_fields_of_get_and_no_body() {
    // RFC 9110 §9.3.2
    let mut rig = Rig::new();
    rig.add("small.css", 100);
    rig.add("large.MP4", 100_000);
    for path in ["/small.css", "/large.MP4", "/missing"] {
        let head = rig.ask(format!("HEAD {path} HTTP/1.1\r\nHost: a\r\nRange: bytes=0-0\r\n\r\n"));
        let get = rig.get(path);
        assert_eq!((head.status, &head.fields[1..]), (get.status, &get.fields[1..]));
    }
    assert_eq!(rig.get("/small.css").field("Content-Type"), Some("text/css; charset=utf-8"));
    assert_eq!(rig.get("/large.MP4").field("Content-Type"), Some("video/mp4"));
}

#[test]
fn a_response_is_the_same_when_its_prebuilt_form_is_too_old() {
    let mut rig = Rig::with(|config| config.revalidate = SECOND * 30);
    let content = rig.add("a", 100);
    let prebuilt = rig.get("/a");
    rig.now += SECOND * 2;
    let written = rig.get("/a");
    assert_eq!((&written.fields[1..], written.body), (&prebuilt.fields[1..], content));
}

#[test]
fn http_10_closes_unless_asked_not_to() {
    let mut rig = Rig::new();
    let content = rig.add("a", 100);
    let response = rig.ask("GET /a HTTP/1.0\r\n\r\n");
    assert_eq!((response.field("Connection"), &response.body), (Some("close"), &content));
    let response = rig.ask("GET /a HTTP/1.0\r\nConnection: keep-alive\r\n\r\n");
    assert_eq!((response.field("Connection"), &response.body), (Some("keep-alive"), &content));
}

#[test]
fn a_hot_file_is_written_and_closed_within_the_call() {
    let mut rig = Rig::with(|config| config.revalidate = SECOND * 30);
    for size in [1000, 100_000] {
        rig.add(&format!("{size}"), size);
        rig.get(&format!("/{size}"));
        let client = rig.stall(&request(&format!("/{size}"), "Connection: close\r\n"));
        assert!(rig.pipes[client].closed && rig.pipes[client].queued > size);
    }
    let client = rig.stall(&request("/1000", ""));
    assert_eq!(rig.pipes[client].queue.len(), 1);
}

#[test]
fn malformed_requests_get_a_4xx_and_end_the_connection() {
    let mut rig = Rig::new();
    let long = "a".repeat(40_000);
    for (text, status) in [
        ("\x16\x03\x01\x02\x00\x01", 400),
        ("GET /\r\n\r\n", 400),
        ("GET / HTTP/1.1\r\n\r\n", 400),
        ("GET /a b HTTP/1.1\r\nHost: a\r\n\r\n", 400),
        ("PRI * HTTP/2.0\r\n\r\nXX\r\n\r\n", 400),
        ("HEAD / HTTP/1.1\r\nHost a\r\n\r\n", 400),
        (&request("/%", ""), 400),
        (&request(&format!("/{}", &long[..5000]), ""), 414),
        (&request(&format!("/{long}"), ""), 414),
        (&request("/", &format!("A: {long}\r\n")), 431),
    ] {
        let response = rig.ask(text);
        assert_eq!((response.status, response.field("Connection")), (status, Some("close")));
    }
    let response = rig.ask("DELETE /a HTTP/1.1\r\nHost: a\r\n\r\n");
    assert_eq!((response.status, response.field("Allow")), (405, Some("GET, HEAD")));
}

#[test]
fn a_body_is_never_taken_for_a_request() {
    let mut rig = Rig::new();
    rig.add("a", 1_000_000);
    let hidden = request("/a", "");
    for first in [
        request("/a", &format!("Content-Length: {}\r\n", hidden.len())),
        request("/a", "Transfer-Encoding: chunked\r\n") + "0\r\n\r\n",
        request("/a", "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n") + "0\r\n\r\n",
        request("/a", "A: b\n"),
        request("/a", "Content-Length: 9\r\n").replace("GET", "POST"),
    ] {
        let client = rig.stall(&(first.clone() + &hidden));
        rig.send(client, &hidden);
        assert_eq!(Response::all(&rig.finish(client).received).len(), 1, "{first}");
    }
}

#[test]
fn pipelined_requests_are_answered_in_order_however_they_are_cut() {
    let mut rig = Rig::new();
    let sizes = [0, 10, 5000, 70_000, 400_000];
    let files = sizes.map(|size| rig.add(&format!("{size}"), size));
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let picks: Vec<usize> = (0..20).map(|_| rng.usize(..=sizes.len())).collect();
        let ask = |&pick: &usize| request(&format!("/{}", sizes.get(pick).unwrap_or(&404)), "");
        let text = picks.iter().map(ask).collect::<Vec<_>>().join(["", "\r\n"][rng.usize(..2)]);
        let client = rig.stall("");
        for piece in text.as_bytes().chunks([1, 7, 50, 10_000][rng.usize(..4)]) {
            rig.send(client, piece);
            rig.read(client, rng.usize(..20_000));
            rig.now += SECOND / 200;
            rig.turn();
        }
        rig.call(client, |service, session, pipe| service.on_eof(session, pipe));
        let responses = Response::all(&rig.finish(client).received);
        assert_eq!(responses.len(), picks.len(), "seed {seed}");
        for (response, &pick) in responses.iter().zip(&picks) {
            assert!(files.get(pick).map_or(response.status == 404, |file| response.body == *file));
        }
        assert_eq!(rig.pipes[client].unread, 0);
    }
}

#[test]
fn pipelining_pushes_back_and_is_bounded() {
    let mut rig = Rig::new();
    rig.add("a", 1);
    rig.get("/a");
    let one = request("/a", "");
    let client = rig.stall(&one.repeat(10_000));
    assert!(rig.pipes[client].queued < ROOM + 1000);
    assert_eq!(rig.pipes[client].unread, (10_000 - rig.pipes[client].queue.len()) * one.len());

    (0..20).for_each(|_| rig.send(client, one.repeat(10_000)));
    assert_eq!(rig.pipes[client].unread, 4 << 20);
    let expected = rig.pipes[client].queue.len() + (4 << 20) / one.len();
    assert_eq!(Response::all(&rig.finish(client).received).len(), expected);
}

#[test]
fn ranges_are_exact() {
    let mut rig = Rig::new();
    let mut rng = fastrand::Rng::with_seed(1);
    for size in [100, 1_000_000] {
        let content = rig.add(&format!("{size}"), size);
        for _ in 0..50 {
            let first = rng.usize(..size);
            let last = rng.usize(first..size).min(first + (1 << rng.u32(..20)));
            let fields = format!("Range: bytes={first}-{last}\r\n");
            let response = rig.ask(request(&format!("/{size}"), &fields));
            let range = format!("bytes {first}-{last}/{size}");
            assert_eq!((response.status, response.field("Content-Range")), (206, Some(&*range)));
            assert!(response.body == content[first..=last], "{range}");
        }
    }
    let response = rig.ask(request("/100", "Range: bytes=100-\r\n"));
    assert_eq!((response.status, response.field("Content-Range")), (416, Some("bytes */100")));
}

#[test]
fn a_range_beyond_4_gib_reads_little_else() {
    let mut rig = Rig::new();
    rig.add_sparse("a", 5 << 30);
    let file = fs::File::options().write(true).open(rig.path("a")).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&file, b"end", (5 << 30) - 3).unwrap();
    assert_eq!(rig.ask(request("/a", "Range: bytes=-4\r\n")).body, b"\0end");
    assert!(rig.disk.total.load(std::sync::atomic::Ordering::SeqCst) < 70_000);
}

#[test]
fn several_ranges_make_a_multipart_body() {
    // RFC 9110 §14.6
    let mut rig = Rig::new();
    for (size, last) in [(100, 49), (1_000_000, 499_999)] {
        let (name, content) = (format!("{size}.pdf"), rig.add(&format!("{size}.pdf"), size));
        let response =
            rig.ask(request(&format!("/{name}"), &format!("Range: bytes=-5,1-{last}\r\n")));
        let media = response.field("Content-Type").unwrap();
        let boundary = media.strip_prefix("multipart/byteranges; boundary=").unwrap();
        let mut expected = Vec::new();
        for (first, last) in [(size - 5, size - 1), (1, last)] {
            expected
                .extend(format!("\r\n--{boundary}\r\nContent-Type: application/pdf\r\n").bytes());
            expected.extend(format!("Content-Range: bytes {first}-{last}/{size}\r\n\r\n").bytes());
            expected.extend(&content[first..=last]);
        }
        expected.extend(format!("\r\n--{boundary}--\r\n").bytes());
        assert!(response.status == 206 && response.body == expected);
    }
}

#[test]
fn validators_answer_conditional_requests() {
    let mut rig = Rig::with(|config| config.headers = vec!["Cache-Control: a".parse().unwrap()]);
    rig.add("a", 100);
    let full = rig.get("/a");
    let (etag, date) = (full.field("ETag").unwrap(), full.field("Last-Modified").unwrap());
    for (fields, status) in [
        (format!("If-None-Match: {etag}"), 304),
        (format!("If-Modified-Since: {date}"), 304),
        ("If-Match: \"other\"".to_owned(), 412),
        (format!("Range: bytes=1-\r\nIf-Range: {etag}"), 206),
        ("Range: bytes=1-\r\nIf-Range: \"other\"".to_owned(), 200),
    ] {
        let response = rig.ask(request("/a", &format!("{fields}\r\n")));
        assert_eq!(response.status, status, "{fields}");
        // RFC 9110 §15.3.7 and §15.4.5
        let expected = if status == 412 { (None, None) } else { (Some(etag), Some("a")) };
        assert_eq!((response.field("ETag"), response.field("Cache-Control")), expected);
    }
}

#[test]
fn last_modified_is_never_in_the_future() {
    // RFC 9110 §8.8.2.1
    let mut rig = Rig::new();
    let file = fs::File::create(rig.path("a")).unwrap();
    file.set_modified(SystemTime::now() + Duration::from_secs(1 << 30)).unwrap();
    let response = rig.get("/a");
    let date = |name| httpdate::parse_http_date(response.field(name).unwrap()).unwrap();
    assert!(date("Last-Modified") <= date("Date"));
}

#[test]
fn precompressed_copies_go_to_clients_that_accept_them() {
    let mut rig = Rig::new();
    for name in ["index.html", "index.html.gz", "index.html.br", "index.html.zst"] {
        rig.put(name, name);
    }
    let stale = fs::File::open(rig.path("index.html.zst")).unwrap();
    stale.set_modified(SystemTime::now() - Duration::from_secs(60)).unwrap();
    let mut etags = std::collections::HashSet::new();
    for (accept, coding, body) in [
        ("zstd", None, "index.html"),
        ("gzip, zstd", Some("gzip"), "index.html.gz"),
        ("gzip, br", Some("br"), "index.html.br"),
    ] {
        let response = rig.ask(request("/", &format!("Accept-Encoding: {accept}\r\n")));
        assert_eq!(
            (response.field("Content-Encoding"), &*response.body),
            (coding, body.as_bytes())
        );
        assert_eq!(response.field("Content-Type"), Some("text/html; charset=utf-8"));
        assert_eq!(response.field("Vary"), Some("Accept-Encoding"));
        assert!(etags.insert(response.field("ETag").unwrap().to_owned()));
    }
    let itself = rig.ask(request("/index.html.gz", "Accept-Encoding: gzip\r\n"));
    assert_eq!((itself.field("Content-Encoding"), itself.field("Vary")), (None, None));
}

#[test]
fn a_precompressed_copy_can_be_missing_or_switched_off() {
    for precompressed in [true, false] {
        let mut rig = Rig::with(|config| config.precompressed = precompressed);
        rig.put("a", "plain");
        rig.put("a.gz", "packed");
        assert_eq!(rig.get("/a").field("Vary").is_some(), precompressed);
        if precompressed {
            fs::remove_file(rig.path("a.gz")).unwrap();
        }
        assert_eq!(rig.ask(request("/a", "Accept-Encoding: gzip\r\n")).body, b"plain");
    }
}

#[test]
fn configured_headers_follow_their_patterns() {
    let headers = ["X-All: 1", "*.html X-Page: 2", "/data/* Content-Type: text/x-data"];
    let mut rig = Rig::with(|config| config.headers = headers.map(|h| h.parse().unwrap()).into());
    rig.put("index.html", "");
    rig.put("data/a", "");
    let (page, data) = (rig.get("/"), rig.get("/data/a"));
    assert_eq!((page.field("X-All"), page.field("X-Page")), (Some("1"), Some("2")));
    assert_eq!((data.field("X-All"), data.field("X-Page")), (Some("1"), None));
    assert_eq!(data.field("Content-Type"), Some("text/x-data"));
}

#[test]
fn every_refusal_has_the_configured_headers_but_no_lifetime() {
    let lifetimes = ["Cache-Control", "CDN-Cache-Control", "Surrogate-Control", "Expires"];
    let mut rig = Rig::with(|config| {
        let mut headers =
            lifetimes.map(|name| format!("/a* {name}: public, max-age=31536000")).to_vec();
        let others = [
            "Access-Control-Allow-Origin: *",
            "Content-Disposition: attachment",
            "Content-Type: video/mp4",
            "/private/* Cache-Control: no-store",
            "*.html X-Page: 1",
        ];
        headers.extend(others.map(String::from));
        config.headers = headers.iter().map(|header| header.parse().unwrap()).collect();
    });
    rig.put("a/index.html", "page");
    for (text, status) in [
        (request("/absent", ""), 404),
        (request("/a", ""), 301),
        (request("/", ""), 403),
        (request("/a/", "Range: bytes=9-\r\n"), 416),
        (request("/a/", "If-Match: \"other\"\r\n"), 412),
        (request("/a/", "").replace("GET", "PUT"), 405),
        (request("/a%", ""), 400),
        ("nonsense\r\n\r\n".to_owned(), 400),
    ] {
        let response = rig.ask(&text);
        assert_eq!(response.status, status);
        assert_eq!(response.field("Access-Control-Allow-Origin"), Some("*"), "{status}");
        assert_eq!(response.field("Content-Type"), Some("text/plain"));
        assert_eq!(response.field("X-Page").is_some(), text.contains("/ "), "{status}");
        for name in lifetimes.iter().chain(&["Content-Disposition"]) {
            assert_eq!(response.field(name), None, "{status}");
        }
    }
    assert_eq!(rig.get("/private/absent").field("Cache-Control"), Some("no-store"));
}

#[test]
fn a_preflight_is_answered_where_other_origins_are_allowed() {
    let headers = [
        "/media/* Access-Control-Allow-Origin: *",
        "/media/strict/* Access-Control-Allow-Headers: range",
    ];
    let mut rig = Rig::with(|config| config.headers = headers.map(|h| h.parse().unwrap()).into());
    let fields = "Origin: http://player.test\r\nAccess-Control-Request-Method: GET\r\n\
                  Access-Control-Request-Headers: cmcd-request,range\r\n";
    let mut preflight = |path| rig.ask(request(path, fields).replacen("GET", "OPTIONS", 1));
    for (path, allowed) in [("/media/a.m3u8", "cmcd-request,range"), ("/media/strict/a", "range")] {
        let response = preflight(path);
        assert_eq!((response.status, response.field("Content-Length")), (204, None));
        assert_eq!(response.field("Access-Control-Allow-Origin"), Some("*"));
        assert_eq!(response.field("Access-Control-Allow-Methods"), Some("GET, HEAD"));
        assert_eq!(response.field("Access-Control-Allow-Headers"), Some(allowed));
    }
    assert_eq!(preflight("/other").status, 405);
}
