"""The AArch64 VM as a target. One boot serves the whole run, and ssh leads into it."""

import contextlib
import shutil
import signal
import socket
import subprocess
from pathlib import Path

from .abis import ABIS
from .cable import Cable
from .noise import Noise
from .process import Process
from .target import Target, quote
from .transcript import TIMEOUT

SCRIPTS = Path(__file__).parent.parent / "vm"
ARM_LIBRARIES = Path("/usr/arm-linux-gnueabihf/lib")
# The first boot also fetches the VM.
BOOT_TIMEOUT = 900
# When one command exits, dropbear 2022.83 also closes any channel that has yet to start its own.
# Each command therefore prints a line first, and one that printed nothing is sent again.
ATTEMPTS = 5

GUEST_SCRIPT = """\
set -e
cp ferrule /bin/ferrule
cp /lib/* sysroot/lib/
cp -r sysroot/lib/ld-linux-armhf.so.3 sysroot/lib/arm-linux-gnueabihf /lib/
mkdir /root/.ssh
cp key.pub /root/.ssh/authorized_keys
dropbear -R -s
echo guest is ready
sleep inf
"""


class Vm(Target):
    is_vm = True
    # The guest's loopback can be reached only through ssh, which is slow to emulate.
    comm = "10.0.2.15:0"

    def __init__(self, shared: Path, ferrule: Path, cpu: str) -> None:
        super().__init__(shared, ferrule)
        self.abi = ABIS["aarch64"]
        self.ferrule = Path("/bin/ferrule")
        self.sysroot = shared / "sysroot"
        (self.sysroot / "lib/arm-linux-gnueabihf").mkdir(parents=True)
        shutil.copy(ARM_LIBRARIES / "ld-linux-armhf.so.3", self.sysroot / "lib")
        for name in ["libc.so.6", "libm.so.6", "libstdc++.so.6", "libgcc_s.so.1"]:
            shutil.copy(ARM_LIBRARIES / name, self.sysroot / "lib/arm-linux-gnueabihf")
        mirror = self.sysroot / shared.relative_to("/")
        mirror.parent.mkdir(parents=True)
        mirror.symlink_to(shared)
        (shared / "run.sh").write_text(GUEST_SCRIPT)
        key = shared / "key"
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)

        port = free_port()
        self._uart, self._monitor = shared / "uart", shared / "monitor"
        self._ssh = ["ssh", "-F", "none", "-T", "-S", f"{shared}/ssh", "-p", str(port)]
        self._ssh += ["-i", str(key), "-oBatchMode=yes", "-oIdentitiesOnly=yes", "-oLogLevel=error"]
        self._ssh += ["-oStrictHostKeyChecking=accept-new", f"-oUserKnownHostsFile={shared}/hosts"]
        self._ssh += ["root@127.0.0.1"]
        devices = ["-chardev", f"socket,id=uart,path={self._uart},server=on,wait=off"]
        devices += ["-device", "pci-serial,chardev=uart"]
        devices += ["-monitor", f"unix:{self._monitor},server=on,wait=off"]
        settings = {"VM_CPU": cpu, "VM_PORT": str(port), "VM_TIMEOUT": "3600"}
        self._services = [Process([str(SCRIPTS / "boot"), str(shared), *devices], settings)]
        try:
            self._services[0].expect("guest is ready", BOOT_TIMEOUT)
            # Every later ssh shares this connection, and is spared the key exchange. Its
            # input ends when pytest does, so the VM cannot be left behind.
            self._services.append(Process([*self._ssh, "-M", "echo connected; cat; poweroff -f"]))
            self._services[1].expect("connected")
        except BaseException:
            self.close()
            raise

    def shell(self, script: str) -> list[str]:
        return [*self._ssh, script]

    def _start(self, script: str) -> Process:
        for _ in range(ATTEMPTS):
            process = GuestProcess(self, script)
            if process.has_started():
                return process
        raise AssertionError(f"the guest would not start {script}: {process.output}")

    def _capture(self, script: str) -> subprocess.CompletedProcess[bytes]:
        for _ in range(ATTEMPTS):
            done = super()._capture(f"echo; {script}")
            if done.stdout:
                break
        done.stdout = done.stdout[1:]
        return done

    def kill(self, pid: int, number: signal.Signals) -> None:
        self.run(f"kill -{int(number)} {pid}")

    def reach(self, port: int, loopback: bool = True) -> int:
        near = free_port()
        if loopback:
            route = f"127.0.0.1:{near}:127.0.0.1:{port}"
            subprocess.run([*self._ssh, "-O", "forward", "-L", route], check=True)
        else:
            self._tell_qemu(f"hostfwd_add tcp:127.0.0.1:{near}-:{port}")
        return near

    def _tell_qemu(self, command: str) -> None:
        with socket.socket(socket.AF_UNIX) as monitor:
            monitor.settimeout(TIMEOUT)
            monitor.connect(str(self._monitor))
            monitor.sendall(f"{command}\n".encode())
            heard = b""
            while heard.count(b"(qemu)") < 2:
                data = monitor.recv(4096)
                assert data, "QEMU has gone"
                heard += data

    def cable(self, noise: Noise | None = None) -> Cable:
        # A stub that an earlier test killed has left the line raw.
        self.run("stty -F /dev/ttyS0 sane 115200")
        uart = socket.socket(socket.AF_UNIX)
        uart.connect(str(self._uart))
        return Cable("/dev/ttyS0", uart.detach(), noise)

    def close(self) -> None:
        for service in reversed(self._services):
            service.close()


class GuestProcess(Process):
    """A process in the guest. `pid` is the guest's, and death by any signal is status 255."""

    def __init__(self, vm: Vm, script: str) -> None:
        # A session of its own, as on this machine, lets `close` end its whole group.
        super().__init__(
            vm.shell(quote(["exec", "setsid", "sh", "-c", f"exec 2>&1; echo $$; {script}"]))
        )
        self._vm = vm
        self._start = 0

    def has_started(self) -> bool:
        try:
            first_line = self.expect(r"\A(\d+)\n")
        except AssertionError:
            super().close()
            return False
        self.pid, self._start = int(first_line[1]), first_line.end()
        return True

    @property
    def output(self) -> str:
        return self.transcript.text[self._start :]

    def signal(self, number: signal.Signals) -> None:
        self._vm.kill(self.pid, number)

    def close(self) -> None:
        if self.running:
            self._vm.run(f"kill -9 -{self.pid} || kill -9 {self.pid} || true")
            # Once its exit has been seen, that cannot close the next test's first channel.
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._child.wait(5)
        super().close()


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])
