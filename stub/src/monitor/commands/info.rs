//! `info`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context as _, Result, ensure};

use super::help::only_subcommands;
use crate::host::maps::Mapping;
use crate::host::process;
use crate::monitor::Thread;
use crate::monitor::context::Context;
use crate::monitor::inspect::addresses::describe_code;
use crate::monitor::inspect::threads::{offer_threads, thread_name};
use crate::monitor::language::arguments::{expect_none, last_word};
use crate::monitor::language::completion::Completer;
use crate::monitor::language::numbers::NumberList;
use crate::monitor::language::registry::{Builtin, Class};
use crate::monitor::language::table::{address, print_table};
use crate::monitor::language::text::{decode, from_os};

pub fn commands() -> Vec<Builtin> {
    let plain =
        |name, run, doc| Builtin { name, class: None, run, completer: Completer::None, doc };
    vec![
        Builtin {
            class: Some(Class::Status),
            ..plain(
                "info",
                |context, text| only_subcommands(context, "info", text),
                "Describe the program or the stub.\nExamples:\n  info threads",
            )
        },
        Builtin {
            completer: Completer::Callback(|context, tracker, text| {
                offer_threads(context, tracker, last_word(text));
                Ok(())
            }),
            ..plain(
                "info threads",
                threads,
                "List threads, with their state and the system call that they wait in.
Usage: info threads [ID]...
A * marks the current thread.
Examples:
  info threads",
            )
        },
        Builtin {
            completer: Completer::words(&["all"]),
            ..plain(
                "info processes",
                processes,
                "List the processes being debugged, or all on the target.
Usage: info processes [all]
Examples:
  info processes
  info processes all",
            )
        },
        plain("info maps", maps, "List the process's memory mappings.\nExamples:\n  info maps"),
        plain("info fds", descriptors, "List the process's open files.\nExamples:\n  info fds"),
        plain(
            "info libraries",
            libraries,
            "List the executable, the libraries and the vDSO, and what is indexed of each.
Examples:
  info libraries",
        ),
        Builtin {
            class: Some(Class::Breakpoints),
            ..plain(
                "info breakpoints",
                breakpoints,
                "List the breakpoints and watchpoints that the stub holds, and how each is done.
gdb takes them out at each stop, so those are listed too. A new one shows once the program has run.
Examples:
  info breakpoints",
            )
        },
        plain("info link", link, "Describe the connection to the client.\nExamples:\n  info link"),
    ]
}

fn task_file(thread: Thread, name: &str) -> String {
    let bytes = fs::read(format!("/proc/{}/task/{}/{name}", thread.pid, thread.tid));
    decode(bytes.unwrap_or_default().trim_ascii_end())
}

fn thread_state(thread: Thread) -> &'static str {
    match process::stat(thread.pid, thread.tid).map(|stat| stat.state) {
        _ if thread.is_stopped => "stopped",
        Some('S' | 'I') => "sleeping",
        Some('D') => "in disk sleep",
        Some('T' | 't') => "stopped by job control",
        Some('Z' | 'X') | None => "exited",
        Some(_) => "running",
    }
}

fn threads(context: &mut Context, text: &str) -> Result<()> {
    let list = NumberList::parse(text, &context.monitor.variables)?;
    let current = context.thread().ok();
    let mut rows = Vec::new();
    for thread in
        context.target.threads().into_iter().filter(|thread| list.selects(thread.tid.into()))
    {
        context.tick()?;
        let marker = if current == Some(thread) { "*" } else { " " };
        let (id, state) = (format!("{marker} {}", thread.tid), thread_state(thread).into());
        rows.push([
            id,
            thread.pid.to_string(),
            state,
            context.target.system_call(thread).unwrap_or("-".into()),
            thread_name(context, thread),
        ]);
    }
    match text {
        _ if !rows.is_empty() => {
            print_table(context, ["  Thread", "Process", "State", "System call", "Name"], rows)
        }
        "" => context.say("No threads."),
        _ => context.say(format!("Thread {text} was not found.")),
    }
}

