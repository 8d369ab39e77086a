//! Compressed ELF sections.

use std::io::Read;

use anyhow::{Context, Result, anyhow, bail, ensure};
use goblin::container::Ctx;
use goblin::elf::compression_header::{CompressionHeader, ELFCOMPRESS_ZLIB};

const ELFCOMPRESS_ZSTD: u32 = 2;
/// The most that a compressed section may expand to.
pub const MAX_EXPANDED: usize = 512 << 20;

/// `stored` starts with a compression header, or as a `.zdebug` section does.
pub fn expand(stored: &[u8], context: Ctx) -> Result<Vec<u8>> {
    let (kind, header) = match stored.first_chunk().context("it has no header")? {
        b"ZLIB" => (ELFCOMPRESS_ZLIB, 12),
        kind => (u32::from_le_bytes(*kind), CompressionHeader::size(context)),
    };
    let data = stored.get(header..).context("it has no header")?;
    match kind {
        ELFCOMPRESS_ZLIB => {
            miniz_oxide::inflate::decompress_to_vec_zlib_with_limit(data, MAX_EXPANDED)
                .map_err(|error| anyhow!("{error}"))
        }
        ELFCOMPRESS_ZSTD => unzstd(data),
        _ => bail!("compression of type {kind} is not supported"),
    }
}

fn unzstd(data: &[u8]) -> Result<Vec<u8>> {
    let mut expanded = Vec::new();
    zstd::Decoder::with_buffer(data)?.take(MAX_EXPANDED as u64 + 1).read_to_end(&mut expanded)?;
    ensure!(expanded.len() <= MAX_EXPANDED, "it expands to over {} MiB", MAX_EXPANDED >> 20);
    Ok(expanded)
}
