//! Ladle's SQL grammar: text to statements, on sqlparser.
//!
//! [`split_script`] cuts a script into statements and [`parse`] reads one. A query stays a sqlparser
//! tree, in which [`RowLimit::of`] and [`TableSample::of`] read Ladle's clauses. Whatever sqlparser
//! accepts and Ladle would not honour is a [`SyntaxError`].
//!
//! ```
//! use ladle_grammar::{RowLimit, Statement, parse};
//!
//! let Ok(Statement::Query(query)) = parse("SELECT * FROM t LIMIT SAMPLE 10 PERCENT") else { panic!() };
//! assert!(matches!(RowLimit::of(query.ast()), Some(RowLimit::Sample { size, .. }) if size.percent));
//! ```
//!
//! # The grammar
//!
#![doc = concat!("```text\n", include_str!("../ladle.ebnf"), "```")]
#![deny(missing_docs)]

mod check;
mod depth;
mod dialect;
mod error;
mod lexer;
mod limit;
mod parser;
mod script;
mod size;
mod spelling;
mod statement;
mod stray;

pub use error::SyntaxError;
pub use limit::{RowLimit, Size, TableSample};
pub use script::{ScriptStatement, is_complete, split_script};
pub use spelling::{KEYWORDS, parse};
pub use sqlparser::ast;
pub use statement::{
    Argument, CopyTarget, DescribeTarget, ExplainFormat, Function, Name, Query, Secret, Statement,
};
