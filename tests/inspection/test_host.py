"""The target's files, and its tables of processes and the like."""

import random
import re
import stat
import struct

import pytest

from harness.rsp import escape
from harness.stub import Stub

READ, WRITE_CREATE_EXCLUSIVE = "0", "a01"
ENOENT, EBADF, EEXIST, EMFILE = "2", "9", "11", "18"


def hexed(path):
    return str(path).encode().hex()


@pytest.fixture
def vfile(ferrule, rsp):
    client = rsp(ferrule("--multi", ":0"))
    return lambda request: client(f"vFile:{request}")


def opened(vfile, path, flags=READ):
    reply = vfile(f"open:{hexed(path)},{flags},1a0")
    assert re.fullmatch("F[0-9a-f]+", reply)
    return reply[1:]


def failure(reply):
    assert reply.startswith("F-1,")
    return reply[4:].lstrip("0")


def mode_and_size(reply):
    status = reply.partition(";")[2].encode("latin-1")
    assert len(status) == 64
    return struct.unpack_from(">I", status, 8)[0], struct.unpack_from(">Q", status, 28)[0]


def test_gdb_puts_gets_and_deletes_a_file(ferrule, new_gdb, scratch):
    data = random.Random(2).randbytes(900_000)
    (scratch / "here").write_bytes(data)
    gdb = new_gdb(stub=ferrule("--multi", ":0", cwd=scratch), extended=True)
    gdb(f"remote put {scratch}/here there")
    gdb(f"remote get there {scratch}/back")
    assert (scratch / "back").read_bytes() == data
    gdb("remote delete there")
    gdb(f"remote get there {scratch}/back", "No such file or directory")


def test_a_file_is_created_written_and_examined(vfile, scratch):
    file = opened(vfile, scratch / "new", WRITE_CREATE_EXCLUSIVE)
    assert int(vfile(f"pwrite:{file},2,{escape(b'#$}*').decode()}")[1:], 16) == 4
    assert mode_and_size(vfile(f"fstat:{file}")) == (stat.S_IFREG | 0o640, 6)
    assert int(vfile(f"close:{file}")[1:], 16) == 0
    assert (scratch / "new").read_bytes() == b"\0\0#$}*"
    assert failure(vfile(f"close:{file}")) == EBADF
    assert failure(vfile(f"open:{hexed(scratch / 'new')},{WRITE_CREATE_EXCLUSIVE},0")) == EEXIST


def test_stat_follows_a_link_and_lstat_does_not(vfile, scratch):
    (scratch / "file").write_text("0123456789")
    (scratch / "link").symlink_to("file")
    link = hexed(scratch / "link")
    assert vfile(f"readlink:{link}").endswith(";file")
    assert mode_and_size(vfile(f"stat:{link}"))[1] == 10
    assert mode_and_size(vfile(f"lstat:{link}"))[1] == len("file")
    assert failure(vfile(f"stat:{hexed(scratch / 'none')}")) == ENOENT


def test_no_handle_is_zero_and_a_path_ends_at_a_nul(vfile, scratch):
    (scratch / "link").symlink_to("/dev/null")
    assert vfile(f"readlink:{hexed(scratch / 'link')}00").endswith(";/dev/null")
    assert int(opened(vfile, f"{scratch}/link\0ignored"), 16) == 1


def test_the_stubs_own_descriptors_are_out_of_reach(vfile):
    for descriptor in range(12):
        assert failure(vfile(f"pwrite:{descriptor:x},0,text")) == EBADF
        assert failure(vfile(f"close:{descriptor:x}")) == EBADF


@pytest.mark.only("host")
def test_a_fifo_does_not_block_the_stub(vfile, target, scratch):
    target.run(f"mkfifo {scratch}/fifo")
    assert vfile(f"pread:{opened(vfile, scratch / 'fifo')},10,0").startswith("F-1,")


@pytest.mark.only("host")
def test_open_files_have_a_limit_well_above_a_thousand(vfile):
    replies = [vfile(f"open:{hexed('/dev/null')},0,0") for _ in range(4097)]
    assert failure(replies[-1]) == EMFILE
    assert len(set(replies)) > 4000
    vfile(f"close:{replies[7][1:]}")
    opened(vfile, "/dev/null")


@pytest.mark.only("root")
def test_setfs_sees_a_containers_files(vfile, target, build, scratch):
    (scratch / "link").write_text("outside")
    container = target.spawn(build("contained"), scratch)
    container.expect("ready")
    for pid, contents in [(container.pid, "inside"), (0, "outside")]:
        assert int(vfile(f"setfs:{pid:x}")[1:], 16) == 0
        assert vfile(f"pread:{opened(vfile, scratch / 'link')},64,0").endswith(f";{contents}")


def test_info_os_shows_a_process_and_what_it_holds(ferrule, new_gdb, target, build):
    server = target.spawn(build("server"), "<&\x01>")
    server.expect("ready")
    stub = ferrule("--multi", ":0")
    gdb = new_gdb(stub=stub, extended=True)
    gdb("info os processes", rf"^{server.pid} +\S+ +{build('server')} <&.> +\d")
    gdb("info os procgroups", rf"^{server.pid} +server +{server.pid} ")
    assert len(re.findall(rf"^{server.pid} +server ", gdb("info os threads"), re.MULTILINE)) == 3
    gdb("info os files", rf"^{stub.pid} +ferrule +\d+ +socket:")
    gdb(
        "info os sockets", rf"^127.0.0.1 +{stub.target_port} +0.0.0.0 +0 +LISTEN +\S+ +INET +STREAM"
    )
    gdb("info os cpus", r"^processor .*^0 ")
    gdb("info os nonsense", "Can not fetch data|Cannot fetch")


@pytest.mark.only("root")
def test_info_os_shows_system_v_objects(target, new_gdb, build):
    stub = Stub(target, target.spawn("unshare", "-i", target.ferrule, ":0", build("ipc")))
    gdb = new_gdb(build("ipc"), stub)
    gdb.run_to("created")
    date = r"\w{3} \w{3} +\d+ [\d:]{8} \d{4}"
    gdb("info os shm", rf"^71 +\d+ +640 +4096 +ipc +0 +0 +root +root +root +root +{date}")
    gdb("info os semaphores", rf"^72 +\d+ +600 +3 +root +root +root +root +{date}")
    gdb("info os msg", rf"^73 +\d+ +660 +0 +0 +0 +0 +root +root +root +root +{date}")


@pytest.mark.only("vm")
def test_info_os_shows_kernel_modules(debug):
    debug("hello")("info os modules", r"^9pnet +\d+ +2 +\S*9p\S* +Live +ffff")
