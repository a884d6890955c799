//! Command lines and servers as labs have them.

use std::fs;
use std::net::Ipv4Addr;

use headstart_lab::{Finished, INTERFACE, Namespace, Nginx, Process, Site};
use serde_json::Value;

use crate::rig::{BINARY, LIMIT, Rig, count};

fn load(namespace: &Namespace, line: &str) -> Finished {
    let mut command = namespace.command(BINARY);
    command.arg("load").args(line.split(' '));
    Process::spawn(command).unwrap().wait(LIMIT).unwrap()
}

fn openssl(site: &Site, line: &str) {
    let mut command = headstart_lab::command("openssl");
    command.current_dir(site.path()).args(line.split(' '));
    Process::spawn(command).unwrap().wait(LIMIT).unwrap().success().unwrap();
}

/// `NAME.pem` of X.509 version 1, and `NAME.key`.
fn certify(site: &Site, name: &str, key: &str) {
    openssl(
        site,
        &format!("req -new -newkey {key} -nodes -subj /CN=a -keyout {name}.key -out csr"),
    );
    openssl(site, &format!("x509 -req -in csr -signkey {name}.key -out {name}.pem"));
}

#[test]
fn the_command_lines_of_wrk2_and_h2load_reach_this_host_with_no_device() {
    let rig = Rig::new(|nginx| nginx.listen("80").listen("[::]:80"));
    let host = rig.network.client();
    let wrk2 = load(host, "-t64 -c10 -d1 -R500 -T 9 --latency http://198.18.0.2/small");
    let text = wrk2.success().unwrap().text();
    assert!(
        text.contains("Detailed Percentile spectrum:") && text.contains("  500 requests in "),
        "{text}"
    );
    assert_eq!(rig.take_access_log().len(), 500);

    let line = "-c1k -d1m -n1k --timeout 20 -U http://198.18.0.2/small";
    let text = load(host, line).success().unwrap().text();
    assert_eq!(text.matches("Detailed Percentile spectrum:").count(), 2, "{text}");
    assert!(
        text.lines().any(|line| line.split_whitespace().eq(["connections", "1,000"])),
        "{text}"
    );
    assert_eq!(rig.take_access_log().len(), 1000);

    load(host, "-n1.5k -c7 -t2 -m1 --h1 http://[2001:2::2]/small").success().unwrap();
    assert_eq!(rig.take_access_log().len(), 1500);

    for (line, advice) in [
        ("http://192.0.2.1/", "--gateway"),
        ("http://198.18.0.77/", &format!("--iface {INTERFACE}")),
        ("http://127.0.0.1/", "another of the host's addresses"),
        ("-s post.lua http://198.18.0.2/", "--body-file"),
        ("-m10 --h1 http://198.18.0.2/", "--connections"),
    ] {
        let refused = load(host, line);
        assert_eq!(refused.status.code(), Some(2), "{line}: {}", refused.stderr);
        assert!(refused.stderr.contains(advice), "{line}: {}", refused.stderr);
    }
}

#[test]
fn a_server_on_its_own_default_tap_is_reached_with_no_device() {
    let (host, site) = (Namespace::new().unwrap(), Site::new().unwrap());
    site.add("file", 100_000).unwrap();
    let mut command = host.command(BINARY);
    command.arg("serve").arg(site.path());
    let server = Process::spawn(command).unwrap();
    server.wait_for_output("curl").unwrap();
    let text = load(&host, "-n 50 --json http://198.18.0.1/file").success().unwrap().text();
    assert_eq!(count(&text.parse().unwrap(), "/body_bytes"), 5_000_000);
    server.stop().unwrap().success().unwrap();
}

#[test]
fn the_wire_counts_equal_the_kernels() {
    let rig = Rig::new(|nginx| nginx);
    let kernel = || {
        let text = rig.network.client().run(&format!("ip -s -j link show {INTERFACE}")).unwrap();
        let stats = &text.parse::<Value>().unwrap()[0]["stats64"];
        ["/rx/packets", "/rx/bytes", "/tx/packets", "/tx/bytes"].map(|at| count(stats, at))
    };
    let before = kernel();
    let finished = rig.run("http://198.18.0.2/large", "--json -c4 -R40 -d2 --body-size 5KB -X GET");
    let (after, finished) = (kernel(), finished.success().unwrap());
    let wire = &finished.text().parse::<Value>().unwrap()["wire"];
    let ours = ["/packets_sent", "/bytes_sent", "/packets_received", "/bytes_received"];
    for (index, ours) in ours.map(|at| count(wire, at)).into_iter().enumerate() {
        // The kernels also exchange a few frames of neighbour discovery.
        let theirs = after[index] - before[index];
        assert!(ours.abs_diff(theirs) <= theirs / 100 + 20, "{index}: {theirs}, {wire}");
    }
    assert_eq!([count(wire, "/new_connections"), count(wire, "/open_connections")], [4, 4]);
    assert!(wire["bits_received_per_second"].as_f64().unwrap() > 0.0);
    assert!(
        finished.stderr.contains(" pps ") && finished.stderr.contains("4 open"),
        "{}",
        finished.stderr
    );
}

