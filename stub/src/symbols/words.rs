//! The first stage of a lookup: a sorted table of words, each with the places where it occurs.

use std::collections::HashMap;
use std::ops::Range;

use super::name::search_form;

/// Where a word occurs: in which symbol of the shard, and how far into its name.
#[derive(Debug, Clone, Copy, Default)]
pub struct Place {
    pub symbol: u16,
    pub offset: u16,
}

#[derive(Debug, Default)]
pub struct Words {
    text: Box<[u8]>,
    /// Sorted by word. The places of one end where those of the next start.
    entries: Box<[Entry]>,
    places: Box<[Place]>,
}

#[derive(Debug)]
struct Entry {
    text: Range<u32>,
    first_place: u32,
}

#[derive(Default)]
pub struct WordsBuilder {
    numbers: HashMap<Box<[u8]>, u32, foldhash::fast::FixedState>,
    places: Vec<(u32, Place)>,
    form: Vec<u8>,
}

impl WordsBuilder {
    pub fn add(&mut self, word: &[u8], place: Place) {
        self.form.clear();
        self.form.extend(search_form(word));
        let number = self.numbers.get(&self.form[..]).copied().unwrap_or_else(|| {
            let number = self.numbers.len() as u32;
            self.numbers.insert(self.form[..].into(), number);
            number
        });
        self.places.push((number, place));
    }

    /// Only the distinct words are compared. The places, many times more, are counted into order.
    pub fn finish(self) -> Words {
        let mut words: Vec<_> = self.numbers.into_iter().collect();
        words.sort_unstable();
        let mut cursors = vec![0u32; words.len()];
        for &(number, _) in &self.places {
            cursors[number as usize] += 1;
        }
        let mut text = Vec::new();
        let mut next_place = 0;
        let entries = words.iter().map(|(word, number)| {
            let (start, first_place) = (text.len() as u32, next_place);
            text.extend_from_slice(word);
            next_place += std::mem::replace(&mut cursors[*number as usize], first_place);
            Entry { text: start..text.len() as u32, first_place }
        });
        let entries = entries.collect();
        let mut places = vec![Place::default(); self.places.len()];
        for (number, place) in self.places {
            let cursor = &mut cursors[number as usize];
            places[*cursor as usize] = place;
            *cursor += 1;
        }
        Words { text: text.into(), entries, places: places.into() }
    }
}

impl Words {
    /// The places of `word`, which is in its search form; or of all words that start with it.
    pub fn places(&self, word: &[u8], is_prefix: bool) -> &[Place] {
        let end = if is_prefix { after(word) } else { Some([word, &[0]].concat()) };
        let end = end.map_or(self.places.len(), |end| self.first_place_from(&end));
        &self.places[self.first_place_from(word)..end]
    }

    fn first_place_from(&self, word: &[u8]) -> usize {
        let index = self.entries.partition_point(|entry| {
            &self.text[entry.text.start as usize..entry.text.end as usize] < word
        });
        self.entries.get(index).map_or(self.places.len(), |entry| entry.first_place as usize)
    }
}

/// The least string above all that start with `prefix`, or `None` for the end of the table.
pub fn after(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte != 0xff)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}
