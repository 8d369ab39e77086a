//! The x87, SSE, AVX, AVX-512 and PKRU registers, which lie in the XSAVE area.

use std::borrow::Cow;

use crate::layout::{Builder, Place};
use crate::target_xml::Types;
use crate::{Fetch, bytes, note};

const NT_X86_XSTATE: u32 = 0x202;
/// More than any CPU's XSAVE area. The kernel cuts it down to the true size.
const PROBE_CAPACITY: usize = 64 * 1024;

// The legacy part, which is all that FXSAVE stores.
const CONTROL: usize = 0;
const STATUS: usize = 2;
const TAGS: usize = 4;
const MXCSR: usize = 24;
const STACK: usize = 32;
const XMM: usize = 160;
/// Where the kernel puts XCR0, in bytes that the CPU leaves to software.
const ENABLED: usize = 464;
const LEGACY_SIZE: usize = 512;
/// XSTATE_BV: a component whose bit is clear is in its initial state, whatever its bytes say.
const IN_USE: usize = 512;

const INITIAL_CONTROL: u16 = 0x37f;
const TAG_EMPTY: u16 = 3;
const MXCSR_BITS: &str = "IE DE ZE OE UE PE DAZ IM DM ZM OM UM PM - - FZ";

/// A state component: its bit in XCR0 and XSTATE_BV, and its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Component {
    bit: u32,
    offset: usize,
    size: usize,
}

const X87: Component = Component { bit: 0, offset: 0, size: XMM };
const SSE: Component = Component { bit: 1, offset: XMM, size: 256 };

impl Component {
    fn is_initial(self, set: &[u8]) -> bool {
        bytes::number(set, IN_USE, 8).is_some_and(|in_use| in_use >> self.bit & 1 == 0)
    }

    /// Spells the initial state out and marks the component as in use.
    fn materialize(self, set: &mut [u8]) -> Option<()> {
        if self == X87 {
            bytes::set_field(set, CONTROL, MXCSR, &INITIAL_CONTROL.to_le_bytes())?;
            bytes::set_field(set, STACK, XMM - STACK, &[])?;
        } else {
            bytes::set_field(set, self.offset, self.size, &[])?;
        }
        let in_use = bytes::number(set, IN_USE, 8)? | 1 << self.bit;
        bytes::set_field(set, IN_USE, 8, &in_use.to_le_bytes())
    }

    /// The `width` bytes at `offset` in this component.
    fn place(self, offset: usize, width: usize) -> Place {
        Place::Xsave(Field { component: self, offset: self.offset + offset, width })
    }
}

/// One register's bytes in the XSAVE area.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field {
    component: Component,
    offset: usize,
    width: usize,
}

impl Field {
    pub fn read(self, set: &[u8], size: usize) -> Option<Vec<u8>> {
        let word = |value: u16| bytes::field(&value.to_le_bytes(), 0, 2, size);
        match (self.offset, self.component.is_initial(set)) {
            (CONTROL, true) => word(INITIAL_CONTROL),
            (TAGS, true) => word(u16::MAX),
            (TAGS, false) => word(full_tags(set)?),
            // MXCSR is saved whatever XSTATE_BV says.
            (MXCSR, _) | (_, false) => bytes::field(set, self.offset, self.width, size),
            (_, true) => Some(vec![0; size]),
        }
    }

    pub fn write(self, set: &mut [u8], value: &[u8]) -> Option<()> {
        if self.component.is_initial(set) {
            self.component.materialize(set)?;
        }
        if self.offset == TAGS {
            let tags = bytes::number(value, 0, 2)? as u16;
            let used = (0..8).filter(|index| tags >> (2 * index) & 3 != TAG_EMPTY);
            return bytes::set_field(set, TAGS, 1, &[used.map(|index| 1 << index).sum()]);
        }
        bytes::set_field(set, self.offset, self.width, value)
    }
}

