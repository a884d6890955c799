//! A running port: its division among the cores, and its state.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use headstart_dpdk::{Capabilities, Dma, Eal, Pool, Port, Queue};
use headstart_stack::{Bytes, Checksums, ChunkSource, Heap, HugeHeap};

use super::Driver;
use crate::inbox::{Dispatcher, Inbox, Mailbox};
use crate::linux::{Channel, Membership, Netlink};
use crate::outbox::{Exit, Offloader, Outbox, Schedule, Segmenter};
use crate::poll_core::Wiring;
use crate::sleep::Bell;
use crate::steering::{FlowMap, Trust};
use crate::{Clock, Config, Device, DeviceStatistics, Handle, Offloads};

/// The fields drop in order: all that holds buffers comes before the pools.
pub(crate) struct Opened {
    pub(crate) eal: Eal,
    pub(crate) name: String,
    pub(crate) host_address: Option<IpAddr>,
    pub(crate) offloads: Offloads,
    pub(super) dma: Option<Dma>,
    pub(super) mtu: u16,
    /// The index of the kernel's interface, which knows the link's state when the driver does not.
    pub(super) kernel: Option<(Netlink, u32)>,
    pub(super) capabilities: Capabilities,
    pub(super) driver: Driver,
    /// One for each queue, or none.
    pub(super) channels: Vec<Channel>,
    /// One for each queue, or none; the cores take them.
    pub(super) segmenters: Vec<Segmenter>,
    /// The frames that the channels have missed.
    pub(super) missed: u64,
    pub(super) mailboxes: Option<Arc<[Mailbox]>>,
    /// Dropped before the port, whose driver complains of a program that it cannot detach.
    pub(super) _xdp_link: Option<std::os::fd::OwnedFd>,
    pub(super) port: Port,
    pub(crate) pools: Vec<Arc<Pool>>,
    pub(super) _membership: Option<Membership>,
}

impl Opened {
    /// Gives the first cores a queue each; the rest send through those. With several cores, also
    /// returns the map of flows to them.
    pub(crate) fn wire(
        &mut self,
        queues: Vec<Queue>,
        bells: &[Arc<Bell>],
        clock: Clock,
    ) -> (Vec<Wiring>, Option<Arc<FlowMap>>) {
        let (cores, count) = (bells.len(), queues.len());
        let steering = (cores > 1).then(|| {
            let rss = (self.offloads.rss && count == cores).then(|| self.port.rss()).flatten();
            let (map, trust) = match rss.and_then(|rss| FlowMap::of_device(&rss, cores)) {
                Some(map) => (map, Trust::UNPROVEN),
                None => (FlowMap::even(cores), Trust::Never),
            };
            let mailboxes: Arc<[_]> = bells.iter().cloned().map(Mailbox::new).collect();
            (Arc::new(map), trust, mailboxes)
        });
        self.mailboxes = steering.as_ref().map(|(.., mailboxes)| mailboxes.clone());

        let checksums = match self.driver {
            Driver::AfPacket | Driver::AfXdp => Checksums::MaybeUnfinished,
            _ => Checksums::Unverified,
        };
        let relays = self.mailboxes.iter().flat_map(|mailboxes| {
            (count..cores).map(|core| Exit::Relay(mailboxes.clone(), core % count))
        });
        let mut segmenters = std::mem::take(&mut self.segmenters).into_iter();
        let wire = |(core, exit): (usize, Exit)| {
            let pool = &self.pools[core % count];
            let mut outbox = Outbox::new(exit, pool.clone(), clock);
            outbox.offloader = self.offloader(pool);
            // Frames of several cores would not reach one queue in the order of their times.
            outbox.schedule = (self.offloads.pacing && count == cores).then(Schedule::default);
            outbox.segmenter = segmenters.next();
            outbox.pads = self.driver != Driver::Memif;
            let dispatcher = steering.clone().map(|(map, trust, mailboxes)| {
                Dispatcher::new(core, (map, trust), mailboxes, pool.clone())
            });
            let channel = self.channels.get(core).cloned();
            let inbox = Inbox::new(self.mtu, checksums, channel, dispatcher);
            Wiring {
                inbox,
                outbox,
                relays: self.mailboxes.clone().filter(|_| core + count < cores && core < count),
            }
        };
        let wirings =
            queues.into_iter().map(Exit::Queue).chain(relays).enumerate().map(wire).collect();
        (wirings, steering.map(|(map, ..)| map))
    }

