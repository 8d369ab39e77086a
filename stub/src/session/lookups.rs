//! `qSymbol`: asking the client for the addresses that the stub could not find by itself.

use ferrule_protocol::reply::Reply;

use super::Outcome;
use crate::inferior::{Engine, Pid};

/// The symbols still to ask for.
#[derive(Default)]
pub(super) struct Lookups(Vec<&'static str>);

impl Lookups {
    pub(super) fn start(&mut self, engine: &mut Engine, pid: Option<Pid>) -> Reply {
        self.0 = pid.map_or(Vec::new(), |pid| engine.memory(pid).missing_symbols());
        self.next_question()
    }

    pub(super) fn take_answer(
        &mut self,
        engine: &mut Engine,
        pid: Outcome<Pid>,
        name: &[u8],
        address: Option<u64>,
    ) -> Outcome {
        let asked = self.0.pop().filter(|asked| asked.as_bytes() == name);
        if let Some((name, address)) = asked.zip(address) {
            engine.memory(pid?).learn_symbol(name, address)?;
        }
        Ok(self.next_question())
    }

    fn next_question(&self) -> Reply {
        self.0.last().map_or(Reply::ok(), |name| Reply::hex("qSymbol:", name.as_bytes()))
    }
}
