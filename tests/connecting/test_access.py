"""Who gets in, and why an attach was refused."""

import signal

import pytest

from harness.rsp import frame
from harness.stub import Stub

NOBODY, SOMEBODY = 65534, 4321
# From the range kept for documentation. They exist only in a test's own network namespace.
OUTSIDE, ELSEWHERE = "192.0.2.1", "192.0.2.2"


@pytest.fixture
def knock(target, build):
    """Sends one packet as `user`, and returns "served", "refused" or "unreachable"."""

    def run(*where, user=0, inside=None):
        words = ["nsenter", "-t", inside.pid, "-n"] if inside else []
        words += [build("as_user"), user, build("knock"), *where]
        return target.run(" ".join(map(str, words))).strip()

    return run


@pytest.fixture
def isolated(target):
    """Starts a stub in a network namespace of its own, which has an address beyond loopback."""

    def start(*args, program=target.ferrule):
        script = f'ip link set lo up; ip address add {OUTSIDE}/32 dev lo; exec "$@"'
        return Stub(target, target.spawn("unshare", "-n", "sh", "-c", script, "-", program, *args))

    return start


@pytest.mark.only("root")
class TestUsers:
    def test_a_stranger_costs_the_owner_nothing_even_with_once(self, ferrule, build, knock):
        stub = ferrule("--once", ":0", build("hello"))
        assert knock(stub.target_port, user=NOBODY) == "refused"
        stub.expect(f"Refused a connection .* user {NOBODY} .*--allow-any-user")
        assert knock(stub.target_port) == "served"

    @pytest.mark.parametrize(
        ("user", "answer"), [(SOMEBODY, "served"), (0, "served"), (NOBODY, "refused")]
    )
    def test_the_stubs_own_user_and_root_get_in(self, target, build, knock, user, answer):
        process = target.spawn(build("as_user"), SOMEBODY, target.ferrule, "--multi", ":0")
        assert knock(Stub(target, process).target_port, user=user) == answer

    @pytest.mark.parametrize("link", ["tcp", "unix"])
    @pytest.mark.parametrize(
        ("options", "sudo_user", "answer"),
        [([], NOBODY, "served"), ([], SOMEBODY, "refused"), (["--allow-any-user"], 0, "served")],
        ids=["sudo", "other-sudo", "any-user"],
    )
    def test_others_get_in_by_leave(
        self, ferrule, knock, scratch, link, options, sudo_user, answer
    ):
        # The directory shared with the VM cannot hold sockets.
        path = f"/dev/shm/ferrule-{scratch.name}"
        comm = ":0" if link == "tcp" else f"unix:{path}"
        stub = ferrule(*options, "--multi", comm, env={"SUDO_UID": sudo_user})
        stub.expect("Listening")
        assert knock(stub.target_port if link == "tcp" else path, user=NOBODY) == answer
        stub.signal(signal.SIGTERM)
        stub.wait()


@pytest.mark.only("root")
class TestAddresses:
    def test_a_bare_port_is_loopback_and_says_how_to_open_it(self, isolated, knock):
        stub = isolated("--multi", ":2345")
        stub.expect("Listening on port 2345\n.*0.0.0.0:2345")
        assert knock(2345, OUTSIDE, inside=stub) == "unreachable"
        assert knock(2345, inside=stub) == "served"

    def test_a_named_host_is_honoured_with_a_warning(self, isolated, knock):
        stub = isolated("--multi", f"{OUTSIDE}:2345")
        stub.expect("Warning: .*whoever connects can run code")
        assert knock(2345, inside=stub) == "unreachable"
        assert knock(2345, OUTSIDE, inside=stub) == "served"

    def test_as_gdbserver_a_bare_port_is_every_interface(self, isolated, knock, target, scratch):
        (scratch / "gdbserver").symlink_to(target.ferrule)
        stub = isolated("--multi", ":2345", program=scratch / "gdbserver")
        stub.expect("Warning: .*whoever connects can run code")
        assert knock(2345, user=NOBODY, inside=stub) == "refused"
        assert knock(2345, OUTSIDE, inside=stub) == "served"

    @pytest.mark.parametrize(("host", "answer"), [(ELSEWHERE, "served"), ("192.0.2.3", "refused")])
    def test_as_gdbserver_another_machines_address_admits_that_machine(
        self, isolated, knock, target, scratch, host, answer
    ):
        (scratch / "gdbserver").symlink_to(target.ferrule)
        stub = isolated("--multi", f"{host}:2345", program=scratch / "gdbserver")
        stub.expect(f"Listening on port 2345\nWarning: {host} is another machine")
        # Only now does the namespace get the address, so that a client can come from it.
        target.run(f"nsenter -t {stub.pid} -n ip address add {ELSEWHERE}/32 dev lo")
        assert knock(2345, ELSEWHERE, inside=stub) == answer

    def test_under_its_own_name_another_machines_address_is_an_error(self, isolated):
        stub = isolated("--multi", f"{ELSEWHERE}:2345")
        stub.expect("Can't bind address")
        assert stub.wait() == 1

    @pytest.mark.parametrize(
        ("networks", "answer"), [("10.0.0.0/8,192.0.2.0/24", "served"), ("192.0.2.2", "refused")]
    )
    def test_allow_limits_other_addresses(self, isolated, knock, networks, answer):
        stub = isolated("--allow", networks, "--multi", "0.0.0.0:2345")
        assert knock(stub.target_port, OUTSIDE, inside=stub) == answer


