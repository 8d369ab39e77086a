//! What outlives each client: the engine, the monitor, the launch settings and the program's
//! terminal. Knows no packets.

mod console;
mod foreground;
mod init_file;
mod monitor_target;
mod snapshots;
mod supervisor;

use std::io::Write;
use std::os::unix::ffi::OsStrExt;

use crate::cli::{Config, Start};
use crate::inferior::{self, Arguments, Engine, Event, Exit, Launch, LaunchError, Pid, Report};
use crate::logging::say;
use crate::monitor::Monitor;
use crate::sys::spawn::Streams;
use crate::transport::Listener;
use console::Console;
use foreground::Foreground;
pub(crate) use monitor_target::{
    EngineTarget, Removed, breakpoints_in, check_termination, error_text, keyed,
};
pub(crate) use snapshots::{core_of_copy, explain_attach};
use supervisor::Supervisor;

pub(crate) struct Stub {
    pub(crate) config: Config,
    pub(crate) engine: Engine,
    pub(crate) console: Console,
    /// The stub stays when its programs have gone, as `--multi` or a client has asked.
    pub(crate) extended: bool,
    pub(crate) launch: Launch,
    pub(crate) monitor: Monitor,
    /// With `--run`.
    pub(crate) supervisor: Option<Supervisor>,
    foreground: Foreground,
    link: Link,
    /// A client has said that it runs programs, so the stub is to stay for it.
    asked_to_stay: bool,
}

/// Where the link is. Nothing else may use the standard streams while they carry it.
#[derive(Clone, Copy, PartialEq)]
enum Link {
    Stdio,
    OwnTerminal,
    Elsewhere,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct AttachError(String);

impl Stub {
    pub(crate) fn new(config: Config, listener: &Listener) -> anyhow::Result<Self> {
        let (program, words) = match &config.start {
            Start::Launch { program, args } => (Some(program.clone()), &args[..]),
            _ => (None, &[][..]),
        };
        let words: Vec<Vec<u8>> = words.iter().map(|word| word.as_bytes().to_vec()).collect();
        let launch = Launch {
            program,
            arguments: if config.escape_args {
                Arguments::Exact(words)
            } else {
                Arguments::unescaped(&words)
            },
            wrapper: inferior::parse_wrapper(&config.wrapper, config.as_gdbserver),
            environment: std::env::vars_os().collect(),
            directory: None,
            fixed_addresses: config.disable_randomization,
            through_shell: config.startup_with_shell,
        };
        let console = match config.forward_output || listener.is_own_terminal() {
            true => Console::open()
                .map_err(|error| anyhow::anyhow!("Cannot open a pty for the program: {error}"))?,
            false => Console::default(),
        };
        Ok(Self {
            engine: Engine::default(),
            console,
            extended: config.multi,
            launch,
            monitor: Monitor::new(config.shell_commands),
            supervisor: None,
            foreground: Foreground::default(),
            link: match listener {
                _ if listener.uses_stdio() => Link::Stdio,
                _ if listener.is_own_terminal() => Link::OwnTerminal,
                _ => Link::Elsewhere,
            },
            asked_to_stay: false,
            config,
        })
    }

    pub(crate) fn launch(&mut self) -> Result<Pid, LaunchError> {
        let streams = match (self.link, self.console.terminal()) {
            (Link::OwnTerminal, Some(terminal)) => Streams::Terminal(terminal),
            (Link::Elsewhere, output) => Streams::Inherited(output),
            (_, output) => Streams::AwayFromStdio(output),
        };
        let shares_terminal = matches!(streams, Streams::Inherited(_));
        let pid = self.engine.launch(&self.launch, streams)?;
        self.foreground.program = shares_terminal.then_some(pid);
        say!(
            "Process {} created; pid = {pid}",
            self.launch.program.as_deref().unwrap_or_default().display()
        );
        Ok(pid)
    }

