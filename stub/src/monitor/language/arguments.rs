//! The pieces that commands read their arguments with.

use anyhow::{Result, bail, ensure};

pub fn is_blank(character: char) -> bool {
    character.is_ascii_whitespace()
}

/// The first blank-free word, and what follows the blanks after it.
pub fn first_word(text: &str) -> (&str, &str) {
    let text = text.trim_ascii_start();
    let (word, rest) = text.split_once(is_blank).unwrap_or((text, ""));
    (word, rest.trim_ascii_start())
}

/// What follows the last blank.
pub fn last_word(text: &str) -> &str {
    text.rsplit(is_blank).next().unwrap_or(text)
}

/// Splits at blanks, as a shell does with quotes and backslashes.
pub fn split(text: &str) -> Result<Vec<String>> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match (character, quote) {
            ('\\', _) => word.get_or_insert_default().push(characters.next().unwrap_or('\\')),
            ('\'' | '"', None) => {
                quote = Some(character);
                word.get_or_insert_default();
            }
            (_, Some(open)) if character == open => quote = None,
            (_, None) if is_blank(character) => words.extend(word.take()),
            _ => word.get_or_insert_default().push(character),
        }
    }
    ensure!(quote.is_none(), "A quote is not closed in: {text}");
    words.extend(word);
    Ok(words)
}

/// For text that starts with a quote: what is inside, and what follows it if it is closed.
pub fn quoted(text: &str) -> Option<(&str, Option<&str>)> {
    let quote = text.chars().next().filter(|first| matches!(first, '\'' | '"'))?;
    let inside = &text[1..];
    let mut is_escaped = false;
    let close = inside.find(|character| {
        let closes = character == quote && !is_escaped;
        is_escaped = character == '\\' && !is_escaped;
        closes
    });
    Some(close.map_or((inside, None), |close| (&inside[..close], Some(&inside[close + 1..]))))
}

/// Undoes `\n`, `\t`, and the backslash before a quote or a backslash.
pub fn unescape(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    let mut characters = text.chars().peekable();
    while let Some(character) = characters.next() {
        let is_escape = |next: &char| character == '\\' && "nt\\'\"".contains(*next);
        plain.push(match characters.next_if(is_escape) {
            Some('n') => '\n',
            Some('t') => '\t',
            other => other.unwrap_or(character),
        });
    }
    plain
}

pub fn expect_none(command: &str, arguments: &str) -> Result<()> {
    ensure!(arguments.is_empty(), "\"{command}\" takes no arguments, but got: {arguments}");
    Ok(())
}

/// The choices that `word` may stand for: itself, or else all that it abbreviates.
pub fn expansions<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
    let mut found: Vec<_> = choices.into_iter().filter(|choice| choice.starts_with(word)).collect();
    if found.contains(&word) {
        found.retain(|&choice| choice == word);
    }
    found
}

/// The one choice that `word` stands for. `what` names the kind of thing, for the error.
pub fn choose<'a>(what: &str, word: &str, choices: &[&'a str]) -> Result<&'a str> {
    match expansions(word, choices.iter().copied())[..] {
        [choice] if !word.is_empty() => Ok(choice),
        ref several @ [_, _, ..] if !word.is_empty() => {
            bail!("Ambiguous {what} \"{word}\": {}.", several.join(", "))
        }
        _ => bail!("Unknown {what} \"{word}\". Expected one of: {}.", choices.join(", ")),
    }
}

/// Takes one leading option off `text` and returns its full name. `None` means that the options
/// are over, and a `--` that says so is taken off too.
pub fn take_option<'a>(text: &mut &str, options: &[&'a str]) -> Result<Option<&'a str>> {
    let (word, rest) = first_word(text);
    let is_option =
        word.strip_prefix('-').is_some_and(|name| name.starts_with(char::is_alphabetic));
    if is_option || word == "--" {
        *text = rest;
    }
    is_option.then(|| choose("option", word, options)).transpose()
}

/// Takes one flag off `text`, a `-` and one of the `letters`, and returns the letter's position
/// counted from 1. Anything else is left alone.
pub fn take_flag(text: &mut &str, letters: &str) -> Option<usize> {
    let (word, rest) = first_word(text);
    let letter = word.strip_prefix('-').filter(|letter| letter.len() == 1)?;
    let position = letters.find(letter)? + 1;
    *text = rest;
    Some(position)
}
