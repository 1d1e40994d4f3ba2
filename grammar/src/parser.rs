//! One statement's text to a [`Statement`].

mod copy;
mod function;

use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Location, Token, TokenWithSpan};

use crate::check;
use crate::depth::{MAX_DEPTH, flatten, too_deep};
use crate::dialect::{LadleDialect, merge_distinct_tests, unless_given_up};
use crate::error::{READ_ONLY, Result, SyntaxError};
use crate::lexer::Offsets;
use crate::limit::keyword;
use crate::size::{Measured, measure};
use crate::statement::{DescribeTarget, ExplainFormat, Name, Query, Secret, Statement};

const MAX_PARAMETER: usize = 65_535;
/// How many subqueries deep the search for the real fault goes. Each step reads the rest of the text again.
const MAX_FAULT_DEPTH: usize = 64;

const WRITES: &[&str] = &[
    "ALTER", "CALL", "COMMENT", "CREATE", "DELETE", "DROP", "GRANT", "INSERT", "LOAD", "LOCK", "MERGE",
    "OPTIMIZE", "REFRESH", "REINDEX", "RENAME", "REPLACE", "REVOKE", "TRUNCATE", "UPDATE", "UPSERT",
    "VACUUM",
];

/// Reads one statement, which may end with a semicolon.
pub fn parse(text: &str) -> std::result::Result<Statement, SyntaxError> {
    let Measured { mut tokens, stack, too_deep_at } = measure(text)?;
    while tokens.pop_if(|token| token.token == Token::SemiColon).is_some() {}
    merge_distinct_tests(&mut tokens);
    let parameter_count = number_parameters(&mut tokens)?;
    let whole = || {
        let dialect = LadleDialect::for_tokens(tokens.len());
        StatementParser { parser: parser_of(&dialect, &tokens), text, tokens: &tokens, parameter_count }
            .whole()
    };
    stacker::maybe_grow(stack, stack, || unless_given_up(whole))
        .unwrap_or_else(|| Err(too_deep(Location::empty())))
        .map_err(|error| too_deep_at.map_or_else(|| hide_urls(error, &tokens), too_deep))
}

fn parser_of<'a>(dialect: &'a LadleDialect, tokens: &[TokenWithSpan]) -> Parser<'a> {
    Parser::new(dialect).with_recursion_limit(MAX_DEPTH).with_tokens_with_locations(tokens.to_vec())
}

/// A URL can stray into any statement, for one when the semicolon before an ATTACH is missing.
fn hide_urls(mut error: SyntaxError, tokens: &[TokenWithSpan]) -> SyntaxError {
    for text in tokens.iter().map(|token| token.token.to_string()).filter(|text| text.contains("://")) {
        error.message = error.message.replace(&text, "a URL");
    }
    if error.message.contains("://") {
        error.message = "unexpected URL".to_owned();
    }
    error
}

/// Gives each `?` its number, and returns the highest.
fn number_parameters(tokens: &mut [TokenWithSpan]) -> Result<usize> {
    let (mut highest, mut unnumbered) = (0, None);
    for TokenWithSpan { token, span } in tokens {
        let Token::Placeholder(text) = token else { continue };
        let is_unnumbered = text == "?";
        if *unnumbered.get_or_insert(is_unnumbered) != is_unnumbered {
            return Err(SyntaxError::new("a statement uses either ? or $1 parameters, not both", span.start));
        }
        let number =
            if is_unnumbered { Some(highest + 1) } else { text.get(1..).and_then(|n| n.parse().ok()) };
        let Some(number @ 1..=MAX_PARAMETER) = number else {
            return Err(SyntaxError::new("a parameter is written ? or $1, $2, up to $65535", span.start));
        };
        highest = highest.max(number);
        *text = format!("${number}");
    }
    Ok(highest)
}

struct StatementParser<'a> {
    parser: Parser<'a>,
    text: &'a str,
    tokens: &'a [TokenWithSpan],
    parameter_count: usize,
}

