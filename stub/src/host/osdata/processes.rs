//! Tables of processes, their threads and their files.

use std::collections::BTreeSet;
use std::fs;

use super::Table;
use super::accounts::Names;
use crate::host::process::{self, Status};

pub(super) fn processes(table: &mut Table) {
    let users = Names::users();
    for pid in process::all() {
        let Some(&user) = Status::of(pid).numbers("Uid").get(1) else { continue };
        let cores: BTreeSet<i32> =
            process::threads(pid).into_iter().filter_map(|tid| core(pid, tid)).collect();
        let cores: Vec<String> = cores.iter().map(i32::to_string).collect();
        table.row(&[
            ("pid", &pid),
            ("user", &users.of(user)),
            ("command", &process::command_line(pid)),
            ("cores", &cores.join(",")),
        ]);
    }
}

pub(super) fn groups(table: &mut Table) {
    let mut members: Vec<(i32, i32)> = process::all()
        .into_iter()
        .filter_map(|pid| Some((process::stat(pid, pid)?.pgrp, pid)))
        .filter(|&(group, _)| group > 0)
        .collect();
    members.sort_by_key(|&(group, pid)| (group, pid != group));
    for (group, pid) in members {
        table.row(&[
            ("pgid", &group),
            ("leader command", &name(group)),
            ("pid", &pid),
            ("command line", &process::command_line(pid)),
        ]);
    }
}

pub(super) fn threads(table: &mut Table) {
    for pid in process::all() {
        let command = name(pid);
        for tid in process::threads(pid) {
            let Some(core) = core(pid, tid) else { continue };
            table.row(&[("pid", &pid), ("command", &command), ("tid", &tid), ("core", &core)]);
        }
    }
}

pub(super) fn files(table: &mut Table) {
    for pid in process::all() {
        let command = name(pid);
        for fd in process::numbered(&format!("/proc/{pid}/fd")) {
            let Ok(path) = fs::read_link(format!("/proc/{pid}/fd/{fd}")) else { continue };
            table.row(&[
                ("pid", &pid),
                ("command", &command),
                ("file descriptor", &fd),
                ("name", &path.display()),
            ]);
        }
    }
}

/// The process's name, or its id once it has gone.
pub(super) fn name(pid: i32) -> String {
    process::name(pid).map_or_else(|| pid.to_string(), |n| String::from_utf8_lossy(&n).into_owned())
}

fn core(pid: i32, tid: i32) -> Option<i32> {
    process::stat(pid, tid)?.processor
}
