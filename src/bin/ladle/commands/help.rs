//! The texts of `help`, `\?` and `\h`.

use ladle::BuiltInFunction;

use super::COMMANDS;
use crate::failure::Failure;
use crate::lexer::is_among;
use crate::lookup::did_you_mean;

const OVERVIEW: &str = "\
A statement ends with a semicolon and may span lines.

  SELECT ... [ORDER BY ...] LIMIT FIRST n [PERCENT];
  SELECT ... LIMIT SAMPLE n [PERCENT] [REPEATABLE (seed)];
  EXPLAIN [ANALYZE] SELECT ...;    COPY (SELECT ...) TO 'file';
  ATTACH 'url' AS name;            DETACH name;
  SHOW SOURCES;                    SHOW TABLES [FROM source];
  DESCRIBE source.table;           ANALYZE source.table [AT SOURCE];
  CREATE VIEW name AS SELECT ...;  DROP VIEW name;
  SHOW HISTOGRAM source.table.column;
  CREATE FUNCTION f(x) AS ...;     DROP FUNCTION f;  SHOW FUNCTIONS;
  SHOW ALL;                        SET name = value;

  \\h topic     Explain a statement or a function, as in \\h limit
  \\?           List the backslash commands, such as \\d, \\x and \\timing
  \\q, Ctrl-D   Leave
  Tab          Complete a keyword or a name
  Ctrl-C       Cancel the statement, or clear the line
  Ctrl-R       Search the history";

/// Each with the words that lead to it.
const TOPICS: &[(&str, &str)] = &[
    (
        "SELECT WITH FROM JOIN WHERE GROUP HAVING ORDER UNION VALUES",
        "\
[WITH [RECURSIVE] name AS (query), ...]
SELECT [DISTINCT [ON (...)]] expression [AS name], ...
FROM source.table [alias] [[LEFT | RIGHT | FULL] JOIN ... ON ... | USING (...)]
[WHERE condition] [GROUP BY ...] [HAVING condition] [QUALIFY condition]
[{UNION | INTERSECT | EXCEPT} [ALL] query]
[ORDER BY expression [DESC] [NULLS {FIRST | LAST}], ...] [LIMIT ...]

Reads tables of any sources. A table is source.table, source.schema.table, or a
bare name that only one source has. See also \\h limit.",
    ),
    (
        "LIMIT FIRST SAMPLE PERCENT REPEATABLE OFFSET",
        "\
LIMIT FIRST n [PERCENT]
LIMIT SAMPLE n [PERCENT] [REPEATABLE (seed)]
LIMIT n [OFFSET m]

FIRST gives the first n rows of the ORDER BY, or any n without one. SAMPLE gives
n rows at random, every set of them equally likely. Both come before aggregates
that have no GROUP BY, so this averages a sample:

  SELECT avg(balance) FROM bank.accounts LIMIT SAMPLE 1000;",
    ),
    (
        "EXPLAIN",
        "\
EXPLAIN [ANALYZE] query
EXPLAIN ([ANALYZE,] FORMAT JSON) query

Shows the plan and the SQL for each source. ANALYZE runs it and adds the rows
and bytes that it moved.",
    ),
    (
        "ATTACH DETACH",
        "\
ATTACH 'url' AS name
DETACH name

Adds or removes a source. The URL is postgres://user@host/database,
mysql://user@host/database or the path of a SQLite file. ${NAME} in it stands
for an environment variable. Leave the password out to be asked for it.",
    ),
    (
        "SHOW HISTOGRAM",
        "\
SHOW SOURCES | TABLES [FROM source] | FUNCTIONS
SHOW HISTOGRAM source.table.column
SHOW setting | ALL

Lists sources, tables, your functions, a column's buckets, or settings.",
    ),
    ("DESCRIBE", "DESCRIBE table\nDESCRIBE query\n\nLists the columns with their types and keys."),
    (
        "VIEW CREATE DROP",
        "\
CREATE [OR REPLACE] VIEW [IF NOT EXISTS] name [(columns)] AS query
DROP VIEW [IF EXISTS] name

Names a query. The view lives in Ladle, and lasts beyond this run with --catalog.",
    ),
    (
        "FUNCTION CREATE DROP",
        "\
CREATE [OR REPLACE] FUNCTION name(argument [type], ...) [RETURNS type] AS expression
DROP FUNCTION [IF EXISTS] name

Names an expression. \\df lists your functions, and \\df * the built-in ones too.",
    ),
    (
        "SET RESET",
        "SET name = value\nRESET name | ALL\n\nChanges a setting for this session. SHOW ALL lists and explains them.",
    ),
    (
        "ANALYZE",
        "\
ANALYZE source[.table [(columns)]] [WITH (histogram = 'kind', buckets = n)]
        [AT SOURCE]

Refreshes statistics. AT SOURCE first runs the source's own analysis, which
writes there.",
    ),
    (
        "COPY",
        "\
COPY {(query) | table [(columns)]} TO 'file' [(option, ...)]

Writes a file in the format that its extension names, and replaces an old one
only if all goes well. Options include FORMAT csv, HEADER false and DELIMITER ';'.",
    ),
];

pub fn topics() -> impl Iterator<Item = &'static str> {
    TOPICS.iter().flat_map(|(words, _)| words.split(' '))
}

pub fn commands() -> String {
    let lines = COMMANDS.iter().map(|(_, names, argument, about)| {
        let names = names.split(' ').take(2).collect::<Vec<_>>().join(", ");
        format!("  {:<23} {about}", format!("{names} {argument}"))
    });
    lines.collect::<Vec<_>>().join("\n")
}

/// The last word settles it, so that `CREATE VIEW` is `VIEW`.
pub fn topic(words: &str) -> Result<String, Failure> {
    if words.is_empty() {
        return Ok(OVERVIEW.to_owned());
    }
    let functions = BuiltInFunction::all();
    for word in words.trim_end_matches(['(', ')']).split_whitespace().rev() {
        let statements = TOPICS.iter().filter(|(words, _)| is_among(word, words));
        let called = functions.iter().filter(|function| function.name.eq_ignore_ascii_case(word));
        let texts: Vec<String> =
            statements.map(|(_, text)| (*text).to_owned()).chain(called.map(explain)).collect();
        if !texts.is_empty() {
            return Ok(texts.join("\n\n"));
        }
    }
    let hint = did_you_mean(
        words,
        topics().map(|word| -> &str { word }).chain(functions.iter().map(|one| &*one.name)),
    );
    Err(Failure::Command(format!("there is no help on {words}{hint}")))
}

fn explain(function: &BuiltInFunction) -> String {
    match function.description.is_empty() {
        true => format!("{} is a built-in function.", function.name),
        false => format!("{}\n\n{}", function.syntax, function.description.trim()),
    }
}
