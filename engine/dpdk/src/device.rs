//! The ownership of one of DPDK's ports, from its probe to its removal.

use std::ffi::{CStr, CString};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use dpdk_sys as sys;

use crate::gate::{self, Pass};
use crate::{Error, Pool, check, eal, events, iommu};

const ACTION: &str = "attach the device";

/// The fields drop in order: a bond's members hold buffers of its pools.
pub(crate) struct Device {
    pub(crate) id: u16,
    /// The port is touched only with a [`Pass`].
    pub(crate) guarded: bool,
    pub(crate) promiscuous: AtomicBool,
    pub(crate) members: Vec<Device>,
    pub(crate) pools: Mutex<Vec<Arc<Pool>>>,
}

impl Device {
    /// Attaches a PCI address or a virtual device's name, each with any `,key=value` arguments.
    pub(crate) fn probe(specification: &str) -> Result<Self, Error> {
        let text = CString::new(specification).map_err(|_| Error::new(ACTION, libc::EINVAL))?;
        let name = specification.split(',').next().unwrap_or_default();
        let mut control = eal::control();
        let id = match find(name) {
            Some(id) if control.claimed.contains(&id) => {
                return Err(Error::new(ACTION, libc::EBUSY));
            }
            // The EAL attached it as it started.
            Some(id) => id,
            None => {
                let before: Vec<u16> = ports().collect();
                eal::take_log();
                // SAFETY: the EAL is initialised, and the arguments are copied.
                check(ACTION, unsafe { sys::rte_dev_probe(text.as_ptr()) })?;
                // A bus may spell the device's name in another way.
                let added = find(name).or_else(|| ports().find(|id| !before.contains(id)));
                added.ok_or_else(|| Error::new(ACTION, libc::ENODEV))?
            }
        };
        let guarded = driver_name(&*info(id)?) == "net_memif";
        if guarded {
            gate::install()?;
        }
        iommu::watch()?;
        Ok(Self::claim(&mut control, id, name, guarded))
    }

    /// A bond of `members`, with the first one's Ethernet address.
    pub(crate) fn bond(name: &str, lacp: bool, members: Vec<Self>) -> Result<Self, Error> {
        const ACTION: &str = "make the bond";
        let text = CString::new(name).map_err(|_| Error::new(ACTION, libc::EINVAL))?;
        let first = members.first().ok_or_else(|| Error::new(ACTION, libc::ENODEV))?.id;
        let mut mac = sys::rte_ether_addr::default();
        let mut control = eal::control();
        // SAFETY: the member exists, and the name and the address are copied.
        let id = unsafe {
            check(ACTION, sys::rte_eth_macaddr_get(first, &mut mac))?;
            let node = sys::rte_eth_dev_socket_id(first);
            sys::hs_bond_create(text.as_ptr(), lacp, node, mac.addr_bytes.as_ptr())
        };
        check(ACTION, id)?;
        let guarded = members.iter().any(|member| member.guarded);
        let mut bond = Self::claim(&mut control, id as u16, name, guarded);
        drop(control);
        bond.members = members;
        for member in &bond.members {
            // SAFETY: both ports exist.
            bond.control(|id| check(ACTION, unsafe { sys::hs_bond_add(id, member.id) }))?;
        }
        Ok(bond)
    }

    fn claim(control: &mut eal::Control, id: u16, name: &str, guarded: bool) -> Self {
        control.claimed.push(id);
        events::subscribe(id, name.into());
        Self {
            id,
            guarded,
            promiscuous: false.into(),
            members: Vec::new(),
            pools: Mutex::default(),
        }
    }

    /// A bond's members, and then the port itself.
    pub(crate) fn ports(&self) -> impl Iterator<Item = u16> {
        self.members.iter().map(|member| member.id).chain([self.id])
    }

    /// Runs control calls, alone.
    pub(crate) fn control<T>(&self, calls: impl FnOnce(u16) -> T) -> T {
        let _control = eal::control();
        let _pass = self.guarded.then(Pass::wait);
        calls(self.id)
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let mut control = eal::control();
        let _pass = self.guarded.then(Pass::wait);
        let device = info(self.id).map(|info| info.device);
        // SAFETY: every queue holds the device, so none is left. The pools outlive these calls.
        unsafe {
            // A kernel interface would stay promiscuous.
            if self.promiscuous.load(Ordering::Relaxed) {
                for port in self.ports() {
                    sys::rte_eth_promiscuous_disable(port);
                }
            }
            sys::rte_eth_dev_stop(self.id);
            sys::rte_eth_dev_close(self.id);
            // A driver that is recovering says nothing of its device, which then stays attached.
            if let Ok(device) = device {
                sys::rte_dev_remove(device);
            }
        }
        events::unsubscribe(self.id);
        control.claimed.retain(|&id| id != self.id);
        eal::take_log();
    }
}

/// The caller holds the control lock.
pub(crate) fn info(id: u16) -> Result<Box<sys::rte_eth_dev_info>, Error> {
    let mut info = Box::<sys::rte_eth_dev_info>::default();
    // SAFETY: the call checks the port, and fills its argument.
    check("ask the device about itself", unsafe { sys::rte_eth_dev_info_get(id, &mut *info) })?;
    Ok(info)
}

pub(crate) fn driver_name(info: &sys::rte_eth_dev_info) -> String {
    // SAFETY: a driver's name is a static string.
    unsafe { CStr::from_ptr(info.driver_name) }.to_string_lossy().into()
}

pub(crate) fn has_flag(info: &sys::rte_eth_dev_info, flag: u64) -> bool {
    // SAFETY: the flags live as long as the port.
    u64::from(unsafe { *info.dev_flags }) & flag != 0
}

/// The port with this name, or else the first port of the device with this name. mlx4, MANA, NFP
/// and a bonded mlx5 give their ports names of their own.
fn find(name: &str) -> Option<u16> {
    let (text, mut id) = (CString::new(name).ok()?, 0);
    // SAFETY: a string and a place for the result.
    if unsafe { sys::rte_eth_dev_get_port_by_name(text.as_ptr(), &mut id) } == 0 {
        return Some(id);
    }
    let is_its_port = |info: Box<sys::rte_eth_dev_info>| {
        // SAFETY: the name lives as long as the device.
        let device = unsafe { CStr::from_ptr(sys::hs_device_name(&*info)) };
        device == &*text && !has_flag(&info, sys::HS_ETH_DEV_REPRESENTOR)
    };
    ports().find(|&id| info(id).is_ok_and(is_its_port))
}

fn ports() -> impl Iterator<Item = u16> {
    // SAFETY: only reads the table of ports.
    let from = |id: u16| Some(unsafe { sys::rte_eth_find_next(id) });
    let all = std::iter::successors(from(0), move |id| from(id + 1));
    all.take_while(|&id| u64::from(id) < sys::HS_MAX_ETHPORTS)
}
