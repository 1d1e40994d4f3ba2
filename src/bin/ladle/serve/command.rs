//! The statements with which PostgreSQL's clients manage a connection.

use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use super::error::{LIMIT_EXCEEDED, NOT_SUPPORTED, PgError, Result, SYNTAX_ERROR, characters_before, fail};
use super::parameters;
use super::statement::Query;

const FIRST_WORDS: &str = "abort begin close commit deallocate declare discard end fetch move release reset \
                           rollback savepoint set show start unlisten";

/// Tokens take a hundred times the room of their text.
const LONGEST_COMMAND: usize = 64 << 10;

/// Parameters that have a syntax of their own.
const SPELLED_PARAMETERS: [(&str, &str); 5] = [
    ("time zone", "timezone"),
    ("transaction isolation level", "transaction_isolation"),
    ("session authorization", "session_authorization"),
    ("names", "client_encoding"),
    ("schema", "search_path"),
];

/// A name of `None` stands for `ALL`.
pub enum Command {
    Begin {
        wants_snapshot: bool,
    },
    SetTransaction {
        wants_snapshot: bool,
    },
    End {
        commits: bool,
        chains: bool,
    },
    Savepoint(String),
    Release(String),
    RollBackTo(String),
    /// A value of `None` stands for the default.
    Set {
        name: String,
        value: Option<String>,
        is_local: bool,
    },
    Reset(Option<String>),
    /// One of PostgreSQL's parameters. The engine shows its own.
    Show(&'static str),
    DiscardAll,
    Deallocate(Option<String>),
    Declare(Cursor),
    Fetch {
        cursor: String,
        count: Option<usize>,
        sends_rows: bool,
    },
    Close(Option<String>),
    /// It ends what Ladle never has, such as temporary tables. This is its tag.
    Nothing(&'static str),
}

pub struct Cursor {
    pub name: String,
    pub is_binary: bool,
    pub is_held: bool,
    pub query: Query,
    /// The statement's text up to the query.
    pub before: String,
}

impl Command {
    /// `None` for any other statement.
    pub fn parse(sql: &str) -> Result<Option<Self>> {
        let first = sql.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap_or_default();
        let Some(first) = FIRST_WORDS.split(' ').find(|word| word.eq_ignore_ascii_case(first)) else {
            return Ok(None);
        };
        let (mut tokens, head) = (Vec::new(), &sql[..sql.floor_char_boundary(LONGEST_COMMAND)]);
        let outcome =
            Tokenizer::new(&PostgreSqlDialect {}, head).tokenize_with_location_into_buf(&mut tokens);
        // These go on in Ladle's own grammar.
        if !matches!(first, "declare" | "show") {
            if head.len() < sql.len() {
                return fail(LIMIT_EXCEEDED, format!("this statement has at most {LONGEST_COMMAND} bytes"));
            }
            outcome.or_else(|error| fail(SYNTAX_ERROR, error.message))?;
        }
        tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
        let mut words = Words { sql, rest: tokens.get(1..).unwrap_or_default() };
        let command = words.command(first)?;
        if command.is_some() && !words.rest.is_empty() {
            return words.expected("the end of the statement");
        }
        Ok(command)
    }
}

struct Words<'a> {
    sql: &'a str,
    rest: &'a [TokenWithSpan],
}

impl Words<'_> {
    fn command(&mut self, first: &str) -> Result<Option<Command>> {
        Ok(Some(match first {
            "begin" | "start" => {
                self.eat_any(&["work", "transaction"]);
                Command::Begin { wants_snapshot: self.transaction_modes() }
            }
            "commit" | "end" | "rollback" | "abort" => {
                self.eat_any(&["work", "transaction"]);
                if first == "rollback" && self.eat_any(&["to savepoint", "to"]) {
                    Command::RollBackTo(self.name()?)
                } else {
                    let chains = !self.eat("and no chain") && self.eat("and chain");
                    Command::End { commits: matches!(first, "commit" | "end"), chains }
                }
            }
            "savepoint" => Command::Savepoint(self.name()?),
            "release" => {
                self.eat("savepoint");
                Command::Release(self.name()?)
            }
            "set" => self.set()?,
            "reset" if self.eat("all") => Command::Reset(None),
            "reset" => Command::Reset(Some(self.parameter()?)),
            "show" => {
                let name = self.parameter().ok().filter(|_| self.rest.is_empty());
                return Ok(name.and_then(|name| parameters::spelling(&name)).map(Command::Show));
            }
            "discard" if self.eat("all") => Command::DiscardAll,
            "discard" if self.eat_any(&["plans", "sequences", "temp", "temporary"]) => {
                Command::Nothing("DISCARD")
            }
            "deallocate" => {
                self.eat("prepare");
                Command::Deallocate(self.name_or_all()?)
            }
            "declare" => Command::Declare(self.cursor()?),
            "fetch" | "move" => self.fetch(first == "fetch")?,
            "close" => Command::Close(self.name_or_all()?),
            "unlisten" => {
                self.rest = &[];
                Command::Nothing("UNLISTEN")
            }
            _ => return self.expected("ALL, PLANS, SEQUENCES or TEMP"),
        }))
    }

    /// Whether they ask for one snapshot for all statements.
    fn transaction_modes(&mut self) -> bool {
        let mut wants_snapshot = false;
        loop {
            if self.eat_any(&["isolation level serializable", "isolation level repeatable read"]) {
                wants_snapshot = true;
            } else if !self.eat_token(&Token::Comma)
                && !self.eat_any(&["isolation level read committed", "isolation level read uncommitted"])
                && !self.eat_any(&["read only", "read write", "deferrable", "not deferrable"])
            {
                return wants_snapshot;
            }
        }
    }

