//! Colours for the text being typed. They are among the terminal's own sixteen, so they suit its theme.

use nu_ansi_term::{Color, Style};
use reedline::{Highlighter, StyledText};

use crate::commands::Call;
use crate::lexer::{Kind, Token, tokens};

pub struct Colours;

impl Highlighter for Colours {
    fn highlight(&self, line: &str, _: usize) -> StyledText {
        let (mut styled, mut reached) = (StyledText::new(), 0);
        for token in tokens(line, 0) {
            styled.push((Style::new(), line[reached..token.start].to_owned()));
            styled.push((style(&token, line), token.text.to_owned()));
            reached = token.end();
        }
        styled.push((Style::new(), line[reached..].to_owned()));
        styled
    }
}

fn style(token: &Token, line: &str) -> Style {
    match token.kind {
        Kind::Word if line[..token.start].ends_with('.') => Style::new(),
        Kind::Word if token.is_keyword() => Color::Green.bold(),
        Kind::Word if line[token.end()..].starts_with('(') => Color::Cyan.normal(),
        Kind::Text => Color::Yellow.normal(),
        Kind::Number => Color::Magenta.normal(),
        Kind::Comment => Style::new().dimmed(),
        Kind::Command if Call::of(token.text).action().is_some() => Color::Cyan.bold(),
        Kind::Word | Kind::QuotedName | Kind::Command | Kind::Symbol => Style::new(),
    }
}
