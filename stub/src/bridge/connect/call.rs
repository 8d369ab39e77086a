//! Reaching the stub and greeting it, on a thread of its own, since the client must not wait unheard.

use std::ffi::OsString;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill};
use nix::unistd::Pid;

use super::console::Console;
use super::notices::Notices;
use crate::bridge::carrier::{Interest, moved, wait};
use crate::bridge::channel::handshake::{self, ANNOUNCEMENT, Caller, Hello, Welcome};
use crate::bridge::channel::{Framer, Gauge};
use crate::bridge::key::Key;
use crate::bridge::packets::{self, Packet};
use crate::transport::{DialError, Dialer, Endpoint, Stream};

/// How long a stub may take to start listening.
const STARTUP: Duration = Duration::from_secs(5);
/// How long a stub may take to answer. A command has no limit, since it may ask for a password.
const ANSWER: Duration = Duration::from_secs(15);
/// A connection that may have been made just as the network went gets less.
const ANSWER_AGAIN: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(100);
/// How long a command gets to end by itself. gdb gives the bridge five seconds.
const COMMAND_END: Duration = Duration::from_secs(2);
const MAX_UNFRAMED: usize = 4096;

/// Where the stub is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Address {
    Endpoint(Endpoint),
    /// Its standard input and output lead to the stub.
    Command(Vec<OsString>),
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(transparent)]
    Dial(#[from] DialError),
    #[error("Cannot run {0}: {1}.")]
    Command(String, io::Error),
    #[error("The stub closed the connection without answering.")]
    Closed,
    #[error(
        "Nothing answers. Is the stub running there, and at the same baud rate if it is a serial line?"
    )]
    Silent,
    #[error("Cannot connect: {0}.")]
    Refused(String),
    #[error("Cannot connect: {0}.")]
    Handshake(#[from] handshake::Error),
    #[error(
        "Cannot connect: the stub does not know this version of the bridge, so it cannot use the key."
    )]
    NoBridge,
    #[error("Interrupted.")]
    Cancelled,
}

pub(super) enum Reached {
    Bridge {
        stream: Stream,
        framer: Framer,
        welcome: Welcome,
        gauge: Gauge,
    },
    /// A stub that knows only the plain protocol.
    Plain(Stream),
}

/// The way to the stub, which may be taken many times.
pub(super) struct Route {
    address: Address,
    dialer: Dialer,
    key: Option<Key>,
    notices: Notices,
    command: Option<Running>,
}

/// A call in progress. Dropping it hangs up.
pub(super) struct Call {
    /// It ends when the thread does, and the thread gives up when it is shut.
    done: UnixStream,
    thread: Option<JoinHandle<(Route, Result<Reached, Error>)>>,
}

impl Call {
    /// A bridge that returns keeps trying until `deadline`, whatever goes wrong.
    pub(super) fn place(
        mut route: Route,
        hello: Hello,
        deadline: Option<Instant>,
    ) -> io::Result<Self> {
        let (done, cancel) = UnixStream::pair()?;
        let thread = thread::Builder::new().spawn(move || {
            let outcome = route.reach(
                hello,
                deadline.unwrap_or_else(|| Instant::now() + STARTUP),
                cancel.as_fd(),
            );
            (route, outcome)
        })?;
        Ok(Self { done, thread: Some(thread) })
    }

