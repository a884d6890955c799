//! Which of a port's links carry frames.

use std::time::{Duration, Instant};

use headstart_dpdk::{Batch, Port, Queue};

use crate::linux::Netlink;

/// The kernel's interfaces behind a port, which know their link's state when the driver does not.
pub(super) struct Carriers {
    pub(super) netlink: Netlink,
    /// The port's own.
    pub(super) interface: Option<u32>,
    /// Those of a bond's members, in their order.
    pub(super) members: Vec<Option<u32>>,
}

impl Carriers {
    fn has_carrier(&self, index: u32) -> bool {
        self.netlink.interface(index).is_ok_and(|kernel| kernel.has_carrier)
    }

    /// A bit for each link that carries frames. A bond's members that have lost their carrier are
    /// taken out of it, as their driver would never say so.
    pub(super) fn links(&self, port: &mut dyn Port) -> u32 {
        if let Some(index) = self.interface {
            return self.has_carrier(index).into();
        }
        let is_up = |member: &Option<u32>| member.is_none_or(|index| self.has_carrier(index));
        let members: Vec<bool> = self.members.iter().map(is_up).collect();
        // Those that come back go first, as the last member cannot leave.
        for is_in in [true, false] {
            for index in (0..members.len()).filter(|&index| members[index] == is_in) {
                // A failure shows as a link that is down, and the next call tries again.
                let _ = port.set_member(index, is_in);
            }
        }
        let down = members.iter().rev().fold(0, |down, &is_up| down << 1 | u32::from(!is_up));
        port.links() & !down
    }

    /// Waits for a link, and returns whether there is one.
    pub(super) fn wait(&self, port: &mut dyn Port, queues: &mut [Queue]) -> bool {
        let is_bond = !self.members.is_empty();
        // LACP waits 2 s for further members before it uses the first.
        let (began, limit) = (Instant::now(), Duration::from_secs(if is_bond { 10 } else { 5 }));
        while self.links(port) == 0 {
            if began.elapsed() > limit {
                return false;
            }
            for queue in queues.iter_mut().filter(|_| is_bond) {
                queue.receive(&mut Batch::<32>::default());
                queue.tick();
                queue.rest();
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        true
    }
}
