//! Monitor commands.

use ferrule_protocol::reply::Reply;

use super::{Ending, Failure, Outcome, Session};

impl Session<'_> {
    pub(super) fn monitor(&mut self, line: &[u8]) -> Outcome {
        if line.trim_ascii() != b"exit" {
            self.wire.stream(&Reply::output(b"Unknown monitor command.\n"));
            return Err(Failure::Refused("unknown monitor command"));
        }
        self.ending = Some(Ending::Exit);
        Ok(Reply::ok())
    }
}