impl StatementParser<'_> {
    fn whole(mut self) -> Result<Statement> {
        if self.eat("ATTACH") {
            // An unquoted URL is many tokens, and none of them may be repeated.
            let usage =
                |error: SyntaxError| SyntaxError::new("expected ATTACH 'url' AS name", error.location());
            return self.attach().map_err(usage);
        }
        let whole = self.statement().and_then(|statement| self.finish(statement));
        whole.map_err(|error| crate::stray::explain(error, self.tokens))
    }

    fn finish(&mut self, statement: Statement) -> Result<Statement> {
        match self.parser.peek_token_ref().token {
            Token::EOF => Ok(statement),
            Token::SemiColon => Err(SyntaxError::new("expected one statement, found several", self.here())),
            _ => self.expected("the end of the statement"),
        }
    }

    fn statement(&mut self) -> Result<Statement> {
        if self.eat("EXPLAIN") {
            self.explain()
        } else if self.eat("COPY") {
            self.copy()
        } else if self.eat("DETACH") {
            self.eat_before_name("DATABASE");
            Ok(Statement::Detach { name: self.name("a source's name")? })
        } else if self.eat("SHOW") {
            self.show()
        } else if self.eat("DESCRIBE") || self.eat("DESC") {
            self.describe()
        } else if self.parser.parse_keywords(&[Keyword::CREATE, Keyword::VIEW]) {
            self.create_view(false)
        } else if self.parser.parse_keywords(&[Keyword::CREATE, Keyword::OR, Keyword::REPLACE, Keyword::VIEW])
        {
            self.create_view(true)
        } else if self.parser.parse_keywords(&[Keyword::DROP, Keyword::VIEW]) {
            let if_exists = self.parser.parse_keywords(&[Keyword::IF, Keyword::EXISTS]);
            Ok(Statement::DropView { name: self.view_name()?, if_exists })
        } else if self.parser.parse_keywords(&[Keyword::CREATE, Keyword::FUNCTION]) {
            self.create_function(false)
        } else if self.parser.parse_keywords(&[
            Keyword::CREATE,
            Keyword::OR,
            Keyword::REPLACE,
            Keyword::FUNCTION,
        ]) {
            self.create_function(true)
        } else if self.parser.parse_keywords(&[Keyword::DROP, Keyword::FUNCTION]) {
            self.drop_function()
        } else if self.eat("SET") {
            self.set()
        } else if self.eat("RESET") {
            Ok(Statement::Reset { name: self.setting_or_all()? })
        } else if self.eat("ANALYZE") {
            self.analyze()
        } else if ["BEGIN", "START", "COMMIT", "ROLLBACK"].iter().any(|word| self.is_at(word)) {
            let message =
                format!("transactions are not supported: each statement has its own, and {READ_ONLY}");
            Err(SyntaxError::new(message, self.here()))
        } else {
            self.query("a statement").map(Statement::Query)
        }
    }

    fn attach(&mut self) -> Result<Statement> {
        self.eat("DATABASE");
        let Token::SingleQuotedString(url) = self.parser.peek_token().token else {
            return self.expected("a URL");
        };
        self.parser.advance_token();
        self.require("AS")?;
        let name = self.name("a name")?;
        self.finish(Statement::Attach { url: Secret(url), name })
    }

    fn explain(&mut self) -> Result<Statement> {
        let (mut analyze, mut format) = (self.eat("ANALYZE"), ExplainFormat::Text);
        if !self.is_at_query() && self.parser.consume_token(&Token::LParen) {
            loop {
                if self.eat("ANALYZE") {
                    analyze = self.eat("TRUE") || self.eat("ON") || !(self.eat("FALSE") || self.eat("OFF"));
                } else if !self.eat("FORMAT") {
                    return self.expected("ANALYZE or FORMAT");
                } else if self.eat("JSON") {
                    format = ExplainFormat::Json;
                } else if !self.eat("TEXT") {
                    return self.expected("TEXT or JSON");
                }
                if !self.parser.consume_token(&Token::Comma) {
                    break;
                }
            }
            self.close_list()?;
        }
        Ok(Statement::Explain { analyze, format, query: self.query("a query")? })
    }

    fn show(&mut self) -> Result<Statement> {
        if self.eat("TABLES") {
            let named = self.eat("FROM") || self.eat("IN");
            Ok(Statement::ShowTables { source: named.then(|| self.name("a source's name")).transpose()? })
        } else if self.eat("FUNCTIONS") {
            Ok(Statement::ShowFunctions)
        } else if self.eat("SOURCES") {
            Ok(Statement::ShowSources)
        } else if self.eat("HISTOGRAM") {
            let (at, mut table) = (self.here(), self.path("a table's column")?);
            match table.pop() {
                Some(column) if !table.is_empty() => Ok(Statement::ShowHistogram { table, column }),
                _ => Err(SyntaxError::new("expected SHOW HISTOGRAM source.table.column", at)),
            }
        } else {
            Ok(Statement::Show { setting: self.setting_or_all()? })
        }
    }

    fn analyze(&mut self) -> Result<Statement> {
        self.eat_before_name("TABLE");
        let name = self.path("a source or a table")?;
        let (mut columns, mut histogram, mut buckets) = (Vec::new(), None, None);
        if self.parser.consume_token(&Token::LParen) {
            columns = self.names("a column's name", &Token::Comma)?;
            self.close_list()?;
        }
        if self.eat("WITH") {
            if !self.parser.consume_token(&Token::LParen) {
                return self.expected("(");
            }
            loop {
                let at = self.here();
                let is_repeated = if self.eat("HISTOGRAM") {
                    let kind = self.option("a kind of histogram in quotes", |token| match token {
                        Token::SingleQuotedString(kind) => Some(kind),
                        _ => None,
                    });
                    histogram.replace(kind?).is_some()
                } else if self.eat("BUCKETS") {
                    let number = self.option("a positive whole number of buckets", |token| match token {
                        Token::Number(digits, _) => digits.parse().ok(),
                        _ => None,
                    });
                    buckets.replace(number?).is_some()
                } else {
                    return self.expected("histogram or buckets");
                };
                if is_repeated {
                    return Err(SyntaxError::new("this option is given twice", at));
                }
                if !self.parser.consume_token(&Token::Comma) {
                    break;
                }
            }
            self.close_list()?;
        }
        let at_source = self.eat("AT");
        if at_source {
            self.require("SOURCE")?;
        }
        Ok(Statement::Analyze { name, columns, histogram, buckets, at_source })
    }

    /// `=` and a value.
    fn option<T>(&mut self, wanted: &str, read: impl Fn(Token) -> Option<T>) -> Result<T> {
        if !self.parser.consume_token(&Token::Eq) {
            return self.expected("=");
        }
        let Some(value) = read(self.parser.peek_token().token) else { return self.expected(wanted) };
        self.parser.advance_token();
        Ok(value)
    }

    fn describe(&mut self) -> Result<Statement> {
        Ok(Statement::Describe(if self.is_at_query() {
            DescribeTarget::Query(self.query("a query")?)
        } else {
            self.eat_before_name("TABLE");
            DescribeTarget::Name(self.path("a table or a query")?)
        }))
    }

    fn create_view(&mut self, or_replace: bool) -> Result<Statement> {
        let at = self.here();
        let if_not_exists = self.parser.parse_keywords(&[Keyword::IF, Keyword::NOT, Keyword::EXISTS]);
        if or_replace && if_not_exists {
            return Err(SyntaxError::new("a view takes OR REPLACE or IF NOT EXISTS, not both", at));
        }
        let name = self.view_name()?;
        let mut columns = Vec::new();
        if self.parser.consume_token(&Token::LParen) {
            columns = self.names("a column's name", &Token::Comma)?;
            self.close_list()?;
        }
        self.require("AS")?;
        if let Some(parameter) = self.tokens.iter().find(|token| matches!(token.token, Token::Placeholder(_)))
        {
            return Err(SyntaxError::new("a view cannot have parameters", parameter.span.start));
        }
        let mut offsets = Offsets::new(self.text);
        let sql = self.text[offsets.of(self.here())..offsets.of(self.end())].to_owned();
        let query = self.query("a query")?;
        Ok(Statement::CreateView { name, columns, or_replace, if_not_exists, query, sql })
    }

    fn view_name(&mut self) -> Result<Name> {
        let name = self.name("a view's name")?;
        if self.parser.peek_token_ref().token == Token::Period {
            let message = format!("a view's name has one part: views live in Ladle, and {READ_ONLY}");
            return Err(SyntaxError::new(message, self.here()));
        }
        Ok(name)
    }

    fn set(&mut self) -> Result<Statement> {
        self.eat_before_name("SESSION");
        let name = self.setting()?;
        if !self.parser.consume_token(&Token::Eq) && !self.eat("TO") {
            return self.expected("= or TO");
        }
        if self.eat("DEFAULT") {
            return Ok(Statement::Reset { name: Some(name) });
        }
        let sign = if self.parser.consume_token(&Token::Minus) { "-" } else { "" };
        let value = match self.parser.peek_token().token {
            Token::Number(digits, _) => format!("{sign}{digits}"),
            Token::SingleQuotedString(text) if sign.is_empty() => text,
            Token::Word(word) if sign.is_empty() => word.value,
            _ => return self.expected("a value"),
        };
        self.parser.advance_token();
        Ok(Statement::Set { name, value })
    }

    fn setting(&mut self) -> Result<String> {
        let parts: Vec<_> = self.path("a setting")?.into_iter().map(|part| part.text).collect();
        Ok(parts.join(".").to_lowercase())
    }

    fn setting_or_all(&mut self) -> Result<Option<String>> {
        if self.eat("ALL") { Ok(None) } else { self.setting().map(Some) }
    }

    fn query(&mut self, wanted: &str) -> Result<Query> {
        let start = self.here();
        if let Some(word) = WRITES.iter().find(|word| self.is_at(word)) {
            let exception =
                if matches!(*word, "CREATE" | "DROP") { ", other than of a view or a function," } else { "" };
            return Err(SyntaxError::new(format!("{word}{exception} is not allowed: {READ_ONLY}"), start));
        }
        if !self.is_at_query() {
            return self.expected(wanted);
        }
        let mut ast = self.parser.parse_query().map_err(|error| self.innermost(error))?;
        let depth = flatten(&mut *ast, start)?;
        check::check(&mut *ast, self.tokens)?;
        Ok(Query { ast, parameter_count: self.parameter_count, depth })
    }

    /// sqlparser retries a broken subquery as something else, and reports why that failed. Reading
    /// the subquery at which it gave up on its own finds the real fault.
    fn innermost(&self, error: ParserError) -> SyntaxError {
        if error == ParserError::RecursionLimitExceeded {
            return self.convert(error, self.here());
        }
        let mut error = self.convert(error, self.here());
        let mut searched = 0;
        for _ in 0..MAX_FAULT_DEPTH {
            let reached = self.tokens.partition_point(|token| token.span.start <= error.location());
            let Some(start) = (searched + 1..reached).rev().find(|&index| {
                self.tokens[index - 1].token == Token::LParen && opens_query(&self.tokens[index])
            }) else {
                break;
            };
            searched = start;
            let dialect = LadleDialect::for_tokens(self.tokens.len());
            let mut parser = parser_of(&dialect, &self.tokens[start..]);
            let inner = parser.parse_query().and_then(|_| parser.expect_token(&Token::RParen)).err();
            let Some(inner) = inner else { break };
            error = self.convert(inner, parser.peek_token_ref().span.start);
        }
        error
    }

    fn convert(&self, error: ParserError, reached: Location) -> SyntaxError {
        SyntaxError::from_parser(error, if reached.line == 0 { self.end() } else { reached }, self.end())
    }

    fn is_at_query(&self) -> bool {
        let rest = self.tokens.get(self.parser.index()..).unwrap_or_default();
        rest.iter().find(|token| token.token != Token::LParen).is_some_and(opens_query)
    }

    fn path(&mut self, wanted: &str) -> Result<Vec<Name>> {
        self.names(wanted, &Token::Period)
    }

    fn names(&mut self, wanted: &str, separator: &Token) -> Result<Vec<Name>> {
        let mut names = vec![self.name(wanted)?];
        while self.parser.consume_token(separator) {
            names.push(self.name(wanted)?);
        }
        Ok(names)
    }

    fn name(&mut self, wanted: &str) -> Result<Name> {
        match self.parser.peek_token().token {
            Token::Word(word) if !word.value.is_empty() => {
                self.parser.advance_token();
                Ok(Name { text: word.value, quoted: word.quote_style.is_some() })
            }
            _ => self.expected(wanted),
        }
    }

    fn is_at(&self, wanted: &str) -> bool {
        matches!(&self.parser.peek_token_ref().token,
            Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(wanted))
    }

    fn eat(&mut self, word: &str) -> bool {
        let found = self.is_at(word);
        if found {
            self.parser.advance_token();
        }
        found
    }

    /// Skips an optional word, unless it is itself the name.
    fn eat_before_name(&mut self, word: &str) {
        if matches!(self.parser.peek_nth_token_ref(1).token, Token::Word(_)) {
            self.eat(word);
        }
    }

    fn require(&mut self, word: &str) -> Result<()> {
        if self.eat(word) { Ok(()) } else { self.expected(word) }
    }

    fn close_list(&mut self) -> Result<()> {
        if self.parser.consume_token(&Token::RParen) { Ok(()) } else { self.expected("a comma or )") }
    }

    fn expected<T>(&self, wanted: &str) -> Result<T> {
        let result = self.parser.expected_ref(wanted, self.parser.peek_token_ref());
        result.map_err(|error| self.convert(error, self.here()))
    }

    fn here(&self) -> Location {
        self.tokens.get(self.parser.index()).map_or(self.end(), |token| token.span.start)
    }

    fn end(&self) -> Location {
        self.tokens.last().map_or(Location::new(1, 1), |token| token.span.end)
    }
}

fn opens_query(token: &TokenWithSpan) -> bool {
    matches!(keyword(token), Keyword::SELECT | Keyword::WITH | Keyword::VALUES)
}
