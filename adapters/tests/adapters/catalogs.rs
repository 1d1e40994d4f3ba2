//! Listings and descriptions. Keys, NOT NULL and repeatability are claimed only where they hold.

use ladle_adapters::{SourceErrorKind, TableKind, TableName};

use crate::support::{Db, SYSTEMS, System, ints, scan};

#[tokio::test]
async fn tables_have_their_keys_and_indexes() {
    let setup = "CREATE TABLE \"Odd \"\"`' name\" (id integer PRIMARY KEY, \"a.b\" int, c varchar(9) NOT NULL, UNIQUE (\"a.b\", c));
                 CREATE INDEX by_c ON \"Odd \"\"`' name\" (c); INSERT INTO \"Odd \"\"`' name\" VALUES (1, 2, 'x');
                 CREATE VIEW v AS SELECT id FROM \"Odd \"\"`' name\"";
    for system in SYSTEMS {
        let db = Db::new(system, setup).await;
        let table = db.table("Odd \"`' name").await;
        assert_eq!(table.unique_keys, [vec![0], vec![1, 2]]);
        assert_eq!(
            table.columns.iter().map(|column| column.nullable).collect::<Vec<_>>(),
            [false, true, false]
        );
        assert!(
            [&[0][..], &[1, 2], &[2]]
                .iter()
                .all(|key| table.indexes.iter().any(|index| index.columns == *key))
        );
        assert!(table.repeatable && table.has_row_ids == (system != System::MySql));
        assert_eq!(db.printed(&scan(table.clone())).await, ["1|2|x"]);

        let view = db.table("v").await;
        assert!(view.kind == TableKind::View && view.repeatable && !view.has_row_ids);
        let missing = TableName { table: "missing".into(), ..table.name.clone() };
        assert_eq!(db.adapter.describe(&missing).await.unwrap_err().kind(), SourceErrorKind::NotFound);
    }
}

#[tokio::test]
async fn other_schemas_are_listed_without_a_rank() {
    let db = Db::new(
        System::Postgres,
        "CREATE SCHEMA z; CREATE TABLE z.t AS SELECT 1 n; CREATE TABLE t AS SELECT 2 n",
    )
    .await;
    let mut listed: Vec<_> =
        db.adapter.list_tables().await.unwrap().iter().map(|e| (e.name.to_string(), e.search_rank)).collect();
    listed.sort();
    assert_eq!(listed, [("public.t".to_owned(), Some(0)), ("z.t".to_owned(), None)]);

    let (db, other) =
        (Db::new(System::MySql, "DO 0").await, Db::new(System::MySql, "CREATE TABLE t AS SELECT 1 n").await);
    let name = TableName::in_schema(&other.name, "t");
    assert!(
        db.adapter
            .list_tables()
            .await
            .unwrap()
            .iter()
            .any(|entry| entry.name == name && entry.search_rank.is_none())
    );
    assert_eq!(db.rows(&scan(db.adapter.describe(&name).await.unwrap().into())).await, ints([[1]]));
    // Its snapshot must end before the other database can be dropped.
    db.adapter.close().await;
}

#[tokio::test]
async fn postgres_claims_only_what_is_enforced() {
    let setup = "
        CREATE TABLE partial (a int, b text, c int); CREATE UNIQUE INDEX ON partial (a) WHERE a > 0;
        CREATE UNIQUE INDEX ON partial (a, lower(b)); CREATE UNIQUE INDEX ON partial (c) INCLUDE (a);
        CREATE TABLE invalid (a int UNIQUE); UPDATE pg_index SET indisvalid = false WHERE indrelid = 'invalid'::regclass;
        CREATE TABLE parent (a int PRIMARY KEY); CREATE TABLE child () INHERITS (parent);
        INSERT INTO parent VALUES (1); INSERT INTO child VALUES (1);
        CREATE TABLE split (a int PRIMARY KEY) PARTITION BY RANGE (a); CREATE TABLE rest PARTITION OF split DEFAULT;
        CREATE MATERIALIZED VIEW stored AS SELECT * FROM parent LIMIT 1;
        CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
        CREATE TABLE mixed (a int NOT NULL) PARTITION BY RANGE (a);
        CREATE FOREIGN TABLE far PARTITION OF mixed DEFAULT SERVER files OPTIONS (program 'echo 7')";
    let db = Db::new(System::Postgres, setup).await;
    assert_eq!(db.table("partial").await.unique_keys, [[2]]);
    assert!(db.table("invalid").await.unique_keys.is_empty());
    assert!(db.table("parent").await.unique_keys.is_empty());
    assert_eq!(db.rows(&db.scan("parent").await).await, ints([[1], [1]]));
    assert_eq!(db.table("split").await.unique_keys, [[0]]);
    let stored = db.table("stored").await;
    assert!(stored.kind == TableKind::MaterializedView && stored.repeatable && stored.has_row_ids);
    for name in ["mixed", "far"] {
        let table = db.table(name).await;
        assert!(!table.has_row_ids && !table.repeatable && table.columns[0].nullable);
        assert_eq!(db.adapter.change_marker(&table).await.unwrap(), None);
        assert_eq!(db.rows(&scan(table)).await, ints([[7]]));
    }
}

