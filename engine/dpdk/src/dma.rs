//! Payload in memory that a NIC can read.

use std::ffi::c_void;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use crossbeam_queue::ArrayQueue;
use dpdk_sys as sys;

use crate::{Chain, Eal, iommu};

/// The most dropped chunks that wait for [`Dma::collect`]. Further ones are freed where they drop.
const MOST_RETIRED: usize = 8192;

/// Allocates chunks in DPDK's memory, and finds their addresses on the bus.
#[derive(Clone)]
pub struct Dma {
    node: i32,
    /// All the addresses that DPDK's memory can ever have, the likeliest first.
    regions: Arc<[Region]>,
    /// A device uses the process's own addresses.
    iova_is_va: bool,
    /// DPDK's allocator locks, and clears what it frees, which a poll core has no time for.
    retired: Arc<ArrayQueue<Allocation>>,
    /// The IOMMU has refused a page. It would refuse the next too, after the work of clearing it.
    refused: Arc<AtomicBool>,
}

/// Addresses that are reserved for pages of one size.
struct Region {
    start: usize,
    len: usize,
    page: usize,
}

struct Allocation {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: this is the memory's only owner, and DPDK's allocator is thread-safe.
unsafe impl Send for Allocation {}

impl Drop for Allocation {
    fn drop(&mut self) {
        // SAFETY: the pointer came from `rte_zmalloc_socket`.
        unsafe { sys::rte_free(self.start.as_ptr().cast()) }
    }
}

/// Memory that a device can read in place.
pub struct DmaBuffer {
    allocation: Option<Allocation>,
    retired: Arc<ArrayQueue<Allocation>>,
}

impl AsRef<[u8]> for DmaBuffer {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the allocation is initialised memory of this length, and has one owner.
        let bytes = |a: &Allocation| unsafe { slice::from_raw_parts(a.start.as_ptr(), a.len) };
        self.allocation.as_ref().map_or(&[], bytes)
    }
}

impl AsMut<[u8]> for DmaBuffer {
    fn as_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `as_ref`.
        let bytes = |a: &Allocation| unsafe { slice::from_raw_parts_mut(a.start.as_ptr(), a.len) };
        self.allocation.as_ref().map_or(&mut [], bytes)
    }
}

impl Drop for DmaBuffer {
    fn drop(&mut self) {
        drop(self.allocation.take().map(|allocation| self.retired.push(allocation)));
    }
}

/// Bytes of a chunk that are contiguous on the bus, and few enough for one descriptor.
pub struct Mapped<'a> {
    chunk: &'a Bytes,
    bytes: &'a [u8],
    iova: u64,
}

impl<'a> Mapped<'a> {
    /// The bytes.
    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub(crate) fn into_parts(self) -> (&'a Bytes, &'a [u8], u64) {
        (self.chunk, self.bytes, self.iova)
    }
}

impl Dma {
    /// An allocator on the given NUMA node, or on any.
    pub fn new(_: Eal, numa_node: Option<u32>) -> Self {
        unsafe extern "C" fn add(regions: *mut c_void, start: usize, len: usize, page: usize) {
            // SAFETY: the argument is the list below, which nothing else borrows meanwhile.
            unsafe { (*regions.cast::<Vec<Region>>()).push(Region { start, len, page }) }
        }

        let mut regions = Vec::<Region>::new();
        // SAFETY: the EAL is initialised, and has reserved all the addresses it will ever use.
        let iova_is_va = unsafe {
            sys::hs_walk_regions(Some(add), (&raw mut regions).cast());
            sys::rte_eal_iova_mode() == sys::RTE_IOVA_VA
        };
        // SAFETY: only looks the address up.
        let is_unused =
            |at: usize| unsafe { sys::hs_dma_run(ptr::without_provenance(at), &mut 0) == 0 };
        regions
            .sort_by_key(|region| is_unused(region.start) && is_unused(region.start + region.page));
        let node = numa_node.map_or(-1, |node| node as i32);
        let retired = Arc::new(ArrayQueue::new(MOST_RETIRED));
        Self { node, regions: regions.into(), iova_is_va, retired, refused: Arc::default() }
    }

    /// `len` bytes, or `None` if there is no more memory that a device can read.
    pub fn buffer(&self, len: usize) -> Option<DmaBuffer> {
        self.collect();
        Some(DmaBuffer { allocation: Some(self.allocate(len)?), retired: self.retired.clone() })
    }

    fn allocate(&self, len: usize) -> Option<Allocation> {
        let _growing = iommu::growing();
        if self.was_refused() {
            return None;
        }
        // SAFETY: the EAL is initialised.
        let start = unsafe { sys::rte_zmalloc_socket(ptr::null(), len, 0, self.node) };
        let allocation = Allocation { start: NonNull::new(start.cast())?, len };
        if iommu::refusal().is_some() {
            self.refused.store(true, Ordering::Relaxed);
            // Freeing it gives the new pages back to the kernel.
            return None;
        }
        Some(allocation)
    }

    /// Whether chunks have run out because the IOMMU would map no more.
    pub fn was_refused(&self) -> bool {
        self.refused.load(Ordering::Relaxed)
    }

    /// Frees the chunks that were dropped since the last call.
    pub fn collect(&self) {
        while self.retired.pop().is_some() {}
    }

    /// The longest start of `bytes`, a part of `chunk`, that a device can read in one piece.
    #[inline]
    pub fn map<'a>(&self, chunk: &'a Bytes, bytes: &'a [u8]) -> Option<Mapped<'a>> {
        let (whole, part) = (chunk.as_ptr_range(), bytes.as_ptr_range());
        let in_chunk = whole.start <= part.start && part.end <= whole.end;
        let address = part.start.addr();
        let holds = |region: &&Region| address.wrapping_sub(region.start) < region.len;
        let page = self.regions.iter().find(holds).filter(|_| in_chunk)?.page;
        // A run ends with its page even so: mlx5 registers memory in parts, as it comes.
        let (mut iova, mut run) = (address as u64, page - (address & (page - 1)));
        if !self.iova_is_va {
            // SAFETY: only looks the address up.
            run = unsafe { sys::hs_dma_run(part.start.cast(), &mut iova) };
        }
        let len = run.min(bytes.len()).min(Chain::MOST_ATTACHED);
        (len > 0).then(|| Mapped { chunk, bytes: &bytes[..len], iova })
    }
}
