"""Hardware watchpoints."""

import re

import pytest


def test_a_write_watchpoint_shows_old_and_new_values(debug):
    gdb = debug("watch")
    gdb("watch word", "Hardware watchpoint")
    gdb("continue", "Old value = 0\nNew value = 1")
    gdb("continue", "Old value = 1\nNew value = 2")
    gdb("delete")
    gdb.run_to_exit()


def test_a_read_watchpoint_passes_over_writes(debug):
    gdb = debug("watch")
    gdb("rwatch word", "Hardware read watchpoint")
    gdb("continue", r"Value = 1\n.*/\* read \*/")


def test_an_access_watchpoint_sees_both(debug):
    gdb = debug("watch")
    gdb("awatch word", "Hardware access")
    for change in ["New value = 1", "\nValue = 1", "New value = 2"]:
        gdb("continue", change)


@pytest.mark.every_abi
def test_an_unaligned_range_is_watched_to_the_byte(debug):
    gdb = debug("watch")
    gdb("awatch *(char (*)[6]) &block.bytes[3]", "Hardware access")
    gdb("continue", "New value")
    assert gdb.number("block.bytes[5]") == 5


def test_a_wide_store_is_seen_by_a_watchpoint_on_one_of_its_bytes(debug):
    gdb = debug("watch")
    gdb("watch block.bytes[21]", "Hardware watchpoint")
    gdb("continue", "New value = 51")


def test_each_of_four_watchpoints_fires(debug):
    gdb = debug("watch")
    for index in range(4):
        gdb(f"watch many[{index}]", "Hardware watchpoint")
    for index in range(4):
        gdb("continue", rf"many\[{index}\]\s+Old value = 0\nNew value = {index + 1}")


def test_a_watchpoint_reaches_threads_that_start_later(debug):
    gdb = debug("threads")
    gdb("watch written_by_worker", "Hardware watchpoint")
    gdb("continue", r"New value = 23.*visit \(worker=2, round=3\)")
    gdb.run_to_exit()


@pytest.mark.only("aarch64")
def test_a_store_that_starts_before_the_watched_bytes_is_seen(debug):
    gdb = debug("watch")
    gdb("watch block.bytes[26]", "Hardware watchpoint")
    gdb("continue", "New value = 255")


@pytest.mark.only("aarch64")
def test_a_tagged_address_watches_the_memory_behind_it(debug):
    """The reverse, a store through a tagged pointer, trips no watchpoint in QEMU."""
    gdb = debug("watch")
    address = gdb.number("&word")
    assert gdb.packet(f"Z2,{0x5A << 56 | address:x},8") == "OK"
    assert re.search(f"watch:(5a00)?{address:x};", gdb.packet("vCont;c"))
