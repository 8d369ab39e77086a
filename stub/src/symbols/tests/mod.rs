//! The rules of name lookup, on fixtures that need no compiler.

mod demangling;
mod languages;

use std::ops::ControlFlow;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::name::{outline, search_form};
use super::query::Query;
use super::shard::Shard;
use super::sources::{Sources, complete_file, is_same_file};
use super::words::{Place, WordsBuilder, after};
use super::{Language, Matching};

const EXACT: Matching = Matching {
    language: Language::Auto,
    prefix: false,
    qualified: false,
    literal: false,
    fold_case: false,
};
const PREFIX: Matching = Matching { prefix: true, ..EXACT };
const QUALIFIED: Matching = Matching { qualified: true, ..EXACT };
const ADA: Matching = Matching { language: Language::Ada, ..EXACT };

fn text(bytes: &[u8]) -> String {
    bytes.iter().map(|&byte| char::from(byte)).collect()
}

fn shard(names: &[&str]) -> Shard {
    Shard::of_names(&names.iter().map(|name| name.as_bytes()).collect::<Vec<_>>())
}

/// The matching names, each with the query completed to it.
fn search(shard: &Shard, query: &[u8], matching: Matching) -> Vec<(String, String)> {
    let mut found = Vec::new();
    for reading in Query::readings(query, matching) {
        let _ = shard.search(&reading, |number, end| {
            let name = shard.name(number);
            found.push((text(name), text(query) + &text(&reading.continuation(&name[end..]))));
            ControlFlow::Continue(())
        });
        if !found.is_empty() {
            break;
        }
    }
    found.sort();
    found
}

#[track_caller]
fn check(names: &[&str], matching: Matching, cases: &[(&str, &[&str])]) {
    let shard = shard(names);
    for (query, expected) in cases {
        let found = search(&shard, query.as_bytes(), matching);
        let mut expected = expected.to_vec();
        expected.sort_unstable();
        assert_eq!(found.iter().map(|(name, _)| name).collect::<Vec<_>>(), expected, "{query}");
    }
}

#[test]
fn the_end_of_a_prefix_range_drops_trailing_ff_bytes() {
    let cases: [(&[u8], Option<&[u8]>); 7] = [
        (b"func", Some(b"fund")),
        (b"a\xff", Some(b"b")),
        (b"a\xff\xff", Some(b"b")),
        (b"\xffa\xff", Some(b"\xffb")),
        (b"\xff", None),
        (b"\xff\xff", None),
        (b"", None),
    ];
    for (prefix, end) in cases {
        assert_eq!(after(prefix).as_deref(), end);
    }
}

#[test]
fn latin_1_and_utf_8_names_are_found_and_completed() {
    let names: [&[u8]; 4] = [b"\xffa", b"\xff\xff", b"caf\xe9\xff", "café".as_bytes()];
    let shard = Shard::of_names(&names);
    for name in names {
        assert_eq!(search(&shard, name, EXACT).len(), 1);
    }
    for (prefix, count) in [(&b"\xff"[..], 2), (b"caf", 2), (b"caf\xc3", 1), (b"", 4)] {
        assert_eq!(search(&shard, prefix, PREFIX).len(), count);
    }
}

#[test]
fn case_is_folded_only_on_request() {
    let names = ["Zeta", "zebra", "Z_", "[z"];
    check(&names, PREFIX, &[("Z", &["Zeta", "Z_"])]);
    check(&names, EXACT, &[("zeta", &[]), ("ZEBRA", &[])]);
    check(&names, Matching { fold_case: true, ..PREFIX }, &[("Z", &["Zeta", "zebra", "Z_"])]);
    check(&names, Matching { fold_case: true, ..EXACT }, &[("zETA", &["Zeta"])]);
}

#[test]
fn the_key_is_the_longest_whole_name_without_parameters() {
    // The query, whether it is a whole name, and its key. `T` stands for a template.
    let cases = [
        ("function()", true, "function"),
        ("function() const", true, "function"),
        ("foo::func", true, "foo::func"),
        ("foo::func(int)", true, "foo::func"),
        ("function(", false, "function"),
        ("foo::func(int", false, "foo::func"),
        ("(anonymous namespace)::A::B::C", true, "(anonymous namespace)::A::B::C"),
        ("A::(anonymous namespace)", true, "A::(anonymous namespace)"),
        ("A::(anonymou", false, "A"),
        ("A::foo<int>()", true, "A::foo<int>"),
        ("A::foo<int>(", false, "A::foo<int>"),
        ("T", true, "T"),
        ("T::func(int)", true, "T::func"),
        ("T::func(in", false, "T::func"),
        ("T::", false, "T"),
        ("T:", false, "T"),
        ("A::foo<(anonymous namespace)::B", false, "A::foo"),
        ("A::foo<void(int", false, "A::foo"),
        ("", false, ""),
        ("A::foo<void(int)>::func(int)", true, "A::foo<void(int)>::func"),
        ("pck.go_hello", true, "pck.go_hello"),
        ("mod::func", true, "mod::func"),
    ];
    let expand = |text: &str| text.replace('T', "A::foo<(anonymous namespace)::B>");
    for (query, finished, key) in cases {
        let query = expand(query);
        let shape = outline(query.as_bytes(), |_| ());
        assert_eq!((shape.finished, text(shape.key)), (finished, expand(key)), "{query}");
    }
}

