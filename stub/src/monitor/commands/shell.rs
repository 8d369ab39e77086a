//! `shell` and `pipe`.

use std::io::{ErrorKind, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus};

use anyhow::{Context as _, Result, bail, ensure};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::monitor::context::Context;
use crate::monitor::language::arguments::first_word;
use crate::monitor::language::completion::{Completer, Tracker, complete_option};
use crate::monitor::language::registry::{Builtin, Class};
use crate::monitor::language::text::to_os;

const EXIT_CODE: &str = "_shell_exitcode";
const EXIT_SIGNAL: &str = "_shell_exitsignal";
/// How often a silent child is looked at, and the client given a sign of life.
const TICK_MILLISECONDS: u8 = 100;
/// The most that a pipe can hold, and so the most that an exited shell can have left in it.
const MAX_LEFT_OVER: usize = 1 << 20;

pub fn commands() -> Vec<Builtin> {
    vec![
        Builtin {
            name: "shell",
            class: Some(Class::Support),
            run: shell,
            completer: Completer::File,
            doc: "Run a shell command on the target.
Usage: shell COMMAND
It sets $_shell_exitcode or $_shell_exitsignal. The stub does nothing else until it ends.
Examples:
  shell uname -m
  !exit 3
  show $_shell_exitcode",
        },
        Builtin {
            name: "pipe",
            class: Some(Class::Support),
            run: pipe,
            completer: Completer::Callback(complete_pipe),
            doc: "Send a command's output through a shell command on the target.
Usage: pipe [COMMAND] | SHELL
       pipe -d DELIMITER [COMMAND] DELIMITER SHELL
Without COMMAND, the previous command runs again. Only the result crosses the link.
Examples:
  pipe info maps | grep stack
  || wc -l
  pipe -d XX echo a|b XX tr a-z A-Z",
        },
    ]
}

fn check_allowed(context: &Context) -> Result<()> {
    ensure!(context.monitor.allows_shell, "Shell commands are turned off by --no-shell-commands.");
    Ok(())
}

fn shell(context: &mut Context, command: &str) -> Result<()> {
    check_allowed(context)?;
    ensure!(!command.is_empty(), "Usage: shell COMMAND. There is no interactive shell.");
    run(context, command, &[])
}

/// The delimiter, and the text that it divides.
fn delimiter(text: &str) -> Result<(&str, &str)> {
    match first_word(text) {
        ("-d", "") => bail!("-d needs a delimiter."),
        ("-d", rest) => Ok(first_word(rest)),
        (glued, _) if glued.starts_with("-d") => bail!("Put a blank between -d and the delimiter."),
        _ => Ok(("|", text)),
    }
}

fn pipe(context: &mut Context, text: &str) -> Result<()> {
    // Whatever happens, this line is not one to repeat.
    context.repeatable = Some(context.monitor.previous.clone());
    check_allowed(context)?;
    ensure!(!text.is_empty(), "Usage: pipe [-d DELIMITER] [COMMAND] | SHELL");
    let (delimiter, text) = delimiter(text)?;
    let (line, command) = text.split_once(delimiter).with_context(|| {
        format!("The delimiter \"{delimiter}\" is missing before the shell command.")
    })?;
    ensure!(
        !command.trim_ascii().is_empty(),
        "The shell command is missing after \"{delimiter}\"."
    );
    let line = context.line_or_previous(line.trim_ascii())?;
    let (output, result) = context.capture(|context| context.execute(&line));
    context.repeatable = Some(Some(line));
    // A command that fails at once would only have the shell complain of empty input.
    if result.is_ok() || !output.is_empty() {
        run(context, command.trim_ascii(), &output)?;
    }
    result
}

fn complete_pipe(context: &mut Context, tracker: &mut Tracker, text: &str) -> Result<()> {
    if complete_option(tracker, text, &["-d"]) {
        return Ok(());
    }
    let (delimiter, line) = delimiter(text)?;
    match line.split_once(delimiter) {
        Some((_, command)) => Completer::File.run(context, tracker, command),
        None if line.is_empty() && text.ends_with(delimiter) => Ok(()),
        None => Completer::Line.run(context, tracker, line),
    }
}

/// The child is reaped here, before the engine can next wait for any child.
fn run(context: &mut Context, command: &str, input: &[u8]) -> Result<()> {
    let (mut child, feed, output) =
        spawn(command).with_context(|| format!("Cannot start \"{command}\""))?;
    let relayed = relay(context, &mut child, (feed, input), output);
    if relayed.is_err() {
        // If this fails, they have all gone already.
        let _ = killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL);
    }
    let status = child.wait().with_context(|| format!("Cannot wait for \"{command}\""))?;
    record(context, status)?;
    relayed
}

fn spawn(command: &str) -> Result<(Child, PipeWriter, PipeReader)> {
    let ((stdin, feed), (output, stdout)) = (std::io::pipe()?, std::io::pipe()?);
    for own_end in [feed.as_fd(), output.as_fd()] {
        fcntl(own_end, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    }
    let mut shell = Command::new("/bin/sh");
    shell.arg("-c").arg(to_os(command)).process_group(0);
    shell.stdin(stdin).stderr(stdout.try_clone()?).stdout(stdout);
    crate::sys::child::unblock_signals(&mut shell);
    Ok((shell.spawn()?, feed, output))
}

/// Feeds the child and drains it together, so that neither waits for the other, until the shell
/// exits. What it has left running in the background is not waited for.
fn relay(
    context: &mut Context,
    child: &mut Child,
    (feed, mut input): (PipeWriter, &[u8]),
    output: PipeReader,
) -> Result<()> {
    let (mut feed, mut output) = (Some(feed), Some(output));
    let mut buffer = [0; 16 << 10];
    let mut left_over = 0;
    loop {
        let has_exited = child.try_wait()?.is_some();
        match feed.as_mut().map(|feed| feed.write(input)) {
            Some(Ok(written)) if written < input.len() => input = &input[written..],
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => {}
            // It is all written, or the child wants no more, as with `head -1`.
            _ => feed = None,
        }
        let read = match output.as_mut().map(|output| output.read(&mut buffer)) {
            Some(Ok(read @ 1..)) => read,
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => 0,
            _ => {
                output = None;
                0
            }
        };
        context.write(&buffer[..read])?;
        left_over += if has_exited { read } else { 0 };
        if has_exited && (read == 0 || left_over > MAX_LEFT_OVER) {
            return Ok(());
        }
        context.tick()?;
        let mut waits = Vec::new();
        waits.extend(feed.as_ref().map(|feed| PollFd::new(feed.as_fd(), PollFlags::POLLOUT)));
        waits.extend(output.as_ref().map(|output| PollFd::new(output.as_fd(), PollFlags::POLLIN)));
        // With both pipes closed, the exit is normally a moment away.
        let patience = if waits.is_empty() { 1 } else { TICK_MILLISECONDS };
        let _ = poll(&mut waits, if has_exited { 0 } else { patience });
    }
}

fn record(context: &mut Context, status: ExitStatus) -> Result<()> {
    let variables = &mut context.monitor.variables;
    variables.retain(|name, _| name != EXIT_CODE && name != EXIT_SIGNAL);
    let (name, value) = match (status.code(), status.signal()) {
        (Some(code), _) => (EXIT_CODE, code),
        (_, Some(signal)) => (EXIT_SIGNAL, signal),
        _ => return context.say("warning: the shell neither exited nor was killed by a signal."),
    };
    variables.insert(name.into(), value.into());
    Ok(())
}
