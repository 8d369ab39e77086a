//! Finds a process by its name.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use super::process;
use crate::logging::say;

/// Only root can subscribe to the kernel's process events, so waiting means looking again.
const SEARCH_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Debug, thiserror::Error)]
pub(crate) enum FindError {
    #[error("No process is named {0}. With --wait, Ferrule waits for one.")]
    None(String),
    #[error("Several processes are named {name}. Attach to one by its id:{candidates}")]
    Several { name: String, candidates: String },
    #[error("No process is named {0}.")]
    NoneNow(String),
    #[error("Several processes are named {name}. Choose one by its id: {ids}")]
    SeveralIds { name: String, ids: String },
}

/// The one live process, other than the stub, that goes by `name`.
pub(crate) async fn find_process(name: &OsStr, wait: bool) -> Result<i32, FindError> {
    let shown = name.display().to_string();
    let mut found = search(name);
    if wait && found.is_empty() {
        say!("Waiting for a process named {shown}");
        while found.is_empty() {
            tokio::time::sleep(SEARCH_INTERVAL).await;
            found = search(name);
        }
    }
    match found[..] {
        [] => Err(FindError::None(shown)),
        [pid] => Ok(pid),
        _ => {
            let line = |&pid: &i32| {
                let command = process::command_line(pid).replace(char::is_control, "?");
                format!("\n{pid:>9}  {command:.100}")
            };
            Err(FindError::Several { name: shown, candidates: found.iter().map(line).collect() })
        }
    }
}

/// As [`find_process`] with no waiting, and with an error of one line.
pub(crate) fn find_process_now(name: &OsStr) -> Result<i32, FindError> {
    let shown = name.display().to_string().replace(char::is_control, "?");
    match &search(name)[..] {
        [] => Err(FindError::NoneNow(shown)),
        [pid] => Ok(*pid),
        several => {
            let ids: Vec<_> = several.iter().map(i32::to_string).collect();
            Err(FindError::SeveralIds { name: shown, ids: ids.join(" ") })
        }
    }
}

fn search(name: &OsStr) -> Vec<i32> {
    let own = std::process::id().cast_signed();
    let is_candidate = |pid| {
        process::stat(pid, pid).is_some_and(|stat| {
            // A leader that has exited is a zombie even while its other threads run.
            let dead = stat.state == 'Z' && stat.num_threads <= 1;
            let is_copy = stat.comm == process::SNAPSHOT_NAME;
            !is_copy && pid != own && stat.ppid != own && !dead && !process::is_kernel_thread(&stat)
        })
    };
    process::all().into_iter().filter(|&pid| goes_by(pid, name) && is_candidate(pid)).collect()
}

/// The kernel cuts its name for a process short, so the command and the executable count too.
fn goes_by(pid: i32, name: &OsStr) -> bool {
    let matches = |path: &Path| path == name || path.file_name() == Some(name);
    process::name(pid).is_some_and(|short| short == name.as_bytes())
        || process::arguments(pid).first().is_some_and(|c| matches(OsStr::from_bytes(c).as_ref()))
        || fs::read_link(format!("/proc/{pid}/exe")).is_ok_and(|path| matches(&path))
}