    fn offloader(&self, pool: &Pool) -> Option<Offloader> {
        let Capabilities { buffers_per_frame, buffers_per_burst, .. } = self.capabilities;
        self.offloads.tx_checksum.then(|| Offloader {
            buffers_per_frame: buffers_per_frame.into(),
            buffers_per_burst: self.offloads.tso.then_some(buffers_per_burst.into()),
            ip_checksum: self.capabilities.features.ip_checksums,
            room: pool.room(),
            dma: self.dma.clone(),
        })
    }

    /// Whether frames borrow their payload, and so the driver's own copy is the only one.
    pub(crate) fn lends(&self, config: &Config) -> bool {
        let shares_buffers =
            matches!(&config.device, Device::Virtual(device) if device.contains("zero-copy=yes"));
        config.offloads.zero_copy && self.driver == Driver::Memif && !shares_buffers
    }

    pub(crate) fn chunks(&self, config: &Config) -> Arc<dyn ChunkSource> {
        match &self.dma {
            Some(dma) => Arc::new(DmaChunks(dma.clone())),
            None => Arc::new(HugeHeap::new(self.lends(config))),
        }
    }

    pub(crate) fn statistics(&mut self) -> DeviceStatistics {
        let counts = self.port.statistics().unwrap_or_default();
        self.missed += self.channels.iter().map(Channel::take_missed).sum::<u64>();
        let link_up = match &self.kernel {
            Some((netlink, index)) => {
                netlink.interface(*index).is_ok_and(|kernel| kernel.has_carrier)
            }
            None => self.port.link_is_up(),
        };
        DeviceStatistics {
            link_up,
            missed: counts.missed + self.missed,
            receive_errors: counts.receive_errors,
            transmit_errors: counts.transmit_errors,
            no_buffer: counts.no_buffer,
            buffers: self.pools.iter().map(|pool| u64::from(pool.capacity())).sum(),
            buffers_in_use: in_use(&self.pools),
        }
    }

    /// The periodic work beside the cores.
    pub(crate) fn watch(&mut self, handle: &Handle) {
        self.dma.iter().for_each(Dma::collect);
        let statistics = self.statistics();
        // A memif peer comes and goes in the ordinary course of things.
        if statistics.link_up != handle.link().up && self.driver != Driver::Memif {
            match statistics.link_up {
                true => tracing::info!("the link of {} is up", self.name),
                false => tracing::warn!("the link of {} is down", self.name),
            }
        }
        handle.report_device(statistics);
    }

    /// Closes the port, once the cores have ended, and counts the buffers that are still out.
    pub(crate) fn close(mut self) -> DeviceStatistics {
        let statistics = self.statistics();
        let (pools, driver) = (self.pools.clone(), self.driver);
        let alone = super::alone();
        drop(self);
        drop(alone);
        let leaked = in_use(&pools);
        // That driver never returns what is in its rings.
        if leaked > 0 && driver != Driver::AfXdp {
            tracing::warn!("{leaked} packet buffers were not returned to their pool");
        }
        DeviceStatistics { link_up: false, buffers_in_use: leaked, ..statistics }
    }
}

fn in_use(pools: &[Arc<Pool>]) -> u64 {
    pools.iter().map(|pool| u64::from(pool.in_use())).sum()
}

/// Chunks in hugepages while those last, and then on the heap, from where they are copied.
struct DmaChunks(Dma);

impl ChunkSource for DmaChunks {
    fn chunk(
        &self,
        len: usize,
        fill: &mut dyn FnMut(&mut [u8]) -> io::Result<()>,
    ) -> io::Result<Bytes> {
        self.0.chunk(len, fill)?.map_or_else(|| Heap.chunk(len, fill), Ok)
    }
}
