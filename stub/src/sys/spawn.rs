//! Starting a child that waits to be seized before it executes anything. `std::process::Command`
//! cannot: it returns only after the exec.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io::Read;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::libc::{self, c_char};
use nix::sys::personality::{self, Persona};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::unistd::{self, ForkResult, Pid};

/// Where the child's standard streams go.
#[derive(Clone, Copy)]
pub(crate) enum Streams<'a> {
    /// Input is the stub's own. So is output, unless it goes to this pty.
    Inherited(Option<BorrowedFd<'a>>),
    /// The stub's own are the link, so input is `/dev/null`, and output goes to stderr or this pty.
    AwayFromStdio(Option<BorrowedFd<'a>>),
    /// This pty, as the controlling terminal of a new session.
    Terminal(BorrowedFd<'a>),
}

pub(crate) struct Plan<'a> {
    pub(crate) arguments: &'a [CString],
    pub(crate) environment: &'a [CString],
    pub(crate) directory: Option<&'a CStr>,
    pub(crate) fixed_addresses: bool,
    pub(crate) streams: Streams<'a>,
}

/// A child that has not yet executed its program.
pub(crate) struct Held {
    pub(crate) pid: Pid,
    gate: OwnedFd,
    failure: File,
}

impl Held {
    /// Lets the child go on. The file yields nothing after an exec, or else the errno.
    pub(crate) fn release(self) -> File {
        let _ = unistd::write(&self.gate, &[0]);
        self.failure
    }
}

/// The errno with which a released child gave up, once it has ended.
pub(crate) fn failure(mut report: File) -> Option<Errno> {
    let mut bytes = [0; 4];
    report.read_exact(&mut bytes).ok().map(|()| Errno::from_raw(i32::from_ne_bytes(bytes)))
}

pub(crate) fn spawn(plan: &Plan) -> nix::Result<Held> {
    let pointers = |strings: &[CString]| -> Vec<*const c_char> {
        strings.iter().map(|string| string.as_ptr()).chain([std::ptr::null()]).collect()
    };
    let (arguments, environment) = (pointers(plan.arguments), pointers(plan.environment));
    let program = plan.arguments.first().ok_or(Errno::ENOENT)?;
    let (gate_out, gate) = unistd::pipe2(OFlag::O_CLOEXEC)?;
    let (failure, failure_in) = unistd::pipe2(OFlag::O_CLOEXEC)?;
    // SAFETY: the child makes only system calls, on memory prepared above, until it execs or exits.
    match unsafe { unistd::fork() }? {
        ForkResult::Parent { child } => Ok(Held { pid: child, gate, failure: failure.into() }),
        ForkResult::Child => {
            drop(gate);
            // End-of-file means that the stub died first: do not run untraced.
            if unistd::read(&gate_out, &mut [0]) == Ok(1) {
                let errno = prepare(plan).err().unwrap_or_else(|| {
                    // SAFETY: both arrays end in null, and their strings outlive the call.
                    unsafe {
                        libc::execvpe(program.as_ptr(), arguments.as_ptr(), environment.as_ptr())
                    };
                    Errno::last()
                });
                let _ = unistd::write(&failure_in, &(errno as i32).to_ne_bytes());
            }
            // SAFETY: `_exit` runs none of the parent's exit handlers.
            unsafe { libc::_exit(127) }
        }
    }
}

fn connect(streams: Streams) -> nix::Result<()> {
    let own_group = || unistd::setpgid(Pid::from_raw(0), Pid::from_raw(0));
    let output = match streams {
        Streams::Inherited(output) => own_group().map(|()| output)?,
        Streams::AwayFromStdio(output) => {
            own_group()?;
            let flags = OFlag::O_RDONLY | OFlag::O_CLOEXEC;
            match nix::fcntl::open(c"/dev/null", flags, nix::sys::stat::Mode::empty()) {
                Ok(null) => unistd::dup2_stdin(null)?,
                // An empty root has no /dev. A pipe without a writer reads the same.
                Err(_) => unistd::dup2_stdin(unistd::pipe2(OFlag::O_CLOEXEC)?.0)?,
            }
            // SAFETY: duplicating a descriptor touches no memory.
            Errno::result(unsafe { libc::dup2(libc::STDERR_FILENO, libc::STDOUT_FILENO) })?;
            output
        }
        Streams::Terminal(terminal) => {
            unistd::setsid()?;
            // SAFETY: TIOCSCTTY takes a number. It fails, harmlessly, if another program has the pty.
            unsafe { libc::ioctl(terminal.as_raw_fd(), libc::TIOCSCTTY, 0) };
            unistd::dup2_stdin(terminal)?;
            Some(terminal)
        }
    };
    output.map_or(Ok(()), |pty| unistd::dup2_stdout(pty).and_then(|()| unistd::dup2_stderr(pty)))
}

fn prepare(plan: &Plan) -> nix::Result<()> {
    connect(plan.streams)?;
    if plan.fixed_addresses {
        // Containers often forbid this. The program can still be debugged.
        let _ =
            personality::get().and_then(|now| personality::set(now | Persona::ADDR_NO_RANDOMIZE));
    }
    plan.directory.map(unistd::chdir).transpose()?;
    super::inherited::restore()
}

/// Undoes an inherited "ignore" of SIGCHLD, under which the kernel would never wake the stub.
pub(crate) fn restore_child_signal() -> nix::Result<()> {
    // SAFETY: no handler is installed.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }.map(drop)
}

/// Whether the stub was started with this signal ignored.
pub(crate) fn is_ignored(signal: Signal) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal as i32, std::ptr::null(), &raw mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
