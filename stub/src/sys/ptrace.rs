//! ptrace and wait, for any signal number and any register set. nix's wrappers know neither
//! real-time signals nor sets whose size is found at run time.

use std::time::Duration;

use ferrule_arch::{General, arm};
use nix::errno::Errno;
use nix::libc::{self, c_int, c_uint, c_void};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::time::TimeSpec;

pub(crate) const SIGINFO_SIZE: usize = size_of::<libc::siginfo_t>();
const GET_SIGMASK: c_uint = 0x420a;
const SET_SIGMASK: c_uint = 0x420b;
const GET_RSEQ_CONFIGURATION: c_uint = 0x420f;

/// How a stopped thread leaves its stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Restart {
    Continue,
    Step,
    UntilSyscall,
    /// Stay in a job-control stop until SIGCONT.
    Listen,
    Detach,
}

/// # Safety
/// `address` and `data` must be what `request` expects: numbers, or pointers to enough memory.
unsafe fn request(
    request: c_uint,
    tid: i32,
    address: usize,
    data: *mut c_void,
) -> nix::Result<i64> {
    // SAFETY: the caller vouches for the arguments.
    Errno::result(unsafe { libc::syscall(libc::SYS_ptrace, request, tid, address, data) })
}

pub(crate) fn restart(tid: i32, how: Restart, signal: c_int) -> nix::Result<()> {
    let how = match how {
        Restart::Continue => libc::PTRACE_CONT,
        Restart::Step => libc::PTRACE_SINGLESTEP,
        Restart::UntilSyscall => libc::PTRACE_SYSCALL,
        Restart::Listen => libc::PTRACE_LISTEN,
        Restart::Detach => libc::PTRACE_DETACH,
    };
    // SAFETY: these requests take a signal number and no pointer.
    unsafe { request(how, tid, 0, signal as usize as *mut c_void) }.map(drop)
}

/// The requests that get and set a register set in its 64-bit shape, and its size. With
/// `PTRACE_GETREGSET`, the shape would follow the code that the thread happens to run.
fn fixed_shape(note: u32) -> Option<(c_uint, c_uint, usize)> {
    const REQUESTS: [(c_int, (c_uint, c_uint, usize)); 2] =
        [(libc::NT_PRSTATUS, (12, 13, General::SIZE)), (libc::NT_PRFPREG, (14, 15, 512))];
    let found = REQUESTS.into_iter().find(|&(known, _)| known as u32 == note);
    found.filter(|_| cfg!(target_arch = "x86_64")).map(|(_, requests)| requests)
}

/// Up to `capacity` bytes of the register set that `note` names. The general set comes in its
/// 64-bit shape for every thread.
pub(crate) fn register_set(tid: i32, note: u32, capacity: usize) -> nix::Result<Vec<u8>> {
    if let Some((get, _, size)) = fixed_shape(note) {
        let mut bytes = vec![0_u8; size];
        // SAFETY: the buffer has the size of the structure that the request fills.
        unsafe { request(get, tid, 0, bytes.as_mut_ptr().cast()) }?;
        bytes.truncate(capacity);
        return Ok(bytes);
    }
    let mut bytes = vec![0; capacity];
    let mut vector = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: capacity };
    // SAFETY: the kernel writes at most `iov_len` bytes, and then the length that it filled.
    unsafe { request(libc::PTRACE_GETREGSET, tid, note as usize, (&raw mut vector).cast()) }?;
    bytes.truncate(vector.iov_len);
    Ok(if note == General::NOTE { arm::registers::widen(&bytes).unwrap_or(bytes) } else { bytes })
}

pub(crate) fn set_register_set(tid: i32, note: u32, bytes: &[u8]) -> nix::Result<()> {
    if let Some((_, set, _)) = fixed_shape(note).filter(|&(.., size)| size == bytes.len()) {
        // SAFETY: the buffer has the size of the structure, and the kernel only reads it.
        return unsafe { request(set, tid, 0, bytes.as_ptr().cast_mut().cast()) }.map(drop);
    }
    let narrow = (note == General::NOTE).then(|| arm::registers::narrow(bytes)).flatten();
    let bytes = narrow.as_deref().unwrap_or(bytes);
    let mut vector =
        libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
    // SAFETY: the kernel only reads the buffer, and no more than `iov_len` bytes of it.
    unsafe { request(libc::PTRACE_SETREGSET, tid, note as usize, (&raw mut vector).cast()) }
        .map(drop)
}

pub(crate) fn siginfo(tid: i32) -> nix::Result<[u8; SIGINFO_SIZE]> {
    let mut info = [0; SIGINFO_SIZE];
    // SAFETY: the buffer has the size of a siginfo_t.
    unsafe { request(libc::PTRACE_GETSIGINFO, tid, 0, info.as_mut_ptr().cast()) }?;
    Ok(info)
}

pub(crate) fn set_siginfo(tid: i32, info: &[u8; SIGINFO_SIZE]) -> nix::Result<()> {
    // SAFETY: the buffer has the size of a siginfo_t, and the kernel only reads it.
    unsafe { request(libc::PTRACE_SETSIGINFO, tid, 0, info.as_ptr().cast_mut().cast()) }.map(drop)
}

/// The signal at `index` in the thread's own queue.
pub(crate) fn queued_siginfo(tid: i32, index: u64) -> Option<[u8; SIGINFO_SIZE]> {
    let mut info = [0; SIGINFO_SIZE];
    let which = libc::ptrace_peeksiginfo_args { off: index, flags: 0, nr: 1 };
    // SAFETY: one siginfo_t is asked for, and the buffer holds one.
    let count = unsafe {
        request(libc::PTRACE_PEEKSIGINFO, tid, &raw const which as usize, info.as_mut_ptr().cast())
    };
    (count == Ok(1)).then_some(info)
}

