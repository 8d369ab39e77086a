//! The source files of a module: those that its symbol table names, and its DWARF units.

use std::ops::Range;

use anyhow::{Context, Result};
use gimli::{AttributeValue, EndianSlice, LittleEndian, UnitType, constants as dw};

use super::elf::Elf;
use super::window::Window;

type Slice<'a> = EndianSlice<'a, LittleEndian>;

/// Enough for a unit's header and its first entry, which is all that is read of it.
const UNIT_START: u64 = 4096;

#[derive(Default)]
pub struct Sources {
    /// In the order of their numbers.
    pub names: Vec<Vec<u8>>,
    /// The code of each unit, with its file's number. Sorted.
    ranges: Vec<(Range<u64>, u16)>,
}

impl Sources {
    /// Numbers files from 1. What is no real file gets 0, as do those past the last number.
    pub fn number(&mut self, name: &[u8]) -> u16 {
        // rustc appends `/@/` and the name of the codegen unit.
        let name = &name[..memchr::memmem::find(name, b"/@/").unwrap_or(name.len())];
        let name = name.strip_prefix(b"./").unwrap_or(name);
        if name.is_empty() || name.starts_with(b"<") || name == b"_globals_" {
            return 0;
        }
        // A file with several units has them side by side. Other repeats do no harm.
        if self.names.last().is_some_and(|last| last == name) {
            return self.names.len() as u16;
        }
        let Ok(next) = u16::try_from(self.names.len() + 1) else { return 0 };
        self.names.push(name.into());
        next
    }

    pub fn name(&self, number: u16) -> Option<&[u8]> {
        self.names.get(usize::from(number).checked_sub(1)?).map(Vec::as_slice)
    }

    pub fn file_at(&self, address: u64) -> Option<&[u8]> {
        let after = self.ranges.partition_point(|(range, _)| range.start <= address);
        let (range, file) = self.ranges[..after].last()?;
        self.name(*file).filter(|_| range.contains(&address))
    }

    /// The units that can be read. A damaged one ends the list.
    pub fn of_units(elf: &Elf) -> Sources {
        let mut sources = Sources::default();
        if let Err(error) = sources.read_each_unit(elf) {
            tracing::debug!("cannot read DWARF units: {error:#}");
        }
        sources.ranges.sort_unstable_by_key(|(range, _)| range.start);
        sources
    }

    fn read_each_unit(&mut self, elf: &Elf) -> Result<()> {
        let info = elf.contents_of(".debug_info")?;
        if info.len() == 0 {
            return Ok(());
        }
        let whole = |name| elf.contents_of(name)?.read();
        let sections = Sections {
            abbreviations: whole(".debug_abbrev")?,
            addresses: whole(".debug_addr")?,
            ranges: whole(".debug_ranges")?,
            range_lists: whole(".debug_rnglists")?,
            string_offsets: elf.contents_of(".debug_str_offsets")?,
            strings: elf.contents_of(".debug_str")?,
            line_strings: elf.contents_of(".debug_line_str")?,
        };
        let mut offset = 0;
        while offset < info.len() {
            let mut start = info.at_most(offset, UNIT_START)?.read()?;
            offset = offset.saturating_add(shorten_unit(&mut start).context("bad unit length")?);
            if let Some((name, ranges)) = sections.unit(&start)? {
                let file = self.number(&name);
                // The linker leaves address 0 for the functions that it has discarded.
                let kept = ranges.into_iter().filter(|range| range.start != 0 && file != 0);
                self.ranges.extend(kept.map(|range| (range, file)));
            }
        }
        Ok(())
    }
}

/// Makes the unit that starts `bytes` claim to end with them, and returns its true size.
fn shorten_unit(bytes: &mut [u8]) -> Option<u64> {
    let field = if bytes.starts_with(&[0xff; 4]) { 4..12 } else { 0..4 };
    let available = bytes.len().checked_sub(field.end)? as u64;
    let mut length = [0; 8];
    length[..field.len()].copy_from_slice(&bytes[field.clone()]);
    let length = u64::from_le_bytes(length);
    bytes[field.clone()].copy_from_slice(&length.min(available).to_le_bytes()[..field.len()]);
    length.checked_add(field.end as u64)
}

struct Sections {
    abbreviations: Vec<u8>,
    addresses: Vec<u8>,
    ranges: Vec<u8>,
    range_lists: Vec<u8>,
    // These can be hundreds of megabytes, of which a few strings are wanted.
    string_offsets: Window,
    strings: Window,
    line_strings: Window,
}

