//! What the kernel is told about our memory. It is only advice, so failures are ignored.

use std::mem::MaybeUninit;

/// The largest base page that Linux uses, so a multiple of every one.
const PAGE: usize = if cfg!(target_arch = "x86_64") { 4 << 10 } else { 64 << 10 };

/// The start and length of the whole pages in `memory`.
fn whole_pages<T>(memory: &mut [T]) -> (*mut libc::c_void, usize) {
    let start = memory.as_mut_ptr().cast::<u8>();
    let lead = start.addr().wrapping_neg() % PAGE;
    (start.wrapping_add(lead).cast(), size_of_val(memory).saturating_sub(lead) / PAGE * PAGE)
}

/// Asks for hugepages behind memory that has not been touched yet.
pub fn use_hugepages<T>(memory: &mut [MaybeUninit<T>]) {
    let (start, len) = whole_pages(memory);
    // SAFETY: the pages lie in `memory`, and this advice does not change their contents.
    unsafe { libc::madvise(start, len, libc::MADV_HUGEPAGE) };
}

/// Gives pages back to the kernel. They read as zeros afterwards.
pub fn release(memory: &mut [u8]) {
    let (start, len) = whole_pages(memory);
    // SAFETY: the pages lie in `memory`, which nothing else refers to, and zeros are valid bytes.
    unsafe { libc::madvise(start, len, libc::MADV_DONTNEED) };
}
