"""Monitor commands through gdb. The language's own rules are in stub/src/monitor/tests."""

import re
import signal
from pathlib import Path

import pytest

from harness.monitor import run, to_hex
from harness.programs import line_of
from harness.rsp import frame
from harness.target import wait_until

REFERENCE = Path(__file__).parents[2] / "docs" / "monitor.md"


def commands(client):
    return re.findall(r"^([a-z -]+?)(?:, \S+)* -- ", run(client, "help all"), re.M)


def test_every_example_in_the_help_runs(build, ferrule, rsp, target):
    program = target.spawn(build("opener"))
    program.expect("ready")
    stub = ferrule("--attach", ":0", program.pid)
    client = rsp(stub)
    examples = {}
    for name in commands(client):
        block = re.search(r"^Examples:\n((?:  .*\n)+)", run(client, f"help {name}"), re.M)
        examples[name] = [line.strip() for line in block[1].splitlines()]
    assert len(examples) > 50
    last, [fatal] = examples.pop("exit"), examples.pop("maintenance internal-error")
    for line in [line for lines in examples.values() for line in lines] + last:
        run(client, line)
    assert stub.wait() == 0
    # Standard error is dropped, since the harness fails a test whose stub has panicked.
    script = f"printf %s '{frame(f'qRcmd,{to_hex(fatal)}'.encode()).decode()}'"
    assert target.run(f"{script} | {target.ferrule} --multi - >/dev/null 2>&1; echo $?") == "1\n"


def test_the_reference_names_every_command(ferrule, rsp):
    text = REFERENCE.read_text()
    names = {re.sub("^(set|show) ", "", name) for name in commands(rsp(ferrule("--multi", ":0")))}
    assert [name for name in names if f"`{name}" not in text] == []


def test_gdbservers_commands_answer_in_its_words(debug):
    gdb = debug("hello")
    gdb("monitor help", "^The following monitor commands")
    gdb("monitor", "^The following monitor commands.*Unknown monitor command.*Protocol error")
    gdb("monitor set debug 1", r"^Debug output enabled\.")
    gdb("monitor set debug off", r"^Debug output disabled\.")
    gdb("monitor set debug-format all", r"^All extra debug format options enabled\.")
    gdb("monitor set remote-debug 1", r"^Protocol debug output enabled\.")
    gdb.packet("qC")
    gdb.stub.expect(r"^\d+\.\d+ .*getpkt: qC")
    assert gdb("monitor exit") == ""
    assert gdb.stub.wait() == 0


def functions(backtrace):
    return re.findall(r"^#\d+ +0x\w+ (<signal handler called>|\w+|\?\?)", backtrace, re.M)


BUILDS = {
    "optimised": (("-O2", "-fomit-frame-pointer"), False),
    "static": (("-O2", "-static"), False),
    "musl": (("-O2",), True),
}


@pytest.mark.parametrize(
    "kind", ["optimised", "static", pytest.param("musl", marks=pytest.mark.only("64-bit"))]
)
def test_a_backtrace_crosses_a_signal_handler(debug, build, kind):
    flags, musl = BUILDS[kind]
    gdb = debug(build("stacks", *flags, musl=musl))
    gdb("monitor handle USR1 nostop")
    gdb.run_to("innermost")
    ours = gdb("monitor backtrace")
    assert functions(ours)[:3] == ["innermost", "handler", "<signal handler called>"]
    # musl has no unwind tables of its own.
    if not musl:
        assert re.search(r"middle.* outer.* main.* _start\+\d+ in stacks\n$", ours, re.S)
        gdb("set backtrace past-main on")
        gdb("set debug-file-directory")
        theirs = gdb('frame apply all -q printf "%#018lx\\n", $pc').split()
        assert set(re.findall(r"0x\w{16}", ours)) <= set(theirs)


def test_a_backtrace_finds_who_called_a_null_pointer(debug, build):
    gdb = debug(build("stacks", "-O2"), "null")
    gdb("continue", "SIGSEGV")
    assert functions(gdb("monitor bt"))[:3] == ["??", "calls_nothing", "main"]


@pytest.mark.only("not-arm")
def test_a_backtrace_falls_back_on_frame_pointers(debug, build):
    flags = ("-g0", "-fno-asynchronous-unwind-tables", "-fno-unwind-tables")
    gdb = debug(build("hello", *flags), to="sum_to")
    gdb("monitor backtrace", r"#0 .* sum_to.*#1 .* main\+\d+ in hello \(by frame pointer\)")


