//! A module's DWARF, for the file, the line and the inlined calls at an address.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use addr2line::{LookupContinuation, LookupResult, SplitDwarfLoad};
use anyhow::Result;
use gimli::{Dwarf, EndianRcSlice, LittleEndian, SectionId};

use super::debug_file::DebugSearch;
use super::demangle::Demangler;
use super::elf::Elf;
use super::scopes::scopes_of;
use super::statements::Statements;

type Reader = EndianRcSlice<LittleEndian>;

pub struct Lines {
    context: addr2line::Context<Reader>,
    /// By the offset of the unit's line table.
    statements: RefCell<HashMap<usize, Statements>>,
}

/// One of the functions that an address is in.
pub struct Level {
    pub name: Option<Vec<u8>>,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub is_ada: bool,
}

/// Only the sections that describe code are read: those that locate variables are as large again.
fn load(elf: &Elf, name: fn(SectionId) -> Option<&'static str>) -> Result<Dwarf<Reader>> {
    use SectionId::*;
    Dwarf::load(|id| {
        let is_idle = matches!(
            id,
            DebugLoc | DebugLocLists | DebugMacinfo | DebugMacro | DebugNames | DebugTypes
        );
        let bytes = match name(id).filter(|_| !is_idle) {
            Some(name) => elf.contents_of(name)?.read()?,
            None => Vec::new(),
        };
        Ok(Reader::new(Rc::from(bytes), LittleEndian))
    })
}

impl Lines {
    /// `None` if the file has no DWARF.
    pub fn read(elf: &Elf, path: &Path, search: &DebugSearch) -> Result<Option<Lines>> {
        if elf.section(".debug_info").is_none() {
            return Ok(None);
        }
        let mut dwarf = load(elf, |id| Some(id.name()))?;
        if let Some(shared) = search.find_supplement(elf, path) {
            dwarf.set_sup(load(&shared, |id| Some(id.name()))?);
        }
        let context = addr2line::Context::from_dwarf(dwarf)?;
        Ok(Some(Lines { context, statements: RefCell::default() }))
    }

    /// The functions at a file address: those that were inlined, innermost first, and then the
    /// one that holds the code.
    pub fn levels(&self, address: u64, search: &DebugSearch) -> Result<Vec<Level>> {
        let mut lookup = self.context.find_frames(address);
        let mut frames = loop {
            match lookup {
                LookupResult::Output(frames) => break frames?,
                LookupResult::Load { load, continuation } => {
                    lookup = continuation.resume(split_unit(&load, search));
                }
            }
        };
        let mut levels = Vec::new();
        while let Some(frame) = frames.next()? {
            let language = frame.function.as_ref().and_then(|function| function.language);
            let name =
                frame.function.map(|f| self.full_name(&f.name, address, frame.dw_die_offset));
            let (file, line) = frame.location.map_or((None, None), |at| (at.file, at.line));
            let is_ada = language.and_then(|language| language.static_string());
            let is_ada = is_ada.is_some_and(|name| name.starts_with("DW_LANG_Ada"));
            levels.push(Level { name, file: file.map(String::from), line, is_ada });
        }
        if let (Some(innermost), Some((file, line))) = (levels.first_mut(), self.statement(address))
        {
            (innermost.file, innermost.line) = (Some(file), Some(line));
        }
        Ok(levels)
    }

    fn statement(&self, address: u64) -> Option<(String, u32)> {
        let unit = self.context.find_dwarf_and_unit(address).skip_all_loads()?;
        let table = unit.line_program.as_ref()?.header().offset().0;
        let mut known = self.statements.borrow_mut();
        known.entry(table).or_insert_with(|| Statements::of(unit)).at(unit, address)
    }

    fn full_name(&self, name: &[u8], address: u64, entry: Option<gimli::UnitOffset>) -> Vec<u8> {
        let mut full = Vec::new();
        if !Demangler::default().demangle(name, &mut full) {
            // GCC records no linkage name for a function that is local to its unit.
            let unit = self.context.find_dwarf_and_unit(address).skip_all_loads();
            full = unit.zip(entry).and_then(|(unit, at)| scopes_of(unit, at)).unwrap_or_default();
            full.extend_from_slice(name);
        }
        full
    }
}

/// The `.dwo` file that `-gsplit-dwarf` left beside an object file.
fn split_unit(wanted: &SplitDwarfLoad<Reader>, search: &DebugSearch) -> Option<Arc<Dwarf<Reader>>> {
    let [directory, name] = [&wanted.comp_dir, &wanted.path]
        .map(|part| Path::new(OsStr::from_bytes(part.as_deref().unwrap_or_default())));
    let elf = Elf::with_sections(search.open(&directory.join(name))?).ok()?;
    let mut dwarf = load(&elf, SectionId::dwo_name).ok()?;
    dwarf.make_dwo(&wanted.parent);
    let unit = dwarf.unit(dwarf.units().next().ok()??).ok()?;
    #[expect(clippy::arc_with_non_send_sync, reason = "addr2line asks for an Arc")]
    (unit.dwo_id == Some(wanted.dwo_id)).then(|| Arc::new(dwarf))
}
