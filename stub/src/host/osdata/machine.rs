//! Tables of CPUs, kernel modules and sockets.

use std::net::SocketAddr;

use procfs::net;

use super::Table;
use super::accounts::Names;
use crate::host::process::read_text;

pub(super) fn cpus(table: &mut Table) {
    // gdb wants the same columns in every row, and some kernels end with a block on the board.
    for block in read_text("/proc/cpuinfo").split("\n\n").filter(|b| b.starts_with("processor")) {
        let fields = block.lines().filter_map(|line| line.split_once(':'));
        table.text_row(&fields.map(|(key, value)| (key.trim(), value.trim())).collect::<Vec<_>>());
    }
}

pub(super) fn modules(table: &mut Table) {
    const COLUMNS: [&str; 6] = ["name", "size", "num uses", "dependencies", "status", "address"];
    for line in read_text("/proc/modules").lines() {
        let fields = line.split_whitespace().map(|field| field.trim_start_matches("0x"));
        table.text_row(&COLUMNS.into_iter().zip(fields).collect::<Vec<_>>());
    }
}

pub(super) fn sockets(table: &mut Table) {
    const STATES: [&str; 12] = [
        "UNKNOWN",
        "ESTABLISHED",
        "SYN_SENT",
        "SYN_RECV",
        "FIN_WAIT1",
        "FIN_WAIT2",
        "TIME_WAIT",
        "CLOSE",
        "CLOSE_WAIT",
        "LAST_ACK",
        "LISTEN",
        "CLOSING",
    ];
    let users = Names::users();
    let mut row = |local: SocketAddr, remote: SocketAddr, state: u8, user, protocol: &str| {
        table.row(&[
            ("local address", &local.ip()),
            ("local port", &local.port()),
            ("remote address", &remote.ip()),
            ("remote port", &remote.port()),
            ("state", STATES.get(usize::from(state)).unwrap_or(&STATES[0])),
            ("user", &users.of(user)),
            ("family", &if local.is_ipv4() { "INET" } else { "INET6" }),
            ("protocol", &protocol),
        ]);
    };
    for tcp in [net::tcp(), net::tcp6()].into_iter().flatten().flatten() {
        row(tcp.local_address, tcp.remote_address, tcp.state.to_u8(), tcp.uid, "STREAM");
    }
    for udp in [net::udp(), net::udp6()].into_iter().flatten().flatten() {
        row(udp.local_address, udp.remote_address, udp.state.to_u8(), udp.uid, "DGRAM");
    }
}