    fn set(&mut self) -> Result<Command> {
        if self.eat_any(&["transaction", "session characteristics as transaction"]) {
            return Ok(Command::SetTransaction { wants_snapshot: self.transaction_modes() });
        }
        let is_local = self.eat("local");
        if !self.is_at("session authorization") {
            self.eat("session");
        }
        let name = self.parameter()?;
        let _ = self.eat_token(&Token::Eq) || self.eat("to");
        if self.eat_any(&["default", "local"]) {
            return Ok(Command::Set { name, value: None, is_local });
        }
        let mut values = vec![self.value()?];
        while self.eat_token(&Token::Comma) {
            values.push(self.value()?);
        }
        Ok(Command::Set { name, value: Some(values.join(", ")), is_local })
    }

    fn cursor(&mut self) -> Result<Cursor> {
        let (name, is_binary) = (self.name()?, self.eat("binary"));
        self.eat_any(&["insensitive", "asensitive"]);
        if !self.eat("no scroll") && self.eat("scroll") {
            return fail(NOT_SUPPORTED, "a cursor can only move forward");
        }
        if !self.eat("cursor") {
            return self.expected("CURSOR");
        }
        let is_held = !self.eat("without hold") && self.eat("with hold");
        if !self.eat("for") {
            return self.expected("FOR");
        }
        let start = self.sql.char_indices().nth(self.position()).map_or(self.sql.len(), |(start, _)| start);
        if !self.eat_any(&["select", "with", "values"]) && !self.eat_token(&Token::LParen) {
            return self.expected("a query");
        }
        self.rest = &[];
        let (before, query) = self.sql.split_at(start);
        Ok(Cursor { name, is_binary, is_held, query: Query::parse(query), before: before.to_owned() })
    }

    fn fetch(&mut self, sends_rows: bool) -> Result<Command> {
        if self.eat_any(&["prior", "first", "last", "absolute", "relative", "backward"]) {
            return fail(NOT_SUPPORTED, "a cursor can only move forward");
        }
        self.eat_any(&["forward", "next"]);
        let count = match self.rest.first().map(|token| &token.token) {
            Some(Token::Number(..) | Token::Minus) => match self.value()?.parse() {
                Ok(count @ 1..) => Some(count),
                _ => return fail(NOT_SUPPORTED, "a cursor can only move forward, by a whole number of rows"),
            },
            _ => (!self.eat("all")).then_some(1),
        };
        self.eat_any(&["from", "in"]);
        Ok(Command::Fetch { cursor: self.name()?, count, sends_rows })
    }

    fn parameter(&mut self) -> Result<String> {
        if let Some((_, name)) = SPELLED_PARAMETERS.iter().find(|(words, _)| self.eat(words)) {
            return Ok((*name).to_owned());
        }
        let mut name = self.name()?;
        while self.eat_token(&Token::Period) {
            name = format!("{name}.{}", self.name()?);
        }
        Ok(name)
    }

    fn value(&mut self) -> Result<String> {
        let sign = if self.eat_token(&Token::Minus) { "-" } else { "" };
        let value = match self.rest.first().map(|token| &token.token) {
            Some(Token::Number(digits, _)) => format!("{sign}{digits}"),
            Some(Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text)) => text.clone(),
            Some(Token::Word(word)) => word.value.clone(),
            _ => return self.expected("a value"),
        };
        self.rest = &self.rest[1..];
        Ok(value)
    }

    fn name_or_all(&mut self) -> Result<Option<String>> {
        if self.eat("all") { Ok(None) } else { self.name().map(Some) }
    }

    fn name(&mut self) -> Result<String> {
        let [TokenWithSpan { token: Token::Word(word), .. }, rest @ ..] = self.rest else {
            return self.expected("a name");
        };
        self.rest = rest;
        Ok(if word.quote_style.is_some() { word.value.clone() } else { word.value.to_lowercase() })
    }

    fn is_at(&self, words: &str) -> bool {
        words.split(' ').enumerate().all(|(index, wanted)| {
            match self.rest.get(index).map(|next| &next.token) {
                Some(Token::Word(word)) => {
                    word.quote_style.is_none() && word.value.eq_ignore_ascii_case(wanted)
                }
                _ => false,
            }
        })
    }

    fn eat(&mut self, words: &str) -> bool {
        let is_there = self.is_at(words);
        self.rest = &self.rest[if is_there { words.split(' ').count() } else { 0 }..];
        is_there
    }

    fn eat_any(&mut self, choices: &[&str]) -> bool {
        choices.iter().any(|words| self.eat(words))
    }

    fn eat_token(&mut self, wanted: &Token) -> bool {
        let is_there = self.rest.first().is_some_and(|next| next.token == *wanted);
        self.rest = &self.rest[usize::from(is_there)..];
        is_there
    }

    /// The number of characters before the next token.
    fn position(&self) -> usize {
        match self.rest.first().map(|next| next.span.start) {
            Some(start) => characters_before(self.sql, start.line, start.column),
            None => self.sql.chars().count(),
        }
    }

    fn expected<T>(&self, wanted: &str) -> Result<T> {
        let error = PgError::new(SYNTAX_ERROR, format!("expected {wanted}"));
        Err(PgError { position: Some(self.position() + 1), ..error })
    }
}
