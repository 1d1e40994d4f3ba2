//! What kind of word belongs at the cursor.

use super::scope::{CURSOR, Scope};
use crate::commands::{Action, Call};
use crate::lexer::{Kind, Token, tokens};

/// In these lists `_` stands for a space.
const STATEMENTS: &str =
    "SELECT WITH VALUES EXPLAIN DESCRIBE SHOW ATTACH DETACH ANALYZE COPY CREATE DROP SET RESET";
const AFTER_OPERAND: &str = "\
    FROM WHERE JOIN LEFT_JOIN RIGHT_JOIN FULL_JOIN INNER_JOIN CROSS_JOIN NATURAL_JOIN ON USING GROUP_BY \
    HAVING ORDER_BY LIMIT OFFSET AND OR NOT AS IS IN LIKE ILIKE BETWEEN ASC DESC NULLS UNION INTERSECT \
    EXCEPT OVER FILTER QUALIFY TABLESAMPLE SELECT";
const BEFORE_OPERAND: &str =
    "SELECT WHERE ON BY HAVING QUALIFY AND OR NOT CASE WHEN THEN ELSE DISTINCT BETWEEN LIKE ILIKE FROM";
/// The few words that can follow certain others.
const SUCCESSORS: &[(&str, &str)] = &[
    ("LIMIT", "FIRST SAMPLE ALL"),
    ("GROUP ORDER PARTITION", "BY"),
    ("LEFT RIGHT FULL", "JOIN OUTER_JOIN SEMI_JOIN ANTI_JOIN"),
    ("INNER CROSS NATURAL OUTER SEMI ANTI", "JOIN"),
    ("UNION INTERSECT EXCEPT", "ALL SELECT"),
    ("NULLS", "FIRST LAST"),
    ("IS", "NULL NOT_NULL TRUE FALSE DISTINCT_FROM"),
    ("TABLESAMPLE", "BERNOULLI SYSTEM"),
    ("EXPLAIN", "SELECT WITH ANALYZE"),
    ("CREATE", "VIEW FUNCTION OR_REPLACE"),
    ("DROP REPLACE", "VIEW FUNCTION"),
];
const TYPES: &str = "BIGINT BOOLEAN BYTEA DATE DECIMAL DOUBLE INTEGER INTERVAL REAL SMALLINT TEXT TIME TIMESTAMP \
    TIMESTAMPTZ VARCHAR";

