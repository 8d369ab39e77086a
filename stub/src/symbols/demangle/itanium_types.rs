//! The types and template arguments in a C++ name.

use std::io::Write;

use super::itanium::{Argument, Parser};
use super::itanium_words::{builtin_type, literal_suffix};

/// How a type's text takes a declarator. C writes it in the middle: the `*` of a pointer to
/// `void (int)` goes before the parameters.
#[derive(Clone, Copy)]
pub struct Shape {
    kind: Kind,
    /// The length of the text that follows the declarator's place.
    tail: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Plain,
    Function,
    Array,
    Reference,
    RvalueReference,
}

impl Shape {
    pub const PLAIN: Shape = Shape { kind: Kind::Plain, tail: 0 };
}

impl Parser<'_> {
    pub fn any_type(&mut self) -> Option<Shape> {
        if let Some((length, name)) = builtin_type(self.rest()) {
            self.at += length;
            self.put(name);
            return Some(Shape::PLAIN);
        }
        self.nested(Self::compound_type)
    }

    fn compound_type(&mut self) -> Option<Shape> {
        let (start, source, seen) = (self.out.len(), self.at, self.parameters_seen);
        let remember = |parser: &mut Self, shape| {
            parser.remember(start, shape, (parser.parameters_seen != seen).then_some(source));
            Some(shape)
        };
        let shape = match self.rest() {
            [b'r' | b'V' | b'K', ..] => self.qualified_type()?,
            [code @ (b'P' | b'R' | b'O'), ..] => {
                self.at += 1;
                let target = self.any_type()?;
                self.pointer(*code, target)?
            }
            [b'F', ..] | [b'D', b'o', ..] => self.function_type("")?,
            [b'A', ..] => self.array_type()?,
            [b'M', ..] => self.member_pointer()?,
            [b'D', b'p', ..] => self.pack_expansion()?,
            [b'T', ..] => {
                let shape = self.template_parameter()?;
                if self.peek() == b'I' {
                    self.remember(start, shape, None);
                    self.template_arguments(false)?;
                    Shape::PLAIN
                } else {
                    shape
                }
            }
            [b'S', code, ..] if *code != b't' => {
                let shape = self.substitution()?;
                if self.peek() != b'I' {
                    return Some(shape);
                }
                self.template_arguments(false)?;
                Shape::PLAIN
            }
            [b'N' | b'Z' | b'S' | b'0'..=b'9', ..] => self.name(false).map(|_| Shape::PLAIN)?,
            _ => return None,
        };
        remember(self, shape)
    }

    pub fn qualifiers(&mut self) -> String {
        let present = [("r", " restrict"), ("V", " volatile"), ("K", " const")]
            .map(|(code, text)| if self.eat(code) { text } else { "" });
        present.into_iter().rev().collect()
    }

    pub fn reference_qualifier(&mut self) -> &'static str {
        let codes = [("R", " &"), ("O", " &&")];
        codes.into_iter().find(|(code, _)| self.eat(code)).map_or("", |(_, text)| text)
    }

    /// Puts `text` in the declarator's place.
    fn declare(&mut self, shape: Shape, text: &[u8]) -> Option<()> {
        let place = self.out.len().checked_sub(shape.tail)?;
        self.put(text);
        self.out[place..].rotate_right(text.len());
        Some(())
    }

    fn qualified_type(&mut self) -> Option<Shape> {
        let qualifiers = self.qualifiers();
        if matches!(self.rest(), [b'F', ..] | [b'D', b'o', ..]) {
            return self.function_type(&qualifiers);
        }
        let shape = self.any_type()?;
        // A template argument may be `const` already, or of a kind that cannot be.
        let head = &self.out[..self.out.len().checked_sub(shape.tail)?];
        if matches!(shape.kind, Kind::Plain | Kind::Array) && !head.ends_with(qualifiers.as_bytes())
        {
            self.declare(shape, qualifiers.as_bytes())?;
        }
        Some(shape)
    }

    fn pointer(&mut self, code: u8, target: Shape) -> Option<Shape> {
        let (text, kind): (&[u8], _) = match (code, target.kind) {
            (b'P', _) => (b"*", Kind::Plain),
            // References to references collapse.
            (_, Kind::Reference) | (b'O', Kind::RvalueReference) => return Some(target),
            (_, Kind::RvalueReference) => {
                self.out.remove(self.out.len().checked_sub(target.tail + 1)?);
                return Some(Shape { kind: Kind::Reference, ..target });
            }
            (b'R', _) => (b"&", Kind::Reference),
            _ => (b"&&", Kind::RvalueReference),
        };
        self.indirection(target, text, kind)
    }

    fn indirection(&mut self, target: Shape, text: &[u8], kind: Kind) -> Option<Shape> {
        let open: &[u8] = match target.kind {
            Kind::Function => b"(",
            Kind::Array => b" (",
            _ => return self.declare(target, text).map(|()| Shape { kind, ..target }),
        };
        self.declare(target, &[open, text, b")"].concat())?;
        Some(Shape { kind, tail: target.tail + 1 })
    }

    fn member_pointer(&mut self) -> Option<Shape> {
        self.expect("M")?;
        let start = self.out.len();
        self.any_type()?;
        let class = self.out.split_off(start);
        let member = self.any_type()?;
        let gap: &[u8] =
            if matches!(member.kind, Kind::Function | Kind::Array) { b"" } else { b" " };
        self.indirection(member, &[gap, &class, b"::*"].concat(), Kind::Plain)
    }

    fn function_type(&mut self, qualifiers: &str) -> Option<Shape> {
        let exceptions = if self.eat("Do") { " noexcept" } else { "" };
        self.expect("F")?;
        self.eat("Y");
        self.any_type().filter(|result| result.tail == 0)?;
        self.put(" ");
        let place = self.out.len();
        self.parameters()?;
        let reference = self.reference_qualifier();
        self.expect("E")?;
        write!(self.out, "{qualifiers}{reference}{exceptions}").ok()?;
        Some(Shape { kind: Kind::Function, tail: self.out.len() - place })
    }

    fn array_type(&mut self) -> Option<Shape> {
        self.expect("A")?;
        let length = self.take_while(u8::is_ascii_digit);
        self.expect("_")?;
        let mut element = self.any_type()?;
        if element.kind == Kind::Array {
            // The inner array's blank now comes before this one's bracket.
            self.out.remove(self.out.len().checked_sub(element.tail)?);
            element.tail -= 1;
        }
        let bounds = [b" [", length, b"]"].concat();
        self.declare(element, &bounds)?;
        Some(Shape { kind: Kind::Array, tail: element.tail + bounds.len() })
    }

    /// Parses items while `more` holds, with commas between those that are not empty packs.
    fn list(
        &mut self,
        more: impl Fn(&Self) -> bool,
        mut item: impl FnMut(&mut Self) -> Option<()>,
    ) -> Option<()> {
        let start = self.out.len();
        while more(self) {
            let before = self.out.len();
            self.put(if before > start { ", " } else { "" });
            let after_comma = self.out.len();
            self.nested(&mut item)?;
            if self.out.len() == after_comma {
                self.out.truncate(before);
            }
        }
        Some(())
    }

    pub fn parameters(&mut self) -> Option<()> {
        self.put("(");
        if !self.eat("v") {
            self.list(
                |parser| !matches!(parser.rest(), [] | [b'E' | b'.', ..] | [b'R' | b'O', b'E', ..]),
                |parser| parser.any_type().map(drop),
            )?;
        }
        self.put(")");
        Some(())
    }

    pub fn template_arguments(&mut self, declares: bool) -> Option<()> {
        self.expect("I")?;
        let class = self.class;
        self.put(if self.out.ends_with(b"<") { " <" } else { "<" });
        // Collected apart, because an argument can hold a function with arguments of its own.
        let mut arguments = Vec::new();
        self.list(
            |parser| !matches!(parser.peek(), b'E'),
            |parser| {
                let is_pack = matches!(parser.peek(), b'J' | b'I');
                let mut elements = Vec::new();
                let mut element = |parser: &mut Self| {
                    let start = parser.out.len();
                    let shape = parser.template_argument()?;
                    if declares {
                        elements.push(parser.piece(start, shape, None));
                    }
                    Some(())
                };
                if is_pack {
                    parser.at += 1;
                    parser.list(|parser| parser.peek() != b'E', element)?;
                    parser.at += 1;
                } else {
                    element(parser)?;
                }
                if declares {
                    let first = parser.tables.elements.len();
                    parser.tables.elements.append(&mut elements);
                    let elements = first..parser.tables.elements.len();
                    arguments.push(Argument { elements, is_pack });
                }
                Some(())
            },
        )?;
        self.at += 1;
        self.put(if self.out.ends_with(b">") { " >" } else { ">" });
        self.class = class;
        if declares {
            let first = self.tables.arguments.len();
            self.tables.arguments.append(&mut arguments);
            self.scope = first..self.tables.arguments.len();
        }
        Some(())
    }

    fn template_argument(&mut self) -> Option<Shape> {
        if self.eat("XT") {
            self.at -= 1;
            self.template_parameter()?;
        } else if self.eat("L") {
            self.literal()?;
        } else {
            return self.any_type();
        }
        self.expect("E").map(|()| Shape::PLAIN)
    }

    fn literal(&mut self) -> Option<()> {
        for (code, text) in [("b0", "false"), ("b1", "true")] {
            if self.eat(code) {
                self.put(text);
                return Some(());
            }
        }
        let suffix = literal_suffix(self.peek());
        if suffix.is_some() {
            self.at += 1;
        } else {
            self.put("(");
            self.any_type()?;
            self.put(")");
        }
        let sign = if self.eat("n") { "-" } else { "" };
        let digits = Some(self.take_while(u8::is_ascii_digit)).filter(|d| !d.is_empty())?;
        self.put(sign);
        self.put(digits);
        self.put(suffix.unwrap_or_default());
        Some(())
    }

    pub fn template_parameter(&mut self) -> Option<Shape> {
        self.expect("T")?;
        let index = self.index(10)?;
        self.parameters_seen += 1;
        if self.in_lambda_signature {
            return write!(self.out, "auto:{}", index.checked_add(1)?).ok().map(|()| Shape::PLAIN);
        }
        let argument = self.tables.arguments[self.scope.clone()].get(index)?;
        let mut element = 0;
        if argument.is_pack {
            let (wanted, length) = self.expansion.as_mut()?;
            *length = Some(argument.elements.len());
            element = *wanted;
        }
        // An empty pack has no element, and its expansion throws the pattern's text away.
        let piece = self.tables.elements[argument.elements.clone()].get(element).cloned();
        Some(piece.map_or(Shape::PLAIN, |piece| self.put_piece(&piece)))
    }

    /// Parses the pattern once for each element of the pack that it names.
    fn pack_expansion(&mut self) -> Option<Shape> {
        self.expect("Dp")?;
        let (pattern, start) = (self.at, self.out.len());
        let outer = (self.expansion.replace((0, None)), self.replaying);
        self.any_type()?;
        let length = self.expansion?.1?;
        if length == 0 {
            self.out.truncate(start);
        }
        self.replaying = true;
        for element in 1..length {
            (self.at, self.expansion) = (pattern, Some((element, None)));
            self.put(", ");
            self.any_type()?;
        }
        (self.expansion, self.replaying) = outer;
        Some(Shape::PLAIN)
    }
}
