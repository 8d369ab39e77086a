# Sourced by the other scripts here: finds the VM's files, and makes them on first use.
set -euo pipefail

vm=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
cache=${XDG_CACHE_HOME:-$HOME/.cache}/ferrule

# Each product is named after the scripts that make it, so a changed script makes a new one.
digest() { (cd "$vm" && cat "$@") | sha256sum | cut -c1-12; }
packages=$cache/vm-packages-$(digest fetch)
kernel=$packages/guest
[[ -z ${VM_KERNEL:-} ]] || kernel=$cache/vm-kernel-$VM_KERNEL-$(digest fetch-kernel)
initrd=$cache/vm-initrd${VM_KERNEL:-}-$(digest fetch fetch-kernel make-initrd init)

if [[ ! -e $initrd ]]; then
    mkdir -p "$cache"
    (
        flock 9
        [[ -e $packages/complete ]] || "$vm/fetch" "$packages"
        [[ -z ${VM_KERNEL:-} || -e $kernel/complete ]] || "$vm/fetch-kernel" "$VM_KERNEL" "$kernel"
        [[ -e $initrd ]] || "$vm/make-initrd" "$packages" "$kernel" "$initrd"
    ) 9>"$cache/vm.lock" >&2
fi
