//! A thread's registers as data: their names, numbers and places in the kernel's register sets.

use crate::target_xml::{self, Feature, Types};
use crate::{aarch64, arm, bytes, x86_64};

/// Reads the register set that an ELF note type names into a buffer of the given capacity, and
/// returns as many bytes as the kernel filled. `None` means that the thread has no such set.
pub type Fetch<'a> = &'a mut dyn FnMut(u32, usize) -> Option<Vec<u8>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RegisterError {
    #[error("no such register")]
    Unknown,
    #[error("the value is not of the register's size")]
    WrongSize,
    #[error("the register is read-only")]
    ReadOnly,
    #[error("the register cannot hold that value")]
    BadValue,
    #[error("the register is not available in this thread")]
    Unavailable,
}

/// Where a register's value lies in its set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    Plain {
        offset: usize,
        width: usize,
    },
    /// The low half of a 64-bit word, whose high half repeats the sign.
    SignExtended {
        offset: usize,
    },
    /// ARM's status register, whose mode must go on saying that the thread is a 32-bit one.
    Status32 {
        offset: usize,
    },
    ReadOnly {
        offset: usize,
    },
    Xsave(x86_64::vector::Field),
    Sve(aarch64::vector::Field),
}

impl Place {
    /// The 64-bit word with this index.
    pub(crate) fn word(index: usize) -> Self {
        Self::Plain { offset: index * 8, width: 8 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Register {
    pub name: String,
    /// In bytes, as the client sees it.
    pub size: usize,
    /// The register set that holds it.
    pub note: u32,
    pub(crate) place: Place,
    /// Its type in the target description; empty for gdb's default, an integer.
    pub(crate) type_name: &'static str,
    /// Further attributes of its XML element.
    pub(crate) attributes: &'static str,
}

/// The registers of a thread. A register's number is its index.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    architecture: &'static str,
    features: Vec<Feature>,
    registers: Vec<Register>,
    capacities: Vec<(u32, usize)>,
    general_count: usize,
    /// The program counter comes first.
    expedited: Vec<usize>,
    /// The SVE vector length in bytes that the registers were sized for.
    pub(crate) vector_length: Option<usize>,
}

impl Layout {
    pub fn target_xml(&self) -> String {
        target_xml::render(self.architecture, &self.features, &self.registers)
    }

    pub fn registers(&self) -> &[Register] {
        &self.registers
    }

    /// The size of the buffer with which to fetch a set; 0 for a set that holds no register.
    pub fn set_capacity(&self, note: u32) -> usize {
        self.capacities.iter().find(|(known, _)| *known == note).map_or(0, |&(_, size)| size)
    }

    /// A register's value, given the bytes of its set.
    pub fn read(&self, number: usize, set: &[u8]) -> Option<Vec<u8>> {
        let Register { size, place, .. } = *self.registers.get(number)?;
        match place {
            Place::Plain { offset, width } => bytes::field(set, offset, width, size),
            Place::ReadOnly { offset }
            | Place::SignExtended { offset }
            | Place::Status32 { offset } => bytes::field(set, offset, size, size),
            Place::Xsave(field) => field.read(set, size),
            Place::Sve(field) => field.read(set, size),
        }
    }

    /// Changes a register in the bytes of its set, which may change their length.
    ///
    /// Writing the value that a register already has always succeeds and leaves `set` as it is.
    /// Do not store an unchanged set: the kernel refuses to store a read-only one.
    pub fn write(
        &self,
        number: usize,
        set: &mut Vec<u8>,
        value: &[u8],
    ) -> Result<(), RegisterError> {
        let register = self.registers.get(number).ok_or(RegisterError::Unknown)?;
        if value.len() != register.size {
            return Err(RegisterError::WrongSize);
        }
        if self.read(number, set).ok_or(RegisterError::Unavailable)? == value {
            return Ok(());
        }
        let written = match register.place {
            Place::Plain { offset, width } => bytes::set_field(set, offset, width, value),
            Place::SignExtended { offset } => value.first_chunk().and_then(|&value| {
                bytes::set_field(
                    set,
                    offset,
                    8,
                    &i64::from(i32::from_le_bytes(value)).to_le_bytes(),
                )
            }),
            Place::Status32 { .. } if u64::from(value[0]) & arm::registers::AARCH32 == 0 => {
                return Err(RegisterError::BadValue);
            }
            Place::Status32 { offset } => bytes::set_field(set, offset, 8, value),
            Place::ReadOnly { .. } => return Err(RegisterError::ReadOnly),
            Place::Xsave(field) => field.write(set, value),
            Place::Sve(field) => return field.write(set, value),
        };
        written.ok_or(RegisterError::Unavailable)
    }

    /// How many leading registers a short `g` reply holds. All are in the general set.
    pub fn general_count(&self) -> usize {
        self.general_count
    }

    /// How many leading registers gdb assumes when it reads no target description.
    pub fn assumed_count(&self) -> usize {
        let is_last = |register: &Register| matches!(&*register.name, "gs_base" | "orig_eax");
        let last = self.registers.iter().position(is_last);
        last.map_or(self.general_count, |last| last + 1)
    }

    /// The registers that a client needs at every stop.
    pub fn expedited(&self) -> &[usize] {
        &self.expedited
    }

    pub fn pc_number(&self) -> usize {
        self.expedited[0]
    }

    /// Whether the thread's vector length is no longer the one that this layout describes.
    pub fn is_stale(&self, fetch: Fetch) -> bool {
        self.vector_length.is_some_and(|length| {
            aarch64::vector::Header::fetch(fetch).is_some_and(|now| now.length != length)
        })
    }
}

/// Collects a [`Layout`], feature by feature.
pub(crate) struct Builder {
    layout: Layout,
    note: u32,
}

impl Builder {
    pub fn new(architecture: &'static str) -> Self {
        let layout = Layout {
            architecture,
            features: Vec::new(),
            registers: Vec::new(),
            capacities: Vec::new(),
            general_count: 0,
            expedited: Vec::new(),
            vector_length: None,
        };
        Self { layout, note: 0 }
    }

    /// The registers that follow belong to the feature `org.gnu.gdb.NAME`.
    pub fn feature(&mut self, name: &'static str, types: Types) {
        self.layout.features.push(Feature { name, types, first: self.layout.registers.len() });
    }

    /// The registers that follow lie in this set.
    pub fn set(&mut self, note: u32, capacity: usize) {
        self.note = note;
        if self.layout.set_capacity(note) == 0 {
            self.layout.capacities.push((note, capacity));
        }
    }

    pub fn add(
        &mut self,
        name: impl Into<String>,
        size: usize,
        type_name: &'static str,
        place: Place,
    ) -> &mut Register {
        let (name, note) = (name.into(), self.note);
        self.layout.registers.push_mut(Register {
            name,
            size,
            note,
            place,
            type_name,
            attributes: "",
        })
    }

    /// `expedited` starts with the program counter; names that the CPU lacks are left out.
    pub fn finish(self, expedited: &[&str]) -> Layout {
        let mut layout = self.layout;
        let registers = &layout.registers;
        let number = |name: &&str| registers.iter().position(|register| register.name == *name);
        layout.expedited = expedited.iter().filter_map(number).collect();
        layout.general_count =
            registers.iter().take_while(|register| register.note == crate::note::PRSTATUS).count();
        layout
    }
}
