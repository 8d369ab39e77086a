"""What the bridge keeps: that it saves round trips and bytes, and that it never lies."""

import os
import random
import re
import signal

import pytest

from harness.programs import line_of
from harness.target import wait_until

pytestmark = pytest.mark.client("gdb")


@pytest.mark.client("gdb", "gdb18")
@pytest.mark.only("host")
def test_an_editors_step_takes_about_a_round_trip_for_each_resume(distant, scratch):
    log = scratch / "log"
    gdb = distant("ledger", to="prepared", bridge=["--debug-file", log], delay=0.025)
    gdb("finish")
    (scratch / "step").write_text("next\ninfo threads\nthread apply all backtrace\ninfo locals\n")
    gdb(f"source {scratch}/step")
    before = len(log.read_text())
    (scratch / "steps").write_text(f"source {scratch}/step\n" * 4)
    assert gdb(f"source {scratch}/steps").count("park (depth=3") == 4 * 12
    text = log.read_text()[before:]
    resumes, crossings = text.count("client: vCont"), len(re.findall("sent: (Packet|Fetch)", text))
    assert text.count("client: ") > 500
    assert resumes <= crossings <= resumes + 8


def test_shared_memory_is_read_anew_each_time(distant):
    gdb = distant("ledger", "writer", to="prepared", delay=0.025)
    gdb("python counts = {int(gdb.parse_and_eval('*shared')) for _ in range(4)}")
    assert int(gdb("python print(len(counts))")) > 1


def test_in_non_stop_mode_memory_is_kept_only_while_no_thread_runs(
    server, ferrule, workstation, connect, build, target, scratch
):
    road = workstation.road(ferrule("--attach", target.comm, server.pid).port, 0.025)
    log = scratch / "log"
    gdb = connect(build("server"), "--debug-file", log, road.address, settings=["non-stop on"])
    wait_until(lambda: "running" not in gdb("info threads"), "gdb has seen each thread stop")
    read = "python print(len({int(gdb.parse_and_eval('ticks[0]')) for _ in range(8)}))"
    before = log.read_text().count("sent: ")
    assert int(gdb(read)) == 1
    assert log.read_text().count("sent: ") - before < 4
    gdb("thread apply 2 3 continue &")
    gdb("info threads", "running")
    assert int(gdb(read)) > 1


def test_reading_ahead_leaves_untouched_memory_untouched(distant, target):
    gdb = distant("ledger", to="prepared", delay=0.01)
    page = gdb.number("untouched") // 4096 + 2048
    gdb(f"x/x {page * 4096}", "0x00000000")
    pagemap = f"/proc/{gdb.stub.program_pid}/pagemap"
    entries = target.run(f"dd if={pagemap} bs=8 skip={page - 1} count=3 | od -An -v -tx8").split()
    assert [int(entry, 16) >> 63 for entry in entries] == [0, 1, 0]


def test_a_breakpoint_that_no_longer_fits_keeps_the_program_from_running(distant):
    gdb = distant("ledger", to="prepared")
    gdb("break *code")
    gdb.run_to("unmapped")
    gdb("continue", "Cannot insert the breakpoint at 0x.*not resumed.*SIGINT")
    gdb("backtrace", "#0 +unmapped")
    gdb("delete")
    gdb.run_to_exit()


def test_a_program_that_was_killed_while_it_was_stopped_is_shown_to_have_died(distant, target):
    gdb = distant("ledger", to="prepared")
    gdb("break advance")
    gdb("continue", "advance")
    target.kill(gdb.stub.program_pid, signal.SIGKILL)
    wait_until(lambda: target.status(gdb.stub.program_pid, "State") == "", "it has gone")
    gdb("delete")
    gdb("continue", "terminated with signal SIGKILL")


@pytest.mark.only("not-arm")
def test_trace_frames_show_their_own_bytes(distant, scratch):
    gdb = distant("ledger", to="prepared")
    gdb(f"trace {line_of('ledger.c', 'loop')}")
    (scratch / "actions").write_text("actions\ncollect steps\nend\n")
    gdb(f"source {scratch}/actions")
    gdb("tstart")
    gdb.run_to("unmapped")
    gdb("tstop")
    for frame, steps in ("none", 20), (3, 3), (7, 7), ("none", 20):
        gdb(f"tfind {frame}")
        assert gdb.number("steps") == steps


