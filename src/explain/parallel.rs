//! Partitions and workers in words.

use serde_json::{Value as Json, json};

use crate::plan::{Columns, Details, Partitioned, Readers, Route, Scan, WorkerShare};

pub(super) fn partitioning(parts: &Partitioned) -> String {
    let spread =
        parts.table.heavy.iter().filter(|key| key.places.iter().any(|place| *place != key.places[0]));
    match parts.table.heavy.len() {
        0 => format!(", {} partitions by hash", parts.partitions),
        heavy => format!(
            ", {} partitions by a HISH split table of {}, {} of them spread",
            parts.partitions,
            counted(heavy, "heavy key"),
            spread.count()
        ),
    }
}

pub(super) fn route(route: &Route, columns: &Columns) -> String {
    match route {
        Route::ByKey { key, .. } => {
            format!("by {}", key.iter().map(|part| columns.show(part)).collect::<Vec<_>>().join(", "))
        }
        Route::ToAll => "to all partitions".to_owned(),
        Route::ToAny => "evenly".to_owned(),
    }
}

pub(super) fn readers(scan: &Scan, readers: &Readers, addresses: &[String]) -> String {
    match readers.key {
        Some(ladle_adapters::Expr::Column { table, column }) => {
            let key = &scan.query.tables[table].columns[column].name;
            format!(", in ranges of {key} on {}", counted(readers.workers.len(), "worker"))
        }
        _ => format!(", on worker {}", addresses[readers.workers[0]]),
    }
}

pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// How the work fell, as lines below an operator.
pub(super) fn lines(Details { loads, shares, .. }: &Details) -> Vec<String> {
    let total: u64 = shares.iter().map(|share| share.load).sum();
    let of_workers = shares.iter().map(|WorkerShare { address, source_rows, load }| {
        let percent = 100.0 * *load as f64 / total.max(1) as f64;
        format!("worker {address}: {source_rows} rows from sources, load {load} ({percent:.1}%)")
    });
    let of_partitions = loads.iter().max().map(|busiest| {
        let ratio = *busiest as f64 * loads.len() as f64 / loads.iter().sum::<u64>().max(1) as f64;
        let each: Vec<_> = loads.iter().map(u64::to_string).collect();
        format!("partition loads {}; the busiest has {ratio:.2} times the mean", each.join(", "))
    });
    of_partitions.into_iter().chain(of_workers).collect()
}

pub(super) fn facts(Details { loads, shares, .. }: &Details) -> impl Iterator<Item = (&'static str, Json)> {
    let of_workers = shares.iter().map(|WorkerShare { address, source_rows, load }| {
        json!({ "address": address, "source_rows": source_rows, "load": load })
    });
    let of_partitions = (!loads.is_empty()).then(|| ("partition_loads", json!(loads)));
    of_partitions.into_iter().chain((!shares.is_empty()).then(|| ("worker_loads", of_workers.collect())))
}
