"""Starting and ending the stub, and the lines that people and IDEs read."""

import re
import signal
import struct

import pytest


def refusal(stub):
    """The output of a stub that must have failed to start."""
    status, output = stub.process.finish()
    assert status == 1
    assert "Listening" not in output
    return output


def test_help_has_examples_and_version_has_a_number(ferrule):
    status, text = ferrule("--help").process.finish()
    assert status == 0
    assert "--attach COMM" in text and "Examples:" in text
    assert re.fullmatch(r"ferrule \d+\.\d+\.\d+\n", ferrule("--version").process.finish()[1])


def test_a_mistyped_option_gets_a_suggestion(ferrule):
    assert "--once" in refusal(ferrule("--onse", ":0", "true"))


def test_the_lines_that_tools_wait_for_are_printed(debug, build):
    gdb = debug("hello", "3")
    gdb.run_to_exit(3)
    gdb.stub.expect(rf"^Process {build('hello')} created; pid = \d+$")
    gdb.stub.expect(r"^Listening on port \d+$")
    gdb.stub.expect(r"^Remote debugging from host [\d.]+, port \d+$")
    gdb.stub.expect(r"^Child exited with status 3$")
    assert gdb.stub.wait() == 0


@pytest.mark.parametrize("options", [[], ["--no-startup-with-shell"]], ids=["shell", "direct"])
def test_a_missing_program_is_named(ferrule, options):
    output = refusal(ferrule(*options, ":0", "/no/such-program"))
    assert re.search("/no/such-program.*(No such file|not found)", output, re.DOTALL)


@pytest.mark.only("x86_64")
def test_an_x32_program_is_refused_by_name(ferrule, scratch):
    base, code = 0x8048000, b"\xeb\xfe"
    header = b"\x7fELF\1\1\1".ljust(16, b"\0")
    header += struct.pack("<HHIIIIIHHHHHH", 2, 62, 1, base + 84, 52, 0, 0, 52, 32, 1, 0, 0, 0)
    segment = struct.pack("<8I", 1, 0, base, base, 86, 86, 5, 4096)
    program = scratch / "old"
    program.write_bytes(header + segment + code)
    program.chmod(0o755)
    assert "it is an x32 program" in refusal(ferrule(":0", program))


def test_a_busy_port_is_one_line(ferrule, build):
    port = ferrule("--multi", ":0").target_port
    output = refusal(ferrule(f":{port}", build("hello")))
    assert output == "Can't bind address: Address already in use.\n"


@pytest.mark.parametrize("order", ["--attach :0 {pid}", ":0 --attach {pid}"])
def test_an_attached_program_runs_on_after_detach(ferrule, new_gdb, build, server, order):
    stub = ferrule(*order.format(pid=server.pid).split())
    stub.expect(f"^Attached; pid = {server.pid}$")
    gdb = new_gdb(build("server"), stub)
    gdb.run_to("tick")
    gdb("next")
    assert gdb.number("twice(21)") == 42
    gdb("detach", "detached")
    assert stub.wait() == 0
    server.signal(signal.SIGUSR1)
    assert server.finish() == (0, "ready\nfinished\n")


def test_a_process_is_found_by_a_name_too_long_for_the_kernel(ferrule, target, build, scratch):
    name = f"a-long-name-{scratch.name}"
    target.run(f"cp {build('server')} {scratch / name}")
    assert "No process is named" in refusal(ferrule("--attach", ":0", name))

    waiting = ferrule("--attach", "--wait", ":0", name)
    waiting.expect("Waiting for")
    first = target.spawn(scratch / name)
    assert waiting.program_pid == first.pid

    second = target.spawn(scratch / name)
    second.expect("ready")
    candidates = re.findall(r"^ +(\d+) ", refusal(ferrule("--attach", ":0", name)), re.MULTILINE)
    assert sorted(map(int, candidates)) == sorted([first.pid, second.pid])


def test_the_next_gdb_carries_on(debug, new_gdb, build):
    first = debug("hello", to="add")
    first("disconnect")
    second = new_gdb(build("hello"), first.stub)
    second("backtrace", r"#0 +add \(a=0, b=0\)")
    second.run_to_exit()
    assert first.stub.output.count("Listening on port") == 2


def test_once_ends_the_stub_and_its_program_with_the_connection(debug, target):
    gdb = debug("server", options=["--once"])
    gdb("disconnect")
    assert gdb.stub.process.finish()[0] == 0
    assert target.status(gdb.stub.program_pid, "State") in ("", "Z (zombie)")


def test_multi_outlives_programs_and_clients_until_monitor_exit(ferrule, new_gdb, build):
    stub = ferrule("--multi", ":0")
    for last_words in ["disconnect", "monitor exit"]:
        gdb = new_gdb(build("hello"), stub, extended=True)
        gdb(f"set remote exec-file {build('hello')}")
        gdb("run", "exited normally")
        assert gdb(last_words).strip() in ("", "Ending remote debugging.")
    assert stub.wait() == 0


@pytest.mark.parametrize("packets", ["vCont", "T", "Tthread,qC", "threads"])
def test_gdb_falls_back_when_packets_are_disabled(debug, packets):
    gdb = debug("hello", to="add", options=[f"--disable-packet={packets}"])
    assert (gdb.packet("vCont?") == "") == (packets in ("vCont", "threads"))
    gdb("next", "return sum")
    gdb.run_to_exit()


def test_packets_are_logged_to_a_file_with_timestamps(ferrule, rsp, scratch):
    log = scratch / "log"
    options = ["--remote-debug", "--debug-format=timestamp", f"--debug-file={log}"]
    stub = ferrule(*options, "--multi", ":0")
    assert rsp(stub)("qNoSuchPacket") == ""
    assert re.search(r"^\d+\.\d{6} \[remote\] .*qNoSuchPacket", log.read_text(), re.MULTILINE)
    assert "qNoSuchPacket" not in stub.output


def test_the_packet_log_is_switched_while_running(debug):
    gdb = debug("hello")
    for switch, packet in [(1, "qSeen"), (0, "qUnseen"), (1, "qSeenAgain")]:
        gdb(f"monitor set remote-debug {switch}")
        gdb.packet(packet)
    gdb.stub.expect("qSeen(?s:.*)qSeenAgain")
    assert "qUnseen" not in gdb.stub.output
