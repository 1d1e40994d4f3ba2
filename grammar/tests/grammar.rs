//! What the grammar reads, what it refuses, and where its errors point.

#[path = "grammar/fuzz.rs"]
mod fuzz;
#[path = "grammar/maximums.rs"]
mod maximums;
#[path = "grammar/mutator.rs"]
mod mutator;

use ladle_grammar::{
    DescribeTarget, ExplainFormat, Name, Query, RowLimit, Size, Statement, ast, is_complete, parse,
    split_script,
};
use proptest::prelude::*;

fn query(sql: &str) -> Query {
    match parse(sql) {
        Ok(Statement::Query(query)) => query,
        other => panic!("{sql}: {other:?}"),
    }
}

fn name(text: &str, quoted: bool) -> Name {
    Name { text: text.to_owned(), quoted }
}

/// `^` in the text marks the place to which the error must point.
#[track_caller]
fn assert_refused(marked: &str, part: &str) {
    let error = parse(&marked.replace('^', "")).expect_err(marked);
    assert!(error.message.contains(part), "{marked}: {error}");
    let before = &marked[..marked.find('^').unwrap()];
    let place = (before.split('\n').count(), before.rsplit('\n').next().unwrap().chars().count() + 1);
    assert_eq!((error.line as usize, error.column as usize), place, "{marked}: {error}");
}

#[test]
fn every_form_of_limit_is_read() {
    let size = |size: Size| format!("{}{}", size.value, if size.percent { "%" } else { "" });
    for (clause, expected) in [
        ("LIMIT FIRST 10", "first 10"),
        ("limit first 2 * 5 percent", "first 2 * 5%"),
        ("LIMIT FIRST (SELECT 1 LIMIT 1)", "first (SELECT 1 LIMIT 1)"),
        ("LIMIT /* c */ SAMPLE ? REPEATABLE (?)", "sample $1 Some(\"$2\")"),
        ("LIMIT SAMPLE 0.5 PERCENT", "sample 0.5% None"),
        ("LIMIT 3 OFFSET 4", "Some(\"3\") after Some(\"4\")"),
        ("LIMIT 4, 3", "Some(\"3\") after Some(\"4\")"),
        ("OFFSET 4 ROWS FETCH NEXT 5 PERCENT ROWS ONLY", "Some(\"5%\") after Some(\"4\")"),
        ("FETCH FIRST ROW ONLY", "Some(\"1\") after None"),
        ("LIMIT ALL", "none"),
    ] {
        let query = query(&format!("SELECT * FROM t {clause}"));
        let read = match RowLimit::of(query.ast()) {
            Some(RowLimit::First { size: amount }) => format!("first {}", size(amount)),
            Some(RowLimit::Sample { size: amount, seed }) => {
                format!("sample {} {:?}", size(amount), seed.map(ToString::to_string))
            }
            Some(RowLimit::Standard { offset, size: amount }) => {
                format!("{:?} after {:?}", amount.map(size), offset.map(ToString::to_string))
            }
            None => "none".to_owned(),
        };
        assert_eq!(read, expected);
    }
}

#[test]
fn the_clause_stands_at_every_level_and_its_words_remain_names() {
    query(
        "WITH c AS (SELECT 1 LIMIT FIRST 1) (SELECT * FROM (SELECT * FROM c LIMIT SAMPLE 2) q \
         WHERE x IN (SELECT 1 LIMIT FIRST 5 PERCENT) LIMIT SAMPLE 1) UNION SELECT 2 LIMIT FIRST 1",
    );
    query("SELECT first, sample percent, t.limit first FROM sample sample, first percent LIMIT FIRST 1");
    query("SELECT * FROM percent AS first TABLESAMPLE BERNOULLI (5) REPEATABLE (1) ORDER BY sample LIMIT 1");
    let forged = query("SELECT 1 LIMIT \"LIMIT FIRST\"(1)");
    assert!(matches!(RowLimit::of(forged.ast()), Some(RowLimit::Standard { .. })));
}

