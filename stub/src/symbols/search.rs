//! Questions about a program's symbols: by name, by address, and by source file.

use std::ops::ControlFlow;

use ferrule_arch::InstructionSet;

use super::index::Index;
use super::perf_map::PerfMap;
use super::query::{Matching, Query};
use super::shard::Shard;
use super::sources::{complete_file, is_same_file};
use super::tables::{Kind, Record};
use super::{Module, Program, Progress};

/// How many symbols back to look for one that spans an address, past those nested in it.
const MAX_NESTED: usize = 16;

#[derive(Debug, Clone, Copy, Default)]
pub struct Request<'a> {
    /// It may end in `@VERSION`. If it is empty, and a prefix, everything matches.
    pub name: &'a [u8],
    pub matching: Matching,
    pub code_only: bool,
    pub file: Option<&'a [u8]>,
    /// A module's path, or the start of its file name.
    pub module: Option<&'a [u8]>,
}

#[derive(Clone, Copy)]
pub struct Symbol<'a> {
    pub module: &'a Module,
    index: &'a Index,
    shard: &'a Shard,
    number: usize,
}

impl<'a> Symbol<'a> {
    fn record(&self) -> &'a Record {
        self.shard.record(self.number)
    }

    pub fn name(&self) -> &'a [u8] {
        self.shard.name(self.number)
    }

    pub fn linkage(&self) -> Option<Vec<u8>> {
        self.shard.linkage(self.number)
    }

    pub fn kind(&self) -> Kind {
        self.record().kind
    }

    pub fn address(&self) -> u64 {
        let bias = if self.kind().is_address() { self.module.bias } else { 0 };
        self.record().value.wrapping_add(bias)
    }

    pub fn size(&self) -> u64 {
        self.record().size.into()
    }

    pub fn version(&self) -> Option<&'a [u8]> {
        self.index.versions.get(&self.record().version_number()).map(Vec::as_slice)
    }

    /// Whether this is an older version, which only old programs bind to.
    pub fn is_hidden_version(&self) -> bool {
        self.record().is_hidden_version()
    }

    pub fn is_thumb(&self) -> bool {
        self.record().is_thumb()
    }

    pub fn is_local(&self) -> bool {
        self.record().is_local()
    }

    /// The module's units must have been read.
    fn file(&self) -> Option<&'a [u8]> {
        let units = self.module.contents.units.get().filter(|_| self.kind().is_code());
        let in_unit = units.and_then(|units| units.file_at(self.record().value));
        in_unit.or(self.index.files.name(self.record().file))
    }
}

/// What an address is in.
pub struct Place {
    pub name: Vec<u8>,
    pub start: u64,
}

/// What has been indexed of a module.
pub struct Summary<'a> {
    pub symbols: usize,
    pub name_bytes: usize,
    pub origins: &'a [String],
}

impl Module {
    /// `None` until a request has needed the module's symbols.
    pub fn summary(&self) -> Option<Summary<'_>> {
        self.contents.index.get().map(|index| Summary {
            symbols: index.shards.iter().map(Shard::len).sum(),
            name_bytes: index.shards.iter().map(Shard::name_bytes).sum(),
            origins: &index.origins,
        })
    }

    /// What could not be read of it so far.
    pub fn warnings(&self) -> impl Iterator<Item = &String> {
        let of_lines = self.contents.lines.get().and_then(|lines| lines.as_ref().err());
        self.contents.index.get().into_iter().flat_map(|index| &index.warnings).chain(of_lines)
    }

    pub(super) fn has_ada(&self) -> bool {
        self.contents.index.get().is_some_and(|index| index.has_ada)
    }

    pub fn is_called(&self, name: &[u8]) -> bool {
        self.path() == name || self.name().starts_with(name)
    }
}

impl Program {
    fn indexes(&self, only: Option<&[u8]>, progress: Progress) -> Vec<(&Module, &Index)> {
        let chosen = self.modules.iter().filter(|m| only.is_none_or(|name| m.is_called(name)));
        chosen.map(|module| (module, self.index(module, progress))).collect()
    }