@pytest.mark.parametrize(
    "opening", [b"POST / HTTP/1.1\r\n\r\n", b"\x16\x03\x01"], ids=["http", "tls"]
)
def test_a_web_request_is_dropped_before_any_packet(ferrule, build, rsp, opening):
    stub = ferrule("--once", ":0", build("hello"))
    browser = rsp(stub)
    browser.write(opening + frame(b"k"))
    assert browser.read_to_end() == b""
    assert rsp(stub)("?").startswith("T05")


def test_silent_connections_are_bounded_and_keep_nobody_out(ferrule, build, rsp):
    stub = ferrule("--once", ":0", build("hello"))
    silent = [rsp(stub) for _ in range(40)]
    assert silent[0].read_to_end() == b""
    assert rsp(stub)("?").startswith("T05")


def test_a_second_client_is_told_that_the_stub_is_busy(debug, new_gdb):
    first = debug("hello")
    new_gdb()(f"target remote {first.stub.address}", "busy")
    first.run_to_exit()


class TestRefusedAttach:
    @pytest.fixture
    def explanation(self, target):
        def attach(pid, *launcher):
            status, output = target.spawn(*launcher, target.ferrule, "--attach", ":0", pid).finish()
            assert status == 1
            assert output.startswith(f"Cannot attach to process {pid}: ")
            return output

        return attach

    def test_no_such_process(self, explanation):
        assert "No such process" in explanation(2**30)

    def test_already_traced(self, explanation, ferrule, server):
        first = ferrule("--attach", ":0", server.pid)
        first.expect("Listening")
        assert f"already traced by process {first.pid} (ferrule)" in explanation(server.pid)

    def test_zombie(self, explanation, target, build):
        parent = target.spawn(build("zombie"))
        output = explanation(parent.expect(r"zombie (\d+)\n")[1])
        assert "is a zombie" in output and f"process {parent.pid}" in output

    @pytest.mark.only("vm")
    def test_kernel_thread(self, explanation):
        assert "kernel thread" in explanation(2)

    @pytest.mark.only("root")
    def test_another_user(self, explanation, server, build):
        assert "another user (0)" in explanation(server.pid, build("as_user"), NOBODY)

    @pytest.mark.only("root")
    def test_not_dumpable(self, explanation, target, build):
        program = target.spawn(build("as_user"), NOBODY, build("server"), "undumpable")
        program.expect("ready")
        assert "not dumpable" in explanation(program.pid, build("as_user"), NOBODY)

    @pytest.mark.only("root")
    @pytest.mark.only("64-bit")
    def test_seccomp(self, explanation, server, build):
        assert "seccomp" in explanation(server.pid, build("restricted"), "seccomp")

    @pytest.mark.only("root")
    def test_container_without_the_capability(self, explanation, server, build):
        assert "--cap-add=SYS_PTRACE" in explanation(server.pid, build("restricted"), "capability")

    @pytest.mark.only("vm")
    def test_yama(self, explanation, target, build):
        program = target.spawn(build("as_user"), NOBODY, build("server"))
        program.expect("ready")
        target.run("sysctl -w kernel.yama.ptrace_scope=2")
        try:
            output = explanation(program.pid, build("as_user"), NOBODY)
        finally:
            target.run("sysctl -w kernel.yama.ptrace_scope=0")
        assert "sysctl kernel.yama.ptrace_scope=0" in output

    @pytest.mark.client("gdb18")
    def test_the_cause_reaches_gdb(self, ferrule, new_gdb, server):
        ferrule("--attach", ":0", server.pid).expect("Listening")
        gdb = new_gdb(stub=ferrule("--multi", ":0"), extended=True)
        gdb(f"attach {server.pid}", "already traced by process")
