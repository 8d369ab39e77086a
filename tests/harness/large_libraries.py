"""Real libraries, as large as any that people debug."""

import subprocess
from pathlib import Path


def llvm() -> Path:
    """Debian's libLLVM: C++, with only its exported symbols."""
    return sorted(Path("/usr/lib").glob("*/libLLVM-14.so.1"))[0]


def rustc_driver() -> Path:
    """The Rust compiler: Rust, with a full symbol table."""
    sysroot = subprocess.check_output(["rustc", "--print", "sysroot"], text=True).strip()
    return sorted(Path(sysroot).glob("lib/librustc_driver-*.so"))[0]
