//! Tokens of text that is still being typed, and that may hold backslash commands. Nothing is an error.

use ladle_grammar::KEYWORDS;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Word,
    QuotedName,
    Text,
    Number,
    Comment,
    /// A backslash command with its arguments.
    Command,
    /// Any other single character.
    Symbol,
}

#[derive(Debug, Clone, Copy)]
pub struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    /// In bytes.
    pub start: usize,
}

impl Token<'_> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// Whether it is one of these words or symbols, which have spaces between them.
    pub fn is(&self, choices: &str) -> bool {
        matches!(self.kind, Kind::Word | Kind::Symbol) && is_among(self.text, choices)
    }

    pub fn is_keyword(&self) -> bool {
        self.is(KEYWORDS)
    }

    /// The name that it spells, without quotes.
    pub fn name(&self) -> Option<String> {
        match self.kind {
            Kind::Word => Some(self.text.to_owned()),
            Kind::QuotedName => Some(unquoted(self.text)),
            _ => None,
        }
    }
}

pub fn is_among(word: &str, choices: &str) -> bool {
    choices.split(' ').any(|choice| choice.eq_ignore_ascii_case(word))
}

/// The text within quotes, of which the last may be missing. Any other text is kept.
pub fn unquoted(text: &str) -> String {
    let Some(quote) = text.get(..1).filter(|first| "'\"`".contains(first)) else { return text.to_owned() };
    let inner = &text[1..];
    inner.strip_suffix(quote).unwrap_or(inner).replace(&quote.repeat(2), quote)
}

/// The tokens of `text` from the byte `from` on, without blanks.
pub fn tokens(text: &str, from: usize) -> impl Iterator<Item = Token<'_>> {
    let mut rest = &text[from..];
    std::iter::from_fn(move || {
        rest = rest.trim_start();
        let (kind, length) = first_token(rest)?;
        let token = Token { kind, text: &rest[..length], start: text.len() - rest.len() };
        rest = &rest[length..];
        Some(token)
    })
}

fn first_token(text: &str) -> Option<(Kind, usize)> {
    let run = |goes_on: fn(char) -> bool| text.find(|c| !goes_on(c)).unwrap_or(text.len());
    let first = text.chars().next()?;
    Some(match first {
        '\'' => (Kind::Text, quoted_length(text, false)),
        'e' | 'E' if text[1..].starts_with('\'') => (Kind::Text, 1 + quoted_length(&text[1..], true)),
        '"' | '`' => (Kind::QuotedName, quoted_length(text, false)),
        '$' if let Some(length) = dollar_quoted_length(text) => (Kind::Text, length),
        '-' if text.starts_with("--") => (Kind::Comment, run(|c| c != '\n')),
        '/' if text.starts_with("/*") => (Kind::Comment, comment_length(text)),
        '\\' => (Kind::Command, command_length(&text[..run(|c| c != '\n')])),
        '0'..='9' => (Kind::Number, run(|c| c.is_ascii_alphanumeric() || c == '.' || c == '_')),
        _ if first.is_alphabetic() || first == '_' => (Kind::Word, run(is_word_part)),
        _ => (Kind::Symbol, first.len_utf8()),
    })
}

pub fn is_word_part(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || c == '$'
}

fn quoted_length(text: &str, backslash_escapes: bool) -> usize {
    let (bytes, mut at) = (text.as_bytes(), 1);
    while let Some(&byte) = bytes.get(at) {
        match byte == bytes[0] {
            true if bytes.get(at + 1) == Some(&byte) => at += 2,
            true => return at + 1,
            false => at += if backslash_escapes && byte == b'\\' { 2 } else { 1 },
        }
    }
    text.len()
}

/// `$tag$ ... $tag$`
fn dollar_quoted_length(text: &str) -> Option<usize> {
    let tag_end = 1 + text[1..].find(|c: char| !c.is_alphanumeric() && c != '_')?;
    let tag = text.get(..=tag_end).filter(|tag| tag.ends_with('$'))?;
    Some(text[tag.len()..].find(tag).map_or(text.len(), |inner| inner + 2 * tag.len()))
}

fn comment_length(text: &str) -> usize {
    let (mut depth, mut at) = (0, 0);
    while let Some(pair) = text.as_bytes().get(at..at + 2) {
        match pair {
            b"/*" => (depth, at) = (depth + 1, at + 2),
            b"*/" if depth == 1 => return at + 2,
            b"*/" => (depth, at) = (depth - 1, at + 2),
            _ => at += 1,
        }
    }
    text.len()
}

/// A command ends with its line, or outside quotes at a semicolon or the next command.
fn command_length(line: &str) -> usize {
    if line.starts_with("\\echo ") {
        return line.len();
    }
    let mut at = 1;
    while let Some(rest) = line.as_bytes().get(at..) {
        match rest {
            [] | [b';', ..] | [b' ', b'\\', ..] => break,
            [b'\'' | b'"', ..] => at += quoted_length(&line[at..], false),
            _ => at += 1,
        }
    }
    at
}
