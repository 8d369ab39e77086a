"""Memory, libraries, thread-locals, and other facts about the program."""

import random
import re

import pytest

LIBRARY = ["-shared", "-fPIC"]


def test_every_byte_value_is_written_and_read_back(debug, scratch):
    data = bytes(range(256)) + b"*" * 300 + random.Random(1).randbytes(200_000)
    (scratch / "in").write_bytes(data)
    gdb = debug("hello")
    start = gdb.number(f"(long) malloc({len(data)})")
    gdb(f"restore {scratch}/in binary {start}")
    gdb(f"dump binary memory {scratch}/out {start} {start + len(data)}")
    assert (scratch / "out").read_bytes() == data


def test_unmapped_memory_is_an_error_and_a_read_into_it_is_cut_short(debug):
    gdb = debug("hello")
    gdb("x/x 0", "Cannot access memory at address 0x0")
    gdb("set var *(int *) 8 = 1", "Cannot access memory at address 0x8")
    # An ARM program has a page of the kernel's above its stack.
    top = re.findall(r"0x\w+ +0x(\w+) .*\[(?:stack|vectors)\]", gdb("info proc mappings"))[-1]
    assert len(gdb.packet(f"m{int(top, 16) - 4:x},10")) == 8


def test_the_stub_searches_and_checksums_memory(debug, build):
    # gdb compares sections at their addresses in the file.
    gdb = debug(build("hello", "-no-pie"), settings=["remote search-memory-packet on"])
    gdb("find &message[0], +32, 'h', 'a', 'y'", r"<message\+14>\n1 pattern found")
    gdb("find &message[0], +32, 'z'", "Pattern not found")
    gdb("break add")
    gdb("set breakpoint always-inserted on")
    gdb("compare-sections .text", ": matched")
    gdb("set var *(char *) &sum_to ^= 1")
    gdb("compare-sections .text", "MIS-MATCHED")


def test_gdb_learns_the_program_and_its_libraries_from_the_stub(ferrule, new_gdb, build):
    program = build("hello", "-static")
    gdb = new_gdb(stub=ferrule(":0", program), settings=["sysroot target:"])
    gdb("info inferiors", f"target:{program}")
    gdb("info auxv", f'AT_EXECFN .*"{program}"')
    gdb.run_to("add")


def test_libraries_come_and_go_in_every_namespace(debug, build):
    library = build("library", *LIBRARY)
    gdb = debug("loader", library, to="loaded")
    assert gdb("info sharedlibrary").count(str(library)) == 2
    gdb("break set_in_library", "2 locations")
    gdb("continue", r"set_in_library \(value=0\)")
    gdb("continue", r"set_in_library \(value=1\)")
    gdb.run_to("unloaded")
    assert str(library) not in gdb("info sharedlibrary")


@pytest.mark.parametrize(
    "musl", [False, pytest.param(True, marks=pytest.mark.only("64-bit"))], ids=["glibc", "musl"]
)
class TestThreadLocals:
    def check(self, gdb, **offsets):
        # GDB 16 and later would otherwise find some of them by itself.
        gdb("set remote get-thread-local-storage-address-packet on")
        for thread, base in [(1, 100), (2, 200)]:
            gdb(f"thread {thread}")
            for name, offset in offsets.items():
                assert gdb.number(name) == base + offset

    def test_in_a_static_program(self, debug, build, musl):
        gdb = debug(build("tls", "-static", "-DSTATIC", musl=musl), to="values_set")
        self.check(gdb, own=1, aligned=2)

    @pytest.mark.every_abi
    def test_in_a_program_its_library_and_its_plugin(self, debug, build, musl):
        library = build("library", *LIBRARY, musl=musl)
        plugin = build("library", *LIBRARY, "-DPLUGIN", musl=musl)
        program = build("tls", "-Wl,--no-as-needed", str(library), musl=musl)
        gdb = debug(program, plugin, to="values_set")
        self.check(gdb, own=1, aligned=2, in_library=3, in_plugin=4)

    @pytest.mark.parametrize("flags", [[], ["-static", "-DSTATIC"]], ids=["dynamic", "static"])
    def test_when_the_target_has_a_stripped_copy(self, ferrule, new_gdb, build, musl, flags):
        flags = [*flags, "-Wl,--build-id=none"]
        stub = ferrule(":0", build("tls", *flags, "-s", musl=musl))
        gdb = new_gdb(build("tls", *flags, musl=musl), stub)
        gdb.run_to("values_set")
        self.check(gdb, own=1, aligned=2)
