//! The self-test on models that are right, and on models that get one offload wrong.

use headstart_lab::{CLIENT_V4, CLIENT_V6, Network, Offloads as Veth};

use super::model::families::{self, Defect, Family};
use super::model::{Cable, Model};
use super::*;
use crate::self_test::self_test_with;

/// Tests a model with a loopback plug, on `cores` queues.
fn run(family: Family, mtu: u16, cores: usize) -> (Model, String) {
    let network = Network::builder().mtu(mtu.into()).build().unwrap();
    let (sender, receiver) = crossbeam_channel::unbounded();
    let model = Model::new(family, Cable::Memory(sender, receiver));
    let config = Config {
        mtu: Some(mtu),
        cores: (0..cores).collect(),
        ..config(Device::Pci("model".into()), &[])
    };
    let test = || self_test_with(config, None, |config, _| model.open(config, INTERFACE));
    let report = network.server().enter(test).unwrap_or_else(|error| panic!("{error}"));
    assert_eq!(report.passed(), rows(&report.to_string(), "fail").is_empty());
    (model, report.to_string())
}

/// The subjects with this verdict.
fn rows<'a>(report: &'a str, verdict: &str) -> Vec<&'a str> {
    let lines = report.lines().filter(|line| line.starts_with(verdict));
    lines.map(|line| line[12..30].trim()).collect()
}

#[test]
fn each_family_passes_with_all_that_its_driver_can_do() {
    let no_receiving = "rx-checksum IPv4, rx-checksum IPv6";
    let gve = format!("tso IPv4, tso IPv6, zero-copy, {no_receiving}, rss");
    let virtio = format!("vlan, {no_receiving}, rss");
    for (family, untested) in [
        (families::mlx5(), ""),
        (families::ice(), ""),
        (families::i40e(), ""),
        (families::iavf(), ""),
        (families::bnxt(), ""),
        (families::ena(), "tx-checksum IPv6, tso IPv6"),
        (families::ena_with_ipv6(), "tso IPv6"),
        (families::gve(8896), &gve),
        (families::virtio(), &virtio),
        (families::vmxnet3(), no_receiving),
        (families::e1000e(), "tso IPv4, tso IPv6, rss"),
    ] {
        let stated = &family.stated;
        let cores = if family.needs_power_of_two { 4 } else { 3 };
        for mtu in [1280, 1500, if stated.driver == "net_gve" { 2028 } else { 9000 }] {
            let (model, report) = run(family.clone(), mtu, cores);
            let mut skipped = rows(&report, "not tested");
            skipped.retain(|&row| match row {
                "jumbo" => mtu > 1500,
                "pacing" => stated.features.pacing,
                // Whether this process may pin payload for a shared NIC depends on its limits.
                "zero-copy" => !report.contains("ulimit -l"),
                _ => true,
            });
            assert!(rows(&report, "fail").is_empty() && skipped.join(", ") == untested, "{report}");
            let (nic, passed) = (model.nic(), rows(&report, "pass"));
            assert_eq!(nic.segmented > 0, passed.contains(&"tso IPv4"), "{report}");
            assert_eq!(nic.attached > 0, passed.contains(&"zero-copy"), "{report}");
        }
    }
}

#[test]
fn the_offload_that_a_device_gets_wrong_is_named() {
    for (defect, failed, flags) in [
        (Defect::Ipv4HeaderSum, "tx-checksum IPv4", "--no-offload tx-checksum"),
        (Defect::Ipv6TcpSum, "tx-checksum IPv6", "--no-offload tx-checksum"),
        (Defect::Ipv4Tso, "tso IPv4", "--no-offload tso"),
        (Defect::Ipv6Tso, "tso IPv6", "--no-offload tso"),
        (Defect::Attached, "zero-copy", "--no-offload zero-copy"),
        (Defect::VouchesForAll, "rx-checksum IPv4, rx-checksum IPv6", "--no-offload rx-checksum"),
        (Defect::Rss, "rss", "--no-offload rss"),
        (Defect::StripsTags, "vlan", "leave out --vlan, or check the switch's port"),
        (Defect::DropsJumbo, "jumbo", "--mtu 1500, or raise the far end's MTU"),
        (Defect::Clock(1_000_000_000), "pacing", "--no-offload pacing"),
    ] {
        let mut family = Family { defect: Some(defect), ..families::ice() };
        family.stated.features.pacing = matches!(defect, Defect::Clock(_));
        let (_, report) = run(family, 9000, 2);
        assert_eq!(rows(&report, "fail").join(", "), failed, "{report}");
        assert!(report.contains(&format!("Flags to use: {flags}\n")), "{report}");
    }
}

#[test]
fn a_limit_that_no_profile_knows_is_found() {
    for mut family in [families::bnxt(), families::ena()] {
        family.stated.driver = "net_unknown".into();
        family.stated.buffers_per_burst = u16::MAX;
        let (_, report) = run(family, 1500, 2);
        assert!(report.contains("Flags to use: --no-offload tso"), "{report}");
    }
}

#[test]
fn frames_come_back_through_a_second_port() {
    let (there, back) = (crossbeam_channel::unbounded(), crossbeam_channel::unbounded());
    let mut second = families::virtio();
    second.stated.mac[5] += 1;
    let mut models = vec![
        Model::new(second, Cable::Memory(back.0, there.1)),
        Model::new(families::i40e(), Cable::Memory(there.0, back.1)),
    ];
    let device = Device::Pci("model".into());
    let mut tagged = config(device.clone(), &[]);
    tagged.stack.vlan = Some(7);
    let open = |config: &mut Config, _| models.pop().unwrap().open(config, "");
    let report = self_test_with(tagged, Some(device), open).unwrap().to_string();
    assert_eq!(
        (rows(&report, "fail"), rows(&report, "not tested")),
        (vec![], vec!["jumbo", "pacing"])
    );
}

#[test]
fn frames_come_back_through_linux_only_if_it_routes() {
    let network = Network::direct(Veth::Off).unwrap();
    let mut config = on_veth();
    config
        .stack
        .addresses
        .extend(["198.18.0.9/24", "2001:2::9/64"].map(|more| more.parse().unwrap()));
    config.stack.gateways = vec![CLIENT_V4.into(), CLIENT_V6.into()];
    let test = |forwards| {
        network.client().sysctl("net.ipv4.ip_forward", forwards).unwrap();
        network.client().sysctl("net.ipv6.conf.all.forwarding", forwards).unwrap();
        network.server().enter(|| crate::self_test(config.clone(), None))
    };
    let report = test("1").unwrap().to_string();
    assert_eq!(rows(&report, "pass"), ["software IPv4", "software IPv6"], "{report}");
    let error = test("0").unwrap_err().to_string();
    assert!(error.contains("no frame came back") && error.contains("--second-port"), "{error}");
}
