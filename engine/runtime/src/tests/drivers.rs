//! Whole runtimes on a model of each family of NICs, with Linux at the cable's other end.

use std::net::{IpAddr, Ipv4Addr, TcpListener};

use headstart_dpdk::Health;
use headstart_lab::{Network, Offloads as Veth, PacketSocket};

use super::model::families::{self, Defect, Family};
use super::model::{Cable, Model};
use super::*;

const SERVERS: [IpAddr; 2] = [IpAddr::V4(SERVER_V4), IpAddr::V6(SERVER_V6)];

fn network(mtu: u16) -> Network {
    Network::builder().offloads(Veth::Off).mtu(mtu.into()).build().unwrap()
}

fn try_open(
    network: &Network,
    family: Family,
    change: impl FnOnce(&mut Config),
) -> (Model, Result<Runtime, Error>) {
    let socket = PacketSocket::open(network.server(), INTERFACE, 9000).unwrap();
    let model = Model::new(family, Cable::Linux(socket));
    let mut config = Config { device: Device::Pci("model".into()), ..on_veth() };
    change(&mut config);
    let open = || Runtime::open_with(config, |config| model.open(config, INTERFACE));
    let runtime = network.server().enter(open);
    (model, runtime)
}

fn serve(
    network: &Network,
    family: Family,
    change: impl FnOnce(&mut Config),
) -> (Model, Offloads, Running) {
    let (model, runtime) = try_open(network, family, change);
    let runtime = runtime.unwrap_or_else(|error| panic!("{error}"));
    (model, runtime.offloads(), Running::start(runtime, &[]))
}

fn exchange(network: &Network) {
    for server in SERVERS {
        download(connect(network.client(), (server, SOURCE)));
        echo(&connect(network.client(), (server, ECHO)), &content(50_000));
    }
}

#[test]
fn each_family_serves_linux_exactly_and_refuses_nothing() {
    for family in families::all() {
        for is_jumbo in [false, true] {
            let (name, stated) = (family.stated.driver.clone(), family.stated.clone());
            let most = if name == "net_gve" { stated.mtu.min(2028) } else { 9000 };
            let network = network(if is_jumbo { most } else { most.min(1500) });
            let cores = two_cpus().filter(|_| is_jumbo).unwrap_or_default();
            let spreads = stated.features.rss && cores.len() > 1;
            let (_, offloads, server) = serve(&network, family.clone(), |config| {
                (config.mtu, config.cores) = (is_jumbo.then_some(most), cores);
            });
            exchange(&network);
            assert!(offloads.tx_checksum && offloads.rss == spreads, "{name}: {offloads}");
            let handle = server.stop();
            for core in handle.cores() {
                assert!(core.transmit_rejected == 0 && !core.doubts_rss, "{name}: {core:?}");
            }
            let dropped = [DropReason::Malformed, DropReason::Checksum]
                .map(|why| handle.counters().dropped(why));
            let damaged = network.client().counter("TcpInCsumErrors").unwrap();
            assert_eq!((dropped, damaged), ([0, 0], 0), "{name}");
        }
    }
}

#[test]
fn an_mtu_that_a_nic_cannot_carry_is_refused() {
    let network = network(1500);
    for (family, mtu, says) in [
        (families::gve(1460), 1500, "--mtu 1460 or less"),
        (families::gve(8896), 8896, "--mtu 2028 or less"),
        (families::mlx5(), 9000, "ip link set eth0 mtu 9000"),
    ] {
        let error = try_open(&network, family, |config| config.mtu = Some(mtu)).1.err().unwrap();
        assert!(error.is_usage() && error.to_string().contains(says), "{error}");
    }
}

#[test]
fn a_nic_that_the_kernel_shares_leaves_it_its_traffic_and_its_mtu() {
    const HOST: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 77);
    for mtu in [None, Some(1400)] {
        let network = network(9000);
        network.server().add_address(INTERFACE, HOST, 24).unwrap();
        let ssh = network.server().enter(|| TcpListener::bind((HOST, 22))).unwrap();
        let (model, _, server) = serve(&network, families::mlx5(), |config| config.mtu = mtu);
        let _session = (connect(network.client(), (HOST, 22)), ssh.accept().unwrap());
        // The announcements at start-up must not be what makes us known.
        network.client().run("ip neighbour flush all").unwrap();
        exchange(&network);
        server.stop();
        let nic = model.nic();
        assert!(
            nic.taken.iter().all(|to| to.is_some_and(|to| SERVERS.contains(&to))),
            "{:?}",
            nic.taken
        );
        assert_eq!(nic.mtu, 9000);
    }
}

#[test]
fn a_shared_nic_finds_its_gateway_on_a_vlan_for_every_core() {
    let Some(cpus) = two_cpus() else { return };
    let shape = headstart_lab::Shape::new(Bandwidth::from_mbps(1000), Duration::from_millis(1));
    let network = Network::builder().link(shape).vlan(7).build().unwrap();
    let (_, _, server) = serve(&network, families::mlx5(), |config| {
        (config.stack.vlan, config.cores) = (Some(7), cpus);
        config.stack.gateways =
            vec![headstart_lab::CLIENT_V4.into(), headstart_lab::CLIENT_V6.into()];
    });
    (0..4).for_each(|_| exchange(&network));
    server.stop();
}

