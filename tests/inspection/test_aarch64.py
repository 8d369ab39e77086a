"""Features of newer AArch64 CPUs, which the VM's `max` model has."""

import pytest

pytestmark = pytest.mark.only("vm", "aarch64")


def test_memory_tags_are_read_and_written(debug):
    gdb = debug("tags", to="tags_set")
    gdb("memory-tag print-allocation-tag memory", "= 0x5")
    gdb("memory-tag check tagged", "match")
    assert gdb.number("tagged[0]") == 42
    # QEMU 7.2 repeats the tags of a page's first two granules, so the test stays within those.
    both = f"qMemTags:{gdb.number('memory'):x},20:1"
    assert gdb.packet(both) == "m0500"
    gdb("memory-tag set-allocation-tag memory+16 16 09")
    assert gdb.packet(both) == "m0509"
    gdb("memory-tag set-allocation-tag memory 32 05")
    gdb.run_to_exit()


def test_a_tag_fault_is_explained(debug):
    gdb = debug("tags")
    gdb("continue", "SIGSEGV.*Memory tag violation.*Allocation tag 0x0.*Logical tag 0x5")


@pytest.mark.client("gdb", "gdb18")
def test_untagged_memory_has_no_tags(debug):
    gdb = debug("tags", to="tags_set")
    gdb("memory-tag print-allocation-tag &memory", "not in a region mapped with a memory tagging")


def test_registers_have_the_vector_length_of_an_attached_thread(ferrule, new_gdb, target, build):
    target.run("sysctl -w abi.sve_default_vector_length=32")
    try:
        server = target.spawn(build("server"))
        server.expect("ready")
    finally:
        target.run("sysctl -w abi.sve_default_vector_length=64")
    gdb = new_gdb(build("server"), ferrule("--attach", ":0", server.pid))
    assert (gdb.number("$vg"), gdb.number("sizeof $z0")) == (4, 32)


@pytest.mark.parametrize("length", [16, 128])
def test_a_change_of_vector_length_shows_in_vg(debug, length):
    """gdb reads a remote program's description once, so the registers keep their first size."""
    gdb = debug("registers", "z29", length)
    gdb("continue", "SIGTRAP")
    assert gdb.number("$vg") == length // 8
    visible = min(length, gdb.number("sizeof $z29"))
    assert gdb.number(f"$z29.b.u[{visible - 1}]") == visible
    gdb("set $pc += 4")
    gdb.run_to_exit()
    gdb.stub.expect(f"holds {bytes(range(1, length + 1)).hex()}[.]")
