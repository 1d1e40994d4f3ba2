//! Cutting a script into statements.

use std::fmt;

use sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer, TokenizerError};

use crate::dialect::LadleDialect;

/// One statement of a script. `Debug` hides the text, which may hold a password.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScriptStatement<'a> {
    /// The statement, without the comments around it and without its semicolon.
    pub text: &'a str,
    /// The line of the script on which it starts, from 1.
    pub line: u64,
    /// The column at which it starts, in characters from 1.
    pub column: u64,
}

impl fmt::Debug for ScriptStatement<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "statement at {}:{}", self.line, self.column)
    }
}

/// The statements of a script, in order and without empty ones. After a lexical error, such as a
/// quote that never closes, the rest is one last statement, which [`parse`](crate::parse) refuses.
pub fn split_script(text: &str) -> Vec<ScriptStatement<'_>> {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let Lexed { tokens, end, error } = lex(text);
    let mut offsets = Offsets::new(text);
    let mut statements = Vec::new();
    let mut groups = tokens.split(|token| token.token == Token::SemiColon).peekable();
    while let Some(group) = groups.next() {
        let broken = error.is_some() && groups.peek().is_none();
        let Some(start) = group.first().map(|token| token.span.start).or(broken.then_some(end)) else {
            continue;
        };
        let from = offsets.of(start);
        let to = group.last().filter(|_| !broken).map_or(text.len(), |last| offsets.of(last.span.end));
        statements.push(ScriptStatement { text: &text[from..to], line: start.line, column: start.column });
    }
    statements
}

/// Whether a prompt can stop asking for more lines: the text ends with a semicolon that is outside
/// quotes and comments, or holds nothing but blanks and comments.
pub fn is_complete(text: &str) -> bool {
    let Lexed { tokens, error, .. } = lex(text);
    match error {
        None => tokens.last().is_none_or(|last| last.token == Token::SemiColon),
        Some(error) if ["Unterminated", "EOF"].iter().any(|sign| error.message.contains(sign)) => false,
        Some(_) => text.trim_end().ends_with(';'),
    }
}

pub(crate) struct Lexed {
    /// Without blanks and comments.
    pub tokens: Vec<TokenWithSpan>,
    /// Where the text ends, or the token that cannot be read starts.
    pub end: Location,
    pub error: Option<TokenizerError>,
}

pub(crate) fn lex(text: &str) -> Lexed {
    let mut tokens = Vec::new();
    let dialect = LadleDialect::default();
    let error = Tokenizer::new(&dialect, text).tokenize_with_location_into_buf(&mut tokens).err();
    let end = tokens.last().map_or(Location::new(1, 1), |last| last.span.end);
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    Lexed { tokens, end, error }
}

/// Turns ascending locations into byte offsets.
pub(crate) struct Offsets<'a> {
    rest: std::str::Chars<'a>,
    offset: usize,
    at: Location,
}

impl<'a> Offsets<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { rest: text.chars(), offset: 0, at: Location::new(1, 1) }
    }

    pub fn of(&mut self, location: Location) -> usize {
        while self.at < location
            && let Some(ch) = self.rest.next()
        {
            self.offset += ch.len_utf8();
            self.at = match ch {
                '\n' => Location::new(self.at.line + 1, 1),
                _ => Location::new(self.at.line, self.at.column + 1),
            };
        }
        self.offset
    }
}
