//! The floating-point, SIMD and SVE registers.
//!
//! The SVE set is a header and one of two payloads: the full SVE state, or, while the thread has
//! none, only the SIMD registers, which are the low 128 bits of the Z registers.

use crate::layout::{Builder, Place};
use crate::target_xml::Types;
use crate::{Fetch, RegisterError, bytes, note};

const NT_ARM_SVE: u32 = 0x405;
const HEADER_SIZE: usize = 16;
const LENGTH_OFFSET: usize = 8;
const FLAGS_OFFSET: usize = 12;
const FLAG_FULL: u8 = 1;
const SIMD_SIZE: usize = 528;
/// The architecture's longest vector, in bytes.
const MAX_LENGTH: usize = 256;

/// lldb 14 reads a register this wide only if the name of its type starts with "vec".
const SVE_TYPE: &str = "vecz";
const FPSR_BITS: &str =
    "IOC DZC OFC UFC IXC - - IDC - - - - - - - - - - - - - - - - - - - QC V C Z N";
const FPCR_BITS: &str = "FIZ AH NEP - - - - - IOE DZE OFE UFE IXE EBF - IDE \
                         Len Len Len FZ16 Stride Stride RMode RMode FZ DN AHP";

fn is_vector_length(length: usize) -> bool {
    (16..=MAX_LENGTH).contains(&length) && length.is_multiple_of(16)
}

#[derive(Clone, Copy)]
pub struct Header {
    /// The thread's vector length in bytes.
    pub length: usize,
    /// The longest that it can choose.
    max_length: usize,
    /// Whether the payload is the full SVE state.
    full: bool,
}

impl Header {
    pub fn fetch(fetch: Fetch) -> Option<Self> {
        Self::parse(&fetch(NT_ARM_SVE, HEADER_SIZE)?)
    }

    fn parse(set: &[u8]) -> Option<Self> {
        let length = bytes::number(set, LENGTH_OFFSET, 2)? as usize;
        let max_length = bytes::number(set, LENGTH_OFFSET + 2, 2)? as usize;
        let full = set.get(FLAGS_OFFSET)? & FLAG_FULL != 0;
        is_vector_length(length).then(|| Self {
            length,
            max_length: max_length.clamp(length, MAX_LENGTH),
            full,
        })
    }

    fn status_offset(self) -> usize {
        let vectors = if self.full { 32 * self.length + 17 * (self.length / 8) } else { 32 * 16 };
        (HEADER_SIZE + vectors).next_multiple_of(16)
    }

    fn set_size(self) -> usize {
        self.status_offset() + 16
    }

    /// A field's offset and width. The width is 0 where this payload lacks it.
    fn locate(self, field: Field) -> (usize, usize) {
        let vector = if self.full { self.length } else { 16 };
        let predicate = if self.full { self.length / 8 } else { 0 };
        match field {
            Field::Vector(index) => (HEADER_SIZE + index * vector, vector),
            Field::Predicate(index) => (HEADER_SIZE + 32 * vector + index * predicate, predicate),
            Field::Status(index) => (self.status_offset() + 4 * index, 4),
            Field::Granules => (LENGTH_OFFSET, 2),
        }
    }

    /// The same registers, as far as they fit, under the header `to`.
    fn convert(self, set: &[u8], to: Self) -> Option<Vec<u8>> {
        let mut converted = bytes::field(set, 0, HEADER_SIZE, to.set_size())?;
        bytes::set_field(&mut converted, 0, 4, &to.set_size().to_le_bytes())?;
        bytes::set_field(&mut converted, LENGTH_OFFSET, 2, &to.length.to_le_bytes())?;
        converted[FLAGS_OFFSET] = converted[FLAGS_OFFSET] & !FLAG_FULL | u8::from(to.full);
        for field in (0..32).map(Field::Vector).chain((0..2).map(Field::Status)) {
            let ((from, from_width), (offset, width)) = (self.locate(field), to.locate(field));
            bytes::set_field(&mut converted, offset, width, set.get(from..from + from_width)?)?;
        }
        Some(converted)
    }
}

/// The SVE set, if it holds more than the SIMD registers. A system call keeps only those.
pub(super) fn live_sve_state(fetch: Fetch) -> Option<(u32, Vec<u8>)> {
    let header = Header::fetch(fetch).filter(|header| header.full)?;
    Some((NT_ARM_SVE, fetch(NT_ARM_SVE, header.set_size())?))
}

pub(super) fn is_streaming(fetch: Fetch) -> bool {
    const NT_ARM_SSVE: u32 = 0x40b;
    fetch(NT_ARM_SSVE, HEADER_SIZE).and_then(|set| Header::parse(&set)).is_some_and(|it| it.full)
}

/// A register in the SVE set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Vector(usize),
    /// p0 to p15, then ffr.
    Predicate(usize),
    /// fpsr, then fpcr.
    Status(usize),
    /// vg: the vector length in units of 8 bytes.
    Granules,
}

