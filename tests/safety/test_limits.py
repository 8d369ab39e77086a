"""Past a limit the stub refuses and says why. The connection and the program live on."""

import contextlib
import re
import socket

import pytest

from harness.rsp import frame

watches_pages = pytest.mark.only("64-bit")


@pytest.mark.parametrize(
    ("request_", "reason"),
    [
        ("QTBuffer:size:40000001", "more than 1073741824 bytes of trace buffer"),
        pytest.param("Z2,1000,4000001", "more than 67108864 watched bytes", marks=watches_pages),
        pytest.param("Z2,1000,100", "cannot access memory", marks=watches_pages),
        ("Z0,1000,4", "cannot access memory"),
        (f"Z0,1000,1;X{2 * 257 + 1:x},{'2200' * 257}27", "stack"),
        (f"Z0,1000,1;X10001,{'27' * 0x10001}", "bad agent expression"),
    ],
    ids=["trace buffer", "watch size", "unmapped watch", "unmapped break", "stack", "bytecode"],
)
def test_a_request_past_a_limit_is_refused(ferrule, build, rsp, request_, reason):
    remote = rsp(ferrule(":0", build("hello")))
    assert re.match(rf"E\..*{reason}", remote(request_))
    assert remote("c") == "W00"


def test_a_condition_that_never_ends_stops_the_program(debug, abi):
    gdb = debug("loop")
    kind = 2 if abi.name == "thumb" else 4
    assert gdb.packet(f"Z0,{gdb.number('&lap'):x},{kind};X3,210000") == "OK"
    assert "swbreak" in gdb.packet("vCont;c")


@pytest.mark.only("host")
def test_a_client_that_stops_reading_cannot_make_memory_grow(ferrule, build, rsp, target):
    stub = ferrule(":0", build("hello"))
    remote = rsp(stub)
    assert remote("QStartNoAckMode") == "OK"
    handle = remote(f"vFile:open:{bytes(target.ferrule).hex()},0,0")[1:]
    requests = frame(f"vFile:pread:{handle},2000,0".encode()) * 4096
    # The write stalls only once the stub has stopped reading, with gigabytes of replies asked for.
    remote.socket.settimeout(1)
    with contextlib.suppress(socket.timeout):
        for _ in range(10_000):
            remote.write(requests)
        pytest.fail("the stub went on reading requests")
    assert int(target.status(stub.pid, "RssAnon").split()[0]) < 8192
    remote.close()
    assert rsp(stub)("c") == "W00"


@pytest.mark.parametrize("following", ["$first", "8"], ids=["circular", "wild"])
def test_a_corrupt_link_map_ends_in_an_error(debug, following):
    gdb = debug("hello")
    first = re.search(r'main-lm=\\?"(\w+)', gdb.packet("qXfer:libraries-svr4:read::0,1000"))[1]
    gdb(f"set $first = {first}")
    gdb(f"set var ((long **) $first)[3][3] = {following}")
    assert "corrupt" in gdb.packet("qXfer:libraries-svr4:read::0,1000")
    assert gdb.number("counter") == 0
