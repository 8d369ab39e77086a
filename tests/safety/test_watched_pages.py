"""A large watchpoint changes nothing that the program does around it."""

import pytest

pytestmark = [pytest.mark.only("64-bit"), pytest.mark.pages]


@pytest.fixture
def watching(debug, barrier):
    def start(*mode):
        gdb = debug("page_hazards", *mode, to="start", settings=["breakpoint always-inserted on"])
        barrier.choose(gdb)
        gdb("watch -location *object", "Hardware watchpoint")
        return gdb

    return start


def finish(gdb):
    gdb("continue", r"New value = .*, 5\}\}.*after the last write")
    mechanisms = gdb("monitor info breakpoints")
    gdb("delete")
    gdb.run_to_exit()
    return mechanisms


@pytest.mark.parametrize(
    "mode",
    [
        *("stack", "fill", "delicate", "discard", "futex", "exit", "recvmsg", "epoll 600000"),
        # AArch64 cannot mend a wait that began just as its thread was being stopped.
        pytest.param("epoll 1", marks=pytest.mark.only("x86_64")),
    ],
)
def test_the_program_goes_its_way_and_the_next_write_is_seen(watching, barrier, mode):
    mechanisms = finish(watching(*mode.split()))
    assert f"page protection ({barrier.name}" in mechanisms
    assert "stepping" not in mechanisms or (mode, barrier.name) == ("futex", "mprotect")


def test_a_call_that_waits_on_the_page_is_not_cut_short_and_stepping_is_owned_up_to(
    watching, barrier
):
    mechanisms = finish(watching("waitall"))
    steps = "single-stepping while a thread waits in recvfrom" in mechanisms
    assert steps == (barrier.name == "mprotect")


def test_a_mapping_is_whole_again_once_its_watchpoint_has_gone(watching):
    gdb = watching("mremap")
    gdb.run_to("middle")
    gdb("delete")
    gdb.run_to_exit()


@pytest.mark.parametrize("always_inserted", ["on", "off"])
def test_memory_is_watched_again_when_it_is_mapped_again(watching, always_inserted):
    gdb = watching("remap")
    gdb(f"set breakpoint always-inserted {always_inserted}")
    gdb.run_to("middle")
    finish(gdb)


def test_one_write_to_two_objects_fires_both_watchpoints(watching):
    gdb = watching("both")
    gdb("watch -location page->second")
    said = ""
    while "exited normally" not in said:
        said += gdb("continue")
    assert said.count("New value") == 2


def test_a_thread_whose_filter_forbids_mprotect_is_still_watched(watching, barrier):
    gdb = watching("seccomp")
    gdb("continue", r"New value = \{cell = \{0, 1, 0.*confined")
    steps = "single-stepping (the program's seccomp filter forbids" in gdb(
        "monitor info breakpoints"
    )
    assert steps == (barrier.name == "mprotect")
    gdb("detach")
    gdb.stub.expect("finished")


def test_a_thread_local_beside_the_rseq_area_is_stepped_and_says_so(debug, barrier):
    gdb = debug("page_hazards", "local", to="middle")
    barrier.choose(gdb)
    gdb("watch -location local")
    gdb("continue", r"New value = \{cell = \{0, 0, 0, 0, 0, 1,")
    gdb("monitor info breakpoints", r"single-stepping \(the kernel keeps a thread's rseq area")
    gdb("continue", r"New value = \{cell = \{0, 0, 0, 0, 0, 3,")
    gdb("delete")
    gdb.run_to_exit()


def test_another_process_can_write_to_the_page_or_the_user_is_warned(watching, barrier):
    gdb = watching("peer")
    gdb.run_to("middle")
    if barrier.name == "userfaultfd":
        finish(gdb)
    else:
        gdb.stub.expect("uses mprotect.*process_vm_writev to its pages fails")


def test_the_debugger_can_write_to_the_page(watching):
    gdb = watching()
    gdb("next")
    gdb("set var page->neighbour = 7")
    assert gdb.number("page->neighbour") == 7
    finish(gdb)


@pytest.mark.only("userfault")
def test_an_unprivileged_program_gets_userfaultfd_and_keeps_no_descriptor(
    target, build, ferrule, new_gdb
):
    program = build("page_hazards")
    stub = ferrule("--wrapper", build("as_user"), 65534, "--", target.comm, program)
    gdb = new_gdb(program, stub)
    gdb.run_to("start")
    descriptors = target.run(f"ls /proc/{stub.program_pid}/fd")
    gdb("watch -location *object")
    gdb("continue", "New value")
    gdb("monitor info breakpoints", r"page protection \(userfaultfd\)")
    assert target.run(f"ls /proc/{stub.program_pid}/fd") == descriptors
