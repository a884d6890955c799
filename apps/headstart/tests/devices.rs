//! What only a whole process shows of its device: privileges, DPDK's start, pauses and kills.

use headstart_lab::{
    Curl, Duration, Namespace, Network, Offloads, Process, Signal, Site, wait_until,
};

headstart_lab::rootless!();

const BINARY: &str = env!("CARGO_BIN_EXE_headstart");
const PATIENCE: Duration = Duration::from_secs(30);

#[test]
fn a_failure_to_start_is_a_few_lines_with_a_fix() {
    let (site, network) = (Site::new().unwrap(), Network::direct(Offloads::Off).unwrap());
    let serve = format!("{BINARY} serve {}", site.path().display());
    let (powerless, veth) = ("setpriv --bounding-set -all", "--iface eth0 --addr 198.18.0.1/24");
    for (line, code, says) in [
        (format!("{powerless} {serve}"), 1, "unshare -Urn"),
        (format!("{powerless} {serve} {veth}"), 1, "CAP_NET_RAW"),
        (format!("{serve} {veth} -- --no-such-option"), 2, "no-such-option"),
        (format!("{serve} {veth} --gateway 198.19.0.1"), 2, "not in the subnet"),
        (format!("{serve} {veth} --pcap /no/such/folder"), 2, "--pcap"),
        (format!("{serve} {veth} --iface eth1"), 2, "--bond lacp"),
        (format!("{serve} {veth} --bond lacp"), 2, "once for each"),
        (format!("{BINARY} doctor --self-test"), 2, "give --pci"),
        (format!("{BINARY} doctor --self-test {veth}"), 2, "second IPv4 address"),
        (format!("{BINARY} doctor {veth}"), 2, "--self-test"),
        (format!("{BINARY} doctor --pci ff:1f.7"), 1, "no network device"),
    ] {
        let mut words = line.split(' ');
        let mut command = network.server().command(words.next().unwrap());
        command.args(words);
        let finished = Process::spawn(command).unwrap().wait(PATIENCE).unwrap();
        let error = &finished.stderr;
        assert!(error.contains(says) && error.lines().count() <= 3, "{line}: {error}");
        assert_eq!(finished.status.code(), Some(code), "{line}: {error}");
        assert!(!finished.text().contains("EAL"), "{line}: {}", finished.text());
    }
}

/// So it is with mlx4, MANA, NFP and a bonded mlx5, which the EAL attaches as it starts.
#[test]
fn a_port_is_found_though_its_name_is_not_its_devices() {
    let (site, host) = (Site::new().unwrap(), Namespace::new().unwrap());
    let device = "net_ring0,nodeaction=other:0:CREATE";
    let mut command = host.command(BINARY);
    command.arg("serve").arg(site.path()).args(["--addr", "198.18.0.1/24", "--vdev", device]);
    command.args(["--", "--vdev", device]);
    let server = Process::spawn(command).unwrap();
    server.wait_for_output("through net_ring0").unwrap();
    server.stop().unwrap();
}

#[test]
fn a_download_outlasts_a_pause_of_the_server() {
    let (site, network) = (Site::new().unwrap(), Network::direct(Offloads::Off).unwrap());
    let content = site.add("file", 2 << 20).unwrap();
    let server = network.serve(BINARY, site.path(), &["--max-rate", "10mbit"]).unwrap();
    std::thread::scope(|scope| {
        let download = scope.spawn(|| Curl::new(&network.url("file")).run(network.client()));
        let flowing = || (network.client().counter("TcpInSegs").ok()? > 20).then_some(());
        wait_until("the download", PATIENCE, flowing).unwrap();
        server.signal(Signal::STOP).unwrap();
        std::thread::sleep(Duration::from_secs(2).into());
        assert!(!download.is_finished());
        server.signal(Signal::CONT).unwrap();
        assert!(download.join().unwrap().unwrap().body == content);
    });
    assert!(!server.stop().unwrap().stderr.contains("not returned"));
}

#[test]
fn a_killed_server_leaves_the_interface_as_it_was() {
    let (site, network) = (Site::new().unwrap(), Network::direct(Offloads::Off).unwrap());
    let attached = |host: &Namespace| host.run("ip link").unwrap().contains("xdp");
    let server = network.serve(BINARY, site.path(), &[]).unwrap();
    server.signal(Signal::KILL).unwrap();
    server.wait(PATIENCE).unwrap();
    wait_until("XDP to go", PATIENCE, || (!attached(network.server())).then_some(())).unwrap();
    network.serve(BINARY, site.path(), &[]).unwrap().stop().unwrap();
}

#[test]
fn a_clean_exit_prints_nothing_of_the_libraries() {
    let (site, network) = (Site::new().unwrap(), Network::direct(Offloads::Off).unwrap());
    for driver in ["auto", "af_packet"] {
        let server = network.serve(BINARY, site.path(), &["--iface-driver", driver]).unwrap();
        let finished = server.stop().unwrap();
        let all = finished.text() + &finished.stderr;
        assert!(!["libbpf", "libxdp", "EAL"].iter().any(|name| all.contains(name)), "{all}");
    }
}
