"""Prints the licences of the code that is linked into the binary."""

import json
import re
import subprocess
from collections import defaultdict
from pathlib import Path

LICENCE_FILE = re.compile(r"licen[cs]e|copying|notice", re.IGNORECASE)
GLIBC = ["/usr/share/doc/libc6/copyright", "/usr/share/common-licenses/LGPL-2.1"]


def cargo(arguments: str) -> str:
    return subprocess.check_output(["cargo", *arguments.split(), "--locked"], text=True)


def main() -> None:
    targets = "--target x86_64-unknown-linux-gnu --target aarch64-unknown-linux-gnu"
    tree = cargo(f"tree --package ferrule --edges normal,no-proc-macro --prefix none {targets}")
    linked = set(re.findall(r"^(\S+) v(\S+)", tree, re.MULTILINE))
    metadata = cargo(f"metadata --format-version 1 {targets.replace('target', 'filter-platform')}")
    owners: dict[str, list[str]] = defaultdict(list)
    print("Ferrule is linked statically with Rust's standard library (MIT OR Apache-2.0),")
    print("the GNU C Library (LGPL-2.1-or-later) and these crates:\n")
    for package in json.loads(metadata)["packages"]:
        if package["source"] and (package["name"], package["version"]) in linked:
            print(f"  {package['name']} {package['version']}: {package['license']}")
            for path in sorted(Path(package["manifest_path"]).parent.rglob("*")):
                if path.is_file() and LICENCE_FILE.match(path.name):
                    owners[path.read_text(errors="replace")].append(package["name"])
    for file in GLIBC:
        owners[Path(file).read_text()].append("the GNU C Library")
    for text, names in owners.items():
        print(f"\n{'=' * 79}\nFrom {', '.join(names)}:\n\n{text}")


if __name__ == "__main__":
    main()
