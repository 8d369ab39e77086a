//! Getting a userfaultfd for the program's memory. Only the program itself can make one.
//!
//! It has to hear of the kernel's writes too, which takes a privilege. A program that lacks it is
//! handed /dev/userfaultfd for a moment. No descriptor stays in the program.

use std::fs::File;
use std::io::IoSlice;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};

use crate::inferior::fast::Scene;
use crate::inferior::tracee::Loan;
use crate::inferior::{Error, Pid, Result};
use crate::sys::userfault::copy_descriptor;

const FLAGS: u64 = (libc::O_CLOEXEC | libc::O_NONBLOCK) as u64;
const SCRATCH: u64 = 4096;
/// Stands for a descriptor that is yet to be made, when asking whether it could be closed.
const SOME_DESCRIPTOR: u64 = 3;

pub(super) fn obtain(scene: &mut Scene) -> Result<OwnedFd> {
    // No other thread may see a descriptor come and go.
    scene.pause.require()?;
    let tid = scene.crew.choose(scene.memory, "userfaultfd", with(&[FLAGS]))?;
    let pid = scene.crew.thread(tid)?.pid();
    let mut loan = scene.crew.borrow(tid, scene.memory)?;
    loan.permits("close", with(&[SOME_DESCRIPTOR]))?;
    let number = match loan.call("userfaultfd", with(&[FLAGS])) {
        Err(Error::System(Errno::EPERM)) => through_device(&mut loan, pid)?,
        Err(Error::System(Errno::ENOSYS)) => {
            return Err(Error::Refused("the kernel has no userfaultfd"));
        }
        outcome => outcome?,
    };
    let copy = take(&mut loan, pid, number)?;
    // A thread may have a table of descriptors apart from its leader's.
    let kind = std::fs::read_link(format!("/proc/self/fd/{}", copy.as_raw_fd()))?;
    if kind.as_os_str() == "anon_inode:[userfaultfd]" { Ok(copy) } else { Err(Errno::EBADF.into()) }
}

fn with(given: &[u64]) -> [u64; 6] {
    std::array::from_fn(|index| given.get(index).copied().unwrap_or(0))
}

/// Moves a descriptor from the program to the stub.
fn take(loan: &mut Loan, pid: Pid, number: u64) -> Result<OwnedFd> {
    let copy = copy_descriptor(pid.0, number as i32).map_err(Error::System);
    loan.call("close", with(&[number])).and(copy)
}

fn through_device(loan: &mut Loan, pid: Pid) -> Result<u64> {
    const NEW: u64 = 0xaa00;
    const UNPRIVILEGED: &str =
        "userfaultfd needs root, access to /dev/userfaultfd or vm.unprivileged_userfaultfd=1";
    let device = File::options().read(true).write(true).open("/dev/userfaultfd");
    let device = device.map_err(|_| Error::Refused(UNPRIVILEGED))?;
    let protection = (libc::PROT_READ | libc::PROT_WRITE) as u64;
    let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as u64;
    loan.permits("munmap", with(&[0, SCRATCH]))?;
    let scratch = loan.call("mmap", with(&[0, SCRATCH, protection, flags, u64::MAX]))?;
    let received = hand_over(loan, pid, &device, scratch);
    let unmapped = loan.call("munmap", with(&[scratch, SCRATCH]));
    let received = received?;
    let made = unmapped.and_then(|_| loan.call("ioctl", with(&[received, NEW, FLAGS])));
    loan.call("close", with(&[received])).and(made)
}

/// Gives the program a copy of `file` through a pair of sockets, and returns its number there.
fn hand_over(loan: &mut Loan, pid: Pid, file: &File, scratch: u64) -> Result<u64> {
    let kind = (libc::SOCK_DGRAM | libc::SOCK_CLOEXEC) as u64;
    loan.call("socketpair", with(&[libc::AF_UNIX as u64, kind, 0, scratch]))?;
    let ends = loan.memory().word(scratch)?;
    let (near, far) = (ends >> 32, ends & u64::from(u32::MAX));
    let received = take(loan, pid, near).and_then(|near| {
        let rights = [ControlMessage::ScmRights(&[file.as_raw_fd()])];
        sendmsg::<()>(near.as_raw_fd(), &[IoSlice::new(&[])], &rights, MsgFlags::empty(), None)?;
        receive_descriptor(loan, far, scratch)
    });
    loan.call("close", with(&[far])).and(received)
}

fn receive_descriptor(loan: &mut Loan, socket: u64, scratch: u64) -> Result<u64> {
    const CONTROL_HEADER: u64 = 16;
    let control = scratch + size_of::<libc::msghdr>() as u64;
    // A `msghdr` with no name and no data, and room for one descriptor.
    let header = [0, 0, 0, 0, control, CONTROL_HEADER + 8, 0];
    loan.memory().write_raw(scratch, &header.map(u64::to_ne_bytes).concat())?;
    let flags = (libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC) as u64;
    loan.call("recvmsg", with(&[socket, scratch, flags]))?;
    if loan.memory().word(control)? != CONTROL_HEADER + 4 {
        return Err(Errno::EMFILE.into());
    }
    Ok(u32::from_ne_bytes(loan.memory().array(control + CONTROL_HEADER)?).into())
}
