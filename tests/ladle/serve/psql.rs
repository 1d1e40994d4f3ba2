//! psql's listings.

use super::Server;
use crate::cli::{Workdir, assert_has};

/// Has the sources `crm` and `risk` and a view, and the source `gone`, whose file has been removed.
fn with_catalog(here: &Workdir) -> Server {
    here.sqlite(
        "crm.db",
        "CREATE TABLE customers (id INTEGER PRIMARY KEY, name TEXT NOT NULL, income DECIMAL(12,2));
         CREATE INDEX by_income ON customers (income);
         CREATE VIEW names AS SELECT name FROM customers",
    );
    here.sqlite(
        "risk.db",
        "CREATE TABLE pg_notes (note TEXT); INSERT INTO pg_notes VALUES ('pg_catalog.pg_class')",
    );
    here.sqlite("gone.db", "CREATE TABLE t (n int)");
    let sources = ["--source=crm=crm.db", "--source=risk=risk.db", "--source=gone=gone.db"];
    here.csv(
        &[&sources[..], &["--catalog=c", "-c", "CREATE VIEW notes AS SELECT note FROM risk.pg_notes"]]
            .concat(),
    );
    std::fs::remove_file(here.path("gone.db")).unwrap();
    Server::start_in(here, &["--catalog=c"])
}

#[test]
fn sources_are_listed_as_schemas_even_if_one_is_dead() {
    let here = Workdir::new();
    let server = with_catalog(&here);
    let (customers, notes) = ("crm|customers|table|ladle\n", "risk|pg_notes|table|ladle\n");
    let views = "crm|names|view|ladle\npublic|notes|view|ladle\n";
    let all = server.psql(&["\\d"]);
    assert_has(&all.stderr, &["NOTICE", "source gone did not answer"]);
    assert_eq!(all.success(), [customers, views, notes].concat());
    assert_eq!(
        server.psql(&["\\dt", "\\dt crm.*", "\\dv"]).success(),
        [customers, notes, customers, views].concat()
    );
    assert_eq!(server.psql(&["\\dn"]).success(), "crm|ladle\ngone|ladle\npublic|ladle\nrisk|ladle\n");
    assert!(server.psql(&["\\l"]).success().starts_with("ladle|ladle|UTF8|"));
    let more = server.psql(&[
        "\\dt+",
        "\\d+ crm.*",
        "\\dn+",
        "\\l+",
        "\\di",
        "\\du",
        "\\df",
        "\\dm",
        "\\ds",
        "\\dx",
    ]);
    assert!(!more.stderr.contains("ERROR"), "{}", more.stderr);
}

#[test]
fn a_table_is_described_as_it_is_now() {
    let here = Workdir::new();
    let server = with_catalog(&here);
    let described = server.psql(&["\\t off", "\\d crm.customers"]).success();
    assert_has(&described, &["id|bigint||not null|\nname|text||not null|\nincome|numeric(12,2)|||\n"]);
    assert_has(
        &described,
        &["\"customers_pkey\" PRIMARY KEY, btree (id)", "\"customers_income_idx\" btree (income)"],
    );
    here.sqlite("risk.db", "ALTER TABLE pg_notes ADD day DATE");
    assert_eq!(
        server.psql(&["\\d pg_notes", "\\d notes"]).success(),
        "note|text|||\nday|date|||\nnote|text|||\n"
    );
    let standard = "SELECT column_name, data_type, is_nullable, numeric_scale FROM information_schema.columns
                    WHERE table_schema = 'crm' AND table_name = 'customers' ORDER BY ordinal_position";
    assert_eq!(server.psql(&[standard]).success(), "id|bigint|NO|\nname|text|NO|\nincome|numeric|YES|2\n");
}

#[test]
fn only_queries_on_the_catalog_go_to_it() {
    let here = Workdir::new();
    let server = with_catalog(&here);
    for sql in [
        "SELECT note FROM pg_notes WHERE note = 'pg_catalog.pg_class' LIMIT FIRST 1",
        "SELECT public.notes.note AS version FROM public.notes -- pg_class",
        "WITH pg_class AS (SELECT 'pg_catalog.pg_class' AS n) SELECT n FROM pg_class",
    ] {
        assert_eq!(server.psql(&[sql]).success(), "pg_catalog.pg_class\n", "{sql}");
    }
    let functions = "SELECT left(version(), 13), current_schema(), current_database(), current_user,
                            current_setting('pushdown'), 'crm.customers'::regclass::oid::regclass, 'it''s \\'";
    assert_eq!(
        server.psql(&[functions]).success(),
        "PostgreSQL 15|public|ladle|ladle|on|crm.customers|it's \\\n"
    );
    for sql in ["SELECT * INTO t FROM pg_class", "DROP TABLE pg_class", "SELECT * FROM pg_class, 'crm.db'"] {
        server.psql(&[sql]).failure(1);
    }
}
