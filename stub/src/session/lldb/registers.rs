//! What lldb needs of a thread's registers to call a function in it.

use std::collections::BTreeMap;

use ferrule_protocol::reply::Reply;

use crate::inferior::{Engine, Tid};
use crate::session::{Failure, Outcome};

/// lldb abandons the state of a call that never returns, so the oldest make room.
const MOST_SAVED: usize = 256;

#[derive(Default)]
pub(super) struct Saved {
    last: u32,
    states: BTreeMap<u32, Vec<u8>>,
}

impl Saved {
    pub(super) fn save(&mut self, engine: &mut Engine, tid: Tid) -> Outcome {
        let count = engine.thread(tid).layout()?.registers().len();
        let values = engine.thread(tid).read_registers(count)?;
        if self.states.len() == MOST_SAVED {
            self.states.pop_first();
        }
        // To lldb, number 0 is a failure.
        self.last = self.last.checked_add(1).unwrap_or(1);
        self.states.insert(self.last, values);
        Ok(Reply::text(self.last.to_string()))
    }

    pub(super) fn restore(&mut self, engine: &mut Engine, tid: Tid, number: u32) -> Outcome {
        let values = self.states.remove(&number);
        let values = values.ok_or(Failure::Refused("no registers are saved under that number"))?;
        engine.thread(tid).write_registers(0, &values)?;
        Ok(Reply::ok())
    }
}

/// Cancels the system call that the thread stopped in, if its pc is no longer `before`. On x86-64
/// the kernel would restart the call two bytes before the new pc. gdb sees to this itself.
pub(super) fn cancel_call_if_moved(engine: &mut Engine, tid: Tid, before: u64) -> Outcome<()> {
    let layout = engine.thread(tid).layout()?;
    let call = layout
        .registers()
        .iter()
        .position(|register| matches!(&*register.name, "orig_rax" | "orig_eax"));
    if let Some(call) = call
        && engine.thread(tid).pc()? != before
    {
        engine.thread(tid).write_registers(call, &vec![0xff; layout.registers()[call].size])?;
    }
    Ok(())
}
