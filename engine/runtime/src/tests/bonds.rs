//! DPDK's bonding driver over two veths, whose far ends are in one of Linux's bridges. `ci/pci`
//! runs LACP against Linux's bonding.

use headstart_lab::Offloads as Veth;

use super::*;

fn cabled_in_pairs() -> (Namespace, Namespace) {
    let (server, client) = (Namespace::new().unwrap(), Namespace::new().unwrap());
    client.run("ip link add switch type bridge").unwrap();
    for name in ["eth0", "eth1"] {
        server.veth(name, &client, name, 1500, Veth::On).unwrap();
        client.run(&format!("ip link set {name} master switch up")).unwrap();
    }
    client.set_up("switch", true).unwrap();
    client.add_address("switch", headstart_lab::CLIENT_V4, 24).unwrap();
    (server, client)
}

fn bond(names: &[&str]) -> Config {
    let member = |name: &&str| Device::Interface(name.to_string(), InterfaceDriver::Auto);
    config(
        Device::Bond(BondMode::ActiveBackup, names.iter().map(member).collect()),
        &["198.18.0.1/24"],
    )
}

#[test]
fn a_download_outlasts_each_member_and_the_interfaces_are_left_as_they_were() {
    let (host, client) = cabled_in_pairs();
    let state = || {
        let links = host.run("ip -details link").unwrap();
        let words: Vec<&str> = links.split_whitespace().collect();
        let kept =
            words.windows(2).filter(|pair| ["mtu", "link/ether", "promiscuity"].contains(&pair[0]));
        kept.map(|pair| pair.join(" ")).collect::<Vec<_>>()
    };
    let before = state();
    let mut config = bond(&["eth0", "eth1"]);
    config.stack.tcp.max_rate = Some(Bandwidth::from_mbps(4));
    let runtime = open(&host, config);
    // The driver finds a member that comes back by its name.
    let server = host.enter(|| Running::start(runtime, &[]));
    assert_eq!(host.run("ip link").unwrap().matches("PROMISC").count(), 2);
    for member in ["eth0", "eth1", "eth0"] {
        let stream = connect(&client, (SERVER_V4, SOURCE));
        stream.peek(&mut [0]).unwrap();
        client.set_up(member, false).unwrap();
        download(stream);
        // The kernel gives a packet socket these in frames of many segments.
        echo(&connect(&client, (SERVER_V4, ECHO)), &content(60_000));
        client.set_up(member, true).unwrap();
    }
    assert_eq!(server.handle.counters().dropped(DropReason::Malformed), 0);
    ["eth0", "eth1"].iter().for_each(|member| client.set_up(member, false).unwrap());
    eventually("the link is down", || !server.handle.device().link_up);
    client.set_up("eth0", true).unwrap();
    download(connect(&client, (SERVER_V4, SOURCE)));
    server.stop();
    assert_eq!(state(), before);
}

#[test]
fn a_bond_that_cannot_work_is_refused() {
    let (host, _client) = cabled_in_pairs();
    host.run("ip link set eth1 mtu 9000").unwrap();
    for (names, says) in [
        (&["eth0"][..], "joins 2 to 8"),
        (&["eth0", "eth0"], "names eth0 twice"),
        (&["eth0", "eth1"], "ip link set eth1 mtu 1500"),
    ] {
        let error = host.enter(|| Runtime::open(bond(names))).err().unwrap();
        assert!(error.is_usage() && error.to_string().contains(says), "{error}");
    }
}
