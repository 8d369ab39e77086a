//! What is true of each CPU. Internal to Ferrule: this API is not stable.
//!
//! [`x86_64`] and [`aarch64`] offer the same items, and [`native`] is the one that this build
//! debugs. Nothing here makes a system call, so both compile and are tested on any host.
//! [`i386`] and [`arm`] add what differs for the 32-bit programs that each can also run.

pub mod aarch64;
pub mod arm;
pub mod i386;
pub mod siginfo;
pub mod x86_64;

mod abi;
mod bytes;
mod detour;
mod effect;
mod flow;
mod instruction_set;
mod layout;
mod target_xml;
mod watch;

#[cfg(target_arch = "aarch64")]
pub use aarch64 as native;
#[cfg(target_arch = "x86_64")]
pub use x86_64 as native;

pub use abi::Abi;
pub use detour::{Jump, Position, Refusal, Request};
pub use effect::{Effect, scattered_outputs};
pub use flow::{Flow, Instruction, Listing};
pub use instruction_set::InstructionSet;
pub use layout::{Fetch, Layout, Register, RegisterError};
pub use native::registers::General;
pub use watch::{DebugError, DebugWrite, Watch, WatchKind};

/// The ELF note types that name register sets on every CPU.
mod note {
    pub const PRSTATUS: u32 = 1;
    pub const PRFPREG: u32 = 2;
}

/// The `si_code` values of a SIGTRAP.
mod si_code {
    pub const USER: i32 = 0;
    pub const BREAKPOINT: i32 = 1;
    pub const TRACE: i32 = 2;
    pub const HARDWARE: i32 = 4;
    /// A step that ends on a signal handler's first instruction has the signal's number as its code.
    pub const HANDLER_ENTERED: i32 = 5;
    pub const KERNEL: i32 = 0x80;
}
