//! A few thousand symbols of one table, with their demangled names and the ways to find them.
//!
//! Shards are independent, so they are built in parallel and never merged, and the memory that
//! building needs does not grow with the library.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::ops::ControlFlow;

use anyhow::{Context, Result};

use super::demangle::{Demangler, MAX_NAME};
use super::name::outline;
use super::query::Query;
use super::tables::Record;
use super::window::{Window, until_nul};
use super::words::{Place, Words, WordsBuilder};
use super::{ada, go};

pub const SHARD_SIZE: usize = 4096;

/// Symbols by their value and the hash of their linkage name.
pub type Known = HashSet<(u64, u32), foldhash::fast::FixedState>;

#[derive(Debug)]
struct Entry {
    record: Record,
    /// The name starts where that of the entry before ends.
    name_end: u32,
    linkage_hash: u32,
}

#[derive(Debug)]
pub struct Shard {
    /// Sorted by address.
    entries: Box<[Entry]>,
    names: Box<[u8]>,
    words: Words,
    /// The entries' numbers, sorted by the hash of the linkage name. The names themselves would
    /// double the index, so they stay in `strings`.
    by_linkage: Box<[u16]>,
    strings: Window,
}

fn linkage_hash(linkage: &[u8]) -> u32 {
    foldhash::quality::FixedState::default().hash_one(linkage) as u32
}

/// `.symtab` spells a versioned symbol `name@VERSION`.
fn without_version(linkage: &[u8]) -> &[u8] {
    &linkage[..memchr::memchr(b'@', linkage).unwrap_or(linkage.len())]
}

/// ARM and AArch64 mark each change between kinds of code and data with a symbol.
fn is_mapping_symbol(name: &[u8]) -> bool {
    matches!(name, [b'$', b'x' | b'd' | b'a' | b't'] | [b'$', b'x' | b'd' | b'a' | b't', b'.', ..])
}

