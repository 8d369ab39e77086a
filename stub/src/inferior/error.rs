//! What the engine can refuse or fail to do.

use nix::errno::Errno;

use super::Pid;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// An ordinary outcome: a thread may vanish at any call.
    #[error("the thread has exited")]
    Gone,
    #[error("process {0} is not being debugged")]
    NoProcess(Pid),
    #[error("the thread is running")]
    Running,
    /// A part's answer to the loop, which then pauses the program and asks again.
    #[error("the program's other threads are running")]
    MustPause,
    #[error("it is an x32 program, and Ferrule debugs only x86-64 and i386 ones")]
    X32,
    #[error("cannot access memory at address {0:#x}")]
    Memory(u64),
    #[error("more than {limit} {what}")]
    Limit { what: &'static str, limit: usize },
    #[error("{0}")]
    Refused(&'static str),
    /// An earlier failure, which is not tried again.
    #[error("{0}")]
    Unavailable(String),
    #[error("the program's seccomp filter forbids {0}")]
    Forbidden(String),
    #[error(transparent)]
    Register(#[from] ferrule_arch::RegisterError),
    #[error(transparent)]
    DebugRegisters(#[from] ferrule_arch::DebugError),
    #[error("{0}")]
    Detour(ferrule_arch::native::codegen::Refusal),
    #[error("bad agent expression: {0}")]
    Bytecode(#[from] ferrule_protocol::agent::VerifyError),
    #[error("{}", .0.desc())]
    System(Errno),
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        if errno == Errno::ESRCH { Self::Gone } else { Self::System(errno) }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        error.raw_os_error().map_or(Errno::EIO, Errno::from_raw).into()
    }
}

impl From<ferrule_arch::native::codegen::Refusal> for Error {
    fn from(refusal: ferrule_arch::native::codegen::Refusal) -> Self {
        Self::Detour(refusal)
    }
}