impl Field {
    /// The value is cut or zero-extended to `size`, which matters once the thread has changed its
    /// vector length: a client keeps the sizes that it was told first.
    pub fn read(self, set: &[u8], size: usize) -> Option<Vec<u8>> {
        let header = Header::parse(set)?;
        if self == Self::Granules {
            return Some((header.length as u64 / 8).to_le_bytes().to_vec());
        }
        // The buffer can be longer than its contents. In streaming mode there may be no payload.
        let filled = set.len().min(bytes::number(set, 0, 4)? as usize);
        let (offset, width) = header.locate(self);
        bytes::field(&set[..filled], offset, width, size)
    }

    pub fn write(self, set: &mut Vec<u8>, value: &[u8]) -> Result<(), RegisterError> {
        let header = Header::parse(set).ok_or(RegisterError::Unavailable)?;
        if self == Self::Granules {
            let length = bytes::number(value, 0, 8).unwrap_or(0).saturating_mul(8) as usize;
            if !is_vector_length(length) || length > header.max_length {
                return Err(RegisterError::BadValue);
            }
            // As when a thread changes its own vector length, only the SIMD state survives.
            let to = Header { length, full: false, ..header };
            *set = header.convert(set, to).ok_or(RegisterError::Unavailable)?;
            return Ok(());
        }
        let fits = value.iter().skip(header.locate(self).1).all(|&byte| byte == 0);
        let to = Header { full: header.full || !fits, ..header };
        if to.full != header.full {
            *set = header.convert(set, to).ok_or(RegisterError::Unavailable)?;
        }
        set.truncate(to.set_size());
        let (offset, width) = to.locate(self);
        bytes::set_field(set, offset, width, value).ok_or(RegisterError::Unavailable)
    }
}

pub fn describe_simd(builder: &mut Builder, fetch: Fetch) {
    if fetch(note::PRFPREG, SIMD_SIZE).is_none() {
        return;
    }
    builder.feature("aarch64.fpu", types("aarch64v", "vn", ["d", "s", "h", "b", "q"], 16));
    builder.set(note::PRFPREG, SIMD_SIZE);
    for index in 0..32 {
        let place = Place::Plain { offset: 16 * index, width: 16 };
        builder.add(format!("v{index}"), 16, "aarch64v", place);
    }
    describe_status(builder, |index| Place::Plain { offset: 32 * 16 + 4 * index, width: 4 });
}

pub fn describe_sve(builder: &mut Builder, header: Header) {
    let Header { length, max_length, .. } = header;
    let mut types = types(SVE_TYPE, "svevn", ["q", "d", "s", "h", "b"], length);
    types.vector("svep", "uint8", length / 8);
    builder.feature("aarch64.sve", types);
    builder.set(NT_ARM_SVE, Header { length: max_length, max_length, full: true }.set_size());
    for index in 0..32 {
        builder.add(format!("z{index}"), length, SVE_TYPE, Place::Sve(Field::Vector(index)));
    }
    describe_status(builder, |index| Place::Sve(Field::Status(index)));
    for index in 0..17 {
        let name = if index < 16 { format!("p{index}") } else { "ffr".to_owned() };
        builder.add(name, length / 8, "svep", Place::Sve(Field::Predicate(index)));
    }
    builder.add("vg", 8, "", Place::Sve(Field::Granules));
}

fn describe_status(builder: &mut Builder, place: fn(usize) -> Place) {
    builder.add("fpsr", 4, "fpsr_flags", place(0));
    builder.add("fpcr", 4, "fpcr_flags", place(1));
}

/// The union `id` of the views of a vector of `length` bytes, by lane size and then by lane type,
/// as in `$v0.d.f`.
fn types(id: &str, prefix: &str, lanes: [&str; 5], length: usize) -> Types {
    let mut types = Types::default();
    let mut by_size = Vec::new();
    for lane in lanes {
        let (bits, floats): (usize, &[_]) = match lane {
            "q" => (128, &[]),
            "d" => (64, &[("f", "ieee_double")]),
            "s" => (32, &[("f", "ieee_single")]),
            "h" if id == SVE_TYPE => (16, &[("f", "ieee_half")]),
            "h" => (16, &[("bf", "bfloat16"), ("f", "ieee_half")]),
            _ => (8, &[]),
        };
        let (unsigned, signed) = (format!("uint{bits}"), format!("int{bits}"));
        let mut by_type = Vec::new();
        for (field, element) in floats.iter().copied().chain([("u", &*unsigned), ("s", &signed)]) {
            let vector = format!("v{lane}{field}");
            types.vector(&vector, element, length * 8 / bits);
            by_type.push((field, vector));
        }
        let union = format!("{prefix}{lane}");
        types.union(&union, &by_type);
        by_size.push((lane, union));
    }
    types.union(id, &by_size);
    types.flags("fpsr_flags", FPSR_BITS);
    types.flags("fpcr_flags", FPCR_BITS);
    types
}
