//! What compilers append to a function's name.

/// The words after a dot that mark a copy or a part of a function. `abi0` is Go's.
const CLONES: [&[u8]; 9] = [
    b"abi0",
    b"abiinternal",
    b"cold",
    b"constprop",
    b"isra",
    b"llvm",
    b"localalias",
    b"lto_priv",
    b"part",
];

pub fn is_number(text: &[u8]) -> bool {
    !text.is_empty() && text.iter().all(u8::is_ascii_digit)
}

/// `f` for `f.4.constprop.0` and `f.cold`, and `g()` for `g() [clone .isra.0]`.
pub fn without_clones(mut name: &[u8]) -> &[u8] {
    if let Some(at) = memchr::memmem::find(name, b" [clone .") {
        return &name[..at];
    }
    while let Some(dot) = memchr::memrchr(b'.', name).filter(|&dot| dot > 0)
        && (is_number(&name[dot + 1..]) || CLONES.contains(&&name[dot + 1..]))
    {
        name = &name[..dot];
    }
    name
}
