"""The kinds of program that the tests build: each machine's own, and its 32-bit ones."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Abi:
    name: str
    # The CPU of the machine that runs it.
    machine: str
    # As `target.arch` and the `only` marker name it. ARM and Thumb are one.
    arch: str
    word_size: int
    # The prefix of its compilers for the VM.
    cross: str = ""
    flags: tuple[str, ...] = ()

    @property
    def facts(self) -> set[str]:
        family = {"x86"} if self.machine == "x86_64" else set()
        family |= set() if self.arch == "arm" else {"not-arm"}
        return {self.name, self.arch, f"{8 * self.word_size}-bit", *family}


# gcc-multilib would supply the kernel's headers, but cannot be installed beside a cross compiler.
I386_FLAGS = ("-m32", "-idirafter", "/usr/include/x86_64-linux-gnu")
ABIS = {
    abi.name: abi
    for abi in [
        Abi("x86_64", "x86_64", "x86_64", 8),
        Abi("i386", "x86_64", "i386", 4, flags=I386_FLAGS),
        Abi("aarch64", "aarch64", "aarch64", 8, "aarch64-linux-gnu-"),
        Abi("arm", "aarch64", "arm", 4, "arm-linux-gnueabihf-", ("-marm",)),
        Abi("thumb", "aarch64", "arm", 4, "arm-linux-gnueabihf-", ("-mthumb",)),
    ]
}


def narrow_abis(machine: str) -> list[str]:
    return [abi.name for abi in ABIS.values() if abi.machine == machine and abi.word_size == 4]
