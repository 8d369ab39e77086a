//! A userfaultfd's write protection, and taking descriptors from another process.

use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use linux_raw_sys::general as kernel;
use linux_raw_sys::ioctl::{UFFDIO_API, UFFDIO_REGISTER, UFFDIO_WRITEPROTECT};
use nix::errno::Errno;
use nix::libc;

pub(crate) enum Message {
    /// A task waits to write here. `tid` is its number in its own PID namespace.
    Fault { address: u64, tid: i32 },
    /// These pages are being unmapped or emptied, and so lose their protection.
    Lost(Range<u64>),
}

pub(crate) struct Descriptor(OwnedFd);

impl Descriptor {
    /// Takes over a new userfaultfd. The kernel must be 5.18 or later; 6.10 on AArch64.
    pub(crate) fn new(descriptor: OwnedFd) -> nix::Result<Self> {
        const FEATURES: u32 = kernel::UFFD_FEATURE_PAGEFAULT_FLAG_WP
            | kernel::UFFD_FEATURE_THREAD_ID
            | kernel::UFFD_FEATURE_EXACT_ADDRESS
            | kernel::UFFD_FEATURE_EVENT_UNMAP
            | kernel::UFFD_FEATURE_EVENT_REMOVE;
        let mut api = kernel::uffdio_api {
            api: kernel::UFFD_API.into(),
            features: FEATURES.into(),
            ioctls: 0,
        };
        let this = Self(descriptor);
        // SAFETY: the request takes a `uffdio_api`.
        unsafe { this.request(UFFDIO_API, &mut api) }?;
        let has_all = api.features & u64::from(FEATURES) == u64::from(FEATURES);
        if has_all { Ok(this) } else { Err(Errno::EINVAL) }
    }

    /// # Safety
    /// `argument` must be of the type that `request` takes.
    unsafe fn request<T>(&self, request: u32, argument: &mut T) -> nix::Result<()> {
        // SAFETY: the caller vouches for the type, and the reference for the memory.
        Errno::result(unsafe { libc::ioctl(self.0.as_raw_fd(), request as _, &raw mut *argument) })
            .map(drop)
    }

    pub(crate) fn register(&self, range: &Range<u64>) -> nix::Result<()> {
        let mode = kernel::UFFDIO_REGISTER_MODE_WP.into();
        // SAFETY: the request takes a `uffdio_register`.
        unsafe {
            self.request(
                UFFDIO_REGISTER,
                &mut kernel::uffdio_register { range: span(range), mode, ioctls: 0 },
            )
        }
    }

    /// Lifting the protection wakes the tasks that wait. Either fails with EAGAIN while the task
    /// behind a [`Message::Lost`] has yet to go on.
    pub(crate) fn protect(&self, range: &Range<u64>, protected: bool) -> nix::Result<()> {
        let mut argument =
            kernel::uffdio_writeprotect { range: span(range), mode: protected.into() };
        // SAFETY: the request takes a `uffdio_writeprotect`.
        unsafe { self.request(UFFDIO_WRITEPROTECT, &mut argument) }
    }

    pub(crate) fn is_losing_pages(&self) -> bool {
        self.protect(&(0..0), false) == Err(Errno::EAGAIN)
    }

    pub(crate) fn receive(&self) -> Option<Message> {
        let mut record = [0; size_of::<kernel::uffd_msg>()];
        nix::unistd::read(&self.0, &mut record).ok()?;
        let [_, first, second, third] =
            std::array::from_fn(|at| u64::from_le_bytes(record.as_chunks().0[at]));
        Some(match u32::from(record[0]) {
            kernel::UFFD_EVENT_PAGEFAULT => Message::Fault { address: second, tid: third as i32 },
            _ => Message::Lost(first..second),
        })
    }
}

impl AsFd for Descriptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn span(range: &Range<u64>) -> kernel::uffdio_range {
    kernel::uffdio_range { start: range.start, len: range.end - range.start }
}

/// A copy of one of a traced process's descriptors. Linux 5.6 added the means.
pub(crate) fn copy_descriptor(pid: i32, number: i32) -> nix::Result<OwnedFd> {
    let own = |result: libc::c_long| {
        // SAFETY: both calls return a new descriptor, which nothing else owns.
        Errno::result(result).map(|number| unsafe { OwnedFd::from_raw_fd(number as i32) })
    };
    // SAFETY: the call takes no pointer.
    let process = own(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) })?;
    // SAFETY: nor does this one.
    own(unsafe { libc::syscall(libc::SYS_pidfd_getfd, process.as_raw_fd(), number, 0) })
}
