//! Output in columns.

use anyhow::Result;

use super::text::printable;
use crate::monitor::context::Context;

/// A longer cell pushes its own row out of line, rather than widen them all.
const MAX_WIDTH: usize = 60;

pub fn print_table<const N: usize>(
    context: &mut Context,
    titles: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let rows = rows.into_iter().map(|row| row.map(|cell| printable(&cell)));
    let rows: Vec<_> = [titles.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        let widths = rows.iter().map(|row| row[column].chars().count());
        widths.filter(|&width| width <= MAX_WIDTH).max().unwrap_or(0)
    });
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        context.say(cells.collect::<String>().trim_end())
    })
}

pub fn address(address: u64) -> String {
    format!("{address:#018x}")
}
