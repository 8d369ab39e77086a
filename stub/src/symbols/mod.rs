//! What is where in a running program: its modules, their symbols, and its stacks.
//!
//! This knows no packets and no ptrace; it reads `/proc`. The list of modules is read afresh for
//! each request, which is how it follows `dlopen`, `dlclose` and `exec` without being told. A
//! module is indexed when a request first needs it.

mod ada;
mod calls;
mod compression;
mod debug_file;
mod demangle;
mod elf;
mod go;
mod imports;
mod index;
mod lines;
mod matching;
mod module;
mod name;
mod perf_map;
mod query;
mod scopes;
mod search;
mod shard;
mod sources;
mod statements;
mod suffixes;
mod tables;
#[cfg(test)]
mod tests;
mod unwind;
mod window;
mod words;

use std::cell::OnceCell;
use std::collections::HashMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result};

pub use calls::{Call, Stack, Unwinder, functions_at};
use debug_file::DebugSearch;
pub use demangle::MAX_NAME;
use elf::Elf;
use index::Index;
use module::Contents;
pub use module::Module;
use perf_map::PerfMap;
pub use query::{Language, Matching, is_finished};
pub use search::{Request, Symbol};
use sources::Sources;
pub use tables::Kind;
pub use unwind::{Frame, Registers, StackMemory};

use crate::host::maps::read_maps;
use window::Window;

/// Called often during slow work, so that the caller can keep its client from timing out.
pub type Progress<'a> = &'a mut dyn FnMut();

/// A module can lie in the gap between another's segments, as the vDSO does in AArch64's loader.
/// This is how many modules back to look for the outer one.
const MAX_IN_GAP: usize = 16;

type Files = HashMap<(String, u64), Rc<Contents>>;

/// The indexes that outlive a request.
pub struct Symbols {
    /// By device and inode, for each process that has been asked about.
    files: HashMap<i32, Files>,
    debug_directories: Vec<PathBuf>,
}

impl Default for Symbols {
    fn default() -> Symbols {
        Symbols { files: HashMap::new(), debug_directories: vec!["/usr/lib/debug".into()] }
    }
}

fn proc(id: i32) -> PathBuf {
    Path::new("/proc").join(id.to_string())
}

impl Symbols {
    pub fn debug_directories(&self) -> &[PathBuf] {
        &self.debug_directories
    }

    pub fn set_debug_directories(&mut self, directories: Vec<PathBuf>) {
        self.debug_directories = directories;
        self.files.clear();
    }

    /// The process `pid` as it is now, seen through its live thread `tid`.
    pub fn program(&mut self, pid: i32, tid: i32) -> Result<Program> {
        let directory = proc(tid);
        let mappings = read_maps(tid)?;
        let unreadable = || format!("Cannot read the memory of process {pid}");
        let memory = File::open(directory.join("mem")).with_context(unreadable)?;
        let memory = Window::of_file(memory, u64::MAX);
        let (mut modules, mut files) = (Vec::<Module>::new(), Files::new());
        for (number, mapping) in mappings.iter().enumerate() {
            // lld starts several of a small file's segments in its first page.
            let continues = |module: &Module| {
                module.mapping.inode == mapping.inode && module.range.contains(&mapping.range.start)
            };
            if mapping.offset != 0 || modules.iter().rev().take(MAX_IN_GAP).any(continues) {
                continue;
            }
            let key = (mapping.device.clone(), mapping.inode);
            let mut places = self.files.get(&pid).into_iter().chain(self.files.values());
            let known = places.find_map(|files| files.get(&key));
            if let Some(module) = Module::at(&mappings[number..], &directory, &memory, known) {
                files.insert(key, module.contents.clone());
                modules.push(module);
            }
        }
        // Only now, so that a program which is run again inherits the indexes of its last run.
        self.files.retain(|&other, _| other == pid || proc(other).exists());
        self.files.insert(pid, files);
        let debug_directories = self.debug_directories.clone();
        let (root, compiled) = (directory.join("root"), OnceCell::new());
        Ok(Program { modules, pid, memory, root, debug_directories, compiled })
    }
}

/// A process's modules at one moment.
pub struct Program {
    /// Sorted by address.
    pub modules: Vec<Module>,
    pid: i32,
    memory: Window,
    root: PathBuf,
    debug_directories: Vec<PathBuf>,
    /// What a JIT compiler has made.
    compiled: OnceCell<PerfMap>,
}

impl Program {
    pub fn module_at(&self, address: u64) -> Option<&Module> {
        let after = self.modules.partition_point(|module| module.range.start <= address);
        self.modules[..after].iter().rev().take(MAX_IN_GAP).find(|module| module.holds(address))
    }

    fn debug_search(&self) -> DebugSearch<'_> {
        DebugSearch { root: &self.root, directories: &self.debug_directories }
    }

    /// The size of its pointers.
    pub fn word_size(&self) -> usize {
        use ferrule_arch::InstructionSet::{A32, I386};
        match self.modules.first().and_then(Module::instruction_set) {
            Some(I386 | A32) => 4,
            _ => 8,
        }
    }

    /// The file with the module's DWARF, if any has it. Its index warns of trouble with its files.
    fn described(&self, module: &Module) -> Option<Elf> {
        let warnings = &mut Vec::new();
        let elf = module.open(&self.memory, warnings).ok()?;
        let separate = self.debug_search().find(&elf, &module.mapping.path, warnings);
        let separate = separate.filter(|(debug, _)| debug.section(".debug_info").is_some());
        Some(separate.map_or(elf, |(debug, _)| debug))
    }

    fn units<'a>(&self, module: &'a Module, progress: Progress) -> &'a Sources {
        module.contents.units.get_or_init(|| {
            progress();
            self.described(module).map(|elf| Sources::of_units(&elf)).unwrap_or_default()
        })
    }

    fn index<'a>(&self, module: &'a Module, progress: Progress) -> &'a Index {
        module.contents.index.get_or_init(|| {
            progress();
            let mut warnings = Vec::new();
            let mut index = match module.open(&self.memory, &mut warnings) {
                Ok(elf) => Index::build(&elf, &module.mapping.path, &self.debug_search(), progress),
                Err(error) => Index { warnings: vec![format!("{error:#}")], ..Index::default() },
            };
            index.warnings.splice(..0, warnings);
            if index.shards.len() > 1 {
                crate::sys::heap::trim();
            }
            index
        })
    }
}

/// Matches `query` against a one-symbol index of `linkage` in every way that a lookup can.
#[cfg(fuzzing)]
pub fn fuzz_name_matching(linkage: &[u8], query: &[u8]) {
    let shard = shard::Shard::of_names(&[linkage]);
    for bits in 0..8 {
        let [prefix, qualified, fold_case] = [1, 2, 4].map(|bit| bits & bit != 0);
        let matching = Matching { prefix, qualified, fold_case, ..Matching::default() };
        for reading in query::Query::readings(query, matching) {
            let _ = shard.search(&reading, |number, end| {
                reading.continuation(&shard.name(number)[end..]);
                std::ops::ControlFlow::Continue(())
            });
        }
    }
}
