//! The SQL that Ladle reads: sqlparser's generic dialect, less what Ladle lacks, plus its LIMIT clause.

use std::any::TypeId;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use sqlparser::ast::{BinaryOperator, Expr, Value};
use sqlparser::dialect::{Dialect, GenericDialect, Precedence};
use sqlparser::keywords::{Keyword, RESERVED_FOR_TABLE_ALIAS};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::limit;
use crate::size::STACK_MARGIN;

const IS_DISTINCT: &str = "IS DISTINCT FROM";
const IS_NOT_DISTINCT: &str = "IS NOT DISTINCT FROM";

/// sqlparser backtracks, on some broken nestings exponentially. Sound text stays far below this.
const ATTEMPTS_PER_TOKEN: usize = 8;
const SPARE_ATTEMPTS: usize = 20_000;

/// Words that sqlparser reserves only for clauses which this dialect does not have.
const FREE_WORDS: &[Keyword] = &[
    Keyword::SAMPLE,
    Keyword::FORMAT,
    Keyword::SETTINGS,
    Keyword::OUTPUT,
    Keyword::OPEN,
    Keyword::START,
    Keyword::TOP,
];

#[derive(Debug, Default)]
pub(crate) struct LadleDialect {
    attempts_left: Cell<usize>,
}

impl LadleDialect {
    pub fn for_tokens(count: usize) -> Self {
        Self { attempts_left: Cell::new(count * ATTEMPTS_PER_TOKEN + SPARE_ATTEMPTS) }
    }

    /// False once there are none left.
    fn spend_attempt(&self) -> bool {
        self.attempts_left.replace(self.attempts_left.get().saturating_sub(1)) > 0
    }
}

/// Unwinds out of a parser that has run out of attempts at a place where a dialect cannot return an error.
struct GaveUp;

/// `None` if the parser gave up.
pub(crate) fn unless_given_up<T>(parse: impl FnOnce() -> T) -> Option<T> {
    match catch_unwind(AssertUnwindSafe(parse)) {
        Ok(parsed) => Some(parsed),
        Err(cause) if cause.is::<GaveUp>() => None,
        Err(cause) => resume_unwind(cause),
    }
}

/// sqlparser reads `a IS DISTINCT FROM b AND c` as if `b AND c` were the operand. So the words become one
/// ordinary operator, until [`restore_distinct_test`].
pub(crate) fn merge_distinct_tests(tokens: &mut Vec<TokenWithSpan>) {
    use Keyword::{DISTINCT, FROM, IS, NOT};
    let mut kept = 0;
    for index in 0..tokens.len() {
        tokens.swap(kept, index);
        kept += 1;
        let word = |back: usize| kept.checked_sub(back).map(|at| limit::keyword(&tokens[at]));
        let (words, operator) = match [4, 3, 2, 1].map(word) {
            [_, Some(IS), Some(DISTINCT), Some(FROM)] => (3, IS_DISTINCT),
            [Some(IS), Some(NOT), Some(DISTINCT), Some(FROM)] => (4, IS_NOT_DISTINCT),
            _ => continue,
        };
        let end = tokens[kept - 1].span.end;
        kept -= words - 1;
        let first = &mut tokens[kept - 1];
        (first.token, first.span.end) = (Token::CustomBinaryOperator(operator.to_owned()), end);
    }
    tokens.truncate(kept);
}

pub(crate) fn restore_distinct_test(expr: &mut Expr) {
    let Expr::BinaryOp { left, op: BinaryOperator::Custom(operator), right } = expr else { return };
    let test = match operator.as_str() {
        IS_DISTINCT => Expr::IsDistinctFrom,
        IS_NOT_DISTINCT => Expr::IsNotDistinctFrom,
        _ => return,
    };
    let take = |operand: &mut Box<Expr>| std::mem::replace(operand, Box::new(Expr::value(Value::Null)));
    *expr = test(take(left), take(right));
}

/// sqlparser ends the subquery of `((SELECT ...) UNION ...)` at the first closing parenthesis.
fn starts_set_operation(parser: &Parser) -> bool {
    if parser.get_current_token().token != Token::LParen || parser.peek_token_ref().token != Token::LParen {
        return false;
    }
    let mut tokens = (parser.index()..).map(|index| parser.token_at(index));
    let mut depth = 0;
    for token in tokens.by_ref() {
        match token.token {
            Token::LParen => depth += 1,
            Token::RParen if depth > 1 => depth -= 1,
            Token::RParen | Token::EOF => break,
            _ => {}
        }
    }
    matches!(tokens.next().map(limit::keyword), Some(Keyword::UNION | Keyword::INTERSECT | Keyword::EXCEPT))
}

macro_rules! enable {
    ($($feature:ident),* $(,)?) => {
        $(fn $feature(&self) -> bool { true })*
    };
}

impl Dialect for LadleDialect {
    fn dialect(&self) -> TypeId {
        TypeId::of::<GenericDialect>()
    }

    fn is_delimited_identifier_start(&self, ch: char) -> bool {
        ch == '"' || ch == '`'
    }

    fn is_identifier_start(&self, ch: char) -> bool {
        ch.is_alphabetic() || ch == '_'
    }

    fn is_identifier_part(&self, ch: char) -> bool {
        ch.is_alphanumeric() || ch == '_' || ch == '$'
    }

    fn is_table_alias(&self, keyword: &Keyword, _: &mut Parser) -> bool {
        FREE_WORDS.contains(keyword) || !RESERVED_FOR_TABLE_ALIAS.contains(keyword)
    }

    fn parse_prefix(&self, parser: &mut Parser) -> Option<Result<Expr, ParserError>> {
        // sqlparser does not count every level, for one those of `INTERVAL INTERVAL ...`.
        if !self.spend_attempt() || stacker::remaining_stack().is_some_and(|left| left < STACK_MARGIN) {
            return Some(Err(ParserError::RecursionLimitExceeded));
        }
        if starts_set_operation(parser) {
            return Some(parser.parse_query().map(Expr::Subquery));
        }
        limit::starts_here(parser).then(|| limit::parse_clause(parser))
    }

    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        let Token::CustomBinaryOperator(operator) = &parser.peek_token_ref().token else { return None };
        matches!(operator.as_str(), IS_DISTINCT | IS_NOT_DISTINCT)
            .then(|| Ok(self.prec_value(Precedence::Is)))
    }

    /// Asked at each `*`. `FROM ((SELECT * FROM ((SELECT * ...` is read twice at each level, and holds no
    /// expression at which to count that.
    fn supports_select_wildcard_except(&self) -> bool {
        self.spend_attempt() || resume_unwind(Box::new(GaveUp))
    }

    enable!(
        allow_extract_custom,
        allow_extract_single_quotes,
        supports_array_typedef_with_brackets,
        supports_bitwise_shift_operators,
        supports_comma_separated_trim,
        supports_filter_during_aggregation,
        supports_group_by_expr,
        supports_group_by_with_modifier,
        supports_left_associative_joins_without_parens,
        supports_limit_comma,
        supports_nested_comments,
        supports_numeric_literal_underscores,
        supports_order_by_all,
        supports_parens_around_table_factor,
        supports_select_wildcard_exclude,
        supports_select_wildcard_replace,
        supports_string_escape_constant,
        supports_unicode_string_literal,
        supports_window_clause_named_window_reference,
        supports_window_function_null_treatment_arg,
    );
}