    pub(crate) fn attach(&mut self, pid: i32) -> Result<Pid, AttachError> {
        let pid = self.engine.attach(pid).map_err(|it| AttachError(explain_attach(pid, it)))?;
        say!("Attached; pid = {pid}");
        Ok(pid)
    }

    /// The client has connected with `target extended-remote`.
    pub(crate) fn stay(&mut self) {
        (self.extended, self.asked_to_stay) = (true, true);
    }

    pub(crate) fn take_snapshot(&mut self, pid: i32) -> anyhow::Result<()> {
        snapshots::show(&mut self.engine, pid, self.config.copy_limit)?
            .iter()
            .for_each(|line| say!("{line}"));
        // Tools wait for these words.
        self.engine.processes().for_each(|pid| say!("Attached; pid = {pid}"));
        Ok(())
    }

    /// With `--run`, sets the program going.
    pub(crate) fn supervise(&mut self) {
        let program = self.engine.processes().next().filter(|_| self.config.run);
        if let Some(program) = program {
            self.lend_terminal();
            self.supervisor = Some(Supervisor::start(&mut self.engine, program));
        }
    }

    /// Whether the stub has nothing left to serve.
    pub(crate) fn is_done(&self) -> bool {
        (!self.extended || self.config.run) && !self.engine.has_processes()
    }

    /// Lets the launched program read the terminal and take its Ctrl-C.
    pub(crate) fn lend_terminal(&mut self) {
        self.foreground.lend();
    }

    pub(crate) fn client_left(&mut self) {
        self.foreground.reclaim();
        self.engine.forget_client();
        if let Some(supervisor) = &mut self.supervisor {
            supervisor.note_client_left();
            self.lend_terminal();
        }
        // To gdbserver, `--multi` only means that it may start with no program.
        if self.config.as_gdbserver {
            self.extended = self.asked_to_stay;
        }
    }

    /// Whether `--detach-after` has anything to count down to.
    pub(crate) fn is_holding(&self) -> bool {
        self.supervisor.as_ref().is_none_or(|supervisor| supervisor.is_holding(&self.engine))
    }

    pub(crate) fn release_all(&mut self) {
        if let Some(supervisor) = &mut self.supervisor {
            say!("No client came. Letting the program go on.");
            return supervisor.let_run(&mut self.engine);
        }
        self.engine.welcome_client();
        for pid in self.engine.processes().collect::<Vec<_>>() {
            say!("No client came. Detaching from process {pid}");
            let _ = self.engine.release(pid);
        }
    }

    /// Keeps running programs going while no client is connected.
    pub(crate) fn work_unattended(&mut self) {
        self.engine.advance();
        while let Some(report) = self.engine.take_report() {
            self.note_exit(&report);
            let Self { supervisor, engine, monitor, .. } = self;
            let is_caught =
                supervisor.as_mut().is_some_and(|it| it.catch(engine, monitor, &report));
            if !is_caught && self.engine.process_of(report.tid).is_some() {
                let _ = self.engine.run_unattended(report.pid);
            }
        }
        self.print_command_output();
    }

    pub(crate) fn note_exit(&mut self, report: &Report) {
        self.supervisor.iter_mut().for_each(|supervisor| supervisor.note_exit(report));
        match report.event {
            Event::Exited(Exit::Code(code)) => say!("\nChild exited with status {code}"),
            Event::Exited(Exit::Signal(signal)) => {
                say!("\nChild terminated with signal = {:#x}", signal.number())
            }
            _ => return,
        }
        if self.foreground.program == Some(report.pid) {
            self.foreground.reclaim();
        }
    }

    /// Sends what `dprintf` has printed to where the program's own output goes.
    pub(crate) fn print_command_output(&mut self) {
        let text = std::mem::take(&mut self.engine.printed);
        if text.is_empty() {
            return;
        }
        if self.console.terminal().is_some() {
            self.console.append(&text);
        } else if self.link != Link::Elsewhere {
            let _ = std::io::stderr().write_all(&text);
        } else {
            let _ = std::io::stdout().write_all(&text).and_then(|()| std::io::stdout().flush());
        }
    }
}
