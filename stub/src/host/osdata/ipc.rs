//! Tables of System V shared memory, semaphores and message queues.

use self::Show::{Command, Group, Plain, Time, User};
use super::accounts::Names;
use super::{Table, processes};
use crate::host::process::read_text;
use crate::sys::calendar::local_time;

#[derive(Clone, Copy)]
enum Show {
    Plain,
    Command,
    User,
    Group,
    Time,
}

/// Columns are listed in the order of the kernel's own, under /proc/sysvipc.
type Columns<'a> = &'a [(&'a str, Show)];

const OWNERS: Columns<'_> =
    &[("user", User), ("group", Group), ("creator user", User), ("creator group", Group)];

pub(super) fn memory(table: &mut Table) {
    let details = [
        ("size", Plain),
        ("creator command", Command),
        ("last op. command", Command),
        ("num attached", Plain),
    ];
    let times = ["last shmat() time", "last shmdt() time", "last shmctl() time"];
    fill(table, "shm", "shmid", &details, &times);
}

pub(super) fn semaphores(table: &mut Table) {
    let times = ["last semop() time", "last semctl() time"];
    fill(table, "sem", "semid", &[("num semaphores", Plain)], &times);
}

pub(super) fn message_queues(table: &mut Table) {
    let details = [
        ("num used bytes", Plain),
        ("num messages", Plain),
        ("last msgsnd() command", Command),
        ("last msgrcv() command", Command),
    ];
    let times = ["last msgsnd() time", "last msgrcv() time", "last msgctl() time"];
    fill(table, "msg", "msqid", &details, &times);
}

fn fill(table: &mut Table, file: &str, id: &str, details: Columns<'_>, times: &[&str]) {
    let mut columns =
        [&[("key", Plain), (id, Plain), ("permissions", Plain)], details, OWNERS].concat();
    columns.extend(times.iter().map(|&name| (name, Time)));
    let (users, groups) = (Names::users(), Names::groups());
    let show = |how, field: &str| match how {
        Plain => Some(field.to_owned()),
        Command => field.parse().ok().map(processes::name),
        User => field.parse().ok().map(|id| users.of(id)),
        Group => field.parse().ok().map(|id| groups.of(id)),
        Time => field.parse().ok().filter(|&time| time != 0).and_then(local_time),
    };
    for line in read_text(&format!("/proc/sysvipc/{file}")).lines().skip(1) {
        let cells = columns.iter().zip(line.split_whitespace());
        let cells = cells.map(|(&(name, how), field)| (name, show(how, field).unwrap_or_default()));
        table.text_row(&cells.collect::<Vec<_>>());
    }
}
