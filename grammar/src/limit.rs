//! The clauses that limit or sample rows.
//!
//! sqlparser's tree has no place for `LIMIT FIRST` and `LIMIT SAMPLE`, so the clause travels as the
//! LIMIT's expression: a call to a marker whose name no unquoted word can spell.

use sqlparser::ast::{
    self, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList, FunctionArguments, Ident,
    LimitClause, ObjectName, TableFactor, TableSampleKind, ValueWithSpan,
};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan};

const FIRST: &str = "LIMIT FIRST";
const FIRST_PERCENT: &str = "LIMIT FIRST PERCENT";
const SAMPLE: &str = "LIMIT SAMPLE";
const SAMPLE_PERCENT: &str = "LIMIT SAMPLE PERCENT";

/// How a query limits its rows.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum RowLimit<'a> {
    /// `LIMIT FIRST`, which comes before aggregates that have no GROUP BY.
    First {
        /// How many rows.
        size: Size<'a>,
    },
    /// `LIMIT SAMPLE`, which comes before aggregates that have no GROUP BY.
    Sample {
        /// How many rows.
        size: Size<'a>,
        /// The value of `REPEATABLE`.
        seed: Option<&'a Expr>,
    },
    /// `LIMIT`, `OFFSET` and `FETCH`, which come last.
    Standard {
        /// How many rows to skip.
        offset: Option<&'a Expr>,
        /// How many rows to return after those.
        size: Option<Size<'a>>,
    },
}

/// A number or a percentage of rows.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Size<'a> {
    /// The number.
    pub value: &'a Expr,
    /// Whether it is a percentage.
    pub percent: bool,
}

impl<'a> RowLimit<'a> {
    /// The limit of one level of a parsed [`Query`](crate::Query).
    pub fn of(query: &'a ast::Query) -> Option<Self> {
        let (offset, count) = match &query.limit_clause {
            Some(LimitClause::LimitOffset { limit, offset, .. }) => {
                (offset.as_ref().map(|offset| &offset.value), limit.as_ref())
            }
            Some(LimitClause::OffsetCommaLimit { offset, limit }) => (Some(offset), Some(limit)),
            None => (None, None),
        };
        if let Some(clause) = count.and_then(Self::from_marker) {
            return Some(clause);
        }
        let fetch = query
            .fetch
            .as_ref()
            .and_then(|fetch| Some(Size { value: fetch.quantity.as_ref()?, percent: fetch.percent }));
        let size = count.map(|value| Size { value, percent: false }).or(fetch);
        (offset.is_some() || size.is_some()).then_some(Self::Standard { offset, size })
    }

    pub(crate) fn from_marker(expr: &'a Expr) -> Option<Self> {
        let Expr::Function(Function { name, args: FunctionArguments::List(list), .. }) = expr else {
            return None;
        };
        let name = name.0.first()?.as_ident().filter(|name| name.quote_style.is_none())?.value.as_str();
        let argument = |index| match list.args.get(index)? {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
            _ => None,
        };
        let size = Size { value: argument(0)?, percent: matches!(name, FIRST_PERCENT | SAMPLE_PERCENT) };
        match name {
            FIRST | FIRST_PERCENT => Some(Self::First { size }),
            SAMPLE | SAMPLE_PERCENT => Some(Self::Sample { size, seed: argument(1) }),
            _ => None,
        }
    }
}

/// `TABLESAMPLE BERNOULLI (percent) [REPEATABLE (seed)]`.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct TableSample<'a> {
    /// Each row's chance, from 0 to 100.
    pub percent: &'a Expr,
    /// The value of `REPEATABLE`.
    pub seed: Option<&'a ValueWithSpan>,
}

impl<'a> TableSample<'a> {
    /// The sample taken of an item in the FROM of a parsed [`Query`](crate::Query).
    pub fn of(factor: &'a TableFactor) -> Option<Self> {
        let sample = written_sample(factor)?;
        let seed = sample.seed.as_ref().map(|seed| &seed.value);
        Some(Self { percent: &sample.quantity.as_ref()?.value, seed })
    }
}

pub(crate) fn written_sample(factor: &TableFactor) -> Option<&ast::TableSample> {
    let (TableFactor::Table { sample, .. } | TableFactor::Derived { sample, .. }) = factor else {
        return None;
    };
    let (TableSampleKind::BeforeTableAlias(sample) | TableSampleKind::AfterTableAlias(sample)) =
        sample.as_ref()?;
    Some(sample)
}

pub(crate) fn keyword(token: &TokenWithSpan) -> Keyword {
    match &token.token {
        Token::Word(word) => word.keyword,
        _ => Keyword::NoKeyword,
    }
}

/// A limit cannot name a column, so FIRST and SAMPLE are keywords here and names everywhere else.
pub(crate) fn starts_here(parser: &Parser) -> bool {
    matches!(keyword(parser.peek_token_ref()), Keyword::FIRST | Keyword::SAMPLE)
        && keyword(parser.get_current_token()) == Keyword::LIMIT
}

pub(crate) fn parse_clause(parser: &mut Parser) -> Result<Expr, ParserError> {
    let opening = parser.next_token();
    let is_sample = keyword(&opening) == Keyword::SAMPLE;
    let next = parser.peek_token_ref();
    if matches!(next.token, Token::EOF | Token::RParen | Token::SemiColon)
        || matches!(keyword(next), Keyword::PERCENT | Keyword::REPEATABLE | Keyword::ALL | Keyword::OFFSET)
    {
        return parser.expected_ref("a row count or a percentage", next);
    }
    let mut arguments = vec![parser.parse_expr()?];
    let percent = parser.parse_keyword(Keyword::PERCENT);
    if parser.peek_keyword(Keyword::REPEATABLE) {
        if !is_sample {
            return refuse("REPEATABLE goes with LIMIT SAMPLE only", parser);
        }
        parser.advance_token();
        parser.expect_token(&Token::LParen)?;
        arguments.push(parser.parse_expr()?);
        parser.expect_token(&Token::RParen)?;
    }
    if parser.get_next_precedence()? != 0 || parser.peek_token_ref().token == Token::Comma {
        return parser.expected_ref("the end of the query", parser.peek_token_ref());
    }
    let name = match (is_sample, percent) {
        (false, false) => FIRST,
        (false, true) => FIRST_PERCENT,
        (true, false) => SAMPLE,
        (true, true) => SAMPLE_PERCENT,
    };
    Ok(marker(Ident::with_span(opening.span, name), arguments))
}

fn refuse<T>(message: &str, parser: &Parser) -> Result<T, ParserError> {
    Err(ParserError::ParserError(format!("{message}{}", parser.peek_token_ref().span.start)))
}

fn marker(name: Ident, arguments: Vec<Expr>) -> Expr {
    let args = arguments.into_iter().map(|expr| FunctionArg::Unnamed(FunctionArgExpr::Expr(expr))).collect();
    Expr::Function(Function {
        name: ObjectName::from(vec![name]),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: Vec::new(),
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}
