//! Refuses a statement that is too long or too deep while it is still only tokens, and works out how much
//! stack the others need.

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Location, Token, TokenWithSpan};

use crate::depth::{MAX_DEPTH, too_deep};
use crate::error::{Result, SyntaxError};
use crate::lexer::Lexer;
use crate::limit::keyword;

const MAX_BYTES: usize = 64 << 20;
const MAX_TOKENS: usize = 5_000_000;
/// A run this long is a chain of operators far past [`MAX_DEPTH`], and is not worth building.
const MAX_RUN: usize = 50_000;
/// A longer text is measured before its tokens are kept.
const SHORT_BYTES: usize = 1 << 16;

/// What the parser must have left to go one level deeper.
pub(crate) const STACK_MARGIN: usize = 4 * STACK_PER_LEVEL;
const STACK_PER_LEVEL: usize = if cfg!(debug_assertions) { 200 << 10 } else { 32 << 10 };
/// For nestings that the gauge does not see.
const SPARE_LEVELS: usize = 120;
/// For dropping a chain of AND, OR or UNION that has not been balanced.
const STACK_PER_LINK: usize = 512;

/// A statement that is within the limits as far as its tokens show.
pub(crate) struct Measured {
    pub tokens: Vec<TokenWithSpan>,
    /// The bytes of stack in which it can be parsed.
    pub stack: usize,
    /// Where it first looks too deep. sqlparser reads a NOT or a CASE past its limit as a name, and then
    /// reports some other fault.
    pub too_deep_at: Option<Location>,
}

pub(crate) fn measure(text: &str) -> Result<Measured> {
    if text.len() > MAX_BYTES {
        let message = format!("the statement is too long: the limit is {} MB", MAX_BYTES >> 20);
        return Err(SyntaxError::new(message, Location::empty()));
    }
    let (mut lexer, mut gauge, mut tokens) = (Lexer::new(text), Gauge::default(), Vec::new());
    for token in &mut lexer {
        gauge.add(&token)?;
        if text.len() <= SHORT_BYTES {
            tokens.push(token);
        }
    }
    if let Some(error) = lexer.error {
        return Err(SyntaxError::new(error.message, lexer.end));
    }
    if text.len() > SHORT_BYTES {
        tokens.reserve_exact(gauge.tokens);
        tokens.extend(Lexer::new(text));
    }
    let levels = gauge.links.min(gauge.deepest + SPARE_LEVELS).min(MAX_DEPTH) + 2;
    let stack = STACK_MARGIN + levels * STACK_PER_LEVEL + gauge.links * STACK_PER_LINK;
    Ok(Measured { tokens, stack, too_deep_at: gauge.too_deep_at })
}

#[derive(Default)]
struct Gauge {
    tokens: usize,
    /// Keywords, operators and opening brackets. Every level of the tree has one.
    links: usize,
    /// The links since the last separator, such as a comma or AND, within the innermost bracket.
    run: usize,
    /// For each open bracket, the run around it and the levels outside it.
    around: Vec<(usize, usize)>,
    open_cases: usize,
    /// An estimate from above of the parser's levels.
    deepest: usize,
    too_deep_at: Option<Location>,
    /// The parser does not count the levels of `ARRAY<ARRAY<INT>>` or `INT[][][]`.
    type_levels: usize,
    brackets_in_a_row: usize,
    follows_array: bool,
    follows_bracket: bool,
}

impl Gauge {
    fn add(&mut self, token: &TokenWithSpan) -> Result<()> {
        use Keyword::{AND, ELSE, EXCEPT, INTERSECT, JOIN, OR, SELECT, THEN, UNION, WHEN};
        self.tokens += 1;
        if self.tokens > MAX_TOKENS {
            let message = format!("the statement is too long: the limit is {MAX_TOKENS} tokens");
            return Err(SyntaxError::new(message, token.span.start));
        }
        let outside = self.around.last().map_or(0, |(_, levels)| *levels);
        match (&token.token, keyword(token)) {
            (Token::Comma, _) => self.run = 0,
            (Token::LParen | Token::LBracket | Token::LBrace, _) => {
                self.around.push((self.run + 1, outside + self.run + 4));
                (self.run, self.links) = (0, self.links + 1);
            }
            (Token::RParen | Token::RBracket | Token::RBrace, _) => {
                self.run = self.around.pop().map_or(self.run, |(run, _)| run);
            }
            (_, AND | OR | WHEN | THEN | ELSE | SELECT | JOIN | UNION | INTERSECT | EXCEPT) => {
                (self.run, self.links) = (0, self.links + 1);
            }
            (Token::Word(_), Keyword::NoKeyword) => {}
            (Token::Number(..) | Token::SingleQuotedString(_) | Token::Placeholder(_), _) => {}
            (_, word) => {
                self.open_cases += usize::from(word == Keyword::CASE);
                self.open_cases = self.open_cases.saturating_sub(usize::from(word == Keyword::END));
                (self.run, self.links) = (self.run + 1, self.links + 1);
            }
        }
        self.deepest = self.deepest.max(outside + self.run + 4 * self.open_cases);
        if self.around.len() + self.run + self.open_cases + 2 >= MAX_DEPTH {
            self.too_deep_at.get_or_insert(token.span.start);
        }
        self.add_to_types(token);
        if self.around.len() > MAX_DEPTH || self.run > MAX_RUN || self.type_levels > MAX_DEPTH {
            return Err(too_deep(token.span.start));
        }
        Ok(())
    }

    fn add_to_types(&mut self, token: &TokenWithSpan) {
        if token.token == Token::LBracket {
            self.brackets_in_a_row = if self.follows_bracket { self.brackets_in_a_row + 1 } else { 1 };
            // Two in a row are common as subscripts.
            self.type_levels += usize::from(self.brackets_in_a_row > 2);
        }
        self.type_levels += usize::from(self.follows_array && token.token == Token::Lt);
        self.follows_array = keyword(token) == Keyword::ARRAY;
        self.follows_bracket = token.token == Token::RBracket;
    }
}
