//! Finds the separate file that holds a stripped module's symbols.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::elf::{Elf, open_regular};
use super::window::{Window, until_nul};

pub struct DebugSearch<'a> {
    /// The program's root directory, which is searched before the stub's own.
    pub root: &'a Path,
    pub directories: &'a [PathBuf],
}

impl DebugSearch<'_> {
    /// Tries the build ID and then `.gnu_debuglink`, in the places where gdb looks, unless
    /// nothing has been stripped.
    pub fn find(
        &self,
        elf: &Elf,
        path: &Path,
        warnings: &mut Vec<String>,
    ) -> Option<(Elf, PathBuf)> {
        if elf.section(".symtab").and(elf.section(".debug_info")).is_some() {
            return None;
        }
        let build_id = elf.build_id();
        let link = debug_link(elf);
        let mut candidates = Vec::new();
        candidates.extend(build_id.iter().flat_map(|id| self.by_build_id(id)));
        if let (Some((name, _)), Some(home)) = (&link, path.parent()) {
            candidates.extend([home.join(name), home.join(".debug").join(name)]);
            candidates.extend(self.directories.iter().map(|top| under(top, home).join(name)));
        }
        for candidate in candidates.into_iter().filter(|candidate| candidate != path) {
            let Some(image) = self.open(&candidate) else { continue };
            let problem = match Elf::with_sections(image.clone()) {
                Ok(debug) => {
                    // Build IDs spare us the checksum of a file that can be gigabytes long.
                    let belongs = match (&build_id, debug.build_id_by_section()) {
                        (Some(wanted), Some(found)) => *wanted == found,
                        _ => link.as_ref().is_some_and(|(_, crc)| checksum(&image) == Some(*crc)),
                    };
                    if belongs {
                        return Some((debug, candidate));
                    }
                    "it is from another build".into()
                }
                Err(error) => format!("{error:#}"),
            };
            warnings.push(format!("ignored {}: {problem}", candidate.display()));
        }
        None
    }

    /// The file into which `dwz` has moved the DWARF that several modules share.
    pub fn find_supplement(&self, elf: &Elf, path: &Path) -> Option<Elf> {
        let link = elf.contents_of(".gnu_debugaltlink").ok()?.read().ok()?;
        let name = until_nul(&link);
        let id = link.get(name.len() + 1..)?;
        let named = path.parent()?.join(OsStr::from_bytes(name));
        [named].into_iter().chain(self.by_build_id(id)).find_map(|candidate| {
            let shared = Elf::with_sections(self.open(&candidate)?).ok()?;
            (shared.build_id_by_section()? == id).then_some(shared)
        })
    }

    pub fn open(&self, path: &Path) -> Option<Window> {
        open_regular(&under(self.root, path)).or_else(|| open_regular(path))
    }

    fn by_build_id(&self, id: &[u8]) -> Vec<PathBuf> {
        let [first, rest @ ..] = id else { return Vec::new() };
        let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
        let name = format!(".build-id/{first:02x}/{rest}.debug");
        self.directories.iter().map(|directory| directory.join(&name)).collect()
    }
}

/// `path` as seen below `root`.
pub fn under(root: &Path, path: &Path) -> PathBuf {
    root.join(path.strip_prefix("/").unwrap_or(path))
}

fn debug_link(elf: &Elf) -> Option<(PathBuf, u32)> {
    let section = elf.contents_of(".gnu_debuglink").ok()?.read().ok()?;
    let name = Path::new(OsStr::from_bytes(until_nul(&section))).file_name()?;
    Some((name.into(), u32::from_le_bytes(*section.last_chunk()?)))
}

fn checksum(image: &Window) -> Option<u32> {
    const BATCH: u64 = 256 << 10;
    static CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
    let mut digest = CRC.digest();
    for offset in (0..image.len()).step_by(BATCH as usize) {
        digest.update(&image.at_most(offset, BATCH).ok()?.read().ok()?);
    }
    Some(digest.finalize())
}
