//! A port that one of DPDK's drivers runs.

use std::net::IpAddr;
use std::ptr;
use std::sync::atomic::Ordering;
use std::sync::{Arc, PoisonError};

use dpdk_sys as sys;

use crate::device::{self, Device};
use crate::{
    Capabilities, Eal, Error, Features, FlowRule, Health, Port, Queue, Setup, Statistics, check,
    eal, events,
};

const RX_CHECKSUMS: u64 = sys::HS_ETH_RX_OFFLOAD_IPV4_CKSUM | sys::HS_ETH_RX_OFFLOAD_TCP_CKSUM;
const RSS_TCP: u64 = sys::HS_ETH_RSS_NONFRAG_IPV4_TCP | sys::HS_ETH_RSS_NONFRAG_IPV6_TCP;

/// A NIC, a virtual device, or a bond of either.
pub struct Ethdev {
    device: Arc<Device>,
    /// For each member of a bond, whether it is in.
    is_in: Vec<bool>,
}

impl Ethdev {
    /// Attaches a PCI address or a virtual device's name, each with any `,key=value` arguments.
    pub fn probe(_: Eal, specification: &str) -> Result<Self, Error> {
        Ok(Self { device: Arc::new(Device::probe(specification)?), is_in: Vec::new() })
    }

    /// Makes a bond that this port joins ask for its link's state, in place of waiting to be told.
    pub fn disown_link_interrupt(&self) -> Result<(), Error> {
        self.device.control(|id| {
            let flags = device::info(id)?.dev_flags.cast_mut();
            // SAFETY: the flags are the port's own writable memory, and are read only by control
            // calls until it starts.
            unsafe { *flags &= !(sys::HS_ETH_DEV_INTR_LSC as u32) };
            Ok(())
        })
    }

    /// Joins ports that have not started. Without `lacp`, one is active and the rest stand by.
    pub fn bond(name: &str, lacp: bool, members: Vec<Self>) -> Result<Self, Error> {
        let is_in = vec![true; members.len()];
        let members = members.into_iter().map(|member| Arc::into_inner(member.device));
        let members = members.collect::<Option<_>>();
        let members = members.ok_or_else(|| Error::from_code("make the bond", libc::EBUSY))?;
        Ok(Self { device: Arc::new(Device::bond(name, lacp, members)?), is_in })
    }
}

fn describe(device: &Device) -> Result<Capabilities, Error> {
    let members = device.members.iter().map(describe).collect::<Result<_, _>>()?;
    let mut mac = sys::rte_ether_addr::default();
    let (info, node) = device.control(|id| {
        // SAFETY: the port exists, and the call fills its argument.
        check("read the Ethernet address", unsafe { sys::rte_eth_macaddr_get(id, &mut mac) })?;
        // SAFETY: the port exists.
        Ok::<_, Error>((device::info(id)?, unsafe { sys::rte_eth_dev_socket_id(id) }))
    })?;
    let sends = |offloads: u64| info.tx_offload_capa & offloads == offloads;
    // Drivers that state no limit give zero.
    let limit = |stated: u16| if stated == 0 { u16::MAX } else { stated };
    // Where a driver states both limits, their difference is its own idea of the headers.
    let mtu = match info.max_mtu < u16::MAX && info.max_rx_pktlen > info.max_mtu.into() {
        true => info.max_mtu,
        false => info.max_rx_pktlen.saturating_sub(18).min(info.max_mtu.into()) as u16,
    };
    Ok(Capabilities {
        driver: device::driver_name(&info),
        mac: mac.addr_bytes,
        interface: (info.if_index != 0).then_some(info.if_index),
        numa_node: node.try_into().ok(),
        queues: info.max_rx_queues.min(info.max_tx_queues),
        mtu,
        buffers_per_frame: limit(info.tx_desc_lim.nb_mtu_seg_max),
        buffers_per_burst: limit(info.tx_desc_lim.nb_seg_max),
        rss_key_len: info.hash_key_size,
        rss_table_len: info.reta_size,
        filters_vlans: info.rx_offload_capa & sys::HS_ETH_RX_OFFLOAD_VLAN_FILTER != 0,
        features: Features {
            rx_checksums: info.rx_offload_capa & RX_CHECKSUMS == RX_CHECKSUMS,
            tx_checksums: sends(sys::HS_ETH_TX_OFFLOAD_TCP_CKSUM),
            ip_checksums: sends(sys::HS_ETH_TX_OFFLOAD_IPV4_CKSUM),
            segmentation: sends(sys::HS_ETH_TX_OFFLOAD_TCP_TSO),
            chains: sends(sys::HS_ETH_TX_OFFLOAD_MULTI_SEGS),
            pacing: sends(sys::HS_ETH_TX_OFFLOAD_SEND_ON_TIMESTAMP),
            rss: info.flow_type_rss_offloads & RSS_TCP != 0,
        },
        members,
    })
}