#[tokio::test]
async fn sqlite_claims_only_what_holds_as_read() {
    let setup = "CREATE TABLE t (day date UNIQUE, anything UNIQUE, n int NOT NULL, part int, s text PRIMARY KEY);
                 CREATE UNIQUE INDEX some ON t (part) WHERE part > 0; INSERT INTO t (anything, n) VALUES (1, ''), ('1', '');
                 CREATE TABLE strict (n int NOT NULL) STRICT; CREATE TABLE not_rowid (id INTEGER PRIMARY KEY DESC)";
    let db = Db::new(System::Sqlite, setup).await;
    let table = db.table("t").await;
    assert_eq!(table.unique_keys, [[4]]);
    assert!(table.columns.iter().all(|column| column.nullable));
    assert!(!db.table("strict").await.columns[0].nullable);
    assert!(db.table("not_rowid").await.columns[0].nullable);
}

#[tokio::test]
async fn views_with_several_answers_are_not_repeatable() {
    for system in SYSTEMS {
        let random = if system == System::MySql { "rand()" } else { "random()" };
        let setup = format!(
            "CREATE TABLE t (n int, s varchar(9)); CREATE VIEW steady AS SELECT a.n + 1 AS m FROM t a JOIN t b ON a.s = b.s WHERE a.s <> 'limit';
             CREATE VIEW above_steady AS SELECT * FROM steady UNION ALL SELECT n FROM t;
             CREATE VIEW limited AS SELECT n FROM t LIMIT 3; CREATE VIEW chancy AS SELECT n FROM t WHERE {random} > 0;
             CREATE VIEW numbered AS SELECT row_number() OVER () AS n FROM t;
             CREATE VIEW nested AS SELECT t.n FROM t JOIN limited ON t.n = limited.n;
             CREATE VIEW deeper AS SELECT n FROM t WHERE n IN (SELECT n FROM nested)"
        );
        let db = Db::new(system, &setup).await;
        for name in ["steady", "above_steady", "limited", "chancy", "numbered", "nested", "deeper"] {
            assert_eq!(db.table(name).await.repeatable, name.contains("steady"), "{system:?} {name}");
        }
    }
}

#[tokio::test]
async fn a_changed_table_is_never_misread() {
    let create =
        "CREATE TABLE t (a int, b int); CREATE UNIQUE INDEX one ON t (a); INSERT INTO t VALUES (1, 2)";
    for system in SYSTEMS {
        let mut db = Db::new(system, create).await;
        for change in [
            "ALTER TABLE t ADD COLUMN c int",
            "ALTER TABLE t DROP COLUMN b; ALTER TABLE t ADD COLUMN b varchar(9)",
            "ALTER TABLE t RENAME COLUMN b TO d",
            if system == System::MySql { "DROP INDEX one ON t" } else { "DROP INDEX one" },
            "DROP TABLE t",
        ] {
            let old = db.scan("t").await;
            assert_eq!(db.rows(&old).await.len(), 1);
            db.run(change).await;
            assert_eq!(
                db.try_batches(&old).await.unwrap_err().kind(),
                SourceErrorKind::NotFound,
                "{system:?} {change}"
            );
        }
    }
}
