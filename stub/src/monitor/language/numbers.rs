//! Numbers, `$variables`, and lists of them such as `1 3-5 $n`.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use anyhow::{Context, Result, ensure};

use super::arguments::first_word;

pub type Variables = BTreeMap<String, i64>;

/// A decimal or `0x` number or a variable, with an optional `-`.
pub fn value(word: &str, variables: &Variables) -> Result<i64> {
    let (magnitude, sign) = word.strip_prefix('-').map_or((word, 1), |rest| (rest, -1));
    let value = if let Some(name) = magnitude.strip_prefix('$') {
        *variables
            .get(name)
            .with_context(|| format!("The variable ${name} is not set to an integer."))?
    } else {
        let (digits, radix) = magnitude.strip_prefix("0x").map_or((magnitude, 10), |hex| (hex, 16));
        // Addresses use all 64 bits.
        let number = u64::from_str_radix(digits, radix).ok();
        number.with_context(|| format!("Expected a number or a $variable, but got \"{word}\"."))?
            as i64
    };
    Ok(value.wrapping_mul(sign))
}

pub fn is_number(word: &str) -> bool {
    word.strip_prefix('-').unwrap_or(word).starts_with(|c: char| c.is_ascii_digit() || c == '$')
}

/// Ranges are kept whole, so `1-4000000000` costs no more than `1`.
pub struct NumberList(pub Vec<RangeInclusive<i64>>);

impl NumberList {
    /// Takes the list off the start of `text`. It ends at the first word that is no number.
    pub fn take(text: &mut &str, variables: &Variables) -> Result<NumberList> {
        let mut ranges = Vec::new();
        loop {
            let (word, rest) = first_word(text);
            if !is_number(word) {
                return Ok(NumberList(ranges));
            }
            let (low, high) = match word[1..].find('-') {
                Some(dash) => (&word[..=dash], &word[dash + 2..]),
                None => (word, word),
            };
            let (low, high) = (value(low, variables)?, value(high, variables)?);
            ensure!(low >= 0 && high >= 0, "\"{word}\" is negative.");
            ensure!(low > 0, "Expected numbers from 1 up or $variables, but got \"{word}\".");
            ensure!(low <= high, "The range \"{word}\" runs backwards.");
            ranges.push(low..=high);
            *text = rest;
        }
    }

    /// A list that is all of `text`.
    pub fn parse(mut text: &str, variables: &Variables) -> Result<NumberList> {
        let list = NumberList::take(&mut text, variables)?;
        ensure!(text.is_empty(), "Expected numbers from 1 up or $variables, but got \"{text}\".");
        Ok(list)
    }

    /// An empty list selects everything.
    pub fn selects(&self, number: i64) -> bool {
        self.0.is_empty() || self.0.iter().any(|range| range.contains(&number))
    }
}
