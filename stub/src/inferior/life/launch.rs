//! Starting a program, stopped at its first instruction.

use std::collections::BTreeMap;
use std::ffi::{CString, OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::libc;
use nix::sys::ptrace::{Options, seize};
use nix::unistd::{AccessFlags, access};

use super::shell;
use super::wrapper::is_on_the_way;
use crate::host::expand_tilde;
use crate::inferior::space::refuse_x32;
use crate::inferior::tracee::{PATIENCE, Reaper, Status};
use crate::inferior::{Error, Exit, Pid, Tid};
use crate::sys::pending::is_termination_pending;
use crate::sys::ptrace::{self, Restart};
use crate::sys::spawn::{self, Plan, Streams};

#[derive(Clone, Debug)]
pub(crate) enum Arguments {
    /// Words that reach the program as they are.
    Exact(Vec<Vec<u8>>),
    /// Text for the shell to split and expand.
    ShellText(Vec<u8>),
}

impl Arguments {
    /// Words that stay single words, but in which the shell's other special characters keep their meaning.
    pub(crate) fn unescaped(words: &[Vec<u8>]) -> Self {
        Self::ShellText(
            words.iter().map(|word| shell::quote_blanks(word)).collect::<Vec<_>>().join(&b' '),
        )
    }

    pub(crate) fn shell_text(&self) -> Vec<u8> {
        match self {
            Self::Exact(words) => {
                words.iter().map(|word| shell::quote(word)).collect::<Vec<_>>().join(&b' ')
            }
            Self::ShellText(text) => text.clone(),
        }
    }

    fn words(&self) -> Vec<Vec<u8>> {
        match self {
            Self::Exact(words) => words.clone(),
            Self::ShellText(text) => shell::split(text),
        }
    }
}

/// How to start a program.
#[derive(Clone, Debug)]
pub(crate) struct Launch {
    pub(crate) program: Option<OsString>,
    pub(crate) arguments: Arguments,
    /// A command that ends by executing the program.
    pub(crate) wrapper: Option<Arguments>,
    pub(crate) environment: BTreeMap<OsString, OsString>,
    pub(crate) directory: Option<PathBuf>,
    pub(crate) fixed_addresses: bool,
    pub(crate) through_shell: bool,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum LaunchError {
    #[error("No program to run: name one with `set remote exec-file`")]
    NoProgram,
    #[error("Cannot change to directory {}: {}", .0.display(), .1.desc())]
    Directory(PathBuf, Errno),
    #[error("Cannot exec {}: {cause}", program.display())]
    Exec { program: OsString, cause: Error },
    #[error("During startup program exited with code {0}.")]
    Exited(u8),
    #[error("During startup program terminated with signal {0}.")]
    Killed(i32),
}

impl Launch {
    /// The directory to start in, with a leading `~` expanded.
    fn start_directory(&self) -> Result<Option<PathBuf>, LaunchError> {
        let Some(given) = &self.directory else { return Ok(None) };
        let directory = expand_tilde(given);
        access(&directory.join("."), AccessFlags::X_OK)
            .map_err(|errno| LaunchError::Directory(given.clone(), errno))?;
        Ok(Some(directory))
    }

    /// Finds the program from the stub's own directory, then from the program's, then in PATH.
    fn locate(&self, program: &OsStr, directory: Option<&Path>) -> nix::Result<PathBuf> {
        let bare = !program.as_bytes().contains(&b'/');
        let search = self.environment.get(OsStr::new("PATH")).filter(|_| bare);
        let here = std::env::current_dir().unwrap_or_default();
        // argv[0] stays as it was given wherever that finds the same file.
        let first = if bare || directory.is_some() { here.join(program) } else { program.into() };
        let others = directory
            .map(Path::to_path_buf)
            .into_iter()
            .chain(search.into_iter().flat_map(std::env::split_paths));
        let mut candidates =
            std::iter::once(first).chain(others.map(|folder| here.join(folder).join(program)));
        let found = candidates
            .find(|path| path.exists() && !(bare && path.is_dir()))
            .ok_or(Errno::ENOENT)?;
        if found.is_dir() {
            Err(Errno::EISDIR)
        } else {
            access(&found, AccessFlags::X_OK).map(|()| found)
        }
    }

    /// Where PATH has a command of this name.
    fn in_path(&self, name: &OsStr) -> Option<OsString> {
        let bare = !name.as_bytes().contains(&b'/');
        let search = self.environment.get(OsStr::new("PATH")).filter(|_| bare)?;
        std::env::split_paths(search)
            .map(|folder| folder.join(name))
            .find(|path| path.is_file() && access(path, AccessFlags::X_OK).is_ok())
            .map(PathBuf::into_os_string)
    }

    /// The wrapper as shell text. Given a bare name, BusyBox's shell would run its own `env` without
    /// the exec that we count on, so the command is named in full.
    fn wrapper_text(&self) -> Vec<u8> {
        let text = self.wrapper.as_ref().map_or(Vec::new(), Arguments::shell_text);
        let (name, rest) =
            text.split_at(text.iter().position(|&it| it == b' ').unwrap_or(text.len()));
        match self.in_path(OsStr::from_bytes(name)) {
            Some(path) => [&shell::quote(path.as_bytes()), rest].concat(),
            None => text,
        }
    }

    /// The command to execute, and the least number of execs that lead to the program.
    fn command(&self, program: &Path) -> (Vec<Vec<u8>>, usize) {
        let start = [self.wrapper_text(), shell::quote(program.as_os_str().as_bytes())].join(&b' ');
        let execs = 1 + usize::from(self.wrapper.is_some());
        // An empty root has no shell, and a service account's refuses to run anything.
        let usable = |shell: &OsString| {
            let refuses = ["nologin", "false"].iter().any(|name| Path::new(shell).ends_with(name));
            !refuses && access(Path::new(shell), AccessFlags::X_OK).is_ok()
        };
        let shell = std::env::var_os("SHELL").into_iter().chain(["/bin/sh".into()]).find(usable);
        let Some(shell) = shell.filter(|_| self.through_shell) else {
            return ([shell::split(&start), self.arguments.words()].concat(), execs);
        };
        let line = [b"exec".to_vec(), start, self.arguments.shell_text()];
        (vec![shell.into_vec(), b"-c".to_vec(), line.join(&b' ')], execs + 1)
    }
}

fn c_string(bytes: Vec<u8>) -> Result<CString, Error> {
    CString::new(bytes).map_err(|_| Error::Refused("an argument or variable holds a NUL byte"))
}

impl Launch {
    /// Starts the program, and returns it seized and stopped in its exec.
    pub(in crate::inferior) fn start(
        &self,
        reaper: &mut Reaper,
        streams: Streams,
    ) -> Result<Pid, LaunchError> {
        let program = self.program.as_ref().ok_or(LaunchError::NoProgram)?;
        let directory = self.start_directory()?;
        let started = run_to_exec(reaper, self, program, directory, streams);
        started.map_err(|cause| self.failure(cause))?.map_err(|exit| match exit {
            Exit::Code(code) => LaunchError::Exited(code),
            Exit::Signal(signal) => LaunchError::Killed(signal.number()),
        })
    }

    pub(in crate::inferior) fn failure(&self, cause: Error) -> LaunchError {
        LaunchError::Exec { program: self.program.clone().unwrap_or_default(), cause }
    }
}

/// Runs the child through its shell and wrapper, to the program's exec or to an early end.
fn run_to_exec(
    reaper: &mut Reaper,
    launch: &Launch,
    program: &OsStr,
    directory: Option<PathBuf>,
    streams: Streams,
) -> Result<Result<Pid, Exit>, Error> {
    // A wrapper may look for the program somewhere else, such as in another root.
    let program = expand_tilde(Path::new(program));
    let located = launch.locate(program.as_os_str(), directory.as_deref());
    let located = if launch.wrapper.is_none() { located? } else { located.unwrap_or(program) };
    refuse_x32(&located)?;
    let (words, mut execs) = launch.command(&located);
    let variables = launch
        .environment
        .iter()
        .map(|(key, value)| [key.as_bytes(), value.as_bytes()].join(&b'='));
    let child = spawn::spawn(&Plan {
        arguments: &words.into_iter().map(c_string).collect::<Result<Vec<_>, _>>()?,
        environment: &variables.map(c_string).collect::<Result<Vec<_>, _>>()?,
        directory: directory
            .map(|path| c_string(path.into_os_string().into_vec()))
            .transpose()?
            .as_deref(),
        fixed_addresses: launch.fixed_addresses,
        streams,
    })?;
    let tid = Tid(child.pid.as_raw());
    seize(child.pid, Options::PTRACE_O_TRACEEXEC | Options::PTRACE_O_EXITKILL).map_err(
        |errno| match errno {
            Errno::EPERM => {
                Error::Refused("ptrace is forbidden here, by Yama, seccomp or another tracer")
            }
            errno => errno.into(),
        },
    )?;
    let report = child.release();
    loop {
        let signal = match reaper.next_of(tid, PATIENCE) {
            // A wrapper may take its time.
            Err(Error::System(Errno::ETIMEDOUT)) if !is_termination_pending() => {
                continue;
            }
            Err(error) => return Err(error),
            Ok(Status::Ended(exit)) => {
                return spawn::failure(report).map_or(Ok(Err(exit)), |errno| Err(errno.into()));
            }
            Ok(Status::Event(libc::PTRACE_EVENT_EXEC))
                if execs <= 1 && !is_on_the_way(tid, &located) =>
            {
                return Ok(Ok(Pid(tid.0)));
            }
            Ok(Status::Event(libc::PTRACE_EVENT_EXEC)) => {
                execs = execs.saturating_sub(1);
                0
            }
            Ok(Status::Signal(signal)) => signal.number(),
            Ok(_) => 0,
        };
        ptrace::restart(tid.0, Restart::Continue, signal)?;
    }
}
