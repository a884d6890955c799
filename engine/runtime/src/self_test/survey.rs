//! The order of the trials. Each adds one offload to what has already passed, so that a failure
//! has one suspect.

use headstart_stack::{Bytes, ChunkSource, Heap};
use headstart_wire::Ethernet;

use super::circuit::{Circuit, Route};
use super::compare::Mismatch;
use super::report::Outcome::{self, Fail, NotTested, Pass};
use super::{transfer, trials};
use crate::outbox::{FamilyOffloads, Offloader};
use crate::{Clock, Offloads};

pub(super) const FAMILIES: [&str; 2] = ["IPv4", "IPv6"];

/// The tag to try when the user names none.
const TRIAL_VLAN: u16 = 100;

/// A route and an MTU.
type Shape = (Route, u16);

pub(super) struct Survey {
    circuit: Circuit,
    wanted: Offloads,
    /// For each family, the kinds of frame that come back right from the software path.
    shapes: [Vec<Shape>; 2],
    chunks: Vec<Bytes>,
    rows: Vec<(String, Outcome)>,
}

/// The payload, in chunks whose odd lengths put the joins inside segments. The run of short ones
/// makes the longest chains.
fn payload(source: &dyn ChunkSource) -> Vec<Bytes> {
    let mut state = 1u32;
    let mut fill = |bytes: &mut [u8]| {
        bytes.fill_with(|| {
            state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            (state >> 24) as u8
        });
        Ok(())
    };
    let mut lengths = [&[301][..], &[801; 40], &[20_001]].concat();
    lengths.push(transfer::LEN - lengths.iter().sum::<usize>());
    lengths.into_iter().filter_map(|len| source.chunk(len, &mut fill).ok()).collect()
}

impl Survey {
    /// The rows, or `None` if not one frame came back.
    pub(super) fn run(
        circuit: Circuit,
        routes: [Result<Route, String>; 2],
        (mtu, wanted): (u16, Offloads),
        clock: Clock,
    ) -> Option<Vec<(String, Outcome)>> {
        let (shapes, chunks) = (Default::default(), payload(&Heap));
        let mut survey = Self { circuit, wanted, shapes, chunks, rows: Vec::new() };
        if !survey.software(routes, mtu.min(1500)) {
            return None;
        }
        survey.vlan();
        survey.jumbo(mtu);
        let proven = [0, 1].map(|family| survey.checksums_and_tso(family));
        survey.zero_copy(proven);
        survey.receiving();
        survey.pacing(clock);
        Some(survey.rows)
    }

    fn send(&mut self, shapes: &[Shape], offloader: Option<&Offloader>) -> Result<usize, Mismatch> {
        let send = |&shape| trials::send(&mut self.circuit, shape, offloader, &self.chunks);
        shapes.iter().map(send).sum()
    }

    /// Adds a row, and returns whether it passed.
    fn judge(&mut self, subject: String, result: Result<usize, Mismatch>) -> bool {
        let outcome = match &result {
            Ok(count) => Pass(format!("{count} segments came back as software builds them")),
            Err(mismatch) => Fail(mismatch.to_string()),
        };
        self.rows.push((subject, outcome));
        result.is_ok()
    }

    fn skip(&mut self, subject: impl Into<String>, reason: impl Into<String>) {
        self.rows.push((subject.into(), NotTested(reason.into())));
    }

    /// The row of an offload that is not in use.
    fn unused(&mut self, subject: String, is_wanted: bool) {
        let fallbacks = &self.circuit.near.device.fallbacks;
        let outcome = match fallbacks.iter().find(|fallback| subject.starts_with(&fallback.offload))
        {
            _ if !is_wanted => NotTested("--no-offload turns it off".into()),
            Some(fallback) if fallback.is_fault => Fail(fallback.reason.clone()),
            Some(fallback) => NotTested(fallback.reason.clone()),
            None => NotTested("the device does not offer it".into()),
        };
        self.rows.push((subject, outcome));
    }

    /// Returns whether anything came back.
    fn software(&mut self, routes: [Result<Route, String>; 2], mtu: u16) -> bool {
        let mut is_heard = false;
        for (family, route) in routes.into_iter().enumerate() {
            let subject = format!("software {}", FAMILIES[family]);
            match route {
                Ok(route) => {
                    let result = self.send(&[(route, mtu)], None);
                    is_heard |= !result.as_ref().is_err_and(Mismatch::is_silence);
                    if self.judge(subject, result) {
                        self.shapes[family].push((route, mtu));
                    }
                }
                Err(reason) => self.skip(subject, reason),
            }
        }
        is_heard
    }

    /// The first shape of each family that works, as `change` makes it.
    fn variants(&self, change: impl Fn(Shape) -> Shape) -> Vec<Shape> {
        self.shapes.iter().filter_map(|shapes| shapes.first().copied()).map(change).collect()
    }

    /// Judges new shapes, and keeps them for the further trials if they work.
    fn adopt(&mut self, subject: &str, shapes: Vec<Shape>, result: Result<usize, Mismatch>) {
        if shapes.is_empty() {
            self.skip(subject, "the software path failed");
        } else if self.judge(subject.into(), result) {
            for shape in shapes {
                self.shapes[usize::from(shape.0.source.is_ipv6())].push(shape);
            }
        }
    }

