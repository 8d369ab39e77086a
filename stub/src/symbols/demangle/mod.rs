//! From linkage names to the names that people write.

mod itanium;
mod itanium_types;
mod itanium_words;

use std::io::Write;

use cpp_demangle::DemangleOptions;

/// A short linkage name can stand for a text that is exponentially longer. Past this length, a
/// symbol goes by its linkage name.
pub const MAX_NAME: usize = u16::MAX as usize;

/// Keeps its buffers from one name to the next.
#[derive(Default)]
pub struct Demangler {
    itanium: itanium::Tables,
}

impl Demangler {
    /// Appends the demangled name, without any return type or Rust hash, to `out`. Returns false
    /// and appends nothing if `linkage` is not mangled.
    pub fn demangle(&mut self, linkage: &[u8], out: &mut Vec<u8>) -> bool {
        let start = out.len();
        let mut attempt = |demangle: &mut dyn FnMut(&mut Vec<u8>) -> Option<()>| {
            let done = demangle(out).is_some() && (1..=MAX_NAME).contains(&(out.len() - start));
            if !done {
                out.truncate(start);
            }
            done
        };
        is_rust(linkage) && attempt(&mut |out| rust(linkage, out))
            || linkage.starts_with(b"_Z")
                && (attempt(&mut |out| itanium::demangle(linkage, &mut self.itanium, out))
                    || attempt(&mut |out| any_itanium(linkage, out)))
    }
}

/// Rust's older mangling is that of a C++ variable whose last component is `h` and a hash.
fn is_rust(linkage: &[u8]) -> bool {
    let has_hash = |at: usize| linkage.get(at + b"17h0123456789abcdef".len()) == Some(&b'E');
    linkage.starts_with(b"_R")
        || linkage.starts_with(b"_ZN") && memchr::memmem::find_iter(linkage, b"17h").any(has_hash)
}

fn rust(linkage: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let name = rustc_demangle::try_demangle(str::from_utf8(linkage).ok()?).ok()?;
    write!(out, "{name:#}").ok()
}

/// The whole grammar, expressions included.
fn any_itanium(linkage: &[u8], out: &mut Vec<u8>) -> Option<()> {
    struct Bounded(String);
    impl std::fmt::Write for Bounded {
        fn write_str(&mut self, text: &str) -> std::fmt::Result {
            self.0.push_str(text);
            if self.0.len() > MAX_NAME { Err(std::fmt::Error) } else { Ok(()) }
        }
    }
    let mut name = Bounded(String::new());
    let symbol = cpp_demangle::Symbol::new(linkage).ok()?;
    symbol.structured_demangle(&mut name, &DemangleOptions::new().no_return_type()).ok()?;
    out.extend_from_slice(name.0.as_bytes());
    Some(())
}
