"""TCP, Unix sockets and standard I/O."""

import os
import shlex

import pytest

from harness.rsp import frame
from harness.target import wait_until


def short_session(gdb, remote):
    gdb(f"target remote {remote}", "Remote debugging using")
    gdb.run_to("add")
    gdb("backtrace", "sum_to.*main")
    gdb.run_to_exit()


@pytest.mark.parametrize("comm", ["127.0.0.1:0", "localhost:0", "tcp::0", "tcp4:localhost:0"])
def test_every_spelling_of_loopback_is_served(ferrule, rsp, build, comm):
    stub = ferrule(comm, build("hello"))
    assert rsp(stub)("?").startswith("T05")
    assert "Warning" not in stub.output


@pytest.mark.only("host", "root")
@pytest.mark.parametrize("comm", ["[::1]:2345", "tcp6:[::1]:2345", ":2345"])
def test_gdb_connects_over_ipv6(target, build, comm):
    # In a namespace of its own, loopback has IPv6 even if the machine's has not.
    stub = shlex.join([str(target.ferrule), comm, str(build("hello"))])
    inside = target.spawn("unshare", "-n", "sh", "-c", f"ip link set lo up; exec {stub}")
    inside.expect("Listening on port 2345")
    gdb = f"gdb -nx -batch -ex 'target remote [::1]:2345' -ex continue {build('hello')}"
    assert "exited normally" in target.run(f"nsenter -t {inside.pid} -n {gdb}")
    inside.expect("Remote debugging from host ::1, port")


def test_a_tcp_client_is_watched_by_keep_alive(ferrule, rsp, target):
    stub = ferrule("--multi", ":0")
    rsp(stub)("qC")

    def timers():
        rows = [row.split() for row in target.run("cat /proc/net/tcp").splitlines()]
        ours = [row for row in rows if row[1].endswith(f":{stub.target_port:04X}")]
        return [row[5][:2] for row in ours if row[3] == "01"]

    wait_until(lambda: timers() == ["02"], "the keep-alive timer runs")


@pytest.mark.parametrize("comm", ["-", "stdio"])
def test_gdb_debugs_over_a_pipe(new_gdb, target, build, comm):
    """In the VM, the pipe is ssh."""
    gdb = new_gdb(build("hello"))
    short_session(gdb, "| " + target.command(target.ferrule, comm, build("hello")))


def test_the_programs_output_stays_off_the_stdio_link(target, build, scratch):
    command = f"exec {target.ferrule} - {build('hello')} 2>{scratch}/errors"
    stub = target.spawn("sh", "-c", command)
    stub.write(frame(b"c").decode())
    stub.expect(r"\$W00")
    stub.close_input()
    assert stub.finish() == (0, "+" + frame(b"W00").decode())
    assert "sum 10" in (scratch / "errors").read_text()


def test_stdio_may_be_plain_files_and_is_left_blocking(target, build, scratch):
    (scratch / "requests").write_bytes(frame(b"?"))
    stub = f"{target.ferrule} - {build('hello')} <{scratch}/requests 2>/dev/null"
    output = target.run(f"{{ {stub}; echo; grep flags /proc/self/fdinfo/1; }} | cat")
    assert output.startswith("+$T05")
    assert int(output.split()[-1], 8) & os.O_NONBLOCK == 0


def test_a_full_stderr_does_no_harm(target, build):
    stub = target.spawn(
        "sh", "-c", f"exec {target.ferrule} --debug=all - {build('hello')} 2>/dev/full"
    )
    stub.write(frame(b"?").decode())
    stub.expect(r"\$T05")


@pytest.mark.only("host")
def test_gdb_debugs_over_a_unix_socket_that_is_removed_afterwards(ferrule, new_gdb, build, scratch):
    path = scratch / "socket"
    stub = ferrule(f"unix:{path}", build("hello"))
    stub.expect(f"Listening on {path}")
    short_session(new_gdb(build("hello")), path)
    assert stub.wait() == 0
    assert not path.exists()


@pytest.mark.only("host")
def test_only_a_stale_socket_is_replaced(ferrule, rsp, scratch):
    path, other = scratch / "socket", scratch / "file"
    other.write_text("precious")
    first = ferrule("--multi", f"unix:{path}")
    first.expect("Listening")
    for taken in [path, other]:
        status, output = ferrule("--multi", f"unix:{taken}").process.finish()
        assert (status, output) == (1, f"Can't bind address: {taken}: Address already in use.\n")
    assert other.read_text() == "precious"

    first.process.close()
    assert path.exists()
    ferrule("--multi", f"unix:{path}").expect("Listening")
    assert rsp(path)("!") == "OK"
