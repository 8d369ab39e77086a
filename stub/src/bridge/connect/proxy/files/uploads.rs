//! Writes to the target's files, which cross while the client goes on to the next.

use std::collections::HashMap;
use std::time::Duration;

use crate::bridge::channel::Gauge;
use crate::bridge::connect::proxy::Step;
use crate::bridge::packets::file_result;

/// `ENOSPC`, which is why a write comes out short.
const NO_SPACE: &[u8] = b"F-1,1c";

#[derive(Default)]
pub(super) struct Uploads {
    /// The handles on which a write has worked, and the first error since.
    handles: HashMap<u32, Option<Vec<u8>>>,
    /// Bytes that the stub has not yet confirmed.
    unconfirmed: usize,
}

impl Uploads {
    /// If this replies with success, the write is to be sent.
    pub(super) fn write(
        &mut self,
        handle: u32,
        length: usize,
        gauge: Gauge,
    ) -> Result<Vec<u8>, Step> {
        let window = gauge.bytes_in(4 * gauge.round_trip + Duration::from_millis(100)).min(1 << 20);
        match self.handles.get(&handle) {
            None => Err(Step::Forward),
            Some(Some(error)) => Err(Step::Reply(error.clone())),
            Some(None) if self.unconfirmed as u64 > window => Err(Step::Wait),
            Some(None) => {
                self.unconfirmed += length;
                Ok(format!("F{length:x}").into())
            }
        }
    }

    pub(super) fn note_success(&mut self, handle: u32) {
        self.handles.entry(handle).or_default();
    }

    pub(super) fn confirm(&mut self, handle: u32, length: usize, reply: &[u8]) {
        self.unconfirmed -= length;
        let error = match file_result(reply) {
            Some((count, _)) if count == length as u64 => return,
            Some(_) => NO_SPACE,
            None => reply,
        };
        self.handles.get_mut(&handle).map(|first| first.get_or_insert_with(|| error.to_vec()));
    }

    pub(super) fn is_pending(&self) -> bool {
        self.unconfirmed > 0
    }

    /// The error that the client has yet to hear of, when it closes the file.
    pub(super) fn close(&mut self, handle: u32) -> Option<Vec<u8>> {
        self.handles.remove(&handle).flatten()
    }
}
