# Sourced by tests/run and .ci/run: moves to the top of the checkout, installs the Debian packages
# that are missing, and sets $venv to a Python environment with pytest, the linters and GDB 18.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

install_packages() {
    local package missing=() sudo=()
    for package in "$@"; do
        [[ $(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>&1) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "Installing ${missing[*]}"
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" apt-get -qq update
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq install --yes --no-install-recommends "${missing[@]}" >/dev/null
}

install_packages elfutils g++ gdb golang-go iproute2 lldb-14 libllvm14 musl-tools python3-venv xz-utils
case $(uname -m) in
x86_64) install_packages "g++-$(gcc -dumpversion)-multilib" ;;
aarch64) install_packages g++-arm-linux-gnueabihf ;;
esac
if ! command -v cargo >/dev/null; then
    echo "cargo is missing: install Rust from https://rustup.rs" >&2
    exit 1
fi

cache=${XDG_CACHE_HOME:-$HOME/.cache}/ferrule
venv=$cache/venv-$(sha256sum <tests/requirements.txt | cut -c1-12)
mkdir -p "$cache"
(
    flock 9
    if [[ ! -e $venv/complete ]]; then
        echo "Installing tests/requirements.txt into $venv"
        python3 -m venv --clear "$venv"
        "$venv/bin/pip" install --quiet --requirement tests/requirements.txt
        touch "$venv/complete"
    fi
) 9>"$cache/venv.lock"
