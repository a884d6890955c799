//! `headstart load` against nginx and other kernel servers, and `headstart report` on its logs.

mod http2;
mod labs;
mod readers;
mod rig;

use std::collections::HashSet;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::time::{Duration, SystemTime};

use headstart_lab::{Certificate, Signal};
use rig::{Rig, count};

headstart_lab::rootless!();

#[test]
fn the_count_equals_the_access_log() {
    let rig =
        Rig::new(|nginx| nginx.listen("80").listen("[::]:80").directives("keepalive_requests 50;"));
    for (url, flags) in [
        ("http://198.18.0.2/small", "--connections 8"),
        ("http://[2001:2::2]/small", "--close"),
        ("http://198.18.0.2/small", "--rate 2000 --poisson --warmup 100ms"),
        ("http://198.18.0.2/small", "--rate 1000 --close"),
    ] {
        let result = rig.json(url, &format!("--duration 300ms {flags}"));
        let (requests, log) = (count(&result, "/requests"), rig.take_access_log());
        assert!(requests > 0, "{flags}: {result}");
        assert_eq!(log.len() as u64, requests + count(&result, "/warmup/requests"), "{flags}");
        assert_eq!(count(&result, "/errors"), 0, "{flags}: {result}");
        assert_eq!(count(&result, "/body_bytes"), 1000 * requests);
        if flags.contains("--close") {
            assert_eq!(count(&result, "/connections"), requests);
            let sources: HashSet<_> = log.iter().map(|line| line.split(' ').next()).collect();
            assert!(url.contains('[') || sources.len() == 4, "{sources:?}");
        }
    }
}

#[test]
fn responses_are_read_as_nginx_sends_them() {
    let rig = Rig::new(|nginx| {
        nginx.directives(
            "location = /chunked { ssi on; ssi_types *; try_files /large =404; }
             location = /until-close { ssi on; ssi_types *; chunked_transfer_encoding off;
                                       try_files /large =404; }
             location = /empty { return 204; }
             location = /dropped { return 444; }",
        )
    });
    for (path, flag, class, size, kept) in [
        ("chunked", "", "2xx", 200_000, true),
        ("until-close", "", "2xx", 200_000, false),
        ("empty", "", "2xx", 0, true),
        ("large", "--method HEAD", "2xx", 0, true),
        ("large", "--header If-None-Match:*", "3xx", 0, true),
    ] {
        let flags = format!("--duration 200ms --rate 100 --connections 2 {flag}");
        let result = rig.json(&format!("http://198.18.0.2/{path}"), &flags);
        assert_eq!(count(&result, &format!("/status/{class}")), 20, "{path} {flag}: {result}");
        assert_eq!((count(&result, "/errors"), count(&result, "/body_bytes")), (0, 20 * size));
        assert_eq!(count(&result, "/connections") == 2, kept, "{path} {flag}: {result}");
    }
    let dropped = rig.run("http://198.18.0.2/dropped", "--duration 200ms --rate 100");
    assert_eq!(dropped.status.code(), Some(1));
    assert!(dropped.stderr.contains("the HTTP step failed"), "{}", dropped.stderr);
}

#[test]
fn uploads_arrive_exactly_and_a_mix_follows_its_weights() {
    let rig = Rig::new(|nginx| nginx.directives("dav_methods PUT; client_max_body_size 0;"));
    let body = rig.site.add("body", 3 << 20).unwrap();
    let flags = format!(
        "--duration 200ms --rate 10 -X PUT -H Expect:100-continue --body-file {} --log {}",
        rig.site.file("body"),
        rig.site.file("connections.log")
    );
    let result = rig.json("http://198.18.0.2/stored", &flags);
    assert_eq!((count(&result, "/status/2xx"), count(&result, "/errors")), (2, 0), "{result}");
    assert!(fs::read(rig.site.file("stored")).unwrap() == body);
    assert_eq!(fs::read_to_string(rig.site.file("connections.log")).unwrap().lines().count(), 10);

    rig.take_access_log();
    fs::write(rig.site.file("urls"), "\u{feff}# mix\r\n9 /small\r\n1 /missing\r\n").unwrap();
    let flags = format!(
        "--duration 500ms --rate 2k --seed 1 --resolve www.test:80:198.18.0.2 --urls {}",
        rig.site.file("urls")
    );
    let result = rig.json("http://www.test/", &flags);
    let missing = rig.take_access_log().iter().filter(|line| line.contains("/missing")).count();
    assert!((70..130).contains(&missing), "{missing}");
    assert_eq!(count(&result, "/status/4xx"), missing as u64);
}