const LONG: &str = "ns2::tmpl<int, foo2>::get<(anonymous namespace)::A<(anonymous namespace)::B> >";
const NAMES: [&str; 9] = [
    "function",
    "std::bar",
    "std::zfunction",
    "std::zfunction2",
    "w1::w2",
    "ns::foo<char*>",
    "ns::foo<int>",
    "ns::foo<long>",
    LONG,
];

#[test]
fn a_name_is_found_with_or_without_parameters_and_qualifiers() {
    for (declared, typed) in [
        ("(int)", ""),
        ("(int)", "(int)"),
        ("(int) const", " ( int ) const"),
        ("(int) const", "(int)"),
        ("(int) const &", "(int) const"),
        ("(int) &", " ( int ) &"),
        ("(int) &&", " ( int ) &&"),
    ] {
        let names = NAMES.map(|name| format!("{name}{declared}"));
        let names = names.each_ref().map(String::as_str);
        for (name, full) in NAMES.iter().zip(names) {
            for matching in [QUALIFIED, Matching { prefix: !typed.is_empty(), ..QUALIFIED }] {
                check(&names, matching, &[(&format!("{name}{typed}"), &[full])]);
            }
        }
    }
}

#[test]
fn every_prefix_of_a_name_completes_to_it() {
    let names = ["function(int)", LONG, "S::operator()(int)", "f[abi:x]<int>(char) const"];
    for name in names {
        for end in 1..=name.len() {
            let found = search(&shard(&names), &name.as_bytes()[..end], PREFIX);
            assert!(found.contains(&(name.into(), name.into())), "{}: {found:?}", &name[..end]);
        }
    }
}

#[test]
fn the_second_stage_drops_what_only_the_key_matches() {
    let names = NAMES.map(|name| format!("{name}(int)"));
    let names = names.each_ref().map(String::as_str);
    let spaced: [(&str, &[&str]); 4] = [
        ("ns :: foo < int > ", &["ns::foo<int>(int)"]),
        ("ns :: foo < char * >", &["ns::foo<char*>(int)"]),
        ("ns :: foo < char * > (int)", &["ns::foo<char*>(int)"]),
        ("std::zfunction(int)", &["std::zfunction(int)"]),
    ];
    check(&names, EXACT, &spaced);
    check(&names, PREFIX, &spaced);
    check(&names, PREFIX, &[("w", &["w1::w2(int)"]), ("func tion", &[]), ("func ", &[])]);
    check(&names, EXACT, &[("std::zfunction(int", &[]), ("doesntexist", &[]), ("ns", &[])]);
    check(&names, EXACT, &[("function(long)", &[]), ("function(int) const", &[])]);
    check(&["f(int) &&"], EXACT, &[("f(int) &", &[])]);
}

#[test]
fn completion_keeps_the_typed_spacing() {
    let shard = shard(&["function(int, long)", "ns::(anonymous namespace)::f()"]);
    for (typed, completed) in [
        ("function(", "function(int, long)"),
        ("function (", "function (int, long)"),
        ("function (   int , lon", "function (   int , long)"),
        ("ns::(", "ns::(anonymous namespace)::f()"),
        ("(anon", "(anonymous namespace)::f()"),
        ("(anonymous namespace)::", "(anonymous namespace)::f()"),
    ] {
        let found = search(&shard, typed.as_bytes(), PREFIX);
        assert_eq!(found.iter().map(|(_, line)| line).collect::<Vec<_>>(), [completed]);
    }
}

#[test]
fn only_whole_leading_scopes_may_be_left_out() {
    let (names, both) =
        (["A::B::func()", "B::func()", "vtable for C::B"], &["A::B::func()", "B::func()"][..]);
    check(&names, EXACT, &[("func", both), ("B::func", both), ("A::B::func", &both[..1])]);
    check(&names, EXACT, &[("unc", &[]), ("A::func", &[]), ("B", &[]), ("::B::func", &both[1..])]);
    check(&names, QUALIFIED, &[("B::func", &both[1..]), ("func", &[])]);
}

