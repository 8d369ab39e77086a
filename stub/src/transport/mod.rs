//! Byte streams to clients: TCP, Unix sockets, serial lines and standard I/O. Knows no packets.

mod access;
mod connection;
mod dial;
mod endpoint;
mod gate;
mod peer_user;
mod serial;
mod socket;
mod stream;

use std::future::pending;
use std::io::{self, IsTerminal};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use nix::errno::Errno;

pub(crate) use self::access::{Access, Network};
pub(crate) use self::connection::{Connection, Kind, Lent};
pub(crate) use self::dial::{DialError, Dialer};
use self::endpoint::Host;
pub(crate) use self::endpoint::{Endpoint, EndpointError, Flow};
use self::gate::Gate;
use self::serial::Port;
pub(crate) use self::stream::Stream;
use crate::logging::say;

#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenError {
    // Test harnesses match the first two to the letter.
    #[error("Can't bind address: {}.", .0.desc())]
    Bind(Errno),
    #[error("{host}: cannot resolve name: {cause}")]
    Resolve { host: String, cause: String },
    #[error("Can't bind address: {}: {}.", path.display(), cause.desc())]
    BindPath { path: PathBuf, cause: Errno },
    #[error("Cannot use {} as a serial line: {cause}.", path.display())]
    Serial { path: PathBuf, cause: serial::Error },
}

/// The source of clients.
pub(crate) struct Listener {
    endpoint: Endpoint,
    /// The TCP addresses in use, with their real port.
    addresses: Vec<SocketAddr>,
    /// The addresses of the other machine that COMM names, if it does.
    clients: Vec<IpAddr>,
    source: Source,
    own_terminal: bool,
    needs_key: bool,
    announced: std::cell::Cell<bool>,
}

enum Source {
    Sockets(Gate),
    Serial(Port),
    Stdio,
    Closed,
}

impl Listener {
    /// Must be called inside the runtime.
    pub(crate) fn open(endpoint: &Endpoint, access: &Access) -> Result<Self, OpenError> {
        let (mut addresses, mut clients) = (Vec::new(), Vec::new());
        let source = match endpoint {
            Endpoint::Tcp { host, port, family } => {
                clients = socket::client_addresses(host, *family)?;
                let host = if clients.is_empty() { host } else { &Host::Everywhere };
                let sockets = socket::bind_tcp(host, *port, *family)?;
                addresses.extend(sockets.iter().filter_map(socket::Socket::address));
                let mut access = access.clone();
                access.networks.extend(clients.iter().copied().map(Network::from));
                Source::Sockets(Gate::new(sockets, access))
            }
            Endpoint::Unix(path) => {
                let socket = socket::bind_unix(path, access.any_user)
                    .map_err(|cause| OpenError::BindPath { path: path.clone(), cause })?;
                Source::Sockets(Gate::new(vec![socket], access.clone()))
            }
            Endpoint::Serial(line) => Source::Serial(
                Port::open(line)
                    .map_err(|cause| OpenError::Serial { path: line.path.clone(), cause })?,
            ),
            Endpoint::Stdio => Source::Stdio,
        };
        let own_terminal = matches!(&source, Source::Serial(port) if port.is_own_terminal());
        let endpoint = endpoint.clone();
        Ok(Self {
            endpoint,
            addresses,
            clients,
            source,
            own_terminal,
            needs_key: access.needs_key,
            announced: false.into(),
        })
    }

    /// Says that a client can connect, and the first time also how.
    pub(crate) fn announce(&self, extended: bool) {
        let port = self.addresses.first().map_or(0, SocketAddr::port);
        let mut lines = vec![match &self.endpoint {
            Endpoint::Tcp { .. } => format!("Listening on port {port}"),
            Endpoint::Unix(path) => format!("Listening on {}", path.display()),
            Endpoint::Serial(line) => format!("Remote debugging using {}", line.path.display()),
            Endpoint::Stdio => "Remote debugging using stdio".to_owned(),
        }];
        if !self.announced.replace(true) {
            lines.extend(self.reach(port));
            if io::stderr().is_terminal() {
                lines.extend(self.gdb_command(extended));
            }
        }
        // Our own terminal is already raw, and no longer adds carriage returns.
        let end = if self.own_terminal { "\r" } else { "" };
        say!("{}{end}", lines.join(&format!("{end}\n")));
    }

    /// Who can connect, if that may come as a surprise.
    fn reach(&self, port: u16) -> Option<String> {
        if let Some(client) = self.clients.first().filter(|_| !self.needs_key) {
            return Some(format!(
                "Warning: {client} is another machine, which may connect and run code here."
            ));
        }
        if let Some(open) =
            self.addresses.iter().find(|at| !self.needs_key && !access::is_loopback(at.ip()))
        {
            return Some(format!(
                "Warning: {open} is open to the network, and whoever connects can run code here."
            ));
        }
        matches!(self.endpoint, Endpoint::Tcp { host: Host::Loopback, .. })
            .then(|| format!("Only this machine can connect; 0.0.0.0:{port} would admit others."))
    }

    fn gdb_command(&self, extended: bool) -> Option<String> {
        let mut options = String::new();
        let target = match (&self.endpoint, &self.source) {
            (Endpoint::Tcp { .. }, _) => match self.addresses.first()? {
                any if any.ip().is_unspecified() => {
                    let system = nix::sys::utsname::uname().ok()?;
                    format!("{}:{}", system.nodename().display(), any.port())
                }
                address => address.to_string(),
            },
            (Endpoint::Unix(path), _) => std::path::absolute(path).ok()?.display().to_string(),
            (_, Source::Serial(port)) => {
                options = format!("-b {} ", port.baud()?);
                "/dev/YOUR-END-OF-THE-CABLE".to_owned()
            }
            _ => return None,
        };
        let mode = if extended { "extended-remote" } else { "remote" };
        let target = match (self.needs_key, &self.endpoint) {
            (false, _) => target,
            (true, Endpoint::Unix(_)) => format!("| ferrule connect --key FILE unix:{target}"),
            (true, _) => {
                format!(
                    "| ferrule connect --key FILE {}{target}",
                    std::mem::take(&mut options).replace("-b", "--baud")
                )
            }
        };
        let target = target.replace('\'', r"'\''");
        Some(format!("Connect with: gdb {options}-ex 'target {mode} {target}'"))
    }

    pub(crate) fn uses_stdio(&self) -> bool {
        self.endpoint == Endpoint::Stdio
    }

    /// Whether the link is the terminal that the stub was started on.
    pub(crate) fn is_own_terminal(&self) -> bool {
        self.own_terminal
    }

    pub(crate) fn can_reconnect(&self) -> bool {
        !self.uses_stdio()
    }

    /// Waits for a client that may be served. Cancel-safe.
    ///
    /// A serial line is handed out again only by a call made after its last connection was dropped.
    pub(crate) async fn accept(&mut self) -> io::Result<Connection> {
        match &mut self.source {
            Source::Sockets(gate) => Ok(gate.admit().await),
            Source::Serial(port) => port.connect().await,
            Source::Stdio => {
                self.close();
                Connection::stdio()
            }
            Source::Closed => pending().await,
        }
    }

    /// Takes no more clients. Connections already made live on.
    pub(crate) fn close(&mut self) {
        self.source = Source::Closed;
    }
}

/// The system's error behind `error`. The standard library makes up its own only for bad input.
fn errno(error: io::Error) -> Errno {
    error.raw_os_error().map_or(Errno::EINVAL, Errno::from_raw)
}
