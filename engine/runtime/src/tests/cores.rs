//! Two cores on one device.

use std::collections::BTreeSet;
use std::net::TcpListener;

use headstart_lab::{CLIENT_V4, CLIENT_V6, Network, Offloads as Veth, Shape};

use super::*;

fn two_cores(queues: u16) -> Option<Config> {
    Some(Config { cores: two_cpus()?, queues: Some(queues), ..on_veth() })
}

fn an_estimate_is_a_hit_on_the_other_core(queues: u16) {
    let Some(config) = two_cores(queues) else { return };
    let shape = Shape::new(Bandwidth::from_mbps(50), Duration::from_millis(20));
    let network = Network::shaped(shape).unwrap();
    let runtime = open(network.server(), config);
    let (cache, clock) = (runtime.cache(), runtime.clock());
    let server = Running::start(runtime, &[]);
    let visit = |port| {
        let before = server.log.lock().unwrap().len();
        let stream = connect(network.client(), (SERVER_V4, port));
        if port == SOURCE {
            download(stream)
        } else {
            echo(&stream, b"x")
        }
        server.finished(before + 1).remove(before)
    };

    let (learner, first) = visit(SOURCE);
    assert_eq!(first.lookup, Lookup::Miss);
    eventually("the estimate is cached", || cache.get(CLIENT_V4.into(), clock.now()).is_some());
    // One byte teaches nothing, so the entry stays the first core's.
    let other = (0..40).map(|_| visit(ECHO)).find(|(core, _)| *core != learner);
    assert_eq!(other.expect("one core got every flow").1.lookup, Lookup::Hit);
    let cores = server.stop().cores();
    assert!(queues == 2 || cores[0].handed_over > 0);
}

#[test]
fn an_estimate_is_a_hit_on_the_other_core_with_a_queue_each() {
    an_estimate_is_a_hit_on_the_other_core(2);
}

#[test]
fn an_estimate_is_a_hit_on_the_other_core_through_hand_over() {
    an_estimate_is_a_hit_on_the_other_core(1);
}

/// Each core has to learn the peer's Ethernet address, and get the long frames of its own flows.
#[test]
fn outgoing_connections_get_their_replies_on_their_own_core() {
    for queues in [1, 2] {
        let Some(config) = two_cores(queues) else { return };
        let network = Network::direct(Veth::On).unwrap();
        let listener = network.client().enter(|| TcpListener::bind("[::]:80")).unwrap();
        let peers = [(CLIENT_V4, 80).into(), (CLIENT_V6, 80).into()].repeat(4);
        let runtime = Running::start(open(network.server(), config), &peers);
        let count = 2 * peers.len();
        std::thread::spawn(move || {
            for stream in listener.incoming().take(count) {
                stream.unwrap().write_all(&content(SIZE)).unwrap();
            }
        });
        let finished = runtime.finished(count);
        assert!(finished.iter().all(|(_, summary)| summary.bytes_received == SIZE as u64));
        let kinds: BTreeSet<_> =
            finished.iter().map(|(core, summary)| (core, summary.peer)).collect();
        assert_eq!(kinds.len(), 4);
        runtime.stop();
    }
}
