//! Characters that come with pasted or converted text, and that are hard to see in an error.

use sqlparser::tokenizer::{Token, TokenWithSpan, Whitespace};

use crate::error::SyntaxError;

/// A `--` comment ends only at a line feed, so it would swallow what an editor shows as the next line. Such a
/// comment becomes a character that no statement accepts.
pub(crate) fn expose_carriage_return(token: &mut Token) {
    if let Token::Whitespace(Whitespace::SingleLineComment { comment, .. }) = token
        && comment.trim_end().contains('\r')
    {
        *token = Token::Char('\r');
    }
}

/// Says what the character is at which the error points, where that helps.
pub(crate) fn explain(mut error: SyntaxError, tokens: &[TokenWithSpan]) -> SyntaxError {
    let found = tokens.iter().find(|token| token.span.start == error.location());
    let character = match found.map(|token| &token.token) {
        Some(Token::Char(character)) => *character,
        Some(Token::Sharp) => '#',
        _ => return error,
    };
    let code = u32::from(character);
    let cause = match character {
        '\r' => {
            error.message =
                "this comment ends with a carriage return alone; end lines with LF or CRLF".to_owned();
            return error;
        }
        '#' => "a comment starts with --".to_owned(),
        '‘' | '’' | '‚' | '´' => {
            "that is a typographic quote, and text takes the straight one, '".to_owned()
        }
        '“' | '”' | '„' => {
            "that is a typographic quote, and a name takes the straight one, \"".to_owned()
        }
        '–' | '—' | '−' => "that is a typographic dash, and SQL takes the hyphen, -".to_owned(),
        '\u{ff01}'..='\u{ff5e}' => "that is a full-width character, and SQL takes the ASCII one".to_owned(),
        '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => {
            format!("that is the invisible character U+{code:04X}")
        }
        _ if character.is_control() => format!("that is the control character U+{code:04X}"),
        _ => return error,
    };
    error.message = format!("{}; {cause}", error.message);
    error
}
