//! What several commands ask about the program, and the words for the answers.

pub mod addresses;
pub mod frames;
pub mod instructions;
pub mod locations;
pub mod registers;
pub mod threads;
