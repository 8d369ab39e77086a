//! What follows `sym`: options, a source file and a name. Lookup and completion read it alike.

use std::ops::ControlFlow;

use anyhow::{Result, bail, ensure};

use crate::monitor::context::Context;
use crate::monitor::language::arguments::{first_word, is_blank, quoted, take_option, unescape};
use crate::monitor::language::completion::{Tracker, complete_option};
use crate::monitor::language::text::{decode, encode};
use crate::symbols::{Kind, MAX_NAME, Matching, Program, Request, Symbol, is_finished};

const OPTIONS: [&str; 4] = ["-function", "-literal", "-module", "-qualified"];

/// A symbol, at its address in the process.
#[derive(Debug)]
pub struct Found {
    pub name: Vec<u8>,
    pub linkage: Option<Vec<u8>>,
    pub address: u64,
    pub size: u64,
    pub kind: Kind,
    pub module: Vec<u8>,
    pub version: Option<Vec<u8>>,
    /// An older version, which only old programs bind to.
    pub is_hidden_version: bool,
    pub is_local: bool,
    pub is_thumb: bool,
}

#[derive(Debug, Default)]
pub struct Lookup {
    /// Sorted by name, and then by address.
    pub symbols: Vec<Found>,
    pub is_cut: bool,
    /// One for each damaged part of a module that was searched.
    pub warnings: Vec<Vec<u8>>,
}

#[derive(Default)]
struct Options<'a> {
    matching: Matching,
    code_only: bool,
    module: Option<&'a str>,
}

impl<'a> Options<'a> {
    fn new(context: &Context, code_only: bool) -> Options<'a> {
        let settings = &context.monitor.settings;
        let (language, fold_case) = (settings.language, !settings.is_case_sensitive);
        Options {
            matching: Matching { language, fold_case, ..Matching::default() },
            code_only,
            module: None,
        }
    }

    /// Takes one option off `text`, and says whether there was one.
    fn take(&mut self, text: &mut &'a str) -> Result<bool> {
        match take_option(text, &OPTIONS)? {
            Some("-function") => self.code_only = true,
            Some("-literal") => self.matching.literal = true,
            Some("-qualified") => self.matching.qualified = true,
            Some(_) => {
                let (module, rest) = match quoted(text) {
                    Some((module, Some(rest))) => (module, rest.trim_ascii_start()),
                    _ => first_word(text),
                };
                (self.module, *text) = (Some(module), rest);
            }
            None => return Ok(false),
        }
        Ok(true)
    }

    fn search<'p>(
        &self,
        context: &mut Context,
        program: &'p Program,
        (file, name): (Option<&str>, &str),
        found: impl FnMut(Symbol<'p>, &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        let (name, file) = (encode(name), file.map(unescape));
        ensure!(name.len() <= MAX_NAME, "The name is too long: the limit is {MAX_NAME} bytes.");
        let (file, module) = (file.as_deref().map(encode), self.module.map(encode));
        if let Some(module) = &module {
            let exists = program.modules.iter().any(|each| each.is_called(module));
            ensure!(
                exists,
                "No module is called \"{}\". Try \"monitor info libraries\".",
                decode(module)
            );
        }
        let request = Request {
            name: &name,
            matching: self.matching,
            // A file's completions are places to stop at.
            code_only: self.code_only || self.matching.prefix && file.is_some(),
            file: file.as_deref(),
            module: module.as_deref(),
        };
        program.search(&request, &mut context.progress(), found);
        Ok(())
    }
}

/// Splits `FILE:NAME` at the first lone colon, unless that is inside a name.
fn split_file(text: &str) -> Option<(&str, &str)> {
    let (file, rest) = match quoted(text) {
        Some((file, rest)) => (file, rest?),
        None => text.split_at(text.find(|c| is_blank(c) || ":(<[".contains(c))?),
    };
    let name = rest.strip_prefix(':').filter(|name| !name.starts_with(':') && !file.is_empty())?;
    Some((file, name.trim_ascii_start()))
}

/// The ways to read `text`: as `FILE:NAME`, and failing that as one name.
fn readings(text: &str) -> impl Iterator<Item = (Option<&str>, &str)> {
    split_file(text).map(|(file, name)| (Some(file), name)).into_iter().chain([(None, text)])
}

