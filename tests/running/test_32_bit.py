"""What is special to 32-bit programs. The other tests run on them too: see `every_abi`."""

import pytest

from harness.programs import line_of

pytestmark = pytest.mark.every_abi
narrow = pytest.mark.only("32-bit")


@narrow
@pytest.mark.parametrize("first_size", [4, 8])
def test_an_exec_changes_the_size_of_everything(debug, build, target, first_size):
    order = [target.abi.name, target.abi.machine][:: 1 if first_size == 4 else -1]
    gdb = debug(build("habits", abi=order[0]), "exec", build("hello", abi=order[1]))
    assert gdb.number("sizeof $pc") == first_size
    gdb("break add")
    gdb("continue", r"executing new program.*add \(a=0, b=0\)")
    assert gdb.number("sizeof $pc") == 12 - first_size
    gdb("info sharedlibrary", r"Yes.*libc\.so")
    gdb("delete")
    gdb("watch counter")
    gdb("continue", "New value = 1")
    gdb("delete")
    gdb.run_to_exit()


def test_the_auxiliary_vector_and_a_siginfo_are_in_the_programs_form(debug):
    gdb = debug("habits", "queue")
    gdb("info auxv", r"AT_PAGESZ [^\n]* 4096$.*AT_EXECFN [^\n]*/habits")
    gdb("handle SIGURG stop print")
    gdb("continue", "SIGURG")
    assert gdb.number("$_siginfo._sifields._rt.si_pid") == gdb.stub.program_pid
    assert gdb.number("$_siginfo._sifields._rt.si_sigval.sival_int") == 77


@narrow
def test_a_condition_stays_in_the_stub_and_the_monitor_says_that_it_traps(debug):
    gdb = debug("hello", settings=["breakpoint always-inserted on"])
    gdb("monitor set compile-threshold 1")
    gdb("break add if b == 4")
    gdb("monitor info breakpoints", "trap.*only into 64-bit code")
    gdb("set debug remote 1")
    assert gdb("continue", r"b=4\)").count("swbreak") == 1


@narrow
def test_a_watchpoint_beyond_the_debug_registers_is_refused_and_nothing_is_lost(debug):
    gdb = debug("watch")
    address = gdb.number("(unsigned long) &block")
    assert "32-bit program's pages" in gdb.packet(f"Z2,{address:x},400")
    gdb.run_to_exit()


@pytest.mark.only("arm")
def test_next_gets_through_an_atomic_sequence(debug):
    gdb = debug("habits", "atomic", to=line_of("habits.c", "the atomic sequence"))
    gdb("x/12i $pc", "ldrex")
    gdb("next", "exec")
    assert gdb.number("shared") == 5


@pytest.mark.only("x86_64")
def test_32_bit_code_in_a_64_bit_process_is_stepped_and_has_conditions(debug, build):
    gdb = debug(build("far_jump", "-no-pie"))
    gdb("tbreak *narrow")
    gdb("continue")
    gdb("stepi")
    assert (gdb.number("$cs"), gdb.number("$eax")) == (0x23, 7)
    gdb("break *narrow if $eax != 6")
    gdb.run_to_exit()
