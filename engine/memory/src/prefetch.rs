//! Hints that start a load from memory and do not wait for it.

/// The bytes that a CPU loads at once.
pub const CACHE_LINE: usize = 64;

/// Starts to load the cache line at `address`, which need not be valid.
#[inline(always)]
pub fn prefetch_address(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has SSE, and a prefetch neither faults nor reads.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(address));
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Starts to load all of `value`.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    prefetch_start(value, size_of::<T>());
}

/// Starts to load the first `len` bytes of `value`.
#[inline(always)]
pub fn prefetch_start<T>(value: &T, len: usize) {
    prefetch_span::<T>(std::ptr::from_ref(value).addr(), len);
}

/// The same for the `T` at `start`.
#[inline(always)]
pub(crate) fn prefetch_span<T>(start: usize, len: usize) {
    let lines = len.div_ceil(CACHE_LINE);
    for line in 0..lines {
        prefetch_address(start + line * CACHE_LINE);
    }
    // A value that does not begin a line may reach into one more.
    if len + CACHE_LINE.saturating_sub(align_of::<T>()) > lines * CACHE_LINE {
        prefetch_address(start + len - 1);
    }
}