pub(crate) fn signal_mask(tid: i32) -> nix::Result<u64> {
    let mut mask = 0_u64;
    // SAFETY: the request is told the mask's size.
    unsafe { request(GET_SIGMASK, tid, size_of::<u64>(), (&raw mut mask).cast()) }?;
    Ok(mask)
}

pub(crate) fn set_signal_mask(tid: i32, mut mask: u64) -> nix::Result<()> {
    // SAFETY: the request is told the mask's size.
    unsafe { request(SET_SIGMASK, tid, size_of::<u64>(), (&raw mut mask).cast()) }.map(drop)
}

/// The address of the thread's restartable-sequence area, or 0. Linux 5.13 added the request.
pub(crate) fn rseq_area(tid: i32) -> nix::Result<u64> {
    let mut words = [0_u64; 3];
    // SAFETY: the request is told the buffer's size.
    unsafe {
        request(GET_RSEQ_CONFIGURATION, tid, size_of_val(&words), words.as_mut_ptr().cast())
    }?;
    Ok(words[0])
}

/// One of the thread's seccomp filters, counted from the oldest.
pub(crate) fn seccomp_filter(tid: i32, index: usize) -> nix::Result<Vec<libc::sock_filter>> {
    const GET_FILTER: c_uint = 0x420c;
    // SAFETY: with no buffer, the request only gives the filter's length.
    let length = unsafe { request(GET_FILTER, tid, index, std::ptr::null_mut()) }?;
    let empty = libc::sock_filter { code: 0, jt: 0, jf: 0, k: 0 };
    let mut filter = vec![empty; libc::BPF_MAXINSNS as usize];
    // SAFETY: the buffer has room for the longest filter that the kernel accepts.
    unsafe { request(GET_FILTER, tid, index, filter.as_mut_ptr().cast()) }?;
    filter.truncate(length as usize);
    Ok(filter)
}

/// Reads AArch64 memory tags into `tags`, one to a byte, and says how many it read.
pub(crate) fn read_tags(tid: i32, address: u64, tags: &mut [u8]) -> nix::Result<usize> {
    const PEEK_MTE_TAGS: c_uint = 33;
    transfer_tags(PEEK_MTE_TAGS, tid, address, tags)
}

/// Writes AArch64 memory tags, and says how many it wrote.
pub(crate) fn write_tags(tid: i32, address: u64, tags: &mut [u8]) -> nix::Result<usize> {
    const POKE_MTE_TAGS: c_uint = 34;
    transfer_tags(POKE_MTE_TAGS, tid, address, tags)
}

fn transfer_tags(which: c_uint, tid: i32, address: u64, tags: &mut [u8]) -> nix::Result<usize> {
    let mut vector = libc::iovec { iov_base: tags.as_mut_ptr().cast(), iov_len: tags.len() };
    // SAFETY: the kernel touches at most `iov_len` bytes of the buffer.
    unsafe { request(which, tid, address as usize, (&raw mut vector).cast()) }?;
    Ok(vector.iov_len)
}

/// The wait status of `tid` (of any child for -1), if one is ready.
pub(crate) fn try_wait(tid: i32) -> nix::Result<Option<(i32, c_int)>> {
    let mut status = 0;
    // SAFETY: `status` is a valid place for the result.
    let found = unsafe { libc::waitpid(tid, &raw mut status, libc::__WALL | libc::WNOHANG) };
    Errno::result(found).map(|found| (found != 0).then_some((found, status)))
}

/// Waits for SIGCHLD, which must be blocked, and says whether it came in time.
pub(crate) fn await_child_signal(timeout: Duration) -> bool {
    let (set, timeout) = (SigSet::from(Signal::SIGCHLD), TimeSpec::from(timeout));
    // SAFETY: both references are valid, and the siginfo may be null.
    unsafe { libc::sigtimedwait(set.as_ref(), std::ptr::null_mut(), timeout.as_ref()) > 0 }
}

/// Sends a signal to one thread. With signal 0, says whether it is a thread of `pid`.
pub(crate) fn signal_thread(pid: i32, tid: i32, signal: c_int) -> nix::Result<()> {
    // SAFETY: the call takes no pointer.
    Errno::result(unsafe { libc::syscall(libc::SYS_tgkill, pid, tid, signal) }).map(drop)
}

/// Sends a signal with its siginfo. The kernel allows that only for codes such as `SI_QUEUE`.
pub(crate) fn queue_signal(
    pid: i32,
    tid: i32,
    signal: c_int,
    info: &[u8; SIGINFO_SIZE],
) -> nix::Result<()> {
    // SAFETY: the buffer has the size of a siginfo_t, and the kernel only reads it.
    let result =
        unsafe { libc::syscall(libc::SYS_rt_tgsigqueueinfo, pid, tid, signal, info.as_ptr()) };
    Errno::result(result).map(drop)
}

/// Whether two tasks have one address space. Kernels may be built without the call.
pub(crate) fn share_memory(first: i32, second: i32) -> nix::Result<bool> {
    const KCMP_VM: c_int = 1;
    // SAFETY: the call takes no pointer.
    let order = unsafe { libc::syscall(libc::SYS_kcmp, first, second, KCMP_VM, 0, 0) };
    Errno::result(order).map(|order| order == 0)
}
