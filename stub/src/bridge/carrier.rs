//! A channel, joined to the connection that carries it at the moment.

use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::channel::{Channel, Error, Framer};
use crate::transport::Stream;

pub(super) const READ_SIZE: usize = 64 << 10;

pub(super) struct Carrier {
    pub(super) channel: Channel,
    stream: Option<Stream>,
    buffer: Vec<u8>,
    is_congested: bool,
    /// Bytes that have crossed, either way.
    pub(super) traffic: u64,
}

impl Carrier {
    pub(super) fn new(channel: Channel) -> Self {
        Self { channel, stream: None, buffer: vec![0; READ_SIZE], is_congested: false, traffic: 0 }
    }

    pub(super) fn attach(&mut self, stream: Stream, framer: Framer) -> Result<(), Error> {
        self.stream = Some(stream);
        self.channel.attach(framer, Instant::now())
    }

    pub(super) fn detach(&mut self) -> Option<Stream> {
        self.channel.detach();
        self.stream.take()
    }

    pub(super) fn is_attached(&self) -> bool {
        self.stream.is_some()
    }

    /// Writes as much as the connection takes without waiting.
    pub(super) fn flush(&mut self) -> Result<(), Error> {
        loop {
            let output = self.channel.output(Instant::now())?;
            self.is_congested = !output.is_empty();
            let Some(stream) = self.stream.as_ref().filter(|_| self.is_congested) else {
                return Ok(());
            };
            match moved(stream.write(output)) {
                Some(0) => return Ok(()),
                Some(count) => {
                    self.channel.advance(count);
                    self.traffic += count as u64;
                }
                // The other end's last words may still be there to read, and then the end is.
                None => {
                    let count = output.len();
                    self.channel.advance(count);
                }
            }
        }
    }

    /// Flushes, and waits until the connection or one of `others` is ready, or until `deadline`.
    /// Takes in what has arrived, and says which of the others are ready.
    pub(super) fn wait<const N: usize>(
        &mut self,
        others: [Option<Interest>; N],
        deadline: Option<Instant>,
    ) -> Result<[bool; N], Error> {
        self.flush()?;
        let own = [
            self.stream.as_ref().map(|stream| Interest::Read(stream.input())),
            self.stream
                .as_ref()
                .filter(|_| self.is_congested)
                .map(|to| Interest::Write(to.output())),
        ];
        let deadline = deadline.into_iter().chain(self.channel.due()).min();
        let ready = wait(&[&own[..], &others].concat(), deadline);
        let (has_input, others) = (ready[0], std::array::from_fn(|index| ready[own.len() + index]));
        if let Some(stream) = self.stream.as_ref().filter(|_| has_input) {
            match moved(stream.read(&mut self.buffer)) {
                Some(count) => {
                    self.traffic += count as u64;
                    self.channel.feed(&self.buffer[..count], Instant::now())?
                }
                None => drop(self.detach()),
            }
        }
        Ok(others)
    }

    /// Waits a little for what was sent to arrive, before this end leaves.
    pub(super) fn linger(&mut self, patience: Duration) -> Result<(), Error> {
        self.channel.hurry_receipt(Instant::now());
        self.flush()?;
        let (mut backlog, mut deadline) = (self.channel.backlog(), Instant::now() + patience);
        while self.is_attached() && backlog > 0 && Instant::now() < deadline {
            self.wait([], Some(deadline))?;
            if std::mem::replace(&mut backlog, self.channel.backlog()) > backlog {
                deadline = Instant::now() + patience;
            }
        }
        self.flush()
    }
}

/// How many bytes a read or write moved without waiting. `None` is the end of the stream.
pub(super) fn moved(result: io::Result<usize>) -> Option<usize> {
    match result {
        Ok(count @ 1..) => Some(count),
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Some(0)
        }
        Ok(0) | Err(_) => None,
    }
}

#[derive(Clone, Copy)]
pub(super) enum Interest<'a> {
    Read(BorrowedFd<'a>),
    Write(BorrowedFd<'a>),
    End(BorrowedFd<'a>),
}

/// Which of them are ready, or have ended.
pub(super) fn wait(interests: &[Option<Interest>], deadline: Option<Instant>) -> Vec<bool> {
    let request = |interest: &_| match *interest {
        Interest::Read(fd) => PollFd::new(fd, PollFlags::POLLIN),
        Interest::Write(fd) => PollFd::new(fd, PollFlags::POLLOUT),
        Interest::End(fd) => PollFd::new(fd, PollFlags::from_bits_retain(nix::libc::POLLRDHUP)),
    };
    let mut requests: Vec<_> = interests.iter().flatten().map(request).collect();
    let timeout =
        deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()).into());
    if let Err(errno) = ppoll(&mut requests, timeout, None)
        && errno != Errno::EINTR
    {
        // Only a lack of memory gets here. Callers look again, and must not spin meanwhile.
        std::thread::sleep(Duration::from_millis(10));
    }
    let mut results = requests.iter().map(|request| request.any().unwrap_or(true));
    interests.iter().map(|interest| interest.is_some() && results.next() == Some(true)).collect()
}
