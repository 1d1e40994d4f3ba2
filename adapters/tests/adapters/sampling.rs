//! Row ids, slots and the random filter.

use std::collections::{BTreeMap, BTreeSet};

use ladle_adapters::{CompareOp, Expr, JoinKind, Relation, Slots, Value};

use crate::support::{Db, Derive, SYSTEMS, System, column, ints, read, sorted};

const ROW_ID: Expr = Expr::RowId { table: 0 };

/// Every row has an id of its own within the ranges, and exactly the ids of rows find something.
async fn check_row_ids(db: &Db, name: &str, count: usize) {
    let (query, mut reader) = (db.scan(name).await.select([ROW_ID, column(0)]), db.reader().await);
    let ranges = reader.row_id_ranges(&query.tables[0]).await.unwrap().unwrap();
    assert!(ranges.is_sorted_by(|a, b| a.end() < b.start()));
    let rows = sorted(read(&mut reader, &query).await.unwrap());
    let ids: BTreeSet<i128> =
        rows.iter().map(|row| if let Value::Int(id) = row[0] { id } else { panic!() }).collect();
    assert!(ids.len() == count && ids.iter().all(|id| ranges.iter().any(|range| range.contains(id))));

    let asked: BTreeSet<i128> =
        ids.iter().step_by(7).flat_map(|id| [id - 1, *id, id + 300]).chain([-1 << 100, 1 << 100]).collect();
    let expected: Vec<_> =
        rows.into_iter().filter(|row| matches!(row[0], Value::Int(id) if asked.contains(&id))).collect();
    let found =
        read(&mut reader, &query.keys(vec![ROW_ID], ints(asked.iter().map(|id| [*id])))).await.unwrap();
    assert!(sorted(found) == expected, "{name}");
}

#[tokio::test]
async fn postgres_row_ids() {
    let setup = "DELETE FROM numbers WHERE n % 3 = 0; CREATE TABLE empty (n int);
        CREATE TABLE split (n int) PARTITION BY RANGE (n); CREATE TABLE low PARTITION OF split FOR VALUES FROM (0) TO (500);
        CREATE TABLE high PARTITION OF split DEFAULT PARTITION BY RANGE (n); CREATE TABLE highest PARTITION OF high DEFAULT;
        INSERT INTO split TABLE numbers; CREATE TABLE parent AS TABLE numbers; CREATE TABLE child () INHERITS (parent);
        INSERT INTO child TABLE numbers; CREATE TABLE narrow AS SELECT NULL::int FROM numbers";
    let db = Db::with_numbers(System::Postgres, 3000, setup).await;
    for (name, count) in
        [("numbers", 2000), ("split", 2000), ("parent", 4000), ("narrow", 2000), ("empty", 0)]
    {
        check_row_ids(&db, name, count).await;
    }
}

#[tokio::test]
async fn sqlite_row_ids() {
    let setup = "CREATE TABLE shadowed (rowid text, _ROWID_ int); INSERT INTO shadowed SELECT 'same', 1 FROM numbers;
        CREATE TABLE far (k INTEGER PRIMARY KEY); INSERT INTO far VALUES (-9223372036854775808), (9223372036854775807);
        CREATE TABLE empty (n int); CREATE TABLE hidden (rowid, _rowid_, oid); CREATE TABLE keyed (k PRIMARY KEY) WITHOUT ROWID";
    let db = Db::with_numbers(System::Sqlite, 100, setup).await;
    for (name, count) in [("shadowed", 100), ("far", 2), ("empty", 0)] {
        check_row_ids(&db, name, count).await;
    }
    for name in ["hidden", "keyed"] {
        let query = db.scan(name).await.select([ROW_ID]);
        assert!(!query.tables[0].has_row_ids && !db.adapter.accepts(&query));
    }
}

