//! The fast paths, and the moments at which they meet the loop.
//!
//! Each has private state for one address space, and is a [`FastPath`]. It is handed a [`Scene`],
//! through which it can change memory and sites and borrow threads. It cannot resume a thread or
//! raise an event: it returns a [`Gait`] or a [`Finding`], and the loop acts on that.

mod conditions;
mod headway;
mod pages;
mod ranges;

use std::ops::Range;

pub(crate) use conditions::{Allowance, Conditions, DroppedWrite, Filter, Point, Trial};
use ferrule_arch::Watch;
use headway::Headway;
use pages::PageWatch;
use ranges::RangeRuns;

use super::points::{Site, Sites};
use super::space::{Image, Memory};
use super::tracee::{Crew, Pause, SignalInfo};
use super::{Order, Result, Tid};

pub(crate) const NOT_64_BIT: &str = "conditions are compiled only into 64-bit code";

/// Which of the fast mechanisms may be used.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    pub(crate) compiled_conditions: bool,
    /// How many times a condition is false before it is compiled.
    pub(crate) compile_threshold: u32,
    pub(crate) fast_range_step: bool,
    pub(crate) page_watchpoints: bool,
    pub(crate) userfault_watchpoints: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            compiled_conditions: true,
            compile_threshold: 32,
            fast_range_step: true,
            page_watchpoints: true,
            userfault_watchpoints: true,
        }
    }
}

/// All that a fast path may touch: one address space and its threads.
pub(crate) struct Scene<'a> {
    pub(crate) crew: Crew<'a>,
    pub(crate) memory: &'a mut Memory,
    pub(crate) sites: &'a mut Sites,
    pub(crate) pause: Pause,
    pub(crate) tuning: Tuning,
}

impl Scene<'_> {
    pub(crate) fn image(&self) -> Result<Image<'_>> {
        Ok(Image::new(self.memory, self.crew.live_thread()?))
    }

    pub(crate) fn edit_site(&mut self, address: u64, edit: impl FnOnce(&mut Site)) -> Result<()> {
        self.sites.edit(self.memory, self.pause, address, edit)
    }

    /// Makes a system call in the program.
    pub(crate) fn call(&mut self, name: &str, arguments: [u64; 6]) -> Result<u64> {
        self.crew.call(self.memory, name, arguments)
    }
}

/// What a thread that is about to run is meant to do.
pub(crate) struct Intent {
    pub(crate) order: Order,
    /// It must be seen after each instruction.
    pub(crate) single_steps: bool,
}

/// How closely a thread must be followed, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Gait {
    Free,
    /// It stops on its way into and out of each system call.
    Syscalls,
    /// It moves on by the least amount, in a hidden step.
    Creep,
    /// It stays where it is, and comes back as [`Arrival::Ready`].
    Wait,
}

/// How a thread came to its present stop.
#[derive(Clone, Copy)]
pub(crate) enum Arrival<'a> {
    Interrupt,
    Signal(&'a SignalInfo),
    SyscallExit,
    /// It is at a site and has been judged there. `idle` says that nothing came of that.
    Site {
        address: u64,
        idle: bool,
    },
    /// It has taken a hidden step.
    Crept,
    /// It has been stopped for a while, and its turn has come. `is_step` says that its order is one step.
    Ready {
        is_step: bool,
    },
    /// It is past its last instruction.
    Exit,
}

/// What a fast path makes of a stop.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Finding {
    /// The signal was of the path's own making, and nothing comes of it.
    Absorbed,
    /// The thread is at this site, and is to be judged there.
    Reached(u64),
    /// The thread has finished its step, or its range.
    Stepped,
    /// These watchpoints fired, each with an address inside it.
    Wrote(Vec<(Watch, u64)>),
}

/// The moments at which the loop calls on every fast path. One that takes a [`Scene`] is repeated
/// after a pause if any path asks for one.
pub(crate) trait FastPath {
    /// A stopped thread is about to follow its order.
    fn before_run(&mut self, _: &mut Scene, _: Tid, _: &Intent) -> Result<Gait> {
        Ok(Gait::Free)
    }

    /// Nothing stands in the thread's way, and it is about to be restarted.
    fn at_restart(&mut self, _: &mut Scene, _: Tid, _: &Intent) -> Result<()> {
        Ok(())
    }

    /// Where the thread can execute a copy of the instruction at this site, to get past it.
    fn past_site(&mut self, _: &mut Scene, _: Tid, _site: u64) -> Result<Option<u64>> {
        Ok(None)
    }

    /// The loop is about to move the thread on and wait for it, so nothing may hold it up.
    fn before_hidden_step(&mut self, _: &mut Scene, _: Tid) -> Result<()> {
        Ok(())
    }

    fn at_stop(&mut self, _: &mut Scene, _: Tid, _: Arrival) -> Result<Option<Finding>>;

    /// Whether it has a descriptor of its own, wired to the doorbell.
    fn listens(&self) -> bool {
        false
    }

    /// Its descriptor may have news. This comes inside waits too, so it must not ask for a pause.
    fn at_wakeup(&mut self, _: &mut Scene) -> Result<()> {
        Ok(())
    }

    /// The thread's order is ending or being replaced.
    fn at_order_end(&mut self, _: &mut Scene, _: Tid) -> Result<()> {
        Ok(())
    }

    fn at_thread_exit(&mut self, _: Tid) {}

    /// The client is about to write to these addresses.
    fn before_write(&mut self, _: &mut Scene, _: &Range<u64>) -> Result<()> {
        Ok(())
    }

    /// The client has written to these addresses.
    fn after_write(&mut self, _: &Memory, _: &Range<u64>) {}

    /// The code under this site has been unmapped.
    fn at_site_lost(&mut self, _site: u64) {}

    /// Every thread is stopped, for a long time. Nothing may stay that would harm the program if
    /// the stub were killed.
    fn at_park(&mut self, _: &mut Scene) -> Result<()> {
        Ok(())
    }

    /// The process is being let go, and its sites have gone. Nothing may stay.
    fn at_release(&mut self, _: &mut Scene) -> Result<()> {
        Ok(())
    }
}

/// The fast paths of one address space. An exec starts afresh.
#[derive(Default)]
pub(crate) struct FastPaths {
    pub(crate) conditions: Conditions,
    pub(crate) ranges: RangeRuns,
    pub(crate) pages: PageWatch,
    headway: Headway,
}

impl FastPaths {
    /// Conditions come first, so that the others never see a thread inside a detour.
    pub(crate) fn each(&mut self) -> impl Iterator<Item = &mut dyn FastPath> {
        [
            &mut self.conditions as &mut dyn FastPath,
            &mut self.ranges,
            &mut self.pages,
            &mut self.headway,
        ]
        .into_iter()
    }

    /// Those of a forked child.
    pub(crate) fn fork(&self) -> Self {
        let (conditions, pages) = (self.conditions.fork(), self.pages.fork());
        Self { conditions, pages, ..Self::default() }
    }
}

pub(crate) use pages::reopen;
