"""The stub accepts only what it can keep, and letting go always completes."""

import os
import re
import signal

import pytest

from harness.target import wait_until

pytestmark = pytest.mark.only("64-bit")


def finish(process):
    assert process.expect("finished|check failed.*\n")[0] == "finished"


@pytest.mark.parametrize("mode", ["data", "shared"])
def test_no_trap_is_written_into_data_or_shared_code_and_the_breakpoint_still_works(debug, mode):
    gdb = debug("borrowed", mode, to="start")
    gdb("break *data")
    gdb("break *code")
    gdb("continue", "Breakpoint 3, ")
    gdb.run_to_exit()


def test_a_breakpoint_in_data_is_refused_once_the_debug_registers_are_full(debug):
    gdb = debug("borrowed", "data", to="start")
    data = gdb.number("(long) data")
    replies = [gdb.packet(f"Z0,{data + 4 * index:x},4") for index in range(17)]
    assert replies[0] == "OK" and "holds data, and no debug register is free" in replies[-1]
    gdb.run_to_exit()


def test_a_patch_that_was_removed_does_not_come_back_in_a_childs_data(debug, target):
    gdb = debug("borrowed", "stale", "d4200000" if target.arch == "aarch64" else "cc", to="start")
    gdb.run_to("*code")
    gdb.run_to_exit()


@pytest.mark.only("root")
def test_a_child_that_is_closed_to_the_stub_loses_its_breakpoints_and_stays_closed(
    target, build, new_gdb
):
    program = build("borrowed")
    gdb = new_gdb(program)
    stub = target.command(build("as_user"), 65534, target.ferrule, "-", program, "undumpable")
    gdb(f"target remote | {stub}", "Remote debugging using")
    gdb.run_to("middle")
    gdb.run_to_exit()


def test_detaching_at_a_sigsys_from_seccomp_delivers_it(debug):
    gdb = debug("borrowed", "sigsys")
    gdb("continue", "SIGSYS")
    gdb("detach")
    finish(gdb.stub)


@pytest.mark.only("x86_64")
def test_detaching_at_the_programs_own_trap_delivers_it_if_the_user_passes_sigtrap(debug):
    gdb = debug("borrowed", "trap")
    gdb("continue", "SIGTRAP")
    gdb("handle SIGTRAP pass")
    gdb("detach")
    finish(gdb.stub)


@pytest.mark.client("gdb")
def test_the_stub_outwaits_a_thread_that_cannot_stop_and_has_a_watchpoint(
    target, build, ferrule, new_gdb
):
    fifo = f"/tmp/late-{os.getpid()}"
    target.run(f"rm -f {fifo}; mkfifo {fifo}")
    process = target.spawn(build("borrowed"), "late", fifo)
    process.expect("ready")
    gdb = new_gdb(build("borrowed"), ferrule("--attach", target.comm, process.pid))
    gdb("watch counter")
    gdb("set var go = 1")
    gdb.send("continue")
    process.expect("asleep")
    gdb.stub.signal(signal.SIGTERM)
    gdb.stub.expect(f"Waiting for thread {process.pid} to wake")
    target.run(f": >{fifo}; rm {fifo}")
    finish(process)
    gdb.stub.wait()


@pytest.mark.client("gdb")
@pytest.mark.parametrize("moment", ["at the vfork", "waiting for the child"])
def test_a_conditions_page_is_taken_out_of_a_program_that_is_in_vfork(
    target, build, ferrule, new_gdb, moment
):
    fifo, is_caught = f"/tmp/vfork-{os.getpid()}", moment == "at the vfork"
    target.run(f"rm -f {fifo}; mkfifo {fifo}")
    process = target.spawn(build("borrowed"), "vfork", fifo, *([] if is_caught else ["threaded"]))
    process.expect("ready")

    def pages():
        maps = target.run(f"cat /proc/{process.pid}/maps")
        return len(re.findall(r"(?m) r-xp 0+ 00:00 0 *$", maps))

    gdb = new_gdb(build("borrowed"), ferrule("--attach", target.comm, process.pid))
    gdb("break middle if never")
    gdb("set var go = 1")
    if is_caught:
        gdb("catch vfork")
        gdb("continue", "vforked")
    else:
        gdb.send("continue")
        process.expect("asleep")
    assert pages() > 0
    gdb.stub.signal(signal.SIGTERM)
    gdb.stub.wait()
    assert pages() == 0
    target.run(f": >{fifo}; rm {fifo}")
    finish(process)


