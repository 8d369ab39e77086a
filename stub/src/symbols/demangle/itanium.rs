//! C++ names, demangled in one pass and without a syntax tree.
//!
//! Demangling is most of the cost of an index, and `cpp_demangle` takes several times too long
//! for a large library. It also loses the first parameter of a template constructor, and writes
//! `A::B&` as `A&::B` when `A` is a substitution, so that such functions cannot be found by their
//! real signatures. This parser covers names and types, spelled as gdb spells them. It gives up,
//! with `None`, on the few names that hold an expression, and those go to `cpp_demangle`.

use std::io::Write;
use std::ops::Range;

use super::MAX_NAME;
use super::itanium_types::Shape;
use super::itanium_words::{operator, standard_name};

const MAX_DEPTH: u32 = 96;
/// Bounds the work that back-references can cause.
const MAX_STEPS: u32 = 100_000;

/// Text that a later part of the name can refer back to.
#[derive(Clone)]
pub struct Piece {
    pub text: Range<usize>,
    pub shape: Shape,
    /// A type that holds a template parameter means something else in each pack expansion and
    /// each nested function, so it is parsed again, from here.
    pub source: Option<usize>,
}

pub struct Argument {
    /// Indexes into [`Tables::elements`]: one, unless this is a pack.
    pub elements: Range<usize>,
    pub is_pack: bool,
}

#[derive(Default)]
pub struct Tables {
    pub text: Vec<u8>,
    pub substitutions: Vec<Piece>,
    pub arguments: Vec<Argument>,
    pub elements: Vec<Piece>,
}

pub struct Parser<'a> {
    pub input: &'a [u8],
    pub at: usize,
    pub out: &'a mut Vec<u8>,
    pub tables: &'a mut Tables,
    /// The template arguments of the function being parsed, in [`Tables::arguments`].
    pub scope: Range<usize>,
    /// Inside a pack expansion: the element to produce, and the pack's length once it is known.
    pub expansion: Option<(usize, Option<usize>)>,
    /// Set while input is parsed for a second time, when it adds no substitutions.
    pub replaying: bool,
    pub in_lambda_signature: bool,
    pub parameters_seen: u32,
    /// What a constructor or destructor would be called here.
    pub class: &'a [u8],
    out_limit: usize,
    depth: u32,
    steps: u32,
}

/// What a function's name says about the signature that follows it.
#[derive(Default)]
pub struct Name {
    is_template: bool,
    never_returns_a_type: bool,
    qualifiers: String,
}

pub fn demangle(input: &[u8], tables: &mut Tables, out: &mut Vec<u8>) -> Option<()> {
    tables.text.clear();
    tables.substitutions.clear();
    tables.arguments.clear();
    tables.elements.clear();
    let mut parser = Parser {
        input,
        at: b"_Z".len(),
        out_limit: out.len() + MAX_NAME,
        out,
        tables,
        scope: 0..0,
        expansion: None,
        replaying: false,
        in_lambda_signature: false,
        parameters_seen: 0,
        class: b"",
        depth: 0,
        steps: 0,
    };
    parser.encoding()?;
    parser.clone_suffixes()
}

