//! The fixed vocabulary of the Itanium C++ ABI's mangling.

pub fn builtin_type(code: &[u8]) -> Option<(usize, &'static str)> {
    let name = match code {
        [b'v', ..] => "void",
        [b'w', ..] => "wchar_t",
        [b'b', ..] => "bool",
        [b'c', ..] => "char",
        [b'a', ..] => "signed char",
        [b'h', ..] => "unsigned char",
        [b's', ..] => "short",
        [b't', ..] => "unsigned short",
        [b'i', ..] => "int",
        [b'j', ..] => "unsigned int",
        [b'l', ..] => "long",
        [b'm', ..] => "unsigned long",
        [b'x', ..] => "long long",
        [b'y', ..] => "unsigned long long",
        [b'n', ..] => "__int128",
        [b'o', ..] => "unsigned __int128",
        [b'f', ..] => "float",
        [b'd', ..] => "double",
        [b'e', ..] => "long double",
        [b'g', ..] => "__float128",
        [b'z', ..] => "...",
        [b'D', b'n', ..] => return Some((2, "decltype(nullptr)")),
        [b'D', b'a', ..] => return Some((2, "auto")),
        [b'D', b'c', ..] => return Some((2, "decltype(auto)")),
        [b'D', b'u', ..] => return Some((2, "char8_t")),
        [b'D', b's', ..] => return Some((2, "char16_t")),
        [b'D', b'i', ..] => return Some((2, "char32_t")),
        _ => return None,
    };
    Some((1, name))
}

/// What follows the digits of a literal of this type, for the types that need no cast.
pub fn literal_suffix(code: u8) -> Option<&'static str> {
    Some(match code {
        b'i' => "",
        b'j' => "u",
        b'l' => "l",
        b'm' => "ul",
        b'x' => "ll",
        b'y' => "ull",
        _ => return None,
    })
}

/// For `S` and a letter: the short name, the template's name, and the arguments it has there.
pub fn standard_name(code: u8) -> Option<(&'static str, &'static str, &'static str)> {
    const STREAM: &str = "<char, std::char_traits<char> >";
    Some(match code {
        b'a' => ("allocator", "allocator", ""),
        b'b' => ("basic_string", "basic_string", ""),
        b's' => ("string", "basic_string", "<char, std::char_traits<char>, std::allocator<char> >"),
        b'i' => ("istream", "basic_istream", STREAM),
        b'o' => ("ostream", "basic_ostream", STREAM),
        b'd' => ("iostream", "basic_iostream", STREAM),
        _ => return None,
    })
}

#[rustfmt::skip]
pub fn operator(code: &[u8]) -> Option<&'static str> {
    Some(match code {
        b"nw" => " new", b"na" => " new[]", b"dl" => " delete", b"da" => " delete[]",
        b"ps" | b"pl" => "+", b"ng" | b"mi" => "-", b"ad" | b"an" => "&", b"de" | b"ml" => "*",
        b"co" => "~", b"dv" => "/", b"rm" => "%", b"or" => "|", b"eo" => "^", b"aS" => "=",
        b"pL" => "+=", b"mI" => "-=", b"mL" => "*=", b"dV" => "/=", b"rM" => "%=",
        b"aN" => "&=", b"oR" => "|=", b"eO" => "^=", b"lS" => "<<=", b"rS" => ">>=",
        b"ls" => "<<", b"rs" => ">>", b"eq" => "==", b"ne" => "!=", b"lt" => "<", b"gt" => ">",
        b"le" => "<=", b"ge" => ">=", b"ss" => "<=>", b"nt" => "!", b"aa" => "&&", b"oo" => "||",
        b"pp" => "++", b"mm" => "--", b"cm" => ",", b"pm" => "->*", b"pt" => "->",
        b"cl" => "()", b"ix" => "[]", b"aw" => " co_await",
        _ => return None,
    })
}
