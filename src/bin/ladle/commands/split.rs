//! Cutting text into statements and backslash commands.

use std::ops::Range;

use ladle::split_script;

use super::{Action, Call};
use crate::lexer::{Kind, Token, tokens};

/// A command, or a statement with the `\g` that may end it.
pub struct Piece<'a> {
    pub text: &'a str,
    pub line: u64,
    pub column: u64,
}

/// Any other command in the middle of a statement stays in it as a syntax error, since running the part
/// before it could give a wrong answer.
pub fn split(text: &str) -> Vec<Piece<'_>> {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let statements = |within: Range<usize>| {
        split_script(&text[within]).into_iter().map(|statement| {
            let start = statement.text.as_ptr().addr() - text.as_ptr().addr();
            start..start + statement.text.len()
        })
    };
    let (mut ranges, mut from) = (Vec::new(), 0);
    for (command, in_statement) in boundaries(text) {
        ranges.extend(statements(from..command.start));
        let start = ranges.pop_if(|_| in_statement).map_or(command.start, |ended| ended.start);
        ranges.push(start..command.end());
        from = command.end();
    }
    ranges.extend(statements(from..text.len()));

    let (mut line, mut column, mut reached) = (1, 1, 0);
    let piece = |range: Range<usize>| {
        for c in text[reached..range.start].chars() {
            (line, column) = if c == '\n' { (line + 1, 1) } else { (line, column + 1) };
        }
        reached = range.start;
        Piece { text: &text[range], line, column }
    };
    ranges.into_iter().map(piece).collect()
}

/// Whether no statement in the text waits for more lines.
pub fn is_complete(text: &str) -> bool {
    ladle::is_complete(&text[boundaries(text).last().map_or(0, |(command, _)| command.end())..])
}

/// The text before a command that ends it in the middle of a statement, and that command.
pub fn interruption(text: &str) -> Option<(&str, Call<'_>)> {
    let (command, in_statement) = commands(text).last()?;
    (in_statement && text[command.end()..].trim().is_empty())
        .then(|| (&text[..command.start], Call::of(command.text)))
}

fn boundaries(text: &str) -> impl Iterator<Item = (Token<'_>, bool)> {
    commands(text).filter(|(command, in_statement)| !in_statement || ends_statement(command))
}

/// Each with whether a statement has begun before it.
fn commands(text: &str) -> impl Iterator<Item = (Token<'_>, bool)> {
    let mut in_statement = false;
    tokens(text, 0).filter_map(move |token| {
        let command = (token.kind == Kind::Command).then_some((token, in_statement));
        match token.kind {
            Kind::Comment => {}
            Kind::Command => in_statement &= !ends_statement(&token),
            _ => in_statement = token.text != ";",
        }
        command
    })
}

fn ends_statement(command: &Token) -> bool {
    matches!(Call::of(command.text).action(), Some(Action::Go | Action::GoExpanded))
}
