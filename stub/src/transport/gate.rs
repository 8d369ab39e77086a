//! Vets those who connect, so that a stranger never takes the debugger's place.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use nix::sys::socket::{MsgFlags, recv};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::{Sleep, sleep};

use super::access::{Access, Refusal};
use super::connection::Connection;
use super::socket::{Peer, Socket};
use crate::logging::say;
use crate::sys::reactor;

/// How many connections may wait without having spoken. One more displaces the oldest.
const MAX_SILENT: usize = 32;
/// Later refusals go only to the debug log, so that a stranger cannot fill standard error.
const MAX_REPORTED_REFUSALS: usize = 20;
/// How long to leave the sockets alone when there is no descriptor to accept with.
const PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Gate {
    sockets: Vec<Socket>,
    access: Access,
    silent: VecDeque<(AsyncFd<OwnedFd>, Peer)>,
    refusals: usize,
    pause: Option<Pin<Box<Sleep>>>,
}

impl Gate {
    pub(super) fn new(sockets: Vec<Socket>, access: Access) -> Self {
        Self { sockets, access, silent: VecDeque::new(), refusals: 0, pause: None }
    }

    /// Waits for an allowed peer that opens as a debugger does. Cancel-safe.
    pub(super) async fn admit(&mut self) -> Connection {
        poll_fn(|cx| {
            if let Some(connection) = self.hear_silent(cx) {
                return Poll::Ready(connection);
            }
            // One newcomer a turn, so that a flood starves neither the session nor the silent.
            ready!(self.poll_newcomer(cx));
            cx.waker().wake_by_ref();
            Poll::Pending
        })
        .await
    }

    fn poll_newcomer(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(pause) = &mut self.pause {
            ready!(pause.as_mut().poll(cx));
            self.pause = None;
        }
        let mut polls = self.sockets.iter().map(|socket| socket.poll_accept(cx));
        let Some(Poll::Ready(accepted)) = polls.find(Poll::is_ready) else { return Poll::Pending };
        self.sockets.rotate_left(1);
        if let Err(error) = accepted.and_then(|(stream, peer)| self.vet(stream, peer)) {
            tracing::debug!("cannot accept a connection: {error}");
            self.pause = Some(Box::pin(sleep(PAUSE)));
        }
        Poll::Ready(())
    }

    fn vet(&mut self, stream: OwnedFd, peer: Peer) -> io::Result<()> {
        let verdict = match peer {
            Peer::Tcp { local, remote } => self.access.check_tcp(local, remote),
            Peer::Unix { user, .. } => self.access.check_user(|| Some(user)),
        };
        match verdict {
            // A probe of the port, which has already hung up, is not worth a message.
            Err(Refusal::UnknownUser) if matches!(peek(&stream), Ok(None)) => {}
            Err(refusal) => self.report(peer, &refusal),
            Ok(()) => {
                if self.silent.len() == MAX_SILENT {
                    self.silent.pop_front();
                }
                self.silent.push_back((reactor::watch(stream, Interest::READABLE)?, peer));
            }
        }
        Ok(())
    }

    fn hear_silent(&mut self, cx: &mut Context<'_>) -> Option<Connection> {
        let mut index = 0;
        while let Some((stream, _)) = self.silent.get(index) {
            let Poll::Ready(first) = poll_first_byte(stream, cx) else {
                index += 1;
                continue;
            };
            let (stream, peer) = self.silent.remove(index)?;
            match first {
                // An ack, a nack, a packet or Ctrl-C. A web page can put packets in the body of
                // a request, but cannot make the request start with any of these.
                Some(b'+' | b'-' | b'$' | 3) => return Some(Connection::socket(stream, peer)),
                Some(_) => self.report(peer, &Refusal::NotADebugger),
                None => {}
            }
        }
        None
    }

    fn report(&mut self, peer: Peer, refusal: &Refusal) {
        if self.refusals < MAX_REPORTED_REFUSALS {
            self.refusals += 1;
            say!("Refused a connection from {peer}: {refusal}.");
        } else {
            tracing::debug!("refused a connection from {peer}: {refusal}");
        }
    }
}

/// The first byte that the peer sent, left unread, or `None` if it went without a word.
fn poll_first_byte(stream: &AsyncFd<OwnedFd>, cx: &mut Context<'_>) -> Poll<Option<u8>> {
    loop {
        let Ok(mut readiness) = ready!(stream.poll_read_ready(cx)) else {
            return Poll::Ready(None);
        };
        if let Ok(first) = readiness.try_io(|stream| peek(stream.get_ref())) {
            return Poll::Ready(first.unwrap_or(None));
        }
    }
}

fn peek(stream: &OwnedFd) -> io::Result<Option<u8>> {
    let mut byte = [0];
    let count = recv(stream.as_raw_fd(), &mut byte, MsgFlags::MSG_PEEK)?;
    Ok((count > 0).then_some(byte[0]))
}
