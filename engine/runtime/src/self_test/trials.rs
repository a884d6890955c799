//! What is sent to test each offload, and how it is judged.

use headstart_stack::{Bytes, Checksums, Duration, Instant};
use headstart_wire::{Flags, Flow, Steering, Tcp, steer};

use super::circuit::{Circuit, Route};
use super::compare::{Mismatch, compare};
use super::report::Outcome;
use super::station::Arrival;
use super::transfer::{Transfer, frame};
use crate::Clock;
use crate::device::departures::{self, Sender};
use crate::outbox::Offloader;

/// A frame may be lost for no fault of the device's, so silence gets further tries.
const TRIES: usize = 3;

/// The flows that test RSS in each family.
const FLOWS: u16 = 64;

/// The way back adds its own jitter to the device's.
const PACING_TOLERANCE: Duration = Duration::from_micros(200);

/// Sends `chunks` with `offloader`'s help, and returns how many segments came back right.
pub(super) fn send(
    circuit: &mut Circuit,
    (route, mtu): (Route, u16),
    offloader: Option<&Offloader>,
    chunks: &[Bytes],
) -> Result<usize, Mismatch> {
    let mut attempt = || {
        let port = circuit.next_port();
        let expected = Transfer::new(&route, port, mtu, chunks).into_frames();
        let (mut transfer, mut arrivals) = (Transfer::new(&route, port, mtu, chunks), Vec::new());
        let rejected = circuit.near.rejected();
        circuit.near.outbox().offloader = offloader.cloned();
        while transfer.step(circuit.near.outbox()) {
            circuit.collect(port, &mut arrivals);
        }
        if circuit.near.rejected() > rejected {
            return Err(Mismatch::Refused);
        }
        let is_pending = |outcome| matches!(outcome, Err(Mismatch::Missing { .. }));
        circuit.wait(port, &mut arrivals, |arrivals| !is_pending(compare(&expected, arrivals)));
        // What the ring never took must not get in the way of the next trial.
        circuit.near.outbox().discard();
        compare(&expected, &arrivals).map(|()| expected.len())
    };
    (1..TRIES).fold(attempt(), |outcome, _| match outcome {
        Err(Mismatch::Missing { .. }) => attempt(),
        outcome => outcome,
    })
}

/// A frame of software's making. `mark` tells it from the others of its trial.
fn probe(route: &Route, port: u16, mark: u16) -> Vec<u8> {
    let flow = Flow { peer_port: mark, ..route.flow(port) };
    frame(&route.ethernet, &flow, Tcp { flags: Flags::ACK, ..Tcp::default() }, &[0x5a; 200])
}

fn flow_of(arrival: &Arrival) -> Option<Flow> {
    if let Steering::Flow(flow) = steer(&arrival.bytes) { Some(flow) } else { None }
}

/// The device must vouch for an intact frame, and for no damaged one.
pub(super) fn receive_checksums(circuit: &mut Circuit, route: &Route) -> Outcome {
    const INTACT: u16 = 1;
    const DAMAGED: u16 = 2;
    let (port, mut arrivals) = (circuit.next_port(), Vec::new());
    let mut frames = [DAMAGED, DAMAGED + 1, INTACT].map(|mark| probe(route, port, mark));
    *frames[0].last_mut().expect("it has payload") ^= 1;
    // IPv4's checksum, which a router does not let through, or else TCP's.
    let ip = route.ethernet.header_len();
    frames[1][if route.source.is_ipv4() { ip + 10 } else { ip + 40 + 16 }] ^= 1;
    let came = |arrivals: &[Arrival], mark| {
        arrivals.iter().filter_map(flow_of).any(|flow| flow.local_port == mark)
    };
    frames.iter().for_each(|frame| circuit.near.send(frame));
    circuit.wait(port, &mut arrivals, |arrivals| came(arrivals, INTACT) && came(arrivals, DAMAGED));
    let verified = arrivals.iter().filter(|arrival| arrival.checksums == Checksums::Verified);
    let marks: Vec<u16> = verified.filter_map(flow_of).map(|flow| flow.local_port).collect();
    if marks.iter().any(|&mark| mark != INTACT) {
        Outcome::Fail("the device vouched for a damaged frame".into())
    } else if marks.is_empty() {
        Outcome::NotTested("the device vouched for no frame, so software checks them".into())
    } else if !came(&arrivals, DAMAGED) {
        Outcome::NotTested("the damaged frame was dropped on its way".into())
    } else {
        Outcome::Pass("it vouched for the intact frame, and not for a damaged one".into())
    }
}

/// Each flow must come to the queue that the device's key and table give.
pub(super) fn rss(circuit: &mut Circuit, routes: &[Route]) -> Outcome {
    let Some(map) = circuit.near.device.flow_map.clone() else {
        return Outcome::NotTested("the driver tells no key and table".into());
    };
    let mut arrivals = Vec::new();
    for route in routes {
        let (port, wanted) = (circuit.next_port(), arrivals.len() + usize::from(FLOWS));
        for mark in 1..=FLOWS {
            circuit.near.send(&probe(route, port, mark * 1021));
            circuit.collect(port, &mut arrivals);
        }
        circuit.wait(port, &mut arrivals, |arrivals| arrivals.len() >= wanted);
    }
    let strayed =
        |arrival: &&Arrival| flow_of(arrival).is_some_and(|flow| map.owner(&flow) != arrival.queue);
    let (count, queues) = (arrivals.len(), circuit.near.queue_count());
    match arrivals.iter().filter(strayed).count() {
        0 if count * 2 > routes.len() * usize::from(FLOWS) => {
            Outcome::Pass(format!("{count} flows came to the right one of {queues} queues"))
        }
        0 => Outcome::Fail(format!(
            "only {count} of {} flows came back",
            routes.len() * usize::from(FLOWS)
        )),
        strays => Outcome::Fail(format!("{strays} of {count} flows came to the wrong queue")),
    }
}

/// A stamped frame must come back as long after its time as any frame does after it is sent.
pub(super) fn pacing(circuit: &mut Circuit, route: Route, clock: Clock) -> Outcome {
    struct RoundTrip<'a> {
        circuit: &'a mut Circuit,
        route: Route,
        clock: Clock,
        port: u16,
    }

    impl Sender for RoundTrip<'_> {
        fn now(&self) -> Instant {
            self.clock.now()
        }

        fn read_clock(&self) -> Option<u64> {
            self.circuit.near.read_clock()
        }

        fn send(&mut self, stamp: Option<u64>) {
            self.port = self.circuit.next_port();
            self.circuit.near.send_stamped(&probe(&self.route, self.port, 1), stamp);
        }

        fn has_left(&mut self) -> bool {
            let mut arrivals = Vec::new();
            self.circuit.collect(self.port, &mut arrivals);
            !arrivals.is_empty()
        }
    }

    match departures::check(&mut RoundTrip { circuit, route, clock, port: 0 }, PACING_TOLERANCE) {
        Ok(()) => {
            Outcome::Pass(format!("a stamped frame left within {PACING_TOLERANCE} of its time"))
        }
        Err(fault) if fault.is_the_devices() => Outcome::Fail(fault.to_string()),
        Err(fault) => Outcome::NotTested(fault.to_string()),
    }
}
