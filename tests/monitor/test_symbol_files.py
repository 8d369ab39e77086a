"""Where symbols come from, and how the index follows a program that changes."""

import os
import random
import re
import shutil
import struct
import subprocess

import pytest

from harness.monitor import names, read, run, symbols
from harness.stub import Stub

SHARED = ("-shared", "-fPIC", "-Wl,--build-id")


@pytest.fixture
def plugin(build, scratch):
    return shutil.copy(build("two_functions", *SHARED), scratch / "plugin.so")


@pytest.fixture
def objcopy(target):
    tool = "aarch64-linux-gnu-objcopy" if target.is_vm else "objcopy"
    return lambda *args: subprocess.run([tool, *args], check=True)


@pytest.fixture
def attach(build, ferrule, rsp, target):
    """A client of a program that has loaded these libraries."""

    def start(*args, then=lambda: None):
        program = target.spawn(build("opener"), *args)
        program.expect("ready")
        then()
        return rsp(ferrule("--attach", ":0", program.pid))

    return start


def test_a_module_is_indexed_only_when_it_is_needed(attach, plugin):
    client = attach(plugin)
    assert "symbols" not in run(client, "info libraries")
    assert names(client, "-module plugin plugin_private") == ["plugin_private"]
    [indexed] = [row for row in run(client, "info libraries").splitlines() if "symbols" in row]
    assert str(plugin) in indexed
    # It is in both tables.
    assert names(client, "plugin_public") == ["plugin_public"]


def test_the_vdso_versions_and_indirect_functions_are_known(attach, target):
    client = attach()
    clock = "__kernel_clock_gettime" if target.arch == "aarch64" else "__vdso_clock_gettime"
    assert [symbol["module"] for symbol in symbols(client, clock)] == ["[vdso]"]
    assert "indirect" in {symbol["kind"] for symbol in symbols(client, "-module libc memchr")}
    versions = symbols(client, "-module libc.so pthread_create")
    old, *older = [symbol["version"] for symbol in versions if symbol.get("hidden")]
    assert len(versions) == 2 + len(older) == (3 if target.arch == "i386" else 2)
    assert f"pthread_create@{old} " in run(client, "sym pthread_create")
    assert [symbol["version"] for symbol in symbols(client, f"pthread_create@{old}")] == [old]
    assert len(symbols(client, "pthread_create@@GLIBC_2.34")) == 1


@pytest.mark.parametrize("place", ["build-id", "beside", ".debug", "mini"])
def test_a_stripped_library_gets_its_symbols_back(attach, plugin, objcopy, scratch, place):
    notes = subprocess.check_output(["readelf", "-n", plugin], text=True)
    first, rest = re.search(r"Build ID: (..)(\w+)", notes).groups()
    folders = {"build-id": f"ids/.build-id/{first}", "beside": "."}
    debug = scratch / folders.get(place, place) / f"{rest}.debug"
    debug.parent.mkdir(parents=True, exist_ok=True)
    objcopy("--only-keep-debug", plugin, debug)
    objcopy("--strip-all", plugin)
    if place == "mini":
        subprocess.run(["xz", debug], check=True)
        objcopy(f"--add-section=.gnu_debugdata={debug}.xz", plugin)
    elif place != "build-id":
        objcopy(f"--add-gnu-debuglink={debug}", plugin)
    client = attach(plugin)
    if place == "build-id":
        assert names(client, "plugin_private") == []
        run(client, f"set debug-file-directory /nonexistent:{scratch}/ids")
    assert names(client, "two_functions.c:plugin_private") == ["plugin_private"]


@pytest.mark.parametrize("build_id", ["sha1", "none"])
def test_a_debug_file_from_another_build_is_refused(attach, build, objcopy, scratch, build_id):
    flags = (*SHARED, f"-Wl,--build-id={build_id}")
    good, bad, debug = scratch / "good.so", scratch / "bad.so", scratch / "bad.debug"
    for library in (good, bad):
        objcopy("--only-keep-debug", build("two_functions", *flags), library.with_suffix(".debug"))
        link = f"--add-gnu-debuglink={library.with_suffix('.debug')}"
        objcopy("--strip-all", link, build("two_functions", *flags), library)
    objcopy("--only-keep-debug", build("two_functions", *flags, "-DPRIVATE=other"), debug)
    client = attach(good, bad)
    assert [symbol["module"] for symbol in symbols(client, "plugin_private")] == [str(good)]
    assert f"ignored {debug}: it is from another build" in run(client, "sym other", "E01")


@pytest.mark.only("root")
def test_a_library_that_was_replaced_on_disk_keeps_its_own_symbols(attach, build, plugin, target):
    newer = build("two_functions", *SHARED, "-DPRIVATE=newer")
    # The VM's shared directory cannot open a deleted file again, as a real file system can.
    folder = target.run("mktemp -d").strip()
    library = f"{folder}/plugin.so"
    target.run(f"cp {plugin} {library}")
    client = attach(library, then=lambda: target.run(f"rm {library} && cp {newer} {library}"))
    found = names(client, "newer"), names(client, "plugin_private")
    target.run(f"rm -r {folder}")
    assert found == ([], ["plugin_private"])


