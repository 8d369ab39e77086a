"""What a launched program is given."""

import re
import signal

import pytest

from harness.stub import Stub

ARGUMENTS = [
    "",
    "two words",
    "it's",
    '"quoted"',
    "$HOME",
    "*",
    "back\\slash",
    "a\nb",
    "--once",
    "é",
]


def report(gdb, kind):
    gdb.stub.expect("end of report")
    return re.findall(rf"^{kind} <(.*?)>$", gdb.stub.output, re.MULTILINE | re.DOTALL)


@pytest.fixture
def multi(ferrule, new_gdb, build):
    """A gdb that is ready to `run` the report program."""
    stub = ferrule("--multi", ":0", env={"TEST_KEPT": "1", "TEST_DROPPED": "1"})
    gdb = new_gdb(build("report"), stub, extended=True)
    gdb(f"set remote exec-file {build('report')}")
    return gdb


@pytest.mark.parametrize("options", [[], ["--no-startup-with-shell"]], ids=["shell", "direct"])
def test_arguments_arrive_exactly(debug, options):
    gdb = debug("report", *ARGUMENTS, options=options)
    gdb.run_to_exit()
    assert report(gdb, "argument") == ARGUMENTS


def test_no_escape_args_lets_the_shell_expand(debug):
    gdb = debug("report", "$((6*7))", options=["--no-escape-args"])
    gdb.run_to_exit()
    assert report(gdb, "argument") == ["42"]


def test_arguments_of_run_arrive_exactly(multi):
    multi("""run '' "two words" it\\'s""", "exited normally")
    assert report(multi, "argument") == ["", "two words", "it's"]


def test_the_environment_is_the_stubs_with_gdbs_changes(multi):
    multi("set environment TEST_ADDED=a b=c")
    multi("unset environment TEST_DROPPED")
    multi("run", "exited normally")
    assert sorted(report(multi, "environment")) == ["TEST_ADDED=a b=c", "TEST_KEPT=1"]


def test_the_working_directory_is_set(multi, scratch):
    multi(f"set cwd {scratch}/missing")
    assert "exited normally" not in multi("run")
    multi(f"set cwd {scratch}")
    multi("run", "exited normally")
    assert report(multi, "directory") == [str(scratch)]


def test_a_failed_run_leaves_the_stub_serving(multi, build):
    multi("set remote exec-file /no/such-program")
    multi("run", "failed|Cannot exec /no/such-program: No such file")
    multi(f"set remote exec-file {build('report')}")
    multi("run", "exited normally")


def test_the_program_is_the_stubs_child_and_inherits_nothing_of_its_work(multi, target, build):
    multi("run", "exited normally")
    multi.stub.expect(f"^parent <{multi.stub.pid}>")
    inherited = re.compile("^(?:descriptor|deaf) <.*", re.MULTILINE)
    with_stub = inherited.findall(multi.stub.expect("(?s).*end of report")[0])
    assert with_stub == inherited.findall(target.spawn(build("report")).finish()[1])


@pytest.mark.parametrize(
    ("options", "randomized"), [([], "0"), (["--no-disable-randomization"], "1")]
)
def test_address_randomization_is_off_unless_asked_for(debug, options, randomized):
    gdb = debug("report", options=options)
    gdb.run_to_exit()
    assert report(gdb, "randomized") == [randomized]


def test_a_wrapper_runs_first_and_unseen(debug):
    gdb = debug("report", options=["--wrapper", "env", "TEST_WRAPPED=yes", "--"])
    gdb.run_to_exit()
    assert report(gdb, "environment") == ["TEST_WRAPPED=yes"]


@pytest.mark.parametrize(
    ("name", "wrapper", "value"),
    [
        ("ferrule", ["env TEST_WRAPPED=$((6*7))"], "42"),
        ("ferrule", ["env", "TEST_WRAPPED=$A 'b'"], "$A 'b'"),
        ("gdbserver", ["env", "TEST_WRAPPED='a  b'"], "a  b"),
        ("ferrule", ["env", "env", "sh", "-c", 'exec env TEST_WRAPPED=deep "$@"', "-"], "deep"),
        ("ferrule", ["./script"], "script"),
    ],
    ids=["one-string", "exact-words", "shell-words", "many-execs", "script"],
)
def test_the_first_stop_after_any_wrapper_is_in_the_program(
    target, scratch, new_gdb, build, name, wrapper, value
):
    (scratch / name).symlink_to(target.ferrule)
    env = target.run("which env").strip()
    (scratch / "script").write_text(f'#!{env} sh\nTEST_WRAPPED=script exec "$@"\n')
    (scratch / "script").chmod(0o755)
    command = [scratch / name, "--wrapper", *wrapper, "--", "127.0.0.1:0", build("report")]
    gdb = new_gdb(build("report"), Stub(target, target.spawn(*command, cwd=scratch)))
    gdb("info proc exe", f"exe = '{build('report')}'")
    gdb.run_to_exit()
    assert report(gdb, "environment") == [f"TEST_WRAPPED={value}"]


