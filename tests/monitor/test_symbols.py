"""Lookup and completion by name, through the two qXfer objects and the commands."""

import re
import subprocess
from xml.etree import ElementTree

import pytest

from harness import large_libraries
from harness.monitor import matches, names, read, run, symbols, to_hex
from harness.rsp import frame


@pytest.fixture
def cpp(build, ferrule, rsp):
    """A client of names.cpp, which has not started to run."""
    return rsp(ferrule(":0", build("names", "-no-pie")))


def nm(path, *flags):
    """(address, type, linkage name) of each symbol that the file defines."""
    command = ["nm", "--defined-only", "--without-symbol-versions", *flags, path]
    lines = subprocess.check_output(command).decode("latin-1").splitlines()
    return [(int(address, 16), kind, name) for address, kind, name in map(str.split, lines)]


LOOKUPS = {
    "func": ["A::B::func()", "B::func()"],
    "B::func": ["A::B::func()", "B::func()"],
    "-function func": ["A::B::func()", "B::func()"],
    "-qualified B::func": ["B::func()"],
    "-q func": [],
    "unc": [],
    "A::func": [],
    "function ( int , long )": ["function(int, long)"],
    "function(int": [],
    "_Z8functionil": ["function(int, long)"],
    "'bubble(int)'": ["bubble(int)"],
    "overloaded(const char *)": ["ns::overloaded(char const*)"],
    "tagged(int)": ["tagged[abi:cxx11](int)"],
    "foo": ["foo<(enum_test)0>()", "foo<(enum_test)1>()"],
    "S::operator()": ["S::operator()(int)"],
    "operator <": ["S::operator<(S const&) const"],
    "S::S(int, int)": ["S::S<int>(int, int)"] * 2,
    "hidden_one": ["ns::(anonymous namespace)::hidden_one()"],
    "bubble_count": ["bubble_count"],
    "-function bubble_count": [],
    "names.cpp:bubble": ["bubble(double)", "bubble(int)"],
    "dir/other.cpp:bubble": [],
    "Pck.Inspect": ["pck__inspect"],
    "inspect": ["pck__inspect"],
    "-literal objL": ["objL"],
    "-literal objl": [],
    "naïve": ["naïve"],
}


def test_a_name_finds_just_the_symbols_that_it_should(cpp):
    assert {text: names(cpp, text) for text in LOOKUPS} == LOOKUPS


COMPLETIONS = {
    "sym function(": ("sym function(int, long) ", 1),
    "sym function (   int , lon": ("sym function (   int , long) ", 1),
    "sym ns::(": ("sym ns::(anonymous namespace)::hidden_", 2),
    "sym (anon": ("sym (anonymous namespace)::hidden_", 2),
    "sym (anonymous namespace)::": ("sym (anonymous namespace)::hidden_", 2),
    "sym bubble(": ("sym bubble(", 2),
    "sym bubble(dou": ("sym bubble(double) ", 1),
    "sym tmpl<": ("sym tmpl<", 2),
    "sym tagged(in": ("sym tagged(int) ", 1),
    "sym overl": ("sym overloaded(", 2),
    "sym A:": ("sym A::B::func() ", 1),
    "sym bubb": ("sym bubble", 3),
    "sym -function bubb": ("sym -function bubble(", 2),
    "disassemble bubble_": ("disassemble bubble_", 0),
    "sym names.": ("sym names.cpp", 1),
    "sym names.cpp:bubb": ("sym names.cpp:bubble(", 2),
    "sym 'names.cpp':bubble(i": ("sym 'names.cpp':bubble(int) ", 1),
    "sym unknown.c:": ("sym unknown.c:", 0),
    "sym 'bubble(d": ("sym 'bubble(double)", 1),
    'sym -function "fun': ('sym -function "fun', 0),
    "sym pck.in": ("sym pck.inspect ", 1),
    "sym -module nam": ("sym -module names ", 1),
    "sym -module names bubble(i": ("sym -module names bubble(int) ", 1),
}


def test_a_location_completes_as_far_as_its_matches_agree(cpp):
    def tab(line):
        found = read(cpp, "completions", line)
        blank = " " if found.get("final") == "yes" else ""
        return line[: int(found.get("start"))] + found.get("prefix") + blank, len(found)

    assert {line: tab(line) for line in COMPLETIONS} == COMPLETIONS
    assert matches(cpp, "sym overl") == names(cpp, "overloaded")
    in_file = matches(cpp, "sym names.cpp:")
    assert "main" in in_file and "bubble_count" not in in_file and "_start" not in in_file


