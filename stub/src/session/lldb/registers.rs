//! What lldb needs of a thread's registers to call a function in it.

use std::collections::BTreeMap;

use ferrule_protocol::reply::Reply;

use crate::session::{Failure, Outcome, Session};

/// lldb abandons the state of a call that never returns, so the oldest make room.
const MOST_SAVED: usize = 256;

#[derive(Default)]
pub(super) struct Saved {
    last: u32,
    states: BTreeMap<u32, Vec<u8>>,
}

impl Session<'_> {
    pub(super) fn save_registers(&mut self) -> Outcome {
        let (tid, engine) = (self.tid()?, &mut self.stub.engine);
        let count = engine.thread(tid).layout()?.registers().len();
        let values = engine.thread(tid).read_registers(count)?;
        let saved = &mut self.client.lldb.saved;
        if saved.states.len() == MOST_SAVED {
            saved.states.pop_first();
        }
        // To lldb, number 0 is a failure.
        saved.last = saved.last.checked_add(1).unwrap_or(1);
        saved.states.insert(saved.last, values);
        Ok(Reply::text(saved.last.to_string()))
    }

    pub(super) fn restore_registers(&mut self, number: u32) -> Outcome {
        let values = self.client.lldb.saved.states.remove(&number);
        let values = values.ok_or(Failure::Refused("no registers are saved under that number"))?;
        self.stub.engine.thread(self.tid()?).write_registers(0, &values)?;
        Ok(Reply::ok())
    }

    /// Runs `write`, and if that moves the pc, cancels the system call that the thread stopped in.
    /// On x86-64 the kernel would restart it two bytes before the new pc. gdb sees to this itself.
    pub(super) fn watching_pc<T>(
        &mut self,
        write: impl FnOnce(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        let tid = self.tid()?;
        let before = self.stub.engine.thread(tid).pc()?;
        let reply = write(self)?;
        let engine = &mut self.stub.engine;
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
        Ok(reply)
    }
}
