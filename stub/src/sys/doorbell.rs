//! One descriptor that is readable while any of the engine's own is, for the event loop to wait on.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::OnceLock;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};

fn epoll() -> nix::Result<&'static Epoll> {
    static EPOLL: OnceLock<nix::Result<Epoll>> = OnceLock::new();
    EPOLL
        .get_or_init(|| Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC))
        .as_ref()
        .map_err(|&errno| errno)
}

pub(crate) fn descriptor() -> nix::Result<BorrowedFd<'static>> {
    Ok(epoll()?.0.as_fd())
}

/// The bell rings for `source` until that is closed.
pub(crate) fn wire(source: impl AsFd) -> nix::Result<()> {
    epoll()?.add(source, EpollEvent::new(EpollFlags::EPOLLIN, 0))
}