def test_complete_lists_the_packets_matches_as_whole_lines(cpp):
    for line in ("sym bubb", "sym ns::", "info ", "handle SIGUS"):
        start = int(read(cpp, "completions", line).get("start"))
        expected = [line[:start] + match for match in matches(cpp, line)]
        assert len(expected) > 1
        assert run(cpp, f'complete "{line}"').splitlines() == expected


def test_a_symbol_has_the_address_and_size_that_nm_gives(cpp, build):
    program = build("names", "-no-pie")
    [address] = [address for address, _, name in nm(program) if name == "bubble_count"]
    assert symbols(cpp, "bubble_count") == [
        {
            "name": "bubble_count",
            "linkage": "bubble_count",
            "address": hex(address),
            "size": "4",
            "kind": "data",
            "module": str(program),
        }
    ]
    row = f"{address:#018x} +4 +data +bubble_count +{program}\n"
    assert re.search(row, run(cpp, "sym bubble_count"))
    assert f"bubble_count+2 in {program}" in run(cpp, f"addr {address + 2:#x}")
    assert [(s["kind"], s["address"]) for s in symbols(cpp, "per_thread")] == [
        ("thread-local", "0x0")
    ]


def test_a_name_that_is_not_utf_8_keeps_its_bytes(cpp):
    assert [s["name-hex"] for s in symbols(cpp, b"caf\xe9\xff")] == [to_hex(b"caf\xe9\xff")]
    assert run(cpp, b"complete sym caf\xe9") == "sym caf\\xe9\\xff\n"


def test_the_objects_are_advertised_and_paged(cpp):
    features = cpp("qSupported:multiprocess+").split(";")
    assert {"qXfer:symbols:read+", "qXfer:completions:read+"} <= set(features)
    assert [s.attrib for s in read(cpp, "symbols", "foo", page=7)] == symbols(cpp, "foo")
    assert [m.text for m in read(cpp, "completions", "info l", page=1)] == ["libraries", "link"]


def test_a_bad_request_gets_an_error_and_the_link_lives_on(cpp):
    for annex, cause in [("6", "hex"), ("zz", "hex"), ("", "missing"), (to_hex("-x f"), "option")]:
        assert re.match(f"E\\..*{cause}", cpp(f"qXfer:symbols:read:{annex}:0,100"))
    assert "too long" in run(cpp, "sym " + "x" * 70_000, "E01")
    assert "unfinished" in run(cpp, "sym function(int", "E01")
    assert "Nothing is mapped" in run(cpp, "addr 16", "E01")
    assert names(cpp, "main") == ["main"]


def test_a_list_past_its_limit_says_that_it_is_cut(cpp):
    run(cpp, "set max-symbols 2")
    assert read(cpp, "symbols", "foo").get("truncated") == "no"
    run(cpp, "set max-symbols 1")
    assert (read(cpp, "symbols", "foo").get("truncated"), len(names(cpp, "foo"))) == ("yes", 1)
    assert "truncated" in run(cpp, "sym foo")
    run(cpp, "set max-completions 1")
    found = read(cpp, "completions", "sym bub")
    assert (found.get("truncated"), found.get("prefix"), len(found)) == ("yes", "bub", 1)


def test_the_language_and_case_settings_change_how_a_name_is_read(cpp):
    assert "bubble_count" in run(cpp, "with case-sensitive off -- sym BUBBLE_COUNT")
    run(cpp, "with language ada -- sym objL", "E01")
    run(cpp, "with language c++ -- sym inspect", "E01")
    run(cpp, "with language c -- sym func", "E01")


@pytest.mark.parametrize("flags", [("-gdwarf-4",), ("-gz", "-ffunction-sections"), ("-g0",)])
def test_source_files_come_from_dwarf_or_else_the_symbol_table(build, ferrule, rsp, flags):
    client = rsp(ferrule(":0", build("names", *flags)))
    assert len(names(client, "names.cpp:hidden_one")) == 1
    # Only DWARF says which file a global function is in.
    assert len(names(client, "names.cpp:bubble")) == (0 if flags == ("-g0",) else 2)
    assert matches(client, "sym names.") == ["names.cpp"]


@pytest.mark.only("host")
@pytest.mark.parametrize("mangling", ["v0", "legacy"])
def test_rust_functions_are_found_under_either_mangling(ferrule, rsp, scratch, mangling):
    source = scratch / "app.rs"
    source.write_text("struct Dog; impl Dog { fn bark(&self) {} } fn main() { Dog.bark() }")
    flags = ["-Csymbol-mangling-version=v0"] if mangling == "v0" else []
    subprocess.run(["rustc", "-g", *flags, source], cwd=scratch, check=True)
    client = rsp(ferrule(":0", scratch / "app"))
    [bark] = symbols(client, "Dog::bark")
    assert bark["linkage"].startswith("_R" if mangling == "v0" else "_ZN")
    assert names(client, "app::main") == ["app::main"]
    assert bark["name"] in matches(client, "sym app.rs:")


