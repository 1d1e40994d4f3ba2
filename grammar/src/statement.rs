//! What a statement says.

use std::fmt;

use sqlparser::ast;

use crate::depth::with_room;

/// One statement.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Statement {
    /// `SELECT`, `VALUES`, `WITH` and set operations.
    Query(Query),
    /// `EXPLAIN`.
    Explain {
        /// Whether to run the query and report what happened.
        analyze: bool,
        /// How to print the plan.
        format: ExplainFormat,
        /// The query.
        query: Query,
    },
    /// `COPY (query) TO 'file'`, or `COPY table TO 'file'`.
    Copy {
        /// The rows.
        query: Query,
        /// Where they go, and how.
        target: CopyTarget,
    },
    /// `ATTACH 'url' AS name`.
    Attach {
        /// The URL or path.
        url: Secret,
        /// The source's name.
        name: Name,
    },
    /// `DETACH name`.
    Detach {
        /// The source.
        name: Name,
    },
    /// `SHOW TABLES [FROM source]`.
    ShowTables {
        /// The one source to list.
        source: Option<Name>,
    },
    /// `SHOW SOURCES`.
    ShowSources,
    /// `SHOW HISTOGRAM table.column`.
    ShowHistogram {
        /// The table.
        table: Vec<Name>,
        /// Its column.
        column: Name,
    },
    /// `SHOW setting`.
    Show {
        /// The setting in lower case, or `None` for `SHOW ALL`.
        setting: Option<String>,
    },
    /// `DESCRIBE`.
    Describe(DescribeTarget),
    /// `CREATE VIEW`.
    CreateView {
        /// The view's name.
        name: Name,
        /// Names for its leading columns.
        columns: Vec<Name>,
        /// Whether it replaces a view of that name.
        or_replace: bool,
        /// Whether it gives way to a view of that name.
        if_not_exists: bool,
        /// The query, which has no parameters.
        query: Query,
        /// The query's own text.
        sql: String,
    },
    /// `DROP VIEW`.
    DropView {
        /// The view.
        name: Name,
        /// Whether a missing view is fine.
        if_exists: bool,
    },
    /// `CREATE FUNCTION`.
    CreateFunction {
        /// The function's name.
        name: Name,
        /// Whether it replaces a function of that name.
        or_replace: bool,
        /// What it takes and computes.
        function: Function,
        /// The text that follows the name.
        sql: String,
    },
    /// `DROP FUNCTION`.
    DropFunction {
        /// The function.
        name: Name,
        /// Whether a missing function is fine.
        if_exists: bool,
    },
    /// `SHOW FUNCTIONS`.
    ShowFunctions,
    /// `SET name = value`.
    Set {
        /// The setting, in lower case.
        name: String,
        /// The value, without its quotes.
        value: String,
    },
    /// `RESET name`, or `SET name = DEFAULT`.
    Reset {
        /// The setting in lower case, or `None` for `RESET ALL`.
        name: Option<String>,
    },
    /// `ANALYZE name [(columns)] [WITH (options)] [AT SOURCE]`.
    Analyze {
        /// A source or a table.
        name: Vec<Name>,
        /// The table's columns, or none for all.
        columns: Vec<Name>,
        /// The kind of histogram, without its quotes.
        histogram: Option<String>,
        /// The number of buckets.
        buckets: Option<u64>,
        /// Whether the source runs its own analysis.
        at_source: bool,
    },
}

/// The file that `COPY` writes. Options that the statement does not give are `None`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CopyTarget {
    /// The file's path.
    pub path: String,
    /// `FORMAT`, as it was written.
    pub format: Option<String>,
    /// `HEADER`.
    pub header: Option<bool>,
    /// `DELIMITER`.
    pub delimiter: Option<char>,
    /// `NULL`.
    pub null: Option<String>,
    /// `BOM`.
    pub byte_order_mark: Option<bool>,
}

/// The definition of a function.
#[non_exhaustive]
pub struct Function {
    /// Their names differ in more than letter case.
    pub arguments: Vec<Argument>,
    /// The type that the result is cast to.
    pub returns: Option<ast::DataType>,
    /// The result, which has no parameters.
    pub body: Box<ast::Expr>,
    pub(crate) depth: usize,
}

/// An argument of a [`Function`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Argument {
    /// What the body calls it.
    pub name: Name,
    /// `None` if it takes any type.
    pub data_type: Option<ast::DataType>,
}

/// The form of a plan.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExplainFormat {
    /// A tree to read.
    Text,
    /// One JSON document.
    Json,
}

/// What `DESCRIBE` lists the columns of.
#[derive(Debug, Clone, PartialEq)]
pub enum DescribeTarget {
    /// A table or a view, by the parts of its name.
    Name(Vec<Name>),
    /// A query.
    Query(Query),
}

/// A name, or one part of a dotted name, spelled as it was written.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Name {
    /// The name without its quotes.
    pub text: String,
    /// Whether it had quotes.
    pub quoted: bool,
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Text that may hold a password, and that `Debug` therefore hides.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub(crate) String);

impl Secret {
    /// The text.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<hidden>")
    }
}

/// A query that only reads, and that holds no clause which Ladle would ignore.
pub struct Query {
    pub(crate) ast: Box<ast::Query>,
    pub(crate) parameter_count: usize,
    pub(crate) depth: usize,
}

impl Query {
    /// The tree. Each `?` in it has become `$1`, `$2`... in the order of the text.
    pub fn ast(&self) -> &ast::Query {
        &self.ast
    }

    /// The highest parameter number.
    pub fn parameter_count(&self) -> usize {
        self.parameter_count
    }
}

/// `Clone`, `PartialEq` and `Debug` as they would be derived, but on any thread's stack.
macro_rules! derive_with_room {
    ($name:ident { $($field:ident),* }) => {
        impl Clone for $name {
            fn clone(&self) -> Self {
                with_room(self.depth, || Self { $($field: Clone::clone(&self.$field),)* depth: self.depth })
            }
        }

        impl PartialEq for $name {
            fn eq(&self, other: &Self) -> bool {
                with_room(self.depth, || $(self.$field == other.$field)&&*)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                with_room(self.depth, || {
                    f.debug_struct(stringify!($name))$(.field(stringify!($field), &self.$field))*.finish()
                })
            }
        }
    };
}

derive_with_room!(Query { ast, parameter_count });
derive_with_room!(Function { arguments, returns, body });
