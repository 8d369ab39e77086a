"""`--key`: who gets in, and what the link shows."""

import contextlib
import re
import socket

import pytest

from harness.rsp import frame

pytestmark = pytest.mark.client("gdb")


@pytest.mark.only("host")
def test_a_new_key_is_private_and_replaces_nothing(workstation, key):
    text = key.read_text()
    assert re.fullmatch("ferrule-key-1:[0-9a-f]{64}\n", text)
    assert key.stat().st_mode & 0o777 == 0o600
    again = workstation.run("new-key", key)
    assert again.finish()[0] == 1
    assert "exists" in again.output
    assert key.read_text() == text


def test_with_a_pasted_key_the_link_shows_nothing(distant, key, scratch):
    pasted = scratch / "pasted"
    pasted.touch(0o600)
    pasted.write_bytes(b"\xef\xbb\xbf  " + key.read_bytes().strip() + b" \r\n")
    for options, bridge, shows in ([], [], True), (["--key", key], ["--key", pasted], False):
        gdb = distant("hello", options=options, bridge=bridge)
        gdb("print message", "a needle in a haystack")
        # Every zstd stream starts so.
        assert (b"\x28\xb5\x2f\xfd" in gdb.road.from_stub) == shows


def test_nobody_else_is_served_or_gets_in_the_way(
    ferrule, workstation, new_gdb, connect, build, target, key, scratch
):
    stub = ferrule("--once", "--key", key, target.comm, build("hello"))
    assert workstation.run("new-key", scratch / "other").wait() == 0
    for args, said in ([], "needs a key"), (["--key", scratch / "other"], "not the one"):
        bridge = workstation.run("connect", *args, stub.address)
        assert bridge.finish()[0] == 1
        assert re.fullmatch(f"[^\n]*{said}[^\n]*\n", bridge.output.lstrip("+"))
    new_gdb()(f"target remote {stub.address}", "needs a key: use ferrule connect --key")
    with contextlib.ExitStack() as strangers:
        for words in [b"", b"$qferrule.Br", frame(b"k"), frame(b"qferrule.Bridge:1:00")] * 10:
            strangers.enter_context(socket.create_connection(("127.0.0.1", stub.port))).send(words)
        gdb = connect(build("hello"), "--key", key, stub.address)
        gdb.run_to("main")
        gdb.run_to_exit()


def test_a_bridge_with_a_key_refuses_a_stub_without(ferrule, workstation, build, target, key):
    bridge = workstation.run("connect", "--key", key, ferrule(target.comm, build("hello")).address)
    assert bridge.finish()[0] == 1
    assert "the stub has no key" in bridge.output


@pytest.mark.only("host")
@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda key: key.chmod(0o644), "its mode is 0644"),
        (lambda key: key.unlink(), "there is no such file"),
        (lambda key: key.write_text(key.read_text()[:40]), "cut short"),
    ],
)
def test_a_bad_key_file_gets_one_line_at_either_end(workstation, key, spoil, said):
    spoil(key)
    for args in ["connect", "--key", key, ":1"], ["--key", key, "--multi", ":0"]:
        process = workstation.run(*args)
        assert process.finish()[0] == 1
        assert re.fullmatch(f"Cannot use the key {key}: [^\n]*{said}[^\n]*\n", process.output)
