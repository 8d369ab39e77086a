"""The AArch64 VM as a target. One boot serves the whole run, and ssh leads into it."""

import signal
import socket
import subprocess
from pathlib import Path

from .cable import Cable
from .noise import Noise
from .process import Process
from .target import Target, quote

SCRIPTS = Path(__file__).parent.parent / "vm"
# The first boot also fetches the VM.
BOOT_TIMEOUT = 900

GUEST_SCRIPT = """\
set -e
cp ferrule /bin/ferrule
cp /lib/* sysroot/lib/
mkdir /root/.ssh
cp key.pub /root/.ssh/authorized_keys
dropbear -R -s
echo guest is ready
sleep inf
"""


class Vm(Target):
    is_vm = True

    def __init__(self, shared: Path, ferrule: Path, cpu: str) -> None:
        super().__init__(shared, ferrule)
        self.arch = "aarch64"
        self.ferrule = Path("/bin/ferrule")
        self.sysroot = shared / "sysroot"
        (self.sysroot / "lib").mkdir(parents=True)
        mirror = self.sysroot / shared.relative_to("/")
        mirror.parent.mkdir(parents=True)
        mirror.symlink_to(shared)
        (shared / "run.sh").write_text(GUEST_SCRIPT)
        key = shared / "key"
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)

        port = free_port()
        self._uart = shared / "uart"
        self._ssh = ["ssh", "-F", "none", "-T", "-S", f"{shared}/ssh", "-p", str(port)]
        self._ssh += ["-i", str(key), "-oBatchMode=yes", "-oIdentitiesOnly=yes", "-oLogLevel=error"]
        self._ssh += ["-oStrictHostKeyChecking=accept-new", f"-oUserKnownHostsFile={shared}/hosts"]
        self._ssh += ["root@127.0.0.1"]
        uart = ["-chardev", f"socket,id=uart,path={self._uart},server=on,wait=off"]
        uart += ["-device", "pci-serial,chardev=uart"]
        settings = {"VM_CPU": cpu, "VM_PORT": str(port), "VM_TIMEOUT": "3600"}
        self._services = [Process([str(SCRIPTS / "boot"), str(shared), *uart], settings)]
        try:
            self._services[0].expect("guest is ready", BOOT_TIMEOUT)
            # Every later ssh shares this connection, and is spared the key exchange.
            self._services.append(Process([*self._ssh, "-M", "echo connected; cat"]))
            self._services[1].expect("connected")
        except BaseException:
            self.close()
            raise

    def shell(self, script: str) -> list[str]:
        return [*self._ssh, script]

    def _start(self, script: str) -> Process:
        return GuestProcess(self, script)

    def kill(self, pid: int, number: signal.Signals) -> None:
        self.run(f"kill -{int(number)} {pid}")

    def reach(self, port: int) -> int:
        near = free_port()
        route = f"127.0.0.1:{near}:127.0.0.1:{port}"
        subprocess.run([*self._ssh, "-O", "forward", "-L", route], check=True)
        return near

    def cable(self, noise: Noise | None = None) -> Cable:
        uart = socket.socket(socket.AF_UNIX)
        uart.connect(str(self._uart))
        return Cable("/dev/ttyS0", uart.detach(), noise)

    def close(self) -> None:
        for service in reversed(self._services):
            service.close()


class GuestProcess(Process):
    """A process in the guest. `pid` is the guest's, and death by any signal is status 255."""

    def __init__(self, vm: Vm, script: str) -> None:
        super().__init__(vm.shell(f"exec 2>&1; echo $$; {script}"))
        self._vm = vm
        first_line = self.expect(r"\A(\d+)\n")
        self.pid = int(first_line[1])
        self._start = first_line.end()

    @property
    def output(self) -> str:
        return self.transcript.text[self._start :]

    def signal(self, number: signal.Signals) -> None:
        self._vm.kill(self.pid, number)

    def close(self) -> None:
        if self.running:
            self._vm.run(f"{quote(['kill', '-9', -self.pid])} || true")
        super().close()


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])
