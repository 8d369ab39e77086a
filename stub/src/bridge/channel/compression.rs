//! Messages as one zstd stream, so that each may refer to those before it.

use std::io::{self, Write};

use zstd::stream::raw::{CParameter, DParameter, Decoder, Operation};
use zstd::stream::write::Encoder;

/// The stream refers back 1 MiB. With the tables below, an end needs about 6 MiB at most.
const WINDOW_LOG: u32 = 20;
const TABLE_LOG: u32 = 18;
pub(super) const MAX_MESSAGE: usize = 2 << 20;
/// The level for links up to each rate: what a small board can compress as fast as they carry it.
const LEVELS: [(u64, i32); 3] = [(64 << 10, 19), (16 << 20, 5), (u64::MAX, -1)];

pub(super) struct Packer {
    encoder: Encoder<'static, Vec<u8>>,
    level: i32,
    is_flushed: bool,
}

fn level_for(rate: u64) -> i32 {
    LEVELS.iter().find(|(limit, _)| rate <= *limit).map_or(1, |(_, level)| *level)
}

impl Packer {
    pub(super) fn new(rate: u64) -> io::Result<Self> {
        let level = level_for(rate);
        let mut encoder = Encoder::new(Vec::new(), level)?;
        encoder.set_parameter(CParameter::WindowLog(WINDOW_LOG))?;
        if level > 1 {
            encoder.set_parameter(CParameter::HashLog(TABLE_LOG))?;
            encoder.set_parameter(CParameter::ChainLog(TABLE_LOG + 1))?;
        }
        Ok(Self { encoder, level, is_flushed: true })
    }

    pub(super) fn push(&mut self, message: &[u8], rate: u64) -> io::Result<()> {
        // A new level forgets the history, so it waits for a rate well beyond the limit.
        if [rate / 2, rate.saturating_mul(2)].iter().all(|&rate| level_for(rate) != self.level) {
            let ended = std::mem::replace(self, Self::new(rate)?).encoder.finish()?;
            *self.encoder.get_mut() = ended;
        }
        self.is_flushed = false;
        self.encoder.write_all(&(message.len() as u32).to_le_bytes())?;
        self.encoder.write_all(message)
    }

    /// The stream's bytes for all that was pushed.
    pub(super) fn take(&mut self) -> io::Result<Vec<u8>> {
        if !std::mem::replace(&mut self.is_flushed, true) {
            self.encoder.flush()?;
        }
        Ok(std::mem::take(self.encoder.get_mut()))
    }

    pub(super) fn held(&self) -> usize {
        self.encoder.get_ref().len() + usize::from(!self.is_flushed)
    }
}

pub(super) struct Unpacker {
    decoder: Decoder<'static>,
    packed: Vec<u8>,
    plain: Vec<u8>,
    piece: Vec<u8>,
    /// The decoder has given all that it has.
    is_dry: bool,
}

impl Unpacker {
    pub(super) fn new() -> io::Result<Self> {
        let mut decoder = Decoder::new()?;
        decoder.set_parameter(DParameter::WindowLogMax(WINDOW_LOG))?;
        let piece = vec![0; 64 << 10];
        Ok(Self { decoder, packed: Vec::new(), plain: Vec::new(), piece, is_dry: true })
    }

    pub(super) fn feed(&mut self, bytes: &[u8]) {
        self.packed.extend_from_slice(bytes);
    }

    pub(super) fn held(&self) -> usize {
        self.packed.len()
    }

    /// Expands no more than the next message needs, however well the stream compresses.
    pub(super) fn next(&mut self) -> io::Result<Option<Vec<u8>>> {
        loop {
            if let Some((length, rest)) = self.plain.split_first_chunk() {
                let length = u32::from_le_bytes(*length) as usize;
                if length > MAX_MESSAGE {
                    return Err(io::Error::other("a message is too long"));
                }
                if let Some(message) = rest.get(..length).map(<[u8]>::to_vec) {
                    self.plain.drain(..size_of::<u32>() + length);
                    return Ok(Some(message));
                }
            }
            if self.packed.is_empty() && self.is_dry {
                return Ok(None);
            }
            let status = self.decoder.run_on_buffers(&self.packed, &mut self.piece)?;
            self.packed.drain(..status.bytes_read);
            self.plain.extend_from_slice(&self.piece[..status.bytes_written]);
            self.is_dry = status.bytes_written < self.piece.len();
        }
    }
}
