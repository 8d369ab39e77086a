//! Terminal requests that nix lacks. `termios2` is the only way to ask for any baud rate.

use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};

use nix::errno::Errno;
use nix::libc::{self, c_uint, termios2};

pub(crate) fn settings(tty: BorrowedFd<'_>) -> nix::Result<termios2> {
    let mut settings = MaybeUninit::<termios2>::uninit();
    // SAFETY: TCGETS2 writes one `termios2` through the pointer.
    Errno::result(unsafe { libc::ioctl(tty.as_raw_fd(), libc::TCGETS2, settings.as_mut_ptr()) })?;
    // SAFETY: the request succeeded, so the kernel filled every field.
    Ok(unsafe { settings.assume_init() })
}

/// Applies `settings` at once, without waiting for queued output.
pub(crate) fn apply(tty: BorrowedFd<'_>, settings: &termios2) -> nix::Result<()> {
    // SAFETY: TCSETS2 reads one `termios2` through the pointer.
    Errno::result(unsafe { libc::ioctl(tty.as_raw_fd(), libc::TCSETS2, &raw const *settings) })
        .map(drop)
}

/// While this is on, only root can open the device again.
pub(crate) fn set_exclusive(tty: BorrowedFd<'_>, on: bool) -> nix::Result<()> {
    let request = if on { libc::TIOCEXCL } else { libc::TIOCNXCL };
    // SAFETY: neither request takes an argument.
    Errno::result(unsafe { libc::ioctl(tty.as_raw_fd(), request) }).map(drop)
}

/// The number of bytes that the driver has yet to send.
pub(crate) fn unsent_bytes(tty: BorrowedFd<'_>) -> nix::Result<u32> {
    let mut count: c_uint = 0;
    // SAFETY: TIOCOUTQ writes one `int` through the pointer.
    Errno::result(unsafe { libc::ioctl(tty.as_raw_fd(), libc::TIOCOUTQ, &raw mut count) })?;
    Ok(count)
}

/// The number of the real device, even if it was opened as `/dev/console` or `/dev/tty`.
pub(crate) fn device_number(tty: BorrowedFd<'_>) -> nix::Result<u32> {
    let mut number: c_uint = 0;
    // SAFETY: TIOCGDEV writes one `unsigned int` through the pointer.
    Errno::result(unsafe { libc::ioctl(tty.as_raw_fd(), libc::TIOCGDEV, &raw mut number) })?;
    Ok(number)
}