    fn vlan(&mut self) {
        if let Some((route, _)) =
            self.variants(|same| same).pop().filter(|s| s.0.ethernet.vlan != 0)
        {
            let detail = format!("every frame had the tag {}", route.ethernet.vlan);
            return self.rows.push(("vlan".into(), Pass(detail)));
        } else if self.circuit.has_router {
            return self.skip("vlan", "give --vlan, with addresses of that VLAN");
        }
        let shapes = self.variants(|(route, mtu)| {
            (Route { ethernet: Ethernet { vlan: TRIAL_VLAN, ..route.ethernet }, ..route }, mtu)
        });
        match self.send(&shapes, None) {
            Err(mismatch) if mismatch.is_silence() => {
                self.skip("vlan", "a switch or a filter drops tagged frames; give --vlan");
            }
            result => self.adopt("vlan", shapes, result),
        }
    }

    fn jumbo(&mut self, mtu: u16) {
        if mtu <= 1500 {
            return self.skip("jumbo", "give --mtu, if the network carries more than 1500");
        }
        let shapes = self.variants(|(route, _)| (route, mtu));
        let result = self.send(&shapes, None);
        self.adopt("jumbo", shapes, result);
    }

    /// The device's way of building frames, with only these offloads.
    fn offloader(&self, families: [FamilyOffloads; 2]) -> Option<Offloader> {
        Some(Offloader { families, dma: None, ..self.circuit.near.device.offloader()? })
    }

    /// Returns those that passed.
    fn checksums_and_tso(&mut self, family: usize) -> FamilyOffloads {
        let (offered, shapes) =
            (self.circuit.near.device.families[family], self.shapes[family].clone());
        let tso_wanted = self.wanted.tx_checksum && self.wanted.tso;
        let mut proven = FamilyOffloads::default();
        for (name, is_offered, is_wanted, tso) in [
            ("tx-checksum", offered.checksum, self.wanted.tx_checksum, false),
            ("tso", offered.tso, tso_wanted, true),
        ] {
            let subject = format!("{name} {}", FAMILIES[family]);
            let trial = FamilyOffloads { checksum: true, tso };
            if !is_offered {
                self.unused(subject, is_wanted);
            } else if shapes.is_empty() {
                self.skip(subject, "it needs the software path in this family");
            } else if tso && !proven.checksum {
                self.skip(subject, "it needs tx-checksum");
            } else {
                let result = self.send(&shapes, self.offloader([trial; 2]).as_ref());
                if self.judge(subject, result) {
                    proven = trial;
                }
            }
        }
        proven
    }

    fn zero_copy(&mut self, proven: [FamilyOffloads; 2]) {
        let device = &self.circuit.near.device;
        let Some(dma) = device.offloader().and_then(|offloader| offloader.dma) else {
            return self
                .unused("zero-copy".into(), self.wanted.tx_checksum && self.wanted.zero_copy);
        };
        let families = (0..2).filter(|&family| proven[family].checksum);
        let shapes: Vec<Shape> = families.flat_map(|family| self.shapes[family].clone()).collect();
        self.chunks = payload(&*device.chunks());
        if shapes.is_empty() {
            return self.skip("zero-copy", "it needs tx-checksum");
        } else if self.chunks.iter().any(|chunk| dma.map(chunk, chunk).is_none()) {
            return self.skip("zero-copy", "there is no memory that the device can read");
        }
        // Payload is attached to single segments too, as when they are paced.
        let singly = proven.map(|family| FamilyOffloads { tso: false, ..family });
        let result = [singly, proven].into_iter().map(|families| {
            let offloader =
                self.offloader(families).map(|plain| Offloader { dma: Some(dma.clone()), ..plain });
            self.send(&shapes, offloader.as_ref())
        });
        let result = result.sum();
        self.judge("zero-copy".into(), result);
    }

    fn receiving(&mut self) {
        let used = self.circuit.near.device.offloads;
        for (family, name) in FAMILIES.into_iter().enumerate() {
            let subject = format!("rx-checksum {name}");
            match self.shapes[family].first() {
                _ if !used.rx_checksum => self.unused(subject, self.wanted.rx_checksum),
                None => self.skip(subject, "it needs the software path in this family"),
                Some((route, _)) => {
                    self.rows.push((subject, trials::receive_checksums(&mut self.circuit, route)));
                }
            }
        }
        let routes: Vec<Route> = self.variants(|same| same).iter().map(|shape| shape.0).collect();
        if !used.rss {
            self.unused("rss".into(), self.wanted.rss);
        } else if routes.is_empty() {
            self.skip("rss", "the software path failed");
        } else {
            self.rows.push(("rss".into(), trials::rss(&mut self.circuit, &routes)));
        }
    }

    fn pacing(&mut self, clock: Clock) {
        match self.variants(|same| same).first() {
            _ if !self.circuit.near.device.offloads.pacing => {
                self.unused("pacing".into(), self.wanted.pacing)
            }
            None => self.skip("pacing", "the software path failed"),
            Some(&(route, _)) => {
                self.rows.push(("pacing".into(), trials::pacing(&mut self.circuit, route, clock)));
            }
        }
    }
}