pub fn look_up(context: &mut Context, mut text: &str, code_only: bool) -> Result<Lookup> {
    let mut options = Options::new(context, code_only);
    while options.take(&mut text)? {}
    let text = text.trim_ascii();
    ensure!(!text.is_empty(), "A symbol's name is missing.");
    let (program, limit) = (context.program()?, context.monitor.settings.max_symbols);
    let mut lookup = Lookup::default();
    for (file, name) in readings(text) {
        let name = match quoted(name) {
            Some((_, None)) => bail!("A quote is not closed in: {name}"),
            Some((inside, Some(""))) => inside,
            _ => name,
        };
        // `FILE:` alone lists the file.
        options.matching.prefix = name.is_empty() && file.is_some();
        options.search(context, &program, (file, name), |symbol, _| {
            lookup.is_cut = lookup.symbols.len() == limit;
            if lookup.is_cut {
                return ControlFlow::Break(());
            }
            lookup.symbols.push(Found::from(symbol));
            ControlFlow::Continue(())
        })?;
        if !lookup.symbols.is_empty() {
            break;
        }
    }
    lookup.symbols.sort_by(|a, b| (&a.name, a.address).cmp(&(&b.name, b.address)));
    let module = options.module.map(encode);
    for module in
        program.modules.iter().filter(|m| module.as_ref().is_none_or(|name| m.is_called(name)))
    {
        let warnings = module.warnings();
        lookup
            .warnings
            .extend(warnings.map(|text| [module.path(), b": ", text.as_bytes()].concat()));
    }
    Ok(lookup)
}

/// Like [`look_up`], but it prints the warnings, and to find nothing is an error.
pub fn find(context: &mut Context, text: &str, code_only: bool) -> Result<Lookup> {
    let lookup = look_up(context, text, code_only)?;
    for warning in &lookup.warnings {
        context.say(format!("warning: {}", decode(warning)))?;
    }
    let what = if code_only { "function" } else { "symbol" };
    let is_unfinished =
        text.contains(['(', '<']) && !is_finished(text.trim_matches(['\'', '"']).as_bytes());
    let hint = if is_unfinished { " The name looks unfinished." } else { "" };
    ensure!(!lookup.symbols.is_empty(), "No {what} matches \"{text}\".{hint}");
    Ok(lookup)
}

impl From<Symbol<'_>> for Found {
    fn from(symbol: Symbol) -> Found {
        Found {
            name: symbol.name().into(),
            linkage: symbol.linkage(),
            address: symbol.address(),
            size: symbol.size(),
            kind: symbol.kind(),
            module: symbol.module.path().into(),
            version: symbol.version().map(Vec::from),
            is_hidden_version: symbol.is_hidden_version(),
            is_local: symbol.is_local(),
            is_thumb: symbol.is_thumb(),
        }
    }
}

pub fn complete(
    context: &mut Context,
    tracker: &mut Tracker,
    mut text: &str,
    code_only: bool,
) -> Result<()> {
    let mut options = Options::new(context, code_only);
    options.matching.prefix = true;
    loop {
        if complete_option(tracker, text, &OPTIONS) {
            return Ok(());
        }
        let (before, module_before) = (text, options.module);
        if !options.take(&mut text)? {
            break;
        }
        if let Some(word) = options.module.filter(|_| options.module != module_before)
            && text.is_empty()
            && before.ends_with(word)
        {
            tracker
                .offer(word, context.program()?.modules.iter().map(|module| decode(module.name())));
            return Ok(());
        }
    }
    let program = context.program()?;
    let may_be_file =
        !text.is_empty() && !text.contains(|c| is_blank(c) || "*|;?<>:('\"".contains(c));
    if may_be_file && !options.matching.literal {
        let module = options.module.map(encode);
        let files =
            program.complete_file(&encode(text), module.as_deref(), &mut context.progress());
        // A colon comes next, not a blank.
        let _ = files.into_iter().try_for_each(|file| tracker.add(text, file, file, false));
    }
    for (file, name) in readings(text) {
        let (word, is_final) = match quoted(name) {
            None => (name, true),
            Some((inside, None)) if name.starts_with('\'') => (inside, false),
            Some(_) => continue,
        };
        let typed = encode(word);
        options.search(context, &program, (file, word), |symbol, rest| {
            let insertion = [&typed, rest].concat();
            // The user's own spacing is kept, unless the match adds a scope or a tag to show.
            let unspaced = |text: &[u8]| text.iter().filter(|&&byte| byte != b' ').count();
            let is_whole = unspaced(&insertion) == unspaced(symbol.name());
            tracker.add(
                word,
                if is_whole { &insertion } else { symbol.name() },
                &insertion,
                is_final,
            )
        })?;
        if !tracker.is_empty() {
            break;
        }
    }
    Ok(())
}

/// The name that finds this symbol again.
pub fn full_name(symbol: &Found) -> String {
    match symbol.version.as_ref().filter(|_| symbol.is_hidden_version) {
        Some(version) => format!("{}@{}", decode(&symbol.name), decode(version)),
        None => decode(&symbol.name),
    }
}
