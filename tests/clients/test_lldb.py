"""lldb as the client. Each test runs with lldb 14 and lldb 22."""

import re
import signal

import pytest

from harness.programs import line_of
from harness.rsp import frame
from harness.stub import Stub
from harness.target import wait_until

# lldb is slow to start against the VM, so only what depends on the CPU runs there.
host_only = pytest.mark.only("host")
LLDB_FEATURES = "qSupported:xmlRegisters=i386,arm,mips,arc"


@pytest.fixture
def launch(build, ferrule, new_lldb):
    def start(name, *args, to="main", options=()):
        lldb = new_lldb(build(name), ferrule(*options, ":0", build(name), *args))
        if to:
            lldb.run_to(to)
        return lldb

    return start


@pytest.fixture
def attached(server, build, ferrule, new_lldb):
    return new_lldb(build("server"), ferrule("--attach", ":0", server.pid))


def test_breakpoints_steps_and_backtraces(launch):
    lldb = launch("hello", 3, to="add")
    lldb("bt", r"#0.*add\(a=0, b=0\).*#1.*sum_to\(limit=5\).*#2.*main.*libc\.so")
    lldb.resume("next", f"step over.*{line_of('hello.c', 'added')}")
    lldb.resume("finish", r"step out.*Return value: \(int\) (\$\d+ = )?0")
    lldb("breakpoint set --name add --condition 'b == 3'")
    lldb.resume("continue", r"add\(a=3, b=3\)")
    lldb.resume("stepi", "instruction step into")
    lldb.run_to_exit(3)
    lldb.stub.expect("sum 10")
    assert lldb.stub.wait() == 0


@pytest.mark.registers
def test_expressions_are_compiled_and_call_functions(launch, target):
    lldb = launch("hello", to=None)
    # No library is loaded yet, so lldb could not call mmap for itself.
    lldb("expression counter + 2", "= 2$")
    lldb.run_to("add")
    before = lldb("register read --all")
    lldb("expression sum_to(4)", "= 6$")
    # For ARM, lldb 14 compiles floating point into calls that it cannot link.
    kind, term, total = ("int", "", 10) if target.arch == "arm" else ("double", " / 4.0", 2.5)
    loop = f"{kind} s = 0; for (int i = 0; i < 4; i++) s += add(i, 1){term}; s"
    lldb(f"expression {loop}", f"= {total}$")
    lldb('expression (int) puts("from lldb")', r"= \d+$")
    after = lldb("register read --all")
    assert re.findall(r"\w+ = .*", after) == re.findall(r"\w+ = .*", before)
    lldb("expression a = 100")
    lldb.run_to_exit()
    lldb.stub.expect("from lldb\nsum 110")


def test_a_call_in_a_thread_that_waits_in_the_kernel_leaves_it_waiting(
    build, ferrule, new_lldb, target
):
    server = target.spawn(build("server"), "sigwait")
    server.expect("ready")
    wait_until(lambda: target.status(server.pid, "State").startswith("S"), "it waits")
    lldb = new_lldb(build("server"), ferrule("--attach", ":0", server.pid))
    lldb("expression twice(21)", "= 42$")
    lldb("detach")
    server.signal(signal.SIGUSR1)
    server.expect("sigwait gave 10\nfinished")


@host_only
@pytest.mark.only("root")
@pytest.mark.direct
def test_under_seccomp_lldb_is_left_to_map_its_own_memory(build, ferrule, new_lldb, target):
    server = target.spawn(build("restricted"), "seccomp", build("server"))
    server.expect("ready")
    # This stub may not read the filter.
    stub = target.spawn(build("restricted"), "admin", target.ferrule, "--attach", ":0", server.pid)
    lldb = new_lldb(build("server"), Stub(target, stub))
    lldb("process plugin packet send _M1000,rw", "UNIMPLEMENTED")
    lldb("expression twice(21)", "= 42$")


def test_watchpoints_show_old_and_new_values(launch):
    lldb = launch("watch")
    lldb("watchpoint set variable word", "Watchpoint created")
    lldb.resume("continue", "watchpoint 1")
    lldb("watchpoint list --verbose", "old value: 0.*new value: 1")
    lldb("watchpoint delete 1")
    lldb("watchpoint set variable --watch read_write word", "Watchpoint created")
    lldb.resume("continue", "watchpoint 2")
    lldb("target variable word", "= 1$")
    lldb("watchpoint delete 2")
    lldb("watchpoint set variable many[7]")
    lldb.resume("continue", "watchpoint 3")
    lldb("target variable many[7]", "= 8$")
    lldb.run_to_exit()


def test_a_hardware_breakpoint_stops_the_program(launch):
    lldb = launch("hello")
    lldb("breakpoint set --hardware --name add")
    lldb.resume("continue", r"breakpoint 2\.1.*b=0")
    lldb.resume("continue", r"breakpoint 2\.1.*b=1")