/// FXSAVE keeps one bit for each physical register. gdb wants the two bits that FSAVE had, which
/// also classify the value.
fn full_tags(set: &[u8]) -> Option<u16> {
    let top = bytes::number(set, STATUS, 2)? as usize >> 11 & 7;
    let used = *set.get(TAGS)?;
    (0..8).try_fold(0, |tags, physical| {
        let offset = STACK + (physical + 8 - top) % 8 * 16;
        let significand = bytes::number(set, offset, 8)?;
        let tag = match bytes::number(set, offset + 8, 2)? & 0x7fff {
            _ if used >> physical & 1 == 0 => TAG_EMPTY,
            0 if significand == 0 => 1,
            1..0x7fff if significand >> 63 == 1 => 0,
            _ => 2,
        };
        Some(tags | tag << (2 * physical))
    })
}

/// Where this CPU puts a component. AMD and Intel differ.
#[cfg(target_arch = "x86_64")]
pub fn component_offset(bit: u32) -> usize {
    std::arch::x86_64::__cpuid_count(0xd, bit).ebx as usize
}

#[cfg(not(target_arch = "x86_64"))]
pub fn component_offset(_bit: u32) -> usize {
    0
}

/// The register set of this `note`, as a core should have it. A core does not say where its XSAVE
/// components lie, and the one arrangement that every debugger knows is Intel's.
pub fn for_core(note: u32, set: &[u8]) -> Cow<'_, [u8]> {
    let moved = (note == NT_X86_XSTATE).then(|| in_intels_order(set, component_offset));
    moved.flatten().map_or(Cow::Borrowed(set), Cow::Owned)
}

/// `None` if it is in that order already.
fn in_intels_order(set: &[u8], offset_of: fn(u32) -> usize) -> Option<Vec<u8>> {
    const HEADER_END: usize = 576;
    const INTELS: [(u32, usize, usize); 5] =
        [(2, 576, 256), (5, 1088, 64), (6, 1152, 512), (7, 1664, 1024), (9, 2688, 8)];
    let enabled = bytes::number(set, ENABLED, 8)?;
    let present = INTELS.into_iter().filter(|(bit, ..)| enabled >> bit & 1 == 1);
    present.clone().find(|&(bit, offset, _)| offset_of(bit) != offset)?;
    let mut moved = set.get(..HEADER_END)?.to_vec();
    for (bit, offset, size) in present {
        moved.resize(offset, 0);
        moved.extend(set.get(offset_of(bit)..)?.get(..size)?);
    }
    Some(moved)
}

/// The register set that holds the vector state, and the optional components in it.
pub struct Area {
    note: u32,
    size: usize,
    avx: Option<Component>,
    /// The mask registers, the upper halves of zmm0 to zmm15, and zmm16 to zmm31.
    avx512: Option<[Component; 3]>,
    pkru: Option<Component>,
    /// How many xmm registers the program can name without AVX-512.
    count: usize,
}

impl Area {
    /// A CPU without XSAVE.
    pub const LEGACY: Self = Self {
        note: note::PRFPREG,
        size: LEGACY_SIZE,
        avx: None,
        avx512: None,
        pkru: None,
        count: 16,
    };

    pub fn probe(fetch: Fetch, offset_of: fn(u32) -> usize) -> Option<Self> {
        let set = fetch(NT_X86_XSTATE, PROBE_CAPACITY)?;
        let enabled = bytes::number(&set, ENABLED, 8)?;
        let component = |bit: u32, size: usize| {
            let offset = (enabled >> bit & 1 == 1).then(|| offset_of(bit))?;
            let fits = offset > IN_USE && offset + size <= set.len();
            fits.then_some(Component { bit, offset, size })
        };
        let avx = component(2, 256);
        let avx512 =
            avx.and_then(|_| Some([component(5, 64)?, component(6, 512)?, component(7, 1024)?]));
        Some(Self {
            note: NT_X86_XSTATE,
            size: set.len(),
            avx,
            avx512,
            pkru: component(9, 8),
            ..Self::LEGACY
        })
    }

