//! The calling end of each kind of endpoint.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use super::connection::Unblocked;
use super::endpoint::{Endpoint, Host, LineSettings};
use super::serial::Line;
use super::{OpenError, Stream, errno, socket};
use crate::sys::tty;

const CONNECT_TIME: Duration = Duration::from_secs(4);

#[derive(Debug, thiserror::Error)]
pub(crate) enum DialError {
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error("Cannot connect to {to}: {}.", describe(cause))]
    Connect { to: String, cause: io::Error },
}

fn describe(error: &io::Error) -> String {
    error.raw_os_error().map_or_else(
        || error.to_string(),
        |code| errno(io::Error::from_raw_os_error(code)).desc().into(),
    )
}

impl DialError {
    /// Whether it is what a stub that is still starting would cause.
    pub(crate) fn may_pass(&self) -> bool {
        matches!(self, Self::Connect { cause, .. } if matches!(cause.kind(), ErrorKind::ConnectionRefused | ErrorKind::NotFound))
    }
}

/// Holds what has to be given back as it was, from one connection to the next. Closing a serial
/// line drops DTR, which resets some boards.
#[derive(Default)]
pub(crate) struct Dialer {
    line: Option<Line>,
    /// Output first, as in `Connection`.
    stdio: Option<(Unblocked, Unblocked)>,
}

impl Dialer {
    /// Blocks until it is connected.
    pub(crate) fn dial(&mut self, endpoint: &Endpoint) -> Result<Stream, DialError> {
        let (to, stream) = match endpoint {
            Endpoint::Tcp { host, port, family } => {
                let name = if let Host::Named(name) = host { name } else { "localhost" };
                (format!("{name}:{port}"), connect(socket::resolve(host, *family)?, *port))
            }
            Endpoint::Unix(path) => (
                path.display().to_string(),
                UnixStream::connect(path).and_then(|stream| Stream::of(stream.into())),
            ),
            Endpoint::Serial(settings) => {
                let line = self.open_line(settings)?.as_fd();
                (settings.path.display().to_string(), Stream::copy(line, line))
            }
            Endpoint::Stdio => ("standard input and output".into(), self.take_stdio()),
        };
        stream.map_err(|cause| DialError::Connect { to, cause })
    }

    pub(crate) fn baud(&self) -> Option<u32> {
        self.line.as_ref().map(Line::baud)
    }

    fn open_line(&mut self, settings: &LineSettings) -> Result<&Line, OpenError> {
        // After a hang-up a descriptor fails every request, for good.
        let line = match self.line.take().filter(|line| tty::settings(line.as_fd()).is_ok()) {
            Some(line) => line,
            None => Line::open(settings)
                .map_err(|cause| OpenError::Serial { path: settings.path.clone(), cause })?,
        };
        Ok(self.line.insert(line))
    }

    fn take_stdio(&mut self) -> io::Result<Stream> {
        let input = Unblocked::new(io::stdin().as_fd())?;
        self.stdio = Some((Unblocked::new(io::stdout().as_fd())?, input));
        Stream::copy(io::stdin().as_fd(), io::stdout().as_fd())
    }
}

fn connect(addresses: Vec<SocketAddr>, port: u16) -> io::Result<Stream> {
    let mut failure = None;
    for mut address in addresses {
        address.set_port(port);
        match TcpStream::connect_timeout(&address, CONNECT_TIME) {
            // Calling a free port of this machine again and again may draw that very port.
            Ok(stream) if stream.local_addr().is_ok_and(|own| own == address) => {
                failure = Some(ErrorKind::ConnectionRefused.into())
            }
            Ok(stream) => {
                let stream = OwnedFd::from(stream);
                // Emulated kernels lack some options, and the link works without them.
                let _ = socket::tune(&stream, address.ip());
                return Stream::of(stream);
            }
            Err(error) => _ = failure.get_or_insert(error),
        }
    }
    Err(failure.unwrap_or_else(|| io::Error::other("it has no address of that kind")))
}
