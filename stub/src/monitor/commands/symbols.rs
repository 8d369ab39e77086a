//! `sym`, `addr` and the index's self-check.

use std::ops::ControlFlow;

use anyhow::{Context as _, Result, ensure};

use super::help::only_subcommands;
use crate::monitor::context::Context;
use crate::monitor::inspect::addresses::{complete_address, describe_code, locate_all};
use crate::monitor::inspect::locations::{self, full_name};
use crate::monitor::language::arguments::expect_none;
use crate::monitor::language::completion::Completer;
use crate::monitor::language::registry::{Builtin, Class};
use crate::monitor::language::table::{address, print_table};
use crate::monitor::language::text::{decode, encode, from_os, printable};
use crate::symbols::{Matching, Request, functions_at};

pub fn commands() -> Vec<Builtin> {
    vec![
        Builtin {
            name: "sym",
            class: Some(Class::Data),
            run: sym,
            completer: Completer::Callback(|context, tracker, text| locations::complete(context, tracker, text, false)),
            doc: "List the symbols with a name: address, size, kind, name and module.
Usage: sym [OPTION]... [--] [FILE:]NAME[@VERSION]
NAME may leave out leading scopes, template arguments, ABI tags and parameters, or be a linkage name.
  -qualified       NAME has all of its scopes
  -function        only code
  -module MODULE   only in the modules whose file name starts so
  -literal         NAME is as the symbol table has it: do not decode or respell it
Examples:
  sym main
  sym -function -module libc malloc",
        },
        Builtin {
            name: "addr",
            class: Some(Class::Data),
            run: addr,
            completer: Completer::Callback(complete_address),
            doc: "Say which symbol, module and line an address is in.
Usage: addr ADDRESS[+OFFSET]
ADDRESS is a number, a $variable, a $register, or a name as \"sym\" takes it.
Examples:
  addr $pc
  addr main+4
  addr $sp",
        },
        Builtin {
            name: "maintenance",
            class: Some(Class::Maintenance),
            run: |context, text| only_subcommands(context, "maintenance", text),
            completer: Completer::None,
            doc: "Check the stub itself.
Examples:
  maintenance check-symbols",
        },
        Builtin {
            name: "maintenance check-symbols",
            class: None,
            run: check_symbols,
            completer: Completer::Callback(|context, tracker, text| {
                tracker.offer(text, context.program()?.modules.iter().map(|module| decode(module.name())));
                Ok(())
            }),
            doc: "Check that each symbol is found by its own name and by its linkage name.
Usage: maintenance check-symbols [MODULE]
Examples:
  maintenance check-symbols libc",
        },
        Builtin {
            name: "maintenance internal-error",
            class: None,
            run: |context, text| {
                expect_none("maintenance internal-error", text)?;
                ensure!(!context.monitor.is_confined, "That would end the stub.");
                panic!("an internal error was asked for")
            },
            completer: Completer::None,
            doc: "Make the stub fail as a bug would, to see that it lets its programs go.
Examples:
  maintenance internal-error",
        },
    ]
}

fn sym(context: &mut Context, text: &str) -> Result<()> {
    let lookup = locations::find(context, text, false)?;
    let rows = lookup.symbols.iter().map(|symbol| {
        let (size, kind) = (symbol.size.to_string(), symbol.kind.name().into());
        [address(symbol.address), size, kind, full_name(symbol), decode(&symbol.module)]
    });
    print_table(context, ["Address", "Size", "Kind", "Name", "Module"], rows)?;
    if lookup.is_cut {
        context.say("*** The list is truncated: see \"show max-symbols\". ***")?;
    }
    Ok(())
}

fn addr(context: &mut Context, text: &str) -> Result<()> {
    ensure!(!text.is_empty(), "Usage: addr ADDRESS");
    locate_all(context, text)?.into_iter().try_for_each(|wanted| describe_address(context, wanted))
}

fn describe_address(context: &mut Context, wanted: u64) -> Result<()> {
    let program = context.program()?;
    let place = if let Some(module) = program.module_at(wanted) {
        let path = decode(module.path());
        match describe_code(context, &program, wanted, wanted) {
            Some(name) => format!("{name} in {path}"),
            None => {
                format!("in {path}+{:#x}, outside any symbol", wanted.wrapping_sub(module.bias))
            }
        }
    } else if let Some(name) = describe_code(context, &program, wanted, wanted) {
        format!("{name}, which a JIT compiler made")
    } else {
        let mappings = context.target.mappings(context.thread()?)?;
        let mapping = mappings.iter().find(|mapping| mapping.range.contains(&wanted));
        let mapping = mapping.with_context(|| format!("Nothing is mapped at {wanted:#x}."))?;
        let name = Some(from_os(&mapping.path)).filter(|name| !name.is_empty());
        format!(
            "in {} ({}), outside any module",
            name.as_deref().unwrap_or("anonymous memory"),
            mapping.permissions
        )
    };
    context.say(format!("{} is {}", address(wanted), printable(&place)))?;
    let with_lines = context.monitor.settings.shows_lines;
    let functions = functions_at(&program, wanted, with_lines, &mut context.progress());
    for function in functions {
        if let (Some(file), Some(line)) = (&function.file, function.line) {
            let name = decode(function.source_name().unwrap_or(b"??"));
            let inlined = if function.is_inlined { " (inlined)" } else { "" };
            context.say(printable(&format!("  {name}{inlined} at {file}:{line}")))?;
        }
    }
    Ok(())
}

fn check_symbols(context: &mut Context, module: &str) -> Result<()> {
    let program = context.program()?;
    let symbols = program.symbols(Some(&encode(module)), &mut context.progress());
    ensure!(!symbols.is_empty(), "No module with symbols is called \"{module}\".");
    let mut misses = 0;
    for symbol in &symbols {
        context.tick()?;
        let linkage = symbol.linkage().context("A file has changed since it was indexed.")?;
        for (name, literal) in [(symbol.name(), false), (symbol.name(), true), (&linkage, true)] {
            let (matching, module) =
                (Matching { literal, ..Matching::default() }, Some(symbol.module.path()));
            let mut is_found = false;
            program.search(
                &Request { name, matching, module, ..Request::default() },
                &mut || (),
                |found, _| {
                    is_found = found.address() == symbol.address() && found.name() == symbol.name();
                    if is_found { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
                },
            );
            if !is_found {
                misses += 1;
                context.say(format!("Not found: {}", printable(&decode(name))))?;
            }
        }
    }
    ensure!(misses == 0, "{misses} lookups of {} symbols failed.", symbols.len());
    context.say(format!("All {} symbols are found by their names.", symbols.len()))
}
