//! Serial lines: raw while the stub has them, and as they were afterwards.

use std::fs::{File, TryLockError};
use std::future::pending;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::libc::{self, termios2};
use nix::sys::stat::Mode;
use nix::sys::termios::{FlushArg, tcdrain, tcflush, tcgetsid};
use tokio::time::{Instant, sleep_until};

use super::connection::Connection;
use super::endpoint::{Flow, LineSettings};
use crate::sys::tty;

/// How often to look for a device that has gone. Nothing announces its return reliably.
const REOPEN_INTERVAL: Duration = Duration::from_millis(200);
/// A UART can be this far from the right rate, as a divisor: one part in 33, or 3%.
const RATE_TOLERANCE: u32 = 33;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("there is no such device (a TCP port is written :PORT)")]
    Missing,
    #[error("permission denied (join the group that owns it, often dialout)")]
    Forbidden,
    #[error("it is busy, held by another program")]
    Busy,
    #[error("it is not a terminal")]
    NotATerminal,
    #[error("no working hardware is behind it")]
    NoHardware,
    #[error("its driver cannot do {wanted} baud and offers {offered}")]
    Rate { wanted: u32, offered: u32 },
    #[error("its driver has no RTS/CTS flow control")]
    NoFlowControl,
    #[error("{}", .0.desc())]
    System(Errno),
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        match errno {
            Errno::ENOENT => Self::Missing,
            Errno::EACCES | Errno::EPERM => Self::Forbidden,
            Errno::EBUSY => Self::Busy,
            Errno::ENOTTY | Errno::EISDIR => Self::NotATerminal,
            Errno::EIO | Errno::ENXIO | Errno::ENODEV => Self::NoHardware,
            other => Self::System(other),
        }
    }
}

/// A device that may come and go, as USB adapters and ptys do.
pub(super) struct Port {
    settings: LineSettings,
    line: Option<Rc<Line>>,
    next_attempt: Instant,
}

impl Port {
    pub(super) fn open(settings: &LineSettings) -> Result<Self, Error> {
        let line = Some(Rc::new(Line::open(settings)?));
        Ok(Self { settings: settings.clone(), line, next_attempt: Instant::now() })
    }

    pub(super) fn baud(&self) -> Option<u32> {
        self.line.as_ref().map(|line| line.baud)
    }

    pub(super) fn is_own_terminal(&self) -> bool {
        self.line.as_ref().is_some_and(|line| line.own_terminal)
    }

    /// Waits until the line is there and not in use. Cancel-safe.
    pub(super) async fn connect(&mut self) -> io::Result<Connection> {
        if self.line.as_ref().is_some_and(|line| Rc::strong_count(line) > 1) {
            return pending().await;
        }
        loop {
            sleep_until(self.next_attempt).await;
            self.next_attempt = Instant::now() + REOPEN_INTERVAL;
            // After a hang-up a descriptor fails every request, for good.
            self.line.take_if(|line| tty::settings(line.as_fd()).is_err());
            if self.line.is_none() {
                self.line = Line::open(&self.settings).ok().map(Rc::new);
            }
            if let Some(line) = &self.line {
                return Connection::serial(Rc::clone(line));
            }
        }
    }
}

pub(super) struct Line {
    device: File,
    original: termios2,
    baud: u32,
    own_terminal: bool,
}

impl Line {
    pub(super) fn open(wanted: &LineSettings) -> Result<Self, Error> {
        let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
        let device = File::from(open(&wanted.path, flags, Mode::empty())?);
        let original = tty::settings(device.as_fd())?;
        // Terminal programs honour this lock even as root, whom the exclusive flag does not stop.
        if let Err(TryLockError::WouldBlock) = device.try_lock() {
            return Err(Error::Busy);
        }
        let own_terminal = is_own_terminal(device.as_fd());
        let mut line = Self { device, original, baud: original.c_ospeed, own_terminal };
        // If the stub were killed, the flag would stay on a terminal that a shell holds open.
        if !own_terminal {
            tty::set_exclusive(line.as_fd(), true)?;
        }
        line.drain();
        tty::apply(line.as_fd(), &raw(original, wanted))?;
        tcflush(&line, FlushArg::TCIFLUSH)?;

        // A driver does not refuse settings: it picks others.
        let actual = tty::settings(line.as_fd())?;
        line.baud = actual.c_ospeed;
        if let Some(wanted) = wanted.baud
            && wanted.abs_diff(line.baud) > wanted / RATE_TOLERANCE
        {
            return Err(Error::Rate { wanted, offered: line.baud });
        }
        if wanted.flow == Some(Flow::RtsCts) && actual.c_cflag & libc::CRTSCTS == 0 {
            return Err(Error::NoFlowControl);
        }
        Ok(line)
    }

    pub(super) fn baud(&self) -> u32 {
        self.baud
    }

    /// Lets queued output leave at the present rate. `tcdrain` alone would wait for ever on a line
    /// that flow control has stopped, so what has not left in good time is discarded.
    fn drain(&self) {
        const STEP: Duration = Duration::from_millis(10);
        const BITS_PER_BYTE: u32 = 10;
        let unsent = || tty::unsent_bytes(self.as_fd()).unwrap_or(0);
        let needed = Duration::from_secs(unsent().into()) * BITS_PER_BYTE / self.baud.max(300);
        let deadline = Instant::now() + needed + Duration::from_secs(1);
        while unsent() > 0 {
            if Instant::now() > deadline {
                let _ = tcflush(self, FlushArg::TCOFLUSH);
                return;
            }
            std::thread::sleep(STEP);
        }
        let _ = tcdrain(self);
    }
}

impl AsFd for Line {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.drain();
        // A last ack from the client must not become a command for the shell.
        let _ = tcflush(&*self, FlushArg::TCIFLUSH);
        let _ = tty::apply(self.as_fd(), &self.original);
        let _ = tty::set_exclusive(self.as_fd(), false);
    }
}

/// Eight clean bits each way, no parity, and no regard for the modem lines.
fn raw(mut line: termios2, wanted: &LineSettings) -> termios2 {
    line.c_iflag = libc::IGNBRK;
    line.c_oflag = 0;
    line.c_lflag = 0;
    line.c_cflag &= !(libc::CSIZE | libc::PARENB);
    line.c_cflag |= libc::CS8 | libc::CREAD | libc::CLOCAL;
    line.c_cc[libc::VMIN] = 1;
    line.c_cc[libc::VTIME] = 0;
    if let Some(baud) = wanted.baud {
        line.c_cflag = line.c_cflag & !(libc::CBAUD | libc::CIBAUD) | libc::BOTHER;
        (line.c_ispeed, line.c_ospeed) = (baud, baud);
    }
    match wanted.flow {
        Some(Flow::RtsCts) => line.c_cflag |= libc::CRTSCTS,
        Some(Flow::None) => line.c_cflag &= !libc::CRTSCTS,
        None => {}
    }
    line
}

fn is_own_terminal(device: BorrowedFd<'_>) -> bool {
    let number = tty::device_number(device).ok();
    let is_device = |fd: BorrowedFd<'_>| number.is_some() && tty::device_number(fd).ok() == number;
    // Only the controlling terminal tells its session.
    tcgetsid(device).is_ok()
        || [io::stdin().as_fd(), io::stdout().as_fd(), io::stderr().as_fd()]
            .into_iter()
            .any(is_device)
}