    /// The same area, of which 32-bit code can name eight registers of each kind.
    pub fn for_i386(self) -> Self {
        Self { count: 8, ..self }
    }

    pub fn describe_x87(&self, builder: &mut Builder) {
        builder.set(self.note, self.size);
        for index in 0..8 {
            builder.add(format!("st{index}"), 10, "i387_ext", X87.place(STACK + 16 * index, 10));
        }
        // In 64-bit mode the two "segments" are the upper halves of the two addresses.
        for (name, offset, width) in [
            ("fctrl", CONTROL, 2),
            ("fstat", STATUS, 2),
            ("ftag", TAGS, 1),
            ("fiseg", 12, 4),
            ("fioff", 8, 4),
            ("foseg", 20, 4),
            ("fooff", 16, 4),
            ("fop", 6, 2),
        ] {
            builder.add(name, 4, "", X87.place(offset, width)).attributes = r#"group="float""#;
        }
    }

    pub fn describe_sse(&self, builder: &mut Builder) {
        builder.set(self.note, self.size);
        let mut types = xmm_types();
        types.flags("i386_mxcsr", MXCSR_BITS);
        builder.feature("i386.sse", types);
        for index in 0..self.count {
            builder.add(format!("xmm{index}"), 16, "vec128", SSE.place(16 * index, 16));
        }
        let mxcsr = Place::Xsave(Field { component: SSE, offset: MXCSR, width: 4 });
        builder.add("mxcsr", 4, "i386_mxcsr", mxcsr).attributes = r#"group="vector""#;
    }

    pub fn describe_extensions(&self, builder: &mut Builder) {
        builder.set(self.note, self.size);
        if let Some(avx) = self.avx {
            builder.feature("i386.avx", Types::default());
            for index in 0..self.count {
                builder.add(format!("ymm{index}h"), 16, "uint128", avx.place(16 * index, 16));
            }
        }
        if let Some(components) = self.avx512 {
            describe_avx512(builder, components, if self.count == 16 { 32 } else { self.count });
        }
        if let Some(pkru) = self.pkru {
            builder.feature("i386.pkeys", Types::default());
            builder.add("pkru", 4, "uint32", pkru.place(0, 4));
        }
    }
}

fn describe_avx512(builder: &mut Builder, [masks, upper, extra]: [Component; 3], count: usize) {
    let mut types = xmm_types();
    // lldb 14 reads a register this wide only if the name of its type starts with "vec".
    types.vector("vec256", "uint128", 2);
    builder.feature("i386.avx512", types);
    let part = |index: usize, offset, width| extra.place(64 * (index - 16) + offset, width);
    for index in 16..count {
        builder.add(format!("xmm{index}"), 16, "vec128", part(index, 0, 16));
    }
    for index in 16..count {
        builder.add(format!("ymm{index}h"), 16, "uint128", part(index, 16, 16));
    }
    for index in 0..8 {
        builder.add(format!("k{index}"), 8, "uint64", masks.place(8 * index, 8));
    }
    for index in 0..count {
        let place = if index < 16 { upper.place(32 * index, 32) } else { part(index, 32, 32) };
        builder.add(format!("zmm{index}h"), 32, "vec256", place);
    }
}