def test_a_deep_stack_is_cut_at_the_limit(debug, build):
    gdb = debug(build("stacks", "-O1"), "deep", to="innermost")
    assert len(functions(gdb("monitor backtrace", "More frames follow"))) == 1000
    assert functions(gdb("monitor backtrace 2")) == ["innermost", "recurse"]
    gdb("monitor backtrace -1", r"\A#30\d\d .* _start")


def test_threads_show_their_state_call_and_stack(debug, build):
    gdb = debug(build("stacks", "-O2"), to="outer")
    listing = gdb("monitor info threads", rf"^\* {gdb.stub.program_pid} .* stopped +- +stacks$")
    reader = re.search(r"^  (\d+) .* stopped +read +reader\\n\\u\{1b\}\[2J$", listing, re.M)[1]
    stacks = rf"Thread {reader} .* reader\+.*Thread {gdb.stub.program_pid} .* outer.* main\+"
    gdb("monitor thread apply all backtrace", stacks)
    gdb(f"monitor thread apply {reader} -q frame apply all -q addr $pc", r"is reader\+")
    gdb("thread 2")
    gdb("monitor backtrace", r" reader\+")


def test_a_running_thread_is_listed_but_has_no_stack(debug, build):
    gdb = debug(build("stacks", "-O2"), to="outer", settings=["non-stop on"])
    gdb("monitor info threads", r"sleeping +read +reader")
    gdb("monitor thread apply all -c backtrace 1", r"Thread \d+ is running.*#0 .* outer")


def test_registers_agree_with_gdbs_in_each_frame(debug, target):
    gdb = debug("hello", to="add")
    for name in ("pc", "sp"):
        assert int(gdb(f"monitor registers {name}").split()[1], 16) == gdb.number(f"${name}")
    gdb("monitor registers all", "[xyz]mm0" if target.abi.machine == "x86_64" else "fpsc?r")
    ours = gdb("monitor frame apply 3 -q registers sp").split()[1::2]
    theirs = gdb('frame apply 3 -q printf "%#018lx\\n", $sp').split()
    assert len(ours) == 3 and [int(sp, 16) for sp in ours] == [int(sp, 16) for sp in theirs]
    gdb("monitor registers nonsense", 'no register "nonsense"')


def test_disassembly_has_names_and_hides_breakpoints(debug):
    gdb = debug("hello")
    before = gdb("monitor disassemble sum_to", r"(call\w*|bl) .* <add>")
    starts = re.compile(r"^ +0x0*(\w+) ", re.M)
    # gdb takes the constants after a Thumb function for ARM code.
    ours, theirs = (re.split(r"\bpop\s+\{", text)[0] for text in (before, gdb("disas sum_to")))
    assert starts.findall(ours) == starts.findall(theirs) != []
    gdb("set breakpoint always-inserted on")
    gdb("break sum_to")
    assert gdb("monitor disassemble sum_to") == before
    gdb("monitor disassemble", rf"^main in .*^=> {gdb.number('$pc'):#018x}.*<printf@plt>")
    gdb("monitor disassemble 16,+4", "Cannot read memory at 0x10")
    gdb("monitor disassemble counter", "No function matches")


def test_info_describes_the_process_and_the_stub(debug, abi):
    gdb = debug("hello", "7")
    gdb("monitor info processes", rf"^{gdb.stub.program_pid} +{gdb.stub.pid} +1 +yes +\S+hello 7$")
    gdb(f"monitor pipe info processes all | grep '^{gdb.stub.pid} '", " no ")
    gdb("monitor info maps", r"r-xp .*/hello$.*\[stack\]")
    gdb("monitor info fds", r"^1 +.w ")
    gdb("monitor info libraries", r"/hello .*/libc\.so\.6 ")
    gdb("monitor info link", "Transport: TCP.*Packet size: ")
    gdb("monitor addr $sp", r"in \[stack\]")
    gdb("set breakpoint always-inserted on")
    gdb("monitor set compiled-conditions off")
    gdb("break add if a == 100")
    gdb("watch counter")
    reason = "compiled-conditions is off" if abi.word_size == 8 else ".* only into 64-bit code"
    gdb("monitor info breakpoints", rf"breakpoint +add\+\d+ +trap \({reason}\)")
    watch = f"write watchpoint, {abi.word_size} bytes +counter +debug register"
    gdb("monitor info breakpoints", watch)


