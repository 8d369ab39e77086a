//! The guardian: a second process that undoes the stub's changes to attached programs if the stub
//! is killed with no chance to do so itself.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use ferrule_arch::native::codegen::Neighbourhood;
use ferrule_arch::native::instructions::MAX_LENGTH;
use nix::libc;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::SigSet;

use super::attach::tasks;
use crate::inferior::space::{Change, Journal, Memory, Scribe};
use crate::inferior::{Pid, Result};
use crate::sys::{lifeline, ptrace};

/// Its `argv[0]` and process name, which `pkill -9 ferrule` does not match.
pub(crate) const NAME: &str = "frl-guardian";

struct Guardian {
    journal: Journal,
    /// Closing an inotify watch makes the kernel wait for a grace period. A dying process closes its
    /// files before it lets go of its tracees, so this keeps stopped threads stopped while the
    /// guardian works.
    _delay: Option<Inotify>,
}

/// The stub's end of the arrangement.
#[derive(Default)]
pub(crate) struct Guardianship(Stage);

#[derive(Default)]
enum Stage {
    /// It is started at the first attach.
    #[default]
    NotStarted,
    Started(Guardian),
    /// This process is the guardian.
    Waived,
}

impl Guardianship {
    pub(crate) fn waived() -> Self {
        Self(Stage::Waived)
    }

    /// Where to record changes to an attached process, if a guardian can be had.
    pub(crate) fn journal(&mut self) -> Option<Journal> {
        if matches!(self.0, Stage::NotStarted) {
            match Guardian::start() {
                Ok(guardian) => self.0 = Stage::Started(guardian),
                Err(error) => tracing::warn!("cannot start the guardian: {error}"),
            }
        }
        let Stage::Started(guardian) = &self.0 else { return None };
        Some(guardian.journal.clone())
    }
}

impl Guardian {
    fn start() -> io::Result<Self> {
        let file = File::from(memfd_create(c"ferrule-journal", MFdFlags::MFD_CLOEXEC)?);
        file.set_len(lifeline::SIZE as u64)?;
        lifeline::hold(&file)?;
        // The engine reaps it, along with every other child.
        Command::new("/proc/self/exe")
            .arg0(NAME)
            .process_group(0)
            .current_dir("/")
            .stdin(file.try_clone()?)
            // Inherited streams could be the link, which must close when the stub goes.
            .stdout(Stdio::from(file.try_clone()?))
            .stderr(Stdio::from(file.try_clone()?))
            .spawn()?;
        let delay = Inotify::init(InitFlags::IN_CLOEXEC).ok();
        let delay =
            delay.filter(|inotify| inotify.add_watch("/", AddWatchFlags::IN_DELETE_SELF).is_ok());
        Ok(Self { journal: Journal::new(file), _delay: delay })
    }
}

/// In the guardian, whose standard input is the journal: waits for the stub's death, gives first
/// aid, and returns the changes to the processes that it had to stop for more.
pub(crate) fn await_patients() -> Result<BTreeMap<Pid, Vec<Change>>> {
    // Signals meant for the stub's whole group or service must leave the guardian standing.
    SigSet::all().thread_block()?;
    let _ = CString::new(NAME).map(|name| nix::sys::prctl::set_name(&name));
    let file = File::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    lifeline::await_death(&file)?;
    let mut by_process: BTreeMap<Pid, Vec<Change>> = BTreeMap::new();
    for (pid, change) in Journal::read(&file) {
        by_process.entry(pid).or_default().push(change);
    }
    by_process.retain(|&pid, changes| first_aid(pid, changes));
    Ok(by_process)
}

/// Does what needs no ptrace, while the threads that the stub had stopped are still stopped.
/// Says whether it had to stop the process for more.
fn first_aid(pid: Pid, changes: &[Change]) -> bool {
    let open = |tid| Memory::open(tid, Scribe::default()).ok();
    let memory = open(pid.leader()).or_else(|| tasks(pid).into_iter().find_map(open));
    // A lone trap must go at once, but a thread could be between any two pieces of a route.
    let is_in_route = |address: u64, written: &[u8]| {
        let sites = changes
            .iter()
            .filter_map(|it| if let Change::Route { site, .. } = it { Some(*site) } else { None });
        sites.into_iter().any(|site| match written.len() {
            1 => (site..site + MAX_LENGTH as u64).contains(&address),
            _ => site.abs_diff(address) < Neighbourhood::SIZE as u64,
        })
    };
    let mut needs_ptrace = false;
    for change in changes {
        match (change, &memory) {
            (Change::Patch { address, written, .. }, _) if is_in_route(*address, written) => {}
            (Change::Patch { address, original, written }, Some(memory))
                if memory.holds(*address, written) =>
            {
                needs_ptrace |= memory.write_raw(*address, original).is_err();
            }
            (Change::Patch { .. }, _) => {}
            _ => needs_ptrace = true,
        }
    }
    if needs_ptrace {
        // Each thread gets its own, or the rest would run on until the first had taken it.
        tasks(pid)
            .into_iter()
            .for_each(|tid| _ = ptrace::signal_thread(pid.0, tid.0, libc::SIGSTOP));
    }
    needs_ptrace
}
