//! `--init`: monitor commands that run before any client has come.

use std::ops::ControlFlow;

use anyhow::Result;

use super::{EngineTarget, Removed, Stub, check_termination, error_text};
use crate::logging::say;
use crate::monitor::{Console, Interrupted};

impl Stub {
    /// Runs `--init` once the program is there, so that the file can look at it. Breaks if the file
    /// says `exit`.
    pub(crate) fn run_init_file(&mut self) -> Result<ControlFlow<()>> {
        let Self { monitor, engine, config, .. } = self;
        let Some(path) = &config.init else { return Ok(ControlFlow::Continue(())) };
        let current = engine.processes().flat_map(|pid| engine.threads_of(pid)).next();
        let (link, removed) = (Vec::new(), &Removed::new());
        let copy_limit = config.copy_limit;
        let mut target =
            EngineTarget { engine, current, link, removed, copy_limit, wants_exit: false };
        let result = monitor.source(path, &mut target, &mut Terminal::default());
        result.map_err(|error| anyhow::anyhow!(error_text(&error)))?;
        Ok(if target.wants_exit { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    }
}

/// The stub's standard error, a line at a time. Its standard output may be the link.
#[derive(Default)]
struct Terminal(Vec<u8>);

impl Console for Terminal {
    fn write(&mut self, text: &[u8]) -> Result<()> {
        self.0.extend_from_slice(text);
        if let Some(end) = self.0.iter().rposition(|&byte| byte == b'\n') {
            say!("{}", String::from_utf8_lossy(&self.0[..end]));
            self.0.drain(..=end);
        }
        Ok(())
    }

    fn tick(&mut self) -> Result<()> {
        check_termination().map_err(|reason| Interrupted(reason.into()).into())
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if !self.0.is_empty() {
            let _ = self.write(b"\n");
        }
    }
}
