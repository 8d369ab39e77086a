//! The memory that a compiled condition may read by itself.
//!
//! If a thread faults while it blocks or ignores the signal, the kernel discards the program's
//! handler. So a detour reads only what its table lists, and traps for anything else. The stub then
//! reads in its stead, and adds the mapping to the table.

use std::ops::Range;

use nix::libc::PROT_READ;

use crate::host::maps::Mapping;
use crate::inferior::Result;
use crate::inferior::fast::Scene;

const ENTRY_SIZE: usize = 16;

pub(super) struct Table {
    address: u64,
    capacity: usize,
    ranges: Vec<Range<u64>>,
}

impl Table {
    pub(super) fn new(address: u64, capacity: usize) -> Self {
        Self { address, capacity, ranges: Vec::new() }
    }

    pub(super) fn clear(&mut self, scene: &Scene) -> Result<()> {
        if !self.ranges.is_empty() {
            scene.pause.require()?;
            scene.memory.write_raw(self.address, &vec![0; ENTRY_SIZE * self.ranges.len()])?;
            self.ranges.clear();
        }
        Ok(())
    }

    /// Adds the mappings of addresses that the stub has just read.
    pub(super) fn learn(&mut self, scene: &Scene, addresses: &[u64]) -> Result<()> {
        let mut mappings = None;
        for address in addresses {
            if self.ranges.iter().any(|range| range.contains(address)) {
                continue;
            }
            let mappings = match &mut mappings {
                Some(known) => known,
                None => mappings.insert(scene.image()?.mappings()?),
            };
            if let Some(range) = readable_around(mappings, *address) {
                self.add(scene, range)?;
            }
        }
        Ok(())
    }

    fn add(&mut self, scene: &Scene, range: Range<u64>) -> Result<()> {
        if self.ranges.len() == self.capacity {
            self.clear(scene)?;
        }
        let entry = self.address + (ENTRY_SIZE * self.ranges.len()) as u64;
        scene.memory.write_raw(entry, &range.start.to_ne_bytes())?;
        scene.memory.write_raw(entry + 8, &(range.end - range.start).to_ne_bytes())?;
        self.ranges.push(range);
        Ok(())
    }
}

fn readable_around(mappings: &[Mapping], address: u64) -> Option<Range<u64>> {
    let mapping = mappings.iter().find(|mapping| mapping.range.contains(&address))?;
    // The stub can read what the program cannot.
    mapping.allows(PROT_READ).then(|| mapping.range.clone())
}