@pytest.mark.client("gdb")
def test_no_thread_meets_half_of_a_jump_that_returns_after_a_vfork(debug):
    # A client that hears of no vfork leaves the other threads running through it.
    gdb = debug("spawners", settings=["remote vfork-event-feature-packet off"])
    gdb("break *hot if never")
    gdb.run_to_exit()


def test_no_trap_returns_while_another_vfork_child_runs(target, build, ferrule, rsp):
    stub = ferrule(target.comm, build("overlapping"))
    remote = rsp(stub)
    remote("qSupported:multiprocess+;swbreak+;vfork-events+")
    assert remote("QPassSignals:14") == "OK"

    def next_vfork():
        ids = re.search(r"vfork:p(\w+)\..*thread:p\w+\.(\w+)", remote("vCont;c"))
        return [int(digits, 16) for digits in ids.groups()]

    first, its_parent = next_vfork()
    in_child, go = stub.expect(r"in_child 0x(\w+) go 0x(\w+)\n").groups()
    assert remote(f"Z0,{in_child},{4 if target.abi.machine == 'aarch64' else 1}") == "OK"
    assert remote(f"D;{first:x}") == "OK"
    second, _ = next_vfork()
    assert remote(f"D;{second:x}") == "OK"
    wait_until(lambda: target.status(its_parent, "State")[0] == "t", "the first vfork is done")
    assert "vforkdone" in remote(f"vCont;c:p-1.{its_parent:x}")
    assert remote(f"M{go},1:01") == "OK"
    wait_until(lambda: target.status(second, "State")[0] == "Z", "the second child has ended")
    assert "vforkdone" in remote("vCont;c")
    assert remote("vCont;c").startswith("W00")


@pytest.mark.parametrize("ending", ["SIGTERM", "link loss"])
def test_a_long_search_gives_way_to_the_end(target, build, ferrule, rsp, ending):
    process = target.spawn(build("borrowed"), "vast")
    room = process.expect(r"room (\w+)\n")[1]
    stub = ferrule("--once", "--attach", target.comm, process.pid)
    remote = rsp(stub)
    remote("?")
    remote.send(f"qSearch:memory:{room};{256 << 30:x};needle")
    wait_until(lambda: int(target.status(process.pid, "VmPTE").split()[0]) > 128, "it searches")
    stub.signal(signal.SIGTERM) if ending == "SIGTERM" else remote.close()
    wait_until(lambda: target.status(process.pid, "TracerPid") == "0", "it is let go")
    # To search it all would take 512 MiB of page tables.
    assert int(target.status(process.pid, "VmPTE").split()[0]) < 256 << 10
    process.signal(signal.SIGUSR1)
    finish(process)


@pytest.mark.only("root")
def test_the_proc_of_another_pid_namespace_is_refused_with_the_cure(target, build):
    process = target.spawn("unshare", "-pf", target.ferrule, "-", build("hello"))
    process.expect("/proc belongs to another PID namespace.*mount -t proc")
    assert process.wait() != 0


def resident_kib(target, stub):
    return int(target.status(stub.pid, "RssAnon").split()[0])


@pytest.mark.client("gdb")
def test_a_full_trace_buffer_costs_what_its_size_says(debug, target):
    gdb = debug("borrowed", "ticks", to="start")
    gdb("set trace-buffer-size 32768")
    gdb("trace middle")
    gdb("tstart")
    before = resident_kib(target, gdb.stub)
    gdb.run_to("start")
    gdb("tstatus", "buffer was full")
    assert resident_kib(target, gdb.stub) - before < 32 + 256


@pytest.mark.parametrize(
    ("request_", "reason"),
    [
        (
            lambda pc, n: f"Z0,{pc + 4 * n:x},4;X8001,{'220029' * 0x2AAA}220027",
            "bytes of conditions",
        ),
        (
            lambda _, n: f"QEnvironmentHexEncoded:{f'V{n}='.encode().hex()}{'41' * 99000}",
            "environment",
        ),
        (lambda _, n: f"QTDV:{n + 1:x}:0:0:{'41' * 99000}", "trace variables"),
    ],
    ids=["conditions", "environment", "trace variables"],
)
def test_what_a_client_can_pile_up_has_a_total(request_, reason, rsp, ferrule, build, target):
    stub = ferrule(target.comm, build("hello"))
    remote = rsp(stub)
    maps = target.run(f"cat /proc/{stub.program_pid}/maps")
    pc = int(re.search(r"^(\w+)-\w+ r-xp.*/ld-", maps, re.MULTILINE)[1], 16)
    replies = (remote(request_(pc, number)) for number in range(400))
    assert re.match(rf"E\.more than \d+ .*{reason}", next(it for it in replies if it != "OK"))
    assert remote("?").startswith("T")