fn processes(context: &mut Context, text: &str) -> Result<()> {
    ensure!("all".starts_with(text), "Usage: info processes [all]");
    let mut debugged: Vec<_> = context.target.threads().iter().map(|thread| thread.pid).collect();
    debugged.dedup();
    let pids = if text.is_empty() { debugged.clone() } else { process::all() };
    let rows = pids.into_iter().filter_map(|pid| {
        let stat = process::stat(pid, pid)?;
        let is_debugged = if debugged.contains(&pid) { "yes" } else { "no" };
        let [id, parent, threads] =
            [pid.into(), stat.ppid.into(), stat.num_threads].map(|n| n.to_string());
        Some([id, parent, threads, is_debugged.into(), process::command_line(pid)])
    });
    match rows.collect::<Vec<_>>() {
        rows if rows.is_empty() => context.say("No processes are being debugged."),
        rows => print_table(context, ["Process", "Parent", "Threads", "Debugged", "Command"], rows),
    }
}

fn mapped_path(mapping: &Mapping) -> String {
    from_os(&mapping.path) + if mapping.is_deleted { " (deleted)" } else { "" }
}

fn maps(context: &mut Context, text: &str) -> Result<()> {
    expect_none("info maps", text)?;
    let rows = context.target.mappings(context.thread()?)?.into_iter().map(|mapping| {
        let (path, Mapping { range, permissions, offset, .. }) = (mapped_path(&mapping), mapping);
        let size = format!("{:#x}", range.end - range.start);
        [address(range.start), address(range.end), size, permissions, format!("{offset:#x}"), path]
    });
    print_table(context, ["Start", "End", "Size", "Mode", "Offset", "File"], rows)
}

fn descriptors(context: &mut Context, text: &str) -> Result<()> {
    expect_none("info fds", text)?;
    let thread = context.thread()?;
    let directory = format!("/proc/{}/fd", thread.tid);
    fs::read_dir(&directory).with_context(|| format!("Cannot read {directory}"))?;
    let rows = process::numbered(&directory).into_iter().filter_map(|number| {
        let link = format!("{directory}/{number}");
        // The link's own permissions tell how the file was opened.
        let mode = fs::symlink_metadata(&link).ok()?.permissions().mode();
        let mode = [(0o400, 'r'), (0o200, 'w')]
            .map(|(bit, letter)| if mode & bit == 0 { '-' } else { letter });
        let details = task_file(thread, &format!("fdinfo/{number}"));
        let position = details.lines().find_map(|line| line.strip_prefix("pos:")).unwrap_or("-");
        let file = from_os(fs::read_link(&link).ok()?);
        Some([number.to_string(), mode.iter().collect(), position.trim().into(), file])
    });
    print_table(context, ["Fd", "Mode", "Position", "File"], rows)
}

fn libraries(context: &mut Context, text: &str) -> Result<()> {
    expect_none("info libraries", text)?;
    let program = context.program()?;
    let rows = program.modules.iter().map(|module| {
        let index = module.summary().map_or("not indexed yet".into(), |summary| {
            let origins = summary.origins.iter().map(|origin| format!(", {origin}"));
            let origins: String = origins.collect();
            format!("{} symbols, {} bytes of names{origins}", summary.symbols, summary.name_bytes)
        });
        [
            address(module.range.start),
            address(module.range.end),
            mapped_path(&module.mapping),
            index,
        ]
    });
    print_table(context, ["Start", "End", "Module", "Index"], rows)?;
    for module in &program.modules {
        for warning in module.warnings() {
            context.say(format!("warning: {}: {warning}", decode(module.path())))?;
        }
    }
    Ok(())
}

fn breakpoints(context: &mut Context, text: &str) -> Result<()> {
    expect_none("info breakpoints", text)?;
    let (threads, outer) = (context.target.threads(), context.thread);
    let mut rows = Vec::new();
    for point in context.target.breakpoints() {
        context.thread = threads.iter().copied().find(|thread| thread.pid == point.pid);
        let program = context.thread.and_then(|_| context.program().ok());
        let place = program
            .and_then(|program| describe_code(context, &program, point.address, point.address));
        let kind = point
            .length
            .map_or(point.kind.into(), |length| format!("{}, {length} bytes", point.kind));
        rows.push([
            point.pid.to_string(),
            address(point.address),
            kind,
            place.unwrap_or("-".into()),
            point.mechanism,
        ]);
    }
    context.thread = outer;
    if rows.is_empty() {
        return context.say("The stub holds no breakpoints or watchpoints now.");
    }
    print_table(context, ["Process", "Address", "Kind", "Symbol", "Mechanism"], rows)
}

fn link(context: &mut Context, text: &str) -> Result<()> {
    expect_none("info link", text)?;
    context
        .target
        .link()
        .iter()
        .try_for_each(|(label, fact)| context.say(format!("{label}: {fact}")))
}
