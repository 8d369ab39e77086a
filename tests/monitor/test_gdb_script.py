"""The script from `ferrule gdb-script`, down to real TAB keys on a terminal."""

import os
import re
import sys
from pathlib import Path

import pytest

from harness import gdb as gdb_harness
from harness.process import Process

pytestmark = pytest.mark.client("gdb", "gdb18")

ON_A_PTY = "import pty, sys; pty.spawn(sys.argv[1:])"


@pytest.fixture
def scripted(new_gdb, script):
    gdb = new_gdb()
    assert gdb(f"source {script}") == ""
    return gdb


@pytest.fixture
def connected(scripted, ferrule, build):
    scripted.stub = ferrule(":0", build("names"))
    scripted(f"target remote {scripted.stub.address}", "Remote debugging using")
    return scripted


class Keyboard:
    """A gdb on a terminal."""

    def __init__(self, client, target, *commands):
        settings = [*gdb_harness.SETTINGS, f"sysroot {target.sysroot}", "style enabled off"]
        options = [word for setting in settings for word in ("-iex", f"set {setting}")]
        options += [word for command in commands for word in ("-ex", command)]
        argv = [gdb_harness.executable(client, target), "-nx", "-q", *options]
        env = {"TERM": "dumb", "COLUMNS": "500", "INPUTRC": os.devnull, "DEBUGINFOD_URLS": ""}
        self.process = Process([sys.executable, "-c", ON_A_PTY, *argv], env)
        target.started.append(self.process)
        self.process.expect(r"\(gdb\) ")

    def line_after(self, keys):
        """Types `keys`, and returns the line that they leave, by turning it into an `echo`."""
        self.process.write(f"{keys}\x05]\\n\x01echo =[\n")
        return self.process.expect(r"^=\[(.*)\]\r?$")[1]


def test_tab_completes_commands_and_cpp_names(client, target, script, ferrule, build, scratch):
    (scratch / "folder").mkdir()
    stub = ferrule(":0", build("names"))
    keyboard = Keyboard(client, target, f"source {script}", f"target remote {stub.address}")
    pid = str(stub.program_pid)
    for typed, completed in {
        "sy": "sym ",
        "info bre": "info breakpoints ",
        "set max-c": "set max-completions ",
        "sym -qual": "sym -qualified ",
        "handle sigab": "handle SIGABRT ",
        f"thread apply {pid[:-1]}": f"thread apply {pid} ",
        f"source {scratch}/fol": f"source {scratch}/folder/",
        "sym ns::overl": "sym ns::overloaded(",
        "sym ns::overloaded(ch": "sym ns::overloaded(char const*) ",
        "sym overl": "sym ns::overloaded(",
        "sym B::fu": "sym B::func() ",
        "sym function (   int , lon": "sym function (   int , long) ",
        "sym tmpl<f": "sym tmpl<float>() ",
        "sym (anon": "sym (anonymous namespace)::hidden_",
        "sym S::operator<": "sym S::operator<(S const&) const ",
        "sym names.cpp:bubble(d": "sym names.cpp:bubble(double) ",
        "sym nothing_like_it": "sym nothing_like_it",
    }.items():
        assert keyboard.line_after(f"monitor {typed}\t") == f"monitor {completed}"
    keyboard.process.write("monitor info li\t\t")
    keyboard.process.expect("libraries +link")
    keyboard.process.write("n\t\n")
    keyboard.process.expect("Transport: TCP")
    keyboard.process.write("monitor set max-completions 2\n")
    assert keyboard.line_after("monitor sym bub\t") == "monitor sym bub"


def test_gdbs_complete_gives_the_matches_of_the_monitors(connected):
    for line in ("info l", "sym bubb", "sym ns::", "sym overl", "handle SIGUSR1 no"):
        own = connected(f"monitor complete {line}").splitlines()
        assert len(own) > 1
        assert connected(f"complete monitor {line}").splitlines() == [f"monitor {m}" for m in own]


