//! One client's byte stream. No call blocks, except `wait`.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{setsockopt, sockopt};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::Stream;
use super::serial::Line;
use super::socket::Peer;
use crate::sys::reactor;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Tcp,
    Unix,
    Stdio,
    Serial {
        baud: u32,
    },
    /// A local socket to the relay of a bridge, which is on a serial line if there is a rate.
    Bridged {
        baud: Option<u32>,
    },
}

pub(crate) struct Connection {
    /// Watched for reading only: a Unix socket would report room to write after every packet.
    /// It is `None` for a plain file, which epoll refuses and which is always ready.
    watched: Option<AsyncFd<OwnedFd>>,
    medium: Medium,
    /// The last write found no room for all of its bytes.
    congested: Cell<bool>,
    /// What was read to see who the client is.
    unread: RefCell<VecDeque<u8>>,
}

/// Keeps a connection's line or flags as they are, while another thread has its stream.
pub(crate) struct Lent {
    _medium: Medium,
}

enum Medium {
    Socket(Peer),
    Serial(Rc<Line>),
    Bridged { peer: String, baud: Option<u32> },
    // The two may share one set of flags, so they are restored in the reverse order of saving.
    Stdio { output: Unblocked, input: Unblocked },
}

impl Connection {
    pub(super) fn socket(stream: AsyncFd<OwnedFd>, peer: Peer) -> Self {
        Self::new(Some(stream), Medium::Socket(peer))
    }

    pub(super) fn serial(line: Rc<Line>) -> io::Result<Self> {
        Ok(Self::new(Some(watch_copy(line.as_fd(), Interest::READABLE)?), Medium::Serial(line)))
    }

