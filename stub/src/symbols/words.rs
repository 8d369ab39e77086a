//! The first stage of a lookup: a sorted table of words, each with the places where it occurs.

use std::collections::HashMap;

use super::name::search_form;

/// The start of a word's search form, padded with zeros. The second stage sees the whole name, so
/// words that share a key only cost it a few more candidates.
type Key = [u8; 12];

fn key(word: impl IntoIterator<Item = u8>) -> Key {
    let mut key = Key::default();
    key.iter_mut().zip(word).for_each(|(slot, byte)| *slot = byte);
    key
}

/// Where a word occurs: in which symbol of the shard, and how far into its name.
#[derive(Debug, Clone, Copy, Default)]
pub struct Place {
    pub symbol: u16,
    pub offset: u16,
}

#[derive(Debug, Default)]
pub struct Words {
    /// Sorted, each with its first place. The places of one end where those of the next start.
    keys: Box<[(Key, u32)]>,
    places: Box<[Place]>,
}

#[derive(Default)]
pub struct WordsBuilder {
    numbers: HashMap<Key, u32, foldhash::fast::FixedState>,
    places: Vec<(u32, Place)>,
}

impl WordsBuilder {
    pub fn add(&mut self, word: &[u8], place: Place) {
        let next = self.numbers.len() as u32;
        self.places.push((*self.numbers.entry(key(search_form(word))).or_insert(next), place));
    }

    /// Only the distinct keys are compared. The places, many times more, are counted into order.
    pub fn finish(self) -> Words {
        let mut keys: Box<[_]> = self.numbers.into_iter().collect();
        keys.sort_unstable();
        let mut cursors = vec![0u32; keys.len()];
        for &(number, _) in &self.places {
            cursors[number as usize] += 1;
        }
        let mut next_place = 0;
        for (_, slot) in &mut keys {
            let number = std::mem::replace(slot, next_place);
            next_place += std::mem::replace(&mut cursors[number as usize], next_place);
        }
        let mut places = vec![Place::default(); self.places.len()];
        for (number, place) in self.places {
            let cursor = &mut cursors[number as usize];
            places[*cursor as usize] = place;
            *cursor += 1;
        }
        Words { keys, places: places.into() }
    }
}

impl Words {
    /// At least the places of `word`, which is in its search form, or of all words that start so.
    pub fn places(&self, word: &[u8], is_prefix: bool) -> &[Place] {
        let first = key(word.iter().copied());
        let length = if is_prefix { word.len().min(first.len()) } else { first.len() };
        let end = after(&first[..length])
            .map_or(self.places.len(), |end| self.first_place_from(key(end)));
        &self.places[self.first_place_from(first)..end]
    }

    fn first_place_from(&self, wanted: Key) -> usize {
        let index = self.keys.partition_point(|&(key, _)| key < wanted);
        self.keys.get(index).map_or(self.places.len(), |&(_, first)| first as usize)
    }
}

/// The least string above all that start with `prefix`, or `None` for the end of the table.
pub fn after(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte != 0xff)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}
