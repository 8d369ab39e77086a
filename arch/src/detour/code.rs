//! Machine code under construction, and how to undo each part of it.

use super::Position;

/// A register's number in the target description.
pub type Number = u16;

/// Where the original program goes on.
#[derive(Clone, Copy, Debug)]
pub enum Resume {
    Site,
    At(u64),
    Register(Number),
}

/// How a thread differs from the original program, before some instruction of a detour.
#[derive(Clone, Debug)]
pub struct State {
    pub position: Position,
    pub resume: Resume,
    /// How far the stack pointer is below its own value.
    pub lowered: u64,
    /// The registers whose values are in the words from the stack pointer up.
    pub saved: Vec<Number>,
    /// Whether the word after those holds the flags.
    pub flags_saved: bool,
    /// A register whose value is this far below the stack pointer.
    pub stashed: Option<(Number, u64)>,
    /// The thread has just tried to take one from a counter. If it did, no condition held.
    pub counting: bool,
}

impl State {
    pub fn at_site(position: Position) -> Self {
        Self {
            position,
            resume: Resume::Site,
            lowered: 0,
            saved: Vec::new(),
            flags_saved: false,
            stashed: None,
            counting: false,
        }
    }

    /// Before a moved instruction, which is the program's at `address`.
    pub fn before(address: u64) -> Self {
        Self { resume: Resume::At(address), ..Self::at_site(Position::BeforeInstruction) }
    }

    pub fn after(resume: Resume) -> Self {
        Self { resume, ..Self::at_site(Position::After) }
    }
}

/// The stack space in which conditions are tested.
pub struct Frame {
    pub size: u64,
    pub saved: Vec<Number>,
}

/// How much of the thread's state is in the frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kept {
    Nothing,
    Registers,
    RegistersAndFlags,
}

impl Frame {
    pub fn state(&self, kept: Kept) -> State {
        State {
            lowered: self.size,
            saved: if kept == Kept::Nothing { Vec::new() } else { self.saved.clone() },
            flags_saved: kept == Kept::RegistersAndFlags,
            ..State::at_site(Position::InCondition)
        }
    }

    pub fn offset_of(&self, number: Number) -> Option<u64> {
        self.saved.iter().position(|&saved| saved == number).map(|index| 8 * index as u64)
    }

    pub fn flags_offset(&self) -> u64 {
        8 * self.saved.len() as u64
    }

    /// Of the word that holds the last page found to be readable.
    pub fn page_offset(&self) -> u64 {
        self.flags_offset() + 8
    }

    /// Of the word that holds how many more turns loops may take.
    pub fn fuel_offset(&self) -> u64 {
        self.flags_offset() + 16
    }
}

/// Machine code, with the state that holds from each marked offset on.
#[derive(Clone, Debug)]
pub struct Code {
    pub at: u64,
    pub site: u64,
    pub bytes: Vec<u8>,
    pub states: Vec<(usize, Option<State>)>,
}

impl Code {
    pub fn here(&self) -> u64 {
        self.at + self.bytes.len() as u64
    }

    pub fn mark(&mut self, state: State) {
        self.states.push((self.bytes.len(), Some(state)));
    }

    pub fn emit(&mut self, bytes: &[u8]) {
        self.bytes.extend(bytes);
    }

    /// Bytes that never run.
    pub fn data(&mut self, bytes: &[u8]) {
        self.states.push((self.bytes.len(), None));
        self.emit(bytes);
    }
}
