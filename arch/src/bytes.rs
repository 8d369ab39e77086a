//! Bounds-checked little-endian fields of a register set.

/// The `width` bytes at `offset`, cut or zero-extended to `size`.
pub fn field(set: &[u8], offset: usize, width: usize, size: usize) -> Option<Vec<u8>> {
    let mut value = set.get(offset..offset + width)?.to_vec();
    value.resize(size, 0);
    Some(value)
}

/// Stores `value`, cut or zero-extended to `width`, at `offset`.
pub fn set_field(set: &mut [u8], offset: usize, width: usize, value: &[u8]) -> Option<()> {
    let field = set.get_mut(offset..offset + width)?;
    let shared = width.min(value.len());
    field[..shared].copy_from_slice(&value[..shared]);
    field[shared..].fill(0);
    Some(())
}

/// The unsigned number in the `width` bytes, at most 8, at `offset`.
pub fn number(set: &[u8], offset: usize, width: usize) -> Option<u64> {
    let bytes = set.get(offset..offset + width)?;
    Some(bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte)))
}

/// A register set that is an array of 64-bit words.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Words<const N: usize>([[u8; 8]; N]);

impl<const N: usize> Words<N> {
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (words, []) = bytes.as_chunks() else { return None };
        words.try_into().ok().map(Self)
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_flattened()
    }

    pub fn get(&self, index: usize) -> u64 {
        u64::from_le_bytes(self.0[index])
    }

    pub fn set(&mut self, index: usize, value: u64) {
        self.0[index] = value.to_le_bytes();
    }
}
