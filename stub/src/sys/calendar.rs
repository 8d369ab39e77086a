//! Dates in the machine's time zone.

use std::ffi::CStr;

use nix::libc;

/// Formats seconds since 1970 as `ctime` does, without its newline.
pub(crate) fn local_time(seconds: i64) -> Option<String> {
    let mut text = [0u8; 64];
    // SAFETY: `ctime_r` reads one `time_t` and writes at most 26 bytes.
    if unsafe { libc::ctime_r(&raw const seconds, text.as_mut_ptr().cast()) }.is_null() {
        return None;
    }
    Some(CStr::from_bytes_until_nul(&text).ok()?.to_string_lossy().trim_end().to_owned())
}
