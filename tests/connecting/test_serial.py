"""Serial lines, and the program's output on the link."""

import fcntl
import os
import re
import struct
import termios

import pytest

from harness.noise import Noise
from harness.rsp import frame
from harness.target import wait_until

SEEDS = range(int(os.environ.get("FERRULE_NOISE_SEEDS", "2")))


@pytest.fixture
def connect(new_gdb):
    def over(line, program, *settings):
        gdb = new_gdb(program, settings=settings)
        gdb(f"target remote {line.host_device}", "Remote debugging using")
        return gdb

    return over


@pytest.fixture
def serve(ferrule):
    def on(line, *command, options=()):
        stub = ferrule(*options, line.board_device, *command)
        stub.expect(f"Remote debugging using {line.board_device}")
        return stub

    return on


def session(gdb):
    gdb("break add", "Breakpoint 1 at")
    gdb("continue", r"Breakpoint 1, add \(a=0, b=0\)")
    gdb("continue", r"Breakpoint 1, add \(a=0, b=1\)")
    gdb("step", "return sum")
    gdb("backtrace", r"#0 +add .*#1 .* sum_to \(limit=5\).*#2 .* main ")
    assert gdb.number("counter") == 1
    gdb("delete")
    gdb.run_to_exit()


def test_a_session_keeps_its_acks_and_leaves_the_line_as_it_was(
    cable, serve, connect, build, target
):
    line = cable()
    before = target.run(f"stty -g -F {line.board_device}")
    stub = serve(line, build("hello"), options=["--baud", 57600, "--flow", "none"])
    assert target.run(f"stty -g -F {line.board_device}") != before
    session(connect(line, build("hello")))
    assert stub.wait() == 0
    assert target.run(f"stty -g -F {line.board_device}") == before
    assert "QStartNoAckMode#" not in line.from_host.text
    assert "0*" in line.from_board.text


@pytest.mark.only("host")
@pytest.mark.parametrize(
    ("options", "rate", "flow"),
    [([], 4800, 0), (["--baud", 250000, "--flow", "rtscts"], 250000, termios.CRTSCTS)],
    ids=["kept", "set"],
)
def test_the_rate_is_kept_or_set_to_any_number(cable, serve, target, options, rate, flow):
    tcgets2 = 0x802C542A
    line = cable()
    target.run(f"stty -F {line.board_device} 4800")
    with open(os.open(line.board_device, os.O_RDONLY | os.O_NOCTTY), "rb") as device:
        serve(line, options=[*options, "--multi"])
        settings = struct.unpack("4I20x2I", fcntl.ioctl(device, tcgets2, bytes(44)))
    assert (settings[2] & termios.CRTSCTS, settings[-1]) == (flow, rate)


def test_a_device_that_cannot_be_used_names_the_cause(cable, serve, ferrule):
    line = cable()
    serve(line, options=["--multi"])
    causes = {"/dev/ttyNone": "no such device", "/dev/null": "not a terminal"}
    for device, cause in {**causes, line.board_device: "busy"}.items():
        status, output = ferrule("--multi", device).process.finish()
        assert status == 1
        assert re.fullmatch(f"Cannot use {device} as a serial line: .*{cause}.*\n", output)


@pytest.mark.only("root")
def test_a_forbidden_device_names_the_cure(cable, target, build):
    command = [build("as_user"), 65534, target.ferrule, "--multi", cable().board_device]
    assert "dialout" in target.spawn(*command).finish()[1]


@pytest.mark.only("vm")
def test_a_rate_that_the_uart_lacks_is_refused(ferrule):
    status, output = ferrule("--baud", 4000000, "--multi", "/dev/ttyS0").process.finish()
    assert status == 1
    assert "cannot do 4000000 baud" in output


@pytest.mark.only("host")
@pytest.mark.parametrize("baud", [9600, 115200, 921600])
def test_no_reply_outlasts_gdbs_timeout(cable, serve, build, target, baud):
    line = cable()
    target.spawn("sh", "-c", f"exec cat {line.host_device} >/dev/null")
    serve(line, build("hello", "-static"), options=["--baud", baud])

    def reply(request):
        line.send_to_board(b"+" + frame(request.encode()))
        return line.from_board.expect(r"\$[^#]*#..")[0]

    handle = reply(f"vFile:open:{bytes(build('hello', '-static')).hex()},0,0")[2:-3]
    start = len(line.from_board.text)
    replies = [
        reply(f"vFile:pread:{handle},100000,0"),
        reply("qXfer:features:read:target.xml:0,100000"),
    ]
    assert len(line.from_board.text) - start > 200
    for text in replies:
        sent = re.sub(r"\\x..", ".", text).encode()
        assert len(sent) * 10 / baud < 2


