//! `CREATE FUNCTION` and `DROP FUNCTION`.

use std::collections::HashSet;

use sqlparser::ast::DataType;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::Token;

use super::{StatementParser, opens_query};
use crate::check;
use crate::depth::flatten;
use crate::error::{READ_ONLY, Result, SyntaxError};
use crate::lexer::Offsets;
use crate::statement::{Argument, Function, Name, Statement};

const MAX_ARGUMENTS: usize = 10_000;

impl StatementParser<'_> {
    pub(super) fn create_function(&mut self, or_replace: bool) -> Result<Statement> {
        let name = self.function_name()?;
        let start = self.here();
        let arguments = self.arguments()?;
        let returns = self.eat("RETURNS").then(|| self.data_type()).transpose()?;
        self.require("AS")?;
        let body_start = self.here();
        let first = self.parser.peek_token();
        if opens_query(&first) || matches!(first.token, Token::DollarQuotedString(_)) {
            let message = "a function's body is an expression: put a query in parentheses, without quotes";
            return Err(SyntaxError::new(message, body_start));
        }
        if let Some(parameter) = self.tokens.iter().find(|token| matches!(token.token, Token::Placeholder(_)))
        {
            return Err(SyntaxError::new("a function calls its arguments by name", parameter.span.start));
        }
        let mut body = Box::new(self.parser.parse_expr().map_err(|error| self.innermost(error))?);
        let depth = flatten(&mut *body, body_start)?;
        check::check(&mut *body, self.tokens)?;
        let mut offsets = Offsets::new(self.text);
        let sql = self.text[offsets.of(start)..offsets.of(self.end())].to_owned();
        Ok(Statement::CreateFunction {
            name,
            or_replace,
            function: Function { arguments, returns, body, depth },
            sql,
        })
    }

    pub(super) fn drop_function(&mut self) -> Result<Statement> {
        let if_exists = self.parser.parse_keywords(&[Keyword::IF, Keyword::EXISTS]);
        Ok(Statement::DropFunction { name: self.function_name()?, if_exists })
    }

    fn function_name(&mut self) -> Result<Name> {
        let name = self.name("a function's name")?;
        if self.parser.peek_token_ref().token == Token::Period {
            let message = format!("a function's name has one part: functions live in Ladle, and {READ_ONLY}");
            return Err(SyntaxError::new(message, self.here()));
        }
        Ok(name)
    }

    fn arguments(&mut self) -> Result<Vec<Argument>> {
        if !self.parser.consume_token(&Token::LParen) {
            return self.expected("the arguments in parentheses");
        }
        let (mut arguments, mut names) = (Vec::new(), HashSet::new());
        if self.parser.consume_token(&Token::RParen) {
            return Ok(arguments);
        }
        loop {
            let at = self.here();
            let name = self.name("an argument's name")?;
            if names.len() == MAX_ARGUMENTS {
                let message = format!("the function has too many arguments: the limit is {MAX_ARGUMENTS}");
                return Err(SyntaxError::new(message, at));
            }
            if !names.insert(name.text.to_lowercase()) {
                return Err(SyntaxError::new(format!("two arguments are called {name}"), at));
            }
            let is_typed = matches!(self.parser.peek_token_ref().token, Token::Word(_));
            arguments.push(Argument { name, data_type: is_typed.then(|| self.data_type()).transpose()? });
            if !self.parser.consume_token(&Token::Comma) {
                return self.close_list().map(|()| arguments);
            }
        }
    }

    fn data_type(&mut self) -> Result<DataType> {
        self.parser.parse_data_type().map_err(|error| self.convert(error, self.here()))
    }
}
