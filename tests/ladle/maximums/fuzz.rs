//! Mutated queries through the binder, the planner and the operators.

use std::time::Duration;

use ladle::{Engine, ErrorKind, Session};

use super::mutator::{Mutator, seeds};
use crate::cli::Workdir;
use crate::support::SessionExt;

const CORPUS: &str = include_str!("../../../grammar/tests/grammar/queries.sql");

/// Tables `a` and `b` in one source, and `c` in another.
async fn engine(here: &Workdir) -> Engine {
    let engine = Engine::new();
    for (source, table) in [("one", "a"), ("one", "b"), ("two", "c")] {
        let rows = "(1, 2, 'a', '2024-01-31', 0.5, 1.25), (2, 2, 'ab', '1999-12-31', -1, 0), (3, NULL, NULL, NULL, NULL, NULL)";
        let columns = "x integer PRIMARY KEY, y int, s text, d date, f float, m decimal(8, 2)";
        here.sqlite(source, &format!("CREATE TABLE {table} ({columns}); INSERT INTO {table} VALUES {rows}"));
        engine.attach(source, &format!("sqlite://{}", here.path(source).display())).await.unwrap();
    }
    engine
}

/// Whether it ran, or else what is wrong with how it failed.
async fn try_query(mut session: Session, sql: String) -> Result<bool, String> {
    // A mutant of these may have no end.
    let is_finite = !sql.contains("RECURSIVE") && !sql.contains("generate_series");
    let sql = if is_finite { format!("EXPLAIN ANALYZE {sql}") } else { format!("DESCRIBE {sql}") };
    let run = tokio::spawn(async move { session.try_outcome(&sql).await });
    match tokio::time::timeout(Duration::from_secs(60), run).await {
        Ok(Ok(Ok(_))) => Ok(true),
        Ok(Ok(Err(error)))
            if error.kind() != ErrorKind::Internal && !error.to_string().contains("Internal error") =>
        {
            Ok(false)
        }
        Ok(Ok(Err(error))) => Err(error.to_string()),
        Ok(Err(panic)) => Err(panic.to_string()),
        Err(_) => Err("it did not end".to_owned()),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_mutant_panics_or_meets_an_internal_error() {
    let here = Workdir::new();
    let (engine, mutator, seeds) = (engine(&here).await, Mutator::new(CORPUS, &[]), seeds(600));
    for sql in CORPUS.lines().skip(1) {
        engine.session().rows(sql).await;
    }
    let (mut ran, mut failures) = (0, Vec::new());
    for seed in seeds.clone() {
        let sql = mutator.mutant(seed, true);
        match try_query(engine.session(), sql.clone()).await {
            Ok(did_run) => ran += usize::from(did_run),
            Err(fault) => failures.push(format!("seed {seed}: {fault:.200}\n    {sql}")),
        }
    }
    println!("{} mutants, of which {ran} ran", seeds.clone().count());
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(ran >= seeds.count() / 10, "too few mutants run to reach far");
}

#[tokio::test]
async fn what_the_fuzzer_found() {
    let mut session = Engine::new().session();
    for (sql, message) in [
        ("SELECT EXTRACT(YEAR FROM 7)", "date_part cannot take"),
        ("SELECT TRIM(BOTH 'a' FROM 0.5)", "btrim cannot take"),
        ("SELECT SUBSTRING('a' FROM TRUE FOR 2)", "substr cannot take"),
    ] {
        let error = session.try_outcome(sql).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains(message), "{sql}: {error}");
    }
}