def look_up_all(client, texts):
    """For each text, its symbols' names by address. Asks in batches, to save round trips."""
    assert client("QStartNoAckMode") == "OK"
    texts, found = sorted(texts), {}
    for start in range(0, len(texts), 100):
        batch = texts[start : start + 100]
        packets = [f"qXfer:symbols:read:{to_hex(text)}:0,40000" for text in batch]
        client.write(b"".join(frame(packet.encode()) for packet in packets))
        for text, reply in [(text, client.receive(ack=b"")) for text in batch]:
            is_whole = reply.startswith("l")
            listed = ElementTree.fromstring(reply[1:].encode("latin-1")) if is_whole else None
            listed = symbols(client, text) if listed is None else listed.findall("symbol")
            found[text] = {symbol.get("address"): symbol.get("name") for symbol in listed}
    return found


def check_every_function(client, path, *nm_flags):
    """Finds each by its linkage name, and again by the name that comes back."""
    run(client, "set max-symbols unlimited")
    start = re.search(rf"^(0x\w+) .* {re.escape(str(path))} ", run(client, "info libraries"), re.M)
    segments = subprocess.check_output(["readelf", "-lW", path], text=True)
    bias = int(start[1], 16) - int(re.search(r"LOAD +\w+ (\w+)", segments)[1], 16)
    functions = [symbol for symbol in nm(path, *nm_flags) if symbol[1] in "TtWi"]
    functions = [symbol for symbol in functions if not symbol[2].startswith("$")]
    assert len(functions) > 1000
    by_linkage = look_up_all(client, {linkage for _, _, linkage in functions})
    named = []
    for address, _, linkage in functions:
        name = by_linkage[linkage].get(hex(bias + address))
        assert name and not name.startswith(("_Z", "_R")), linkage
        named.append((name, hex(bias + address)))
    by_name = look_up_all(client, {name for name, _ in named})
    assert [name for name, address in named if address not in by_name[name]] == []


@pytest.fixture
def with_library(build, ferrule, rsp, target):
    def load(library):
        program = target.spawn(build("opener"), library)
        program.expect("ready")
        return rsp(ferrule("--attach", ":0", program.pid)), program.pid

    return load


@pytest.mark.only("host")
@pytest.mark.parametrize(
    "library", ["libstdc++.so.6", pytest.param("libLLVM", marks=pytest.mark.only("64-bit"))]
)
def test_each_function_of_a_real_library_is_found_at_nms_address(with_library, target, library):
    client, pid = with_library(large_libraries.llvm() if library == "libLLVM" else library)
    path = re.search(rf"/\S*/{re.escape(library)}\S*", target.run(f"cat /proc/{pid}/maps"))[0]
    check_every_function(client, path, "--dynamic")


@pytest.mark.only("host")
def test_each_function_of_ferrule_itself_is_found_at_nms_address(ferrule, rsp, target):
    check_every_function(rsp(ferrule(":0", target.ferrule)), target.ferrule)


@pytest.mark.only("host")
def test_cpp_names_are_spelled_as_the_gnu_tools_spell_them(with_library):
    client, _ = with_library("libstdc++.so.6")
    [path] = {symbol["module"] for symbol in symbols(client, "std::terminate")}
    linkages = [name for _, _, name in nm(path, "--dynamic") if name.startswith("_Z")]
    theirs = subprocess.check_output(["c++filt", "-i"], input="\n".join(linkages), text=True)
    found = look_up_all(client, linkages)
    for linkage, spelled in zip(linkages, theirs.splitlines(), strict=True):
        # They put a template's return type first, and at times leave out the blank in `> >`.
        ours = min(found[linkage].values()).replace(" ", "").removeprefix("transactionclonefor")
        assert spelled.replace(" ", "").endswith(ours), linkage


def test_the_self_check_finds_every_symbol_by_its_own_name(cpp):
    assert re.search(r"All \d\d+ symbols", run(cpp, "maintenance check-symbols names"))


@pytest.mark.only("host")
def test_the_self_check_passes_on_a_real_library(with_library):
    client, _ = with_library("libstdc++.so.6")
    checked = re.search(r"All (\d+) symbols", run(client, "maintenance check-symbols libstdc++"))
    assert int(checked[1]) > 5000
