//! How many hits of a breakpoint may be skipped, for its ignore count.
//!
//! The stub holds the allowance, and lends most of it to a word in the program that compiled filters
//! count down. It keeps some for the hits that still trap.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use crate::inferior::Result;
use crate::inferior::space::Memory;
use crate::inferior::tracee::Pause;

/// The stub keeps one part in this many.
const KEPT: u64 = 64;

/// The client's handle on a count, which is still good after the process has gone.
#[derive(Debug)]
pub(crate) struct Allowance {
    granted: u64,
    kept: Cell<u64>,
    /// What the word in the program held when it was last looked at.
    lent: Cell<u64>,
}

impl Allowance {
    pub(crate) fn new(hits: u64) -> Rc<Self> {
        Rc::new(Self { granted: hits, kept: hits.into(), lent: 0.into() })
    }

    pub(crate) fn skipped(&self) -> u64 {
        self.granted - self.kept.get() - self.lent.get()
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    allowances: BTreeMap<u32, Rc<Allowance>>,
    /// The address of each counter's word.
    words: BTreeMap<u32, u64>,
}

impl Counters {
    pub(super) fn take_one(&self, counter: u32) -> bool {
        let allowance = self.allowances.get(&counter).filter(|it| it.kept.get() > 0);
        allowance.map(|it| it.kept.update(|kept| kept - 1)).is_some()
    }

    pub(crate) fn word(&self, counter: u32) -> Option<u64> {
        self.words.get(&counter).copied()
    }

    pub(crate) fn word_count(&self) -> usize {
        self.words.len()
    }

    pub(crate) fn add_word(&mut self, counter: u32, address: u64) {
        self.words.insert(counter, address);
    }

    /// Nothing counts any longer, and the words are about to go.
    pub(crate) fn forget_words(&mut self, memory: &Memory) {
        self.look(memory);
        self.allowances.values().for_each(|it| it.kept.update(|kept| kept + it.lent.take()));
        self.words.clear();
    }

    /// Notes what is left in the words.
    pub(crate) fn look(&self, memory: &Memory) {
        for (counter, allowance) in &self.allowances {
            if let Some(left) = self.word(*counter).and_then(|word| memory.word(word).ok()) {
                allowance.lent.update(|lent| lent.min(left));
            }
        }
    }

    /// Fills the counter's word if it has run out.
    pub(crate) fn lend(&self, memory: &Memory, pause: Pause, counter: u32) -> Result<()> {
        let Some((allowance, word)) = self.allowances.get(&counter).zip(self.word(counter)) else {
            return Ok(());
        };
        let kept = allowance.kept.get();
        if kept >= KEPT && memory.word(word)? == 0 {
            pause.require()?;
            let lent = kept - kept / KEPT;
            memory.write_raw(word, &lent.to_ne_bytes())?;
            allowance.lent.set(lent);
            allowance.kept.set(kept - lent);
        }
        Ok(())
    }

    /// Ends the counter's allowance, whose count of skipped hits is then final, and starts another.
    pub(crate) fn renew(
        &mut self,
        memory: &Memory,
        pause: Pause,
        counter: u32,
        new: Option<Rc<Allowance>>,
    ) -> Result<()> {
        if let Some(word) = self.word(counter).filter(|_| self.allowances.contains_key(&counter)) {
            pause.require()?;
            self.look(memory);
            memory.write_raw(word, &[0; 8])?;
        }
        self.allowances.remove(&counter);
        self.allowances.extend(new.map(|allowance| (counter, allowance)));
        Ok(())
    }
}
