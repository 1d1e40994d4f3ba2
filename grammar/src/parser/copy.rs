//! `COPY ... TO`.

use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::StatementParser;
use crate::dialect::LadleDialect;
use crate::error::{READ_ONLY, Result, SyntaxError};
use crate::statement::{CopyTarget, Query, Statement};

impl StatementParser<'_> {
    pub(super) fn copy(&mut self) -> Result<Statement> {
        let query = self.copied_rows()?;
        if self.is_at("FROM") {
            return Err(SyntaxError::new(format!("COPY FROM is not allowed: {READ_ONLY}"), self.here()));
        }
        self.require("TO")?;
        if self.is_at("STDOUT") {
            let message = "COPY writes to a file, whose name is in quotes; that can be '/dev/stdout'";
            return Err(SyntaxError::new(message, self.here()));
        }
        let mut target =
            CopyTarget { path: self.string("a file's name in quotes")?, ..CopyTarget::default() };
        self.eat("WITH");
        if self.parser.consume_token(&Token::LParen) {
            self.copy_option(&mut target)?;
            while self.parser.consume_token(&Token::Comma) {
                self.copy_option(&mut target)?;
            }
            self.close_list()?;
        } else {
            // PostgreSQL's older form, as in `WITH CSV HEADER`.
            while matches!(self.parser.peek_token_ref().token, Token::Word(_)) {
                self.copy_option(&mut target)?;
            }
        }
        Ok(Statement::Copy { query, target })
    }

    fn copied_rows(&mut self) -> Result<Query> {
        if self.parser.consume_token(&Token::LParen) {
            let query = self.query("a query")?;
            return if self.parser.consume_token(&Token::RParen) { Ok(query) } else { self.expected(")") };
        }
        let (start, wanted) = (self.parser.index(), "a table, or a query in parentheses");
        if self.is_at_query() {
            return self.expected(wanted);
        }
        self.path(wanted)?;
        let table = &self.tokens[start..self.parser.index()];
        let made_up = |token| TokenWithSpan::new(token, table[0].span);
        let mut columns = vec![made_up(Token::Mul)];
        if self.parser.consume_token(&Token::LParen) {
            let start = self.parser.index();
            self.names("a column's name", &Token::Comma)?;
            columns = self.tokens[start..self.parser.index()].to_vec();
            self.close_list()?;
        }

        // The query is made of the statement's own tokens, so that errors point into it.
        let [select, from] = ["SELECT", "FROM"].map(|word| [made_up(Token::make_keyword(word))]);
        let tokens = [&select[..], &columns, &from, table].concat();
        let dialect = LadleDialect::for_tokens(tokens.len());
        let parser = Parser::new(&dialect).with_tokens_with_locations(tokens.clone());
        let mut inner = StatementParser { parser, text: self.text, tokens: &tokens, parameter_count: 0 };
        let query = inner.query("a query")?;
        match inner.parser.peek_token_ref().token {
            Token::EOF => Ok(query),
            _ => inner.expected("a name"),
        }
    }

    fn copy_option(&mut self, target: &mut CopyTarget) -> Result<()> {
        let at = self.here();
        let is_repeated = if self.eat("FORMAT") {
            let format = self.string("a format").or_else(|_| self.name("a format").map(|name| name.text))?;
            target.format.replace(format).is_some()
        } else if self.eat("CSV") {
            target.format.replace("csv".to_owned()).is_some()
        } else if self.eat("HEADER") {
            target.header.replace(self.switch()).is_some()
        } else if self.eat("BOM") {
            target.byte_order_mark.replace(self.switch()).is_some()
        } else if self.eat("DELIMITER") {
            target.delimiter.replace(self.delimiter()?).is_some()
        } else if self.eat("NULL") {
            self.eat("AS");
            target.null.replace(self.string("the text for NULL in quotes")?).is_some()
        } else {
            return self.expected("FORMAT, HEADER, DELIMITER, NULL or BOM");
        };
        if is_repeated { Err(SyntaxError::new("this option is given twice", at)) } else { Ok(()) }
    }

    fn delimiter(&mut self) -> Result<char> {
        self.eat("AS");
        let at = self.here();
        let text = self.string("a delimiter in quotes")?.replace("\\t", "\t");
        text.parse().map_err(|_| SyntaxError::new("a delimiter is one character", at))
    }

    /// An option that stands alone is on.
    fn switch(&mut self) -> bool {
        let value = match self.parser.peek_token().token {
            Token::Word(word) => word.value,
            Token::Number(text, _) | Token::SingleQuotedString(text) => text,
            _ => return true,
        };
        let is_on = match value.to_ascii_lowercase().as_str() {
            "true" | "on" | "1" => true,
            "false" | "off" | "0" => false,
            _ => return true,
        };
        self.parser.advance_token();
        is_on
    }

    fn string(&mut self, wanted: &str) -> Result<String> {
        let (Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text)) =
            self.parser.peek_token().token
        else {
            return self.expected(wanted);
        };
        self.parser.advance_token();
        Ok(text)
    }
}