    pub(super) fn done(&self) -> Interest<'_> {
        Interest::Read(self.done.as_fd())
    }

    pub(super) fn finish(mut self) -> (Route, Result<Reached, Error>) {
        let thread = self.thread.take().expect("only this and `drop` take it");
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        // Either fails only if the thread has ended. Its route restores a serial line's settings.
        let _ = self.done.shutdown(std::net::Shutdown::Both);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Route {
    pub(super) fn new(address: Address, key: Option<Key>, notices: Notices) -> Self {
        Self { address, dialer: Dialer::default(), key, notices, command: None }
    }

    /// A command is not run twice, since it would start another stub.
    pub(super) fn can_return(&self) -> bool {
        matches!(&self.address, Address::Endpoint(endpoint) if *endpoint != Endpoint::Stdio)
    }

    fn reach(
        &mut self,
        hello: Hello,
        deadline: Instant,
        cancel: BorrowedFd,
    ) -> Result<Reached, Error> {
        loop {
            let error = match self.open().and_then(|stream| self.greet(stream, hello, cancel)) {
                Ok(reached) => return Ok(reached),
                Err(error) => error,
            };
            let may_pass = match &error {
                Error::Dial(error) => hello.is_returning || error.may_pass(),
                Error::Closed | Error::Silent => hello.is_returning,
                _ => false,
            };
            if !may_pass || Instant::now() >= deadline {
                return Err(error);
            }
            if wait(&[Some(Interest::Read(cancel))], Some(Instant::now() + RETRY))[0] {
                return Err(Error::Cancelled);
            }
        }
    }

    fn open(&mut self) -> Result<Stream, Error> {
        match &self.address {
            Address::Endpoint(endpoint) => Ok(self.dialer.dial(endpoint)?),
            Address::Command(words) => {
                let (stream, running) = Running::start(words, self.notices.clone())
                    .map_err(|error| Error::Command(words[0].display().to_string(), error))?;
                self.command = Some(running);
                Ok(stream)
            }
        }
    }

    /// How long to wait before announcing again. A TCP port may lead to a serial line too.
    fn repeat_interval(&self) -> Duration {
        match self.dialer.baud() {
            Some(baud) => Duration::from_millis(300) + Duration::from_secs(3000) / baud.max(300),
            None => Duration::from_secs(if self.can_return() { 2 } else { 3600 }),
        }
    }

    fn greet(
        &mut self,
        stream: Stream,
        hello: Hello,
        cancel: BorrowedFd,
    ) -> Result<Reached, Error> {
        let mut caller = Caller::new(hello, self.key.as_ref())?;
        let (began, mut listener) = (Instant::now(), Listener::default());
        let limit = self
            .can_return()
            .then_some(began + if hello.is_returning { ANSWER_AGAIN } else { ANSWER });
        let (mut announcement, mut due, mut announced, mut unknown) = (Vec::new(), began, 0, 0);
        packets::push_framed(&mut announcement, &caller.announcement);
        loop {
            if Instant::now() >= due {
                if limit.is_some_and(|limit| due >= limit) {
                    return Err(Error::Silent);
                }
                // If it does not all fit, the line is stuck, and the next time may do better.
                let _ = stream.write(&announcement);
                (due, announced) = (Instant::now() + self.repeat_interval(), announced + 1);
            }
            let Some(Packet { body, is_intact, .. }) =
                listener.next(&stream, due, cancel, &self.notices)?
            else {
                continue;
            };
            match &body[..] {
                _ if !is_intact || body.starts_with(ANNOUNCEMENT) => {}
                _ if Caller::is_welcome(&body) => match caller.open(&body) {
                    Ok((welcome, mut framer)) => {
                        framer.feed(&listener.input, &mut Vec::new());
                        let gauge = Gauge::first_guess(began.elapsed(), self.dialer.baud());
                        return Ok(Reached::Bridge { stream, framer, welcome, gauge });
                    }
                    // A serial line may still hold the answer to an earlier call.
                    Err(_) if self.dialer.baud().is_some() => {}
                    Err(handshake::Error::Damaged) => {}
                    Err(error) => return Err(error.into()),
                },
                [b'E', b'.', reason @ ..] => {
                    return Err(Error::Refused(String::from_utf8_lossy(reason).into()));
                }
                [] => {
                    unknown += 1;
                    let _ = stream.write(b"+");
                    // On a serial line, the announcement may have been damaged into something else.
                    if unknown < 2 && self.dialer.baud().is_some() {
                        due = Instant::now();
                    } else if self.key.is_some() || hello.is_returning {
                        return Err(Error::NoBridge);
                    } else {
                        // The replies to any other announcements must not reach the client.
                        let quiet =
                            Instant::now() + self.repeat_interval().min(Duration::from_secs(2));
                        while unknown < announced
                            && listener.next(&stream, quiet, cancel, &self.notices)?.is_some()
                        {
                            unknown += 1;
                            let _ = stream.write(b"+");
                        }
                        return Ok(Reached::Plain(stream));
                    }
                }
                // It is for an earlier client, and the stub will say nothing else until it is taken.
                _ => _ = stream.write(b"+"),
            }
        }
    }
}

/// Reads plain packets, and shows the text between them.
#[derive(Default)]
struct Listener {
    input: Vec<u8>,
    console: Console,
}

impl Listener {
    /// `None` at the deadline.
    fn next(
        &mut self,
        stream: &Stream,
        deadline: Instant,
        cancel: BorrowedFd,
        notices: &Notices,
    ) -> Result<Option<Packet>, Error> {
        loop {
            let (mut rest, mut skipped) = (&self.input[..], Vec::new());
            let packet = packets::take(&mut rest, false, &mut skipped);
            self.input.drain(
                ..self.input.len()
                    - rest.len().min(if packet.is_some() { usize::MAX } else { MAX_UNFRAMED }),
            );
            self.console.lines(&skipped).into_iter().for_each(|line| notices.say(line));
            if packet.is_some() || Instant::now() >= deadline {
                return Ok(packet);
            }
            match wait(
                &[Some(Interest::Read(stream.input())), Some(Interest::Read(cancel))],
                Some(deadline),
            )[..]
            {
                [_, true] => return Err(Error::Cancelled),
                [true, _] => {
                    let mut buffer = [0; MAX_UNFRAMED];
                    let count = moved(stream.read(&mut buffer)).ok_or(Error::Closed)?;
                    self.input.extend_from_slice(&buffer[..count]);
                }
                _ => {}
            }
        }
    }
}

/// The link's command.
struct Running {
    child: Child,
    /// It ends when the command's standard error has.
    quiet: UnixStream,
}

impl Running {
    fn start(words: &[OsString], notices: Notices) -> io::Result<(Stream, Self)> {
        let (ours, theirs) = UnixStream::pair()?;
        let (input, output) =
            (std::os::fd::OwnedFd::from(theirs.try_clone()?), std::os::fd::OwnedFd::from(theirs));
        // The command would inherit the signals that the bridge blocks.
        let mask = SigSet::empty().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        let child = Command::new(&words[0])
            .args(&words[1..])
            .stdin(input)
            .stdout(output)
            .stderr(Stdio::piped())
            .spawn();
        mask.thread_set_mask()?;
        let (mut child, (quiet, speaking)) = (child?, UnixStream::pair()?);
        let mut errors = child.stderr.take();
        thread::Builder::new().spawn(move || {
            let (mut buffer, _speaking) = ([0; 4096], speaking);
            while let Some(Ok(count @ 1..)) = errors.as_mut().map(|errors| errors.read(&mut buffer))
            {
                notices.pass_on(&buffer[..count]);
            }
        })?;
        Ok((Stream::of(ours.into())?, Self { child, quiet }))
    }
}

impl Drop for Running {
    /// Drop the stream first: its end is what tells the command to finish.
    fn drop(&mut self) {
        let is_quiet = || {
            wait(&[Some(Interest::Read(self.quiet.as_fd()))], Some(Instant::now() + COMMAND_END))[0]
        };
        if !is_quiet() {
            // It has not been waited for, so the number is still its own.
            let _ = kill(Pid::from_raw(self.child.id().cast_signed()), Signal::SIGTERM);
        }
        let deadline = Instant::now() + COMMAND_END;
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(2));
        }
    }
}
