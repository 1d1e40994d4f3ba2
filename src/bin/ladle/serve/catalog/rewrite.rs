//! Recognizes a catalog query, and rewrites PostgreSQL's own syntax in it as Ladle's.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use pgwire::api::Type;
use sqlparser::ast::{
    self, AccessExpr, BinaryOperator, Expr, FunctionArguments, Ident, ObjectName, Query, Select, Subscript,
    TableFactor, Value, VisitMut, VisitorMut,
};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Token, Tokenizer};

use super::inventory::Depth;
use super::sets::{self, folded};
use super::tables::{self, INFORMATION_SCHEMA, PG_CATALOG, Table};
use super::{CatalogQuery, functions};
use crate::serve::types::parse_array;

/// sqlparser's time grows fast with nesting, and its stack with length. No driver's query comes near these.
const LONGEST_TEXT: usize = 256 << 10;
const DEEPEST_PARENTHESES: usize = 12;
/// Not counting the items of lists, which add no depth.
const MOST_TOKENS: usize = 7_000;

/// The subscripts of these columns start at 0.
const VECTORS: [&str; 3] = ["indclass", "indcollation", "indkey"];

pub fn translate(sql: &str) -> Option<CatalogQuery> {
    let tokens = Some(sql).filter(|sql| sql.len() <= LONGEST_TEXT).and_then(tokenize)?;
    if !tokens.iter().any(may_concern_catalog) || nesting(&tokens) > DEEPEST_PARENTHESES {
        return None;
    }
    if tokens.iter().filter(|token| may_add_depth(token)).count() > MOST_TOKENS {
        return None;
    }
    let parameters = highest_parameter(&tokens);
    let mut parser = Parser::new(&PostgreSqlDialect {}).with_tokens(tokens);
    let mut query = parser.parse_query().ok().filter(|_| parser.peek_token().token == Token::EOF)?;
    let mut survey = Survey::default();
    query.visit(&mut survey).continue_value()?;
    let mut rewriter = Rewriter::default();
    let _ = query.visit(&mut rewriter);
    if !survey.reads_catalog && !rewriter.calls_catalog {
        return None;
    }
    let (sql, tables) = (query.to_string(), rewriter.tables);
    let least = if rewriter.needs_relations { Depth::Relations } else { Depth::Schemas };
    let depth = tables.iter().map(|table| table.depth()).fold(least, Depth::max);
    Some(CatalogQuery {
        oid_parameters: rewriter.oid_parameters,
        remaining_parameters: highest_parameter(&tokenize(&sql)?),
        sql,
        tables,
        depth,
        parameters,
    })
}

fn may_add_depth(token: &Token) -> bool {
    use Token::{Comma, Number, Placeholder, SingleQuotedString, Whitespace};
    !matches!(token, Whitespace(_) | Comma | Number(..) | SingleQuotedString(_) | Placeholder(_))
}

fn tokenize(sql: &str) -> Option<Vec<Token>> {
    Tokenizer::new(&PostgreSqlDialect {}, sql).tokenize().ok()
}

/// Spares most of users' queries a second parse.
fn may_concern_catalog(token: &Token) -> bool {
    let Token::Word(word) = token else { return false };
    let word = word.value.to_lowercase();
    word.starts_with("pg_")
        || word == INFORMATION_SCHEMA
        || functions::call(&word, &[]).is_some()
        || functions::cast("", &word, false).is_some()
}

fn nesting(tokens: &[Token]) -> usize {
    let depths = tokens.iter().scan(0usize, |depth, token| {
        *depth = (*depth + usize::from(*token == Token::LParen))
            .saturating_sub(usize::from(*token == Token::RParen));
        Some(*depth)
    });
    depths.max().unwrap_or(0)
}

fn highest_parameter(tokens: &[Token]) -> usize {
    let number = |token: &Token| match token {
        Token::Placeholder(name) => name.get(1..)?.parse::<u16>().ok(),
        _ => None,
    };
    tokens.iter().filter_map(number).max().unwrap_or(0).into()
}

/// The last part of a name, and the one before it.
fn split_name(name: &ObjectName) -> Option<(Option<String>, String)> {
    let mut parts = name.0.iter().filter_map(|part| part.as_ident()).map(folded);
    let (last, schema) = (parts.next_back()?, parts.next_back());
    parts.next().is_none().then_some((schema, last))
}

fn is_system(schema: &str) -> bool {
    [PG_CATALOG, INFORMATION_SCHEMA].contains(&schema)
}