impl Port for Ethdev {
    fn capabilities(&self) -> Result<Capabilities, Error> {
        describe(&self.device)
    }

    fn isolate(&mut self) -> Result<(), Error> {
        // SAFETY: the port exists.
        self.device.control(|id| check("isolate the port", unsafe { sys::hs_flow_isolate(id) }))
    }

    fn configure(&mut self, setup: &Setup) -> Result<(), Error> {
        let (features, count) = (setup.features, setup.pools.len() as u16);
        let when = |wanted: bool, bits: u64| if wanted { bits } else { 0 };
        let mut conf = sys::rte_eth_conf { lpbk_mode: setup.loopback.into(), ..Default::default() };
        conf.rxmode.mtu = setup.mtu.into();
        conf.rxmode.offloads = when(features.rx_checksums, RX_CHECKSUMS)
            | when(setup.vlan.is_some(), sys::HS_ETH_RX_OFFLOAD_VLAN_FILTER);
        conf.txmode.offloads = when(features.tx_checksums, sys::HS_ETH_TX_OFFLOAD_TCP_CKSUM)
            | when(features.ip_checksums, sys::HS_ETH_TX_OFFLOAD_IPV4_CKSUM)
            | when(features.segmentation, sys::HS_ETH_TX_OFFLOAD_TCP_TSO)
            | when(features.chains, sys::HS_ETH_TX_OFFLOAD_MULTI_SEGS)
            | when(features.pacing, sys::HS_ETH_TX_OFFLOAD_SEND_ON_TIMESTAMP);
        self.device.control(|id| {
            let info = device::info(id)?;
            conf.intr_conf.set_rmv(device::has_flag(&info, sys::HS_ETH_DEV_INTR_RMV).into());
            if features.rss {
                conf.rxmode.mq_mode = sys::HS_ETH_MQ_RX_RSS as _;
                let rss = &mut conf.rx_adv_conf.rss_conf;
                rss.rss_hf = info.flow_type_rss_offloads & RSS_TCP;
                if let Some(key) = setup.rss_key {
                    (rss.rss_key, rss.rss_key_len) = (key.as_ptr().cast_mut(), key.len() as u8);
                }
            }
            // SAFETY: DPDK refuses a port that runs. The key is static, and drivers only read it.
            let result = unsafe { sys::rte_eth_dev_configure(id, count, count, &conf) };
            check("configure the port", result)
        })
    }

    fn set_mtu(&mut self, mtu: u16) -> Result<(), Error> {
        // SAFETY: the port exists.
        self.device.control(|id| match unsafe { sys::rte_eth_dev_set_mtu(id, mtu) } {
            result if result == -libc::ENOTSUP => Ok(()),
            result => check("set the MTU", result),
        })
    }

