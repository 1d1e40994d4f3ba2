//! Text to tokens, a window at a time. A token takes about a hundred bytes, so those of a long script
//! must not all be in memory at once.

use sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan, Tokenizer, TokenizerError};

use crate::dialect::LadleDialect;

const WINDOW_BYTES: usize = 1 << 15;
/// The end of a window can change how this many tokens are read, as in `1e+|5`.
const UNSURE_TOKENS: usize = 8;

/// Yields the tokens without blanks and comments.
pub(crate) struct Lexer<'a> {
    unread: &'a str,
    ready: std::vec::IntoIter<TokenWithSpan>,
    /// Once it is done: where the text ends, or the token that cannot be read starts.
    pub end: Location,
    pub error: Option<TokenizerError>,
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { unread: text, ready: Vec::new().into_iter(), end: Location::new(1, 1), error: None }
    }

    fn read_window(&mut self) {
        let mut bytes = WINDOW_BYTES;
        let mut tokens = loop {
            let (window, mut tokens) = (&self.unread[..self.unread.floor_char_boundary(bytes)], Vec::new());
            let dialect = LadleDialect::default();
            let error = Tokenizer::new(&dialect, window).tokenize_with_location_into_buf(&mut tokens).err();
            if window.len() == self.unread.len() {
                (self.unread, self.error) = ("", error);
                break tokens;
            }
            // What a `.` starts depends on whether a word comes before it.
            let is_word = |token: &TokenWithSpan| matches!(token.token, Token::Word(_));
            let sure = &tokens[..tokens.len().saturating_sub(UNSURE_TOKENS)];
            if let Some(last) = sure.windows(2).rposition(|pair| !is_word(&pair[0]) || is_word(&pair[1])) {
                self.unread = &self.unread[Offsets::new(window).of(tokens[last].span.end)..];
                tokens.truncate(last + 1);
                break tokens;
            }
            bytes *= 2;
        };
        let origin = self.end;
        let placed = |at: Location| match at.line {
            1 => Location::new(origin.line, origin.column + at.column - 1),
            line => Location::new(origin.line + line - 1, at.column),
        };
        self.end = tokens.last().map_or(origin, |last| placed(last.span.end));
        tokens.retain_mut(|TokenWithSpan { token, span }| {
            *span = Span::new(placed(span.start), placed(span.end));
            crate::stray::expose_carriage_return(token);
            !matches!(token, Token::Whitespace(_))
        });
        self.ready = tokens.into_iter();
    }
}

impl Iterator for Lexer<'_> {
    type Item = TokenWithSpan;

    fn next(&mut self) -> Option<TokenWithSpan> {
        while self.ready.len() == 0 && !self.unread.is_empty() {
            self.read_window();
        }
        self.ready.next()
    }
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
