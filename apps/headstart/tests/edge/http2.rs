//! `serve` over HTTP/2, with curl, nghttp2's tools and Chromium.

use std::fs;

use headstart_lab::{Curl, Process, SERVER_V4, Signal};

use crate::https::{Rig, browse, paths, url};
use crate::{PATIENCE, finish};

/// The protocol and the body of curl's download.
fn download(rig: &Rig, url: &str, flags: &[&str]) -> Option<(String, Vec<u8>)> {
    let head = rig.site.file("head");
    let curl = Curl::new(url).args(["--cacert", &paths(&rig.certificate)[0], "-D", &head]);
    let body = curl.args(flags).run(rig.network.client()).ok()?.body;
    Some((fs::read_to_string(head).unwrap().split(' ').next()?.to_owned(), body))
}

#[test]
fn curl_gets_it_by_alpn_and_by_prior_knowledge_unless_it_is_turned_off() {
    for (flags, offered) in [(&[][..], Some("HTTP/2")), (&["--no-http2"], None)] {
        let rig = Rig::new(flags);
        let content = rig.site.add("file", 3 << 20).unwrap();
        let (secure, plain) = (url("file"), rig.network.url("file"));
        for (url, flags, protocol) in [
            (&secure, "--http2", offered.or(Some("HTTP/1.1"))),
            (&secure, "--tls-max 1.2", offered.or(Some("HTTP/1.1"))),
            (&secure, "--http1.1", Some("HTTP/1.1")),
            (&plain, "--http2-prior-knowledge", offered),
            // RFC 9113 §3.1 has retired the upgrade that this asks for.
            (&plain, "--http2", Some("HTTP/1.1")),
        ] {
            let got = download(&rig, url, &Vec::from_iter(flags.split(' ')));
            assert_eq!(got.as_ref().map(|got| &*got.0), protocol, "{url} {flags}");
            assert!(got.is_none_or(|got| got.1 == content), "{url} {flags}");
        }
        let (_, part) = download(&rig, &secure, &["-r", "70000-200000"]).unwrap();
        assert!(part == content[70_000..=200_000]);
        let (_, refusal) = download(&rig, &secure, &["-T", &rig.site.file("file")]).unwrap();
        assert_eq!(refusal, b"405 Method Not Allowed\n");
        rig.server.stop().unwrap();
    }
}

#[test]
fn h2load_gets_every_response_also_through_small_windows() {
    let rig = Rig::new(&[]);
    rig.site.add("small", 1 << 10).unwrap();
    rig.site.add("large", 40 << 10).unwrap();
    for (base, windows) in [(url(""), "-w30"), (url(""), "-w14"), (rig.network.url(""), "-w14")] {
        let mut h2load = rig.network.client().command("h2load");
        h2load.args(["-n4000", "-c4", "-m100", windows]);
        h2load.args(["small", "large"].map(|name| format!("{base}{name}")));
        let report = finish(h2load).success().unwrap().text();
        let data = format!("({}) data", 2000 * (41 << 10));
        for expected in ["4000 succeeded, 0 failed", "4000 2xx", "Application protocol: h2", &data]
        {
            assert!(report.contains(expected), "{base} {windows}: no {expected:?} in\n{report}");
        }
    }
}

#[test]
fn nghttp_finishes_its_download_through_a_drain() {
    let rig = Rig::new(&["--drain", "50s"]);
    let content = rig.site.add("file", 8 << 20).unwrap();
    // The pipe holds the download up until the drain has begun.
    let script = format!(
        "nghttp https://{SERVER_V4}/file | {{ dd bs=1 count=1; echo begun >&2; \
         until [ -e drained ]; do sleep 0.05; done; cat; }}"
    );
    let mut nghttp = rig.network.client().command("sh");
    nghttp.args(["-c", &script]).current_dir(rig.site.path());
    let nghttp = Process::spawn(nghttp).unwrap();
    nghttp.wait_for_output("begun").unwrap();
    rig.server.signal(Signal::TERM).unwrap();
    let is_refused = || Curl::new(&rig.network.url("missing")).run(rig.network.client()).is_err();
    rig.server.wait_ready(is_refused).unwrap();
    fs::write(rig.site.file("drained"), "").unwrap();
    assert!(nghttp.wait(PATIENCE).unwrap().stdout == content);
    rig.server.wait(PATIENCE / 3).unwrap().success().unwrap();
}

#[test]
fn chromium_loads_a_page_of_50_objects_with_exact_bytes() {
    let rig = Rig::new(&[]);
    let hash = |n: usize| {
        let content = rig.site.add(&n.to_string(), n * n * n * 8 + 1).unwrap();
        let step = |sum: u64, byte: u8| (sum * 257 + u64::from(byte)) % 4_294_967_291;
        format!("h2:{}", content.into_iter().fold(0, step))
    };
    let expected = (0..50).map(hash).collect::<Vec<_>>().join(" ");
    let page = "<!doctype html><body><script type=module>
        const hash = async n => {
            const response = await fetch(n, {priority: ['high', 'low', 'auto'][n % 3]});
            const bytes = new Uint8Array(await response.arrayBuffer());
            const [{nextHopProtocol}] = performance.getEntriesByType('navigation');
            return nextHopProtocol + ':' + bytes.reduce((sum, byte) => (sum * 257 + byte) % 4294967291, 0);
        };
        document.body.textContent = (await Promise.all([...Array(50).keys()].map(hash))).join(' ');
        </script>";
    fs::write(rig.site.file("index.html"), page).unwrap();
    let Some(dom) = browse(&rig, &url("")) else { return };
    assert!(dom.contains(&expected), "{dom}");
}