#[test]
fn three_cores_run_on_a_power_of_two_of_queues_and_say_so() {
    let model = Model::new(
        families::vmxnet3(),
        Cable::Memory(crossbeam_channel::unbounded().0, crossbeam_channel::never()),
    );
    let mut config = Config { cores: vec![0, 1, 2], ..on_veth() };
    let (device, queues) = model.open(&mut config, "").unwrap();
    assert_eq!((queues.len(), device.offloads.rss), (2, false));
    assert_eq!(device.fallbacks[0].reason, "3 cores share 2 queues");
}

#[test]
fn a_device_whose_rss_is_not_as_it_says_is_noticed() {
    let Some(cpus) = two_cpus() else { return };
    let (network, family) =
        (network(1500), Family { defect: Some(Defect::Rss), ..families::ice() });
    let (_, _, server) = serve(&network, family, |config| config.cores = cpus);
    for _ in 0..30 {
        echo(&connect(network.client(), (SERVER_V4, ECHO)), b"hello");
    }
    assert!(server.stop().cores().iter().any(|core| core.doubts_rss));
}

#[test]
fn a_frame_that_a_driver_never_takes_is_dropped_and_counted() {
    let network = network(1500);
    let (model, _, server) = serve(&network, families::bnxt(), |_| ());
    let stream = connect(network.client(), (SERVER_V4, ECHO));
    model.nic().poison = Some(3);
    echo(&stream, &content(SIZE));
    let core = server.stop().cores().remove(0);
    assert!(core.transmit_rejected > 0);
    assert_eq!(core.refusal, Some(headstart_dpdk::Refusal::Untaken));
}

#[test]
fn a_queue_that_takes_nothing_ends_the_run() {
    let network = network(1500);
    let (model, _, server) = serve(&network, families::ice(), |_| ());
    let mut stream = connect(network.client(), (SERVER_V4, ECHO));
    stream.set_nodelay(true).unwrap();
    model.nic().hangs = true;
    let knock = || {
        TcpStream::connect_timeout(&(SERVER_V4, ECHO).into(), std::time::Duration::from_millis(50))
    };
    stream.write_all(b"x").unwrap();
    eventually("the run ends", || {
        network.client().enter(knock).is_err() && server.thread.is_finished()
    });
    let error = server.thread.join().unwrap().unwrap_err().to_string();
    assert!(error.contains("queue 0 of model (ice) has taken no frame"), "{error}");
}

#[test]
fn a_device_that_is_lost_ends_the_run_and_one_that_recovers_does_not() {
    for (health, says) in [
        (Health::NeedsReset, "was reset"),
        (Health::Failed, "did not recover"),
        (Health::Removed, "was removed"),
    ] {
        let network = network(1500);
        let (model, _, server) = serve(&network, families::bnxt(), |_| ());
        let stream = connect(network.client(), (SERVER_V4, ECHO));
        model.nic().health = Health::Recovering;
        eventually("the link is down", || !server.handle.device().link_up);
        model.nic().health = Health::Working;
        echo(&stream, &content(SIZE));
        eventually("the link is up", || server.handle.device().link_up);

        model.nic().health = health;
        eventually("the run ends", || server.thread.is_finished());
        let error = server.thread.join().unwrap().unwrap_err().to_string();
        assert!(error.contains(says), "{error}");
    }
}

#[test]
fn a_nic_paces_only_if_its_stamps_are_kept() {
    for offset in [0, 37_000_000_000, -37_000_000_000] {
        let network = network(1500);
        let family = Family { defect: Some(Defect::Clock(offset)), ..families::mlx5() };
        let rate = Some(Bandwidth::from_mbps(20));
        let (_, offloads, server) =
            serve(&network, family, |config| config.stack.tcp.max_rate = rate);
        assert_eq!(offloads.pacing, offset == 0, "{offset} ns");
        exchange(&network);
        server.stop();
    }
}

#[test]
fn a_service_can_write_into_memory_that_the_device_reads() {
    let network = network(1500);
    let runtime = try_open(&network, families::ice(), |_| ()).1.unwrap();
    let mut buffer = runtime.chunks().buffer(17_000).unwrap();
    (*buffer).as_mut().fill(7);
    let bytes = Bytes::from_owner(Written(buffer));
    let dma = runtime.device.offloader().unwrap().dma.unwrap();
    let mut rest = &bytes[..];
    while !rest.is_empty() {
        let run = dma.map(&bytes, rest).unwrap().bytes();
        assert!(run.iter().all(|&byte| byte == 7));
        rest = &rest[run.len()..];
    }
    let elsewhere = Bytes::from(content(17_000));
    assert!(dma.map(&elsewhere, &elsewhere).is_none());
    assert!(runtime.chunks().buffer(4 << 30).is_none());

    struct Written(Box<dyn headstart_stack::Buffer>);

    impl AsRef<[u8]> for Written {
        fn as_ref(&self) -> &[u8] {
            (*self.0).as_ref()
        }
    }
}
