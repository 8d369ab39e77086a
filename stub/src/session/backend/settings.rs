//! The settings that gdbstub parses: how to launch, and which system calls to catch.

use std::convert::Infallible;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use gdbstub::common::Pid;
use gdbstub::target::ext::catch_syscalls::{CatchSyscalls, SyscallNumbers};
use gdbstub::target::ext::extended_mode::{
    Args, AttachKind, ConfigureAslr, ConfigureAslrOps, ConfigureEnv, ConfigureEnvOps,
    ConfigureStartupShell, ConfigureStartupShellOps, ConfigureWorkingDir, ConfigureWorkingDirOps,
    ExtendedMode, ShouldTerminate,
};
use gdbstub::target::{TargetError, TargetResult};

use super::target::Adapter;
use crate::inferior::{Error, SyscallFilter};

/// gdbstub offers the settings only with the rest of this trait, whose packets never reach it.
impl ExtendedMode for Adapter<'_, '_> {
    fn run(&mut self, _: Option<&[u8]>, _: Args) -> TargetResult<Pid, Self> {
        Err(TargetError::NonFatal)
    }

    fn attach(&mut self, _: Pid) -> TargetResult<(), Self> {
        Err(TargetError::NonFatal)
    }

    fn query_if_attached(&mut self, _: Pid) -> TargetResult<AttachKind, Self> {
        Err(TargetError::NonFatal)
    }

    fn kill(&mut self, _: Option<Pid>) -> TargetResult<ShouldTerminate, Self> {
        Err(TargetError::NonFatal)
    }

    fn restart(&mut self) -> Result<(), Infallible> {
        Ok(())
    }

    fn support_configure_aslr(&mut self) -> Option<ConfigureAslrOps<'_, Self>> {
        Some(self)
    }

    fn support_configure_env(&mut self) -> Option<ConfigureEnvOps<'_, Self>> {
        Some(self)
    }

    fn support_configure_startup_shell(&mut self) -> Option<ConfigureStartupShellOps<'_, Self>> {
        Some(self)
    }

    fn support_configure_working_dir(&mut self) -> Option<ConfigureWorkingDirOps<'_, Self>> {
        Some(self)
    }
}

impl ConfigureAslr for Adapter<'_, '_> {
    /// gdbstub calls the argument `enabled`, but it is true for `QDisableRandomization:1`.
    fn cfg_aslr(&mut self, disabled: bool) -> TargetResult<(), Self> {
        self.stub.launch.fixed_addresses = disabled;
        Ok(())
    }
}

/// More than the kernel lets a program start with.
const MAX_ENVIRONMENT: usize = 8 << 20;
/// What a variable counts for beside its text.
const VARIABLE_OVERHEAD: usize = 128;

impl ConfigureEnv for Adapter<'_, '_> {
    fn set_env(&mut self, key: &[u8], value: Option<&[u8]>) -> TargetResult<(), Self> {
        let [key, value] =
            [key, value.unwrap_or_default()].map(|text| OsStr::from_bytes(text).to_owned());
        let environment = &mut self.stub.launch.environment;
        let size =
            |(key, value): (&OsString, &OsString)| key.len() + value.len() + VARIABLE_OVERHEAD;
        let others = environment.iter().filter(|(other, _)| **other != key);
        if others.chain([(&key, &value)]).map(size).sum::<usize>() > MAX_ENVIRONMENT {
            let limit = Error::Limit { what: "bytes of environment", limit: MAX_ENVIRONMENT };
            self.failure = Some(limit.into());
            return Err(TargetError::NonFatal);
        }
        environment.insert(key, value);
        Ok(())
    }

    fn remove_env(&mut self, key: &[u8]) -> TargetResult<(), Self> {
        self.stub.launch.environment.remove(OsStr::from_bytes(key));
        Ok(())
    }

    fn reset_env(&mut self) -> TargetResult<(), Self> {
        self.stub.launch.environment = std::env::vars_os().collect();
        Ok(())
    }
}

impl ConfigureStartupShell for Adapter<'_, '_> {
    fn cfg_startup_with_shell(&mut self, enabled: bool) -> TargetResult<(), Self> {
        self.stub.launch.through_shell = enabled;
        Ok(())
    }
}

impl ConfigureWorkingDir for Adapter<'_, '_> {
    fn cfg_working_dir(&mut self, directory: Option<&[u8]>) -> TargetResult<(), Self> {
        self.stub.launch.directory = directory.map(|path| OsStr::from_bytes(path).into());
        Ok(())
    }
}

impl CatchSyscalls for Adapter<'_, '_> {
    fn enable_catch_syscalls(
        &mut self,
        numbers: Option<SyscallNumbers<'_, u64>>,
    ) -> TargetResult<(), Self> {
        let filter =
            numbers.map_or(SyscallFilter::All, |numbers| SyscallFilter::Only(numbers.collect()));
        self.change(|engine, pid| engine.points(pid).catch_syscalls(filter)).map(drop)
    }

    fn disable_catch_syscalls(&mut self) -> TargetResult<(), Self> {
        self.change(|engine, pid| engine.points(pid).catch_syscalls(SyscallFilter::None)).map(drop)
    }
}
