//! Links a release build statically, so that it runs wherever it is copied.
//!
//! The usual switch, `-C target-feature=+crt-static`, cannot be set from a manifest, and without
//! `--target` it breaks procedural macros. So the linker is shown stand-ins for the shared
//! libraries that rustc asks for, and each leads to the static archives.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    let setting = |name| env::var(name).unwrap_or_default();
    let wanted = setting("PROFILE") == "release" && setting("CARGO_CFG_TARGET_ENV") == "gnu";
    if !wanted || setting("CARGO_CFG_TARGET_FEATURE").contains("crt-static") {
        return Ok(());
    }
    let linker = env::var("RUSTC_LINKER").unwrap_or("cc".into());
    let needed = ["rcrt1.o", "libc.a", "libgcc_eh.a"];
    if let Some(missing) = needed.iter().find(|file| !has_file(&linker, file)) {
        println!("cargo::warning={linker} has no {missing}, so ferrule is linked dynamically");
        return Ok(());
    }
    let directory = PathBuf::from(setting("OUT_DIR"));
    for name in ["c", "dl", "m", "pthread", "rt", "util", "gcc_s"] {
        let own = if name == "gcc_s" { String::new() } else { format!("-l:lib{name}.a") };
        let script = format!("GROUP({own} -l:libgcc_eh.a -l:libgcc.a -l:libc.a)\n");
        fs::write(directory.join(format!("lib{name}.so")), script)?;
    }
    println!("cargo::rustc-link-arg-bins=-L{}", directory.display());
    println!("cargo::rustc-link-arg-bins=-static-pie");
    Ok(())
}

/// The compiler prints a whole path only for a file that it has.
fn has_file(compiler: &str, file: &str) -> bool {
    let output = Command::new(compiler).arg(format!("-print-file-name={file}")).output();
    output.is_ok_and(|output| Path::new(&*String::from_utf8_lossy(&output.stdout)).is_absolute())
}