#[test]
fn abi_tags_are_optional_but_must_agree() {
    let names = ["f[abi:a](int)", "f[abi:b](int)", "function[abi:cxx11](int)"];
    for matching in [EXACT, PREFIX] {
        check(&names, matching, &[("function(int)", &names[2..]), ("f(int)", &names[..2])]);
        check(&names, matching, &[("f[abi:b](int)", &names[1..2]), ("f[abi:c](int)", &[])]);
    }
}

#[test]
fn overloads_and_templates_complete_without_quotes() {
    let names = ["bubble(double)", "bubble(int)", "func<float>()", "func<int>()", "func2()"];
    let cases = [("bubble(", &names[..2]), ("bubble(dou", &names[..1]), ("func<", &names[2..4])];
    check(&names, PREFIX, &cases);
}

fn word(name: &str) -> Vec<u8> {
    let mut last = 0..0;
    outline(name.as_bytes(), |word| last = word);
    search_form(&name.as_bytes()[last]).collect()
}

#[test]
fn names_that_can_match_have_the_same_word() {
    for (a, b) in [
        ("void func<(enum_test)0>(int*, int)", "void func"),
        ("foo<(enum_test)0>(int, int)", "foo"),
        ("operator<", "operator <"),
        ("func", "func[abi:cxx11]"),
        ("operator<< <int>", "operator<<"),
        ("foo_operator<int>", "foo_operator"),
        ("A::B::func", "func"),
    ] {
        assert_eq!(word(a), word(b), "{a}");
    }
    let distinct = [
        "operator",
        "operator<",
        "operator<<",
        "operator<=",
        "operator<=>",
        "operator()",
        "foo_operator",
        "operator_foo",
        "f",
        "f[abi::x]",
    ];
    assert_eq!(distinct.map(word), distinct.map(|name| name.as_bytes().to_vec()));
}

#[test]
fn operators_are_not_taken_for_brackets() {
    let names = [
        "S::operator()(int)",
        "S::operator<(S const&) const",
        "S::operator< <int>(int)",
        "S::operator<< <int>(int)",
        "S::operator<=>(S)",
        "S::operator std::string() const",
        "foo<(enum_test)0>()",
        "foo<(enum_test)1>()",
    ];
    check(&names, EXACT, &[("operator()", &names[..1]), ("S::operator () (int)", &names[..1])]);
    check(&names, EXACT, &[("operator <", &names[1..3]), ("operator<<", &names[3..4])]);
    check(&names, EXACT, &[("operator", &[]), ("operator std::string", &names[5..6])]);
    check(&names, EXACT, &[("foo", &names[6..]), ("foo<(enum_test)1>", &names[7..])]);
    check(&names, PREFIX, &[("S::operator<", &names[1..5]), ("operator(", &names[..1])]);
}

#[test]
fn common_spellings_of_a_signature_are_accepted() {
    let names = ["f(char const*, V<int const> const&)", "g()", "t<int>(int)", "g()::count"];
    check(&names, EXACT, &[("f(const char *, const V<const int> &)", &names[..1])]);
    check(&names, EXACT, &[("g(void)", &names[1..2]), ("g", &names[1..2])]);
    check(&names, EXACT, &[("unsigned int t<int>(int)", &names[2..3]), ("g::count", &names[3..])]);
}

#[test]
fn rust_methods_are_found_by_their_type() {
    let names = [
        "<a::Type<T> as b::Trait>::run",
        "<a::Type<fn() -> u8>>::new",
        "core::ptr::drop_in_place::<u8>",
        "core::num::<impl u8>::pow",
        "app::main::{{closure}}",
    ];
    check(&names, EXACT, &[("Type::run", &names[..1]), ("a::Type::new", &names[1..2])]);
    check(&names, EXACT, &[("run", &names[..1]), ("Type", &[]), ("num::pow", &names[3..4])]);
    check(&names, EXACT, &[("drop_in_place", &names[2..3]), ("drop_in_place<u8>", &names[2..3])]);
    check(&names, EXACT, &[("main", &[]), ("main::{{closure}}", &names[4..])]);
    check(&names, PREFIX, &[("<a::Ty", &names[..2]), ("Type::r", &names[..1])]);
}

