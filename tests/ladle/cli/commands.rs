//! Backslash commands in scripts, and "did you mean".

use std::io::{BufRead, BufReader, Write};

use super::{Run, Workdir, assert_has};

fn with_shop() -> Workdir {
    let here = Workdir::new();
    here.sqlite(
        "shop.db",
        r#"CREATE TABLE customers (id INTEGER PRIMARY KEY, name TEXT); CREATE TABLE "order items" (qty int);
           CREATE VIEW named AS SELECT name FROM customers"#,
    );
    here
}

#[test]
fn listings_take_names_and_patterns() {
    let here = with_shop();
    let define = "CREATE VIEW mine AS SELECT 1 AS one; CREATE FUNCTION upside(x) AS -x";
    for (command, column, expected) in [
        ("\\l", 0, "shop"),
        ("\\d", 2, "customers|named|order items|mine"),
        ("\\d shop", 2, "customers|named|order items"),
        ("\\d+ customers;", 0, "id|name"),
        ("\\d shop.\"order items\"", 0, "qty"),
        ("\\d mine", 0, "one"),
        ("\\d *me*", 2, "customers|named"),
        ("\\dt", 2, "customers|order items"),
        ("\\dt SHOP.c?st*", 2, "customers"),
        ("\\dt other.*", 2, ""),
        ("\\dv", 2, "named|mine"),
        ("\\df", 0, "upside"),
        ("\\df up*", 0, "upside|upper"),
    ] {
        let csv = here.csv(&["--source", "shop=shop.db", "-c", define, "-c", command]);
        let names: Vec<&str> = csv.lines().skip(1).map(|line| line.split(',').nth(column).unwrap()).collect();
        assert_eq!(names.join("|"), expected, "{command}");
    }
}

#[test]
fn commands_in_a_script_change_how_results_are_written() {
    let here = Workdir::new();
    here.write("inner.sql", "SELECT 'inner' AS s;\n\\q\nSELECT 'never';");
    let script = r"\echo it's a start; or so
        \x
        SELECT 1 AS a, 'two' AS bcd;
        \x off \format csv \null -
        \o 'a file.csv'
        SELECT NULL AS n;
        \i inner.sql
        \o
        SELECT '\q' AS text, $$\q$$ AS dollars, E'\'\\q' AS escaped /* \q /* */ \q */ -- \q
        \g
        \q
        SELECT 'never';";
    let expected =
        "it's a start; or so\n─[ RECORD 1 ]─\na   │ 1\nbcd │ two\ntext,dollars,escaped\n\\q,\\q,'\\q\n";
    here.write("outer.sql", script);
    for run in [here.run(&["-f", "outer.sql"]), here.run(&["-c", script]), here.pipe(&[], script)] {
        assert_eq!((run.status, &*run.stdout, &*run.stderr), (Some(0), expected, ""));
        assert_eq!(here.read("a file.csv"), "n\n-\ns\ninner\n");
    }
    here.csv(&["--output", "kept.csv", "-c", "SELECT 1 AS n; \\q"]);
    assert_eq!(here.read("kept.csv"), "n\n1\n");
    here.run(&["-c", "\\o kept.csv\nSELECT 1 / 0"]).failure(1);
    assert_eq!(here.read("kept.csv"), "n\n1\n");
}

#[test]
fn a_piped_command_runs_as_its_line_arrives() {
    let here = Workdir::new();
    let mut child = here.spawn(&[]);
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    child.stdin.as_mut().unwrap().write_all(b"\\echo ready\n").unwrap();
    assert_eq!(lines.next().unwrap().unwrap(), "ready");
    child.stdin.as_mut().unwrap().write_all(b"\n  \\x maybe\n").unwrap();
    assert_eq!(Run::of(child).failure(1), "error: \\x takes on, off or auto\n --> <stdin>:3:3\n");
}

#[test]
fn a_wrong_command_is_an_error_with_its_place() {
    let here = Workdir::new();
    here.write("loop.sql", "\\i loop.sql");
    for (script, parts) in [
        ("\\i loop.sql", ["include each other", "loop.sql:1:1"]),
        ("\\i absent.sql", ["cannot read absent.sql", ""]),
        ("\\x\n\\e", ["only at the prompt", ":2:1"]),
        ("\\o |less", ["not a command", ""]),
        ("\\g", ["no statement", ""]),
        ("SELECT 1 \\g file", ["takes no argument", ""]),
        ("SELECT 1\n\\x\nWHERE false", ["2 | \\x\n  | ^", ""]),
    ] {
        assert_has(&here.run(&["-c", script]).failure(1), &parts);
    }
}

#[test]
fn a_slip_gets_a_suggestion() {
    let here = with_shop();
    let define = "CREATE VIEW mine AS SELECT 1 AS one; CREATE FUNCTION upside(x) AS -x";
    let hint = |sql: &str| {
        let message = here.run(&["--source", "shop=shop.db", "-c", define, "-c", sql]).failure(1);
        message.split_once("; did you mean ").map(|(_, rest)| rest.split_once('?').unwrap().0.to_owned())
    };
    for (sql, meant) in [
        ("SELCT * FORM customers", "SELECT"),
        ("SELECT name FORM customers", "FROM instead of FORM"),
        ("SELECT * FROM customers wehre id = 1", "WHERE instead of wehre"),
        ("SELECT 1 FROM customers c GROPU BY id", "GROUP"),
        ("SELECT 1 LIMIT SAMPEL 5", "SAMPLE instead of SAMPEL"),
        ("CREATE VEIW v AS SELECT 1", "VIEW instead of VEIW"),
        ("SHOW TABELS", "TABLES"),
        ("SET pushdwon = off", "pushdown"),
        ("DETACH shpo", "shop"),
        ("DROP VIEW mien", "mine"),
        ("DROP FUNCTION upsdie", "upside"),
        ("SELECT customers.name FROM customers c", "c"),
        ("SELECT 1 FROM customers JOIN named USING (nmae)", "name"),
        ("WITH recent AS (SELECT 1) SELECT * FROM recnet", "recent"),
        ("\\d custmers", "shop.customers"),
        ("\\format jsno", "json"),
        ("\\h explian", "EXPLAIN"),
        ("\\sourcse", "\\sources"),
    ] {
        assert_eq!(hint(sql).as_deref(), Some(meant), "{sql}");
    }
    for sql in
        ["DELETE FROM customers", "CREATE TABLE t (n int)", "SELECT 1 FROM customers c d", "SELECT name, +"]
    {
        assert_eq!(hint(sql), None, "{sql}");
    }
}