#[test]
fn https_verifies_the_certificate_unless_told_otherwise() {
    let (certificate, other) = (Certificate::generate().unwrap(), Certificate::generate().unwrap());
    let rig = Rig::new(|nginx| nginx.listen_tls("443", &certificate));
    let trusting = |certificate: &Certificate| {
        format!("--duration 300ms --ca-cert {}", certificate.certificate().display())
    };
    let (named, unnamed) = ("https://198.18.0.1/large", "https://198.18.0.2/large");
    for (url, flags) in [
        (named, trusting(&certificate)),
        (named, trusting(&certificate) + " --close"),
        (unnamed, "--duration 300ms --insecure".to_owned()),
    ] {
        let result = rig.json(url, &flags);
        let requests = count(&result, "/requests");
        assert_eq!((rig.take_access_log().len() as u64, count(&result, "/errors")), (requests, 0));
        assert!(requests > 0 && count(&result, "/body_bytes") == 200_000 * requests, "{result}");
    }
    for (url, flags) in [(named, trusting(&other)), (unnamed, trusting(&certificate))] {
        let refused = rig.run(url, &format!("{flags} --connections 1"));
        assert_eq!(refused.status.code(), Some(1));
        assert!(refused.stderr.contains("the TLS step failed"), "{}", refused.stderr);
        assert!(refused.stderr.contains("certificate"), "{}", refused.stderr);
    }
    assert_eq!(rig.take_access_log().len(), 0);
}

#[test]
fn an_unreachable_target_names_the_step_that_failed() {
    let firewall = "nft add table ip t ; add chain ip t c { type filter hook input priority 0 ; } ; \
                    add rule ip t c tcp dport 83 drop";
    let runs = [
        ("http://198.18.0.9/", "the ARP step failed"),
        ("http://198.18.0.2:81/", "the SYN step failed\n  connection refused"),
        ("http://198.18.0.2:83/", "the SYN step failed\n  the handshake got no answer"),
        ("https://198.18.0.2:82/", "the TLS step failed"),
        ("http://198.18.0.2:82/", "the HTTP step failed"),
    ]
    .map(|(url, message)| {
        let rig = Rig::without_server();
        let silent = rig.network.client().enter(|| TcpListener::bind("0.0.0.0:82")).unwrap();
        rig.network.client().run(firewall).unwrap();
        (rig.start(url, "--duration 1h --insecure"), message, (rig, silent))
    });
    for (load, message, _network) in runs {
        let failed = load.wait(rig::LIMIT).unwrap();
        assert_eq!(failed.status.code(), Some(1));
        assert!(failed.stderr.contains(message), "{message}: {}", failed.stderr);
    }
}

#[test]
fn a_malformed_response_is_an_error_count() {
    let rig = Rig::new(|nginx| nginx);
    let listener = rig.network.client().enter(|| TcpListener::bind("0.0.0.0:82")).unwrap();
    let server = std::thread::spawn(move || {
        for reply in ["HTTP/1.0 200 OK\r\n\r\nfine", "\x16\x03garbage"].repeat(5) {
            let mut stream = listener.accept().unwrap().0;
            assert!(stream.read(&mut [0; 1000]).unwrap() > 0);
            stream.write_all(reply.as_bytes()).unwrap();
        }
    });
    let result = rig.json("http://198.18.0.2:82/", "--duration 200ms --rate 50 --close");
    assert_eq!((count(&result, "/requests"), count(&result, "/errors_by_kind/malformed")), (5, 5));
    server.join().unwrap();
}