@pytest.mark.only("64-bit")
def test_info_breakpoints_remembers_what_gdb_took_out_at_this_stop(debug):
    gdb = debug("hello")
    gdb("monitor set compile-threshold 0")
    gdb("break add if b == 3")
    gdb("continue", "b=3")
    gdb(
        "monitor info breakpoints",
        r"add\+\d+ +compiled condition; \d hits trapped.*; taken out at this stop",
    )
    gdb("delete")
    gdb.run_to(line_of("hello.c", "summed"))
    assert "add+" not in gdb("monitor info breakpoints", r"main\+")


def test_handle_outranks_the_client_until_it_is_given_back(debug):
    gdb = debug("signals", 10, 12, 14, 10)
    gdb("monitor handle USR1 nostop pass")
    gdb("monitor handle USR2 nostop nopass")
    # gdb passes this one without stopping, and asks the stub to.
    gdb("monitor handle ALRM stop pass")
    gdb("catch signal SIGALRM")
    gdb("continue", "SIGALRM")
    gdb("monitor handle USR1 default", "SIGUSR1 +Yes")
    gdb("continue", "received signal SIGUSR1")
    gdb.run_to_exit()
    gdb.stub.expect("finished")
    assert re.findall(r"caught (\d+)", gdb.stub.output) == ["10", "14", "10"]


def test_an_init_file_sets_up_a_monitor_that_outlives_connections(build, ferrule, new_gdb, scratch):
    script = "\ufeffalias hi = echo hello\r\n\r\n# signals\r\nhandle USR1 nopass\r\nsym sum_to\r\n"
    (scratch / "init").write_bytes(script.encode("utf-16-le"))
    stub = ferrule("--init", scratch / "init", "--no-shell-commands", ":0", build("hello"))
    stub.expect("function +sum_to")
    gdb = new_gdb(build("hello"), stub)
    gdb("monitor define twice = hi $@; hi $@")
    gdb("disconnect")
    gdb = new_gdb(build("hello"), stub)
    assert gdb("monitor twice you") == "hello you\n" * 2
    gdb("monitor handle USR1", "SIGUSR1 +Yes +Yes +No +monitor")
    gdb("monitor shell true", "turned off")


def test_an_error_in_an_init_file_names_its_line_and_ends_the_stub(build, ferrule, scratch):
    (scratch / "init").write_text("echo one\n\nnonsense\n")
    stub = ferrule("--init", scratch / "init", ":0", build("hello"))
    stub.expect('init, line 3: Unknown monitor command "nonsense"')
    assert stub.wait() == 1


def test_a_shell_command_has_no_blocked_signals_and_none_of_the_link(new_gdb, build, target):
    gdb = new_gdb(build("hello"))
    gdb(f"target remote | {target.command(target.ferrule, '-', build('hello'))}")
    gdb("monitor shell grep SigBlk /proc/self/status", r"SigBlk:\s+0+$")
    assert gdb("monitor shell cat; ls /proc/self/fd").split() == ["0", "1", "2", "3"]
    gdb.run_to_exit()


def test_a_silent_command_and_a_long_one_do_not_time_gdb_out(debug):
    gdb = debug("hello")
    gdb("set remotetimeout 1")
    # gdb complains after three timeouts in a row.
    assert gdb("monitor shell sleep 4; echo done") == "done\n"
    gdb("set remotetimeout 60")
    assert gdb("monitor shell seq 20000").split() == [str(n) for n in range(1, 20001)]
    gdb.run_to_exit()


@pytest.mark.parametrize("ending", ["interrupt", "request", "disconnect", "signal"])
def test_a_command_that_hangs_can_be_ended(ferrule, rsp, target, ending):
    stub = ferrule("--multi", ":0")
    client = rsp(stub)
    child = int(bytes.fromhex(client(f"qRcmd,{to_hex('shell echo $$; exec sleep 1000')}")[1:]))
    if ending == "interrupt":
        client.write(b"\x03")
        assert bytes.fromhex(client.receive()[1:]) == b"Interrupted.\n"
        assert client.receive() == "E01"
    elif ending == "request":
        assert run(client, "echo next") == "next\n"
    elif ending == "disconnect":
        client.close()
        assert run(rsp(stub), "echo next") == "next\n"
    else:
        stub.signal(signal.SIGTERM)
        assert bytes.fromhex(client.receive()[1:]) == b"The stub is ending.\n"
        stub.wait()
    wait_until(lambda: not target.status(child, "State"), "the shell has gone")