    /// Each shard, as the symbol that is first in it.
    fn shards(&self, only: Option<&[u8]>, progress: Progress) -> Vec<Symbol<'_>> {
        let indexes = self.indexes(only, progress).into_iter();
        indexes.flat_map(|(module, index)| shards_of(module, index)).collect()
    }

    pub fn symbols(&self, module: Option<&[u8]>, progress: Progress) -> Vec<Symbol<'_>> {
        let all = |first: Symbol<'_>| 0..first.shard.len();
        let shards = self.shards(module, progress).into_iter();
        shards.flat_map(|first| all(first).map(move |number| Symbol { number, ..first })).collect()
    }

    /// Gives `found` each match, with the text that would complete the request's name to it.
    pub fn search<'a>(
        &'a self,
        request: &Request,
        progress: Progress,
        mut found: impl FnMut(Symbol<'a>, &[u8]) -> ControlFlow<()>,
    ) {
        let (name, version) = split_version(request);
        let is_wanted = |symbol: &Symbol| {
            (!request.code_only || symbol.kind().is_code())
                && version.is_none_or(|version| symbol.version() == Some(version))
                && request
                    .file
                    .is_none_or(|typed| symbol.file().is_some_and(|f| is_same_file(f, typed)))
        };
        let mut shards = self.shards(request.module, progress);
        if let Some(typed) = request.file {
            let mut modules = self.indexes(request.module, progress);
            modules.retain(|(module, index)| {
                let mut files = index.files.names.iter().chain(&self.units(module, progress).names);
                files.any(|file| is_same_file(file, typed))
            });
            shards =
                modules.into_iter().flat_map(|(module, index)| shards_of(module, index)).collect();
        }
        let mut any = false;
        for query in Query::readings(name, request.matching) {
            let _ = shards.iter().try_for_each(|first| {
                first.shard.search(&query, |number, end| {
                    let symbol = Symbol { number, ..*first };
                    if !is_wanted(&symbol) {
                        return ControlFlow::Continue(());
                    }
                    any = true;
                    found(symbol, &query.continuation(&symbol.name()[end..]))
                })
            });
            if any {
                return;
            }
        }
        // Any other linkage name is the symbol's name too, and has had its chance.
        if !request.matching.prefix && name.trim_ascii().starts_with(b"_") {
            let named = shards.iter().flat_map(|first| {
                first
                    .shard
                    .with_linkage(name.trim_ascii())
                    .map(|number| Symbol { number, ..*first })
            });
            let _ = named.filter(is_wanted).try_for_each(|symbol| found(symbol, b""));
        }
    }

    /// The forms of the program's source files that complete `typed`. They may repeat.
    pub fn complete_file(
        &self,
        typed: &[u8],
        module: Option<&[u8]>,
        progress: Progress,
    ) -> Vec<&[u8]> {
        let mut forms = Vec::new();
        for (module, index) in self.indexes(module, progress) {
            // Every TAB on a plain word comes here, and the C library's DWARF alone inflates to
            // more than the rest of the stub. The symbol table has nearly all of its files.
            let units = index.has_plain_dwarf.then(|| &self.units(module, progress).names);
            let files = index.files.names.iter().chain(units.into_iter().flatten());
            forms.extend(files.filter_map(|file| complete_file(file, typed)));
        }
        forms
    }

    /// The symbol that spans `address`. Only the module that holds it is indexed.
    pub fn symbol_at(&self, address: u64, progress: Progress) -> Option<Symbol<'_>> {
        let module = self.module_at(address)?;
        let index = self.index(module, progress);
        let before = shards_of(module, index).flat_map(|first| {
            let numbers = first.shard.up_to(address.wrapping_sub(module.bias)).take(MAX_NESTED);
            numbers.map(move |number| Symbol { number, ..first })
        });
        let before: Vec<_> = before.filter(|symbol| symbol.kind().is_address()).collect();
        let nearest = before.iter().map(Symbol::address).max()?;
        // Code without a size, as in assembly sources, runs to the next symbol. In a stripped
        // file that would put a wrong name on most addresses, and so sizes are believed.
        let is_open = !before.iter().any(|symbol| symbol.address() == nearest && symbol.size() > 0);
        let spans = |symbol: &Symbol| {
            let offset = address.wrapping_sub(symbol.address());
            let runs_on = is_open && symbol.address() == nearest && symbol.kind().is_code();
            offset < symbol.size() || offset == 0 || runs_on
        };
        // Of a function's aliases, people know the public one: `write`, not `__libc_write`.
        before.iter().copied().filter(spans).min_by_key(|symbol| {
            let name = symbol.name();
            let underscores = name.iter().take_while(|&&byte| byte == b'_').count();
            let is_obscure = symbol.is_local() || symbol.is_hidden_version();
            (symbol.size() == 0, !symbol.address(), is_obscure, underscores, name.len(), name)
        })
    }

    /// What kind of code `address` is in. `running` is the kind that the thread is executing.
    pub fn instruction_set_at(
        &self,
        address: u64,
        running: Option<InstructionSet>,
        progress: Progress,
    ) -> InstructionSet {
        use InstructionSet::{A32, Thumb};
        let module = self.module_at(address).or(self.modules.first().filter(|_| running.is_none()));
        match module.and_then(Module::instruction_set).or(running) {
            Some(A32 | Thumb) if address & 1 != 0 => Thumb,
            Some(A32) => match self.symbol_at(address, progress) {
                Some(symbol) if symbol.is_thumb() => Thumb,
                Some(_) => A32,
                None if self.place(address, progress).is_some() => A32,
                None => running.unwrap_or(A32),
            },
            other => other.unwrap_or(InstructionSet::NATIVE),
        }
    }

    /// Names `address` by its symbol, by the import whose stub it is in, or as a JIT compiler does.
    pub fn place(&self, address: u64, progress: Progress) -> Option<Place> {
        let Some(module) = self.module_at(address) else {
            let compiled = self.compiled.get_or_init(|| PerfMap::of_process(self.pid, &self.root));
            return compiled.at(address).map(|(name, start)| Place { name: name.into(), start });
        };
        match self.index(module, progress).import_at(address.wrapping_sub(module.bias)) {
            Some((name, entry)) => Some(Place { name, start: entry.wrapping_add(module.bias) }),
            None => self
                .symbol_at(address, progress)
                .map(|symbol| Place { name: symbol.name().to_vec(), start: symbol.address() }),
        }
    }
}

fn shards_of<'a>(module: &'a Module, index: &'a Index) -> impl Iterator<Item = Symbol<'a>> {
    index.shards.iter().map(move |shard| Symbol { module, index, shard, number: 0 })
}

/// Splits `memcpy@GLIBC_2.2.5` and `memcpy@@GLIBC_2.14`.
fn split_version<'a>(request: &Request<'a>) -> (&'a [u8], Option<&'a [u8]>) {
    match memchr::memchr(b'@', request.name) {
        Some(at) if !request.matching.prefix => {
            let version = request.name[at + 1..].trim_ascii();
            (&request.name[..at], Some(version.strip_prefix(b"@").unwrap_or(version)))
        }
        _ => (request.name, None),
    }
}