#[test]
fn an_interrupt_prints_the_results_and_a_threshold_sets_the_exit_code() {
    let rig = Rig::new(|nginx| nginx);
    let load = rig.start("http://198.18.0.2/small", "--duration 1h --rate 200 --fail-if p50>1h");
    load.wait_for_output("req/s").unwrap();
    load.signal(Signal::INT).unwrap();
    let table = load.wait(rig::LIMIT).unwrap().success().unwrap().text();
    let requests = table.split_whitespace().nth(1).unwrap().replace(',', "");
    assert_eq!(requests, rig.take_access_log().len().to_string(), "{table}");
    assert!(table.contains("p99.9") && table.contains("first-byte"), "{table}");

    let breached = rig.run("http://198.18.0.2/small", "--duration 300ms --fail-if p99>1ns");
    assert_eq!(breached.status.code(), Some(1));
    assert!(breached.stderr.contains("--fail-if p99>1ns: it was"), "{}", breached.stderr);
}

#[test]
fn runs_that_start_together_log_the_same_intervals() {
    let rigs = [Rig::new(|nginx| nginx), Rig::new(|nginx| nginx)];
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap();
    let start = (now + Duration::from_secs(4)).as_secs();
    let loads = rigs.each_ref().map(|rig| {
        let log = rig.site.file("run.hlog");
        let flags = format!("--duration 2s --rate 100 --start-at {start} --hdr-log {log}");
        rig.start("http://198.18.0.2/small", &flags)
    });
    for (load, rig) in loads.into_iter().zip(&rigs) {
        load.wait(rig::LIMIT).unwrap().success().unwrap();
        let log = fs::read_to_string(rig.site.file("run.hlog")).unwrap();
        assert!(log.contains(&format!("#[StartTime: {start}.000 ")), "{log}");
        assert!(log.contains("\n0.000,1.000,") && log.contains("\n1.000,"), "{log}");
    }
    assert!(SystemTime::now() >= SystemTime::UNIX_EPOCH + Duration::from_secs(start + 2));
    let page =
        readers::report(&rigs.each_ref().map(|rig| format!("all={}", rig.site.file("run.hlog"))));
    assert!(page.contains("all</label></td><td>400</td>"), "{page}");
}

#[test]
fn wrong_usage_exits_with_2_and_names_the_cause() {
    let rig = Rig::without_server();
    for (url, flags, message) in [
        ("198.18.0.2", "", "http://"),
        ("http://localhost/", "", "loopback"),
        ("http://198.18.0.100/", "", "the server's address"),
        ("http://198.18.0.2/", "--connections 0", "at least 1"),
        ("http://198.18.0.2/", "--connections 300000", "--addr"),
        ("http://198.18.0.2/", "--poisson", "need a --rate"),
        ("http://198.18.0.2/", "--start-at 2001-01-01T00:00:00Z", "ago"),
        ("http://198.18.0.2/", "--body-size 2GiB", "at most"),
        ("http://198.18.0.2/", "--hdr-log /nowhere/run.hlog", "cannot write /nowhere/run.hlog"),
        ("http://198.18.0.2/", "--urls /nowhere", "/nowhere: cannot read it"),
    ] {
        let refused = rig.run(url, flags);
        assert_eq!(refused.status.code(), Some(2), "{flags}: {}", refused.stderr);
        assert!(refused.stderr.contains(message), "{url} {flags}: {}", refused.stderr);
    }
}

#[test]
fn the_example_configuration_is_valid() {
    let rig = Rig::new(|nginx| nginx);
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/../../conf/load.toml");
    let flags =
        format!("--config {file} --duration 200ms --warmup 0s --rate 100 --fail-if errors>0");
    assert_eq!(count(&rig.json("http://198.18.0.2/small", &flags), "/requests"), 20);
}