type Unit = (Vec<u8>, Vec<Range<u64>>);

impl Sections {
    fn unit(&self, bytes: &[u8]) -> Result<Option<Unit>> {
        let header = gimli::DebugInfo::new(bytes, LittleEndian).units().next()?;
        let Some(header) = header.filter(|header| {
            matches!(header.type_(), UnitType::Compilation | UnitType::Skeleton(_))
        }) else {
            return Ok(None);
        };
        let table = gimli::DebugAbbrev::new(&self.abbreviations, LittleEndian);
        let entry = header.entry(&header.abbreviations(&table)?, header.root_offset())?;
        let name = match entry.attr_value(dw::DW_AT_name) {
            Some(AttributeValue::String(name)) => name.to_vec(),
            Some(AttributeValue::DebugStrRef(at)) => self.strings.string(at.0 as u64)?,
            Some(AttributeValue::DebugLineStrRef(at)) => self.line_strings.string(at.0 as u64)?,
            Some(AttributeValue::DebugStrOffsetsIndex(index)) => {
                let step = index.0.saturating_mul(header.format().word_size().into());
                let at = base(&entry, dw::DW_AT_str_offsets_base).saturating_add(step);
                self.strings.string(self.string_offsets.u32(at as u64)?.into())?
            }
            _ => return Ok(None),
        };
        Ok(Some((name, self.code(header.encoding(), &entry)?)))
    }

    fn code(&self, encoding: gimli::Encoding, entry: &Entry) -> Result<Vec<Range<u64>>> {
        let addresses = gimli::DebugAddr::from(Slice::new(&self.addresses, LittleEndian));
        let address_base = gimli::DebugAddrBase(base(entry, dw::DW_AT_addr_base));
        let address = |name| match entry.attr_value(name)? {
            AttributeValue::Addr(address) => Some(address),
            AttributeValue::DebugAddrIndex(index) => {
                addresses.get_address(encoding.address_size, address_base, index).ok()
            }
            _ => None,
        };
        let low = address(dw::DW_AT_low_pc).unwrap_or(0);
        let lists = gimli::RangeLists::new(
            gimli::DebugRanges::new(&self.ranges, LittleEndian),
            gimli::DebugRngLists::new(&self.range_lists, LittleEndian),
        );
        let list = match entry.attr_value(dw::DW_AT_ranges) {
            Some(AttributeValue::RangeListsRef(offset)) => gimli::RangeListsOffset(offset.0),
            Some(AttributeValue::DebugRngListsIndex(index)) => {
                let base = gimli::DebugRngListsBase(base(entry, dw::DW_AT_rnglists_base));
                lists.get_offset(encoding, base, index)?
            }
            _ => {
                let length = || entry.attr_value(dw::DW_AT_high_pc)?.udata_value();
                let high = address(dw::DW_AT_high_pc).or_else(|| low.checked_add(length()?));
                return Ok(high.map(|high| low..high).into_iter().collect());
            }
        };
        let mut list = lists.ranges(list, encoding, low, &addresses, address_base)?;
        let mut ranges = Vec::new();
        while let Some(range) = list.next()? {
            ranges.push(range.begin..range.end);
        }
        Ok(ranges)
    }
}

type Entry<'a> = gimli::DebuggingInformationEntry<Slice<'a>>;

fn base(entry: &Entry, name: gimli::DwAt) -> usize {
    entry.attr(name).and_then(|attribute| attribute.offset_value()).unwrap_or(0)
}

/// Whether the user's `typed` names the `recorded` file. Either may lack leading directories.
pub fn is_same_file(recorded: &[u8], typed: &[u8]) -> bool {
    let ends_with = |path: &[u8], tail: &[u8]| {
        path.strip_suffix(tail).is_some_and(|head| head.is_empty() || head.ends_with(b"/"))
    };
    ends_with(recorded, typed) || ends_with(typed, recorded)
}

/// The form of `recorded` that completes `typed`: all of it, or what follows one of its slashes.
pub fn complete_file<'a>(recorded: &'a [u8], typed: &[u8]) -> Option<&'a [u8]> {
    let tails = memchr::memrchr_iter(b'/', recorded).map(|slash| &recorded[slash + 1..]);
    let depth = if typed.contains(&b'/') { usize::MAX } else { 1 };
    tails.take(depth).chain([recorded]).find(|form| form.starts_with(typed))
}
