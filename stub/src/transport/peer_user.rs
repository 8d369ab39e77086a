//! Finds the user who owns the far end of a loopback TCP connection.
//!
//! A socket that its process has closed has no inode, and the kernel may then show root as its
//! owner. Such a socket has no owner here: otherwise anyone could send packets and hang up.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::libc;
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket,
};

/// The owner of the socket at `from` that is connected to `to`.
pub(super) fn owner(from: SocketAddr, to: SocketAddr) -> Option<u32> {
    let (from, to) = (canonical(from), canonical(to));
    // The tables take time in proportion to all sockets, but small kernels have nothing else.
    ask_kernel(from, to).or_else(|| search_tables(from, to))
}

fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

fn search_tables(from: SocketAddr, to: SocketAddr) -> Option<u32> {
    let tables = [procfs::net::tcp, procfs::net::tcp6].into_iter();
    tables
        .flat_map(|read| read().unwrap_or_default())
        .filter(|row| canonical(row.local_address) == from && canonical(row.remote_address) == to)
        .find(|row| row.inode != 0)
        .map(|row| row.uid)
}

/// One exact lookup through sock_diag(7).
fn ask_kernel(from: SocketAddr, to: SocketAddr) -> Option<u32> {
    const HEADER: usize = size_of::<libc::nlmsghdr>();
    const SOCK_DIAG_BY_FAMILY: u16 = 20;
    const REQUEST_LENGTH: u32 = 72;
    // Offsets in `inet_diag_msg`.
    const PORTS: usize = HEADER + 4;
    const UID: usize = HEADER + 64;
    const INODE: usize = HEADER + 68;

    let family = if from.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    let ports = [from.port().to_be_bytes(), to.port().to_be_bytes()].concat();
    let request = [
        &REQUEST_LENGTH.to_ne_bytes()[..],
        &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &[0; 8], // sequence number and sender
        &[family as u8, libc::IPPROTO_TCP as u8, 0, 0],
        &[0xff; 4], // in any state
        &ports,
        &padded(from.ip()),
        &padded(to.ip()),
        &[0; 4],    // on any interface
        &[0xff; 8], // with any cookie
    ]
    .concat();

    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let kernel =
        socket(AddressFamily::Netlink, SockType::Datagram, flags, SockProtocol::NetlinkSockDiag)
            .ok()?;
    send(kernel.as_raw_fd(), &request, MsgFlags::empty()).ok()?;
    let mut reply = [0; 512];
    let length = recv(kernel.as_raw_fd(), &mut reply, MsgFlags::empty()).ok()?;
    let field = |offset: usize| reply.get(..length)?.get(offset..)?.first_chunk::<4>().copied();

    // With no such connection the kernel offers a listener on that port, so the ports must match.
    let found = field(4)?.starts_with(&SOCK_DIAG_BY_FAMILY.to_ne_bytes())
        && field(PORTS)?[..] == ports
        && field(INODE)? != [0; 4];
    found.then_some(u32::from_ne_bytes(field(UID)?))
}

fn padded(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => (u128::from(address.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(address) => address.octets(),
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_socket_has_an_owner_only_while_it_is_open() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let to = listener.local_addr().unwrap();
        let client = TcpStream::connect(to).unwrap();
        let (_server, from) = listener.accept().unwrap();
        let me = Some(nix::unistd::geteuid().as_raw());
        assert_eq!((owner(from, to), search_tables(from, to)), (me, me));
        drop(client);
        assert_eq!(owner(from, to), None);
    }
}
