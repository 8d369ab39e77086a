//! Letting another process know of this one's death, as early as the kernel allows: it releases a
//! robust mutex before it frees the dying process's memory or closes its files.

use std::fs::File;
use std::num::NonZeroUsize;

use nix::errno::Errno;
use nix::libc::{self, pthread_mutex_t};
use nix::sys::mman::{MapFlags, ProtFlags, mmap};

/// How many bytes at the start of the shared file the mutex takes.
pub(crate) const SIZE: usize = size_of::<pthread_mutex_t>();

/// The mapping is never undone: it has to last as long as the process.
fn map(file: &File) -> nix::Result<*mut pthread_mutex_t> {
    let length = NonZeroUsize::new(SIZE).ok_or(Errno::EINVAL)?;
    if !file.metadata().is_ok_and(|metadata| metadata.len() >= SIZE as u64) {
        return Err(Errno::EINVAL);
    }
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: the kernel chooses the address, so no existing memory is replaced.
    Ok(unsafe { mmap(None, length, access, MapFlags::MAP_SHARED, file, 0) }?.as_ptr().cast())
}

/// Makes the mutex in `file`, and holds it until the calling thread ends.
pub(crate) fn hold(file: &File) -> nix::Result<()> {
    let mutex = map(file)?;
    // SAFETY: the attributes are initialised before use, and `mutex` is a fresh, aligned mapping.
    let outcome = unsafe {
        let mut attributes = std::mem::zeroed();
        libc::pthread_mutexattr_init(&raw mut attributes);
        libc::pthread_mutexattr_setpshared(&raw mut attributes, libc::PTHREAD_PROCESS_SHARED);
        libc::pthread_mutexattr_setrobust(&raw mut attributes, libc::PTHREAD_MUTEX_ROBUST);
        match libc::pthread_mutex_init(mutex, &raw const attributes) {
            0 => libc::pthread_mutex_lock(mutex),
            error => error,
        }
    };
    if outcome == 0 { Ok(()) } else { Err(Errno::from_raw(outcome)) }
}

/// Waits until the process that holds the mutex in `file` has died.
pub(crate) fn await_death(file: &File) -> nix::Result<()> {
    let mutex = map(file)?;
    // SAFETY: the other process initialised the mutex with `hold` before it passed the file on.
    match unsafe { libc::pthread_mutex_lock(mutex) } {
        libc::EOWNERDEAD => Ok(()),
        other => Err(Errno::from_raw(other)),
    }
}
