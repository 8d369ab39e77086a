//! The C library's allocator.

/// Gives freed memory back to the kernel. glibc would keep it for reuse; musl does this itself.
pub(crate) fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim touches only memory that is free, and takes the allocator's own locks.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
