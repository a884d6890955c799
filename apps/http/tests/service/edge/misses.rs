//! Shared fetches, slices, and bodies that change or end early.

use super::{Edge, FRESH, MIB, cache_status};
use crate::response::Response;
use crate::rig::{content, request};

const FILM: &str = "Cache-Control: max-age=600|ETag: \"a\"";
const CHUNKED: &str = "200|Cache-Control: max-age=600|Transfer-Encoding: chunked";

impl Edge {
    fn await_requests(&mut self, count: usize) {
        self.rig.run_until(|_| self.origin.count() >= count);
    }

    /// Waits until the client has had the head, and this much more.
    fn await_body(&mut self, client: usize, len: usize) {
        self.run_until(|rig| body_of(&rig.pipes[client].received).len() >= len);
    }
}

fn body_of(received: &[u8]) -> &[u8] {
    received.windows(4).position(|it| it == b"\r\n\r\n").map_or(&[], |at| &received[at + 4..])
}

#[test]
fn clients_share_a_fetch_and_each_reads_at_its_own_pace() {
    for (size, fields) in [(1000, FILM), (3 * MIB, FILM), (3 * MIB, FRESH)] {
        let (mut edge, film) = (Edge::new(), content(size, 1));
        let body = film.clone();
        edge.origin.script(move |_, reply| {
            reply.head(&format!("200|{fields}|Accept-Ranges: bytes|Content-Length: {size}"));
            reply.raw(&body[..size / 2]).hold().raw(&body[size / 2..]);
        });
        let stalled = edge.stall(&request("/", ""));
        let mut clients: Vec<_> = (0..10).map(|_| edge.begin("/", "")).collect();
        clients.iter().for_each(|&client| edge.await_body(client, size / 2));
        clients.push(edge.begin("/", ""));
        edge.reset(clients.remove(0));
        edge.origin.release();
        assert!(clients.into_iter().all(|client| edge.response(client, true).body == film));
        edge.pipes[stalled].stalled = false;
        assert!(edge.response(stalled, true).body == film);
        assert_eq!(edge.origin.count(), 1);
    }
}

#[test]
fn waiters_for_a_private_response_each_fetch_their_own_at_once() {
    let mut edge = Edge::new();
    edge.origin.script(|asked, reply| {
        if asked.number == 1 {
            std::thread::sleep(std::time::Duration::from_millis(200));
        } else {
            reply.hold();
        }
        reply.whole("200|Cache-Control: private", asked.field("cookie").unwrap().as_bytes());
    });
    let clients: Vec<_> = (0..20).map(|user| edge.begin("/", &format!("Cookie: {user}"))).collect();
    edge.await_requests(20);
    edge.origin.release();
    for (user, client) in clients.into_iter().enumerate() {
        assert_eq!(edge.response(client, true).body, user.to_string().as_bytes());
    }
}

#[test]
fn waiters_get_their_own_variant() {
    let mut edge = Edge::new();
    edge.origin.script(|asked, reply| {
        reply.hold().whole(&format!("200|{FRESH}|Vary: A"), asked.field("a").unwrap().as_bytes());
    });
    let clients: Vec<_> = (0..12).map(|at| edge.begin("/", &format!("A: {}", at % 3))).collect();
    edge.await_requests(1);
    edge.origin.release();
    for (at, client) in clients.into_iter().enumerate() {
        assert_eq!(edge.response(client, true).body, (at % 3).to_string().as_bytes());
    }
    assert_eq!(edge.origin.count(), 3);
}

#[test]
fn a_seek_fetches_only_its_slice() {
    let (mut edge, film) = (Edge::new(), content(8 * MIB + 5, 1));
    edge.origin.offer(FILM, &film);
    assert_eq!(edge.fetch("/", "Range: bytes=6000000-6000009").body, film[6_000_000..6_000_010]);
    assert_eq!(edge.origin.last().field("range"), Some("bytes=5242880-6291455"));
    let tail = edge.fetch("/", "Range: bytes=-3");
    assert_eq!((cache_status(&tail), &tail.body[..]), ("fwd=partial", &film[8 * MIB + 2..]));
    assert!(edge.get("/").body == film);
    assert_eq!(edge.statistics().origin_bytes, film.len() as u64);
    assert_eq!(edge.fetch("/other", "Range: bytes=9999999-").status, 416);
}