def test_threads_have_their_names_and_their_own_registers(launch):
    lldb = launch("threads", to="all_started")
    names = re.findall(r"name = '(.*?)'", lldb("thread list"))
    assert names == ["threads", *(f'<w&"{worker}">' for worker in range(4))]
    workers = re.findall(r"`work\(argument=(\w+)\)", lldb("thread backtrace all"))
    assert [int(worker, 16) for worker in workers] == [0, 1, 2, 3]
    lldb("watchpoint set variable written_by_worker")
    lldb.resume("continue", """name = '<w&"2">', stop reason = watchpoint 1""")
    lldb.run_to_exit()


@host_only
def test_no_hit_is_lost_when_threads_stop_together(launch):
    lldb = launch("meeting")
    lldb("breakpoint set --name meet --ignore-count 1000")
    lldb.run_to_exit()
    lldb("breakpoint list 2", "hit count = 40")


@host_only
def test_no_signal_is_lost_when_threads_stop_together(launch):
    lldb = launch("meeting", "signals")
    lldb("process handle SIGUSR1 --stop false --notify true --pass true")
    # lldb 14 forgets a signal while it steps other threads over breakpoints, with any server.
    if lldb.version > 14:
        lldb("breakpoint set --name meet --ignore-count 1000")
    lldb.run_to_exit()
    lldb.stub.expect("caught 40")


@host_only
def test_the_program_goes_on_after_its_leader_exits(launch):
    lldb = launch("threads", "leader-exits", to="leader_gone")
    lldb("expression outlive_leader", "= 1$")
    lldb.run_to_exit()


@pytest.mark.only("64-bit")
@pytest.mark.parametrize("new_lldb", [22], indirect=True)
def test_a_recent_lldb_finds_thread_locals(launch, target):
    lldb = launch("tls", to="values_set")
    if target.arch == "x86_64":
        lldb("target variable own", "= 201$")
    else:
        # GCC's DWARF does not place it. The block is aligned as its strictest member is.
        lldb("expression *(int *) ($tp + 64)", "= 201$")


def test_a_breakpoint_waits_for_its_library(launch, build):
    library = build("library", "-shared", "-fPIC")
    lldb = launch("loader", library, to=None)
    lldb("breakpoint set --name set_in_library", "pending")
    lldb.resume("continue", r"library`set_in_library\(value=0\)")
    lldb("image list", rf"libc\.so\.6.*{library}")


@host_only
def test_signals_have_the_numbers_of_linux(launch):
    lldb = launch("signals", *map(int, [signal.SIGUSR1, signal.SIGBUS, signal.SIGUSR2, 40]))
    lldb("process handle SIGBUS --pass false")
    lldb("process handle SIGUSR2 --stop false --notify false")
    lldb("process handle 40 --stop true")
    lldb.resume("continue", "signal SIGUSR1")
    lldb("expression (int) getpid()", f"= {lldb.stub.program_pid}$")
    lldb.resume("continue", "signal SIGBUS")
    lldb.resume("continue", r"signal SIG(40|RTMIN\+6)")
    lldb.run_to_exit()
    lldb.stub.expect("finished")
    assert re.findall(r"caught (\d+)", lldb.stub.output) == ["10", "12", "40"]


@host_only
def test_a_signal_from_lldb_reaches_the_running_program(attached, server):
    attached("continue", "resuming")
    attached("process signal SIGUSR1")
    server.expect("finished")
    attached.expect("exited with status = 0")


def test_a_crash_shows_its_address(launch):
    lldb = launch("signals", "crash")
    lldb.resume("continue", r"signal SIGSEGV \(fault address: 0x1230\)")
    lldb.run_to_exit(signal.SIGSEGV.value)


@host_only
def test_ctrl_c_stops_the_program_and_detach_frees_it(attached, server, target):
    for _ in range(2):
        attached("continue", "resuming")
        wait_until(lambda: target.status(server.pid, "State").startswith("S"), "it runs")
        attached.interrupt()
    attached("continue", "resuming")
    attached.resume("breakpoint set --name tick", r"breakpoint 1\.1")
    attached("detach")
    assert attached.stub.wait() == 0
    server.signal(signal.SIGUSR1)
    assert server.finish() == (0, "ready\nfinished\n")


def connect_with_no_program(lldb, stub):
    """Until lldb has noted the connection, it would drop it and work locally."""
    lldb(f"gdb-remote {stub.address}")
    wait_until(lambda: "is running" in lldb("process status"), "lldb knows of it")


@host_only
def test_a_stub_with_no_program_attaches_when_asked(server, build, ferrule, new_lldb, target):
    stub, lldb = ferrule("--multi", ":0"), new_lldb(build("server"))
    connect_with_no_program(lldb, stub)
    lldb.resume(f"process attach --pid {server.pid}", "SIGSTOP")
    assert target.status(server.pid, "TracerPid") == str(stub.pid)
    lldb.run_to("tick")


