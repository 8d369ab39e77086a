//! Pieces of the targets' files, kept on this machine under their hashes; and this machine's own
//! files, where they are the same.
//!
//! A piece is the file `pieces-1/XX/REST`, where `1` is the format and the rest is the hash of its
//! bytes. No name comes from the stub, and a piece is checked whenever it is read. So there is no
//! index to lock or to lose, and no target can spoil what another is given.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};
use std::time::SystemTime;

use ferrule_protocol::encoding::hex;
use nix::libc::{O_NOCTTY, O_NOFOLLOW, O_NONBLOCK};

use crate::bridge::messages::{Hash, Piece, hash};

const FORMAT: &str = "pieces-1";
/// A smaller file that is not ELF may be a secret that a stub could guess, and have confirmed.
const MIN_TWIN: u64 = 64 << 10;
/// What a file takes on disk at least.
const DISK_BLOCK: u64 = 4096;

#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    /// In bytes. Zero keeps nothing.
    pub(crate) limit: u64,
    pub(crate) sysroots: Vec<PathBuf>,
}

pub(super) struct Store {
    directory: Option<PathBuf>,
    settings: Settings,
    /// How many bytes have been added since the store was last measured.
    added: u64,
    is_writable: bool,
    complaint: Option<String>,
}

/// `$XDG_CACHE_HOME/ferrule`
pub(super) fn home() -> Option<PathBuf> {
    let absolute =
        |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(
        absolute("XDG_CACHE_HOME")
            .or_else(|| Some(absolute("HOME")?.join(".cache")))?
            .join("ferrule"),
    )
}

impl Store {
    pub(super) fn open(home: Option<PathBuf>, settings: Settings) -> Self {
        let mut store =
            Self { directory: None, settings, added: 0, is_writable: true, complaint: None };
        if let Some(directory) =
            home.map(|home| home.join(FORMAT)).filter(|_| store.settings.limit > 0)
        {
            match make_private(&directory) {
                Ok(()) => store.directory = Some(directory),
                Err(error) => store.complain(&directory, &error),
            }
        }
        store
    }

    fn complain(&mut self, directory: &Path, error: &io::Error) {
        self.is_writable = false;
        self.complaint = Some(format!(
            "Cannot keep files in {}: {error}. Going on without.",
            directory.display()
        ));
    }

    pub(super) fn take_complaint(&mut self) -> Option<String> {
        self.complaint.take()
    }

    fn path(&self, hash: &Hash) -> Option<PathBuf> {
        Some(self.directory.as_ref()?.join(hex(&hash[..1])).join(hex(&hash[1..])))
    }

    /// It may still turn out to be damaged.
    pub(super) fn has(&self, hash: &Hash) -> bool {
        self.path(hash).is_some_and(|path| path.exists())
    }

    pub(super) fn get(&self, piece: &Piece) -> Option<Vec<u8>> {
        let file = OpenOptions::new()
            .read(true)
            .custom_flags(O_NOFOLLOW | O_NONBLOCK)
            .open(self.path(&piece.hash)?)
            .ok()?;
        let mut bytes = vec![0; piece.length as usize];
        file.read_exact_at(&mut bytes, 0).ok().filter(|()| hash(&bytes) == piece.hash)?;
        // Without this it is merely dropped sooner.
        let _ = file.set_modified(SystemTime::now());
        Some(bytes)
    }

    /// `bytes` must have this hash.
    pub(super) fn put(&mut self, hash: &Hash, bytes: &[u8]) {
        let Some(path) = self.path(hash).filter(|_| self.is_writable) else { return };
        let draft = path.with_extension(std::process::id().to_string());
        if let Err(error) = write_whole(&draft, &path, bytes) {
            // There may be no draft. One that stays is dropped in its turn.
            let _ = fs::remove_file(&draft);
            return self.complain(&self.directory.clone().unwrap_or_default(), &error);
        }
        self.added += (bytes.len() as u64).next_multiple_of(DISK_BLOCK);
        if self.added > self.settings.limit / 8 {
            self.trim();
        }
    }

    /// Drops the pieces that were used longest ago, leaving room to add an eighth.
    fn trim(&mut self) {
        let Some(directory) = self.directory.as_ref().filter(|_| self.added > 0) else { return };
        self.added = 0;
        let entries = |directory: &Path| fs::read_dir(directory).into_iter().flatten().flatten();
        let files = entries(directory).flat_map(|group| entries(&group.path()));
        let mut files: Vec<_> = files
            .filter_map(|file| {
                let metadata = file.metadata().ok()?;
                Some((
                    metadata.modified().ok()?,
                    metadata.len().next_multiple_of(DISK_BLOCK),
                    file.path(),
                ))
            })
            .collect();
        files.sort_by(|one, other| other.cmp(one));
        let mut total = 0;
        for (_, size, path) in files {
            total += size;
            if total > self.settings.limit / 8 * 7 {
                // Another bridge may have got there first.
                let _ = fs::remove_file(path);
            }
        }
    }

    /// A file on this machine that may be the same as the target's file at `path`.
    pub(super) fn twin(&self, path: &[u8], size: u64, is_elf: bool) -> Option<File> {
        let path = Path::new(OsStr::from_bytes(path)).strip_prefix("/").ok()?;
        let is_kernels = ["proc", "sys", "dev"].iter().any(|top| path.starts_with(top));
        let plain = |root: &Path| {
            !(root == Path::new("/")
                && (is_kernels || path.components().any(|part| part == Component::ParentDir)))
        };
        let roots = self.settings.sysroots.iter().map(PathBuf::as_path).chain([Path::new("/")]);
        roots.filter(|root| plain(root)).map(|root| root.join(path)).find_map(|path| {
            // Opening anything else can block, or have effects.
            path.metadata().ok().filter(|file| file.is_file() && file.len() == size)?;
            let file = OpenOptions::new()
                .read(true)
                .custom_flags(O_NONBLOCK | O_NOCTTY)
                .open(path)
                .ok()?;
            let mut magic = [0; 4];
            file.read_exact_at(&mut magic, 0).ok()?;
            (size >= MIN_TWIN || (is_elf && magic == *b"\x7fELF")).then_some(file)
        })
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.trim();
    }
}

fn make_private(directory: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    let metadata = fs::metadata(directory)?;
    if metadata.uid() != nix::unistd::geteuid().as_raw() {
        return Err(io::Error::other("it belongs to another user"));
    }
    match metadata.mode() & 0o077 {
        0 => Ok(()),
        _ => fs::set_permissions(directory, fs::Permissions::from_mode(0o700)),
    }
}

/// No other bridge ever sees a part of it.
fn write_whole(draft: &Path, path: &Path, bytes: &[u8]) -> io::Result<()> {
    let create = || {
        OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .custom_flags(O_NOFOLLOW)
            .open(draft)
    };
    let mut file = create().or_else(|_| {
        DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
        create()
    })?;
    file.write_all(bytes)?;
    match fs::rename(draft, path) {
        // Another bridge has trimmed the store meanwhile.
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

pub(super) fn digest(file: &File) -> Option<[u8; 32]> {
    let size = file.metadata().ok()?.len();
    Some(blake3::Hasher::new().update_reader(file.take(size)).ok()?.finalize().into())
}
