//! A stopped child process with some memory to run code in.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::ptr::null_mut;

use ferrule_arch::DebugWrite;

pub const ARENA_SIZE: u64 = 16 << 20;

/// The signal that stopped the child.
#[derive(Clone, Copy, Debug)]
pub struct Stop {
    pub signal: i32,
    pub code: i32,
    pub address: u64,
}

pub struct Tracee {
    pid: libc::pid_t,
    memory: File,
    /// Readable, writable and executable, with an inaccessible page before it.
    pub arena: u64,
}

pub fn hwcaps() -> (u64, u64) {
    // SAFETY: getauxval takes any key.
    unsafe { (libc::getauxval(libc::AT_HWCAP), libc::getauxval(libc::AT_HWCAP2)) }
}

impl Tracee {
    pub fn spawn() -> Self {
        const GUARD: usize = 64 << 10;
        let size = GUARD + ARENA_SIZE as usize;
        // SAFETY: the mapping is new and only the child uses it. The child of this threaded process
        // makes nothing but system calls.
        let (pid, arena) = unsafe {
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
            let mapping = libc::mmap(null_mut(), size, libc::PROT_NONE, flags, -1, 0);
            assert_ne!(mapping, libc::MAP_FAILED);
            let (arena, all) =
                (mapping.byte_add(GUARD), libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC);
            assert_eq!(libc::mprotect(arena, size - GUARD, all), 0);
            let pid = libc::fork();
            if pid == 0 {
                libc::ptrace(libc::PTRACE_TRACEME, 0, 0_usize, 0_usize);
                libc::kill(libc::getpid(), libc::SIGSTOP);
                libc::_exit(1);
            }
            libc::munmap(mapping, size);
            (pid, arena as u64)
        };
        assert!(pid > 0);
        let memory = File::options().read(true).write(true).open(format!("/proc/{pid}/mem"));
        let tracee = Self { pid, memory: memory.unwrap(), arena };
        assert_eq!(tracee.wait().signal, libc::SIGSTOP);
        tracee.request(libc::PTRACE_SETOPTIONS, 0, libc::PTRACE_O_EXITKILL as usize);
        tracee
    }

    fn try_request(&self, request: libc::c_uint, address: usize, data: usize) -> libc::c_long {
        // SAFETY: each caller in this file passes the buffer that its request needs.
        unsafe { libc::ptrace(request, self.pid, address, data) }
    }

    fn request(&self, request: libc::c_uint, address: usize, data: usize) {
        let result = self.try_request(request, address, data);
        assert_eq!(
            result,
            0,
            "ptrace {request:#x} {address:#x}: {}",
            std::io::Error::last_os_error()
        );
    }

    fn wait(&self) -> Stop {
        let mut status = 0;
        // SAFETY: status is a valid place for the result.
        assert_eq!(unsafe { libc::waitpid(self.pid, &mut status, 0) }, self.pid);
        assert!(libc::WIFSTOPPED(status), "status {status:#x}");
        let mut info = [0_u64; 16];
        self.request(libc::PTRACE_GETSIGINFO, 0, info.as_mut_ptr() as usize);
        Stop { signal: info[0] as i32, code: info[1] as i32, address: info[2] }
    }

    pub fn step(&self) -> Stop {
        self.request(libc::PTRACE_SINGLESTEP, 0, 0);
        self.wait()
    }

    pub fn run(&self) -> Stop {
        self.request(libc::PTRACE_CONT, 0, 0);
        self.wait()
    }

    pub fn fetch(&self, note: u32, capacity: usize) -> Option<Vec<u8>> {
        let mut set = vec![0; capacity];
        let mut vector = [set.as_mut_ptr() as usize, capacity];
        let result =
            self.try_request(libc::PTRACE_GETREGSET, note as usize, vector.as_mut_ptr() as usize);
        set.truncate(vector[1]);
        (result == 0).then_some(set)
    }

    pub fn store(&self, note: u32, set: &[u8]) {
        let mut vector = [set.as_ptr() as usize, set.len()];
        self.request(libc::PTRACE_SETREGSET, note as usize, vector.as_mut_ptr() as usize);
    }

    pub fn apply(&self, writes: Vec<DebugWrite>) {
        for write in writes {
            match write {
                DebugWrite::User { offset, value } => {
                    self.request(libc::PTRACE_POKEUSER, offset, value as usize)
                }
                DebugWrite::Set { note, bytes } => self.store(note, &bytes),
            }
        }
    }

    /// Reads and zeroes a word of the user area.
    pub fn take_user(&self, offset: usize) -> u64 {
        let value = self.try_request(libc::PTRACE_PEEKUSER, offset, 0);
        self.request(libc::PTRACE_POKEUSER, offset, 0);
        value as u64
    }

    pub fn read(&self, address: u64, length: u64) -> Vec<u8> {
        let mut bytes = vec![0; length as usize];
        self.memory.read_exact_at(&mut bytes, address).unwrap();
        bytes
    }

    pub fn write(&self, address: u64, bytes: &[u8]) {
        self.memory.write_all_at(bytes, address).unwrap();
    }
}

impl Drop for Tracee {
    fn drop(&mut self) {
        // SAFETY: the pid is this value's own child, which has not been reaped.
        unsafe {
            libc::kill(self.pid, libc::SIGKILL);
            libc::waitpid(self.pid, null_mut(), 0);
        }
    }
}
