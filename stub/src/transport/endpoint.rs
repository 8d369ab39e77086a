//! The COMM argument.

use std::ffi::OsStr;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Endpoint {
    Tcp { host: Host, port: u16, family: Family },
    Unix(PathBuf),
    Serial(LineSettings),
    Stdio,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Host {
    /// No host was given.
    Loopback,
    /// No host was given, and the stub stands in for gdbserver.
    Everywhere,
    Named(String),
    /// As gdbserver takes it: either this machine, or the one that the client is on.
    Either(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Family {
    Any,
    V4,
    V6,
}

/// A serial device. A setting that is `None` stays as the line has it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LineSettings {
    pub(super) path: PathBuf,
    pub(super) baud: Option<u32>,
    pub(super) flow: Option<Flow>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Flow {
    None,
    RtsCts,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum EndpointError {
    #[error("Bad port in {0:?}: expected a number from 0 to 65535.")]
    Port(String),
    #[error("UDP is not supported: use HOST:PORT for TCP.")]
    Udp,
    #[error("unix: needs the path of a socket.")]
    NoPath,
    #[error("--baud and --flow apply only to a serial line.")]
    NotSerial,
}

impl Endpoint {
    /// To gdbserver, `:PORT` means every interface, and a host may be the client's.
    pub(crate) fn parse(comm: &OsStr, as_gdbserver: bool) -> Result<Self, EndpointError> {
        match comm.as_bytes() {
            b"-" | b"stdio" => Ok(Self::Stdio),
            b"unix:" => Err(EndpointError::NoPath),
            [b'u', b'n', b'i', b'x', b':', path @ ..] => {
                Ok(Self::Unix(OsStr::from_bytes(path).into()))
            }
            // Device names can have colons, as those under /dev/serial/by-path do.
            name if name.contains(&b'/') || !name.contains(&b':') => {
                Ok(Self::Serial(LineSettings { path: comm.into(), baud: None, flow: None }))
            }
            _ => Self::parse_tcp(&comm.to_string_lossy(), as_gdbserver),
        }
    }

    fn parse_tcp(comm: &str, as_gdbserver: bool) -> Result<Self, EndpointError> {
        let (family, address) = match comm.split_once(':') {
            Some(("tcp", rest)) => (Family::Any, rest),
            Some(("tcp4", rest)) => (Family::V4, rest),
            Some(("tcp6", rest)) => (Family::V6, rest),
            Some(("udp" | "udp4" | "udp6", _)) => return Err(EndpointError::Udp),
            _ => (Family::Any, comm),
        };
        let (host, port) = address.rsplit_once(':').unwrap_or(("", address));
        let port = port.parse().map_err(|_| EndpointError::Port(comm.to_owned()))?;
        let host = match host.strip_prefix('[').and_then(|h| h.strip_suffix(']')).unwrap_or(host) {
            "" if as_gdbserver => Host::Everywhere,
            "" => Host::Loopback,
            name if as_gdbserver => Host::Either(name.to_owned()),
            name => Host::Named(name.to_owned()),
        };
        Ok(Self::Tcp { host, port, family })
    }

    pub(crate) fn with_line_settings(
        self,
        baud: Option<u32>,
        flow: Option<Flow>,
    ) -> Result<Self, EndpointError> {
        match self {
            Self::Serial(line) => Ok(Self::Serial(LineSettings { baud, flow, ..line })),
            _ if baud.is_some() || flow.is_some() => Err(EndpointError::NotSerial),
            other => Ok(other),
        }
    }
}

impl Family {
    pub(super) fn includes(self, address: IpAddr) -> bool {
        match self {
            Self::Any => true,
            Self::V4 => address.is_ipv4(),
            Self::V6 => address.is_ipv6(),
        }
    }
}

impl FromStr for Flow {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "none" => Ok(Self::None),
            "rtscts" => Ok(Self::RtsCts),
            _ => Err("expected none or rtscts"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_comm_is_understood() {
        let tcp = |host, family| Ok(Endpoint::Tcp { host, port: 7, family });
        let named = |name: &str| Host::Named(name.to_owned());
        let serial = |path: &str| {
            Ok(Endpoint::Serial(LineSettings { path: path.into(), baud: None, flow: None }))
        };
        for (comm, expected) in [
            (":7", tcp(Host::Loopback, Family::Any)),
            ("tcp::7", tcp(Host::Loopback, Family::Any)),
            ("tcp4:board:7", tcp(named("board"), Family::V4)),
            ("[::1]:7", tcp(named("::1"), Family::Any)),
            ("tcp6:::1:7", tcp(named("::1"), Family::V6)),
            ("unix:a:b", Ok(Endpoint::Unix("a:b".into()))),
            ("/dev/pci-0:1", serial("/dev/pci-0:1")),
            ("stdio", Ok(Endpoint::Stdio)),
            (":65536", Err(EndpointError::Port(":65536".into()))),
            ("udp::7", Err(EndpointError::Udp)),
        ] {
            assert_eq!(Endpoint::parse(comm.as_ref(), false), expected, "{comm}");
        }
        assert_eq!(Endpoint::parse(":7".as_ref(), true), tcp(Host::Everywhere, Family::Any));
    }
}
