//! `--http2` against nginx.

use headstart_lab::{Certificate, Nginx};

use crate::rig::{Rig, count};

fn both_ways(certificate: &Certificate, directives: &str) -> Rig {
    Rig::new(|nginx: Nginx| {
        nginx.listen("80 http2").listen_tls("443", certificate).directives(directives)
    })
}

#[test]
fn the_counts_equal_the_access_log_across_goaways() {
    let rig = both_ways(&Certificate::generate().unwrap(), "keepalive_requests 70;");
    for (url, flags, requests, bytes) in [
        ("http://198.18.0.1/small", "--http2 --streams 200 -c2 -n 1000", 1000, 1000),
        ("https://198.18.0.1/small", "-k -m10 -c4 -R 500 -d1 -H :authority:a.test", 500, 1000),
        ("https://198.18.0.1/large", "-k --http2 --close -c2 -n 6", 6, 200_000),
        (
            "http://198.18.0.1/large",
            "-p h2c -m4 -w12 -W14 -f16K --header-table-size 1K -n 9",
            9,
            200_000,
        ),
        ("http://198.18.0.1/large", "--http2 -X HEAD --encoder-header-table-size 0 -n 30", 30, 0),
    ] {
        let result = rig.json(url, &format!("{flags} --timeout 30"));
        let counts = ["/status/2xx", "/body_bytes", "/errors"].map(|at| count(&result, at));
        assert_eq!(counts, [requests, requests * bytes, 0], "{flags}: {result}");
        let log = rig.take_access_log();
        assert_eq!(log.len() as u64, requests, "{flags}");
        assert!(log.iter().all(|line| line.contains(" HTTP/2.0\" 200 ")), "{flags}");
        assert!(requests < 1000 || count(&result, "/retries") > 0);
    }
}

#[test]
fn several_cores_share_a_number_of_requests() {
    let cpus = headstart_lab::allowed_cpus().unwrap();
    let [first, second, ..] = cpus[..] else { panic!("this test needs two CPUs") };
    let rig = both_ways(&Certificate::generate().unwrap(), "keepalive_requests 70;");
    let flags = format!("-k -m8 -c3 -n 501 -T30 --cores {first},{second}");
    let result = rig.json("https://198.18.0.1/small", &flags);
    assert_eq!([count(&result, "/status/2xx"), count(&result, "/errors")], [501, 0]);
    assert_eq!(rig.take_access_log().len(), 501);
}

#[test]
fn bodies_arrive_whole_or_are_answered_early() {
    let store = "location /put { dav_methods PUT; create_full_put_path on; }";
    let rig = both_ways(&Certificate::generate().unwrap(), store);
    let body = rig.site.add("body", 300_000).unwrap();
    let flags = format!("-k -m3 -c1 -n6 -T30 -X PUT --body-file {}", rig.site.file("body"));
    for scheme in ["http", "https"] {
        let result = rig.json(&format!("{scheme}://198.18.0.1/put/{scheme}"), &flags);
        assert_eq!(count(&result, "/status/2xx"), 6, "{result}");
        assert!(std::fs::read(rig.site.file(&format!("put/{scheme}"))).unwrap() == body);
    }
    let result = rig.json("http://198.18.0.1/put/huge", "-m3 -c1 -n6 -T30 -X PUT --body-size 9MB");
    assert_eq!([count(&result, "/status_codes/413"), count(&result, "/errors")], [6, 0]);
}

#[test]
fn a_server_without_http2_is_named_as_such() {
    let certificate = Certificate::generate().unwrap();
    let (chain, key) = (certificate.certificate(), certificate.key());
    let files = format!("ssl_certificate {chain:?}; ssl_certificate_key {key:?};");
    let rig = Rig::new(|nginx| nginx.listen("80").listen("443 ssl").directives(&files));
    for url in ["http://198.18.0.1/small", "https://198.18.0.1/small"] {
        let finished = rig.run(url, "-k --http2");
        assert_eq!(finished.status.code(), Some(1), "{}", finished.stderr);
        assert!(finished.stderr.contains("does not speak HTTP/2"), "{}", finished.stderr);
    }
    for flags in
        ["--streams 0", "-w0", "-f 32K", "--http2 -p http/1.1", "-p spdy", "--header-table-size 8K"]
    {
        assert_eq!(rig.run("http://198.18.0.1/", flags).status.code(), Some(2), "{flags}");
    }
}