#[test]
fn is_distinct_from_binds_tighter_than_and() {
    let query = query("SELECT a IS NOT DISTINCT FROM b + 1 AND c");
    let ast::SetExpr::Select(select) = &*query.ast().body else { panic!() };
    let ast::SelectItem::UnnamedExpr(ast::Expr::BinaryOp { left, .. }) = &select.projection[0] else {
        panic!()
    };
    assert_eq!(left.to_string(), "a IS NOT DISTINCT FROM b + 1");
}

#[test]
fn errors_point_at_the_fault() {
    assert_refused("SELECT 1 LIMIT FIRST^", "a row count or a percentage");
    assert_refused("SELECT 1\r\nLIMIT SAMPLE ^PERCENT", "a row count or a percentage");
    assert_refused("SELECT 'é' LIMIT FIRST 1 ^REPEATABLE (1)", "SAMPLE only");
    assert_refused(
        "SELECT * FROM (SELECT * FROM (SELECT 1 LIMIT FIRST 1 ^REPEATABLE (1)) a) b",
        "SAMPLE only",
    );
    assert_refused("SELECT * FROM (SELECT a FROM t WHERE a = ^) q", "expected an expression");
    assert_refused("SELECT 1 LIMIT SAMPLE 1 REPEATABLE ^7", "expected (");
    assert_refused("SELECT 1 LIMIT FIRST 1 PERCENT ^+ 1", "the end of the query");
    assert_refused("SELECT 1 LIMIT FIRST 1^, 2", "the end of the query");
    assert_refused("SELECT 1 LIMIT FIRST 1 ^OFFSET 2", "plain LIMIT");
    assert_refused("SELECT ^'open", "Unterminated");
    assert_refused("SELECT ?, ^$1", "not both");
    assert_refused("SELECT ^$0", "a parameter is written");
    assert_refused("^SELEC 1", "expected a statement");
    assert_refused("SELECT 1^; SELECT 2", "one statement");
    assert_refused("CREATE VIEW v AS SELECT ^$1", "parameters");
}

#[test]
fn nothing_is_silently_ignored() {
    assert_refused("SELECT 1 FETCH FIRST 1 ROWS WITH ^TIES", "WITH TIES");
    assert_refused("SELECT 1 LIMIT 1 ^FETCH FIRST 1 ROWS ONLY", "not both");
    assert_refused("SELECT * FROM t ^TABLESAMPLE (10 ROWS)", "BERNOULLI");
    assert_refused("SELECT * FROM t ^TABLESAMPLE BERNOULLI (10) OFFSET 3", "LIMIT ALL");
    assert_refused("SELECT * FROM t x ^SAMPLE 10", "BERNOULLI");
    assert_refused("SELECT * FROM t ^PARTITION (p0)", "PARTITION");
    assert_refused("SELECT * FROM t ^WITH (NOLOCK)", "hint");
    assert_refused("SELECT ^TOP 3 * FROM t", "TOP");
    assert_refused("SELECT ^array_agg(x LIMIT FIRST 2) FROM t", "LIMIT in a function call");
    assert_refused("SELECT a COLLATE ^nocase FROM t", "by bytes");
}

#[test]
fn writes_are_refused() {
    for sql in [
        "^INSERT INTO t VALUES (1)",
        "^update t set a = 1",
        "EXPLAIN ANALYZE ^DELETE FROM t",
        "^CREATE TABLE t (a int)",
        "^DROP TABLE t",
        "CREATE VIEW pg^.v AS SELECT 1",
        "SELECT * ^INTO u FROM t",
        "SELECT * FROM t ^FOR UPDATE",
        "WITH d AS (^DELETE FROM t RETURNING *) SELECT * FROM d",
        "WITH c AS (SELECT 1) ^INSERT INTO t SELECT * FROM c",
    ] {
        assert_refused(sql, "sources are read-only");
    }
}

