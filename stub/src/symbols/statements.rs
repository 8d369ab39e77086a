//! One line for each address of a DWARF unit, chosen as gdb chooses it.
//!
//! Optimized code has several rows at one address, and rows with no line. addr2line takes the last
//! row; gdb takes the last that starts a statement, and skips those with no line.

use std::path::PathBuf;

use gimli::{Reader, UnitRef};

struct Row {
    address: u64,
    file: u32,
    /// 0 ends a run of code.
    line: u32,
    is_statement: bool,
}

/// Sorted by address.
pub struct Statements(Vec<Row>);

impl Statements {
    /// As much of the unit's table as can be read.
    pub fn of<R: Reader>(unit: UnitRef<R>) -> Statements {
        let mut rows: Vec<Row> = Vec::new();
        let Some(mut program) = unit.line_program.clone().map(|program| program.rows()) else {
            return Statements(rows);
        };
        // The linker leaves address 0 for the functions that it has discarded.
        let mut is_discarded = false;
        while let Ok(Some((_, row))) = program.next_row() {
            let (address, is_end, is_statement) =
                (row.address(), row.end_sequence(), row.is_stmt());
            let line = row.line().filter(|_| !is_end).map_or(0, |line| line.get() as u32);
            is_discarded |= address == 0;
            let earlier = rows.last().filter(|last| last.address == address && last.line != 0);
            let is_outranked = earlier.is_some_and(|last| last.is_statement && !is_statement);
            if !is_discarded && (is_end || line != 0 && !is_outranked) {
                rows.truncate(rows.len() - usize::from(earlier.is_some()));
                rows.push(Row { address, file: row.file_index() as u32, line, is_statement });
            }
            is_discarded &= !is_end;
        }
        // One run may start where another ends.
        rows.sort_unstable_by_key(|row| (row.address, row.line != 0));
        Statements(rows)
    }

    /// The file and the line.
    pub fn at<R: Reader>(&self, unit: UnitRef<R>, address: u64) -> Option<(String, u32)> {
        let after = self.0.partition_point(|row| row.address <= address);
        let row = self.0[..after].last().filter(|row| row.line != 0)?;
        let header = unit.line_program.as_ref()?.header();
        let file = header.file(row.file.into())?;
        let directory = file.directory(header).filter(|_| file.directory_index() != 0);
        let [directory, name] =
            [directory, Some(file.path_name())].map(|part| unit.attr_string(part?).ok());
        let parts = [unit.comp_dir.clone(), directory, name].into_iter().flatten();
        let path: PathBuf =
            parts.filter_map(|part| Some(part.to_string_lossy().ok()?.into_owned())).collect();
        Some((path.display().to_string(), row.line))
    }
}
