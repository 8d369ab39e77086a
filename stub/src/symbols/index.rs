//! All the symbols of one module, at the addresses that its file gives them.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result};

use super::debug_file::DebugSearch;
use super::demangle::Demangler;
use super::elf::Elf;
use super::imports::{Import, import_at, imports};
use super::shard::{SHARD_SIZE, Shard};
use super::sources::Sources;
use super::tables::{Dynamic, Table, full_table};
use super::window::Window;

const MAX_WORKERS: usize = 8;

#[derive(Default)]
pub struct Index {
    pub shards: Vec<Shard>,
    /// The source files that the symbol table names.
    pub files: Sources,
    /// Whether the module has DWARF that can be read without inflating all of it.
    pub has_plain_dwarf: bool,
    /// Whether GNAT built any of it.
    pub has_ada: bool,
    pub versions: HashMap<u16, Vec<u8>>,
    /// Where the symbols came from, for the user.
    pub origins: Vec<String>,
    pub warnings: Vec<String>,
    pub imports: Option<(Vec<Import>, Window)>,
}

impl Index {
    /// Keeps all that can be read: a damaged part costs a warning, and that part alone.
    pub fn build(elf: &Elf, path: &Path, debug: &DebugSearch, progress: &mut dyn FnMut()) -> Index {
        let mut index = Index::default();
        let separate = debug.find(elf, path, &mut index.warnings);
        let described = separate.as_ref().map_or(elf, |(debug, _)| debug);
        index.has_plain_dwarf = described
            .section(".debug_info")
            .is_some_and(|section| !described.is_compressed(section));

        index.attempt(".dynsym", |index| {
            let Some(dynamic) = Dynamic::of(elf)? else { return Ok(()) };
            index.add(dynamic.table()?, progress)?;
            index.origins.push(if elf.is_in_memory() { "memory" } else { ".dynsym" }.into());
            index.versions = dynamic.versions()?;
            index.imports = Some((imports(elf, &dynamic)?, dynamic.strings));
            Ok(())
        });
        let mut add_full_table = |index: &mut Index, elf: &Elf, origin: &str| -> Result<bool> {
            let Some(table) = full_table(elf, |name| index.files.number(name))? else {
                return Ok(false);
            };
            index.add(table, progress)?;
            index.origins.push(origin.into());
            Ok(true)
        };
        let mut found = index.attempt(".symtab", |index| add_full_table(index, elf, ".symtab"));
        if let (false, Some((debug, path))) = (found, &separate) {
            let origin = path.display().to_string();
            found = index.attempt(&origin, |index| add_full_table(index, debug, &origin));
        }
        if !found {
            index.attempt("MiniDebugInfo", |index| match elf.mini_debug_info()? {
                Some(mini) => add_full_table(index, &mini, "MiniDebugInfo"),
                None => Ok(false),
            });
        }
        let is_gnats = |name: &[u8]| name.starts_with(b"_ada_") || name.starts_with(b"__gnat_");
        index.has_ada = index.files.names.iter().any(|file| file.ends_with(b".adb"))
            || index.shards.iter().any(|shard| (0..shard.len()).any(|n| is_gnats(shard.name(n))));
        index
    }

    fn attempt<T: Default>(&mut self, part: &str, read: impl FnOnce(&mut Index) -> Result<T>) -> T {
        read(self).unwrap_or_else(|error| {
            self.warnings.push(format!("cannot read {part}: {error:#}"));
            T::default()
        })
    }

    fn add(&mut self, table: Table, progress: &mut dyn FnMut()) -> Result<()> {
        let Table { mut records, strings } = table;
        records.sort_unstable_by_key(|record| record.linkage);
        let batches: Vec<_> = records.chunks(SHARD_SIZE).collect();
        let known = self.shards.iter().flat_map(Shard::identities).collect();
        let build = |batch: &&[_]| Shard::build(batch, &strings, &known);
        let mut outcome = Ok(());
        for shard in in_parallel(&batches, build, progress)? {
            match shard {
                Ok(shard) => self.shards.push(shard),
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    /// For a file address in the procedure linkage table: `name@plt`, and where the entry starts.
    pub fn import_at(&self, address: u64) -> Option<(Vec<u8>, u64)> {
        let (imports, strings) = self.imports.as_ref()?;
        let import = import_at(imports, address)?;
        let linkage = strings.string(import.linkage.into()).ok()?;
        let mut name = Vec::new();
        if !Demangler::default().demangle(&linkage, &mut name) {
            name = linkage;
        }
        name.extend_from_slice(b"@plt");
        Some((name, import.entry))
    }
}

/// Maps `items` in order. This thread works too, so it is no error if no other can be started,
/// and it alone calls `progress`. The others are gone on return, before the stub can fork again.
fn in_parallel<T: Sync, R: Send>(
    items: &[T],
    work: impl Fn(&T) -> R + Sync,
    progress: &mut dyn FnMut(),
) -> Result<Vec<R>> {
    let next = AtomicUsize::new(0);
    let results = Mutex::new(Vec::new());
    let work_on_next = || {
        let number = next.fetch_add(1, Ordering::Relaxed);
        let result = work(items.get(number)?);
        results.lock().ok().map(|mut results| results.push((number, result)))
    };
    std::thread::scope(|scope| {
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let workers = if items.len() > 1 { cores().min(items.len()).min(MAX_WORKERS) } else { 1 };
        for _ in 1..workers {
            let worker = || while work_on_next().is_some() {};
            std::thread::Builder::new().spawn_scoped(scope, worker).ok();
        }
        while work_on_next().is_some() {
            progress();
        }
    });
    let mut results = results.into_inner().ok().context("an indexing thread failed")?;
    results.sort_unstable_by_key(|&(number, _)| number);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}