#[test]
fn functions_are_read() {
    let read = parse("create or replace function É (a, b DECIMAL(9, 2)) RETURNS INT AS a + b; -- done");
    let Ok(Statement::CreateFunction { function, sql, or_replace: true, .. }) = read else {
        panic!("{read:?}")
    };
    assert_eq!(sql, "(a, b DECIMAL(9, 2)) RETURNS INT AS a + b");
    let typed: Vec<_> = function.arguments.iter().map(|argument| argument.data_type.is_some()).collect();
    assert_eq!((typed, function.body.to_string()), (vec![false, true], "a + b".to_owned()));
    let dropped = Statement::DropFunction { name: name("f", false), if_exists: true };
    assert_eq!(parse("DROP FUNCTION IF EXISTS f"), Ok(dropped));
    assert_refused("CREATE FUNCTION f(a, ^A) AS 1", "two arguments");
    assert_refused("CREATE FUNCTION f(a) AS ^$1", "by name");
    assert_refused("CREATE FUNCTION f(a) AS ^SELECT a", "parentheses");
    assert_refused("CREATE FUNCTION pg^.f(a) AS a", "one part");
    assert_refused("CREATE FUNCTION f(a) AS (SELECT a FROM t ^FOR UPDATE)", "read-only");
}

#[test]
fn catalog_statements_are_read() {
    let read = |sql| parse(sql).unwrap();
    assert_eq!(read("detach \"My db\";"), Statement::Detach { name: name("My db", true) });
    assert_eq!(read("SHOW TABLES FROM Crm"), Statement::ShowTables { source: Some(name("Crm", false)) });
    assert_eq!(read("SHOW sources"), Statement::ShowSources);
    assert_eq!(read("SHOW PushDown"), Statement::Show { setting: Some("pushdown".into()) });
    assert_eq!(read("SET A TO 'it''s'"), Statement::Set { name: "a".into(), value: "it's".into() });
    assert_eq!(read("SET a = -1.5"), Statement::Set { name: "a".into(), value: "-1.5".into() });
    assert_eq!(read("SET a = DEFAULT"), read("RESET a"));
    assert_eq!(
        read("DROP VIEW IF EXISTS v"),
        Statement::DropView { name: name("v", false), if_exists: true }
    );
    let path = vec![name("a", false), name("B", true)];
    assert_eq!(
        read("ANALYZE a.`B` (c) WITH (buckets = 7, histogram = 'r-acm') AT SOURCE"),
        Statement::Analyze {
            name: path.clone(),
            columns: vec![name("c", false)],
            histogram: Some("r-acm".to_owned()),
            buckets: Some(7),
            at_source: true
        }
    );
    let column = name("c", false);
    assert_eq!(read("SHOW HISTOGRAM a.`B`.c"), Statement::ShowHistogram { table: path.clone(), column });
    assert_eq!(read("DESCRIBE a.\"B\""), Statement::Describe(DescribeTarget::Name(path)));
    assert!(matches!(read("DESC (SELECT 1)"), Statement::Describe(DescribeTarget::Query(_))));
    assert!(matches!(read("EXPLAIN (SELECT 1)"), Statement::Explain { analyze: false, .. }));
    assert!(matches!(
        read("EXPLAIN (ANALYZE, FORMAT JSON) SELECT 1"),
        Statement::Explain { analyze: true, format: ExplainFormat::Json, .. }
    ));
    let view = read("CREATE OR REPLACE VIEW é (a) AS\n SELECT 'é' LIMIT FIRST 1; -- done");
    let Statement::CreateView { sql, columns, or_replace: true, .. } = view else { panic!("{view:?}") };
    assert_eq!((sql.as_str(), columns), ("SELECT 'é' LIMIT FIRST 1", vec![name("a", false)]));
}

