//! Makes sure that the IOMMU has mapped every page of DPDK's memory.
//!
//! The EAL maps each new page for vfio, and ignores a failure. Past the locked-memory limit the
//! device would then read zeros, and send them with a right checksum. So each page is mapped a
//! second time here: "it exists" is the answer that proves the first.

use std::ffi::c_void;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::{fs, io};

use dpdk_sys as sys;

use crate::{Eal, Error, eal};

const ACTION: &str = "map memory for the device";

/// From linux/vfio.h.
const VFIO_IOMMU_GET_INFO: libc::Ioctl = 0x3b70;
const VFIO_IOMMU_MAP_DMA: libc::Ioctl = 0x3b71;
const READ_AND_WRITE: u32 = 3;

/// A copy of the EAL's vfio container.
static CONTAINER: OnceLock<OwnedFd> = OnceLock::new();

/// The runs of addresses that are not mapped, each with its error number. There are at most as
/// many as there are pages.
static UNMAPPED: Mutex<Vec<(Range<usize>, i32)>> = Mutex::new(Vec::new());

fn unmapped() -> MutexGuard<'static, Vec<(Range<usize>, i32)>> {
    UNMAPPED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Held by one who may grow the heap, and gives back at once what could not be mapped.
pub(crate) fn growing() -> MutexGuard<'static, ()> {
    static GROWING: Mutex<()> = Mutex::new(());
    GROWING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Why some page is not mapped, if one is not.
pub(crate) fn refusal() -> Option<i32> {
    unmapped().first().map(|&(_, code)| code)
}

/// Fails if a pool, a ring or anything else of DPDK's lies where a device cannot reach it.
pub fn check_mappings(_: Eal) -> Result<(), Error> {
    let _growing = growing();
    refusal().map_or(Ok(()), |code| Err(Error::from_code(ACTION, code)))
}

/// Checks the pages that there are, and each new one from now on. The caller holds the control
/// lock, and has attached its device.
pub(crate) fn watch() -> Result<(), Error> {
    let failed =
        |error: io::Error| Error::from_code(ACTION, error.raw_os_error().unwrap_or(libc::EIO));
    if CONTAINER.get().is_none() {
        let Some(container) = find_container().map_err(failed)? else { return Ok(()) };
        CONTAINER.get_or_init(|| container);
        // SAFETY: the name is copied. This fails only where the heap cannot grow.
        unsafe {
            let name = c"headstart".as_ptr();
            sys::rte_mem_event_callback_register(name, Some(heap_changed), std::ptr::null_mut());
        }
        eal::take_log();
    }
    // SAFETY: the EAL is initialised.
    unsafe { sys::hs_walk_pages(Some(map_pages)) };
    Ok(())
}

/// Some releases of DPDK open a new container when they are asked for theirs.
fn find_container() -> io::Result<Option<OwnedFd>> {
    let node = std::path::Path::new("/dev/vfio/vfio");
    if !node.exists() {
        return Ok(None);
    }
    for entry in fs::read_dir("/proc/self/fd")?.flatten() {
        let number = entry.file_name().to_str().and_then(|name| name.parse().ok());
        if let Some(fd) = number.filter(|_| fs::read_link(entry.path()).is_ok_and(|to| to == node))
        {
            // SAFETY: the EAL keeps its container open until the process ends.
            return unsafe { BorrowedFd::borrow_raw(fd) }.try_clone_to_owned().map(Some);
        }
    }
    Ok(None)
}

unsafe extern "C" fn heap_changed(
    event: sys::rte_mem_event,
    start: *const c_void,
    len: usize,
    _: *mut c_void,
) {
    if event == sys::RTE_MEM_EVENT_ALLOC {
        // SAFETY: these are new pages of DPDK's.
        unsafe { map_pages(start, len) }
    } else {
        let freed = start.addr()..start.addr() + len;
        unmapped().retain(|(page, _)| !freed.contains(&page.start));
    }
}

unsafe extern "C" fn map_pages(start: *const c_void, len: usize) {
    #[repr(C)]
    struct Request {
        size: u32,
        flags: u32,
        address: u64,
        iova: u64,
        len: u64,
    }

    let Some(container) = CONTAINER.get().map(AsRawFd::as_raw_fd) else { return };
    // Its size, and room for the answer. Only a container that has an IOMMU gives one.
    let mut info = [16u32, 0, 0, 0];
    // SAFETY: the kernel writes no more than the stated size.
    if unsafe { libc::ioctl(container, VFIO_IOMMU_GET_INFO, &mut info) } != 0 {
        return;
    }
    let (mut at, end) = (start.addr(), start.addr() + len);
    while at < end {
        let mut iova = 0;
        // SAFETY: only looks the address up.
        let page = unsafe { sys::hs_dma_run(start.with_addr(at), &mut iova) };
        if page == 0 {
            return unmapped().push((at..end, libc::EFAULT));
        }
        let (size, address) = (size_of::<Request>() as u32, at as u64);
        let request = Request { size, flags: READ_AND_WRITE, address, iova, len: page as u64 };
        // SAFETY: the page is DPDK's, which unmaps it before it frees it.
        let result = unsafe { libc::ioctl(container, VFIO_IOMMU_MAP_DMA, &request) };
        let code = io::Error::last_os_error().raw_os_error().unwrap_or(libc::EIO);
        let mut unmapped = unmapped();
        unmapped.retain(|(page, _)| page.start != at);
        if result != 0 && code != libc::EEXIST {
            unmapped.push((at..at + page, code));
        }
        at += page;
    }
}