#[test]
fn insecure_reaches_a_server_with_any_certificate() {
    let keys = Site::new().unwrap();
    let ec = |curve| format!("ec -pkeyopt ec_paramgen_curve:{curve}");
    for (key, protocols) in [
        (ec("P-256"), "TLSv1.3"),
        (ec("P-521"), "TLSv1.2"),
        ("rsa:1024".into(), "TLSv1.2"),
        ("rsa-pss".into(), "TLSv1.3"),
        ("rsa-pss".into(), "TLSv1.2"),
        ("rsa-pss -pkeyopt rsa_pss_keygen_md:sha384".into(), "TLSv1.2"),
    ] {
        certify(&keys, "server", &key);
        let [chain, private] = ["server.pem", "server.key"].map(|name| keys.file(name));
        let rig = Rig::new(|nginx| {
            nginx.listen("443 ssl").directives(&format!(
                "ssl_ciphers DEFAULT:@SECLEVEL=0; ssl_certificate {chain}; \
                 ssl_certificate_key {private}; ssl_conf_command MaxProtocol {protocols}; \
                 ssl_ecdh_curve secp521r1:prime256v1;"
            ))
        });
        let result = rig.json("https://198.18.0.2/small", "--insecure -n 3 -c 1");
        assert_eq!(count(&result, "/status/2xx"), 3, "{key}");
    }
}

#[test]
fn a_client_certificate_is_shown_to_a_server_that_demands_one() {
    let keys = Site::new().unwrap();
    certify(&keys, "both", "ec -pkeyopt ec_paramgen_curve:P-256");
    let [chain, key, joined] = ["both.pem", "both.key", "joined.pem"].map(|name| keys.file(name));
    fs::write(&joined, [&key, &chain].map(|file| fs::read(file).unwrap()).concat()).unwrap();
    let rig = Rig::new(|nginx| {
        nginx.listen("443 ssl").directives(&format!(
            "ssl_certificate {chain}; ssl_certificate_key {key}; ssl_verify_client on; \
             ssl_client_certificate {chain};"
        ))
    });
    for (flags, code) in [
        (String::new(), 400),
        (format!("--cert {chain} --key {key}"), 200),
        (format!("--cert {joined}"), 200),
    ] {
        let result = rig.json("https://198.18.0.2/small", &format!("-k -n 5 -c 2 {flags}"));
        assert_eq!(count(&result, &format!("/status_codes/{code}")), 5, "{flags}");
    }
}

#[test]
fn the_addresses_of_a_name_share_the_load_and_one_that_refuses_is_passed_over() {
    let rig = Rig::new(|nginx: Nginx| {
        let by_address = "if ($server_addr = 198.18.0.1) { return 204; }";
        nginx.listen("198.18.0.1:80").listen("198.18.0.2:80").directives(by_address)
    });
    rig.network.client().add_address(INTERFACE, Ipv4Addr::new(198, 18, 0, 3), 24).unwrap();
    let rules = "--resolve a.test:80:198.18.0.3 --resolve a.test:80:198.18.0.1,198.18.0.2";
    let result = rig.json("http://a.test/small", &format!("{rules} --close -c1 -n 100"));
    let counts = ["/status_codes/200", "/status_codes/204", "/errors"].map(|at| count(&result, at));
    assert!(
        counts[0] + counts[1] == 100 && counts[0].abs_diff(50) < 3 && counts[2] == 0,
        "{result}"
    );
}

#[test]
fn a_search_runs_its_trials_on_one_device_and_fails_if_no_rate_holds() {
    let rig = Rig::new(|nginx| nginx);
    let found = rig.run("http://198.18.0.2/absent", "--find-rate p99<1s -d 200ms --json");
    assert_eq!(found.status.code(), Some(1), "{}", found.stderr);
    let curve = found.text().parse::<Value>().unwrap()["curve"].take();
    let failed: Vec<u64> =
        curve.as_array().unwrap().iter().map(|at| count(at, "/failed")).collect();
    assert_eq!((failed, rig.take_access_log().len()), (vec![5, 20], 25));
}