@host_only
def test_a_stub_with_no_program_launches_when_asked(build, ferrule, new_lldb, target):
    stub, lldb = ferrule("--multi", ":0"), new_lldb(build("hello"))
    connect_with_no_program(lldb, stub)
    lldb("breakpoint set --name add")
    # From here on, lldb 14 may take what is typed for the program's input.
    lldb.write("run 3\n")
    pid = lldb.expect(r"Process (\d+) stopped\n.*breakpoint.*\n.*`add")[1]
    assert target.run(f"cat /proc/{pid}/cmdline") == f"{build('hello')}\0" + "3\0"
    assert target.status(pid, "PPid") == str(stub.pid)


@host_only
def test_kill_ends_the_program_and_the_stub(attached, server):
    attached.resume("kill", "exited with status = 9 ")
    assert server.wait() == -signal.SIGKILL
    assert attached.stub.wait() == 0


@host_only
@pytest.mark.parametrize("call", ["fork", "vfork"])
def test_a_child_is_let_go_without_breakpoints(launch, call):
    lldb = launch("forks", call)
    lldb("breakpoint set --name both_call_this")
    lldb("continue")
    lldb.expect(r"stop reason = breakpoint 2\.1")
    lldb.stub.expect("child's status 0x700")
    lldb.run_to_exit()


@host_only
def test_a_child_can_be_followed(launch):
    lldb = launch("forks", "fork")
    lldb("settings set target.process.follow-fork-mode child")
    lldb("breakpoint set --name in_child --name in_parent")
    lldb.resume("continue", "`in_child")
    lldb.run_to_exit(7)
    lldb.stub.expect("child's status 0x700")


@host_only
@pytest.mark.parametrize("how", ["exec", "thread-exec"])
def test_breakpoints_and_expressions_work_after_an_exec(launch, how):
    lldb = launch("forks", how)
    lldb("expression (int) getpid()", f"= {lldb.stub.program_pid}$")
    lldb("breakpoint set --name after_exec")
    lldb.resume("continue", "stop reason = exec")
    lldb.resume("continue", "`after_exec")
    lldb("expression (int) getpid()", f"= {lldb.stub.program_pid}$")
    lldb.run_to_exit(7)


@host_only
def test_memory_its_regions_and_errors(launch):
    lldb = launch("hello")
    lldb("memory region &message", r"rw- \S+/hello")
    lldb("memory region $sp", r"rw- \[stack\]")
    lldb("memory region 0", r"\[0x0+-0x0000\w+\) ---")
    lldb("memory write --format s &message '#$}***'")
    lldb("target variable message", r'"#\$}\*\*\*')
    lldb("memory read 16", "error")
    lldb("breakpoint set --address 16", "cannot access memory at address 0x10|error: 1 sending")


@host_only
def test_the_monitor_and_forwarded_output_reach_the_console(launch):
    lldb = launch("hello", options=["--forward-output"])
    lldb("process plugin packet monitor backtrace", "#0 .*main.*response: OK")
    lldb("breakpoint set --name exit")
    lldb.resume("continue", "`(__GI_)?exit")
    lldb.transcript.find("^sum 10")
    lldb("process plugin packet monitor exit", "response: OK")
    assert lldb.stub.wait() == 0


@host_only
def test_data_that_looks_like_a_reply_is_cut_short(build, ferrule, rsp):
    client = rsp(ferrule(":0", build("hello")))
    client(LLDB_FEATURES)
    assert client("x0,0") == "OK"
    block = client("_M1000,rw")
    for data in ["OK", "E01", "E01;41"]:
        assert client(f"M{block},{len(data)}:{data.encode().hex()}") == "OK"
        assert client(f"x{block},{len(data)}") == data[0]
    assert client(f"x{block},4") == "E"
    assert client(f"x{block},2") == "E0"


@host_only
def test_an_interrupt_is_spent_by_the_stop_that_it_meets(build, ferrule, rsp):
    stub = ferrule(":0", build("hello"))
    client = rsp(stub)
    client(LLDB_FEATURES)
    client.write(frame(b"vCont;s:%x" % stub.program_pid) + b"\x03")
    assert client.receive().startswith("T05reason:trace;")
    client.write(b"\x03")
    assert client("c") == "W00"


@host_only
def test_bad_requests_are_refused_in_words(build, ferrule, rsp):
    client = rsp(ferrule(":0", build("hello")))
    client(LLDB_FEATURES)
    assert client("_m1000") == "E01"
    client("QEnableErrorStrings")
    for request, cause in {
        "_m1000": "no memory was allocated",
        "_Mffffffffffffffff,rw": "Out of memory",
        "_M10,q": "malformed",
        "p0;thread:1;": "no such thread",
        "qThreadStopInfo1": "no such thread",
        "QRestoreRegisterState:7": "no registers are saved",
        "qMemoryRegionInfo:z": "malformed",
    }.items():
        assert cause in bytes.fromhex(client(request).removeprefix("E01;")).decode()


@host_only
def test_gdb_is_not_served_in_the_dialect_of_lldb(debug):
    gdb = debug("hello")
    for request in ["qHostInfo", "QThreadSuffixSupported", "jThreadsInfo", "_M1000,rw"]:
        assert gdb.packet(request) == ""
    assert "reason:" not in gdb.packet("?")