#[test]
fn a_seek_does_not_wait_for_a_fetch_of_the_start() {
    let (mut edge, film) = (Edge::new(), content(6 * MIB, 1));
    let body = film.clone();
    edge.origin.script(move |asked, reply| {
        let head = format!("200|{FILM}|Accept-Ranges: bytes|Content-Length: {}", body.len());
        match asked.number {
            1 => reply.head(&head).raw(&body[..1]).hold().raw(&body[1..]),
            _ => reply.file(asked, FILM, &body),
        };
    });
    let first = edge.begin("/", "");
    edge.await_body(first, 1);
    assert!(edge.fetch("/", "Range: bytes=5000000-").body == film[5_000_000..]);
    edge.origin.release();
    assert!(edge.response(first, true).body == film);
}

#[test]
fn a_change_between_slices_cuts_the_response_that_is_under_way() {
    let mut edge = Edge::with(|config| config.cache_size = 32 << 20);
    let [old, new] = [1, 2].map(|seed| content(6 * MIB, seed));
    edge.origin.offer(FILM, &old);
    edge.fetch("/", "Range: bytes=0-1048575");
    let client = edge.stall(&request("/", ""));
    edge.run_until(|rig| rig.pipes[client].queued > 0);
    edge.origin.offer(&format!("{FRESH}|ETag: \"b\""), &new);
    let pipe = edge.finish(client);
    assert!(pipe.aborted && old.starts_with(body_of(&pipe.received)));
    assert!(edge.get("/").body == new);
}

#[test]
fn origins_without_ranges_or_without_a_length_are_stored_whole() {
    for size in [0, 10, 65_536, 65_537, MIB, 2 * MIB + 7] {
        let (mut edge, film) = (Edge::new(), content(size, 1));
        let body = film.clone();
        edge.origin.script(move |asked, reply| {
            match &*asked.line {
                "GET /sized" => reply.whole(&format!("200|{FILM}"), &body),
                "GET /closed" => reply.head(&format!("200|{FILM}")).raw(&body).close(),
                _ => body
                    .chunks(9999)
                    .fold(reply.head(CHUNKED), |it, part| it.chunk(part))
                    .chunk(b""),
            };
        });
        let last = format!("Range: bytes={}-", size.max(1) - 1);
        for path in ["/sized", "/closed", "/chunked"] {
            assert!(edge.get(path).body == film, "{path} of {size}");
            assert!(edge.get(path).body == film, "{path} of {size}");
            assert!(size == 0 || edge.fetch(path, &last).body == film[size - 1..]);
        }
        assert_eq!(edge.origin.count(), 3);
    }
}

#[test]
fn a_body_without_a_length_flows_and_ends_an_old_clients_connection() {
    let mut edge = Edge::new();
    edge.origin
        .script(|_, reply| _ = reply.head(CHUNKED).chunk(b"a").hold().chunk(b"b").chunk(b""));
    let client = edge.connect();
    edge.send(client, "GET / HTTP/1.0\r\nHost: test\r\nConnection: keep-alive\r\n\r\n");
    edge.await_body(client, 1);
    edge.origin.release();
    let pipe = edge.finish(client);
    assert!(!pipe.aborted && body_of(&pipe.received) == b"ab");
}

