"""What .ci/package has left under target/packages."""

import subprocess
from pathlib import Path

import pytest

pytestmark = pytest.mark.only("host")
PACKAGES = Path(__file__).parents[2] / "target/packages"


def run(*argv):
    return subprocess.check_output(argv, text=True)


@pytest.fixture(params=["amd64", "arm64"])
def usr(request, tmp_path):
    """The files of a .deb, which are also those of the tarball."""
    [deb] = PACKAGES.glob(f"*_{request.param}.deb")
    [tarball] = PACKAGES.glob(f"*-{request.param}.tar.gz")
    run("dpkg-deb", "--extract", deb, tmp_path)
    run("tar", "--extract", "--file", tarball, "--directory", tmp_path)
    run("diff", "--recursive", tmp_path / "usr", *tmp_path.glob("ferrule-*"))
    return tmp_path / "usr"


def test_the_man_page_has_the_options_and_examples(usr):
    page = run("man", "--manpath", usr / "share/man", "ferrule")
    for text in ["--attach", "--forward-output", "unix:PATH", "ferrule --multi :2345"]:
        assert text in page
    for text in ["--snapshot", "--run", "--never-kill", "ferrule-stacks(1)", "ferrule-core(1)"]:
        assert text in page
    for command, option in [("stacks", "--json"), ("core", "--stop"), ("connect", "--key")]:
        assert option in run("man", "--manpath", usr / "share/man", f"ferrule-{command}")


def test_each_shell_reads_its_completions(usr):
    bash = usr / "share/bash-completion/completions/ferrule"
    ask = "COMP_WORDS=(ferrule --att) COMP_CWORD=1; _ferrule ferrule --att ferrule; echo $COMPREPLY"
    assert run("bash", "-c", f"source {bash}; {ask}") == "--attach\n"
    fish = usr / "share/fish/vendor_completions.d/ferrule.fish"
    assert run("fish", "-Nc", f"source {fish}; complete -C 'ferrule --att'").startswith("--attach")
    zsh = usr / "share/zsh/vendor-completions/_ferrule"
    run("zsh", "-n", zsh)
    assert "--attach[" in zsh.read_text()


def test_the_gdb_script_and_the_licences_are_there(usr, target):
    assert (usr / "share/ferrule/ferrule.py").read_text() == run(target.ferrule, "gdb-script")
    documents = usr / "share/doc/ferrule"
    assert "Apache License" in (documents / "LICENSE-APACHE").read_text()
    others = (documents / "LICENSE-THIRD-PARTY").read_text()
    for owner in ["capstone-sys", "gdbstub", "the GNU C Library"]:
        assert f"From {owner}" in others