#[test]
fn ada_names_are_encoded_unless_they_are_literal() {
    let names = ["pck__inspect", "pck__inspect__2", "objL", "_ada_hello", "main", "pck.go_hello"];
    for matching in [EXACT, ADA] {
        check(&names, matching, &[("inspect", &names[..2]), ("Pck.Inspect", &names[..2])]);
        check(&names, matching, &[("Hello", &names[3..4]), ("spect", &[]), ("pck", &[])]);
    }
    check(&names, EXACT, &[("objL", &["objL"]), ("MAIN", &[]), ("pck.go_hello", &names[5..])]);
    check(&names, ADA, &[("objL", &[]), ("MAIN", &["main"])]);
    check(&["objl"], ADA, &[("objL", &["objl"])]);
    check(&names, Matching { literal: true, ..ADA }, &[("objL", &["objL"]), ("objl", &[])]);
    check(&names, Matching { language: Language::Cpp, ..EXACT }, &[("inspect", &[])]);
    check(&["A::f()"], Matching { language: Language::C, ..EXACT }, &[("f", &[])]);
    let completed = search(&shard(&["pck__child__run"]), b"pck.ch", PREFIX);
    assert_eq!(completed, [("pck__child__run".into(), "pck.child.run".into())]);
}

#[test]
fn source_files_match_by_whole_components() {
    for (recorded, typed, same) in [
        ("foo.c", "dir/foo.c", true),
        ("src/foo.c", "foo.c", true),
        ("src/foo.c", "oo.c", false),
        ("src/foo.c", "dir/foo.c", false),
        ("foo.c", "Foo.c", false),
    ] {
        assert_eq!(is_same_file(recorded.as_bytes(), typed.as_bytes()), same, "{typed}");
    }
    for (recorded, typed, completed) in [
        ("src/foo.c", "fo", Some("foo.c")),
        ("src/foo.c", "src/f", Some("src/foo.c")),
        ("foo.c", "src/f", None),
        ("/foo/bar", "/foo/b", Some("/foo/bar")),
        ("symtab.c", "symtab.", Some("symtab.c")),
    ] {
        let found = complete_file(recorded.as_bytes(), typed.as_bytes());
        assert_eq!(found, completed.map(str::as_bytes));
    }
}

#[test]
fn a_source_file_is_listed_once_and_pseudo_files_never() {
    let mut sources = Sources::default();
    let names = ["a.c", "", "_globals_", "<artificial>", "./a.c", "lib.rs/@/x.1-cgu.0"];
    assert_eq!(names.map(|name| sources.number(name.as_bytes())), [1, 0, 0, 0, 1, 2]);
    assert_eq!(sources.names, [&b"a.c"[..], b"lib.rs"]);
}

fn seeded() -> Config {
    Config {
        cases: 2000,
        rng_seed: RngSeed::Fixed(5),
        failure_persistence: None,
        ..Config::default()
    }
}

fn pieces(vocabulary: &'static [&'static str]) -> impl Strategy<Value = String> {
    prop::collection::vec(prop::sample::select(vocabulary), 1..12).prop_map(|parts| parts.concat())
}

const NAME_PIECES: &[&str] = &[
    "a", "b", "__", "::", ":", "<", ">", "(", ")", " ", "operator", "[abi:x]", "[", "{", "}",
    " const", "&", "-", ".", " as ",
];

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_prefix_range_equals_a_linear_filter(
        words in prop::collection::vec(prop::collection::vec(prop::sample::select(&b"aAb\xfe\xff"[..]), 0..4), 0..20),
        prefix in prop::collection::vec(prop::sample::select(&b"ab\xfe\xff"[..]), 0..3),
    ) {
        let mut builder = WordsBuilder::default();
        (0..).zip(&words).for_each(|(symbol, word)| builder.add(word, Place { symbol, offset: 0 }));
        let mut found: Vec<_> = builder.finish().places(&prefix, true).iter().map(|p| p.symbol).collect();
        found.sort_unstable();
        let filtered = (0..).zip(&words).filter(|(_, word)| word.to_ascii_lowercase().starts_with(&prefix));
        prop_assert_eq!(found, filtered.map(|(symbol, _)| symbol).collect::<Vec<u16>>());
    }

    #[test]
    fn any_name_finds_itself_and_no_query_panics(name in pieces(NAME_PIECES), query in pieces(NAME_PIECES)) {
        let name = format!("x{name}").trim().to_owned();
        let shard = shard(&[&name, &query]);
        for matching in [EXACT, Matching { literal: true, ..EXACT }] {
            prop_assert!(search(&shard, name.as_bytes(), matching).iter().any(|(found, _)| *found == name));
        }
        search(&shard, query.as_bytes(), EXACT);
        search(&shard, query.as_bytes(), PREFIX);
    }
}
