"""What the stub's backtraces say of each frame, against gdb's."""

import re
import subprocess
from pathlib import Path

import pytest

from harness.programs import SOURCES, line_of
from harness.vm import SCRIPTS

OURS = re.compile(r"^#\d+ +0x\w+ (.*?)(?:\+\d+)?( \(inlined\))? in \S+ at (\S+):(\d+)$", re.M)
THEIRS = re.compile(r"^#\d+ +(?:0x\w+ in )?(.*) \((?:\.\.\.)?\) at (\S+):(\d+)$", re.M)


def plain(name):
    """Without what the two spell differently: template arguments and parameters."""
    name = re.sub(r" \[clone .*", "", name).replace("operator()", "call").replace("(anon", "anon")
    name = name.replace("namespace)", "namespace")
    while (shorter := re.sub(r"(::)?<[^<>]*>|\([^()]*\)( const)?", "", name)) != name:
        name = shorter
    return name.strip()


def compare(gdb):
    """Each frame's function as the stub and as gdb name it, once the lines are seen to agree."""
    gdb("set print frame-arguments presence")
    theirs = THEIRS.findall(gdb("backtrace"))
    ours = OURS.findall(gdb("monitor backtrace"))[: len(theirs)]
    assert [(Path(file).name, line) for *_, file, line in ours] == [
        (Path(file).name, line) for _, file, line in theirs
    ]
    assert sum(bool(inlined) for _, inlined, *_ in ours) >= 5
    return [(mine[0], other[0]) for mine, other in zip(ours, theirs, strict=True)]


KINDS = {
    "dwarf5": [],
    "dwarf4": ["-gdwarf-4"],
    "zstd": ["-Wl,--compress-debug-sections=zstd"],
    "zdebug": ["-Wl,--compress-debug-sections=zlib-gnu"],
    "debug_frame": ["-fno-asynchronous-unwind-tables", "-fno-exceptions", "-fno-unwind-tables"],
}


@pytest.mark.client("gdb")
@pytest.mark.parametrize("kind", KINDS)
def test_optimized_cpp_has_gdbs_functions_files_and_lines(debug, build, kind):
    gdb = debug(
        build("inlined", "-O2", "-fno-optimize-sibling-calls", *KINDS[kind]), to="innermost"
    )
    names = compare(gdb)
    assert [plain(ours) for ours, _ in names] == [plain(theirs) for _, theirs in names]
    assert "shop::(anonymous namespace)::Clerk::sort" in [ours for ours, _ in names]


@pytest.mark.client("gdb")
def test_optimized_rust_has_gdbs_functions_files_and_lines(debug, scratch, target):
    rustc = 'rustc "$@"'
    if target.is_vm:
        cross = "--target aarch64-unknown-linux-gnu -C linker=aarch64-linux-gnu-gcc"
        rustc = f'source {SCRIPTS}/common.sh; "$packages/bin/rustc" {cross} "$@"'
    options = ["-g", "-O", "--edition=2024", SOURCES / "iterators.rs", "-o", scratch / "iterators"]
    subprocess.run(["bash", "-c", rustc, "rustc", *options], check=True)
    gdb = debug(scratch / "iterators", to="innermost")
    gdb("monitor set backtrace limit unlimited")
    # gdb has `{impl#0}` and `{closure#0}` where the linkage name has a type and `{{closure}}`.
    last = [[re.findall(r"[a-z_]+", plain(name))[-1] for name in pair] for pair in compare(gdb)]
    assert [ours for ours, _ in last] == [theirs for _, theirs in last]


def test_split_dwarf_gives_inlined_calls(debug, build):
    gdb = debug(build("inlined", "-O2", "-gsplit-dwarf"), to="innermost")
    gdb(
        "monitor backtrace 2",
        rf"is_cheaper.* \(inlined\) .*/{line_of('inlined.cpp', '  innermost')}",
    )


def test_inlined_calls_count_as_frames_unless_lines_are_off(debug, build):
    gdb = debug(build("inlined", "-O2"), to="innermost")
    gdb("monitor frame apply 2 addr $pc", r"^#1 .*is_cheaper.*\(inlined\)")
    gdb(
        "monitor addr innermost",
        rf"is innermost in .*innermost at \S+/{line_of('inlined.cpp', 'void innermost')}$",
    )
    assert not re.search("inlined\\)| at ", gdb("monitor with source-lines off -- backtrace"))


# ARM's unwind tables are part of its DWARF.
@pytest.mark.only("not-arm")
def test_damaged_dwarf_costs_only_the_lines(debug, build, scratch):
    image = build("hello", "-Wl,--compress-debug-sections=zstd").read_bytes()
    (scratch / "hello").write_bytes(image.replace(b"\x28\xb5\x2f\xfd", b"\0\0\0\0"))
    (scratch / "hello").chmod(0o755)
    gdb = debug(build("hello"), to=None, extended=True)
    gdb(f"set remote exec-file {scratch / 'hello'}")
    gdb("break sum_to")
    gdb("run", "Breakpoint 1")
    gdb("monitor backtrace", r"sum_to\+\d+ in hello\n.* main\+\d+ in hello\n")
    gdb("monitor info libraries", "warning: .*hello: cannot read DWARF: bad compressed section")


def test_debug_frame_alone_unwinds_a_leaf(debug, build):
    flags = ["-fno-asynchronous-unwind-tables", "-fno-unwind-tables", "-fomit-frame-pointer"]
    gdb = debug(build("stacks", "-O2", *flags), "deep", to="innermost")
    shown = gdb("monitor backtrace 3", r"#0 .* innermost.*#1 .* recurse.*#2 .* recurse")
    assert "(by " not in shown


# Position-independent i386 code calls a helper, and ARM code cannot be walked without tables.
@pytest.mark.only("64-bit")
def test_code_from_a_jit_compiler_has_the_name_in_its_perf_map(debug):
    gdb = debug("jit", to="innermost")
    gdb("monitor backtrace", r"^#1 +0x\w+ JS:\*handle \\u\{1b\}\[2J/srv/app.js:7\+\d+$")
    gdb("monitor frame apply 2 -q addr $pc", "app.js.*which a JIT compiler made")
    gdb.run_to_exit()


def test_adas_and_gos_names_are_found_and_adas_are_decoded(debug, build):
    gdb = debug(build("foreign_names", "-O1"))
    assert gdb("monitor sym Pck.Inspect").count(" function ") == 2
    [address] = re.findall(r"^0x\w+", gdb("monitor sym runtime.futex"), re.M)
    gdb.run_to(f"*{address}")
    names = [name for name, *_ in OURS.findall(gdb("monitor backtrace 4"))]
    assert names == ["runtime.futex.abi0", "uv__io_poll", "work.pck.inspect", "work.pck.inspect"]