#[test]
fn a_body_that_ends_early_resets_the_client_and_is_not_served_again() {
    for size in [1000, 3 * MIB] {
        let length = format!("Content-Length: {size}");
        for head in [
            format!("200|{FRESH}|{length}"),
            format!("200|{FILM}|Accept-Ranges: bytes|{length}"),
            format!("200|Cache-Control: private|{length}"),
            CHUNKED.to_owned(),
            "200|Transfer-Encoding: chunked".to_owned(),
        ] {
            let (mut edge, film) = (Edge::new(), content(size, 1));
            let (half, sent) = (film[..size / 2].to_vec(), head.clone());
            edge.origin.script(move |_, reply| {
                reply.head(&sent);
                if sent.contains("chunked") { reply.chunk(&half) } else { reply.raw(&half) }
                    .close();
            });
            let client = edge.begin("/", "");
            let pipe = edge.finish(client);
            let whole = Response::take(&mut &pipe.received[..], true);
            assert!(pipe.aborted || whole.is_some_and(|it| it.status == 502), "{head}");
            edge.origin.offer(FILM, &film);
            assert!(edge.get("/").body == film && edge.origin.count() > 1, "{head}");
        }
    }
}

#[test]
fn a_purge_overtakes_a_fetch() {
    let mut edge = Edge::new();
    edge.origin.script(|_, reply| _ = reply.hold().whole(&format!("200|{FRESH}"), b"old"));
    let client = edge.begin("/a", "");
    edge.await_requests(1);
    edge.purge("test/");
    edge.origin.release();
    assert_eq!(edge.response(client, true).body, b"old");
    assert!(!edge.hits("/a", ""));
}

#[test]
fn a_download_outlives_its_purge() {
    let (mut edge, film) = (Edge::new(), content(12 * MIB, 1));
    edge.origin.offer(FILM, &film);
    edge.get("/");
    let client = edge.stall(&request("/", ""));
    edge.run_until(|rig| rig.pipes[client].queued > 0);
    assert_eq!(edge.purge("test/$"), 1);
    edge.origin.fail();
    assert_eq!(edge.get("/").status, 502);
    edge.pipes[client].stalled = false;
    assert!(edge.response(client, true).body == film);
    edge.run_until(|rig| rig.store.edge().unwrap().statistics().files == 0);
}

/// Seeded clients ask for ranges of objects that do not all fit, and that change and are purged.
#[test]
fn every_response_is_of_one_version() {
    const SIZES: [usize; 5] = [100, 40_000, 300_000, MIB + 1, 3 * MIB];
    let (mut edge, mut random) =
        (Edge::with(|config| config.cache_size = 4 << 20), fastrand::Rng::with_seed(16));
    let versions = std::sync::Arc::new([1, 2, 3].map(|seed| content(3 * MIB, seed)));
    let (mut whole, mut cut) = (0, 0);
    for round in 0..40 {
        let bodies = versions.clone();
        edge.origin.script(move |asked, reply| {
            let (size, version) = (asked.line["GET /".len()..].parse().unwrap(), round / 4 % 3);
            reply.file(asked, &format!("{FRESH}|ETag: \"{version}\""), &bodies[version][..size]);
        });
        let clients = [(); 6].map(|()| {
            let size = SIZES[random.usize(..SIZES.len())];
            let start = if random.bool() { 0 } else { random.usize(..size) };
            let end = if random.bool() { size } else { random.usize(start + 1..=size) };
            let range = format!("Range: bytes={start}-{}", end - 1);
            let fields = if end - start == size { "" } else { &range };
            (edge.begin(&format!("/{size}"), &format!("Connection: close|{fields}")), start..end)
        });
        if random.u8(..4) == 0 {
            edge.purge("*");
        }
        for (client, range) in clients {
            let pipe = edge.finish(client);
            let Some(response) = Response::take(&mut &pipe.received[..], true) else {
                let is_its_start =
                    |it: &Vec<u8>| it[range.clone()].starts_with(body_of(&pipe.received));
                assert!(pipe.aborted && versions.iter().any(is_its_start));
                cut += 1;
                continue;
            };
            let tag = response.field("ETag").unwrap_or_else(|| panic!("{response:?}"));
            let version: usize = tag.trim_matches('"').parse().unwrap();
            assert!(response.body == versions[version][range], "round {round}");
            whole += 1;
        }
    }
    assert!(cut * 10 < whole, "{cut} were cut");
}
