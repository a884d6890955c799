//! Models of NICs, which stand where DPDK's drivers do. All above them is the product's own code.

pub(super) mod families;
mod hardware;
mod nic;

use std::sync::{Arc, Mutex, MutexGuard};

use headstart_dpdk::{Capabilities, Eal, FlowRule, Health, Port, Queue, Setup, Statistics};

use self::families::Family;
pub(super) use self::nic::Cable;
use self::nic::{ModelQueue, Nic};
use crate::device::{self, Opened, Plan};
use crate::linux::{Descriptors, Netlink};
use crate::{Config, Error};

type Outcome<T = ()> = Result<T, headstart_dpdk::Error>;

fn require(holds: bool, action: &'static str) -> Outcome {
    holds.then_some(()).ok_or(headstart_dpdk::Error::from_code(action, libc::EINVAL))
}

#[derive(Clone)]
pub(super) struct Model(Arc<Mutex<Nic>>);

impl Model {
    pub(super) fn new(family: Family, cable: Cable) -> Self {
        let mut random = fastrand::Rng::with_seed(13);
        Self(Arc::new(Mutex::new(Nic {
            mtu: family.initial_mtu.unwrap_or(1500),
            family,
            cable,
            setup: None,
            rules: Vec::new(),
            key: std::iter::repeat_with(|| random.u8(..)).take(52).collect(),
            table: Vec::new(),
            rings: Vec::new(),
            began: std::time::Instant::now(),
            is_isolated: false,
            health: Health::Working,
            poison: None,
            hangs: false,
            taken: Vec::new(),
            segmented: 0,
            attached: 0,
        })))
    }

    pub(super) fn nic(&self) -> MutexGuard<'_, Nic> {
        self.0.lock().unwrap()
    }

    /// Starts it as `--pci` would. The kernel shares it through `interface`, if it shares it.
    pub(super) fn open(
        &self,
        config: &mut Config,
        interface: &str,
    ) -> Result<(Opened, Vec<Queue>), Error> {
        let args = "--no-telemetry --no-pci --no-huge --no-shconf --log-level=error -m 1024";
        let eal = Eal::init(&args.split(' ').map(String::from).collect::<Vec<_>>(), true).unwrap();
        let netlink = Netlink::open().unwrap();
        let kernel = netlink.interfaces().unwrap().into_iter().find(|one| one.name == interface);
        let mut nic = self.nic();
        if nic.family.is_shared {
            let kernel = kernel.unwrap();
            (nic.family.stated.interface, nic.mtu) = (Some(kernel.index), kernel.mtu as u16);
            nic.family.stated.mac = kernel.mac.unwrap();
        }
        drop(nic);
        let plan = Plan::pci("model", "", config.mtu.unwrap_or(1500));
        let _alone = device::alone();
        device::start(eal, Box::new(self.clone()), &plan, config, netlink, Descriptors::now())
    }
}

impl Port for Model {
    fn capabilities(&self) -> Outcome<Capabilities> {
        let nic = self.nic();
        let mut stated = nic.family.stated.clone();
        if !nic.table.is_empty() {
            stated.rss_table_len = nic.table.len() as u16;
        }
        Ok(stated)
    }

    fn isolate(&mut self) -> Outcome {
        let mut nic = self.nic();
        require(nic.family.is_shared && nic.rings.is_empty(), "isolate the port")?;
        nic.is_isolated = true;
        Ok(())
    }

    fn configure(&mut self, setup: &Setup) -> Outcome {
        let mut nic = self.nic();
        let (family, queues) = (&nic.family, setup.pools.len());
        let takes_queues = queues <= family.stated.queues.into()
            && (queues.is_power_of_two() || !family.needs_power_of_two);
        let holds_frame = setup.pools[0].room() >= usize::from(setup.mtu) + 18;
        let is_valid = takes_queues && holds_frame && setup.mtu <= family.stated.mtu;
        require(is_valid && nic.rings.is_empty(), "configure the port")?;
        nic.mtu = nic.family.initial_mtu.unwrap_or(setup.mtu);
        nic.key = setup.rss_key.unwrap_or(&nic.key).into();
        nic.setup = Some(setup.clone());
        Ok(())
    }

    fn set_mtu(&mut self, mtu: u16) -> Outcome {
        let mut nic = self.nic();
        require(nic.setup.is_some() && nic.rings.is_empty(), "set the MTU")?;
        nic.mtu = mtu;
        Ok(())
    }

    fn start(&mut self, setup: &Setup, _: &mut dyn FnMut()) -> Outcome<Vec<Queue>> {
        let (mut nic, count) = (self.nic(), setup.pools.len() as u16);
        nic.table = (0..(nic.family.table_len)(count)).map(|slot| slot % count).collect();
        nic.rings = vec![Default::default(); count.into()];
        let queue = |(index, pool): (usize, &Arc<headstart_dpdk::Pool>)| {
            let (nic, pool, waiting) = (self.0.clone(), pool.clone(), Default::default());
            Queue::emulated(
                Box::new(ModelQueue { nic, index, waiting, poisoned: None, pool }),
                setup,
            )
        };
        setup.pools.iter().enumerate().map(queue).collect()
    }

    fn stop(&mut self, _: Vec<Queue>) -> Outcome {
        let mut nic = self.nic();
        (nic.rings, nic.rules) = Default::default();
        Ok(())
    }

    fn claim(&mut self, rule: &FlowRule) -> Outcome {
        let mut nic = self.nic();
        require(nic.is_isolated && usize::from(rule.queues) == nic.rings.len(), "add a flow rule")?;
        nic.rules.push(*rule);
        Ok(())
    }

    // The model has no filter of Ethernet addresses.
    fn accept_multicast(&mut self) {}

    fn accept_all(&mut self) {}

    fn links(&self) -> u32 {
        1
    }

    fn set_member(&mut self, _: usize, _: bool) -> Outcome {
        require(false, "change a member of a port that is no bond")
    }

    fn statistics(&self) -> Option<Statistics> {
        None
    }

    fn rss_key(&self, len: u8) -> Option<Vec<u8>> {
        let nic = self.nic();
        (nic.family.tells_rss_key && !nic.is_isolated).then(|| nic.key[..len.into()].into())
    }

    fn rss_table(&self, len: u16) -> Option<Vec<u16>> {
        let nic = self.nic();
        (usize::from(len) == nic.table.len() && !nic.is_isolated).then(|| nic.table.clone())
    }

    fn poll_health(&mut self) -> Health {
        self.nic().health
    }
}
