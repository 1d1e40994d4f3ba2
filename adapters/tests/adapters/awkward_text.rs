//! Names and values that look like SQL stay names and values. `LADLE_TEXT_SEEDS=N` runs more seeds.

use std::collections::BTreeSet;

use ladle_adapters::arrow::datatypes::DataType;
use ladle_adapters::{Adapter, CompareOp, Expr, Slots, SortKey, SourceQuery, Value};
use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::{Db, Derive, Rows, SYSTEMS, System, Writer, column, ints, read, scan, sorted};

#[rustfmt::skip]
const PIECES: &[&str] = &[
    "'", "''", "\"", "`", "\\", "\\\\", "\\'", "\0", "?", "$1", "$$", ":a", "%", "_", "!", "--", "-- ", "#", "/*", "*/",
    "/*!", ";", "\n", "\r", "\t", "\u{1a}", " ", ",", ".", "(", ")", "{", "}", "[", "é", "ß", "縗", "¿", "ʼ", "😀", "a", "A",
    "1", "select", "NULL", "order", "' OR 1=1", "\\x41",
];

fn text(random: &mut ChaCha8Rng) -> String {
    (0..random.random_range(1..=4)).map(|_| *PIECES.choose(random).unwrap()).collect()
}

/// No system has NUL in a name. MySQL's have no 4-byte characters either, and do not end in a blank.
fn name(random: &mut ChaCha8Rng, system: System, taken: &[String]) -> String {
    let is_possible = |name: &String| {
        let is_mysqls = !name.contains('😀') && !name.ends_with(char::is_whitespace);
        let is_taken = taken.iter().any(|other| other.eq_ignore_ascii_case(name));
        !name.contains('\0') && (system != System::MySql || is_mysqls) && !is_taken
    };
    std::iter::repeat_with(|| text(random)).find(is_possible).unwrap()
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// In hexadecimal, so that the test shares no quoting with the adapters.
fn spelled(system: System, text: &str) -> String {
    let hex: String = text.bytes().map(|byte| format!("{byte:02x}")).collect();
    match system {
        System::Postgres => format!("convert_from(decode('{hex}', 'hex'), 'UTF8')"),
        System::MySql => format!("CONVERT(X'{hex}' USING utf8mb4)"),
        System::Sqlite => format!("CAST(X'{hex}' AS TEXT)"),
    }
}

pub async fn check_awkward_text(system: System, adapter: &dyn Adapter, writer: &mut Writer) {
    for seed in 0..std::env::var("LADLE_TEXT_SEEDS").map_or(6, |seeds| seeds.parse().unwrap()) {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let mut names = Vec::new();
        for _ in 0..4 {
            names.push(name(random, system, &names));
        }
        let probes: Vec<String> =
            (0..24).map(|_| text(random)).collect::<BTreeSet<_>>().into_iter().collect();
        let is_stored = |text: &&String| system != System::Postgres || !text.contains('\0');
        let stored: Vec<&String> = probes.iter().filter(is_stored).skip(2).collect();

        let [table, id, indexed, plain] = [0, 1, 2, 3].map(|position| quoted(&names[position]));
        let rows =
            stored.iter().enumerate().map(|(n, text)| format!("({n}, {0}, {0})", spelled(system, text)));
        writer
            .run(&format!(
                "CREATE TABLE {table} ({id} int PRIMARY KEY, {indexed} varchar(60), {plain} text);
                 CREATE INDEX by_text ON {table} ({indexed}); INSERT INTO {table} VALUES {}",
                rows.collect::<Vec<_>>().join(", ")
            ))
            .await;
        let entries = adapter.list_tables().await.unwrap();
        let entry = entries.iter().find(|entry| entry.name.table == names[0] && entry.search_rank == Some(0));
        let described =
            adapter.describe(&entry.unwrap_or_else(|| panic!("{table} is not listed")).name).await.unwrap();
        assert!(described.columns.iter().map(|column| &column.name).eq(&names[1..]), "{names:?}");
        assert!(described.unique_keys == [[0]] && described.indexes.iter().any(|index| index.columns == [1]));
        adapter.analyze_at_source(&described).await.unwrap();
        let statistics = adapter.statistics(&described, &[0, 1, 2]).await.unwrap();
        assert_eq!(statistics.rows, Some(stored.len() as f64), "{system:?} {names:?}");
        assert!(statistics.columns.contains_key(&1), "{system:?} {names:?}");
        for (value, _) in
            statistics.columns.iter().filter(|(column, _)| **column > 0).flat_map(|(_, own)| &own.common)
        {
            assert!(
                system == System::MySql || matches!(value, Value::Text(text) if stored.contains(&text)),
                "{value:?}"
            );
        }
        adapter.change_marker(&described).await.unwrap();

        check_queries(adapter, &scan(described.into()), &stored, &probes).await;
        writer.run(&format!("DROP TABLE {table}")).await;
    }
}

async fn check_queries(adapter: &dyn Adapter, all: &SourceQuery, stored: &[&String], probes: &[String]) {
    let mut reader = adapter.reader(Default::default()).await.unwrap();
    let mut check = async |query: SourceQuery, expected: Rows| {
        let sql = adapter.explain(&query);
        if adapter.accepts(&query) {
            let rows = read(&mut reader, &query).await.unwrap_or_else(|error| panic!("{error} in {sql}"));
            assert_eq!(sorted(rows), sorted(expected), "{sql}");
        } else {
            // PostgreSQL has no NUL, so the engine compares with it.
            assert!(format!("{:?}", query.filters).contains("\\0"), "{query:?}");
        }
    };
    let ids = all.select([column(0)]);
    let ids_where = |test: &dyn Fn(&str) -> bool| {
        ints((0..stored.len()).filter(|n| test(stored[*n])).map(|n| [n as i128]))
    };
    let filtered = |condition: Expr| {
        let mut query = ids.clone();
        query.filters.push(condition);
        query
    };
    let value = |text: &String| Value::Text(text.clone());
    for position in [1, 2] {
        let operand = || Box::new(column(position));
        for probe in probes.iter().skip(position).step_by(2) {
            check(ids.filter(position, CompareOp::Eq, value(probe)), ids_where(&|text| text == probe)).await;
            check(
                ids.filter(position, CompareOp::Lt, value(probe)),
                ids_where(&|text| text < probe.as_str()),
            )
            .await;
            let head: String = probe.chars().take(2).collect();
            let escaped = head.replace('\\', "\\\\").replace('%', "\\%").replace('_', "\\_");
            let like = |pattern: String| filtered(Expr::Like { operand: operand(), pattern });
            check(like(format!("{escaped}%")), ids_where(&|text| text.starts_with(&head))).await;
            check(like(format!("%{escaped}%")), ids_where(&|text| text.contains(&head))).await;
        }
        let values: Vec<Value> = probes.iter().step_by(2).map(value).collect();
        let is_listed = |text: &str| values.contains(&Value::Text(text.to_owned()));
        let listed = Expr::InList { operand: operand(), values: values.clone() };
        check(filtered(listed.clone()), ids_where(&is_listed)).await;
        check(filtered(Expr::Not(Box::new(listed))), ids_where(&|text| !is_listed(text))).await;
        let keys = |width: usize| values.iter().map(|value| vec![value.clone(); width]).collect::<Rows>();
        check(ids.keys(vec![column(position)], keys(1)), ids_where(&is_listed)).await;
        check(ids.keys(vec![column(position), column(3 - position)], keys(2)), ids_where(&is_listed)).await;

        let mut slotted =
            ids.keys(vec![column(position)], stored.iter().map(|text| vec![value(text)]).collect());
        slotted.slots = Some(Slots::new(vec![column(0)], (0..stored.len()).map(|key| (key, 0)).collect()));
        check(slotted, ints((0..stored.len() as i128).map(|n| [n, n]))).await;
        let mut grouped = all.select([column(position), Expr::count_rows()]);
        grouped.group_by = Some(vec![column(position)]);
        check(grouped, stored.iter().map(|text| vec![value(text), Value::Int(1)]).collect()).await;
    }
    let constant = Expr::Literal { value: value(stored[0]), data_type: DataType::Utf8 };
    let mut last = all.select([column(1), constant]);
    (last.order_by, last.limit) = (vec![SortKey::new(column(1), true, true)], Some(1));
    check(last, vec![vec![value(stored[stored.len() - 1]), value(stored[0])]]).await;
}

#[tokio::test]
async fn on_each_system() {
    for system in SYSTEMS {
        let mut db = Db::new(system, "CREATE TABLE unused (n int)").await;
        check_awkward_text(system, &*db.adapter, &mut db.writer).await;
    }
}

#[tokio::test]
async fn where_postgres_takes_backslashes_as_escapes() {
    let mut db = Db::new(System::Postgres, "CREATE TABLE unused (n int)").await;
    let alter = format!("ALTER DATABASE {} SET", db.name);
    db.run(&format!(
        "{alter} standard_conforming_strings = off; {alter} backslash_quote = on; {alter} array_nulls = off"
    ))
    .await;
    check_awkward_text(System::Postgres, &*db.adapter, &mut db.writer).await;
}