/// The name of a function, unless it is in a schema other than the catalog's.
pub fn last_part(name: &ObjectName) -> Option<String> {
    split_name(name).filter(|(schema, _)| schema.as_deref().is_none_or(is_system)).map(|(_, last)| last)
}

pub fn table_of(name: &ObjectName) -> Option<&'static Table> {
    split_name(name).and_then(|(schema, last)| tables::find(schema.as_deref(), &last))
}

/// An expression that prints as `sql`.
fn raw(sql: String) -> Expr {
    Expr::Identifier(Ident::new(sql))
}

/// Breaks off at a table that is not the catalog's.
#[derive(Default)]
struct Survey {
    ctes: Vec<String>,
    reads_catalog: bool,
}

impl VisitorMut for Survey {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        self.ctes
            .extend(query.with.iter().flat_map(|with| &with.cte_tables).map(|cte| folded(&cte.alias.name)));
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<()> {
        let TableFactor::Table { name, args, .. } = factor else { return ControlFlow::Continue(()) };
        match split_name(name) {
            Some((None, last)) if self.ctes.contains(&last) && table_of(name).is_none() => {}
            Some((None, last)) if self.ctes.contains(&last) => return ControlFlow::Break(()),
            Some((Some(schema), _)) if is_system(&schema) => self.reads_catalog = true,
            _ if table_of(name).is_some() => self.reads_catalog = true,
            _ if args.is_some() => {}
            _ => return ControlFlow::Break(()),
        }
        ControlFlow::Continue(())
    }
}

#[derive(Default)]
struct Rewriter {
    tables: Vec<&'static Table>,
    calls_catalog: bool,
    needs_relations: bool,
    oid_parameters: BTreeMap<usize, u32>,
    /// For each enclosing SELECT, the arrays that its select list walks.
    arrays: Vec<Vec<String>>,
    /// For each enclosing cast, whether its operand is text.
    casts_of_text: Vec<bool>,
}

