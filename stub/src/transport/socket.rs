//! Listening sockets, TCP and Unix.

use std::fs::{self, Permissions};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::task::{Context, Poll, ready};

use nix::errno::Errno;
use nix::sys::socket::{setsockopt, sockopt};
use tokio::net::{TcpListener, TcpSocket, UnixListener};

use super::access::is_loopback;
use super::endpoint::{Family, Host};
use super::{OpenError, errno};

const BACKLOG: u32 = 128;
/// A peer that answers nothing for this many seconds is taken for dead.
const PATIENCE: u32 = 30;
const KEEP_ALIVE_PROBES: u32 = 4;

pub(super) enum Socket {
    Tcp(TcpListener),
    Unix { listener: UnixListener, _file: SocketFile },
}

/// The far end of an accepted socket.
#[derive(Clone, Copy)]
pub(super) enum Peer {
    Tcp { local: SocketAddr, remote: SocketAddr },
    Unix { user: u32, pid: i32 },
}

impl Socket {
    pub(super) fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(listener) => listener.local_addr().ok(),
            Self::Unix { .. } => None,
        }
    }

    pub(super) fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<(OwnedFd, Peer)>> {
        Poll::Ready(Ok(match self {
            Self::Tcp(listener) => {
                let (stream, remote) = ready!(listener.poll_accept(cx))?;
                let peer = Peer::Tcp { local: stream.local_addr()?, remote };
                let stream = stream.into_std()?.into();
                // Emulated kernels lack some options, and the link works without them.
                if let Err(error) = tune(&stream, remote.ip()) {
                    tracing::debug!("cannot set TCP options: {error}");
                }
                (stream, peer)
            }
            Self::Unix { listener, .. } => {
                let (stream, _) = ready!(listener.poll_accept(cx))?;
                let who = stream.peer_cred()?;
                let peer = Peer::Unix { user: who.uid(), pid: who.pid().unwrap_or(0) };
                (stream.into_std()?.into(), peer)
            }
        }))
    }
}

pub(super) fn tune(stream: &OwnedFd, peer: IpAddr) -> nix::Result<()> {
    let interval = PATIENCE / (KEEP_ALIVE_PROBES + 2);
    setsockopt(stream, sockopt::TcpNoDelay, &true)?;
    setsockopt(stream, sockopt::KeepAlive, &true)?;
    setsockopt(stream, sockopt::TcpKeepIdle, &(2 * interval))?;
    setsockopt(stream, sockopt::TcpKeepInterval, &interval)?;
    setsockopt(stream, sockopt::TcpKeepCount, &KEEP_ALIVE_PROBES)?;
    // Keep-alive rests while data is unacknowledged, and this covers that case. It also drops a
    // client that is merely suspended, so loopback, where no peer dies unheard, goes without.
    if !is_loopback(peer) {
        setsockopt(stream, sockopt::TcpUserTimeout, &(PATIENCE * 1000))?;
    }
    Ok(())
}

/// Listens on one port at every address of `host` that this machine has.
pub(super) fn bind_tcp(host: &Host, port: u16, family: Family) -> Result<Vec<Socket>, OpenError> {
    let addresses = resolve(host, family)?;
    let mut attempts = 1..8;
    loop {
        match bind_all(&addresses, port) {
            // The port that was free at the first address is taken at another.
            Err(Errno::EADDRINUSE) if port == 0 && attempts.next().is_some() => {}
            result => return result.map_err(OpenError::Bind),
        }
    }
}

/// The addresses of `host`, if it stands for the client's machine and not for this one.
pub(super) fn client_addresses(host: &Host, family: Family) -> Result<Vec<IpAddr>, OpenError> {
    if !matches!(host, Host::Either(_)) {
        return Ok(Vec::new());
    }
    let addresses = resolve(host, family)?;
    let is_foreign = |address: &SocketAddr| {
        !is_loopback(address.ip())
            && !address.ip().is_unspecified()
            && UdpSocket::bind(address).is_err_and(|error| errno(error) == Errno::EADDRNOTAVAIL)
    };
    let foreign = addresses.iter().all(is_foreign);
    Ok(addresses.iter().filter(|_| foreign).map(SocketAddr::ip).collect())
}

pub(super) fn resolve(host: &Host, family: Family) -> Result<Vec<SocketAddr>, OpenError> {
    let both = |v4: Ipv4Addr, v6: Ipv6Addr| vec![(v4, 0).into(), (v6, 0).into()];
    let mut addresses: Vec<SocketAddr> = match host {
        Host::Everywhere => both(Ipv4Addr::UNSPECIFIED, Ipv6Addr::UNSPECIFIED),
        Host::Named(name) | Host::Either(name) if name != "localhost" => (name.as_str(), 0)
            .to_socket_addrs()
            .map_err(|error| OpenError::Resolve { host: name.clone(), cause: error.to_string() })?
            .collect(),
        // Known without asking, since a small board may have no /etc/hosts.
        Host::Named(_) | Host::Either(_) | Host::Loopback => {
            both(Ipv4Addr::LOCALHOST, Ipv6Addr::LOCALHOST)
        }
    };
    addresses.retain(|address| family.includes(address.ip()));
    addresses.sort();
    addresses.dedup();
    Ok(addresses)
}

fn bind_all(addresses: &[SocketAddr], mut port: u16) -> Result<Vec<Socket>, Errno> {
    let mut sockets = Vec::new();
    let mut failure = Errno::EAFNOSUPPORT;
    for &(mut address) in addresses {
        address.set_port(port);
        match listen(address, addresses.len() == 1).map(Socket::Tcp).map_err(errno) {
            Ok(socket) => {
                port = socket.address().map_or(port, |bound| bound.port());
                sockets.push(socket);
            }
            // IPv6 is often off. A busy address is another matter: clients would reach a stranger.
            Err(absent @ (Errno::EAFNOSUPPORT | Errno::EADDRNOTAVAIL)) => failure = absent,
            Err(error) => return Err(error),
        }
    }
    if sockets.is_empty() { Err(failure) } else { Ok(sockets) }
}

fn listen(address: SocketAddr, alone: bool) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    if address.is_ipv6() && !alone {
        setsockopt(&socket, sockopt::Ipv6V6Only, &true)?;
    }
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub(super) fn bind_unix(path: &Path, any_user: bool) -> Result<Socket, Errno> {
    if is_stale(path) {
        fs::remove_file(path).map_err(errno)?;
    }
    let listener = UnixListener::bind(path).map_err(errno)?;
    let file = SocketFile {
        path: std::path::absolute(path).map_err(errno)?,
        inode: fs::symlink_metadata(path).map_err(errno)?.ino(),
    };
    // Each peer's user is checked, so the file's mode need only let the admitted ones reach us.
    if any_user || std::env::var_os("SUDO_UID").is_some() {
        fs::set_permissions(path, Permissions::from_mode(0o666)).map_err(errno)?;
    }
    Ok(Socket::Unix { listener, _file: file })
}

/// Whether `path` is a socket with nobody behind it.
fn is_stale(path: &Path) -> bool {
    // A live stream socket answers a datagram probe with EPROTOTYPE, and never notices it.
    let probe = || UnixDatagram::unbound()?.connect(path);
    fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
        && probe().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

/// Removes a socket's file, unless another has taken its place.
pub(super) struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

impl std::fmt::Display for Peer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Tcp { remote, .. } => {
                write!(f, "host {}, port {}", remote.ip().to_canonical(), remote.port())
            }
            Self::Unix { pid, .. } => write!(f, "process {pid}"),
        }
    }
}