@pytest.mark.only("root")
def test_without_privileges_a_deleted_librarys_exports_come_from_memory(
    build, target, scratch, rsp, plugin
):
    as_user = [build("as_user"), 12345]
    program = target.spawn(*as_user, build("opener"), plugin)
    program.expect("ready")
    target.run(f"rm {plugin}")
    stub = Stub(target, target.spawn(*as_user, target.ferrule, "--attach", ":0", program.pid))
    client = rsp(stub)
    assert names(client, "plugin_public") == ["plugin_public"]
    assert re.search(r"plugin.so \(deleted\) .*, memory", run(client, "info libraries"))


@pytest.mark.only("root")
def test_a_library_in_another_mount_namespace_is_read_from_there(attach, plugin, scratch):
    (scratch / "private").mkdir()
    client = attach("contained", scratch / "private", plugin)
    [symbol] = symbols(client, "plugin_private")
    assert symbol["module"] == f"{scratch}/private/inside.so"


def test_a_file_without_section_headers_still_has_its_exports(attach, plugin, abi):
    image = bytearray(plugin.read_bytes())
    word = abi.word_size
    # e_shoff, and then e_shnum and e_shstrndx.
    struct.pack_into(f"{word}x", image, 24 + 2 * word)
    struct.pack_into("4x", image, 36 + 3 * word)
    plugin.write_bytes(image)
    assert [symbol["size"] != "0" for symbol in symbols(attach(plugin), "plugin_public")] == [True]


def test_program_headers_may_be_at_the_end_of_the_file(attach, plugin, abi):
    image = bytearray(plugin.read_bytes())
    word, e_phoff = "<Q" if abi.word_size == 8 else "<I", 24 + abi.word_size
    [start] = struct.unpack_from(word, image, e_phoff)
    size, count = struct.unpack_from("<HH", image, 30 + 3 * abi.word_size)
    moved = image[start : start + size * count]
    image += bytes(0x20000 - len(image))
    struct.pack_into(word, image, e_phoff, len(image))
    plugin.write_bytes(image + moved)
    assert names(attach(plugin), "plugin_private") == ["plugin_private"]


def test_a_damaged_file_costs_a_warning_and_nothing_else(attach, plugin, scratch):
    image = plugin.read_bytes()
    sections = subprocess.check_output(["readelf", "-SW", plugin], text=True)
    # The loader reads nothing from here on.
    unloaded = int(re.search(r"\.comment +\w+ +\w+ (\w+)", sections)[1], 16)
    cut = scratch / "cut.so"
    cut.write_bytes(image[: unloaded + 100])
    chance, copies = random.Random(5), [scratch / f"noisy{number}.so" for number in range(100)]
    for copy in copies:
        noisy = bytearray(image)
        for _ in range(60):
            noisy[chance.randrange(unloaded, len(noisy))] = chance.choice([0, 1, 0x7F, 0xFF])
        copy.write_bytes(noisy)
    client = attach(plugin, cut, *copies)
    found = read(client, "symbols", "plugin_public")
    assert {str(plugin), str(cut)} <= {symbol.get("module") for symbol in found.findall("symbol")}
    warned = {warning.text.split(": ")[0] for warning in found.findall("warning")}
    assert str(cut) in warned and warned <= set(map(str, [cut, *copies]))
    assert f"warning: {cut}: cannot read the section headers" in run(client, "sym main")


def test_the_index_follows_dlopen_dlclose_and_namespaces(debug, build):
    gdb = debug("loader", build("library", "-shared", "-fPIC"))
    gdb("monitor sym set_in_library", "No symbol matches")
    gdb.run_to("loaded")
    addresses = re.findall(r"^0x\w+", gdb("monitor sym set_in_library"), re.M)
    assert len(set(addresses)) == 2
    for address in addresses:
        gdb(f"info symbol {address}", "^set_in_library in section")
    gdb.run_to("unloaded")
    gdb("monitor sym set_in_library", "No symbol matches")


def test_the_index_follows_exec(build, ferrule, new_gdb):
    gdb = new_gdb(None, ferrule(":0", build("as_user"), os.geteuid(), build("hello")))
    gdb("monitor sym sum_to", "No symbol matches")
    gdb("catch exec")
    gdb("continue", "Catchpoint 1")
    gdb("monitor sym sum_to", r"function +sum_to +\S+/hello")


def test_a_program_rebuilt_in_place_is_indexed_again(build, ferrule, new_gdb, scratch):
    gdb = new_gdb(None, ferrule("--multi", ":0"), extended=True)
    gdb("monitor sym main", "No program is being debugged")
    for source, present, absent in [("hello", "sum_to", "visit"), ("threads", "visit", "sum_to")]:
        shutil.copy(build(source), scratch / "program")
        gdb(f"set remote exec-file {scratch}/program")
        gdb("starti", "Program stopped")
        gdb(f"monitor sym {present}", f"function +{present}")
        gdb(f"monitor sym {absent}", "No symbol matches")
        gdb("kill")