pub enum Want {
    Nothing,
    Indent,
    Keywords(String),
    /// Words that are taken as they are.
    Choices(&'static str),
    Commands,
    Formats,
    Topics,
    Files,
    /// Settings, and these keywords.
    Settings(&'static str),
    ValuesOf(String),
    Sources,
    Tables,
    /// A table, and after it one of its columns.
    TableColumn,
    Views,
    OwnFunctions,
    Functions,
    Operand,
}

pub struct Context {
    pub want: Want,
    /// The bytes that a suggestion replaces.
    pub start: usize,
    pub end: usize,
    /// The beginning of the word, without its quote.
    pub typed: String,
    pub is_quoted: bool,
    /// The names before the word's dot.
    pub qualifier: Vec<String>,
    pub scope: Scope,
}

impl Context {
    pub fn at(line: &str, cursor: usize) -> Self {
        let mut context = Self {
            want: Want::Nothing,
            start: cursor,
            end: cursor,
            typed: String::new(),
            is_quoted: false,
            qualifier: Vec::new(),
            scope: Scope::default(),
        };
        let mut before: Vec<Token> = tokens(&line[..cursor], 0).collect();
        match before.last().copied().filter(|last| last.end() == cursor) {
            Some(last) if last.kind == Kind::Command => context.read_command(line, last),
            Some(last) if matches!(last.kind, Kind::Comment | Kind::Text | Kind::Number) => {}
            None if line[..cursor].rsplit_once('\n').is_some_and(|(_, last)| last.trim().is_empty()) => {
                context.want = Want::Indent;
            }
            _ => {
                context.read_name(line, &mut before);
                context.read_statement(line, before);
            }
        }
        context
    }

    /// Takes the dotted name that ends at the cursor off `before`.
    fn read_name(&mut self, line: &str, before: &mut Vec<Token>) {
        if let Some(word) = before.pop_if(|last| last.end() == self.end && last.name().is_some()) {
            (self.start, self.typed) = (word.start, word.name().unwrap_or_default());
            self.is_quoted = word.kind == Kind::QuotedName;
            self.end += usize::from(self.is_quoted && line[self.end..].starts_with(&word.text[..1]));
        }
        while let [.., owner, dot] = before[..]
            && let Some(name) = owner.name().filter(|_| dot.is("."))
        {
            self.qualifier.insert(0, name);
            before.truncate(before.len() - 2);
        }
    }

    fn read_command(&mut self, line: &str, command: Token) {
        let call = Call::of(command.text);
        if call.name == command.text {
            (self.want, self.start, self.typed) = (Want::Commands, command.start, call.name.to_owned());
            return;
        }
        let argument = command.text[call.name.len()..].trim_start();
        let start = self.end - argument.len();
        self.want = match call.action() {
            Some(Action::Describe | Action::Tables | Action::Views) => {
                self.read_name(line, &mut tokens(&line[..self.end], start).collect());
                self.want = Want::Tables;
                return;
            }
            Some(Action::Functions) => Want::Functions,
            Some(Action::Help) => Want::Topics,
            Some(Action::Expanded) => Want::Choices("on off auto"),
            Some(Action::Timing | Action::Pager) => Want::Choices("on off"),
            Some(Action::Format) => Want::Formats,
            Some(Action::Include | Action::Output | Action::Edit) => Want::Files,
            _ => Want::Nothing,
        };
        (self.start, self.typed) = (start, argument.to_owned());
    }

    fn read_statement<'a>(&mut self, line: &'a str, mut before: Vec<Token<'a>>) {
        let is_end = |token: &Token| token.is(";") || token.kind == Kind::Command;
        before.drain(..before.iter().rposition(is_end).map_or(0, |end| end + 1));
        before.retain(|token| token.kind != Kind::Comment);
        let after = tokens(line, self.end).take_while(|token| !is_end(token));
        let after = after.filter(|token| token.kind != Kind::Comment);
        let cursor = Token { kind: Kind::Symbol, text: CURSOR, start: self.start };
        self.scope =
            Scope::around(line, &before.iter().copied().chain([cursor]).chain(after).collect::<Vec<_>>());
        self.want = in_other_statement(&before).unwrap_or_else(|| self.in_query(&before));
    }

    fn in_query(&self, before: &[Token]) -> Want {
        let keywords = |words: &str| Want::Keywords(words.to_owned());
        let recent = |words: &str| before.iter().rev().take(4).any(|token| token.is(words));
        match before {
            _ if self.scope.is_at_table => Want::Tables,
            _ if !self.qualifier.is_empty() => Want::Operand,
            [] => keywords(STATEMENTS),
            [.., last] if let Some((_, next)) = SUCCESSORS.iter().find(|(words, _)| last.is(words)) => {
                keywords(next)
            }
            [.., first, second] if first.is(":") && second.is(":") => keywords(TYPES),
            [.., last] if last.is("AS") && self.scope.is_in_cast => keywords(TYPES),
            [first, .., last] if last.is("AS") && first.is("CREATE") && !self.scope.is_in_select => {
                keywords("SELECT WITH")
            }
            [.., last] if last.is("AS") => Want::Nothing,
            [.., first, star] if star.is("*") && first.is("SELECT DISTINCT , .") => {
                keywords("FROM EXCLUDE REPLACE")
            }
            [.., last] if last.is(BEFORE_OPERAND) || last.kind == Kind::Symbol && !last.is(") ]") => {
                Want::Operand
            }
            _ if recent("LIMIT") => keywords("PERCENT REPEATABLE OFFSET"),
            _ if before.iter().rfind(|token| token.is("CASE END")).is_some_and(|token| token.is("CASE")) => {
                keywords("WHEN THEN ELSE END AND OR NOT IS IN LIKE BETWEEN")
            }
            _ => keywords(AFTER_OPERAND),
        }
    }
}

/// `None` within a query.
fn in_other_statement(before: &[Token]) -> Option<Want> {
    let [first, rest @ ..] = before else { return None };
    let keywords = |words: &str| Want::Keywords(words.to_owned());
    let last_is = |words: &str| rest.last().is_some_and(|last| last.is(words));
    Some(match (first.text.to_ascii_uppercase().as_str(), rest) {
        ("SHOW", []) => Want::Settings("TABLES SOURCES FUNCTIONS HISTOGRAM ALL"),
        ("SHOW", [_]) if last_is("HISTOGRAM") => Want::TableColumn,
        ("SHOW", [_]) if last_is("TABLES") => keywords("FROM"),
        ("SHOW", _) if last_is("FROM IN") => Want::Sources,
        ("SET", []) => Want::Settings(""),
        ("RESET", []) => Want::Settings("ALL"),
        ("SET", [name, _]) => Want::ValuesOf(name.text.to_owned()),
        ("SET", [_]) => keywords("TO"),
        ("ATTACH", [_]) => keywords("AS"),
        ("DETACH", []) => Want::Sources,
        ("DESCRIBE" | "DESC" | "ANALYZE" | "COPY", []) => Want::Tables,
        ("ANALYZE", _) => keywords("AT_SOURCE WITH"),
        ("EXPLAIN", [_]) if last_is("ANALYZE") => keywords("SELECT WITH"),
        ("CREATE", [_]) if last_is("OR") => keywords("REPLACE"),
        ("DROP", [kind, ..]) if kind.is("VIEW") => Want::Views,
        ("DROP", [kind, ..]) if kind.is("FUNCTION") => Want::OwnFunctions,
        ("SHOW" | "SET" | "RESET" | "ATTACH" | "DETACH", _) => Want::Nothing,
        _ => return None,
    })
}
