//! Statements at and past the grammar's limits, on a test's small stack.

use ladle_grammar::{is_complete, parse, split_script};

fn nested(start: &str, open: &str, core: &str, close: &str, levels: usize) -> String {
    format!("{start} {}{core}{}", open.repeat(levels), close.repeat(levels))
}

/// What comes first, what opens a level, the core, what closes a level, and how many levels are allowed.
const SHAPES: &[(&str, &str, &str, &str, usize)] = &[
    ("SELECT", "(", "1", ")", 990),
    ("SELECT", "1 + ", "1", "", 990),
    ("SELECT", "NOT ", "a", "", 990),
    ("SELECT", "f(", "1", ")", 990),
    ("SELECT", "", "1", "::int", 990),
    ("SELECT", "", "1", " IS DISTINCT FROM 1", 990),
    ("SELECT", "", "a", "[1]", 990),
    ("SELECT", "CASE WHEN a THEN ", "1", " END", 990),
    ("SELECT", "(SELECT ", "1", ")", 490),
    ("SELECT", "(a OR ", "a", ")", 490),
    ("SELECT", "INTERVAL ", "'1'", "", 100),
    ("SELECT * FROM", "(SELECT * FROM ", "t", ") q", 490),
    ("SELECT * FROM", "(", "t", " CROSS JOIN t)", 490),
    ("SELECT * FROM", "", "t", " PIVOT (sum(a) FOR b IN (1))", 990),
    ("", "(", "SELECT 1", ")", 990),
    ("", "WITH c AS (", "SELECT 1", ") SELECT 1", 490),
    ("", "", "SELECT 1", " EXCEPT SELECT 1", 990),
    ("SELECT 1::", "ARRAY<", "INT", " >", 100),
    ("SELECT 1::", "", "INT", "[]", 100),
    ("SELECT 1::", "Nullable(", "INT", ")", 100),
    ("CREATE FUNCTION f(a) AS", "- ", "a", "", 990),
];

#[test]
fn deep_statements_can_be_read_copied_compared_shown_and_dropped() {
    for (start, open, core, close, levels) in SHAPES {
        let statement = parse(&nested(start, open, core, close, *levels));
        let statement = statement.unwrap_or_else(|error| panic!("{open}{close}: {error}"));
        assert!(statement.clone() == statement && format!("{statement:?}").len() > *levels);
    }
}

#[test]
fn deeper_ones_are_refused_by_their_limit() {
    for (start, open, core, close, _) in SHAPES {
        let error = parse(&nested(start, open, core, close, 3000)).map(drop).expect_err(open);
        assert!(error.message.contains("the limit is 1000 levels"), "{open}{close}: {error}");
    }
    for sql in [nested("SELECT", "(", "1", ")", 100_000), nested("SELECT", "1+", "1", "", 500_000)] {
        assert!(parse(&sql).unwrap_err().message.contains("the limit is 1000 levels"));
        assert!(split_script(&sql)[0].text == sql && !is_complete(&sql));
    }
    assert!(parse(&" ".repeat((64 << 20) + 1)).unwrap_err().message.contains("the limit is 64 MB"));
}

#[test]
fn nestings_that_the_parser_reads_twice_at_each_level_end_quickly() {
    for (open, core, close) in
        [("((SELECT * FROM ", "t t t", ") a)"), ("((SELECT * FROM ", "t", ") a CROSS JOIN t)")]
    {
        assert!(parse(&nested("SELECT * FROM", open, core, close, 60)).is_err());
    }
}

#[test]
fn a_long_chain_can_be_an_operand_of_is_distinct_from() {
    for chain in [format!("a{}", " OR a".repeat(3000)), format!("SELECT 1{}", " UNION SELECT 1".repeat(3000))]
    {
        parse(&format!("SELECT ({chain}) IS NOT DISTINCT FROM b")).unwrap();
    }
}
