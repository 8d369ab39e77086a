//! The secret that both ends share, and its file: one line, `ferrule-key-1:` and 64 hex digits.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use ferrule_protocol::encoding::{hex, unhex};

const NAME: &str = "ferrule-key-";
const VERSION: &str = "1";
/// Room for any padding that an editor adds. The path may name something endless.
const MAX_FILE: u64 = 4096;

#[derive(Clone, PartialEq)]
pub(crate) struct Key(pub(super) [u8; 32]);

#[derive(Debug, thiserror::Error)]
#[error("Cannot use the key {}: {cause}.", path.display())]
pub(crate) struct Error {
    path: PathBuf,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error("there is no such file (`ferrule new-key FILE` makes one)")]
    Missing,
    #[error("its mode is {0:04o}, which lets other users at it (chmod 600 it)")]
    Exposed(u32),
    #[error("it is not a file that `ferrule new-key` made")]
    Foreign,
    #[error("it is in format {0}, and this Ferrule knows only format {VERSION}")]
    Version(u32),
    #[error("it is damaged or cut short, since a key has 64 hex digits")]
    Damaged,
    #[error("{0}")]
    System(io::Error),
}

impl Key {
    /// Writes a new key to a file that must not exist yet.
    pub(crate) fn create(path: &Path) -> anyhow::Result<()> {
        let failed = |error| anyhow::anyhow!("Cannot create the key {}: {error}.", path.display());
        let line = format!("{NAME}{VERSION}:{}\n", hex(&random::<32>().map_err(failed)?));
        let mut file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)
            .map_err(failed)?;
        // The umask may have taken the owner's own rights away.
        file.set_permissions(fs::Permissions::from_mode(0o600))
            .and_then(|()| file.write_all(line.as_bytes()))
            .and_then(|()| file.sync_all())
            .map_err(|error| {
                // The first error is the one to report.
                let _ = fs::remove_file(path);
                failed(error)
            })
    }

    pub(crate) fn load(path: &Path) -> Result<Self, Error> {
        read_private(path)
            .and_then(|text| Self::parse(&text))
            .map_err(|cause| Error { path: path.into(), cause })
    }

    /// A key is often pasted, so all that is not visible ASCII is passed over: byte order marks,
    /// line ends, blanks of any kind, and the zeros of UTF-16.
    fn parse(text: &[u8]) -> Result<Self, Cause> {
        let text: String = text
            .iter()
            .filter(|byte| byte.is_ascii_graphic())
            .map(|&byte| char::from(byte))
            .collect();
        let fields = text.strip_prefix(NAME).and_then(|rest| rest.split_once(':'));
        match fields.ok_or(Cause::Foreign)? {
            (VERSION, digits) => unhex(digits.as_bytes())
                .and_then(|bytes| bytes.try_into().ok())
                .map(Self)
                .ok_or(Cause::Damaged),
            (version, _) => Err(version.parse().map_or(Cause::Foreign, Cause::Version)),
        }
    }
}

fn read_private(path: &Path) -> Result<Vec<u8>, Cause> {
    let file = File::open(path).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => Cause::Missing,
        _ => Cause::System(error),
    })?;
    let metadata = file.metadata().map_err(Cause::System)?;
    let mode = metadata.permissions().mode() & 0o7777;
    if mode & 0o066 != 0 && !metadata.is_dir() {
        return Err(Cause::Exposed(mode));
    }
    let mut text = Vec::new();
    file.take(MAX_FILE).read_to_end(&mut text).map_err(Cause::System)?;
    Ok(text)
}

pub(super) fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pasted_key_is_the_same_key() {
        let line = format!("ferrule-key-1:{}", "a1".repeat(32));
        let utf16 =
            format!("\u{feff}{line}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let (head, tail) = line.split_at(40);
        let texts = [
            format!("\u{feff}{line}\r\n"),
            format!("\n \t{line}\u{a0} \n\n"),
            format!("{head}\r\n  {tail}"),
            line.replace("a1", "A1"),
        ];
        for text in texts.map(String::into_bytes).into_iter().chain([utf16]) {
            assert_eq!(Key::parse(&text).unwrap().0, [0xa1; 32]);
        }
    }

    #[test]
    fn what_is_wrong_with_a_key_is_named() {
        assert!(matches!(Key::parse(b""), Err(Cause::Foreign)));
        assert!(matches!(Key::parse(b"ferrule-key-1:a1a1"), Err(Cause::Damaged)));
        assert!(matches!(Key::parse(b"ferrule-key-2:a1a1"), Err(Cause::Version(2))));
    }
}
