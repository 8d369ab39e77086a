//! Whether a trap may be written at an address.

use std::collections::HashMap;

use nix::libc::PROT_EXEC;

use crate::host::maps::Mapping;
use crate::inferior::space::{Image, Memory, pages};
use crate::inferior::{Error, Result};

/// How many of a page's first bytes it is known again by.
const SIGNATURE: usize = 64;
const MAX_KNOWN_PAGES: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ground {
    /// The process's own copy of some code.
    Code,
    /// A stack that cannot be executed. gdb makes a function call return there, and the fault
    /// serves as well as a trap would.
    Stack,
    /// The program would read a trap as data, or other processes and files would get it too.
    Forbidden(&'static str),
}

fn judge(mapping: &Mapping, mut stack_pointers: impl Iterator<Item = u64>) -> Ground {
    match (mapping.allows(PROT_EXEC), mapping.permissions.ends_with('p')) {
        (true, true) => Ground::Code,
        (true, false) => Ground::Forbidden("that code is shared, and no debug register is free"),
        _ if stack_pointers.any(|sp| mapping.range.contains(&sp)) => Ground::Stack,
        _ => Ground::Forbidden("that address holds data, and no debug register is free"),
    }
}

/// Remembers pages of code, since gdb sets every breakpoint again each time that it resumes.
#[derive(Default)]
pub(crate) struct Survey {
    known_code: HashMap<u64, [u8; SIGNATURE]>,
}

impl Survey {
    pub(crate) fn ground(
        &mut self,
        image: Image,
        memory: &Memory,
        address: u64,
        stack_pointers: impl Iterator<Item = u64>,
    ) -> Result<Ground> {
        let page = pages(&(address..address)).start;
        let signature = memory.array(page).map_err(|_| Error::Memory(address))?;
        if self.known_code.get(&page) == Some(&signature) {
            return Ok(Ground::Code);
        }
        let mappings = image.mappings()?;
        let mapping = mappings.iter().find(|mapping| mapping.range.contains(&address));
        let mapping = mapping.ok_or(Error::Memory(address))?;
        if self.known_code.len() >= MAX_KNOWN_PAGES {
            self.known_code.clear();
        }
        // Data that later comes to lie there could well be all one byte.
        if mapping.is_fixed_code() && signature.iter().any(|&byte| byte != signature[0]) {
            self.known_code.insert(page, signature);
        }
        Ok(judge(mapping, stack_pointers))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_private_code_takes_a_trap() {
        let ground = |permissions: &str, sp| {
            let line = format!("1000-2000 {permissions} 0 0 0 ");
            judge(&Mapping::parse(line.as_bytes()).unwrap(), [sp].into_iter())
        };
        assert_eq!([ground("r-xp", 0), ground("rwxp", 0x1800)], [Ground::Code; 2]);
        assert_eq!(ground("rw-p", 0x1800), Ground::Stack);
        for permissions in ["rw-p", "r--p", "rwxs", "r-xs"] {
            assert!(matches!(ground(permissions, 0), Ground::Forbidden(_)));
        }
    }
}
