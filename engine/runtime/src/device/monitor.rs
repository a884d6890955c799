//! The periodic work beside the cores: a device's link, its counts and its faults.

use std::time::{Duration, Instant};

use headstart_dpdk::{Dma, Health, Refusal};

use super::eal::check_mappings;
use super::opened::Opened;
use super::profile::Driver;
use crate::machine::Machine;
use crate::{CoreStatistics, DeviceStatistics, Error, Handle};

/// How long a driver may take to bring its device back. bnxt's firmware may need 30 s.
const LONGEST_RECOVERY: Duration = Duration::from_secs(60);

const RESTART: &str = "start Headstart again, as its service does by itself";

/// Watches one device, and remembers what it has said of it.
#[derive(Default)]
pub(crate) struct Monitor {
    /// The PCI devices that were on the bus at the first look.
    on_bus: Option<Vec<String>>,
    recovering_since: Option<Instant>,
    explained: Vec<Refusal>,
    was_stuck: bool,
    doubts_rss: bool,
}

impl Monitor {
    /// An error means that the device will carry no more frames.
    pub(crate) fn watch(&mut self, device: &mut Opened, handle: &Handle) -> Result<(), Error> {
        if !self.check_health(device)? {
            handle.report_device(DeviceStatistics { link_up: false, ..handle.device() });
            return Ok(());
        }
        device.dma.iter().for_each(Dma::collect);
        let before = device.links;
        let statistics = device.statistics();
        let Opened { name, links, devices, .. } = &*device;
        // A memif peer comes and goes in the ordinary course of things.
        if statistics.link_up != handle.link().up && device.driver() != Driver::Memif {
            match statistics.link_up {
                true => tracing::info!("the link of {name} is up"),
                false => tracing::warn!("the link of {name} is down"),
            }
        }
        if devices.len() > 1 && *links != before && *links != 0 {
            let used = devices.iter().enumerate().filter(|(at, _)| links >> at & 1 == 1);
            let used: Vec<&str> = used.map(|(_, name)| &**name).collect();
            tracing::info!("the bond now sends through {}", used.join(" and "));
            // The switches must learn where our address has gone.
            handle.link_moved();
        }
        handle.report_device(statistics);
        self.check_cores(device, &handle.cores())
    }

    /// Whether the device works now.
    fn check_health(&mut self, device: &mut Opened) -> Result<bool, Error> {
        let (name, machine) = (&device.name, Machine::this());
        let is_there = |address: &String| machine.has_device(address);
        let on_bus = || device.devices.iter().filter(|name| is_there(name)).cloned().collect();
        let health = match self.on_bus.get_or_insert_with(on_bus).iter().all(is_there) {
            true => device.port.poll_health(),
            false => Health::Removed,
        };
        let fault = |what: &str| Err(Error::new(format!("{name} {what}")).fix(RESTART));
        match (health, self.recovering_since) {
            (Health::Working, None) => {}
            (Health::Working, Some(_)) => tracing::info!("{name} has recovered"),
            (Health::Recovering, None) => tracing::warn!("{name} is recovering from an error"),
            (Health::Recovering, Some(since)) if since.elapsed() < LONGEST_RECOVERY => {}
            (Health::Recovering | Health::Failed, _) => {
                return fault("did not recover from an error");
            }
            (Health::NeedsReset, _) => return fault("was reset, or its watchdog asks for a reset"),
            (Health::Removed, _) => {
                return Err(Error::new(format!("{name} was removed, or the kernel took it back"))
                    .fix("when it is back, `headstart doctor` tells whether it is ready"));
            }
        }
        let since = self.recovering_since.unwrap_or_else(Instant::now);
        self.recovering_since = (health == Health::Recovering).then_some(since);
        check_mappings(device.eal, name)?;
        Ok(health == Health::Working)
    }

    fn check_cores(&mut self, device: &Opened, cores: &[CoreStatistics]) -> Result<(), Error> {
        const SELF_TEST: &str = "`headstart doctor --self-test` finds the offload to turn off";
        let name = &device.name;
        for refusal in cores.iter().filter_map(|core| core.refusal) {
            if !self.explained.contains(&refusal) {
                self.explained.push(refusal);
                let why = match refusal {
                    Refusal::Unsupported => "asked for an offload that it lacks",
                    Refusal::OverLimit => "was beyond its limits",
                    Refusal::Untaken => "it had left in the way for a second",
                };
                tracing::warn!("{name} refused a frame that {why}; {SELF_TEST}");
            }
        }
        if !self.doubts_rss && cores.iter().any(|core| core.doubts_rss) {
            self.doubts_rss = true;
            tracing::warn!(
                "{name} gave a flow to another queue than its RSS key and table say, so frames \
                 are handed between cores in software"
            );
        }
        let stuck = cores.iter().position(|core| core.is_stuck);
        let was_stuck = std::mem::replace(&mut self.was_stuck, stuck.is_some());
        let Some(queue) = stuck else { return Ok(()) };
        let cause = format!("transmit queue {queue} of {name} has taken no frame for 5 s");
        // A virtual device's peer is a process, which may only be paused.
        if device.is_pci {
            return Err(Error::new(cause)
                .fix(RESTART)
                .fix(format!("if it happens again, {SELF_TEST}")));
        } else if !was_stuck {
            tracing::warn!("{cause}");
        }
        Ok(())
    }
}