#[tokio::test]
async fn a_slot_names_the_same_row_however_it_is_asked_for() {
    let setup = "CREATE TABLE keyed (id integer PRIMARY KEY, k varchar(9), s varchar(9)); CREATE INDEX by_k ON keyed (k);
        INSERT INTO keyed SELECT n, CASE n % 4 WHEN 0 THEN 'a' WHEN 1 THEN 'A' WHEN 2 THEN 'b' END,
            CASE n % 3 WHEN 0 THEN 'x' WHEN 1 THEN 'X' END FROM numbers;
        CREATE TABLE keyless AS SELECT id % 50 AS id, k, s FROM keyed; CREATE INDEX also_by_k ON keyless (k)";
    for system in SYSTEMS {
        let db = Db::with_numbers(system, 4000, setup).await;
        let keys: Vec<_> =
            [Value::Text("a".into()), Value::Null, Value::Text("none".into()), Value::Text("b".into())]
                .map(|k| vec![k])
                .into();
        let mut cases = vec![("keyed", vec![column(0)]), ("keyless", (0..3).map(column).collect())];
        cases.extend((system != System::MySql).then(|| ("keyless", vec![ROW_ID])));
        for ((name, order), is_filtered) in cases.iter().flat_map(|case| [(case, false), (case, true)]) {
            let mut groups = db.scan(name).await.keys(vec![column(1)], keys.clone());
            if is_filtered {
                groups = groups.filter(0, CompareOp::NotEq, Value::Int(4));
            }
            let fetch = async |wanted: Vec<(usize, u64)>| {
                let mut query = groups.clone();
                query.slots = Some(Slots::new(order.clone(), wanted.clone()));
                let mut found = BTreeMap::new();
                for mut row in db.rows(&query).await {
                    let Some(Value::Int(position)) = row.pop() else { panic!() };
                    let slot = wanted[position as usize];
                    assert!(row[1] == keys[slot.0][0] && found.insert(slot, row).is_none());
                }
                found
            };
            let all = fetch((0..4).flat_map(|key| (0..1010).map(move |slot| (key, slot))).collect()).await;
            assert!(sorted(all.values().cloned().collect()) == db.sorted(&groups).await, "{system:?} {name}");
            let few =
                fetch(vec![(3, 900), (0, 0), (1, 777), (0, 650), (2, 0), (0, 5000), (1, u64::MAX)]).await;
            assert!(few.len() == 4 && few.iter().all(|(slot, row)| &all[slot] == row), "{system:?} {name}");
            assert!(fetch(Vec::new()).await.is_empty());
        }
    }
}

#[tokio::test]
async fn row_ids_and_slots_work_within_joins() {
    for system in [System::Postgres, System::Sqlite] {
        let db = Db::with_numbers(system, 3, "").await;
        let join = |left, right| Relation::Join {
            kind: JoinKind::Inner,
            left: Box::new(left),
            right: Box::new(right),
            on: Vec::new(),
        };
        let mut query = db.scan("numbers").await.keys(vec![column(0)], ints([[2]]));
        query.tables = vec![query.tables[0].clone(); 3];
        query.from = join(Relation::Table(0), join(Relation::Table(1), Relation::Table(2)));
        let order = vec![Expr::RowId { table: 1 }, Expr::RowId { table: 2 }];
        query.slots = Some(Slots::new(order, vec![(0, 5), (0, 9)]));
        let query = query.select([1, 2].map(|table| Expr::Column { table, column: 0 }));
        assert_eq!(db.rows(&query).await, ints([[2, 3, 0]]));
    }
}

#[tokio::test]
async fn each_row_of_a_view_has_its_own_chance() {
    let setup = "CREATE VIEW v AS SELECT a.n AS a, b.n AS b FROM numbers a, numbers b";
    for system in SYSTEMS {
        let db = Db::with_numbers(system, 200, setup).await;
        let mut query = db.scan("v").await.filter(0, CompareOp::Gt, Value::Int(100));
        query.keep_chance = Some(0.25);
        let rows = db.rows(&query).await;
        // More than six standard deviations; and a chance per row of either table would leave whole values out.
        assert!(rows.len().abs_diff(5000) < 400, "{system:?} kept {}", rows.len());
        let distinct = |position: usize| rows.iter().map(|row| &row[position]).collect::<BTreeSet<_>>().len();
        assert_eq!((distinct(0), distinct(1)), (100, 200));

        let mut table = db.scan("thousand").await;
        for (chance, count) in [(0.0, 0), (1.0, 1000)] {
            table.keep_chance = Some(chance);
            assert_eq!(db.rows(&table).await.len(), count);
        }
    }
}
