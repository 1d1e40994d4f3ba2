//! Which workers read each scan.

use std::collections::HashMap;

use ladle_adapters::{Expr as SourceExpr, JoinKind, Relation};

use super::having;
use crate::plan::{Readers, Scan, WorkerProfile, indexes_led_by, values};
use crate::settings::{Settings, SplitScans, UseWorkers};

/// A scan of fewer rows is over before a second connection would have joined its snapshot.
const LEAST_SPLIT_ROWS: f64 = 10_000.0;

pub(super) struct Assigner<'a> {
    workers: &'a [WorkerProfile],
    settings: &'a Settings,
    /// The rows that each worker has been given.
    rows: Vec<f64>,
    /// The one reader of each source that cannot share a snapshot.
    sole_readers: HashMap<String, usize>,
}

impl<'a> Assigner<'a> {
    pub fn new(workers: &'a [WorkerProfile], settings: &'a Settings) -> Self {
        Self { workers, settings, rows: vec![0.0; workers.len()], sole_readers: HashMap::new() }
    }

    /// Some worker has the scan's source.
    pub fn assign(&mut self, scan: &Scan, by_key: bool) -> Scan {
        let able = having(self.workers, &scan.source);
        let idlest = able.iter().copied().min_by(|a, b| self.rows[*a].total_cmp(&self.rows[*b])).unwrap_or(0);
        let may_share = scan.source.adapter.capabilities().shared_snapshots
            || self.settings.split_scans == SplitScans::Always;
        let is_large =
            scan.estimate.rows >= LEAST_SPLIT_ROWS || self.settings.use_workers == UseWorkers::Always;
        let key = range_key(scan).filter(|_| may_share && by_key && is_large && able.len() > 1);
        let workers = match key {
            Some(_) => able,
            None if may_share => vec![idlest],
            None => vec![*self.sole_readers.entry(scan.source.name.clone()).or_insert(idlest)],
        };
        workers.iter().for_each(|worker| self.rows[*worker] += scan.estimate.rows / workers.len() as f64);
        Scan { keyed: Vec::new(), readers: Some(Readers { workers, key }), ..scan.clone() }
    }
}

/// The first column of a key, if each of the scan's rows comes from one range of it, which an index can find.
fn range_key(scan: &Scan) -> Option<SourceExpr> {
    let (query, table) = (&scan.query, leading_table(&scan.query.from).filter(|_| scan.is_repeatable())?);
    let described = &query.tables[table];
    let firsts = described.unique_keys.iter().filter_map(|key| key.first().copied());
    firsts
        .filter(|column| !described.columns[*column].nullable)
        .map(|column| SourceExpr::Column { table, column })
        .find(|key| {
            let data_type = query.type_of(key);
            values::is_rankable(&data_type)
                && !data_type.is_floating()
                && indexes_led_by(query, key).any(|index| index.ordered)
                && query.group_by.as_ref().is_none_or(|groups| groups.contains(key))
        })
}

/// A table that has a row in each row of the result.
fn leading_table(from: &Relation) -> Option<usize> {
    match from {
        Relation::Table(table) => Some(*table),
        Relation::Join {
            kind: JoinKind::Inner | JoinKind::Left | JoinKind::Semi | JoinKind::Anti,
            left,
            ..
        } => leading_table(left),
        _ => None,
    }
}
