//! A `siginfo_t` as a 32-bit program sees it. The kernel shows the stub the 64-bit form.

use crate::bytes;

pub const SIZE: usize = 128;
pub type Siginfo = [u8; SIZE];

/// The signal, the errno and the code, which both forms share.
const HEADER: usize = 12;

/// The offset and width, in the 64-bit form, of each 32-bit word that follows the header. Which
/// member of the union is in use follows from the signal and the code.
fn words(info: &Siginfo) -> &'static [(usize, usize)] {
    const SI_SIGIO: i32 = -5;
    const POLL: &[(usize, usize)] = &[(16, 8), (24, 4)];
    let int = |index: usize| i32::from_le_bytes(info.as_chunks().0[index]);
    match (int(0), int(2)) {
        // SIGILL, SIGTRAP, SIGBUS, SIGFPE and SIGSEGV: an address, and details of the fault.
        (4 | 5 | 7 | 8 | 11, 1..0x80) => &[(16, 8), (24, 8), (32, 8), (40, 8)],
        // SIGCHLD: a pid, a user, a status and two times.
        (17, 1..0x80) => &[(16, 4), (20, 4), (24, 4), (32, 8), (40, 8)],
        // SIGSYS: an address, a call's number and its architecture.
        (31, 1..0x80) => &[(16, 8), (24, 4), (28, 4)],
        (_, 1..0x80 | SI_SIGIO) => POLL,
        // A sender or a timer, and a value.
        _ => &[(16, 4), (20, 4), (24, 8)],
    }
}

pub fn narrow(wide: &Siginfo) -> Siginfo {
    let mut narrow = [0; SIZE];
    narrow[..HEADER].copy_from_slice(&wide[..HEADER]);
    for (word, &(offset, _)) in narrow[HEADER..].chunks_mut(4).zip(words(wide)) {
        word.copy_from_slice(&wide[offset..offset + 4]);
    }
    narrow
}

pub fn widen(narrow: &Siginfo) -> Siginfo {
    let mut wide = [0; SIZE];
    wide[..HEADER].copy_from_slice(&narrow[..HEADER]);
    for (word, &(offset, width)) in narrow[HEADER..].chunks(4).zip(words(narrow)) {
        bytes::set_field(&mut wide, offset, width, word);
    }
    wide
}