impl<'a> Parser<'a> {
    pub fn rest(&self) -> &'a [u8] {
        self.input.get(self.at..).unwrap_or_default()
    }

    pub fn peek(&self) -> u8 {
        self.input.get(self.at).copied().unwrap_or(0)
    }

    pub fn eat(&mut self, code: &str) -> bool {
        let found = self.rest().starts_with(code.as_bytes());
        self.at += if found { code.len() } else { 0 };
        found
    }

    pub fn expect(&mut self, code: &str) -> Option<()> {
        self.eat(code).then_some(())
    }

    pub fn put(&mut self, text: impl AsRef<[u8]>) {
        self.out.extend_from_slice(text.as_ref());
    }

    pub fn take_while(&mut self, wanted: impl Fn(&u8) -> bool) -> &'a [u8] {
        let rest = self.rest();
        let length = rest.iter().take_while(|byte| wanted(byte)).count();
        self.at += length;
        &rest[..length]
    }

    /// `_` is 0, and a number before the `_` is one less than the value.
    pub fn index(&mut self, radix: u32) -> Option<usize> {
        let digits = self.take_while(|&byte| char::from(byte).is_digit(radix));
        self.expect("_")?;
        if digits.is_empty() { Some(0) } else { number(digits, radix)?.checked_add(1) }
    }

    /// Runs one step of the recursion, within the limits.
    pub fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        self.steps += 1;
        let too_big = self.out.len() > self.out_limit || self.tables.text.len() > 16 * MAX_NAME;
        if self.depth >= MAX_DEPTH || self.steps > MAX_STEPS || too_big {
            return None;
        }
        self.depth += 1;
        let result = parse(self);
        self.depth -= 1;
        result
    }

    /// Saves the output from `start` on.
    pub fn piece(&mut self, start: usize, shape: Shape, source: Option<usize>) -> Piece {
        let saved = self.tables.text.len();
        self.tables.text.extend_from_slice(&self.out[start..]);
        Piece { text: saved..self.tables.text.len(), shape, source }
    }

    pub fn remember(&mut self, start: usize, shape: Shape, source: Option<usize>) {
        if !self.replaying {
            let piece = self.piece(start, shape, source);
            self.tables.substitutions.push(piece);
        }
    }

    pub fn encoding(&mut self) -> Option<()> {
        let outer = self.scope.clone();
        self.nested(Self::function_or_data)?;
        self.scope = outer;
        Some(())
    }

    fn function_or_data(&mut self) -> Option<()> {
        if matches!(self.peek(), b'T' | b'G') {
            return self.special_name();
        }
        let name = self.name(true)?;
        if matches!(self.peek(), 0 | b'E' | b'.') {
            return Some(());
        }
        if name.is_template && !name.never_returns_a_type {
            let start = self.out.len();
            self.any_type()?;
            self.out.truncate(start);
        }
        self.parameters()?;
        self.put(name.qualifiers);
        Some(())
    }

    fn special_name(&mut self) -> Option<()> {
        let code = self.rest().get(..2)?;
        self.at += 2;
        self.put(match code {
            b"TV" => "vtable for ",
            b"TT" => "VTT for ",
            b"TI" => "typeinfo for ",
            b"TS" => "typeinfo name for ",
            b"TH" => "TLS init function for ",
            b"TW" => "TLS wrapper function for ",
            b"GV" => "guard variable for ",
            b"Th" => "non-virtual thunk to ",
            b"Tv" => "virtual thunk to ",
            b"GT" => "transaction clone for ",
            _ => return None,
        });
        match code {
            b"TV" | b"TT" | b"TI" | b"TS" => return self.any_type().map(drop),
            b"GT" => self.expect("t")?,
            b"Th" | b"Tv" => {
                for _offset in 0..if code == b"Tv" { 2 } else { 1 } {
                    self.eat("n");
                    self.index(10)?;
                }
            }
            _ => {}
        }
        self.encoding()
    }

    /// The compiler's copies of a function: `.cold`, `.constprop.0`.
    fn clone_suffixes(&mut self) -> Option<()> {
        while self.peek() == b'.' {
            let start = self.at;
            self.at += 1;
            self.take_while(|&byte| byte != b'.');
            while matches!(self.rest(), [b'.', b'0'..=b'9', ..]) {
                self.at += 1;
                self.take_while(u8::is_ascii_digit);
            }
            let suffix = &self.input[start..self.at];
            // Link-time optimisation adds this one only to keep the name unique.
            if !suffix.starts_with(b".llvm.") {
                self.put([b" [clone ", suffix, b"]"].concat());
            }
        }
        self.rest().is_empty().then_some(())
    }

    /// The template arguments of a name that `declares` a function are what `T_` refers to.
    pub fn name(&mut self, declares: bool) -> Option<Name> {
        if self.eat("Z") {
            return self.nested(|parser| parser.local_name(declares));
        }
        let start = self.out.len();
        let mut name = Name::default();
        let is_nested = self.eat("N");
        if is_nested {
            name.qualifiers = self.qualifiers();
            name.qualifiers += self.reference_qualifier();
        }
        loop {
            let is_new = self.component(start, declares, &mut name)?;
            let done =
                if is_nested { self.eat("E") } else { name.is_template || self.peek() != b'I' };
            if done {
                return Some(name);
            }
            if is_new {
                self.remember(start, Shape::PLAIN, None);
            }
            // This only marks a lambda's scope as a member's initializer.
            self.eat("M");
        }
    }

    /// Returns whether the name so far is a new candidate for substitution.
    fn component(&mut self, start: usize, declares: bool, name: &mut Name) -> Option<bool> {
        let is_first = self.out.len() == start;
        name.is_template = self.peek() == b'I';
        match self.rest() {
            [b'I', ..] if !is_first => self.template_arguments(declares)?,
            [b'T', ..] if is_first => drop(self.template_parameter()?),
            [b'S', code, ..] if is_first && *code != b't' => {
                self.substitution()?;
                return Some(false);
            }
            _ => {
                if !is_first {
                    self.put("::");
                } else if self.eat("St") {
                    self.put("std::");
                }
                name.never_returns_a_type =
                    matches!(self.rest(), [b'C' | b'D', ..] | [b'c', b'v', ..]);
                self.unqualified_name()?;
            }
        }
        Some(true)
    }

    fn local_name(&mut self, declares: bool) -> Option<Name> {
        let outer = self.scope.clone();
        self.function_or_data()?;
        if !declares {
            self.scope = outer;
        }
        self.expect("E")?;
        self.put("::");
        let name = self.name(declares)?;
        // A discriminator, which is not shown.
        if self.eat("__") {
            self.index(10)?;
        } else if matches!(self.rest(), [b'_', b'0'..=b'9', ..]) {
            self.at += 2;
        }
        Some(name)
    }

    fn identifier(&mut self) -> Option<&'a [u8]> {
        let length = number(self.take_while(u8::is_ascii_digit), 10)?;
        let identifier = self.rest().get(..length).filter(|_| length > 0)?;
        self.at += length;
        Some(identifier)
    }

    fn unqualified_name(&mut self) -> Option<()> {
        // Internal linkage.
        self.eat("L");
        if self.peek().is_ascii_digit() {
            self.class = self.identifier()?;
            let anonymous = self.class.starts_with(b"_GLOBAL__N");
            self.put(if anonymous { b"(anonymous namespace)" } else { self.class });
        } else {
            let code = self.rest().get(..2)?;
            self.at += 2;
            self.coded_name(code)?;
        }
        while self.eat("B") {
            let tag = self.identifier()?;
            self.put("[abi:");
            self.put(tag);
            self.put("]");
        }
        Some(())
    }

    fn coded_name(&mut self, code: &[u8]) -> Option<()> {
        match code {
            [kind @ (b'C' | b'D'), b'0'..=b'5'] if !self.class.is_empty() => {
                self.put(if *kind == b'D' { "~" } else { "" });
                self.put(self.class);
            }
            b"Ut" => {
                let number = self.index(10)?.checked_add(1)?;
                write!(self.out, "{{unnamed type#{number}}}").ok()?;
            }
            b"Ul" => {
                self.put("{lambda");
                let outer = std::mem::replace(&mut self.in_lambda_signature, true);
                self.parameters()?;
                self.in_lambda_signature = outer;
                self.expect("E")?;
                let number = self.index(10)?.checked_add(1)?;
                write!(self.out, "#{number}}}").ok()?;
            }
            b"cv" => {
                self.put("operator ");
                // Here a template parameter would refer to arguments that are yet to come.
                let seen = self.parameters_seen;
                self.any_type().filter(|_| self.parameters_seen == seen)?;
            }
            _ => {
                self.put("operator");
                self.put(operator(code)?);
            }
        }
        Some(())
    }

    pub fn substitution(&mut self) -> Option<Shape> {
        self.expect("S")?;
        if let Some((short, template, arguments)) = standard_name(self.peek()) {
            self.at += 1;
            self.class = template.as_bytes();
            self.put("std::");
            if matches!(self.rest(), [b'C' | b'D', b'0'..=b'5', ..]) {
                self.put(template);
                self.put(arguments);
            } else {
                self.put(short);
            }
            return Some(Shape::PLAIN);
        }
        self.class = b"";
        let index = self.index(36)?;
        let piece = self.tables.substitutions.get(index)?.clone();
        match piece.source {
            Some(source) => {
                let resume = std::mem::replace(&mut self.at, source);
                let outer = std::mem::replace(&mut self.replaying, true);
                let shape = self.any_type()?;
                (self.at, self.replaying) = (resume, outer);
                Some(shape)
            }
            None => Some(self.put_piece(&piece)),
        }
    }

    pub fn put_piece(&mut self, piece: &Piece) -> Shape {
        self.out.extend_from_slice(&self.tables.text[piece.text.clone()]);
        piece.shape
    }
}

fn number(digits: &[u8], radix: u32) -> Option<usize> {
    digits.iter().try_fold(0usize, |value, &digit| {
        value.checked_mul(radix as usize)?.checked_add(char::from(digit).to_digit(radix)? as usize)
    })
}
