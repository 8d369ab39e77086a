//! Keeping the flag of a single step from the program. Here no instruction can read it.

use super::registers::General;

#[derive(Clone, Copy, Debug)]
pub enum Step {}

impl Step {
    pub fn begin(_general: &General, _code: impl FnOnce() -> Vec<u8>) -> Option<Self> {
        None
    }

    pub fn end(self, _general: &mut General) -> Option<(u64, u8)> {
        match self {}
    }
}
