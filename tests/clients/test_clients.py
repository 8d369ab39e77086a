"""The recipes of docs/clients.md, read from that page."""

import json
import re
import shlex
import signal
from pathlib import Path

import pytest

from harness.editors import Dap, Mi
from harness.programs import SOURCES, line_of
from harness.stub import Stub

PAGE = (Path(__file__).parents[2] / "docs/clients.md").read_text()


@pytest.fixture
def recipe(scratch, build):
    """The code blocks and table values under a heading, with `program` as the app."""

    def read(heading, program="hello"):
        (scratch / "app").symlink_to(build(program))
        text = PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
        text = text.replace("${workspaceFolder}", str(scratch)).replace("./app", f"{scratch}/app")
        blocks = re.findall(r"```\w+\n(.*?)```|^\| [^|\n]+ \| `([^`\n]+)` \|$", text, re.S | re.M)
        return ["".join(block) for block in blocks]

    return read


@pytest.fixture
def start(ferrule):
    """Runs a recipe's command line for the stub, on a free port."""

    def run(line):
        name, *args = shlex.split(line.replace(" :2345", " :0"))
        assert Path(name).name == "ferrule"
        return ferrule(*args)

    return run


def at(stub, text):
    """`text`, with the port that the stub took."""
    return text.replace("127.0.0.1:2345", stub.address)


def test_lldb_reaches_main_and_calls_a_function(recipe, start, new_lldb, target):
    line, session, remote = recipe("lldb")
    stub, lldb = start(line), new_lldb()
    if target.is_vm:
        session = remote.replace("/path/to/sysroot", str(target.sysroot)) + session
    for command in at(stub, session).replace("(lldb) ", "").splitlines():
        (lldb.resume if command.startswith(("gdb-remote", "continue")) else lldb)(command)
    for shown in [r"#0.*`main\(argc=1", rf"\(int\) .*{stub.program_pid}$", "response: OK"]:
        lldb.transcript.find(shown)


@pytest.fixture
def vs_code(recipe, start, client, target):
    """Starts a session with the commands that the C/C++ extension makes of launch.json."""

    def launch(program):
        [settings] = map(json.loads, recipe("VS Code", program))
        stub = start(f"{settings['debugServerPath']} {settings['debugServerArgs']}")
        stub.expect(settings["serverStarted"])
        mi = Mi(client, target)
        mi("-gdb-set mi-async on")
        mi("-enable-pretty-printing")
        mi(f"-environment-cd {settings['cwd']}")
        mi(f"-file-exec-and-symbols {settings['program']}")
        mi('-interpreter-exec console "show architecture"')
        mi("-break-insert -f main")
        mi.stop(f"-target-select remote {at(stub, settings['miDebuggerServerAddress'])}", "frame")
        mi.stop("-exec-continue", 'breakpoint-hit.*func="main"')
        return mi, stub

    return launch


def test_vs_code_steps_and_shows_variables_and_output(vs_code):
    mi, stub = vs_code("hello")
    mi(f'-break-insert -f -c "b == 3" {line_of("hello.c", "added")}')
    mi.stop("-exec-continue", 'func="add"')
    mi("-stack-list-frames 0 1000", 'func="add".*func="sum_to".*func="main"')
    mi("-stack-list-variables --thread 1 --frame 0 0", 'name="sum"')
    mi('-var-create sum * "sum"', 'value="6"')
    mi('-var-assign sum "100"', 'value="100"')
    mi.stop("-exec-finish", 'return-value="100"')
    mi.stop("-exec-next", "end-stepping-range")
    mi.stop("-exec-continue", "exited-normally")
    mi.transcript.find("sum 104")
    mi("-gdb-exit")
    assert stub.wait() == 0


def test_vs_code_pauses_and_stops_a_threaded_program(vs_code, target):
    mi, stub = vs_code("server")
    mi("-exec-continue")
    mi.expect("ready")
    mi.stop("-exec-interrupt", 'signal-name="SIGINT"')
    assert mi("-thread-info").count('name="app"') == 3
    mi('-interpreter-exec console "kill"')
    mi("-gdb-exit")
    assert stub.wait() == 0
    assert not target.status(stub.program_pid, "State")


def test_clion_adds_a_breakpoint_to_a_running_program_and_detaches(recipe, start, client, target):
    line, address, symbols, sysroot = recipe("CLion", "server")
    stub, mi = start(line), Mi(client, target)
    mi("-gdb-set mi-async on")
    mi(f"-gdb-set sysroot {target.sysroot if target.is_vm else sysroot}")
    mi(f"-file-exec-and-symbols {symbols}")
    mi.stop(f"-target-select remote {at(stub, address)}", "frame")
    mi("-exec-continue")
    stub.expect("ready")
    mi.stop("-exec-interrupt", 'signal-name="SIGINT"')
    mi("-break-insert -f tick")
    mi.stop("-exec-continue", 'func="tick"')
    mi("-break-delete")
    mi('-data-evaluate-expression "twice(21)"', 'value="42"')
    mi("-break-watch ticks[0]")
    mi.stop("-exec-continue", "watchpoint-trigger")
    mi("-target-detach")
    target.kill(stub.program_pid, signal.SIGUSR1)
    stub.expect("finished")


@pytest.mark.client("gdb18")
def test_dap_stops_at_a_condition_and_runs_to_the_exit(recipe, start, client, target):
    line, adapter, settings = recipe("DAP")
    stub, dap = start(line), Dap(client, target, shlex.split(adapter)[1:])
    settings = json.loads(at(stub, settings))
    dap("initialize", adapterID="gdb")
    dap.event("initialized")
    attach = dap.send(settings["request"], **settings)
    line = int(line_of("hello.c", "added").split(":")[1])
    source = {"path": str(SOURCES / "hello.c")}
    dap("setBreakpoints", source=source, breakpoints=[{"line": line, "condition": "b == 3"}])
    dap("configurationDone")
    dap.response(attach)
    thread = dap.event("stopped")["threadId"]
    dap("continue", threadId=thread)
    assert dap.event("stopped")["reason"] == "breakpoint"
    frames = dap("stackTrace", threadId=thread)["stackFrames"]
    assert [frame["name"] for frame in frames] == ["add", "sum_to", "main"]
    assert dap("evaluate", expression="sum", frameId=frames[0]["id"])["result"] == "6"
    dap("stepOut", threadId=thread)
    assert dap.event("stopped")["reason"] == "step"
    dap("continue", threadId=thread)
    assert dap.event("exited")["exitCode"] == 0
    dap("disconnect")
    stub.expect("sum 10")
    assert stub.wait() == 0


@pytest.mark.only("host", "root")
def test_a_link_named_gdbserver_serves_gdb_on_every_interface(recipe, target, scratch):
    [link] = recipe("In place of gdbserver")
    # The address is from the range kept for documentation, and exists only in this namespace.
    script = f"""set -e; PATH={scratch}:{target.ferrule.parent}:$PATH
        {link.replace("/usr/local/bin", str(scratch))}
        ip link set lo up; ip address add 192.0.2.1/32 dev lo
        exec gdbserver --once :2345 {scratch}/app"""
    stub = Stub(target, target.spawn("unshare", "--net", "sh", "-c", script))
    commands = ["set sysroot /", f"target remote 192.0.2.1:{stub.target_port}", "b add", "c", "k"]
    options = [word for command in commands for word in ("-ex", command)]
    gdb = target.spawn("nsenter", "-t", stub.pid, "--net", "gdb", "-nx", "-batch", *options)
    gdb.expect(r"Breakpoint 1, add \(a=0, b=0\)")
    assert stub.wait() == 0
