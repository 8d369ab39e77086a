//! Carrying out the bridge's messages, one after another.

use std::os::unix::net::UnixStream;

use super::facts::Witness;
use super::files;
use super::line::{End, Line};
use super::session::Session;
use crate::bridge::messages::{Bytes, Down, Fetch, Needed, Up};
use crate::bridge::packets::{StopFields, is_output};

pub(super) fn run(line: Line, socket: UnixStream) -> Result<(), End> {
    let session = Session::open(line, socket)?;
    let mut server =
        Server { session, witness: Witness::default(), on_stop: None, withholds: false };
    match server.serve() {
        Err(End::Session) | Ok(()) => server.session.line.say_goodbye(),
        Err(End::Lost) => Ok(()),
        Err(end) => Err(end),
    }
}

struct Server {
    session: Session,
    witness: Witness,
    /// What to fetch if the next reply is a stop.
    on_stop: Option<Fetch>,
    /// A rider has failed that the next packet needs.
    withholds: bool,
}

impl Server {
    fn serve(&mut self) -> Result<(), End> {
        loop {
            let has_room = !self.session.line.is_backed_up();
            if has_room && let Some(reply) = self.session.take_reply()? {
                self.pass_on(reply)?;
            } else if !self.session.is_backed_up()
                && !self.session.line.is_flooded()
                && let Some(message) = self.session.line.receive()?
            {
                self.obey(message)?;
            } else {
                self.session.wait(has_room)?;
            }
        }
    }

    fn obey(&mut self, message: Up) -> Result<(), End> {
        match message {
            Up::Riders { packets, needed } => self.withholds = !self.ride(packets, needed)?,
            Up::Packet { .. } if std::mem::take(&mut self.withholds) => {
                self.session.line.send(&Down::Withheld)?
            }
            Up::Packet { body, on_stop } => {
                self.on_stop = on_stop;
                self.session.forward(&body);
            }
            Up::Interrupt => self.session.interrupt(),
            Up::Fetch { thread, fetch } => self.witness.tell(&mut self.session, thread, fetch)?,
            Up::File(request) => {
                let reply = files::serve(&mut self.session, request)?;
                self.session.line.send(&Down::File(reply))?
            }
            Up::Goodbye => self.session.hang_up()?,
        }
        Ok(())
    }

    /// Says whether the next packet may be carried out.
    fn ride(&mut self, packets: Vec<Bytes>, needed: Needed) -> Result<bool, End> {
        let (replies, count, mut may_go) = (self.session.ask_all(&packets)?, packets.len(), true);
        for (number, (packet, reply)) in (1..).zip(packets.into_iter().zip(replies)) {
            if reply == b"OK" || reply == b"F0" {
                continue;
            }
            may_go &= match needed {
                Needed::None => true,
                Needed::Selection => number < count,
                Needed::Stops => !matches!(packet.first(), Some(b'Z' | b'Q')),
            };
            self.session.line.send(&Down::RiderFailed { packet, reply: reply.into() })?;
        }
        // A program that has been killed needs no breakpoints, and only a resume tells of its end.
        Ok(may_go || (needed == Needed::Stops && self.session.ask("qfThreadInfo")? == b"l"))
    }

    fn pass_on(&mut self, reply: Vec<u8>) -> Result<(), End> {
        let fetch = self.on_stop.take_if(|_| !is_output(&reply));
        let thread = StopFields::of(&reply).and_then(|stop| self.witness.note_stop(stop));
        let fetch = fetch.filter(|_| thread.is_some());
        self.session
            .line
            .send(&Down::Reply { body: reply.into(), facts_follow: fetch.is_some() })?;
        fetch.map_or(Ok(()), |fetch| self.witness.tell(&mut self.session, thread, fetch))
    }
}
