//! The SQL that Ladle reads: sqlparser's generic dialect, less what Ladle lacks, plus its LIMIT clause.

use std::any::TypeId;
use std::cell::Cell;

use sqlparser::ast::Expr;
use sqlparser::dialect::{Dialect, GenericDialect};
use sqlparser::keywords::{Keyword, RESERVED_FOR_TABLE_ALIAS};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use crate::{depth, limit};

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
        let Some(left) = self.attempts_left.get().checked_sub(1) else {
            return Some(Err(ParserError::RecursionLimitExceeded));
        };
        self.attempts_left.set(left);
        if starts_set_operation(parser) {
            return Some(parser.parse_query().map(Expr::Subquery));
        }
        limit::starts_here(parser).then(|| limit::parse_clause(parser))
    }

    /// sqlparser reads `a IS DISTINCT FROM b AND c` as if `b AND c` were the operand.
    fn parse_infix(
        &self,
        parser: &mut Parser,
        left: &Expr,
        precedence: u8,
    ) -> Option<Result<Expr, ParserError>> {
        use Keyword::{DISTINCT, FROM, IS, NOT};
        let test = match () {
            () if parser.parse_keywords(&[IS, DISTINCT, FROM]) => Expr::IsDistinctFrom,
            () if parser.parse_keywords(&[IS, NOT, DISTINCT, FROM]) => Expr::IsNotDistinctFrom,
            () => return None,
        };
        // The operand must be copied, and a chain that long would be refused anyway.
        if depth::is_too_deep(left) {
            return Some(Err(ParserError::RecursionLimitExceeded));
        }
        Some(parser.parse_subexpr(precedence).map(|right| test(Box::new(left.clone()), Box::new(right))))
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
        supports_select_wildcard_except,
        supports_select_wildcard_exclude,
        supports_select_wildcard_replace,
        supports_string_escape_constant,
        supports_unicode_string_literal,
        supports_window_clause_named_window_reference,
        supports_window_function_null_treatment_arg,
    );
}