class TestFiles:
    SIZE = 300 << 10

    @pytest.fixture
    def board(self, ferrule, workstation, connect, target, scratch):
        """Fetches the file `data`, by a path that does not lead to it from here."""
        stub = ferrule("--multi", target.comm, cwd=scratch)
        (scratch / "data").write_bytes(random.Random(1).randbytes(self.SIZE))

        def fetch(*args, path="data"):
            road = workstation.road(stub.port)
            gdb = connect(None, *args, road.address, mode="extended-remote")
            gdb(f"remote get {path} {scratch}/got", "Successfully")
            gdb("disconnect")
            fetch.output = gdb.output
            assert (scratch / "got").read_bytes() == (scratch / "data").read_bytes()
            return len(road.from_stub)

        return fetch

    @staticmethod
    def pieces(workstation):
        return sorted(workstation.cache.glob("ferrule/pieces-1/*/*"))

    def test_only_what_is_new_or_damaged_crosses_again(self, board, workstation, scratch):
        assert board() > self.SIZE
        assert board() < 8 << 10
        assert (workstation.cache / "ferrule/pieces-1").stat().st_mode & 0o777 == 0o700
        first, second, *_ = self.pieces(workstation)
        first.write_bytes(bytes(first.stat().st_size))
        second.write_bytes(b"")
        assert 8 << 10 < board() < 80 << 10
        assert board() < 8 << 10

        before = (scratch / "data").stat()
        with (scratch / "data").open("r+b") as data:
            data.write(b"the same size and date")
        os.utime(scratch / "data", ns=(before.st_atime_ns, before.st_mtime_ns))
        assert 8 << 10 < board() < 48 << 10

    @pytest.mark.only("host")
    def test_a_local_file_is_used_only_if_all_of_it_is_the_same(self, board, scratch):
        path = f"/proc/self/cwd/../{scratch.name}/data"
        twin = scratch / "root" / os.path.normpath(path[1:])
        twin.parent.mkdir(parents=True)
        (twin.parent.parent / "cwd").mkdir()
        twin.write_bytes((scratch / "data").read_bytes())
        options = ["--cache-size", 0, "--sysroot", scratch / "root"]
        assert board(*options, path=path) < 8 << 10
        twin.write_bytes(twin.read_bytes()[:-1] + b"!")
        assert board(*options, path=path) > self.SIZE
        assert board("--cache-size", 0, path=scratch / "data") < 8 << 10

    @pytest.mark.only("host")
    def test_the_cache_is_bounded(self, board, workstation, scratch):
        (scratch / "data").write_bytes(random.Random(2).randbytes(3 << 20))
        board("--cache-size", 1)
        assert 1 << 19 < sum(piece.stat().st_size for piece in self.pieces(workstation)) <= 1 << 20

    @pytest.mark.only("host")
    def test_a_cache_that_cannot_be_written_is_done_without(self, board, workstation):
        workstation.cache.write_text("a file, where a directory should be")
        board()
        assert board.output.count("Cannot keep files in") == 1

    @pytest.mark.only("host")
    def test_a_write_that_fails_on_its_way_is_reported(self, target, connect, scratch):
        (scratch / "large").write_bytes(bytes(2 << 20))
        limited = f"trap '' XFSZ; ulimit -f 1500; exec {target.ferrule} --multi -"
        gdb = connect(None, "--", "sh", "-c", limited, mode="extended-remote")
        gdb(f"remote put {scratch}/large {scratch}/copy", "Remote I/O error")


def test_a_library_that_only_the_target_has_crosses_once(distant, build, scratch):
    padding = scratch / "symbols.c"
    names = (f"f{random.Random(i).getrandbits(128):x}" for i in range(4000))
    padding.write_text("".join(f"char {name};\n" for name in names))
    library = build("plugin", "-shared", "-fPIC", str(padding))
    # The bridge looks for no local copy at a path with `..` in it.
    crossed = []
    for _ in range(2):
        gdb = distant(
            "hello",
            options=["--wrapper", "env", f"LD_PRELOAD=/tmp/..{library}", "--"],
            settings=["sysroot target:"],
        )
        gdb("info sharedlibrary", r"Yes.*target:\S*/plugin")
        crossed.append(len(gdb.road.from_stub))
    assert crossed[0] - crossed[1] > 64 << 10
