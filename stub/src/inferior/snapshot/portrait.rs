//! All of a process at one instant but the contents of its memory, as plain data.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use ferrule_arch::{Abi, Layout};

use crate::host::smaps::Region;
use crate::inferior::tracee::{TaskStat, fetcher};
use crate::inferior::{Pid, Signal, Tid};
use crate::sys::ptrace::{self, SIGINFO_SIZE};

/// Sets that a core or the unwinder needs although a layout may not, with their sizes: the
/// floating-point registers, i386's thread-local descriptors, and AArch64's pointer signatures.
const OTHER_SETS: [(u32, usize); 3] = [(2, 528), (0x200, 48), (0x406, 16)];

/// The signal that a thread stopped for, with its siginfo in the program's form.
pub(crate) type TakenSignal = (Signal, [u8; SIGINFO_SIZE]);

pub(crate) struct ThreadState {
    pub(crate) tid: Tid,
    pub(crate) name: Option<Vec<u8>>,
    /// Register sets, by note.
    pub(crate) sets: BTreeMap<u32, Vec<u8>>,
    pub(crate) blocked_signals: u64,
    pub(crate) signal: Option<TakenSignal>,
}

pub(crate) struct Portrait {
    pub(crate) pid: Pid,
    pub(crate) abi: &'static Abi,
    pub(crate) layout: Rc<Layout>,
    pub(crate) auxv: Vec<u8>,
    pub(crate) threads: Vec<ThreadState>,
    /// Threads that would not stop.
    pub(crate) absent: Vec<Tid>,
    pub(crate) regions: Vec<Region>,
    /// The task whose files in /proc describe this memory.
    pub(crate) source: Tid,
}

impl Portrait {
    /// Reads the registers of those of `threads` that are stopped.
    pub(crate) fn add_threads(&mut self, threads: &[Tid]) {
        let notes: BTreeSet<_> = self.layout.registers().iter().map(|it| it.note).collect();
        let mut wanted = BTreeMap::from(OTHER_SETS);
        wanted.extend(notes.into_iter().map(|note| (note, self.layout.set_capacity(note))));
        for &tid in threads {
            let Ok(blocked_signals) = ptrace::signal_mask(tid.0) else {
                self.absent.push(tid);
                continue;
            };
            let fetch = |(&note, &size)| Some((note, fetcher(tid)(note, size)?));
            let sets = wanted.iter().filter_map(fetch).collect();
            self.threads.push(ThreadState { tid, name: None, sets, blocked_signals, signal: None });
        }
        self.threads.sort_by_key(|thread| (thread.tid != self.pid.leader(), thread.tid));
    }

    pub(crate) fn add_signals(&mut self, mut signals: BTreeMap<Tid, TakenSignal>) {
        self.threads.iter_mut().for_each(|thread| thread.signal = signals.remove(&thread.tid));
    }

    /// Names seldom change, and reading them would double the pause of a program with many threads.
    pub(crate) fn read_names(&mut self) {
        for thread in &mut self.threads {
            thread.name = TaskStat::of(thread.tid).map(|stat| stat.name);
        }
    }

    pub(crate) fn name_of(&self, tid: Tid) -> Option<Vec<u8>> {
        // But for the leader, the threads are in the order of their ids.
        let (first, rest) = self.threads.split_first()?;
        let found = rest.binary_search_by_key(&tid, |thread| thread.tid).ok();
        found.map(|index| &rest[index]).or((first.tid == tid).then_some(first))?.name.clone()
    }

    pub(crate) fn warning(&self) -> Option<String> {
        let ids: Vec<_> = self.absent.iter().map(|tid| tid.0.to_string()).collect();
        (!ids.is_empty()).then(|| {
            format!(
                "these threads sleep in the kernel and would not stop, so they are left out: {}",
                ids.join(" ")
            )
        })
    }
}
