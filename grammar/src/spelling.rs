//! "Did you mean" for a misspelt keyword.
//!
//! A slip often reads as an alias, so that the parser gives up a word or two later. Each word near the
//! error is therefore tried as each keyword like it, and a guess counts only if the parser then gets further.

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::error::{Result, SyntaxError};
use crate::lexer::{Lexer, Offsets};
use crate::parser;
use crate::statement::Statement;

/// The words of Ladle's SQL with spaces between them, less the names of types and functions.
pub const KEYWORDS: &str = "\
    SELECT FROM WHERE GROUP ORDER BY HAVING LIMIT FIRST SAMPLE PERCENT REPEATABLE JOIN ON USING AS AND OR \
    NOT IN IS NULL LIKE ILIKE BETWEEN EXISTS DISTINCT ALL ANY INNER LEFT RIGHT FULL OUTER CROSS NATURAL \
    SEMI ANTI LATERAL UNION INTERSECT EXCEPT WITH RECURSIVE VALUES ASC DESC NULLS LAST OFFSET FETCH NEXT \
    ROW ROWS ONLY CASE WHEN THEN ELSE END CAST TRY_CAST TRUE FALSE INTERVAL ESCAPE FILTER OVER PARTITION \
    WINDOW QUALIFY RANGE UNBOUNDED PRECEDING FOLLOWING CURRENT ROLLUP CUBE GROUPING SETS EXCLUDE \
    TABLESAMPLE BERNOULLI EXPLAIN ANALYZE FORMAT ATTACH DETACH SHOW TABLES SOURCES FUNCTIONS HISTOGRAM \
    DESCRIBE CREATE REPLACE VIEW FUNCTION RETURNS DROP IF SET RESET TO DEFAULT AT SOURCE COPY";

const TOKENS_BEFORE: usize = 2;
/// Each guess parses the text again.
const LONGEST_TEXT: usize = 100_000;

/// Reads one statement, which may end with a semicolon.
pub fn parse(text: &str) -> std::result::Result<Statement, SyntaxError> {
    parser::parse(text).map_err(|mut error| {
        error.message += &hint(text, &error).unwrap_or_default();
        error
    })
}

fn hint(text: &str, error: &SyntaxError) -> Option<String> {
    // A word of an unquoted URL may be a password.
    if text.len() > LONGEST_TEXT || text.contains('@') && text.contains(":/") && !is_at_start(text, error) {
        return None;
    }
    let tokens: Vec<_> = Lexer::new(text).collect();
    let at = tokens.partition_point(|token| token.span.start < error.location());
    let suspects = tokens.iter().take(at + 2).skip(at.saturating_sub(TOKENS_BEFORE));
    let guesses = suspects.flat_map(|token| guesses(text, token, error));
    let (_, token, keyword) = guesses.min_by_key(|(rank, ..)| *rank)?;
    Some(match token.span.start == error.location() {
        true => format!("; did you mean {keyword}?"),
        false => format!("; did you mean {keyword} instead of {}?", token.token),
    })
}

fn is_at_start(text: &str, error: &SyntaxError) -> bool {
    text[..Offsets::new(text).of(error.location())].trim().is_empty()
}

/// The keywords that help in place of `token`. Those that mend the whole text, with few slips, rank least.
fn guesses<'t>(
    text: &str,
    token: &'t TokenWithSpan,
    error: &SyntaxError,
) -> Vec<((bool, usize), &'t TokenWithSpan, &'static str)> {
    let Token::Word(word) = &token.token else { return Vec::new() };
    let written = word.value.to_uppercase();
    // DELETE is no slip for SELECT, but TABLE may be one for TABLES.
    let slips = match word.keyword {
        _ if word.quote_style.is_some() || KEYWORDS.split(' ').any(|keyword| keyword == written) => 0,
        Keyword::NoKeyword => (written.chars().count() / 3).min(2),
        _ => usize::from(written.len() > 3),
    };
    let mut offsets = Offsets::new(text);
    let (before, after) = (&text[..offsets.of(token.span.start)], &text[offsets.of(token.span.end)..]);
    let left = unread(text, &Err(error.clone()));
    let guess = |keyword| {
        let distance = Some(strsim::osa_distance(&written, keyword)).filter(|n| (1..=slips).contains(n))?;
        let mended = format!("{before}{keyword}{after}");
        let now_left = unread(&mended, &parser::parse(&mended));
        (now_left < left && now_left <= Some(after.len())).then_some((
            (now_left.is_some(), distance),
            token,
            keyword,
        ))
    };
    KEYWORDS.split(' ').filter_map(guess).collect()
}

/// How many bytes lie past the error, if there is one.
fn unread(text: &str, outcome: &Result<Statement>) -> Option<usize> {
    outcome.as_ref().err().map(|error| text.len() - Offsets::new(text).of(error.location()))
}
