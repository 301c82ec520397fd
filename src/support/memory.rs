//! Giving memory back to the system, where the allocator would keep it.

/// Returns freed pages. It takes up to a millisecond or so.
pub fn trim() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: malloc_trim has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// For a process whose other threads seldom work. glibc would give each a heap of its own, whose end `trim` leaves.
pub fn use_one_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: mallopt has no preconditions.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// Unmaps the pages of an `include_bytes!` constant, which are read from the executable again on their next use.
///
/// # Safety
/// `constant` must lie in the executable, not in leaked memory.
pub unsafe fn page_out(constant: &'static [u8]) {
    // The largest page size, so that the range is whole pages on any system.
    const PAGE: usize = 64 << 10;
    let pages = constant
        .get(constant.as_ptr().align_offset(PAGE)..)
        .unwrap_or_default();
    let pages = &pages[..pages.len() / PAGE * PAGE];
    #[cfg(target_os = "linux")]
    // SAFETY: the range lies within a read-only mapping of a file, whose contents this cannot change.
    unsafe {
        libc::madvise(
            pages.as_ptr().cast_mut().cast(),
            pages.len(),
            libc::MADV_DONTNEED,
        );
    }
    let _ = pages;
}