def test_a_script_saved_from_an_earlier_release_still_works(new_gdb, ferrule, build, scratch):
    saved = Path(__file__).parent.parent / "released/gdb-script-0.1.0.txt"
    (scratch / "saved.py").write_text(saved.read_text())
    gdb = new_gdb()
    gdb(f"source {scratch}/saved.py", r"\A\Z")
    gdb(f"target remote {ferrule(':0', build('names')).address}", "Remote debugging using")
    assert gdb("complete monitor info bre") == "monitor info breakpoints\n"
    assert gdb("monitor echo here") == "here\n"
    gdb('break *$ferrule_sym("bubble(int)")')
    gdb("continue", "Breakpoint 1, ")


def test_output_and_errors_arrive_and_the_link_stays_in_step(connected):
    assert connected("monitor shell seq 30000").split() == [str(n) for n in range(1, 30001)]
    assert connected("monitor sym *$#") == 'No symbol matches "*$#".\n'
    assert connected("pipe monitor echo abc | tr a-z A-Z") == "ABC\n"
    connected.send("monitor shell echo started; sleep 1000")
    connected.expect("started\n(?s:.*)started\n|^started\n")
    connected.interrupt("Quit")
    assert connected("monitor echo still here") == "still here\n"
    connected.run_to_exit()


def test_ferrule_sym_breaks_in_a_binary_that_gdb_has_not_read(scripted, ferrule, build, abi):
    scripted("set remote pid-to-exec-file-packet off")
    scripted(f"target remote {ferrule(':0', build('names')).address}")
    scripted("break bubble", "No symbol table|not defined")
    scripted("delete")
    scripted('print $ferrule_sym("bubble")', r"ambiguous:\n  bubble\(double\)")
    scripted('print $ferrule_sym("nothing")', "No symbol")
    assert scripted.number('$ferrule_sym("B::func") == $ferrule_sym("-q B::func")') == 1
    if abi.name == "thumb":
        scripted('print $ferrule_sym("bubble(int)")', "set arm fallback-mode thumb")
        scripted("set arm fallback-mode thumb")
    scripted('break *$ferrule_sym("bubble(int)")', r"Breakpoint \d at")
    scripted("continue", r"Breakpoint \d, ")
    scripted("monitor backtrace 2", r"#0 .* bubble\(int\) in names.*#1 .* main\+")


def test_completion_works_with_no_program_and_no_prompt(client, target, script, ferrule):
    connect = f"target extended-remote {ferrule('--multi', ':0').address}"
    commands = ["-x", str(script), "-ex", connect, "-ex", "complete monitor sy"]
    gdb = Process([gdb_harness.executable(client, target), "-nx", "-batch", *commands])
    assert gdb.finish() == (0, "monitor sym\n")


@pytest.mark.only("host")
@pytest.mark.parametrize("acks", ["on", "off"])
def test_monitor_is_as_it_was_for_another_stub(scripted, new_gdb, ferrule, build, acks):
    gdbserver = Path(sys.prefix) / "bin" / "gdbserver"

    def transcript(gdb):
        gdb(f"set remote noack-packet {'off' if acks == 'on' else 'auto'}")
        gdb(f"target remote | {gdbserver} - {build('hello')}", "Remote debugging using")
        commands = ["monitor help", "monitor nonsense", "monitor", "complete monitor s"]
        outputs = [gdb(command) for command in commands]
        gdb("info registers sp", "^sp +0x")
        gdb("kill")
        # Only gdb 18 quotes the error number.
        return [re.sub("(Protocol error with Rcmd).*", r"\1", output) for output in outputs]

    plain = transcript(new_gdb())
    assert "monitor commands" in plain[0]
    assert transcript(scripted) == plain
    scripted(f"target remote {ferrule(':0', build('hello')).address}")
    scripted("complete monitor sy", "monitor sym")
    scripted("kill")
    assert transcript(scripted) == plain