    pub(super) fn stdio() -> io::Result<Self> {
        let input = Unblocked::new(io::stdin().as_fd())?;
        let output = Unblocked::new(io::stdout().as_fd())?;
        let watched = match watch_copy(input.fd.as_fd(), Interest::READABLE) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => None,
            result => Some(result?),
        };
        Ok(Self::new(watched, Medium::Stdio { output, input }))
    }

    fn new(watched: Option<AsyncFd<OwnedFd>>, medium: Medium) -> Self {
        Self { watched, medium, congested: Cell::new(false), unread: RefCell::default() }
    }

    /// A connection that stands for this one, to be served by whoever has the socket.
    pub(crate) fn bridged(&self) -> io::Result<(Self, UnixStream)> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        theirs.set_nonblocking(true)?;
        // What waits in the socket crosses ahead of the stop that Ctrl-C asks for.
        if self.baud().is_some() {
            setsockopt(&ours, sockopt::SndBuf, &4096)?;
        }
        let medium =
            Medium::Bridged { peer: format!("a bridge at {}", self.peer()), baud: self.baud() };
        Ok((Self::new(Some(reactor::watch(ours.into(), Interest::READABLE)?), medium), theirs))
    }

    pub(crate) fn lend(self) -> io::Result<(Stream, Lent)> {
        Ok((Stream::copy(self.input()?, self.output()?)?, Lent { _medium: self.medium }))
    }

    /// Has these bytes read again.
    pub(crate) fn unread(&self, bytes: Vec<u8>) {
        self.unread.replace(bytes.into());
    }

    /// The rate, if it is a serial line.
    pub(crate) fn baud(&self) -> Option<u32> {
        if let Kind::Serial { baud } = self.kind() { Some(baud) } else { None }
    }

    pub(crate) fn kind(&self) -> Kind {
        match &self.medium {
            Medium::Socket(Peer::Tcp { .. }) => Kind::Tcp,
            Medium::Socket(Peer::Unix { .. }) => Kind::Unix,
            Medium::Serial(line) => Kind::Serial { baud: line.baud() },
            Medium::Stdio { .. } => Kind::Stdio,
            Medium::Bridged { baud, .. } => Kind::Bridged { baud: *baud },
        }
    }

    pub(crate) fn peer(&self) -> String {
        match &self.medium {
            Medium::Socket(peer) => peer.to_string(),
            Medium::Serial(_) => "the serial line".to_owned(),
            Medium::Stdio { .. } => "stdio".to_owned(),
            Medium::Bridged { peer, .. } => peer.clone(),
        }
    }

    /// The line that tells the user who has connected.
    pub(crate) fn greeting(&self) -> Option<String> {
        matches!(self.medium, Medium::Socket(_))
            .then(|| format!("Remote debugging from {}", self.peer()))
    }

    pub(crate) async fn readable(&self) -> io::Result<()> {
        match &self.watched {
            Some(watched) if self.unread.borrow().is_empty() => watched.readable().await.map(drop),
            _ => Ok(()),
        }
    }

    pub(crate) async fn writable(&self) -> io::Result<()> {
        if self.congested.get() {
            drop(watch_copy(self.output()?, Interest::WRITABLE)?.writable().await?);
            self.congested.set(false);
        }
        Ok(())
    }

    /// Reads what has arrived, whether or not the reactor knows of it yet. Zero is the end.
    pub(crate) fn try_read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        if let count @ 1.. = self.unread.borrow_mut().read(buffer)? {
            return Ok(count);
        }
        let input = self.input()?;
        let result = match retry(|| nix::unistd::read(input, buffer)) {
            // This is how a terminal says that it was hung up.
            Err(Errno::EIO) => Ok(0),
            result => result,
        };
        // A short read emptied the stream, which saves a second call just to be told so.
        let drained = result.map_or_else(|e| e == Errno::EAGAIN, |n| n > 0 && n < buffer.len());
        if drained && let Some(watched) = &self.watched {
            let _ = watched.try_io(Interest::READABLE, |_| Err::<(), _>(Errno::EAGAIN.into()));
        }
        Ok(result?)
    }

    pub(crate) fn try_write(&self, bytes: &[u8]) -> io::Result<usize> {
        let output = self.output()?;
        let result = retry(|| nix::unistd::write(output, bytes));
        self.congested.set(result != Ok(bytes.len()));
        Ok(result?)
    }

    /// Blocks until the stream can be read or written, as asked, or has ended. False if it did not
    /// come to that in time.
    pub(crate) fn wait(&self, read: bool, write: bool, timeout: Duration) -> io::Result<bool> {
        let mut both = [
            PollFd::new(self.input()?, PollFlags::POLLIN),
            PollFd::new(self.output()?, PollFlags::POLLOUT),
        ];
        let wanted = &mut both[usize::from(!read)..=usize::from(write)];
        let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
        Ok(retry(|| poll(wanted, timeout))? > 0)
    }

    fn input(&self) -> nix::Result<BorrowedFd<'_>> {
        match &self.medium {
            Medium::Stdio { input, .. } => Ok(input.fd.as_fd()),
            _ => self.watched.as_ref().map(AsFd::as_fd).ok_or(Errno::EBADF),
        }
    }

    fn output(&self) -> nix::Result<BorrowedFd<'_>> {
        match &self.medium {
            Medium::Stdio { output, .. } => Ok(output.fd.as_fd()),
            _ => self.input(),
        }
    }
}

fn watch_copy(fd: BorrowedFd<'_>, interest: Interest) -> io::Result<AsyncFd<OwnedFd>> {
    reactor::watch(fd.try_clone_to_owned()?, interest)
}

fn retry<T>(mut call: impl FnMut() -> nix::Result<T>) -> nix::Result<T> {
    loop {
        match call() {
            Err(Errno::EINTR) => {}
            result => return result,
        }
    }
}

/// An inherited descriptor, made non-blocking for now. Whoever started the stub shares its flags.
pub(super) struct Unblocked {
    fd: OwnedFd,
    flags: OFlag,
}

impl Unblocked {
    pub(super) fn new(fd: BorrowedFd<'_>) -> io::Result<Self> {
        let fd = fd.try_clone_to_owned()?;
        let flags = OFlag::from_bits_retain(fcntl(&fd, FcntlArg::F_GETFL)?);
        fcntl(&fd, FcntlArg::F_SETFL(flags | OFlag::O_NONBLOCK))?;
        Ok(Self { fd, flags })
    }
}

impl Drop for Unblocked {
    fn drop(&mut self) {
        let _ = fcntl(&self.fd, FcntlArg::F_SETFL(self.flags));
    }
}