/// The views of an xmm register. Scripts and users know the fields by these names.
fn xmm_types() -> Types {
    let mut types = Types::default();
    let mut fields = Vec::new();
    for (field, id, element, count) in [
        ("v8_bfloat16", "v8bf16", "bfloat16", 8),
        ("v8_half", "v8h", "ieee_half", 8),
        ("v4_float", "v4f", "ieee_single", 4),
        ("v2_double", "v2d", "ieee_double", 2),
        ("v16_int8", "v16i8", "int8", 16),
        ("v8_int16", "v8i16", "int16", 8),
        ("v4_int32", "v4i32", "int32", 4),
        ("v2_int64", "v2i64", "int64", 2),
    ] {
        types.vector(id, element, count);
        fields.push((field, id));
    }
    fields.push(("uint128", "uint128"));
    types.union("vec128", &fields);
    types
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Layout;
    use crate::x86_64::registers::layout;

    const INTEL: [usize; 10] = [0, 0, 576, 0, 0, 1088, 1152, 1664, 0, 2688];
    const AMD: [usize; 10] = [0, 0, 576, 0, 0, 832, 896, 1408, 0, 2432];

    /// A set in which every component is initial, over bytes that are left from before.
    fn stale_set() -> Vec<u8> {
        let mut set = vec![0xaa; 2696];
        bytes::set_field(&mut set, ENABLED, 8, &[0xe7, 0x02]);
        bytes::set_field(&mut set, IN_USE, 64, &[]);
        set
    }

    fn probe(offset_of: fn(u32) -> usize) -> Layout {
        layout(&Area::probe(&mut |_, _| Some(stale_set()), offset_of).unwrap())
    }

    fn number(layout: &Layout, name: &str) -> usize {
        layout.registers().iter().position(|register| register.name == name).unwrap()
    }

    #[test]
    fn components_lie_where_the_cpu_says() {
        let layouts = [probe(|bit| INTEL[bit as usize]), probe(|bit| AMD[bit as usize])];
        for (layout, offset) in layouts.iter().zip([1664 + 96, 1408 + 96]) {
            let mut set = stale_set();
            layout.write(number(layout, "zmm17h"), &mut set, &[7; 32]).unwrap();
            assert_eq!((&set[offset..offset + 32], set[IN_USE]), (&[7; 32][..], 0x80));
        }
    }

    #[test]
    fn a_component_not_in_use_has_its_initial_values_before_and_after_a_write() {
        let (layout, mut set) = (probe(|bit| AMD[bit as usize]), stale_set());
        for written in ["fstat", "xmm0", "k0"] {
            for (name, expected) in
                [("fctrl", 0x37f), ("ftag", 0xffff), ("xmm1", 0), ("k1", 0), ("mxcsr", 0xaaaa)]
            {
                let value = layout.read(number(&layout, name), &set).unwrap();
                assert_eq!(bytes::number(&value, 0, 2), Some(expected), "{name}");
            }
            let number = number(&layout, written);
            layout.write(number, &mut set, &vec![1; layout.registers()[number].size]).unwrap();
        }
    }

    #[test]
    fn tags_classify_the_physical_registers() {
        let (layout, mut set) = (layout(&Area::LEGACY), vec![0; LEGACY_SIZE]);
        let mut write =
            |name, value: &[u8]| layout.write(number(&layout, name), &mut set, value).unwrap();
        // The top of the stack is physical register 5: one, then zero, then infinity.
        write("fstat", &(5_u32 << 11).to_le_bytes());
        write("st0", &[0, 0, 0, 0, 0, 0, 0, 0x80, 0xff, 0x3f]);
        write("st2", &[0, 0, 0, 0, 0, 0, 0, 0x80, 0xff, 0x7f]);
        write("ftag", &0x03ff_u32.to_le_bytes());
        assert_eq!(set[TAGS], 0b1110_0000);
        assert_eq!(layout.read(number(&layout, "ftag"), &set).unwrap(), 0x93ff_u32.to_le_bytes());
    }

    #[test]
    fn a_core_has_amds_components_where_intel_puts_them() {
        let amds = |bit| [0, 0, 576, 0, 0, 832, 896, 1408, 0, 2432][bit as usize];
        let mut set = vec![0; 2440];
        set[ENABLED..][..2].copy_from_slice(&0x2e7_u16.to_le_bytes());
        [2, 5, 6, 7, 9].into_iter().for_each(|bit| set[amds(bit)] = bit as u8);
        let moved = in_intels_order(&set, amds).unwrap();
        assert_eq!([576, 1088, 1152, 1664, 2688].map(|at| moved[at]), [2, 5, 6, 7, 9]);
        assert_eq!(moved.len(), 2696);
    }
}