def test_a_new_gdb_follows_one_that_vanished_mid_packet(cable, serve, connect, build):
    line = cable()
    serve(line, build("hello"))
    first = connect(line, build("hello"), "breakpoint always-inserted on")
    first.run_to("sum_to")
    first("break add")
    first.close()
    line.send_to_board(b"$m7fff")
    second = connect(line, build("hello"))
    second("backtrace", "#0 +sum_to")
    second.run_to_exit()


def test_a_new_gdb_follows_one_that_vanished_while_the_program_ran(cable, serve, connect, build):
    line = cable()
    stub = serve(line, build("server"))
    first = connect(line, build("server"))
    first.send("continue")
    stub.expect("ready")
    first.close()
    second = connect(line, build("server"))
    second("set var keep_going = 0")
    second.run_to_exit()


@pytest.mark.only("host")
def test_a_line_that_was_unplugged_is_served_again(cable, ferrule, connect, build, scratch, target):
    old, new, device = cable(), cable(), scratch / "ttyUSB0"
    device.symlink_to(old.board_device)
    stub = ferrule(device, build("hello"))
    stub.expect("Remote debugging using")
    connect(old, build("hello")).run_to("sum_to")
    device.unlink()
    old.close()
    device.symlink_to(new.board_device)
    wait_until(lambda: "-icanon" in target.run(f"stty -a -F {device}"), "the line is raw")
    connect(new, build("hello"))("backtrace", "#0 +sum_to")


@pytest.mark.only("host")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_session_survives_damage_and_console_lines(cable, serve, connect, build, seed):
    noise = Noise(seed, baud=115200, damage=0.05, console=0.05)
    line = cable(noise)
    serve(line, build("hello"), options=["--baud", 115200])
    # This is gdb's default, and it paces the recovery from a lost packet.
    session(connect(line, build("hello"), "remotetimeout 2"))
    assert noise.damaged > 0 and noise.console_lines > 0


def test_the_console_itself_can_be_the_link(cable, connect, build, target):
    line = cable()
    device, program = line.board_device, build("chatty")
    typed = f"{target.ferrule} {device} {program} 3; echo back at the shell; read line"
    # A shell of its own session, with the line for its terminal, as after a login.
    login = target.spawn("sh", "-c", f"setsid -c sh -c '{typed}' <>{device} >&0 2>&0 & wait")
    line.from_board.expect("Remote debugging using.*\r\nConnect with: gdb .*\r\n")
    gdb = connect(line, program)
    output = gdb.run_to_exit().replace("\r", "")
    assert "terminal 1\nline 0 $#}*\nline 1 $#}*\nline 2 $#}*\nlast words\n" in output
    line.from_board.expect("back at the shell\r\n")
    assert "last words" not in line.from_board.text
    line.send_to_board(b"exit\r")
    assert login.wait() == 0


def test_a_stub_started_on_the_console_can_be_ended_by_hand(cable, serve, build):
    line = cable()
    stub = serve(line, build("server"))
    line.send_to_board(b"$k#6b")
    assert stub.wait() == 0


def test_forwarded_output_is_complete_at_exit(debug):
    gdb = debug("chatty", 3000, options=["--forward-output"])
    output = gdb.run_to_exit().replace("\r", "")
    assert "".join(f"line {i} $#}}*\n" for i in range(3000)) + "last words\n" in output
    assert "last words" not in gdb.stub.output


# gdb cannot unwind from `write` in the stripped C library of ARM.
@pytest.mark.only("not-arm")
def test_a_chatty_program_does_not_block_ctrl_c(cable, serve, connect, build):
    line = cable(Noise(0, baud=115200))
    serve(line, build("chatty"), options=["--forward-output", "--baud", 115200])
    gdb = connect(line, build("chatty"))
    gdb.send("continue")
    gdb.expect("line 100 ")
    gdb.interrupt()
    gdb("backtrace", "main")
