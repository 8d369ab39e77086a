//! The registers of a 32-bit program: the low halves of the 64-bit ones.

use crate::layout::{Builder, Place};
use crate::target_xml::Types;
use crate::x86_64::registers::Word::{self, *};
use crate::x86_64::registers::{EFLAGS_BITS, General};
use crate::x86_64::vector::{self, Area};
use crate::{Fetch, Layout};

/// The leading registers, in gdb's order. Up to `eflags` it is also DWARF's.
#[rustfmt::skip]
pub(crate) const NUMBERED: [(&str, Word); 16] = [
    ("eax", Rax), ("ecx", Rcx), ("edx", Rdx), ("ebx", Rbx),
    ("esp", Rsp), ("ebp", Rbp), ("esi", Rsi), ("edi", Rdi),
    ("eip", Rip), ("eflags", Eflags),
    ("cs", Cs), ("ss", Ss), ("ds", Ds), ("es", Es), ("fs", Fs), ("gs", Gs),
];
pub(crate) const DWARF_COUNT: usize = 9;
pub(crate) const SYSCALL_ARGUMENTS: [Word; 6] = [Rbx, Rcx, Rdx, Rsi, Rdi, Rbp];

/// Finds out which registers a stopped thread has.
pub fn probe(fetch: Fetch) -> Layout {
    let area = Area::probe(fetch, vector::component_offset).unwrap_or(Area::LEGACY).for_i386();
    let mut builder = Builder::new("i386");
    let mut types = Types::default();
    types.flags("i386_eflags", EFLAGS_BITS);
    builder.feature("i386.core", types);
    builder.set(General::NOTE, General::SIZE);
    // The kernel decides by all 64 bits of these whether to restart a system call.
    let signed = |word: Word| Place::SignExtended { offset: word as usize * 8 };
    for (name, word) in NUMBERED {
        let type_name = match word {
            Rbp | Rsp => "data_ptr",
            Rip => "code_ptr",
            Eflags => "i386_eflags",
            _ => "int32",
        };
        let place = if word == Rax { signed(word) } else { Place::word(word as usize) };
        builder.add(name, 4, type_name, place);
    }
    area.describe_x87(&mut builder);
    area.describe_sse(&mut builder);
    builder.set(General::NOTE, General::SIZE);
    builder.feature("i386.linux", Types::default());
    builder.add("orig_eax", 4, "", signed(OrigRax)).attributes = r#"group="system""#;
    area.describe_extensions(&mut builder);
    builder.finish(&["eip", "esp", "ebp"])
}

/// The address from which a thread finds its thread-local storage.
pub fn thread_pointer(fetch: Fetch) -> Option<u64> {
    Some(General::from_bytes(&fetch(General::NOTE, General::SIZE)?)?.get(GsBase))
}