#[test]
fn a_url_is_never_repeated() {
    let attach = parse("ATTACH 'mysql://u:hunter2@h/d' AS m").unwrap();
    assert!(matches!(&attach, Statement::Attach { url, .. } if url.expose() == "mysql://u:hunter2@h/d"));
    for sql in [
        "ATTACH 'mysql://u:hunter2@h/d' AS m",
        "ATTACH 'mysql://u:hunter2@h/d",
        "ATTACH m 'password=hunter2'",
        "ATTACH \"mysql://u:hunter2@h/d\" AS m",
        "ATTACH mysql://u:hunter2@h/d AS m",
        "SELECT 1 ATTACH 'mysql://u:hunter2@h/d' AS m",
    ] {
        let shown = format!("{:?} {:?}", parse(sql), split_script(sql));
        assert!(!shown.contains("hunter2"), "{shown}");
    }
}

#[test]
fn scripts_split_at_real_semicolons() {
    let script =
        "-- a; b\r\nSELECT ';', \"é;\" /* ; */ ;;\r\n  SELECT $$;$$ -- x\r\n; SELECT 'open; SELECT 3";
    let parts: Vec<_> = split_script(script).iter().map(|part| (part.text, part.line, part.column)).collect();
    assert_eq!(
        parts,
        [("SELECT ';', \"é;\"", 2, 1), ("SELECT $$;$$", 3, 3), ("SELECT 'open; SELECT 3", 4, 3)]
    );
    assert_eq!(split_script("SELECT 1; /* open").len(), 2);
    assert_eq!(split_script("\u{feff}SELECT 1")[0].text, "SELECT 1");
    assert!(split_script(" ; -- nothing").is_empty());
    for (text, complete) in [
        ("SELECT 1; -- x", true),
        ("", true),
        ("SELECT 1", false),
        ("SELECT ';", false),
        ("SELECT \"a;", false),
        ("SELECT 1; /* ;", false),
        ("SELECT $$;", false),
        ("SELECT 1 -- ;", false),
    ] {
        assert_eq!(is_complete(text), complete, "{text}");
    }
}

#[test]
fn depth_is_an_error_but_long_lists_are_not() {
    for (open, close) in [
        ("(", ")"),
        ("1 + ", ""),
        ("- ", ""),
        ("(SELECT ", ")"),
        ("", "::int"),
        ("", " IS DISTINCT FROM 1"),
        ("CAST(", ""),
    ] {
        let sql = format!("SELECT {}1{}", open.repeat(10_000), close.repeat(10_000));
        assert!(parse(&sql).is_err(), "{open}{close}");
    }
    assert!(parse(&format!("SELECT {}1 1", "CAST(".repeat(60))).is_err());
    assert!(parse(&format!("SELECT 1{}", " EXCEPT SELECT 1".repeat(5_000))).is_err());
    for link in [" OR a = 1", " AND a = 1", " UNION ALL SELECT 1"] {
        let sql = format!("SELECT 0{}", link.repeat(3_000));
        assert_eq!(query(&sql).clone().ast().to_string(), sql);
    }
}

proptest! {
    #[test]
    fn no_text_panics(words in prop::collection::vec(prop_oneof![
        8 => prop::sample::select(
            "SELECT FROM LIMIT FIRST SAMPLE PERCENT REPEATABLE ( ) , ; . * 1 ? $1 a ' \" -- /* \n UNION WITH AS \
             FETCH ROWS ONLY OFFSET TABLESAMPLE BERNOULLI CREATE VIEW EXPLAIN ATTACH SET = ORDER BY é"
                .split(' ').collect::<Vec<_>>()
        ).prop_map(str::to_owned),
        1 => ".{0,4}",
    ], 0..16), start in prop::sample::select(vec!["", "SELECT 1 ", "SELECT * FROM t ", "CREATE VIEW v AS "])) {
        let text = format!("{start}{}", words.join(" "));
        is_complete(&text);
        for statement in split_script(&text) {
            if let Err(error) = parse(statement.text) {
                prop_assert!(error.line as usize <= statement.text.split('\n').count());
            }
        }
    }
}
