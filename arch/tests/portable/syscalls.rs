use ferrule_arch::Effect::{self, Remaps, Unknown, WritesLater};
use ferrule_arch::aarch64::syscalls as arm;
use ferrule_arch::x86_64::syscalls as x86;

/// From starts and lengths.
fn writes(ranges: &[(u64, u64)]) -> Effect {
    Effect::Writes(ranges.iter().map(|&(start, length)| start..start + length).collect())
}

#[test]
fn each_cpu_has_its_own_numbers() {
    assert_eq!((x86::name(0), arm::name(63)), (Some("read"), Some("read")));
    assert_eq!((x86::name(u64::MAX), arm::name(1 << 32 | 63)), (None, None));
}

#[test]
fn x86_64_effects() {
    const A: u64 = 0x1000;
    const B: u64 = 0x2000;
    for (name, args, expected) in [
        ("read", [3, A, 10, 0, 0, 0], writes(&[(A, 10)])),
        ("read", [3, A, u64::MAX, 0, 0, 0], writes(&[(A, u64::MAX - A)])),
        ("write", [1, A, 10, 0, 0, 0], writes(&[])),
        ("wait4", [0, 0, 0, B, 0, 0], writes(&[(B, 144)])),
        ("select", [65, A, 0, 0, B, 0], writes(&[(A, 16), (B, 16)])),
        ("epoll_wait", [3, A, 0xdead << 32 | 2, 0, 0, 0], writes(&[(A, 24)])),
        ("newfstatat", [3, A, B, 0, 0, 0], writes(&[(B, 144)])),
        ("futex", [A, 128, 0, 0, B, 0], writes(&[])),
        ("futex", [A, 256 | 9, 0, 0, B, 0], writes(&[(A, 4)])),
        ("futex", [A, 128 | 5, 0, 0, B, 0], writes(&[(B, 4)])),
        ("mmap", [0, A, 3, 0x22, 0, 0], writes(&[])),
        ("mmap", [B, A, 3, 0x32, 0, 0], Remaps),
        ("clone3", [0; 6], Remaps),
        ("io_uring_enter", [0; 6], WritesLater),
        ("recvmsg", [3, A, 0, 0, 0, 0], Unknown),
        ("ioctl", [3, 0x1234, A, 0, 0, 0], Unknown),
    ] {
        let number = (0..500).find(|&number| x86::name(number) == Some(name)).unwrap();
        assert_eq!(x86::effect(number, args), expected, "{name}");
    }
    assert_eq!(x86::effect(9999, [0; 6]), Unknown);
}

#[test]
fn aarch64_has_its_own_structures_and_ignores_tags() {
    assert_eq!(arm::effect(79, [3, 0, 5 << 56 | 0x1000, 0, 0, 0]), writes(&[(0x1000, 128)]));
    assert_eq!(arm::effect(22, [3, 0x1000, 2, 0, 0, 0]), writes(&[(0x1000, 32)]));
}

#[test]
fn the_outputs_of_recvmsg_are_read_from_its_header() {
    // A header at 0 with a name, one vector at 56, and control data.
    let memory = [0x1000, 16, 56, 1, 0x2000, 32, 0, 0x3000, 5];
    let word = |at: u64| memory.get(at as usize / 8).copied();
    let outputs = |at| ferrule_arch::scattered_outputs("recvmsg", [3, at, 0, 0, 0, 0], &word);
    assert_eq!(outputs(0), Some(vec![0..56, 0x1000..0x1080, 0x2000..0x2020, 0x3000..0x3005]));
    assert_eq!(outputs(64), None);
}
