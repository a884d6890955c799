//! The control of an Ethernet port, in the steps that DPDK's drivers see.

use crate::{Capabilities, Error, FlowRule, Health, Queue, Setup, Statistics};

/// A port that has a driver: an [`Ethdev`](crate::Ethdev), or a test's model of one. It closes
/// when it and all its queues are dropped.
pub trait Port: Send {
    /// What the device says of itself now.
    fn capabilities(&self) -> Result<Capabilities, Error>;

    /// Leaves all frames to the kernel that shares the device, but for those of a [`FlowRule`].
    fn isolate(&mut self) -> Result<(), Error>;

    /// Gives a stopped port its settings.
    fn configure(&mut self, setup: &Setup) -> Result<(), Error>;

    /// Tells a configured port its MTU, which some drivers do not take from the settings.
    fn set_mtu(&mut self, mtu: u16) -> Result<(), Error>;

    /// Starts a configured port with a queue for each pool. `on_queue` runs as soon as the driver
    /// has made each receive ring, and must not call into this crate.
    fn start(&mut self, setup: &Setup, on_queue: &mut dyn FnMut()) -> Result<Vec<Queue>, Error>;

    /// Stops the port, given all its queues.
    fn stop(&mut self, queues: Vec<Queue>) -> Result<(), Error>;

    /// Adds a rule to a running port, until it stops.
    fn claim(&mut self, rule: &FlowRule) -> Result<(), Error>;

    /// Takes in every multicast frame, if the device filters them at all.
    fn accept_multicast(&mut self);

    /// Takes in every frame, until the port closes.
    fn accept_all(&mut self);

    /// A bit for each link that carries frames: the port's own, or those of a bond's members.
    fn links(&self) -> u32;

    /// Takes a bond's member out, or puts it back. The last one stays.
    fn set_member(&mut self, index: usize, is_in: bool) -> Result<(), Error>;

    /// The device's counts, if it keeps any.
    fn statistics(&self) -> Option<Statistics>;

    /// The RSS key in use, if the driver tells it.
    fn rss_key(&self, len: u8) -> Option<Vec<u8>>;

    /// The RSS table in use, if the driver tells it and it has this length.
    fn rss_table(&self, len: u16) -> Option<Vec<u16>>;

    /// Runs the drivers' timers, which should happen several times a second, and returns the worst
    /// that is known of the device or of a bond's members.
    fn poll_health(&mut self) -> Health;
}
