//! Who may connect.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use nix::unistd::geteuid;

use super::peer_user;

#[derive(Clone, Debug, Default)]
pub(crate) struct Access {
    /// Admit every user of this machine.
    pub(crate) any_user: bool,
    /// The networks admitted beyond loopback. An empty list admits all.
    pub(crate) networks: Vec<Network>,
    /// Whoever is admitted must still show a key.
    pub(crate) needs_key: bool,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("it belongs to user {0} (--allow-any-user admits other users)")]
    User(u32),
    #[error("its user is unknown (--allow-any-user skips this check)")]
    UnknownUser,
    #[error("no --allow covers its address")]
    Network,
    #[error("it does not speak the remote protocol")]
    NotADebugger,
}

impl Access {
    pub(super) fn check_tcp(&self, local: SocketAddr, peer: SocketAddr) -> Result<(), Refusal> {
        if is_loopback(peer.ip()) {
            self.check_user(|| peer_user::owner(peer, local))
        } else if self.networks.is_empty() || self.networks.iter().any(|n| n.contains(peer.ip())) {
            Ok(())
        } else {
            Err(Refusal::Network)
        }
    }

    pub(super) fn check_user(&self, user: impl FnOnce() -> Option<u32>) -> Result<(), Refusal> {
        if self.any_user {
            return Ok(());
        }
        let user = user().ok_or(Refusal::UnknownUser)?;
        let behind_sudo = std::env::var("SUDO_UID").ok().and_then(|id| id.parse().ok());
        if user == 0 || user == geteuid().as_raw() || Some(user) == behind_sudo {
            Ok(())
        } else {
            Err(Refusal::User(user))
        }
    }
}

pub(super) fn is_loopback(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}

/// A range of addresses, written `ADDRESS/BITS`, or a single address.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Network {
    base: u128,
    host_bits: u32,
}

impl Network {
    fn contains(self, address: IpAddr) -> bool {
        (self.base ^ as_v6_bits(address)).unbounded_shr(self.host_bits) == 0
    }
}

/// A dual-stack socket shows IPv4 peers as mapped addresses, so all are compared in that form.
fn as_v6_bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl From<IpAddr> for Network {
    fn from(address: IpAddr) -> Self {
        Self { base: as_v6_bits(address), host_bits: 0 }
    }
}

impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected an address or a network, such as 192.168.1.0/24";
        let (address, prefix) = text.split_once('/').map_or((text, None), |(a, p)| (a, Some(p)));
        let address: IpAddr = address.parse().map_err(|_| EXPECTED)?;
        let width: u32 = if address.is_ipv4() { 32 } else { 128 };
        let prefix = prefix.map_or(Ok(width), str::parse).map_err(|_| EXPECTED)?;
        let host_bits = width.checked_sub(prefix).ok_or(EXPECTED)?;
        Ok(Self { base: as_v6_bits(address), host_bits })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_holds_exactly_its_addresses() {
        for (network, address, inside) in [
            ("10.1.2.0/23", "10.1.3.255", true),
            ("10.1.2.0/23", "10.1.4.0", false),
            ("10.1.2.3", "::ffff:10.1.2.3", true),
            ("10.1.2.3", "10.1.2.2", false),
            ("0.0.0.0/0", "203.0.113.9", true),
            ("0.0.0.0/0", "2001:db8::1", false),
            ("2001:db8::/32", "2001:db8:ffff::1", true),
            ("::/0", "2001:db8::1", true),
        ] {
            let found = network.parse::<Network>().unwrap().contains(address.parse().unwrap());
            assert_eq!(found, inside, "{address} in {network}");
        }
    }
}