    fn start(&mut self, setup: &Setup, on_queue: &mut dyn FnMut()) -> Result<Vec<Queue>, Error> {
        let device = &self.device;
        if Arc::strong_count(device) > 1 {
            return Err(Error::from_code("start the port", libc::EBUSY));
        }
        // A stopped port may still hold buffers of the pools that it had before.
        let mut pools = device.pools.lock().unwrap_or_else(PoisonError::into_inner);
        pools.extend(setup.pools.iter().cloned());
        // The driver looks the field of the departure time up as it starts.
        let count = setup.pools.len() as u16;
        let queues: Result<_, _> =
            (0..count).map(|index| Queue::new(device.clone(), index, setup)).collect();
        let queues = queues?;
        // SAFETY: the port exists and is stopped, the device keeps the pools alive, and a null
        // queue configuration selects the driver's defaults.
        device.control(|id| unsafe {
            let node = sys::rte_eth_dev_socket_id(id) as u32;
            let (mut rx, mut tx) = (setup.descriptors, setup.descriptors);
            check("size the rings", sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut rx, &mut tx))?;
            for (index, pool) in (0..count).zip(&setup.pools) {
                let result =
                    sys::rte_eth_rx_queue_setup(id, index, rx, node, ptr::null(), pool.raw());
                check("set up a receive ring", result)?;
                on_queue();
                let result = sys::rte_eth_tx_queue_setup(id, index, tx, node, ptr::null());
                check("set up a transmit ring", result)?;
            }
            check("start the port", sys::rte_eth_dev_start(id))?;
            match setup.vlan.map_or(0, |tag| sys::rte_eth_dev_vlan_filter(id, tag, 1)) {
                // A virtual function may offer a filter that its host keeps to itself.
                result if result == -libc::ENOTSUP => Ok(()),
                result => check("let the VLAN in", result),
            }
        })?;
        Ok(queues)
    }

    fn stop(&mut self, queues: Vec<Queue>) -> Result<(), Error> {
        const ACTION: &str = "stop the port";
        drop(queues);
        if Arc::strong_count(&self.device) > 1 {
            return Err(Error::from_code(ACTION, libc::EBUSY));
        }
        // SAFETY: the port exists, and no queue of it does.
        self.device.control(|id| check(ACTION, unsafe { sys::rte_eth_dev_stop(id) }))
    }

    fn claim(&mut self, rule: &FlowRule) -> Result<(), Error> {
        let address = match rule.prefix {
            IpAddr::V4(v4) => u128::from(v4.to_bits()) << 96,
            IpAddr::V6(v6) => v6.to_bits(),
        };
        let rule = sys::hs_flow_rule {
            mac: rule.mac,
            vlan: rule.vlan.unwrap_or(0),
            is_v4: rule.prefix.is_ipv4(),
            address: address.to_be_bytes(),
            mask: (!u128::MAX.unbounded_shr(rule.prefix_len.into())).to_be_bytes(),
            queues: rule.queues,
            key: rule.rss_key.as_ptr(),
            key_len: rule.rss_key.len() as u32,
        };
        // SAFETY: the port exists, and the key has its stated length.
        self.device.control(|id| check("add a flow rule", unsafe { sys::hs_flow_claim(id, &rule) }))
    }

    fn accept_multicast(&mut self) {
        // SAFETY: the port exists.
        self.device.control(|id| unsafe { sys::rte_eth_allmulticast_enable(id) });
    }

    fn accept_all(&mut self) {
        // A bond passes this on to its active member only.
        for port in self.device.ports() {
            // SAFETY: the port exists.
            self.device.control(|_| unsafe { sys::rte_eth_promiscuous_enable(port) });
        }
        self.device.promiscuous.store(true, Ordering::Relaxed);
    }

    fn links(&self) -> u32 {
        let members = &self.device.members;
        // SAFETY: the ports exist.
        self.device.control(|id| unsafe {
            if members.is_empty() {
                return sys::hs_link_is_up(id).into();
            }
            let uses = |member: &Device| u32::from(sys::hs_bond_uses(id, member.id));
            members.iter().rev().fold(0, |links, member| links << 1 | uses(member))
        })
    }

    fn set_member(&mut self, index: usize, is_in: bool) -> Result<(), Error> {
        let is_last = self.is_in.iter().filter(|&&is_in| is_in).count() == 1;
        if self.is_in.get(index) != Some(&!is_in) || is_last && !is_in {
            return Ok(());
        }
        let member = self.device.members[index].id;
        // SAFETY: both ports exist. The driver lets members come and go while the bond runs.
        self.device.control(|id| unsafe {
            match is_in {
                true => check("put a member back", sys::hs_bond_add(id, member)),
                false => check("take a member out", sys::hs_bond_remove(id, member)),
            }
        })?;
        self.is_in[index] = is_in;
        Ok(())
    }

    fn statistics(&self) -> Option<Statistics> {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the port exists, and the call fills its argument.
        let result = self.device.control(|id| unsafe { sys::rte_eth_stats_get(id, &mut stats) });
        (result == 0).then_some(Statistics {
            missed: stats.imissed,
            receive_errors: stats.ierrors,
            transmit_errors: stats.oerrors,
            no_buffer: stats.rx_nombuf,
        })
    }

    fn rss_key(&self, len: u8) -> Option<Vec<u8>> {
        // Some drivers write a whole key of their own size, whatever the length says.
        let mut key = vec![0; 256];
        let rss_key = key.as_mut_ptr();
        let mut conf = sys::rte_eth_rss_conf { rss_key, rss_key_len: len, ..Default::default() };
        // SAFETY: the port exists, and no key is longer than the buffer.
        let result =
            self.device.control(|id| unsafe { sys::rte_eth_dev_rss_hash_conf_get(id, &mut conf) });
        key.truncate(len.into());
        (result == 0).then_some(key)
    }

    fn rss_table(&self, len: u16) -> Option<Vec<u16>> {
        const GROUP: usize = 64;
        let entry = sys::rte_eth_rss_reta_entry64 { mask: u64::MAX, reta: [0; GROUP] };
        let mut groups = vec![entry; usize::from(len).div_ceil(GROUP)];
        // SAFETY: the port exists, and the groups hold `len` entries.
        let known = self.device.control(|id| unsafe {
            len > 0 && sys::rte_eth_dev_rss_reta_query(id, groups.as_mut_ptr(), len) == 0
        });
        known.then(|| groups.iter().flat_map(|group| group.reta).take(len.into()).collect())
    }

    fn poll_health(&mut self) -> Health {
        self.device.control(|_| {
            // SAFETY: the EAL is initialised, and no port closes while the control lock is held.
            unsafe { sys::hs_run_timers() };
            eal::take_log();
        });
        self.device.ports().map(events::health).max().unwrap_or_default()
    }
}