def test_a_tilde_names_a_home_on_the_target(ferrule, new_gdb, build, target):
    program = build("report")
    gdb = new_gdb(program, ferrule("--multi", ":0", env={"HOME": program.parent}), extended=True)
    gdb("set remote exec-file ~/report")
    gdb("set cwd ~root/..")
    gdb("run", "exited normally")
    assert report(gdb, "directory") == ["/"]


def test_run_restarts_the_program_of_the_command_line(debug):
    gdb = debug("hello", extended=True, to="add")
    first = gdb.number("(int) getpid()")
    gdb("break add")
    gdb("run", r"Breakpoint 2, add \(a=0, b=0\)")
    assert gdb.number("(int) getpid()") != first


def test_kill_ends_every_thread(debug, target):
    gdb = debug("server", to="tick", extended=True)
    gdb("kill", "killed")
    assert target.status(gdb.stub.program_pid, "State") == ""


def test_the_program_has_the_stubs_terminal_while_a_client_is_connected(
    cable, new_gdb, target, build
):
    terminal, program = cable(), build("calls")
    stub = f"setsid -c {target.ferrule} :0 {program} read <>{terminal.board_device} >&0 2>&0"
    # Not `&`, with which a shell would make the program ignore SIGINT.
    login = target.spawn("sh", "-c", f"{stub}; exit $?")
    port = terminal.from_board.expect(r"Connect with: gdb -ex 'target remote 127.0.0.1:(\d+)'")[1]
    gdb = new_gdb(program)
    gdb(f"target remote 127.0.0.1:{target.reach(int(port))}")
    gdb.send("continue")
    terminal.from_board.expect("ready")
    terminal.send_to_board(b"\x03")
    gdb.result("received signal SIGINT")
    terminal.send_to_board(b"x\r")
    gdb.run_to_exit()
    assert login.wait() == 0


@pytest.mark.parametrize(
    ("options", "word", "redirection"),
    [("--forward-output", "stdin", ""), ("", "tty", "</dev/null")],
    ids=["forwarded-output", "redirected-input"],
)
def test_the_program_reads_what_is_typed_at_the_stubs_terminal(
    cable, new_gdb, target, build, options, word, redirection
):
    terminal, program = cable(), build("asks")
    stub = f"exec {target.ferrule} {options} :0 {program} {word} {redirection}"
    target.spawn("sh", "-c", f"setsid -c sh -c '{stub}' <>{terminal.board_device} >&0 2>&0; exit")
    port = terminal.from_board.expect(r"Listening on port (\d+)\s")[1]
    gdb = new_gdb(program)
    gdb(f"target remote 127.0.0.1:{target.reach(int(port))}")
    gdb("break heard")
    gdb.send("continue")
    if word == "tty":
        terminal.from_board.expect("number: ")
    else:
        gdb.expect("ready")
    terminal.send_to_board(b"42\r")
    gdb.result(r"heard \(number=42")


def test_forwarded_output_over_stdio_leaves_the_program_at_the_end_of_its_input(
    new_gdb, target, build
):
    gdb = new_gdb(build("asks"))
    gdb(f"target remote | {target.command(target.ferrule, '--forward-output', '-', build('asks'))}")
    gdb("continue", "no input.*exited normally")


def test_the_program_inherits_the_signal_state_of_the_stub(target, new_gdb, build):
    numbers = [int(signal.SIGUSR1), int(signal.SIGPIPE), int(signal.SIGCHLD)]
    command = [target.ferrule, "--no-startup-with-shell", target.comm, build("report")]
    stub = Stub(target, target.spawn(build("deafen"), *command), loopback=False)
    gdb = new_gdb(build("report"), stub)
    gdb.run_to_exit()
    assert {str(number) for number in numbers} <= set(report(gdb, "deaf"))


@pytest.mark.parametrize(
    ("name", "extended", "stays"),
    [("gdbserver", False, False), ("gdbserver", True, True), ("ferrule", False, True)],
)
def test_only_as_gdbserver_does_multi_end_with_a_plain_connection(
    target, scratch, new_gdb, build, name, extended, stays
):
    (scratch / name).symlink_to(target.ferrule)
    stub = Stub(target, target.spawn(scratch / name, "--multi", "127.0.0.1:0", build("hello")))
    gdb = new_gdb(build("hello"), stub, extended=extended)
    gdb.run_to_exit()
    gdb.send("quit")
    if stays:
        stub.expect("Waiting for the next one")
    else:
        assert stub.wait() == 0
