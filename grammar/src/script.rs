//! Cutting a script into statements.

use std::fmt;

use sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan};

use crate::lexer::{Lexer, Offsets};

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
    let (mut lexer, mut offsets, mut statements) = (Lexer::new(text), Offsets::new(text), Vec::new());
    let mut add = |start: Location, end: Option<Location>| {
        let (from, to) = (offsets.of(start), end.map_or(text.len(), |end| offsets.of(end)));
        statements.push(ScriptStatement { text: &text[from..to], line: start.line, column: start.column });
    };
    let mut current: Option<Span> = None;
    for TokenWithSpan { token, span } in &mut lexer {
        if token != Token::SemiColon {
            current.get_or_insert(span).end = span.end;
        } else if let Some(Span { start, end }) = current.take() {
            add(start, Some(end));
        }
    }
    match (current, lexer.error) {
        (_, Some(_)) => add(current.map_or(lexer.end, |span| span.start), None),
        (Some(Span { start, end }), None) => add(start, Some(end)),
        (None, None) => {}
    }
    statements
}

/// Whether a prompt can stop asking for more lines: the text ends with a semicolon that is outside
/// quotes and comments, or holds nothing but blanks and comments.
pub fn is_complete(text: &str) -> bool {
    let mut lexer = Lexer::new(text);
    let last = lexer.by_ref().last();
    match lexer.error {
        None => last.is_none_or(|last| last.token == Token::SemiColon),
        Some(error) if ["Unterminated", "EOF"].iter().any(|sign| error.message.contains(sign)) => false,
        Some(_) => text.trim_end().ends_with(';'),
    }
}