impl VisitorMut for Rewriter {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        sets::drop_empty_selects(query);
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        sets::name_columns(select);
        self.arrays.push(Vec::new());
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        if let Some(arrays) = self.arrays.pop().filter(|arrays| !arrays.is_empty()) {
            sets::add_subscripts(select, &arrays);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { name, args, .. } = factor {
            if let Some(table) = table_of(name) {
                // `pg_get_keywords()` is a table here.
                *args = None;
                self.tables.retain(|known| known.name != table.name);
                self.tables.push(table);
            } else if let Some(function) = last_part(name).filter(|_| args.is_some()) {
                *name = ObjectName::from(vec![Ident::new(function)]);
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let Some(list) = as_in_list(expr) {
            *expr = list;
        }
        // There are no domains or composite types, and asyncpg asks for their parts in ways that Ladle lacks.
        if let Expr::Case { operand: None, conditions, .. } = expr {
            for branch in conditions.iter_mut().filter(|branch| tests_for_absent_type(&branch.condition)) {
                branch.result = raw("NULL".to_owned());
            }
        }
        if let Expr::Cast { expr: operand, .. } = expr {
            self.casts_of_text.push(is_text(operand));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let Some(sql) = self.rewritten(expr) {
            *expr = raw(sql);
        }
        ControlFlow::Continue(())
    }
}

impl Rewriter {
    /// The SQL that replaces a node whose operands are rewritten, if it needs any.
    fn rewritten(&mut self, expr: &mut Expr) -> Option<String> {
        match expr {
            // sqlparser does not print every quote and backslash so that it reads back.
            Expr::Value(ast::ValueWithSpan { value: Value::SingleQuotedString(text), .. }) => {
                Some(format!("'{}'", text.replace('\'', "''")))
            }
            Expr::Collate { expr, .. } => Some(expr.to_string()),
            Expr::BinaryOp { left, op: BinaryOperator::PGCustomBinaryOperator(path), right } => {
                Some(format!("({left} {} {right})", path.last()?))
            }
            Expr::Identifier(name) if ["current_schema", "current_role"].contains(&folded(name).as_str()) => {
                self.call(&folded(name), &[])
            }
            Expr::Function(ast::Function { args: FunctionArguments::Subquery(query), .. }) => {
                Some(format!("coalesce((SELECT array_agg(item) FROM ({query}) AS items(item)), ARRAY[])"))
            }
            Expr::Function(call) => {
                let name = last_part(&call.name)?;
                self.calls_catalog |= call.name.0.len() > 1;
                call.name = ObjectName::from(vec![Ident::new(&name)]);
                match &call.args {
                    FunctionArguments::List(list) => {
                        self.call(&name, &Vec::from_iter(list.args.iter().map(ToString::to_string)))
                    }
                    _ => self.call(&name, &[]),
                }
            }
            Expr::Cast {
                expr: operand,
                data_type,
                kind: ast::CastKind::Cast | ast::CastKind::DoubleColon,
                ..
            } => {
                let written = data_type.to_string().to_lowercase();
                let to = written.strip_prefix("pg_catalog.").unwrap_or(&written);
                let operand = operand.to_string();
                if let Some(Ok(number @ 1..)) = operand.strip_prefix('$').map(str::parse::<usize>)
                    && matches!(to, "oid" | "oid[]")
                {
                    let own = if to == "oid" { Type::OID } else { Type::OID_ARRAY };
                    self.oid_parameters.insert(number - 1, own.oid());
                }
                let own = functions::cast(&operand, to, self.casts_of_text.pop()?);
                self.calls_catalog |= own.is_some() || to != written;
                self.needs_relations |= functions::needs_relations(to);
                own.or_else(|| Some(format!("CAST({operand} AS {to})")))
            }
            Expr::Cast { .. } => self.casts_of_text.pop().and(None),
            Expr::CompoundFieldAccess { root, access_chain } => Some(accessed(root, access_chain)),
            _ => None,
        }
    }

    fn call(&mut self, name: &str, args: &[String]) -> Option<String> {
        if let Some(sql) = args.first().and_then(|array| sets::element_call(name, array)) {
            self.arrays.last_mut()?.push(args[0].clone());
            return Some(sql);
        }
        let sql = functions::call(name, args)?;
        self.calls_catalog = true;
        self.needs_relations |= functions::needs_relations(name);
        Some(sql)
    }
}

/// `table.column[1]` or `(value).field`.
fn accessed(root: &Expr, chain: &[AccessExpr]) -> String {
    let mut is_name = matches!(root, Expr::Identifier(_));
    chain.iter().fold(root.to_string(), |value, access| match access {
        AccessExpr::Dot(part) if is_name => format!("{value}.{part}"),
        AccessExpr::Dot(field) => format!("get_field({value}, '{}')", field.to_string().to_lowercase()),
        // Clients read this vector as text. No index has an option.
        AccessExpr::Subscript(Subscript::Index { .. }) if value.ends_with("indoption") => "0".to_owned(),
        AccessExpr::Subscript(Subscript::Index { index }) => {
            let shift =
                u8::from(std::mem::take(&mut is_name) && VECTORS.iter().any(|name| value.ends_with(name)));
            format!("array_element({value}, ({index}) + {shift})")
        }
        slice => format!("{value}{slice}"),
    })
}

fn tests_for_absent_type(condition: &Expr) -> bool {
    matches!(condition, Expr::BinaryOp { left, op: BinaryOperator::Eq, right }
        if sets::default_name(left).as_deref() == Some("typtype") && ["'c'", "'d'"].contains(&right.to_string().as_str()))
}

fn is_text(expr: &Expr) -> bool {
    match expr {
        Expr::Nested(inner) => is_text(inner),
        Expr::Value(value) => !matches!(value.value, Value::Number(..)),
        Expr::Cast { data_type, .. } => matches!(data_type, ast::DataType::Text | ast::DataType::Varchar(_)),
        Expr::Function(_) | Expr::BinaryOp { op: BinaryOperator::StringConcat, .. } => true,
        _ => false,
    }
}

/// `x = ANY ('{a,b}')` and `x <> ALL (ARRAY[a, b])` as IN lists, whose text takes the type of `x`.
fn as_in_list(expr: &Expr) -> Option<Expr> {
    let (left, mut right, negated) = match expr {
        Expr::AnyOp { left, compare_op: BinaryOperator::Eq, right, .. } => (left, right, false),
        Expr::AllOp { left, compare_op: BinaryOperator::NotEq, right } => (left, right, true),
        _ => return None,
    };
    while let Expr::Nested(inner) | Expr::Cast { expr: inner, .. } = &**right {
        right = inner;
    }
    let list: Vec<_> = match &**right {
        Expr::Array(array) => array.elem.clone(),
        Expr::Value(ast::ValueWithSpan { value: Value::SingleQuotedString(text), .. }) => {
            let element =
                |text: Option<String>| Expr::value(text.map_or(Value::Null, Value::SingleQuotedString));
            parse_array(text)?.into_iter().map(element).collect()
        }
        _ => return None,
    };
    Some(match list.is_empty() {
        true => Expr::value(Value::Boolean(negated)),
        false => Expr::InList { expr: left.clone(), list, negated },
    })
}
