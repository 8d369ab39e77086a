"""The binary with nothing around it. It must be static, so a debug build will not do."""

import pytest

from harness.stub import Stub

pytestmark = pytest.mark.only("root")


@pytest.fixture
def alone(target, build, scratch):
    """Starts the stub in a root that holds only itself, a static program, and perhaps /proc."""

    def start(*, proc):
        target.run(f"cp {target.ferrule} {build('hello', '-static')} {scratch}")
        mount = "mkdir proc; mount -t proc proc proc" if proc else ""
        script = f"set -e; {mount}\nexec chroot . /ferrule :0 /hello"
        return Stub(target, target.spawn("unshare", "-m", "sh", "-c", script, cwd=scratch))

    return start


def test_it_debugs_a_program_in_under_ten_megabytes(alone, new_gdb, build, target):
    stub = alone(proc=True)
    gdb = new_gdb(build("hello", "-static"), stub)
    gdb("break add if b == 3")
    gdb("continue", r"add \(a=3, b=3\)")
    gdb("backtrace", "sum_to.*main")
    gdb("watch counter", "Hardware watchpoint")
    gdb("continue", "New value = 4")
    gdb("delete")
    gdb("monitor backtrace", "sum_to")
    peak = int(target.status(stub.pid, "VmHWM").removesuffix("kB")) * 1024
    print(f"peak resident size: {peak} bytes")
    assert peak < 10_000_000
    gdb.run_to_exit()
    stub.expect("sum 10")


def test_without_proc_it_says_so_and_exits(alone):
    status, output = alone(proc=False).process.finish()
    assert status == 1
    assert "/proc" in output
