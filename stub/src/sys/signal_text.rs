//! The C library's descriptions of signals.

use std::ffi::CStr;

pub(crate) fn describe_signal(signal: i32) -> String {
    // SAFETY: strsignal takes any number, and returns null or a string that stays valid until
    // this thread calls it again. The string is copied before that.
    unsafe {
        let text = nix::libc::strsignal(signal);
        if text.is_null() { String::new() } else { CStr::from_ptr(text).to_string_lossy().into() }
    }
}