impl Shard {
    /// `records` are sorted by the offset of their names, so one read gets all of those. Symbols
    /// that are `known` from another table are left out.
    pub fn build(records: &[Record], strings: &Window, known: &Known) -> Result<Shard> {
        let offset = |record: Option<&Record>| record.map_or(0, |record| u64::from(record.linkage));
        let (first, last) = (offset(records.first()), offset(records.last()));
        let linkages = strings.at_most(first, last - first + MAX_NAME as u64)?.read()?;
        let mut records = records.to_vec();
        records.sort_unstable_by_key(|record| (record.value, record.linkage));

        let mut demangler = Demangler::default();
        let mut words = WordsBuilder::default();
        let mut names = Vec::with_capacity(linkages.len().min(1 << 20));
        let mut entries = Vec::with_capacity(records.len());
        for record in records {
            let linkage = linkages.get((u64::from(record.linkage) - first) as usize..);
            let linkage = linkage.context("a name lies past the end of the string table")?;
            let linkage = without_version(until_nul(&linkage[..linkage.len().min(MAX_NAME)]));
            let linkage_hash = linkage_hash(linkage);
            let is_known = known.contains(&(record.value, linkage_hash));
            if is_known || linkage.is_empty() || is_mapping_symbol(linkage) {
                continue;
            }
            let start = names.len();
            let is_mangled = demangler.demangle(linkage, &mut names);
            if !is_mangled {
                names.extend_from_slice(linkage);
            }
            add_words(&mut words, entries.len() as u16, &names[start..], is_mangled);
            entries.push(Entry { record, name_end: names.len() as u32, linkage_hash });
        }
        let mut by_linkage: Box<[u16]> = (0..entries.len() as u16).collect();
        by_linkage.sort_unstable_by_key(|&number| entries[usize::from(number)].linkage_hash);
        Ok(Shard {
            entries: entries.into(),
            names: names.into(),
            words: words.finish(),
            by_linkage,
            strings: strings.clone(),
        })
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn name_bytes(&self) -> usize {
        self.names.len()
    }

    pub fn record(&self, number: usize) -> &Record {
        &self.entries[number].record
    }

    pub fn name(&self, number: usize) -> &[u8] {
        let start = number.checked_sub(1).map_or(0, |before| self.entries[before].name_end);
        &self.names[start as usize..self.entries[number].name_end as usize]
    }

    /// `None` if the file has changed since it was indexed.
    pub fn linkage(&self, number: usize) -> Option<Vec<u8>> {
        let entry = &self.entries[number];
        let stored = self.strings.string(entry.record.linkage.into()).ok()?;
        let linkage = without_version(&stored);
        (linkage_hash(linkage) == entry.linkage_hash).then(|| linkage.to_vec())
    }

    fn with_hash(&self, hash: u32) -> impl Iterator<Item = usize> {
        let hash_of = |number: u16| self.entries[usize::from(number)].linkage_hash;
        let first = self.by_linkage.partition_point(|&number| hash_of(number) < hash);
        let run = self.by_linkage[first..].iter().take_while(move |&&n| hash_of(n) == hash);
        run.map(|&number| number.into())
    }

    pub fn identities(&self) -> impl Iterator<Item = (u64, u32)> {
        self.entries.iter().map(|entry| (entry.record.value, entry.linkage_hash))
    }

    pub fn with_linkage(&self, linkage: &[u8]) -> impl Iterator<Item = usize> {
        let candidates = self.with_hash(linkage_hash(linkage));
        candidates.filter(move |&number| self.linkage(number).is_some_and(|name| name == linkage))
    }

    /// The symbols that start at or before `value`, nearest first.
    pub fn up_to(&self, value: u64) -> impl Iterator<Item = usize> {
        (0..self.entries.partition_point(|entry| entry.record.value <= value)).rev()
    }

    /// Gives `found` each symbol that matches, once, with the place in its name where the query
    /// ran out.
    pub fn search(
        &self,
        query: &Query,
        mut found: impl FnMut(usize, usize) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let mut places = query.words.iter().enumerate().map(|(index, word)| {
            self.words.places(word, query.last_word_is_prefix && index + 1 == query.words.len())
        });
        let starts = places.next().unwrap_or_default();
        if starts.is_empty() {
            return ControlFlow::Continue(());
        }
        let rarest = places.min_by_key(|places| places.len());
        let mut is_candidate = [rarest.is_none(); SHARD_SIZE];
        for place in rarest.unwrap_or_default() {
            is_candidate[usize::from(place.symbol)] = true;
        }
        for place in starts {
            let number = usize::from(place.symbol);
            if is_candidate[number]
                && let Some(end) = query.matches(self.name(number), place.offset.into())
            {
                is_candidate[number] = false;
                found(number, end)?;
            }
        }
        ControlFlow::Continue(())
    }
}

fn add_words(words: &mut WordsBuilder, symbol: u16, name: &[u8], is_mangled: bool) {
    let mut add = |start: usize, end: usize| {
        words.add(&name[start..end], Place { symbol, offset: start as u16 });
    };
    let mut has_first_word = false;
    outline(name, |word| {
        has_first_word |= word.start == 0;
        add(word.start, word.end);
    });
    if !has_first_word {
        add(0, 0);
    }
    if !is_mangled {
        // Each of these runs to the end of the name, so their number is bounded.
        ada::components(name).take(16).for_each(|start| add(start, name.len()));
        go::last_word(name).into_iter().for_each(|word| add(word.start, word.end));
    }
}

#[cfg(any(test, fuzzing))]
impl Shard {
    /// A shard of functions with these linkage names, in this order.
    pub fn of_names(linkages: &[&[u8]]) -> Shard {
        let mut strings = vec![0];
        let records = linkages.iter().map(|linkage| {
            let offset = strings.len() as u32;
            strings.extend_from_slice(linkage);
            strings.push(0);
            Record::function(offset)
        });
        let records: Vec<_> = records.collect();
        Shard::build(&records, &strings.into(), &Known::default())
            .expect("the names are in the table")
    }
}
