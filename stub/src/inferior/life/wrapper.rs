//! The command that a program is started through, and telling when that has reached the program.

use std::ffi::OsString;
use std::fs;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::launch::Arguments;
use super::shell;
use crate::host::process;
use crate::inferior::Tid;

/// The words of `--wrapper`. gdbserver hands them to the shell as they are. Under our own name each
/// stays one word, unless a lone one can only be meant as a command line.
pub(crate) fn parse_wrapper(words: &[OsString], as_gdbserver: bool) -> Option<Arguments> {
    let is_command_line = |word: &OsString| {
        shell::quote(word.as_bytes()) != word.as_bytes() && !Path::new(word).exists()
    };
    let bytes: Vec<Vec<u8>> = words.iter().map(|word| word.as_bytes().to_vec()).collect();
    match words {
        [] => None,
        [only] if is_command_line(only) => Some(Arguments::ShellText(bytes.concat())),
        _ if as_gdbserver => Some(Arguments::ShellText(bytes.join(&b' '))),
        _ => Some(Arguments::Exact(bytes)),
    }
}

/// Whether a thread that has just made an exec is one more step on the way to `program`, as `env`
/// or a script's interpreter is. Such a step still has the program among its arguments.
pub(super) fn is_on_the_way(tid: Tid, program: &Path) -> bool {
    let identity = |path: &Path| fs::metadata(path).map(|file| (file.dev(), file.ino())).ok();
    let running = fs::read_link(tid.proc("exe")).unwrap_or_default();
    let (Some(name), Some(running_name)) = (program.file_name(), running.file_name()) else {
        return false;
    };
    // An interpreter runs a script, and the dynamic loader a program, with no further exec.
    let is_last = is_script(program)
        || running_name.as_bytes().starts_with(b"ld-")
        || running_name == name
        || identity(&tid.proc("exe")) == identity(program);
    let mentions = |word: &Vec<u8>| memchr::memmem::find(word, name.as_bytes()).is_some();
    !is_last && process::arguments(tid.0).iter().skip(1).any(mentions)
}

fn is_script(program: &Path) -> bool {
    let mut magic = [0; 4];
    let read = |mut file: fs::File| file.read_exact(&mut magic);
    program.is_file() && fs::File::open(program).and_then(read).is_ok() && magic != *b"\x7fELF"
}
