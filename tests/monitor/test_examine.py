"""`monitor x`, and the names that it and `monitor addr` take."""

import re

import pytest

from harness.monitor import matches, run


def cells(output):
    return [cell for line in output.splitlines() for cell in line.split(":", 1)[1].split()]


def test_numbers_agree_with_gdbs_and_hide_breakpoints(debug):
    gdb = debug("hello", settings=["breakpoint always-inserted on"])
    gdb("break add")
    for form in ["9xg", "40xb", "7dw", "5uh", "3tb", "12dh"]:
        assert cells(gdb(f"monitor x/{form} add")) == cells(gdb(f"x/{form} add"))
    gdb("set var *(double *) $sp = -1.5")
    assert cells(gdb("monitor x/f $sp")) == ["-1.5"]
    gdb("set var *(void **) $sp = &counter")
    gdb("monitor x/a $sp", r":  0x\w+ <counter>$")


def test_strings_and_instructions(debug):
    gdb = debug("hello", "a\033b", "next")
    first = gdb.number("argv[1]") % 2**64
    gdb(f"monitor x/2s {first}", r'"a\\x1bb"\n.*"next"\n')
    gdb(f"monitor x/2c {first}", r"97 'a'  27 '\\x1b'")
    assert gdb("monitor x/3i add").splitlines() == gdb("monitor disassemble add").splitlines()[1:4]


def test_an_address_may_be_a_name_with_an_offset(debug):
    gdb = debug("hello")
    gdb("monitor addr counter+2", rf"^0x0*{gdb.number('&counter') + 2:x} is counter\+2 in ")
    assert gdb("monitor x $sp + 8") == gdb(f"monitor x {gdb.number('$sp') + 8}")


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("x", "Usage"),
        ("x/4q main", '"q" is no format or size'),
        ("x/0x main", "COUNT must be"),
        ("x/99999999999999999999999x main", "COUNT must be"),
        ("x/fb main", "size w or g"),
        ("x/4g 0xfffffffffffffff8", "Cannot read memory"),
        ("x/s 0", "Cannot read memory at 0x0"),
        ("x nonsense", "No symbol matches"),
        ("x bubble", "has 2 addresses"),
    ],
)
def test_a_bad_request_is_explained(build, ferrule, rsp, line, error):
    assert error in run(rsp(ferrule(":0", build("names"))), line, "E01")


def test_names_and_registers_complete(build, ferrule, rsp):
    client = rsp(ferrule(":0", build("hello")))
    assert matches(client, "x/4x sum_t") == matches(client, "addr sum_t") == ["sum_to"]
    assert "$sp" in matches(client, "x $s")


def test_a_file_for_the_first_release_keeps_its_names(ferrule, rsp, scratch):
    (scratch / "init").write_text("alias x = echo one\nalias snapshot = echo two\n")
    client = rsp(ferrule("--init", scratch / "init", "--multi", ":0"))
    assert [run(client, line) for line in ("x", "snapshot")] == ["one\n", "two\n"]
    assert re.fullmatch(r"echo\s*", run(client, "co ech"))
