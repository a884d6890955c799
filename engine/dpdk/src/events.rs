//! What drivers and the kernel say of a device's health, on threads of their own.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

use dpdk_sys as sys;

/// Whether a device works. Later variants are worse.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    /// Nothing is known against it.
    #[default]
    Working,
    /// Its driver is bringing it back after an error, and takes no frames until then.
    Recovering,
    /// It has lost its settings, as a virtual function does when its host's driver restarts.
    NeedsReset,
    /// Its driver could not bring it back.
    Failed,
    /// It is gone, or the kernel wants it back.
    Removed,
}

/// The device and the health of each port that has an owner.
static PORTS: Mutex<Vec<(u16, String, Health)>> = Mutex::new(Vec::new());

fn ports() -> MutexGuard<'static, Vec<(u16, String, Health)>> {
    PORTS.lock().unwrap_or_else(PoisonError::into_inner)
}

const EVENTS: [(sys::rte_eth_event_type, Health); 5] = [
    (sys::RTE_ETH_EVENT_RECOVERY_SUCCESS, Health::Working),
    (sys::RTE_ETH_EVENT_ERR_RECOVERING, Health::Recovering),
    (sys::RTE_ETH_EVENT_INTR_RESET, Health::NeedsReset),
    (sys::RTE_ETH_EVENT_RECOVERY_FAILED, Health::Failed),
    (sys::RTE_ETH_EVENT_INTR_RMV, Health::Removed),
];

/// Starts to follow a port of the device with this name.
pub(crate) fn subscribe(port: u16, device: String) {
    static ONCE: Once = Once::new();
    // SAFETY: the callbacks are static, and take no argument. A null name is every device's.
    unsafe {
        ONCE.call_once(|| {
            sys::rte_dev_event_callback_register(ptr::null(), Some(device_event), ptr::null_mut());
        });
        // Registering the same callback again changes nothing.
        for (event, _) in EVENTS {
            sys::rte_eth_dev_callback_register(port, event, Some(port_event), ptr::null_mut());
        }
    }
    ports().push((port, device, Health::Working));
}

pub(crate) fn unsubscribe(port: u16) {
    ports().retain(|&(id, ..)| id != port);
}

pub(crate) fn health(port: u16) -> Health {
    ports().iter().find(|&&(id, ..)| id == port).map_or(Health::Working, |&(.., health)| health)
}

unsafe extern "C" fn port_event(
    port: u16,
    event: sys::rte_eth_event_type,
    _: *mut c_void,
    _: *mut c_void,
) -> c_int {
    let news = EVENTS.iter().find(|&&(known, _)| known == event).map(|&(_, health)| health);
    let mut ports = ports();
    if let Some(((.., health), news)) = ports.iter_mut().find(|(id, ..)| *id == port).zip(news) {
        // Only a recovery ends by itself.
        *health = if *health == Health::Recovering { news } else { news.max(*health) };
    }
    0
}

/// vfio asks for its device back, and the kernel waits until it has it.
unsafe extern "C" fn device_event(
    name: *const c_char,
    event: sys::rte_dev_event_type,
    _: *mut c_void,
) {
    // SAFETY: DPDK passes the device's name.
    let name = unsafe { CStr::from_ptr(name) }.to_string_lossy();
    for (_, device, health) in ports().iter_mut() {
        if event == sys::RTE_DEV_EVENT_REMOVE && *device == name {
            *health = Health::Removed;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};
    use std::time::{Duration, Instant};

    use super::*;
    use crate::{Eal, Ethdev, Port};

    fn eal() -> Eal {
        let args = "--no-huge --no-shconf --no-pci --no-telemetry -m 128";
        Eal::init(&args.split(' ').map(String::from).collect::<Vec<_>>(), true).unwrap()
    }

    unsafe extern "C" {
        /// DPDK's table of ports, whose first entry is at its start.
        static mut rte_eth_devices: u8;
        /// How a driver raises an event.
        fn rte_eth_dev_callback_process(
            port: *mut u8,
            event: sys::rte_eth_event_type,
            result: *mut c_void,
        ) -> c_int;
        fn rte_dev_event_callback_process(name: *const c_char, event: sys::rte_dev_event_type);
    }

    /// One test, as its port must be the process's first.
    #[test]
    fn a_port_hears_its_driver_the_kernel_and_its_timers() {
        use Health::*;
        let raise = |news: Health| {
            let (event, _) = EVENTS.into_iter().find(|&(_, health)| health == news).unwrap();
            // SAFETY: port 0 exists.
            unsafe {
                rte_eth_dev_callback_process(&raw mut rte_eth_devices, event, ptr::null_mut())
            }
        };
        for steps in [
            &[(Recovering, Recovering), (Working, Working), (NeedsReset, NeedsReset)][..],
            &[(Recovering, Recovering), (Failed, Failed), (Working, Failed)],
            &[(Removed, Removed), (Recovering, Removed)],
        ] {
            let mut port = Ethdev::probe(eal(), "net_null_events").unwrap();
            assert_eq!(port.poll_health(), Working);
            for &(news, health) in steps {
                raise(news);
                assert_eq!(port.poll_health(), health, "after {news:?}");
            }
        }

        let mut port = Ethdev::probe(eal(), "net_null_events").unwrap();
        for (name, health) in [(c"net_null_other", Working), (c"net_null_events", Removed)] {
            // SAFETY: only runs the callbacks.
            unsafe { rte_dev_event_callback_process(name.as_ptr(), sys::RTE_DEV_EVENT_REMOVE) };
            assert_eq!(port.poll_health(), health);
        }

        // A periodic timer as ENA's watchdog sets one, on a thread that then ends.
        static FIRED: AtomicU32 = AtomicU32::new(0);
        unsafe extern "C" fn fire(_: *mut sys::rte_timer, _: *mut c_void) {
            FIRED.fetch_add(1, Ordering::Relaxed);
        }
        // SAFETY: the timer is never freed.
        let set = || unsafe {
            let timer = Box::leak(Box::<sys::rte_timer>::default());
            sys::rte_timer_subsystem_init();
            sys::rte_timer_init(timer);
            sys::rte_timer_reset(
                timer,
                1000,
                sys::PERIODICAL,
                u32::MAX,
                Some(fire),
                ptr::null_mut(),
            )
        };
        assert_eq!(std::thread::spawn(set).join().unwrap(), 0);
        let began = Instant::now();
        let watch = move || {
            while FIRED.load(Ordering::Relaxed) < 3 {
                assert!(began.elapsed() < Duration::from_secs(30), "the timer does not run");
                port.poll_health();
            }
        };
        std::thread::spawn(watch).join().unwrap();
    }
}
