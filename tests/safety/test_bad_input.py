"""Nothing from the wire costs the connection or the program."""

import random
import re

import pytest

from harness.rsp import frame

MALFORMED = [
    *[
        "m",
        "mzz,1",
        "m10",
        "m1ffffffffffffffff,1",
        "mffffffffffffffff,10",
        "x",
        "M0,4:00",
        "X0,9:a",
    ],
    *["G00", "Gzz", "p", "pffffff", "P0", "P0=0", "Pffff=00", "Hg", "Hgp99999999.1", "Tzz"],
    *["Z0", "Z0,zz,1", "Z0,0,1;X5,00", "Z2,0,0", "z0,", "vCont;q", "vCont;C", "vCont;r1", "vCont"],
    *[
        "vAttach;",
        "vAttach;0",
        "vKill;zz",
        "vRun;z",
        "D;zz",
        "qRcmd,z",
        "qCRC:0",
        "qSearch:memory:0",
    ],
    *[
        "qXfer:features:read:nonsense.xml:0,10",
        "qXfer:auxv:read::zz",
        "qGetTLSAddr:",
        "vFile:open:",
    ],
    *["QPassSignals:zz", "QCatchSyscalls:1;zz", "QNonStop:7", "QEnvironmentHexEncoded:z", "QTDP:"],
    *["QTFrame:zz", "QThreadOptions;zz", "qMemTags:", "\xff\x00\x80"],
]
# Requests that run or end the program, or change it or the link, when they are well formed.
HARMLESS = "m x p g T Hg qC qCRC: qXfer:features:read: qXfer:threads:read: qSearch:memory: z0, z2,"
HARMLESS += (
    " qXfer:libraries-svr4:read: qGetTLSAddr: vFile:pread: vFile:fstat: qTStatus qTV: qTBuffer:"
)


@pytest.fixture
def remote(ferrule, build, rsp, target):
    remote = rsp(ferrule(target.comm, build("hello")))
    assert remote("?").startswith("T05")
    yield remote
    assert remote("c") == "W00"


def test_a_bad_checksum_is_nacked(remote):
    remote.write(b"$k#00")
    assert remote.byte() == b"-"


def test_a_nack_brings_the_reply_again(remote):
    remote.send("qC")
    assert remote.receive(ack=b"-") == remote.receive()


def test_junk_and_half_a_packet_are_skipped(remote):
    remote.write(b"junk\r\n$m12")
    assert remote("qC").startswith("QC")


def test_a_packet_may_come_a_byte_at_a_time_or_many_at_once(remote):
    for byte in frame(b"qC"):
        remote.write(bytes([byte]))
    reply = remote.receive()
    assert remote("QStartNoAckMode") == "OK"
    remote.write(frame(b"qC") * 100)
    assert [remote.receive(ack=b"") for _ in range(100)] == [reply] * 100


def test_an_unknown_packet_gets_the_empty_reply(remote):
    assert [remote(packet) for packet in ["", "vMustReplyEmpty", "qFuture:1", "Y"]] == [""] * 4


def test_a_malformed_packet_is_refused(remote):
    replies = {packet: remote(packet) for packet in MALFORMED}
    assert {p: reply for p, reply in replies.items() if not re.match("E|F-1|$", reply)} == {}


def test_an_oversized_packet_gets_an_error(remote):
    limit = int(re.findall(r"PacketSize=(\w+)", remote("qSupported"))[0], 16)
    assert remote("M0,1:" + "0" * 2 * limit).startswith("E")


def test_a_huge_read_is_cut_to_fit_a_packet(remote):
    limit = int(re.findall(r"PacketSize=(\w+)", remote("qSupported"))[0], 16)
    assert len(remote("qXfer:auxv:read::0,ffffffffffffffff")) <= limit
    assert len(remote("m0,ffffffffffffffff")) <= limit


def test_random_requests_each_get_a_reply(remote):
    dice = random.Random(3)
    pieces = [
        "0",
        "1",
        "-1",
        "ffffffffffffffff",
        "7fffffff",
        ",",
        ",",
        ":",
        ";",
        "p",
        ".",
        "z",
        "}",
    ]
    for _ in range(1000):
        remote(dice.choice(HARMLESS.split()) + "".join(dice.choices(pieces, k=dice.randrange(6))))
